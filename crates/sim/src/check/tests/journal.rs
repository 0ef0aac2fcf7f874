//! Appends and reads over many keys have one order, which agrees with the true time.

use skerry_command::{Page, Scan};
use skerry_router::NamespaceId;

use super::*;
use crate::check::mark;

const NO_ORDER: &str = "not serializable";

#[track_caller]
fn accepts(story: &[Episode]) {
    assert_eq!(verdict_on(Shape::Journal, &[story]), Ok(()));
}

/// All but the last episode must pass.
#[track_caller]
fn refuses(story: &[Episode], because: &str) {
    accepts(&story[..story.len() - 1]);
    let violation = verdict_on(Shape::Journal, &[story]).unwrap_err();
    assert!(violation.contains(because), "{violation}");
}

fn value(marks: &[u64]) -> Option<Item> {
    let text = String::from_iter(marks.iter().map(|&it| mark(it)));
    (!marks.is_empty()).then(|| item(&text, 1, None))
}

/// A transaction that finds `reads`, and then appends the mark `at` to the keys of `appends`.
fn entry(at: u64, reads: &[(&str, &[u64])], appends: &[&str]) -> Episode {
    let (suffix, expiry) = (text(&mark(at)), Expiry::Keep);
    let append = Verb::Append { suffix, expiry };
    let reads = (reads.iter()).map(|(name, seen)| (on(name, Verb::Get), Answer::Item(value(seen))));
    let appends = (appends.iter()).map(|name| (on(name, append.clone()), written(at, "")));
    let (then, answers) = reads.chain(appends).unzip();
    let transaction = Transaction {
        then,
        ..Transaction::default()
    };
    transact(at, &transaction, ran(true, answers))
}

fn write(at: u64, names: &[&str]) -> Episode {
    entry(at, &[], names)
}

fn read(at: u64, name: &str, seen: &[u64]) -> Episode {
    entry(at, &[(name, seen)], &[])
}

/// The same episode, still under way when all the others have ended.
fn slow(episode: Episode) -> Episode {
    Episode {
        ended: 1_000,
        ..episode
    }
}

#[test]
fn a_write_that_is_done_is_in_every_later_read_of_each_of_its_keys() {
    let both = || write(10, &["a", "b"]);
    accepts(&[both(), read(20, "b", &[10])]);
    refuses(&[both(), read(20, "b", &[])], NO_ORDER);
    refuses(&[both(), read(11, "b", &[])], NO_ORDER);

    let mut stale = read(20, "b", &[]);
    stale.job.stale = true;
    accepts(&[both(), stale]);
}

#[test]
fn a_write_that_is_under_way_or_unknown_is_whole_from_when_it_is_first_seen() {
    for both in [slow, lost].map(|it| it(write(10, &["a", "b"]))) {
        accepts(&[both.clone(), read(20, "b", &[]), read(30, "a", &[10])]);
        refuses(
            &[both.clone(), read(20, "a", &[10]), read(30, "b", &[])],
            NO_ORDER,
        );
        let half = entry(20, &[("a", &[10]), ("b", &[])], &[]);
        refuses(&[both, half], "a read sees half a transaction");
    }
    accepts(&[lost(write(10, &["a", "b"])), read(2_000, "a", &[])]);
}

#[test]
fn two_writes_have_the_same_order_in_every_key() {
    let story = |a: &[u64], b: &[u64]| {
        let [one, other] = [10, 11].map(|at| slow(write(at, &["a", "b"])));
        [one, other, read(20, "a", a), read(30, "b", b)]
    };
    accepts(&story(&[11, 10], &[11, 10]));
    refuses(&story(&[11, 10], &[10, 11]), NO_ORDER);

    let [one, other, first, _] = story(&[10], &[]);
    refuses(&[one, other, first, read(30, "a", &[11, 10])], "two pasts");
}

#[test]
fn two_transactions_cannot_each_miss_the_write_of_the_other() {
    let one = || slow(entry(10, &[("a", &[])], &["b"]));
    accepts(&[one(), slow(entry(11, &[("b", &[10])], &["a"]))]);
    refuses(&[one(), slow(entry(11, &[("b", &[])], &["a"]))], NO_ORDER);

    let update = |at| slow(entry(at, &[("a", &[])], &["a"]));
    refuses(&[update(10), update(11)], NO_ORDER);
}

#[test]
fn writes_to_different_keys_keep_the_order_of_the_true_time() {
    let story = |a: &[u64], b: &[u64]| {
        [
            write(10, &["a"]),
            write(20, &["b"]),
            slow(entry(5, &[("a", a), ("b", b)], &[])),
        ]
    };
    accepts(&story(&[10], &[]));
    refuses(&story(&[], &[20]), NO_ORDER);
}

#[test]
fn a_write_takes_effect_once_on_its_own_keys_and_never_if_it_is_not_done() {
    let both = || write(10, &["a", "b"]);
    refuses(&[both(), read(20, "b", &[10, 10])], "took effect twice");
    refuses(&[both(), read(20, "c", &[10])], "the mark of another key");

    let ending = Ending::NotDone(String::new());
    refuses(
        &[Episode { ending, ..both() }, read(20, "b", &[10])],
        "certainly not done",
    );
}

#[test]
fn a_backup_holds_all_of_a_transaction_or_none() {
    let backup = |names: &[&str]| {
        let items = names.iter().map(|name| (key(name), value(&[10]).unwrap()));
        let page = Page {
            items: items.collect(),
            ..Page::default()
        };
        let scan = Scan::new(NamespaceId::DEFAULT, b"", b"", None);
        done(
            20,
            Action::Scan(Box::new(scan)),
            Outcome::Page(Box::new(page)),
        )
    };
    let both = || write(10, &["a", "b"]);
    accepts(&[slow(both()), backup(&[])]);
    accepts(&[slow(both()), backup(&["a", "b"])]);
    refuses(
        &[slow(both()), backup(&["a"])],
        "a backup holds half a transaction",
    );
    refuses(&[both(), backup(&[])], NO_ORDER);
}

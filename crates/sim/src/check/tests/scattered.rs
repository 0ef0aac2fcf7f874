//! Keys of several tags each have their own time, and a transaction over them is still one step.

use skerry_command::Expiry::{After, Never};

use super::*;

#[track_caller]
fn accepts(story: &[Episode]) {
    assert_eq!(verdict_on(Shape::Scattered, &[story]), Ok(()));
}

/// All but the last episode must pass.
#[track_caller]
fn refuses(story: &[Episode]) {
    accepts(&story[..story.len() - 1]);
    let violation = verdict_on(Shape::Scattered, &[story]).unwrap_err();
    assert!(violation.contains(UNEXPLAINED), "{violation}");
}

/// Puts `a` and `b`, whatever the clocks show.
fn both(at: u64, [a, b]: [u64; 2]) -> Episode {
    let write = |name, version| (name, putting("v", Never), written(version, "v"));
    wild(together(at, [write("a", a), write("b", b)]))
}

fn put_as(at: u64, name: &str, version: u64) -> Episode {
    wild(one(at, name, putting("w", Never), written(version, "w")))
}

#[test]
fn a_transaction_has_one_version_which_is_above_that_of_each_of_its_keys() {
    accepts(&[put_as(1, "b", 50), put_as(5, "a", 7), both(10, [51, 51])]);
    refuses(&[put_as(1, "b", 50), both(10, [50, 50])]);
    refuses(&[both(10, [10, 11])]);
    accepts(&[both(10, [50, 50]), put_as(20, "c", 20)]);
    refuses(&[both(10, [50, 50]), put_as(20, "b", 50)]);
}

#[test]
fn a_transaction_with_an_unknown_outcome_is_whole_or_absent() {
    let (write, there) = (|| lost(both(10, [10, 10])), || found("v", 10));
    accepts(&[write(), get(20, "a", ABSENT), get(30, "b", there())]);
    accepts(&[write(), get(20, "a", ABSENT), get(30, "b", ABSENT)]);
    refuses(&[write(), get(20, "a", there()), get(30, "b", ABSENT)]);
    refuses(&[write(), get(20, "a", there()), get(30, "b", found("v", 11))]);
    refuses(&[
        write(),
        together(20, [("a", Verb::Get, ABSENT), ("b", Verb::Get, there())]),
    ]);
}

#[test]
fn two_transactions_cannot_each_find_absent_what_the_other_writes() {
    let claim = |at, absent, name, succeeded: bool| {
        let (key, check) = (key(absent), Check::Absent);
        let transaction = Transaction {
            conditions: vec![Condition { key, check }],
            then: vec![on(name, putting("v", Never))],
            ..Transaction::default()
        };
        let answers = Vec::from_iter(succeeded.then(|| written(at, "v")));
        let episode = transact(at, &transaction, ran(succeeded, answers));
        wild(Episode {
            ended: 100,
            ..episode
        })
    };
    accepts(&[claim(10, "a", "b", true), claim(11, "b", "a", false)]);
    refuses(&[claim(10, "a", "b", true), claim(11, "b", "a", true)]);
}

#[test]
fn a_watch_notices_a_transaction_that_writes_or_deletes_its_key() {
    let watch = || wild(one(5, "b", Verb::Watch, Answer::Time(Timestamp(40))));
    refuses(&[watch(), both(10, [40, 40])]);

    let erase = |name| {
        (
            name,
            Verb::Delete { check: None },
            Answer::Deleted { existed: true },
        )
    };
    let story = |holds| {
        let check = Check::UntouchedSince(Timestamp(40));
        let erased = wild(together(10, [erase("a"), erase("b")]));
        [
            both(1, [1, 1]),
            watch(),
            erased,
            wild(test(20, "b", check, holds)),
        ]
    };
    accepts(&story(false));
    refuses(&story(true));
}

#[test]
fn each_tag_is_seen_at_one_moment_and_no_key_comes_back() {
    let story = |[one, other]: [&'static str; 2]| {
        let write = |name| (name, putting("v", After(40)), written(10, "v"));
        let (gone, there) = (
            (one, Verb::Get, ABSENT),
            (other, Verb::Get, expiring("v", 10, 50)),
        );
        vec![
            together(10, [write(one), write(other)]),
            together(50, [gone, there, ("c", Verb::Get, ABSENT)]),
        ]
    };
    let mut apart = story(["a", "b"]);
    accepts(&apart);
    refuses(&story(["{t}a", "{t}b"]));

    apart.push(get(52, "a", expiring("v", 10, 50)));
    refuses(&apart);
}

//! What watchers may and may not have seen. A write's version is the time at which it began.

use std::collections::BTreeMap;

use skerry_command::history::{Event, EventKind};
use skerry_command::{Answer, Item, Operation, Outcome, Scan, Timestamp, Transaction, Verb};
use skerry_router::{NamespaceId, Span};
use skerry_watch::{Batch, WatchError};

use crate::check::{EventLog, Trail};
use crate::job::{Ending, Job, key, text};

const A: &str = "{tag}a";
const B: &str = "{tag}b";
const DEFAULT: NamespaceId = NamespaceId::DEFAULT;
const MISSED: &str = "misses no change";
const UNCAUSED: &str = "only what was done";
/// When each watcher asks, and when it has its first batch.
const OPENED: u64 = 15;
const BEGUN: u64 = 16;

fn written(at: u64) -> Answer {
    let (version, length) = (Timestamp(at), 2);
    Answer::Written { version, length }
}

fn record(log: &mut EventLog, at: u64, job: Job, ending: Ending) {
    log.record(at..at + 1, &job.action, &ending);
}

/// Puts of A at 10, 20 and 30, its deletion at 40, and a transaction that puts A and B at 50.
fn log() -> EventLog {
    let mut log = EventLog::default();
    let job = |name, at: u64| Job::put(&key(name), &at.to_string());
    let done = |answer| Ending::Done(Outcome::One(answer));
    for at in [10, 20, 30] {
        record(&mut log, at, job(A, at), done(written(at)));
    }
    let delete = Job::one(&key(A), Verb::Delete { check: None });
    record(
        &mut log,
        40,
        delete,
        done(Answer::Deleted { existed: true }),
    );

    let puts = [A, B].map(|name| job(name, 50));
    let then: Vec<Operation> = puts.iter().flat_map(Job::operations).cloned().collect();
    let both = Job::transaction(Transaction {
        then,
        ..Transaction::default()
    });
    let (succeeded, answers) = (true, vec![written(50), written(50)]);
    let outcome = Outcome::Transaction { succeeded, answers };
    record(&mut log, 50, both, Ending::Done(outcome));
    log
}

fn put(name: &str, at: u64) -> Event {
    Event {
        time: Timestamp(at),
        key: key(name),
        kind: EventKind::Put,
        value: text(&at.to_string()),
        version: Timestamp(at),
        expires_at: None,
    }
}

fn removal(kind: EventKind, at: u64) -> Event {
    let value = text("");
    Event {
        kind,
        value,
        ..put(A, at)
    }
}

/// The batches of a watcher that has seen it all.
fn whole() -> Vec<Vec<Event>> {
    vec![
        vec![put(A, 20)],
        vec![put(A, 30)],
        vec![removal(EventKind::Delete, 40)],
        vec![put(A, 50), put(B, 50)],
    ]
}

fn edited(edit: impl FnOnce(&mut Vec<Vec<Event>>)) -> Trail {
    let mut batches = whole();
    edit(&mut batches);
    let mut trail = Trail::new(Scan::new(DEFAULT, b"{tag}", b"", None), false, OPENED);
    trail.batches.push((BEGUN, batch(Vec::new())));
    (trail.batches).extend(batches.into_iter().map(|events| (100, batch(events))));
    trail
}

fn batch(events: Vec<Event>) -> Batch {
    Batch {
        events,
        token: String::new(),
        is_listing: false,
    }
}

fn verdict(mut log: EventLog, trail: Trail) -> Result<(), String> {
    log.leave(trail);
    log.check()
}

#[track_caller]
fn assert_refused(verdict: Result<(), String>, because: &str) {
    let violation = verdict.unwrap_err();
    assert!(violation.contains(because), "{violation}");
}

#[track_caller]
fn refuses(edit: impl FnOnce(&mut Vec<Vec<Event>>), because: &str) {
    assert_refused(verdict(log(), edited(edit)), because);
}

#[test]
fn a_watcher_may_stop_after_any_batch_but_is_then_not_complete() {
    assert_eq!(log().check_complete(&edited(|_| ())), Ok(()));
    for kept in 0..whole().len() {
        let trail = edited(|it| it.truncate(kept));
        assert_refused(log().check_complete(&trail), MISSED);
        assert_eq!(verdict(log(), trail), Ok(()));
    }
}

#[test]
fn a_lost_put_or_deletion_is_refused() {
    for lost in 0..3 {
        refuses(|it| drop(it.remove(lost)), MISSED);
    }
    refuses(|it| drop(it[3].pop()), MISSED);
}

#[test]
fn a_repeat_a_swap_and_a_command_in_two_batches_are_refused() {
    refuses(|it| it.insert(1, vec![put(A, 20)]), "once, and in order");
    refuses(|it| it.swap(0, 1), "once, and in order");
    let early = |it: &mut Vec<Vec<Event>>| it[0] = vec![it[3].remove(1), put(A, 20)];
    refuses(early, "a tag's changes in order");
    let apart = |it: &mut Vec<Vec<Event>>| {
        let last = it[3].split_off(1);
        it.push(last);
    };
    refuses(apart, "in one batch");
}

#[test]
fn an_event_from_before_the_start_or_of_other_keys_is_refused() {
    refuses(|it| it[0].insert(0, put(A, 10)), "before its start");
    refuses(|it| it.push(vec![put("other", 60)]), "only its own keys");
}

#[test]
fn an_event_needs_a_write_that_may_have_been_done() {
    let after = |ending, events: Vec<Event>| {
        let mut log = log();
        record(&mut log, 60, Job::put(&key(A), "60"), ending);
        verdict(log, edited(|it| it.push(events)))
    };
    assert_eq!(after(Ending::Unknown, vec![]), Ok(()));
    assert_eq!(after(Ending::Unknown, vec![put(A, 60)]), Ok(()));
    assert_refused(after(Ending::Unknown, vec![put(A, 61)]), UNCAUSED);
    let not_done = Ending::NotDone(String::new());
    assert_refused(after(not_done, vec![put(A, 60)]), UNCAUSED);

    refuses(|it| it[1][0].value = text("other"), UNCAUSED);
    refuses(|it| it[2].push(removal(EventKind::Delete, 41)), UNCAUSED);
    let expiry = removal(EventKind::Expire, 25);
    refuses(|it| it[0].push(expiry), "only a key with an expiry");
}

#[test]
fn an_expiry_that_one_watcher_has_seen_is_owed_to_another() {
    let expiring = |has_expiry: bool| {
        edited(|it| {
            it[0][0].expires_at = Some(Timestamp(24));
            it[0].extend(has_expiry.then(|| removal(EventKind::Expire, 25)));
        })
    };
    assert_eq!(verdict(log(), expiring(false)), Ok(()));
    let mut log = log();
    log.leave(expiring(true));
    assert_refused(verdict(log, expiring(false)), "another has seen");
}

#[test]
fn the_initial_keys_are_fresh_and_no_gap_follows_them() {
    let listed = |opened, at, skipped| {
        let mut trail = edited(|it| drop(it.drain(..skipped)));
        (trail.is_initial, trail.opened) = (true, opened);
        trail.batches[0].1.is_listing = true;
        trail.batches.insert(1, (100, batch(vec![put(A, at)])));
        verdict(log(), trail)
    };
    assert_eq!(listed(OPENED, 10, 0), Ok(()));
    assert_eq!(listed(OPENED, 20, 1), Ok(()));
    assert_refused(listed(OPENED, 10, 1), MISSED);
    assert_refused(listed(OPENED, 20, 0), "once, and in order");
    assert_refused(listed(25, 10, 0), "before its start");
}

#[test]
fn a_replay_must_equal_the_store() {
    let stored = |event: Event| {
        let item = Item {
            value: event.value,
            version: event.version,
            expires_at: None,
        };
        (event.key, item)
    };
    let mut store = BTreeMap::from([put(A, 50), put(B, 50), put("{tag}old", 5)].map(stored));
    let mut trail = edited(|_| ());
    assert_eq!(trail.check_replay(&store), Ok(()));
    trail.is_initial = true;
    assert_refused(trail.check_replay(&store), MISSED);

    store.remove(&key(B));
    assert_refused(edited(|_| ()).check_replay(&store), MISSED);
}

#[test]
fn no_watch_outlasts_a_recovery_of_its_keys() {
    let mut log = log();
    log.lose(&[Span::of_namespace(DEFAULT)], 200);
    assert_refused(log.check_complete(&edited(|_| ())), "a recovery ends");
}

#[test]
fn an_error_needs_its_cause() {
    let after = |cause: fn(&mut EventLog), error: &WatchError| {
        let mut log = log();
        log.turned_on(DEFAULT, 0);
        cause(&mut log);
        log.fail(&edited(|_| ()), 70..80, error.clone());
        log.check()
    };
    let off_and_on: fn(&mut EventLog) = |log| {
        log.turning_off(DEFAULT, 55);
        log.turned_on(DEFAULT, 60);
    };
    let lose: fn(&mut EventLog) = |log| log.lose(&[Span::of_namespace(DEFAULT)], 75);
    for (error, cause) in [
        (WatchError::Interrupted, off_and_on),
        (WatchError::NoHistory, |log| log.turning_off(DEFAULT, 75)),
        (WatchError::Trimmed, |log| log.tightening(DEFAULT, 5)),
        (WatchError::Recovered, lose),
    ] {
        assert_eq!(after(cause, &error), Ok(()));
        assert_refused(after(|_| (), &error), "only for its cause");
    }
    let passed = after(off_and_on, &WatchError::NoHistory);
    assert_refused(passed, "only for its cause");
}

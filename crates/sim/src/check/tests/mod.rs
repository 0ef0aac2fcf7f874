//! Histories that the checks must accept, each beside nearly the same one that they must refuse.
//! In these the group's time and the true time count from the same zero.

mod events;
mod expiry;
mod journal;
mod order;
mod scattered;
mod transactions;
mod verbs;
mod watches;

use skerry_command::{
    Action, Answer, Check, Condition, Expiry, Item, Operation, Outcome, Timestamp, Transaction,
    Verb,
};

use super::{Episode, History, Shape, Window};
use crate::job::{Ending, Job, key, text};

const EARLY: u64 = 2;
const LATE: u64 = 5;
const DELETIONS: usize = 3;
const UNEXPLAINED: &str = "not linearizable";
const ABSENT: Answer = Answer::Item(None);

fn verdict(story: &[&[Episode]]) -> Result<(), String> {
    verdict_on(Shape::Tagged, story)
}

fn verdict_on(shape: Shape, story: &[&[Episode]]) -> Result<(), String> {
    let mut history = History::default();
    for episode in story.concat() {
        history.record(&key("family"), shape, episode);
    }
    history.check(DELETIONS)
}

#[track_caller]
fn accepts(start: &[Episode], rest: &[Episode]) {
    assert_eq!(verdict(&[start, rest]), Ok(()));
}

/// The start alone must pass, so that it is the rest that is refused.
#[track_caller]
fn refuses(start: &[Episode], rest: &[Episode], because: &str) {
    accepts(start, &[]);
    let violation = verdict(&[start, rest]).unwrap_err();
    assert!(violation.contains(because), "{violation}");
}

fn episode(at: u64, job: Job, ending: Ending) -> Episode {
    let window = Window {
        earliest: Timestamp(at.saturating_sub(LATE)),
        latest: Timestamp(at + 1 + EARLY),
    };
    Episode {
        began: at,
        ended: at + 1,
        job,
        ending,
        window,
    }
}

/// The same episode, with clocks that promise nothing.
fn wild(episode: Episode) -> Episode {
    let window = Window::ANY;
    Episode { window, ..episode }
}

/// The same episode, with its outcome lost.
fn lost(episode: Episode) -> Episode {
    let ending = Ending::Unknown;
    Episode { ending, ..episode }
}

fn done(at: u64, action: Action, outcome: Outcome) -> Episode {
    episode(at, Job::new(action), Ending::Done(outcome))
}

fn one(at: u64, name: &str, verb: Verb, answer: Answer) -> Episode {
    done(at, Action::One(on(name, verb)), Outcome::One(answer))
}

fn transact(at: u64, transaction: &Transaction, outcome: Outcome) -> Episode {
    done(at, Job::transaction(transaction.clone()).action, outcome)
}

/// A transaction with no conditions, and each operation's answer.
fn together<const N: usize>(at: u64, operations: [(&str, Verb, Answer); N]) -> Episode {
    let pairs = operations.map(|(name, verb, answer)| (on(name, verb), answer));
    let (then, answers) = pairs.into_iter().unzip();
    let transaction = Transaction {
        then,
        ..Transaction::default()
    };
    transact(at, &transaction, ran(true, answers))
}

/// A transaction that only tests a condition.
fn test(at: u64, name: &str, check: Check, holds: bool) -> Episode {
    let key = key(name);
    let transaction = Transaction {
        conditions: vec![Condition { key, check }],
        ..Transaction::default()
    };
    transact(at, &transaction, ran(holds, Vec::new()))
}

fn ran(succeeded: bool, answers: Vec<Answer>) -> Outcome {
    Outcome::Transaction { succeeded, answers }
}

fn on(name: &str, verb: Verb) -> Operation {
    let key = key(name);
    Operation { key, verb }
}

fn putting(value: &str, expiry: Expiry) -> Verb {
    let (value, check) = (text(value), None);
    Verb::Put {
        value,
        expiry,
        check,
    }
}

fn put(at: u64, name: &str, value: &str, expiry: Expiry) -> Episode {
    one(at, name, putting(value, expiry), written(at, value))
}

fn get(at: u64, name: &str, answer: Answer) -> Episode {
    one(at, name, Verb::Get, answer)
}

fn delete(at: u64, name: &str) -> Episode {
    let answer = Answer::Deleted { existed: true };
    one(at, name, Verb::Delete { check: None }, answer)
}

fn written(version: u64, value: &str) -> Answer {
    let (version, length) = (Timestamp(version), value.len() as u32);
    Answer::Written { version, length }
}

fn unmet(version: u64) -> Answer {
    let version = Some(Timestamp(version));
    Answer::Unmet { version }
}

fn item(value: &str, version: u64, expires_at: Option<u64>) -> Item {
    Item {
        value: text(value),
        version: Timestamp(version),
        expires_at: expires_at.map(Timestamp),
    }
}

fn found(value: &str, version: u64) -> Answer {
    Answer::Item(Some(item(value, version, None)))
}

fn expiring(value: &str, version: u64, expires_at: u64) -> Answer {
    Answer::Item(Some(item(value, version, Some(expires_at))))
}

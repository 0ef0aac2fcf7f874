//! Decides whether one key's history is linearizable, and shrinks one that is not. The search is
//! porcupine's; the model of a key is ours.

use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use super::history::{Event, Reply, Request, since, until};

const LONGEST_SEARCH: Duration = Duration::from_secs(30);
const LONGEST_SEARCH_WHILE_SHRINKING: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Linearizable,
    /// A part of the history that no order of its requests explains.
    Violated(Vec<Event>),
    /// The search ran out of time.
    Undecided,
}

#[derive(Clone)]
struct OneKey;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum State {
    /// Nothing has been seen of it yet. This lets a history begin anywhere.
    Unseen,
    Holds(Option<String>),
}

impl Model for OneKey {
    type State = State;
    type Op = (Request, Reply);
    type Metadata = ();

    fn init() -> State {
        State::Unseen
    }

    fn step(state: &State, (request, reply): &Self::Op) -> (bool, State) {
        match state {
            State::Unseen => (true, glean(request, reply)),
            State::Holds(value) => {
                let (due, value) = apply(value.as_deref(), request);
                (
                    *reply == Reply::Unknown || *reply == due,
                    State::Holds(value),
                )
            }
        }
    }
}

/// The reply that a request is due, and the value that it leaves.
fn apply(held: Option<&str>, request: &Request) -> (Reply, Option<String>) {
    let old = held.map(str::to_owned);
    match request {
        Request::Get => (Reply::Value(old.clone()), old),
        Request::Put(value) => (Reply::Done, Some(value.clone())),
        Request::PutIfAbsent(_) if old.is_some() => (Reply::Number(0), old),
        Request::PutIfAbsent(value) => (Reply::Number(1), Some(value.clone())),
        Request::Swap(value) => (Reply::Value(old), Some(value.clone())),
        Request::Delete => (Reply::Number(old.is_some().into()), None),
        Request::Append(suffix) => {
            let value = old.unwrap_or_default() + suffix;
            (Reply::Number(value.len() as i64), Some(value))
        }
        Request::Increment(by) => {
            let number = held.unwrap_or("0").parse::<i64>().ok();
            match number.and_then(|number| number.checked_add(*by)) {
                Some(sum) => (Reply::Number(sum), Some(sum.to_string())),
                None => (Reply::Unknown, old),
            }
        }
    }
}

/// What a request and its reply tell of a key that had not been seen.
fn glean(request: &Request, reply: &Reply) -> State {
    State::Holds(match (request, reply) {
        (Request::Get, Reply::Value(value)) => value.clone(),
        (Request::Put(value) | Request::Swap(value), _) => Some(value.clone()),
        (Request::PutIfAbsent(value), Reply::Number(1)) => Some(value.clone()),
        (Request::Increment(_), Reply::Number(sum)) => Some(sum.to_string()),
        (Request::Delete, _) => None,
        _ => return State::Unseen,
    })
}

pub fn check(history: &[Event]) -> Verdict {
    match search(history, LONGEST_SEARCH) {
        CheckResult::Ok => Verdict::Linearizable,
        CheckResult::Illegal => Verdict::Violated(shrink(history.to_vec())),
        CheckResult::Unknown => Verdict::Undecided,
    }
}

fn search(history: &[Event], patience: Duration) -> CheckResult {
    let operation = |event: &Event| Operation::<OneKey> {
        client_id: None,
        call_time: event.sent.as_nanos() as i64,
        // With no end it may be ordered after all else, which is the same as never.
        return_time: match event.reply {
            Reply::Unknown => i64::MAX,
            _ => event.answered.as_nanos() as i64,
        },
        op: (event.request.clone(), event.reply.clone()),
        metadata: None,
    };
    let operations: Vec<_> = history.iter().map(operation).collect();
    check_operations_timeout(&operations, patience)
}

/// Cuts the end, the start and needless reads off a bad history. No such cut can make a good
/// history bad, so what is left is still a proof.
fn shrink(mut history: Vec<Event>) -> Vec<Event> {
    let is_bad =
        |part: &[Event]| search(part, LONGEST_SEARCH_WHILE_SHRINKING) == CheckResult::Illegal;

    history.sort_by_key(|event| event.answered);
    let first_bad = history.partition_point(|event| !is_bad(&until(&history, event.answered)));
    let shorter = history
        .get(first_bad)
        .map(|it| until(&history, it.answered));
    history = shorter.filter(|part| is_bad(part)).unwrap_or(history);

    history.sort_by_key(|event| event.sent);
    let mut endings = (history.iter().rev()).map(|event| since(&history, event.sent));
    history = endings.find(|part| is_bad(part)).unwrap_or(history);

    for index in (0..history.len()).rev() {
        if history[index].is_read() {
            let read = history.remove(index);
            if !is_bad(&history) {
                history.insert(index, read);
            }
        }
    }
    history
}

#[cfg(test)]
mod tests;

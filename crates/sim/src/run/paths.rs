//! Names the paths that a job took, from what it asked and heard, so that a sweep can count them.

use skerry_command::{
    Action, Answer, Check, Expiry, ExpiryGuard, Failure, Operation, Outcome, Transaction, Verb,
};

use crate::job::{Ending, Job};

pub fn count(job: &Job, ending: &Ending, mut reach: impl FnMut(&'static str)) {
    let outcome = match ending {
        Ending::Done(outcome) => outcome,
        Ending::NotDone(_) => return reach("client: not done"),
        Ending::Unknown => return reach("client: unknown"),
    };
    reach("client: done");

    if job.action.spans_tags() {
        reach(across_tags(&job.action, outcome));
    }

    // The model does not see stale reads, so they show nothing of a path.
    match (&job.action, outcome) {
        _ if job.stale => {}
        (Action::One(operation), Outcome::One(answer)) => {
            of_operation(operation, answer).for_each(reach);
        }
        (Action::Transaction(transaction), Outcome::Transaction { succeeded, answers }) => {
            of_transaction(transaction, *succeeded, answers, reach);
        }
        (_, Outcome::Aborted { index: 1.., .. }) => reach("transaction: aborted midway"),
        (Action::Scan(_), Outcome::Page(page)) if page.count > 1 => reach("page: read"),
        (Action::DeletePage(_), Outcome::Page(page)) if page.count > 0 => match page.resume {
            Some(_) => reach("page: deleted in part"),
            None => reach("page: deleted"),
        },
        _ => {}
    }
}

fn across_tags(action: &Action, outcome: &Outcome) -> &'static str {
    match outcome {
        _ if action.is_read_only() => "across tags: read",
        Outcome::Transaction {
            succeeded: true, ..
        } => "across tags: then",
        Outcome::Transaction { .. } => "across tags: otherwise",
        _ => "across tags: failed",
    }
}

fn of_transaction(
    transaction: &Transaction,
    succeeded: bool,
    answers: &[Answer],
    mut reach: impl FnMut(&'static str),
) {
    let list = match succeeded {
        true => &transaction.then,
        false => &transaction.otherwise,
    };
    for (operation, answer) in list.iter().zip(answers) {
        of_operation(operation, answer).for_each(&mut reach);
    }
    // Of several conditions, nobody is told which one failed.
    if succeeded || transaction.conditions.len() == 1 {
        for condition in &transaction.conditions {
            reach(of_check(&condition.check, succeeded));
        }
    }

    let has = |is_it: fn(&Answer) -> bool| answers.iter().any(is_it);
    let wrote = has(|answer| matches!(answer, Answer::Written { .. }));
    if wrote && !succeeded {
        reach("transaction: otherwise wrote");
    }
    if wrote && has(|answer| matches!(answer, Answer::Failed(_))) {
        reach("transaction: kept going");
    }
    if list.iter().all(|operation| operation.verb.is_read_only())
        && has(|answer| matches!(answer, Answer::Item(None)))
        && has(|answer| matches!(answer, Answer::Item(Some(item)) if item.expires_at.is_some()))
    {
        reach("transaction: read expiring keys and absent ones");
    }
}

fn of_operation(operation: &Operation, answer: &Answer) -> impl Iterator<Item = &'static str> {
    let verb = &operation.verb;
    let is_met = !matches!(answer, Answer::Unmet { .. });
    // An `Expire` can be unmet for other reasons.
    let check = (verb.check()).filter(|_| is_met || !matches!(verb, Verb::Expire { .. }));
    let expiry = match verb {
        Verb::Put { expiry, .. } | Verb::Expire { expiry, .. } => Some(*expiry),
        _ => None,
    };
    [
        of_verb(verb, answer),
        check.map(|check| of_check(check, is_met)),
        expiry.and_then(|expiry| of_expiry(expiry, answer)),
    ]
    .into_iter()
    .flatten()
}

fn of_verb(verb: &Verb, answer: &Answer) -> Option<&'static str> {
    Some(match (verb, answer) {
        (_, Answer::Failed(failure)) => match failure {
            Failure::NotANumber => "failure: not a number",
            Failure::Overflow => "failure: overflow",
            Failure::ValueTooLarge { .. } => "failure: value too large",
            Failure::NotAFloat => "failure: not a float",
            Failure::NotFinite => "failure: not finite",
            Failure::NoSuchKey => "failure: no such key",
            Failure::ResponseTooLarge | Failure::WriteTooLarge => return None,
        },
        (Verb::Inspect, Answer::Metadata(Some(_))) => "verb: inspect",
        (Verb::GetRange { .. }, Answer::Item(Some(_))) => "verb: get range",
        (Verb::SetRange { .. }, _) => "verb: set range",
        (Verb::IncrementFloat { .. }, _) => "verb: increment float",
        (Verb::Watch, _) => "verb: watch",
        (Verb::Rename { .. }, Answer::Unmet { .. }) => "verb: rename, unmet",
        (Verb::Rename { .. }, _) => "verb: rename",
        (Verb::PutAllIfAbsent { .. }, Answer::Unmet { .. }) => "verb: put all, unmet",
        (Verb::PutAllIfAbsent { .. }, _) => "verb: put all",
        (Verb::Expire { check: None, .. }, Answer::Unmet { version: Some(_) }) => {
            "verb: expire, guard unmet"
        }
        (Verb::Expire { guard, check, .. }, Answer::Written { .. }) => match check {
            Some(_) => "verb: expire, check met",
            None if *guard != ExpiryGuard::default() => "verb: expire, guard met",
            None => "verb: expire",
        },
        _ => return None,
    })
}

fn of_check(check: &Check, is_met: bool) -> &'static str {
    let [unmet, met] = match check {
        Check::Absent => ["check: absent, unmet", "check: absent"],
        Check::Present => ["check: present, unmet", "check: present"],
        Check::Version(_) => ["check: version, unmet", "check: version"],
        Check::Value(_) => ["check: value, unmet", "check: value"],
        Check::UntouchedSince(_) => ["check: untouched, unmet", "check: untouched"],
    };
    if is_met { met } else { unmet }
}

fn of_expiry(expiry: Expiry, answer: &Answer) -> Option<&'static str> {
    let Answer::Written { version, .. } = answer else {
        return None;
    };
    Some(match expiry {
        Expiry::Never => "expiry: never",
        Expiry::Keep => "expiry: keep",
        Expiry::After(_) => "expiry: after",
        Expiry::At(time) if time <= *version => "expiry: at a past time",
        Expiry::At(_) => "expiry: at",
    })
}

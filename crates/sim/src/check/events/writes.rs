//! What a job and its ending tell of the changes to each key.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use skerry_command::history::{Event, EventKind};
use skerry_command::{Action, Answer, Expiry, Operation, Outcome, Timestamp, Verb};
use skerry_router::Key;

use crate::job::Ending;

/// One job's change to one key. What is absent is not known.
#[derive(Clone, Debug, Default)]
pub struct Write {
    /// From the job's start to its end.
    pub period: Range<u64>,
    pub is_certain: bool,
    /// It was a command of the key's own group, so its version is its event's time.
    pub is_local: bool,
    /// Every key of its transaction, if that spans tags.
    pub partners: Vec<Key>,
    /// A put or a deletion.
    pub kind: Option<EventKind>,
    pub version: Option<Timestamp>,
    pub value: Option<Bytes>,
}

impl Write {
    /// Whether this could be its event.
    pub fn explains(&self, event: &Event) -> bool {
        let is_put = event.kind == EventKind::Put;
        event.kind != EventKind::Expire
            && self.kind.is_none_or(|kind| kind == event.kind)
            && self.version.is_none_or(|version| version == event.version)
            && (self.value.as_ref()).is_none_or(|value| !is_put || *value == event.value)
    }
}

/// The changes that a job made or may have made. One that was not done has none.
pub fn of(period: Range<u64>, action: &Action, ending: &Ending) -> BTreeMap<Key, Write> {
    let (then, otherwise): (&[Operation], &[Operation]) = match action {
        Action::One(operation) => (std::slice::from_ref(operation), &[]),
        Action::Transaction(transaction) => (&transaction.then, &transaction.otherwise),
        _ => return BTreeMap::new(),
    };
    let has_failed = matches!(
        ending.outcome(),
        Some(Outcome::Transaction {
            succeeded: false,
            ..
        })
    );
    let answered = (if has_failed { otherwise } else { then }.iter()).zip(ending.answers());
    if action.is_read_only() {
        return answered
            .filter_map(|it| witnessed(period.end, it))
            .collect();
    }

    let mut writes = BTreeMap::new();
    if *ending == Ending::Unknown {
        for (key, write) in then.iter().chain(otherwise).flat_map(intended) {
            let either = |known: &mut Write| *known = Write::default();
            writes.entry(key).and_modify(either).or_insert(write);
        }
    }
    for (operation, answer) in answered {
        writes.extend(made(operation, answer));
    }

    let mut partners = Vec::new();
    if let Action::Transaction(transaction) = action
        && action.spans_tags()
    {
        partners.extend(transaction.keys().cloned());
    }
    for write in writes.values_mut() {
        (write.period, write.is_local) = (period.clone(), partners.is_empty());
        write.partners.clone_from(&partners);
        // If it turns out to be a deletion, that takes the time at which its own group resolves it.
        if !write.is_local && write.kind.is_none() {
            (write.version, write.is_certain) = (None, false);
        }
    }
    writes
}

/// The put that a read shows to have been made at some time before.
fn witnessed(ended: u64, (operation, answer): (&Operation, &Answer)) -> Option<(Key, Write)> {
    let (Verb::Get, Answer::Item(Some(item))) = (&operation.verb, answer) else {
        return None;
    };
    let write = Write {
        period: 0..ended,
        is_certain: true,
        kind: Some(EventKind::Put),
        version: Some(item.version),
        value: Some(item.value.clone()),
        ..Write::default()
    };
    Some((operation.key.clone(), write))
}

/// What an operation does if it changes anything.
fn intended(Operation { key, verb }: &Operation) -> Vec<(Key, Write)> {
    let put = |key: &Key, expiry: Expiry, value: Option<&Bytes>| {
        let may_have_passed = matches!(expiry, Expiry::At(_) | Expiry::After(0));
        let write = Write {
            kind: (!may_have_passed).then_some(EventKind::Put),
            value: value.cloned(),
            ..Write::default()
        };
        (key.clone(), write)
    };
    let deletion = Write {
        kind: Some(EventKind::Delete),
        ..Write::default()
    };
    match verb {
        Verb::Get | Verb::GetRange { .. } | Verb::Inspect | Verb::Watch => Vec::new(),
        Verb::Put { value, expiry, .. } => vec![put(key, *expiry, Some(value))],
        Verb::Append { expiry, .. }
        | Verb::Increment { expiry, .. }
        | Verb::Expire { expiry, .. } => vec![put(key, *expiry, None)],
        Verb::SetRange { .. } | Verb::IncrementFloat { .. } => vec![put(key, Expiry::Keep, None)],
        Verb::Delete { .. } => vec![(key.clone(), deletion)],
        Verb::Rename { to, .. } if to == key => Vec::new(),
        Verb::Rename { to, .. } => vec![(key.clone(), deletion), put(to, Expiry::Keep, None)],
        Verb::PutAllIfAbsent { value, others } => {
            let others = others.iter().map(|(key, value)| (key, value));
            let all = [(key, value)].into_iter().chain(others);
            Vec::from_iter(all.map(|(key, value)| put(key, Expiry::Never, Some(value))))
        }
    }
}

/// What an operation did, by its answer.
fn made(operation: &Operation, answer: &Answer) -> Vec<(Key, Write)> {
    let version = match answer {
        Answer::Written { version, .. } | Answer::Number { version, .. } => Some(*version),
        Answer::Item(Some(item)) => Some(item.version),
        Answer::Deleted { existed: true } => None,
        _ => return Vec::new(),
    };
    let mut writes = intended(operation);
    for (_, write) in &mut writes {
        write.is_certain = true;
        write.version = version.filter(|_| write.kind != Some(EventKind::Delete));
    }
    writes
}

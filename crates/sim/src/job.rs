//! What a simulated client is asked to do, and the three ways in which that can end.

use std::time::Duration;

use bytes::Bytes;
use skerry_command::{
    Action, Answer, Control, Expiry, Item, Operation, Outcome, Transaction, Verb,
};
use skerry_router::{GroupId, Key, NamespaceId};

/// The storage key of `name` in the default namespace.
pub fn key(name: &str) -> Key {
    Key::new(NamespaceId::DEFAULT, name.as_bytes())
}

/// One request, with all its retries.
#[derive(Clone, Debug, PartialEq)]
pub struct Job {
    /// What to do.
    pub action: Action,
    /// The group to ask, if the action has no key to route by.
    pub group: Option<GroupId>,
    /// Any replica may answer.
    pub stale: bool,
    /// When the client gives up.
    pub timeout: Duration,
}

/// Names a job that a client has begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct JobId(pub(crate) usize);

/// What the client told its caller.
#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    /// It ran.
    Done(Outcome),
    /// It certainly did not run, and never will, for this reason.
    NotDone(String),
    /// It may have run, or may yet.
    Unknown,
}

impl Job {
    /// Any action, routed by its keys.
    pub fn new(action: Action) -> Self {
        Self {
            action,
            group: None,
            stale: false,
            timeout: Duration::from_secs(10),
        }
    }

    /// One operation.
    pub fn one(key: &Key, verb: Verb) -> Self {
        let key = key.clone();
        Self::new(Action::One(Operation { key, verb }))
    }

    /// A linearizable read.
    pub fn get(key: &Key) -> Self {
        Self::one(key, Verb::Get)
    }

    /// A linearizable read of some keys at one moment.
    pub fn get_all(keys: &[Key]) -> Self {
        let get = |key: &Key| Operation {
            key: key.clone(),
            verb: Verb::Get,
        };
        match keys {
            [key] => Self::get(key),
            keys => Self::transaction(Transaction {
                then: keys.iter().map(get).collect(),
                ..Transaction::default()
            }),
        }
    }

    /// A plain put.
    pub fn put(key: &Key, value: &str) -> Self {
        Self::put_expiring(key, value, Expiry::Never)
    }

    /// A put with an expiry.
    pub fn put_expiring(key: &Key, value: &str, expiry: Expiry) -> Self {
        let (value, check) = (text(value), None);
        Self::one(
            key,
            Verb::Put {
                value,
                expiry,
                check,
            },
        )
    }

    /// An append.
    pub fn append(key: &Key, suffix: &str) -> Self {
        let (suffix, expiry) = (text(suffix), Expiry::Keep);
        Self::one(key, Verb::Append { suffix, expiry })
    }

    /// An increment.
    pub fn increment(key: &Key, by: i64) -> Self {
        let expiry = Expiry::Keep;
        Self::one(key, Verb::Increment { by, expiry })
    }

    /// A transaction.
    pub fn transaction(transaction: Transaction) -> Self {
        Self::new(Action::Transaction(Box::new(transaction)))
    }

    /// The cluster's own work, in one group.
    pub fn control(group: GroupId, control: Control) -> Self {
        Self {
            group: Some(group),
            ..Self::new(Action::Control(Box::new(control)))
        }
    }

    /// Its operation, or those of both lists of its transaction.
    pub(crate) fn operations(&self) -> impl Iterator<Item = &Operation> {
        let lists: [&[Operation]; 2] = match &self.action {
            Action::One(operation) => [std::slice::from_ref(operation), &[]],
            Action::Transaction(transaction) => [&transaction.then, &transaction.otherwise],
            _ => [&[], &[]],
        };
        lists.into_iter().flatten()
    }

    /// The same read, from any replica.
    #[must_use]
    pub fn stale(self) -> Self {
        Self {
            stale: true,
            ..self
        }
    }

    /// The same job, with another timeout.
    #[must_use]
    pub fn within(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

impl Ending {
    /// The outcome, if it ran.
    pub fn outcome(&self) -> Option<&Outcome> {
        match self {
            Self::Done(outcome) => Some(outcome),
            Self::NotDone(_) | Self::Unknown => None,
        }
    }

    /// Whether it is known to have run.
    pub fn is_done(&self) -> bool {
        self.outcome().is_some()
    }

    /// The answers of one operation, or of a transaction.
    pub fn answers(&self) -> &[Answer] {
        match self {
            Self::Done(Outcome::One(answer)) => std::slice::from_ref(answer),
            Self::Done(Outcome::Transaction { answers, .. }) => answers,
            _ => &[],
        }
    }

    /// The items that it read.
    pub fn items(&self) -> impl Iterator<Item = &Item> {
        let paged = match self {
            Self::Done(Outcome::Page(page)) => &page.items[..],
            _ => &[],
        };
        let answered = self.answers().iter().filter_map(|answer| match answer {
            Answer::Item(item) => item.as_ref(),
            _ => None,
        });
        answered.chain(paged.iter().map(|(_, item)| item))
    }

    /// Whether it was a transaction that ran, and whose conditions held.
    pub fn succeeded(&self) -> bool {
        matches!(
            self,
            Self::Done(Outcome::Transaction {
                succeeded: true,
                ..
            })
        )
    }
}

pub(crate) fn text(value: &str) -> Bytes {
    Bytes::copy_from_slice(value.as_bytes())
}

pub(crate) fn number(value: &[u8]) -> Option<i64> {
    str::from_utf8(value).ok()?.parse().ok()
}

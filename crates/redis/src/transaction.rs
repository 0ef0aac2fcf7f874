//! `MULTI` and `WATCH`. A whole transaction becomes one step of one group, so its keys must be
//! inseparable.

use std::collections::BTreeMap;

use skerry_client::Client;
use skerry_command::{Answer, Check, Condition, Operation, Outcome, Timestamp, Verb, limits};
use skerry_router::Key;

use crate::Access;
use crate::reply::Reply;
use crate::work::{self, Shape, Work};

/// The commands since `MULTI`.
#[derive(Default)]
pub(crate) struct Queue {
    operations: Vec<Operation>,
    shapes: Vec<(usize, Shape)>,
    pub bytes: usize,
    /// The most that any of them needs. The right may be revoked before they run.
    pub access: Option<Access>,
    /// A command was refused, so none will run.
    is_spoiled: bool,
}

impl Queue {
    pub fn push(&mut self, work: Work, access: Option<Access>) -> Reply {
        let reply_bytes = match &work.shape {
            Shape::Fixed(reply) => reply.size(),
            _ => 0,
        };
        let bytes =
            self.bytes + reply_bytes + work.operations.iter().map(Operation::size).sum::<usize>();
        let count = (self.operations.len() + work.operations.len()).max(self.shapes.len() + 1);
        if bytes > limits::REQUEST_BYTES || count > limits::OPERATIONS {
            return self.refuse(Reply::error(format_args!(
                "the transaction would have {count} operations and {bytes} bytes, past the limit \
                 of 1000 operations or 8 MiB; send it in several parts"
            )));
        }

        self.bytes = bytes;
        self.access = self.access.max(access);
        self.shapes.push((work.operations.len(), work.shape));
        self.operations.extend(work.operations);
        Reply::Status("QUEUED")
    }

    pub fn refuse(&mut self, error: Reply) -> Reply {
        self.is_spoiled = true;
        error
    }

    pub fn into_work(self, watches: Watches) -> Work {
        if self.is_spoiled {
            let message = "EXECABORT Transaction discarded because of previous errors.";
            return Work::done(Reply::Error(message.to_owned()));
        }
        if let Some(reply) = watches.failure {
            return Work::done(reply);
        }

        let conditions = watches.keys.into_iter().map(|(key, since)| Condition {
            key,
            check: Check::UntouchedSince(since),
        });
        Work {
            conditions: conditions.collect(),
            ..Work::new(self.operations, Shape::Each(self.shapes))
        }
    }
}

/// The keys being watched.
#[derive(Default)]
pub(crate) struct Watches {
    /// Each with its group's time when it was first watched.
    keys: BTreeMap<Key, Timestamp>,
    /// What `EXEC` answers because a `WATCH` failed. It must not run as if nothing were watched.
    failure: Option<Reply>,
    pub bytes: usize,
}

impl Watches {
    /// Notes how a `WATCH` went, and gives its reply.
    pub fn add(&mut self, keys: Vec<Key>, time: Result<Timestamp, Reply>) -> Reply {
        let time = time.and_then(|time| self.check_room(&keys).map(|()| time));
        match time {
            Ok(time) => {
                for key in keys {
                    let length = key.as_bytes().len();
                    self.keys.entry(key).or_insert_with(|| {
                        self.bytes += length;
                        time
                    });
                }
                Reply::OK
            }
            Err(error) => self.failure.insert(error).clone(),
        }
    }

    fn check_room(&self, keys: &[Key]) -> Result<(), Reply> {
        let watched = self.keys.keys().next();
        if watched.is_some_and(|watched| !watched.is_inseparable_from(&keys[0])) {
            return Err(Reply::cross_slot());
        }
        let new = keys.iter().filter(|key| !self.keys.contains_key(*key));
        match self.keys.len() + new.count() {
            ..=limits::OPERATIONS => Ok(()),
            count => {
                Err(skerry_command::Invalid::TooManyConditions(count, limits::OPERATIONS).into())
            }
        }
    }
}

/// The time of the group that holds some inseparable keys.
pub(crate) async fn watch(client: &Client, keys: &[Key]) -> Result<Timestamp, Reply> {
    // Naming each key settles whether it has expired before the watch begins.
    let operations = keys.iter().map(|key| Operation {
        key: key.clone(),
        verb: Verb::Watch,
    });
    let action = work::together(Vec::new(), operations.collect());
    action.validate()?;

    match client.run(action).await? {
        Outcome::Transaction { answers, .. } => match answers[..] {
            [Answer::Time(time), ..] => Some(time),
            _ => None,
        },
        _ => None,
    }
    .ok_or_else(|| Reply::error("the node's answer does not fit the command"))
}

//! Atomic steps over several keys.

use std::time::Duration;

use bytes::Bytes;
use skerry_command::{self as command, Action, Condition, Outcome, Verb};

use crate::client::{append, expire, increment, put};
use crate::write::set_expiry;
use crate::{Check, Client, Entry, Error, Expiry, Result};

/// Conditions, then one list of operations or another, for [`Client::transact`].
///
/// It may name any keys of the client's namespace. It costs no more than one write if they share a
/// tag, the part between the first `{` and the next `}`. In an ordered namespace, what comes before
/// the tag must be equal too. Until an upgrade from 0.1.0 is finalized, they must share one.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Transaction {
    conditions: Vec<(Bytes, Check)>,
    then: Vec<Operation>,
    otherwise: Vec<Operation>,
}

impl Transaction {
    /// A transaction with no conditions and no operations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a condition.
    pub fn when(mut self, key: impl AsRef<[u8]>, check: Check) -> Self {
        let key = Bytes::copy_from_slice(key.as_ref());
        self.conditions.push((key, check));
        self
    }

    /// Adds an operation to run if every condition holds.
    pub fn then(mut self, operation: Operation) -> Self {
        self.then.push(operation);
        self
    }

    /// Adds an operation to run if any condition does not hold.
    pub fn otherwise(mut self, operation: Operation) -> Self {
        self.otherwise.push(operation);
        self
    }
}

/// One step of a [`Transaction`]. It sees the steps before it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Operation {
    key: Bytes,
    verb: Verb,
}

impl Operation {
    /// Reads a key. Gives [`Answer::Entry`].
    pub fn get(key: impl AsRef<[u8]>) -> Self {
        Self::new(key, Verb::Get)
    }

    /// As [`Client::put`]. Gives [`Answer::Written`].
    pub fn put(key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Self {
        Self::new(key, put(value.into()))
    }

    /// As [`Client::delete`]. Gives [`Answer::Deleted`].
    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        Self::new(key, Verb::Delete { check: None })
    }

    /// As [`Client::append`]. Gives [`Answer::Written`].
    pub fn append(key: impl AsRef<[u8]>, suffix: impl Into<Bytes>) -> Self {
        Self::new(key, append(suffix.into()))
    }

    /// As [`Client::increment`]. Gives [`Answer::Incremented`].
    pub fn increment(key: impl AsRef<[u8]>, by: i64) -> Self {
        Self::new(key, increment(by))
    }

    /// As [`Client::set_expiry`]. Gives [`Answer::Written`], or [`Answer::Absent`].
    pub fn set_expiry(key: impl AsRef<[u8]>, expiry: Expiry) -> Self {
        Self::new(key, expire(expiry))
    }

    /// Has the key expire this long after the write. A get or a delete ignores it.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.expiry(Expiry::After(ttl))
    }

    /// Sets when the key expires. A get or a delete ignores it.
    pub fn expiry(mut self, expiry: Expiry) -> Self {
        set_expiry(&mut self.verb, expiry);
        self
    }

    fn new(key: impl AsRef<[u8]>, verb: Verb) -> Self {
        let key = Bytes::copy_from_slice(key.as_ref());
        Self { key, verb }
    }
}

/// The result of a [`Transaction`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transacted {
    /// Whether every condition held.
    pub succeeded: bool,
    /// One for each operation of the list that ran.
    pub answers: Vec<Answer>,
}

/// The result of one [`Operation`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// What a get found.
    Entry(Option<Entry>),
    /// The key was written.
    Written {
        /// Its new version.
        version: u64,
        /// The length of its value in bytes.
        length: usize,
    },
    /// The key is gone.
    Deleted {
        /// Whether it had been there.
        existed: bool,
    },
    /// The key was incremented.
    Incremented {
        /// Its new version.
        version: u64,
        /// Its new value.
        value: i64,
    },
    /// There was no key whose expiry could be set.
    Absent,
}

impl Client {
    /// Runs a transaction atomically, and at most once. If one of its operations fails, none takes
    /// effect, and the error is [`Error::Unsuitable`].
    pub async fn transact(&self, transaction: Transaction) -> Result<Transacted> {
        let operations = |list: &[Operation]| {
            let convert = |operation: &Operation| command::Operation {
                key: self.key(&operation.key),
                verb: operation.verb.clone(),
            };
            list.iter().map(convert).collect()
        };
        let condition = |(key, check): (Bytes, Check)| Condition {
            key: self.key(key),
            check: check.into_command(),
        };
        let action = Action::Transaction(Box::new(command::Transaction {
            conditions: transaction.conditions.into_iter().map(condition).collect(),
            then: operations(&transaction.then),
            otherwise: operations(&transaction.otherwise),
            keep_going: false,
        }));

        match self.run_write(action).await? {
            Outcome::Transaction { succeeded, answers } => {
                let ran = if succeeded {
                    transaction.then
                } else {
                    transaction.otherwise
                };
                let answers = ran.iter().zip(answers);
                let answers = answers.map(|(operation, answer)| self.answer(operation, answer));
                let answers = answers.collect::<Result<_>>()?;
                Ok(Transacted { succeeded, answers })
            }
            Outcome::Aborted { index, failure } => Err(Error::Unsuitable(format!(
                "operation {} failed, so the transaction changed nothing: {failure}",
                index + 1
            ))),
            _ => Err(Error::unexpected()),
        }
    }

    /// Reads up to 1,000 keys as they all were at one instant, and gives an entry for each in order.
    /// It changes nothing, and needs only the right to read.
    ///
    /// ```no_run
    /// # async fn example(client: skerry_client::Client) -> skerry_client::Result<()> {
    /// // No transaction that changes both is seen half done.
    /// let entries = client.get_atomic(["account/ada", "account/bob"]).await?;
    /// assert_eq!(entries.len(), 2);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn get_atomic(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Entry>>> {
        let transaction = Transaction {
            then: keys.into_iter().map(Operation::get).collect(),
            ..Transaction::default()
        };
        if transaction.then.is_empty() {
            return Ok(Vec::new());
        }

        let answers = self.transact(transaction).await?.answers.into_iter();
        let entries = answers.map(|answer| match answer {
            Answer::Entry(entry) => Ok(entry),
            _ => Err(Error::unexpected()),
        });
        entries.collect()
    }

    fn answer(&self, operation: &Operation, answer: command::Answer) -> Result<Answer> {
        Ok(match answer {
            command::Answer::Item(item) => {
                Answer::Entry(item.map(|item| Entry::new(self.key(&operation.key), item)))
            }
            command::Answer::Written { version, length } => Answer::Written {
                version: version.0,
                length: length as usize,
            },
            command::Answer::Deleted { existed } => Answer::Deleted { existed },
            command::Answer::Number { version, value } => Answer::Incremented {
                version: version.0,
                value,
            },
            command::Answer::Unmet { .. } => Answer::Absent,
            _ => return Err(Error::unexpected()),
        })
    }
}

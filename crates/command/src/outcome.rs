//! What a group says of an action that it ran.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use skerry_router::{Key, Route};

use crate::Timestamp;
use crate::commit::{HeldLocks, StepOutcome};
use crate::history::Changes;

/// The result of an action. A retried write gets the same one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    /// The answer to one operation.
    One(Answer),
    /// A transaction's answers.
    Transaction {
        /// Whether every condition held.
        succeeded: bool,
        /// One for each operation of the list that ran.
        answers: Vec<Answer>,
    },
    /// A transaction changed nothing, because one of its operations failed.
    Aborted {
        /// The operation's position in its list.
        index: u32,
        /// Why it failed.
        failure: Failure,
    },
    /// One page of a walk.
    Page(Box<Page>),
    /// Done, with nothing to tell.
    Done,
    /// The routes after the action.
    Routes(Vec<Route>),
    /// Where to split, unless no split would help.
    Midpoint(Option<Key>),
    /// A hold has ended.
    Released {
        /// Whether it lasted until now, rather than ending at its deadline.
        held: bool,
    },
    /// The hash of a pin.
    Hash(u128),
    /// This replica has no such pin: it has not reached it, skipped it, or let it go.
    NoPin,
    /// The result of a step.
    Step(Box<StepOutcome>),
    /// The group's oldest locks, oldest first.
    Locks(Vec<HeldLocks>),
    /// One page of the history.
    Changes(Box<Changes>),
}

/// The result of one operation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    /// The key's value, if it exists.
    Item(Option<Item>),
    /// All but the value, if the key exists.
    Metadata(Option<Metadata>),
    /// The key was written.
    Written {
        /// Its new version.
        version: Timestamp,
        /// The length of its new value.
        length: u32,
    },
    /// The key is gone.
    Deleted {
        /// Whether it had been there.
        existed: bool,
    },
    /// The key was incremented.
    Number {
        /// Its new version.
        version: Timestamp,
        /// Its new value.
        value: i64,
    },
    /// Nothing changed, because the check did not hold.
    Unmet {
        /// The key's version, if it exists.
        version: Option<Timestamp>,
    },
    /// Nothing changed, because the operation does not suit the stored value.
    Failed(Failure),
    /// The group's time.
    Time(Timestamp),
}

/// Why an operation does not suit the stored value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Failure {
    /// An increment met something else.
    #[error("the value is not a decimal 64-bit integer; put a number there first")]
    NotANumber,
    /// An increment went past 64 bits.
    #[error("the result would not fit in a signed 64-bit integer; use a smaller step")]
    Overflow,
    /// The value would outgrow its limit.
    #[error(
        "the value would be {size} bytes, past the limit of 4 MiB; spread it over several keys"
    )]
    ValueTooLarge {
        /// The length that it would have had.
        size: u64,
    },
    /// A transaction read more than a response may hold.
    #[error("the values read add up past the limit of 8 MiB; read fewer at a time")]
    ResponseTooLarge,
    /// A floating-point increment met something else.
    #[error("the value is not a floating-point number; put a number there first")]
    NotAFloat,
    /// A floating-point increment gave infinity, or no number at all.
    #[error("the result would not be a finite number; use a smaller step")]
    NotFinite,
    /// There was nothing to rename.
    #[error("the key does not exist; put a value there first")]
    NoSuchKey,
    /// A transaction's appends and patches made more than one step may write.
    #[error("the values written add up past the limit of 16 MiB; write fewer at a time")]
    WriteTooLarge,
}

/// A stored value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    /// The value.
    pub value: Bytes,
    /// The time of its last write.
    pub version: Timestamp,
    /// When it expires, if ever.
    pub expires_at: Option<Timestamp>,
}

/// What is known of a stored value without reading it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metadata {
    /// The length of the value.
    pub length: u32,
    /// The time of its last write.
    pub version: Timestamp,
    /// When it expires, if ever.
    pub expires_at: Option<Timestamp>,
    /// How many microseconds it has left, if it expires.
    pub time_to_live: Option<u64>,
}

/// One page of a walk over a span.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Page {
    /// The keys found, in storage order.
    pub items: Vec<(Key, Item)>,
    /// How many keys were found.
    pub count: u64,
    /// Where the walk goes on, unless it is over.
    pub resume: Option<Key>,
    /// The group's time when the page was read.
    pub time: Timestamp,
}

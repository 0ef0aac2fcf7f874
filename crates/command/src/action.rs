//! The things that a group can be asked to do.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use skerry_router::{GroupId, Key, Span};

use crate::commit::Step;
use crate::history::{HistorySetting, ReadChanges};
use crate::{Level, Timestamp};

/// One atomic step: of one group, unless it is a transaction that [spans tags](Transaction::spans_tags).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// An operation on one key. Gives [`Outcome::One`](crate::Outcome::One).
    One(Operation),
    /// Gives [`Outcome::Transaction`](crate::Outcome::Transaction).
    Transaction(Box<Transaction>),
    /// Reads one page. Gives [`Outcome::Page`](crate::Outcome::Page).
    Scan(Box<Scan>),
    /// Deletes the keys of one page. Gives a page with a count and no items.
    DeletePage(Box<Scan>),
    /// The cluster's own work, which only an administrator may ask for.
    Control(Box<Control>),
    /// One group's share of a transaction across tags.
    Step(Box<Step>),
    /// Gives [`Outcome::Changes`](crate::Outcome::Changes).
    Changes(Box<ReadChanges>),
}

/// A verb and the key that it acts on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Operation {
    /// The key.
    pub key: Key,
    /// What to do with it.
    pub verb: Verb,
}

/// What an operation does. Any verb may also give [`Answer::Failed`](crate::Answer::Failed).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Verb {
    /// Gives [`Answer::Item`](crate::Answer::Item).
    Get,
    /// Reads all but the value. Gives [`Answer::Metadata`](crate::Answer::Metadata).
    Inspect,
    /// Gives [`Answer::Written`](crate::Answer::Written) or [`Answer::Unmet`](crate::Answer::Unmet).
    Put {
        /// The new value.
        value: Bytes,
        /// When it expires.
        expiry: Expiry,
        /// What must hold of the key.
        check: Option<Box<Check>>,
    },
    /// Gives [`Answer::Deleted`](crate::Answer::Deleted) or [`Answer::Unmet`](crate::Answer::Unmet).
    Delete {
        /// What must hold of the key.
        check: Option<Box<Check>>,
    },
    /// Adds to the end of a value, an absent one being empty. Gives [`Answer::Written`](crate::Answer::Written).
    Append {
        /// What to add.
        suffix: Bytes,
        /// When it expires.
        expiry: Expiry,
    },
    /// Adds to a decimal number, an absent one being 0. Gives [`Answer::Number`](crate::Answer::Number).
    Increment {
        /// What to add.
        by: i64,
        /// When it expires.
        expiry: Expiry,
    },
    /// Changes when a key expires. Gives [`Answer::Written`](crate::Answer::Written), or
    /// [`Answer::Unmet`](crate::Answer::Unmet) if the key is absent or the guard or check fails.
    Expire {
        /// When it expires.
        expiry: Expiry,
        /// What must hold of its present expiry.
        guard: ExpiryGuard,
        /// What must hold of the key.
        check: Option<Box<Check>>,
    },
    /// Reads part of a value. Gives [`Answer::Item`](crate::Answer::Item), with only that part.
    GetRange {
        /// The first byte. A negative position counts from the end.
        first: i64,
        /// The last byte, likewise.
        last: i64,
    },
    /// Overwrites part of a value, padding it with zeros and keeping its expiry. Gives
    /// [`Answer::Written`](crate::Answer::Written).
    SetRange {
        /// Where the patch begins.
        offset: u32,
        /// The new bytes.
        patch: Bytes,
    },
    /// Adds to a floating-point number, an absent one being 0, and keeps its expiry. Gives
    /// [`Answer::Item`](crate::Answer::Item).
    IncrementFloat {
        /// What to add, as text.
        by: Bytes,
    },
    /// Moves a value and its expiry to an inseparable key. Gives
    /// [`Answer::Written`](crate::Answer::Written), or [`Answer::Unmet`](crate::Answer::Unmet) if
    /// that key exists and may not be replaced.
    Rename {
        /// The new key.
        to: Key,
        /// Whether a value at the new key gives way.
        replace: bool,
    },
    /// Writes this key and other, inseparable ones if none of them exists. Gives
    /// [`Answer::Written`](crate::Answer::Written) or [`Answer::Unmet`](crate::Answer::Unmet).
    PutAllIfAbsent {
        /// This key's value.
        value: Bytes,
        /// The other keys and their values.
        others: Box<[(Key, Bytes)]>,
    },
    /// Gives [`Answer::Time`](crate::Answer::Time), for a later [`Check::UntouchedSince`].
    Watch,
}

/// What a write does to a key's expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    /// It never expires.
    Never,
    /// It expires when it would have; never, if it is new.
    Keep,
    /// It expires this many microseconds after the write.
    After(u64),
    /// It expires at this time. A time that has passed deletes it.
    At(Timestamp),
}

/// What must hold of a key's present expiry for it to change. "Never" is later than any time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExpiryGuard {
    /// Whether the key must have an expiry, or must have none.
    pub has_expiry: Option<bool>,
    /// Whether the new expiry must be strictly later, or strictly earlier.
    pub later: Option<bool>,
}

/// A claim about one key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Check {
    /// It does not exist.
    Absent,
    /// It exists.
    Present,
    /// It exists at this version.
    Version(Timestamp),
    /// It exists with this value.
    Value(Bytes),
    /// It has not been written, deleted or expired since this time, which [`Verb::Watch`] gave. A
    /// group remembers only its latest deletions, and fails the check of an absent key if in doubt.
    UntouchedSince(Timestamp),
}

/// A check and the key that it is about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    /// The key.
    pub key: Key,
    /// The claim.
    pub check: Check,
}

/// Conditions, then one list of operations or another, on keys of one namespace.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Transaction {
    /// What must all hold for `then` to run.
    pub conditions: Vec<Condition>,
    /// Run in order if every condition holds.
    pub then: Vec<Operation>,
    /// Run in order if any does not.
    pub otherwise: Vec<Operation>,
    /// If an operation fails, the rest still take effect, as in Redis. Otherwise none does.
    /// Reading or writing too much in all aborts it either way.
    pub keep_going: bool,
}

/// One page of a walk over a span. It goes to the group that owns `span.start`, and ends at that
/// group's end at the latest, so a walk survives any split.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scan {
    /// What is left of the walk.
    pub span: Span,
    /// Only users' keys that begin with this.
    pub prefix: Bytes,
    /// Only users' keys from this one on. A hashed namespace needs it beside the span.
    pub from: Bytes,
    /// Only users' keys before this one.
    pub to: Option<Bytes>,
    /// The most keys in the page. It may hold fewer, even none, and not be the last.
    pub limit: u32,
    /// Leaves the values empty.
    pub keys_only: bool,
    /// Gives a count and no items.
    pub count_only: bool,
    /// Reads the data as [`Control::Pin`] or [`Control::Hold`] kept it under this id.
    pub pin: Option<u64>,
}

/// The cluster's own work. It goes to the group that the call names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Control {
    /// Gives the keys from `at` on to a new group, if the route is still at `generation`. Gives
    /// [`Outcome::Routes`](crate::Outcome::Routes): both halves, or the route unchanged.
    Split {
        /// The generation that the split was planned for.
        generation: u64,
        /// The child's first key.
        at: Key,
        /// A group id that has never been used.
        child: GroupId,
    },
    /// Reads where a split would halve the data or the recent load. Gives
    /// [`Outcome::Midpoint`](crate::Outcome::Midpoint).
    Midpoint {
        /// Halve the load, not the data.
        by_load: bool,
    },
    /// Has each replica keep its data as of this slot for a while, under `id`. Gives the route.
    Pin {
        /// Picked at random.
        id: u64,
    },
    /// Pins, and refuses writes and splits until a release or for `micros`. Gives the route. It is
    /// refused while a key is locked, and meanwhile keeps transactions from taking more locks.
    Hold {
        /// Picked at random.
        id: u64,
        /// The deadline, from the group's time.
        micros: u64,
    },
    /// Ends a hold. Gives [`Outcome::Released`](crate::Outcome::Released).
    Release {
        /// The id of the hold.
        id: u64,
    },
    /// Lets a pin go.
    Unpin {
        /// The id of the pin.
        id: u64,
    },
    /// Reads the hash of a pin. Gives [`Outcome::Hash`](crate::Outcome::Hash).
    Hash {
        /// The id of the pin.
        id: u64,
    },
    /// Reclaims the space of some expired keys.
    Sweep,
    /// Moves the group's time to at least this, so that versions still rise after a restore.
    /// Gives the route.
    RaiseTime(Timestamp),
    /// Gives up the keys outside this span, when a lost group is recovered.
    Narrow(Span),
    /// Starts a pin's lifetime afresh. Gives the route, or [`Outcome::NoPin`](crate::Outcome::NoPin).
    Renew {
        /// The id of the pin.
        id: u64,
    },
    /// Raises the group's level, from the next command on. Gives the route.
    RaiseLevel(Level),
    /// Says that the group's time is so many microseconds ahead of the wall time in which keys
    /// expire, unless it has been told of more.
    Rewind(u64),
    /// Reads which keys transactions have locked. Gives [`Outcome::Locks`](crate::Outcome::Locks).
    Locks,
    /// Changes how much history the group keeps, unless it has a later setting.
    SetHistory(HistorySetting),
}

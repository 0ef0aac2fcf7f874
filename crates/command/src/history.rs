//! A group's history of changes, which watches read.
//!
//! A place in it is one of the group's times. Those rise with each command, and a split's child
//! inherits them, so a span and a time mean the same on every replica and after any move or split.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use skerry_router::{Key, Span};

use crate::{Scan, Timestamp};

/// The longest that a group keeps a [`ReadChanges`] waiting.
pub const LONGEST_WAIT: Duration = Duration::from_secs(20);

/// Covers the numbers around an event's key and value, and its place in a list.
const EVENT_OVERHEAD: usize = 112;

/// How much history each group of a namespace keeps. Whichever limit comes first trims it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// How long a change is kept.
    pub seconds: u64,
    /// The most bytes of changes.
    pub bytes: u64,
}

impl Retention {
    /// The bytes for an operator who names none.
    pub const DEFAULT_BYTES: u64 = 64 << 20;
}

/// What an operator has chosen for a namespace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistorySetting {
    /// Rises with each choice, so that a leader with an old copy of the directory undoes none.
    pub revision: u64,
    /// With none, there is no history.
    pub retention: Option<Retention>,
}

/// What happened to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EventKind {
    /// It was written, or its expiry was changed.
    Put,
    /// A command deleted it.
    Delete,
    /// It had expired, and was swept.
    Expire,
}

/// One change to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// The group's time at the command. A command's events share it.
    pub time: Timestamp,
    /// The key.
    pub key: Key,
    /// What happened.
    pub kind: EventKind,
    /// Empty unless it was a put.
    pub value: Bytes,
    /// A put's version, and otherwise `time`. It rises with each event of a key.
    pub version: Timestamp,
    /// When a put's key expires, if ever.
    pub expires_at: Option<Timestamp>,
}

/// Reads one page of changes. It goes to the group that owns the start of the span. Only nodes send it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReadChanges {
    /// Which keys. Only its span, its prefix and its bounds count.
    pub keys: Scan,
    /// With none, the page has no events, and only tells the time.
    pub after: Option<Timestamp>,
    /// The [slot](Changes::slot) of the last page. The leader then waits until it has applied another,
    /// and answers without asking a quorum. If none comes, it answers as for any linearizable read.
    pub wait_after: Option<u64>,
}

/// One page of changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    /// All the keys that the group owns.
    pub span: Span,
    /// The generation of its route.
    pub generation: u64,
    /// Which times the history reaches back to, unless it is off.
    pub floor: Option<Floor>,
    /// In order of time. There are none if the read began below the floor.
    pub events: Vec<Event>,
    /// The page holds every event up to this time. It is one that the group has applied, and never a
    /// reading of a clock, so no later event falls before it.
    pub time: Timestamp,
    /// The last slot that the group has applied, unless more events follow this page.
    pub slot: Option<u64>,
}

/// The history is whole after the later of these times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Floor {
    /// When it was last turned on, or a backup was restored.
    pub began: Timestamp,
    /// The newest change that has been trimmed. It is not the present less the retention, or a watch of
    /// an idle group would lose its place.
    pub trimmed: Timestamp,
}

impl Floor {
    /// Whether every change after `time` is kept.
    pub fn reaches(self, time: Timestamp) -> bool {
        self.began.max(self.trimmed) <= time
    }
}

impl Event {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        EVENT_OVERHEAD + self.key.as_bytes().len() + self.value.len()
    }
}

impl Changes {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let span = self.span.start.as_bytes().len() + self.span.end.as_bytes().len();
        EVENT_OVERHEAD + span + self.events.iter().map(Event::size).sum::<usize>()
    }
}

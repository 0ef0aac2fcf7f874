//! Stored values, and what can be claimed of them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use skerry_command::{self as command, Item, Timestamp};
use skerry_router::Key;

/// A key and its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// The value.
    pub value: Bytes,
    /// The time of its last write, in microseconds since the Unix epoch. A key's version only
    /// rises, across deletes too.
    pub version: u64,
    /// When it expires, if ever.
    pub expires_at: Option<SystemTime>,
}

impl Entry {
    pub(crate) fn new(key: Key, item: Item) -> Self {
        let length = key.user_key().len();
        let key = key.into_bytes();
        Self {
            key: key.slice(key.len() - length..),
            value: item.value,
            version: item.version.0,
            expires_at: item.expires_at.map(system_time),
        }
    }
}

/// What is known of a key without reading its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The length of the value in bytes.
    pub length: usize,
    /// The time of its last write, as in [`Entry::version`].
    pub version: u64,
    /// When it expires, if ever.
    pub expires_at: Option<SystemTime>,
    /// How long it has left, if it expires.
    pub ttl: Option<Duration>,
}

impl Metadata {
    pub(crate) fn new(metadata: command::Metadata) -> Self {
        Self {
            length: metadata.length as usize,
            version: metadata.version.0,
            expires_at: metadata.expires_at.map(system_time),
            ttl: metadata.time_to_live.map(Duration::from_micros),
        }
    }
}

/// A claim about one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Check {
    /// It does not exist.
    Absent,
    /// It exists.
    Present,
    /// It exists at this version.
    Version(u64),
    /// It exists with this value.
    Value(Bytes),
}

impl Check {
    pub(crate) fn into_command(self) -> command::Check {
        match self {
            Self::Absent => command::Check::Absent,
            Self::Present => command::Check::Present,
            Self::Version(version) => command::Check::Version(Timestamp(version)),
            Self::Value(value) => command::Check::Value(value),
        }
    }
}

/// What a write does to a key's expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// It never expires.
    Never,
    /// It expires when it would have; never, if it is new.
    Keep,
    /// It expires this long after the write.
    After(Duration),
    /// It expires at this time, by the nodes' clocks. A time that has passed deletes it.
    At(SystemTime),
}

impl Expiry {
    pub(crate) fn into_command(self) -> command::Expiry {
        let micros = |duration: Duration| u64::try_from(duration.as_micros()).unwrap_or(u64::MAX);
        match self {
            Self::Never => command::Expiry::Never,
            Self::Keep => command::Expiry::Keep,
            Self::After(ttl) => command::Expiry::After(micros(ttl)),
            Self::At(time) => {
                let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
                command::Expiry::At(Timestamp(micros(since_epoch)))
            }
        }
    }
}

pub(crate) fn system_time(time: Timestamp) -> SystemTime {
    UNIX_EPOCH + Duration::from_micros(time.0)
}

//! The rows of the store. A row's key begins with a byte that names its kind, and its value with
//! a byte of flags.

use std::ops::Range;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use skerry_command::{ClientId, Item, Timestamp};
use skerry_router::{GroupId, Key, Route, Span};
use smallvec::SmallVec;

use crate::{Error, Result, View};

/// The key of a row. Most are short enough to compare without following a pointer.
pub type RowKey = SmallVec<[u8; 32]>;

/// The version in the marker. The data directory's own format says which rows may follow.
const FORMAT: u8 = 1;

const PLAIN: u8 = 0;
const EXPIRES: u8 = 1;

/// What a row holds. Rows sort by kind first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The format and the driver's log mark.
    Marker = 0,
    /// All of a group but its keys, by group id.
    GroupState = 1,
    /// A group's size, by group id.
    Tally = 2,
    /// A user's value, by storage key.
    Data = 3,
    /// When a key is due to be swept, by storage key, so that a split divides these rows too.
    Expiry = 4,
    /// From level 2, what a group remembers of one client, by group id and client id.
    Session = 5,
    /// From level 2, the events of some commands, by group id and the time of the last.
    History = 6,
}

impl Kind {
    /// The kinds of row that belong to whichever group owns their storage key, in order.
    pub const SPANNED: [Self; 2] = [Self::Data, Self::Expiry];

    fn row(self, rest: &[u8]) -> RowKey {
        let mut row = RowKey::with_capacity(1 + rest.len());
        row.push(self as u8);
        row.extend_from_slice(rest);
        row
    }

    pub fn of_key(self, key: &Key) -> RowKey {
        self.row(key.as_bytes())
    }

    pub fn of_group(self, group: GroupId) -> RowKey {
        self.row(&group.0.to_be_bytes())
    }

    pub fn of_span(self, span: &Span) -> Range<RowKey> {
        self.of_key(&span.start)..self.of_key(&span.end)
    }

    pub fn all(self) -> Range<RowKey> {
        self.row(&[])..RowKey::from_slice(&[self as u8 + 1])
    }
}

pub(crate) fn session_key(group: GroupId, client: ClientId) -> RowKey {
    let mut row = Kind::Session.of_group(group);
    row.extend_from_slice(&client.0);
    row
}

/// The keys of all of a group's session rows.
pub(crate) fn session_keys(group: GroupId) -> Range<RowKey> {
    let mut end = session_key(group, ClientId([u8::MAX; 16]));
    end.push(0);
    Kind::Session.of_group(group)..end
}

pub(crate) fn history_key(group: GroupId, time: Timestamp) -> RowKey {
    let mut row = Kind::History.of_group(group);
    row.extend_from_slice(&time.0.to_be_bytes());
    row
}

/// The keys of a group's history rows, from a time on.
pub(crate) fn history_keys(group: GroupId, from: Timestamp) -> Range<RowKey> {
    let mut end = history_key(group, Timestamp(u64::MAX));
    end.push(0);
    history_key(group, from)..end
}

/// The keys of all of a group's history rows.
pub(crate) fn all_history_keys(group: GroupId) -> Range<RowKey> {
    history_keys(group, Timestamp(0))
}

/// The time in the key of a history row.
pub(crate) fn history_time(row: &[u8]) -> Timestamp {
    Timestamp(row.last_chunk().map_or(0, |time| u64::from_be_bytes(*time)))
}

/// The storage key within the key of a data or expiry row.
pub(crate) fn storage_key(row: &[u8]) -> Key {
    Key::from_bytes(Bytes::copy_from_slice(&row[1..]))
}

/// Whether a row is one that the owner of `span` keeps.
pub(crate) fn is_within(row: &[u8], span: &Span) -> bool {
    row.split_first().is_some_and(|(&kind, key)| {
        Kind::SPANNED.iter().any(|&spanned| spanned as u8 == kind)
            && (span.start.as_bytes()..span.end.as_bytes()).contains(&key)
    })
}

/// Whether a row is one that a snapshot of this group holds.
pub(crate) fn belongs_to(row: &[u8], route: &Route) -> bool {
    is_within(row, &route.span)
        || (row.first() == Some(&(Kind::History as u8))
            && *row == *history_key(route.group, history_time(row)))
}

/// What comes before the user's value in a data row.
pub(crate) type Head = SmallVec<[u8; 24]>;

pub(crate) fn encode_head(item: &Item) -> Head {
    let mut head = SmallVec::new();
    head.push(item.expires_at.map_or(PLAIN, |_| EXPIRES));
    head.extend_from_slice(&item.version.0.to_be_bytes());
    if let Some(expires_at) = item.expires_at {
        head.extend_from_slice(&expires_at.0.to_be_bytes());
    }
    head
}

pub(crate) fn decode_item(mut bytes: Bytes, source: &dyn View) -> Result<Item> {
    let (version, expires_at) = decode_head(&bytes).ok_or_else(|| unreadable(source))?;
    bytes::Buf::advance(&mut bytes, head_length(expires_at.is_some()));
    Ok(Item {
        value: bytes,
        version,
        expires_at,
    })
}

/// The version and expiry of a data row, unless it is malformed.
pub(crate) fn decode_head(bytes: &[u8]) -> Option<(Timestamp, Option<Timestamp>)> {
    let time_at = |offset: usize| {
        let bytes = bytes.get(offset..)?.first_chunk()?;
        Some(Timestamp(u64::from_be_bytes(*bytes)))
    };
    match *bytes.first()? {
        PLAIN => Some((time_at(1)?, None)),
        EXPIRES => Some((time_at(1)?, Some(time_at(9)?))),
        _ => None,
    }
}

/// The length of the user's key and value in a data row, give or take its bucket.
pub(crate) fn user_bytes(row: &[u8], value: &[u8]) -> u64 {
    user_key_bytes(row) + value.len().saturating_sub(head_length_of(value)) as u64
}

pub(crate) fn head_length_of(value: &[u8]) -> usize {
    head_length(value.first() == Some(&EXPIRES))
}

pub(crate) fn user_key_bytes(row: &[u8]) -> u64 {
    const KIND_AND_NAMESPACE: usize = 5;
    row.len().saturating_sub(KIND_AND_NAMESPACE) as u64
}

fn head_length(expires: bool) -> usize {
    if expires { 17 } else { 9 }
}

/// Encodes the value of any row but a data row.
pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    encode_flagged(PLAIN, value)
}

pub(crate) fn encode_flagged(flags: u8, value: &impl Serialize) -> Bytes {
    let bytes = postcard::to_extend(value, vec![flags]);
    bytes.expect("writing to memory cannot fail").into()
}

pub(crate) fn try_decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    try_decode_flagged(PLAIN, bytes)
}

pub(crate) fn try_decode_flagged<T: DeserializeOwned>(flags: u8, bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes.strip_prefix(&[flags])?).ok()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], source: &dyn View) -> Result<T> {
    try_decode(bytes).ok_or_else(|| unreadable(source))
}

pub(crate) fn unreadable(source: &dyn View) -> Error {
    Error::damaged(source.path(), "a row is of no known kind")
}

/// The one row that every store has.
pub(crate) fn marker(log_mark: u64) -> (RowKey, Bytes) {
    (Kind::Marker.row(&[]), encode(&(FORMAT, log_mark)))
}

/// Checks the store's format, and gives its log mark.
pub(crate) fn read_marker(store: &dyn View) -> Result<u64> {
    let bytes = store.get(&Kind::Marker.row(&[]))?;
    let bytes = bytes.ok_or_else(|| Error::damaged(store.path(), "its first row is missing"))?;

    match decode::<u8>(&bytes, store)? {
        FORMAT => Ok(decode::<(u8, u64)>(&bytes, store)?.1),
        found => Err(Error::NewerFormat {
            path: store.path().to_owned(),
            found,
        }),
    }
}

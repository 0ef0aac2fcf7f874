//! Areas keep the rows of overlapping replicas apart.
//!
//! A replica that has missed a split still holds the keys that its group gave away, and cannot
//! replay its log without them. If its group has no quorum it may stay so for long, while the child
//! needs this node's vote. The child's rows then go into another area of the store. Areas are local
//! to a node: buffers, snapshots and hashes know nothing of them.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Edits, Result, RowKey, View};

/// Outside the main area, a row's key begins with this plus the area. No kind of row is as high.
const FIRST_PREFIX: u8 = 0x80;

/// The part of the store that holds a replica's data, expiry, session and history rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Area(u8);

impl Area {
    /// Holds every replica that overlapped no other when it came.
    pub const MAIN: Self = Self(0);

    /// Every area, in the order of their rows.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..FIRST_PREFIX).map(Self)
    }

    /// One of the area's rows.
    pub fn get(self, store: &dyn View, key: &[u8]) -> Result<Option<Bytes>> {
        match self {
            Self::MAIN => store.get(key),
            _ => store.get(&self.prefixed(key)),
        }
    }

    /// The area's rows and tombstones within a range.
    pub fn entries(self, store: &dyn View, range: Range<RowKey>) -> Edits<'_> {
        if self == Self::MAIN {
            return store.entries(range);
        }
        let found = store.entries(self.range(range));
        Box::new(found.map(|it| it.map(|(key, value)| (RowKey::from_slice(&key[1..]), value))))
    }

    /// Where a range of the area's keys lies in the store.
    pub fn range(self, range: Range<RowKey>) -> Range<RowKey> {
        match self {
            Self::MAIN => range,
            _ => self.prefixed(&range.start)..self.prefixed(&range.end),
        }
    }

    /// The edits of the store that make these edits of the area.
    pub fn place(self, edits: Edits<'_>) -> Edits<'_> {
        if self == Self::MAIN {
            return edits;
        }
        Box::new(edits.map(move |edit| edit.map(|(key, value)| (self.prefixed(&key), value))))
    }

    fn prefixed(self, key: &[u8]) -> RowKey {
        let mut row = RowKey::with_capacity(1 + key.len());
        row.push(FIRST_PREFIX | self.0);
        row.extend_from_slice(key);
        row
    }
}

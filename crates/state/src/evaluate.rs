//! Runs a verb outside any group, on items that a caller has read, so that it means the same there.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use skerry_command::{Answer, Item, Operation, Timestamp};
use skerry_router::Key;

use crate::group::{Deletions, Rewinds};
use crate::scope::{Scope, Visibility};
use crate::{Edits, Result, RowKey, View};

/// What an operation answers at the wall time `now`, and the new item of each key that it changes.
/// `items` holds those of its keys that exist. None of them counts as expired, since only its group
/// can judge that. Versions mean nothing here.
pub fn evaluate(
    operation: &Operation,
    items: &[(&Key, &Item)],
    now: Timestamp,
) -> (Answer, BTreeMap<Key, Option<Item>>) {
    let ends = items.iter().filter_map(|(_, item)| item.expires_at);
    let now = ends.fold(now.0, |now, end| now.min(end.0.saturating_sub(1)));
    let now = Timestamp(now.max(1));
    // Whatever is written gets `now` as its version, and so differs from these.
    let version = Timestamp(0);

    let mut visibility = Visibility::new(now, now, &Rewinds::default());
    let deletions = Deletions::default();
    let mut scope = Scope::new(&NoRows, &deletions, &mut visibility);
    for &(key, item) in items {
        let item = item.clone();
        scope.change(key, Some(Item { version, ..item }));
    }

    let answer = scope.operation(operation).expect("no row is read");
    let mut changes = scope.changes;
    changes.retain(|_, item| item.as_ref().is_none_or(|item| item.version != version));
    (answer, changes)
}

struct NoRows;

impl View for NoRows {
    fn get(&self, _: &[u8]) -> Result<Option<Bytes>> {
        Ok(None)
    }

    fn entries(&self, _: Range<RowKey>) -> Edits<'_> {
        Box::new(std::iter::empty())
    }

    fn path(&self) -> &Path {
        Path::new("")
    }
}

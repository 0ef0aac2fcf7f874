//! A store in memory, for simulation. It holds only what would be durable on a disk.

use std::collections::BTreeMap;
use std::io::Cursor;
use std::iter;
use std::ops::{Bound, Range};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use crate::{Edits, Result, RowKey, Rows, Scratch, Store, View, row};

type Map = Arc<BTreeMap<RowKey, Bytes>>;

/// A store in memory. A clone is another handle on the same rows.
#[derive(Clone, Debug)]
pub struct MemoryStore {
    rows: Arc<Mutex<Map>>,
}

impl MemoryStore {
    /// A store with no groups.
    pub fn new() -> Self {
        Self::holding(Arc::new(BTreeMap::from([row::marker(0)])))
    }

    /// A separate store that starts with the same rows. It copies them only when either changes.
    pub fn fork(&self) -> Self {
        Self::holding(Arc::clone(&self.lock()))
    }

    fn holding(rows: Map) -> Self {
        Self {
            rows: Arc::new(Mutex::new(rows)),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Map> {
        self.rows.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

impl View for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.lock().get(key).cloned())
    }

    fn range(&self, range: Range<RowKey>) -> Rows<'_> {
        let rows = Arc::clone(&self.lock());
        let mut from = Bound::Included(range.start);

        Box::new(iter::from_fn(move || {
            let mut rest = rows.range::<RowKey, _>((from.as_ref(), Bound::Unbounded));
            let (key, value) = rest.next().filter(|(key, _)| **key < range.end)?;
            from = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), value.clone())))
        }))
    }

    fn path(&self) -> &Path {
        Path::new("memory")
    }
}

impl Store for MemoryStore {
    fn freeze(&self) -> Arc<dyn View> {
        Arc::new(self.fork())
    }

    fn ingest(&self, edits: Edits<'_>) -> Result<()> {
        let edits: Vec<_> = edits.collect::<Result<_>>()?;
        let ascending = edits.is_sorted_by(|(earlier, _), (later, _)| earlier < later);
        assert!(ascending, "edits come in order of key, one for each");

        let mut rows = self.lock();
        let rows = Arc::make_mut(&mut rows);
        for (key, value) in edits {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        Ok(())
    }

    fn scratch(&self) -> Result<Box<dyn Scratch>> {
        Ok(Box::new(Cursor::new(Vec::new())))
    }
}

//! Where durable rows are kept: one sorted map for the whole node.

mod compactor;
mod disk;
mod manifest;
mod memory;

use std::io::{Read, Seek, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use crate::{Result, RowKey};

pub use disk::FjallStore;
pub use memory::MemoryStore;

/// Rows in order of key.
pub type Rows<'a> = Box<dyn Iterator<Item = Result<(RowKey, Bytes)>> + 'a>;

/// Changes to rows, in order of key and at most one for each. `None` deletes.
pub type Edits<'a> = Box<dyn Iterator<Item = Result<(RowKey, Option<Bytes>)>> + 'a>;

/// Rows that can be read.
pub trait View: Send + Sync {
    /// The value of one row.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// The rows within a range, as they stood at this call.
    fn range(&self, range: Range<RowKey>) -> Rows<'_>;

    /// Where the rows are, for error messages.
    fn path(&self) -> &Path;
}

/// Durable rows. As a view, it shows all that has been ingested.
pub trait Store: View {
    /// The rows as they now stand, unmoved by later ingestions.
    fn freeze(&self) -> Arc<dyn View>;

    /// Makes every edit durable, or, after an error or a crash, perhaps none. Never only some.
    /// Calls must not overlap.
    fn ingest(&self, edits: Edits<'_>) -> Result<()>;

    /// An empty file that lasts until it is dropped, or until a crash.
    fn scratch(&self) -> Result<Box<dyn Scratch>>;
}

/// A temporary file.
pub trait Scratch: Read + Write + Seek + Send {}

impl<T: Read + Write + Seek + Send> Scratch for T {}

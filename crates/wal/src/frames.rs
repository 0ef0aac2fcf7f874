//! Where frames are kept.

use std::collections::BTreeMap;

use crate::Fault;

/// Numbered rows of bytes that survive a crash.
pub trait Frames {
    /// What to call this store in an error.
    fn name(&self) -> String;

    /// Visits every frame, in order of number.
    fn scan(&self, visit: impl FnMut(u64, &[u8]) -> Result<(), Fault>) -> Result<(), Fault>;

    /// Adds a frame and deletes those numbered below `keep_from`. Both are on disk when it
    /// returns, and a crash leaves both or neither.
    fn append(&mut self, number: u64, frame: &[u8], keep_from: u64) -> Result<(), Fault>;
}

/// Frames in memory, by number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemoryFrames(pub BTreeMap<u64, Vec<u8>>);

impl Frames for MemoryFrames {
    fn name(&self) -> String {
        "in memory".to_owned()
    }

    fn scan(&self, mut visit: impl FnMut(u64, &[u8]) -> Result<(), Fault>) -> Result<(), Fault> {
        (self.0.iter()).try_for_each(|(&number, frame)| visit(number, frame))
    }

    fn append(&mut self, number: u64, frame: &[u8], keep_from: u64) -> Result<(), Fault> {
        self.0.insert(number, frame.to_vec());
        while let Some(oldest) = self.0.first_entry().filter(|row| *row.key() < keep_from) {
            oldest.remove();
        }
        Ok(())
    }
}

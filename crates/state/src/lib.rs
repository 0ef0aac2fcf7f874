//! The applied state of a node's groups.
//!
//! This crate is internal to Skerry, and may change in any release.

mod slot;
mod task;

pub use slot::{Command, SlotBatch, SlotWriter};
pub use task::{Change, DirectoryRows, Header, Opened, Report, Row, Size, StagedId, Task};

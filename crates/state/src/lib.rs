//! The applied state of a node's groups: data, deduplication and expiry, over a [`Store`].
//!
//! A [`Machine`] runs the engine's [`Task`]s. It keeps writes in memory, and hands whatever is slow
//! to its driver as a [`Job`]. A sync is one such job: it puts the buffered rows of some groups
//! into the store together with their sessions and applied slots, atomically and durably. The
//! store thus always holds each group exactly as of one slot, and the log holds the rest.
//!
//! This crate is internal to Skerry, and may change in any release.

#![warn(clippy::disallowed_methods, clippy::disallowed_types)]

mod area;
mod buffer;
mod changes;
mod error;
mod evaluate;
mod float;
mod group;
mod job;
mod layer;
mod limits;
mod machine;
mod merge;
mod row;
mod scan;
mod scope;
mod slot;
mod snapshot;
mod store;
mod task;

pub use error::{Error, Result};
pub use evaluate::evaluate;
pub use job::{Done, Job, Lane};
pub use limits::Limits;
pub use machine::{Machine, Output, Recovered, Stats};
pub use row::RowKey;
pub use slot::{Command, SlotBatch, SlotWriter, actions_in};
pub use snapshot::{ReceiveError, Receiver, Snapshot, Staged};
pub use store::{
    Disk, DiskStore, Edits, MemoryStore, Options, Rows, Scratch, Store, StoreStats, View,
    lower_priority,
};
pub use task::{BIRTH, Change, DirectoryRows, Header, Opened, Report, Row, Size, StagedId, Task};

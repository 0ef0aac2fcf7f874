//! The write-ahead log that all of a node's groups share.
//!
//! A [`Log`] turns each batch of records into one frame, so one fsync serves every group. It keeps
//! its frames in a redb file ([`RedbFrames`]) or, for simulation, in memory ([`MemoryFrames`]).
//!
//! This crate is internal to Skerry, and may change in any release.

#![warn(clippy::disallowed_methods, clippy::disallowed_types)]

mod error;
mod file;
mod frame;
mod frames;
mod index;
mod log;
mod patient;
mod record;

pub use error::{Fault, LogError};
pub use file::RedbFrames;
pub use frames::{Frames, MemoryFrames};
pub use log::{Cleaning, FRAME_BYTES, Log};
pub use patient::is_disk_full;
pub use record::{GroupLog, Record, Recovered};

//! The write-ahead log that all of a node's groups share.
//!
//! This crate is internal to Skerry, and may change in any release.

mod record;

pub use record::{GroupLog, Record, Recovered};

//! Watches, as one node serves them from the groups' [histories](skerry_command::history).
//!
//! A watcher's whole state is its position: a time for each span. It reads each group's changes after
//! that time by itself until it has caught up. Then it joins the node's *feed* of that group, which
//! keeps one read waiting at the leader for all the node's watchers. Whenever anything is in doubt, a
//! watcher leaves its feed and reads by itself again, so that is the only path that must be right.
//!
//! Start with [`Hub`].
//!
//! This crate is internal to Skerry, and may change in any release.

#![warn(clippy::disallowed_methods, clippy::disallowed_types)]

mod error;
mod feed;
mod hub;
mod lanes;
mod position;
mod watcher;

pub use error::WatchError;
pub use hub::{Effects, Hub, Limits, ReadId, Start, Stats};
pub use watcher::{Batch, WatcherId};

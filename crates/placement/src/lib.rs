//! The directory, and plans for where leaders and replicas go.
//!
//! This crate is internal to Skerry, and may change in any release.

mod order;
mod report;

pub use order::{Order, OrderRefusal, RosterChange};
pub use report::{Cursor, Fitness, GroupReport, Leading, NodeReport};

//! Where a key lives: storage keys, buckets, spans and the route table.
//!
//! This crate is internal to Skerry, and may change in any release.

#![warn(clippy::disallowed_methods, clippy::disallowed_types)]

mod key;
mod route;
mod span;
mod table;

pub use key::{BUCKETS, Key, NamespaceId, bucket, tag};
pub use route::{GroupId, Member, NodeId, Roster, Route};
pub use span::Span;
pub use table::RouteTable;

//! All the groups of one node, with no I/O and no clock.
//!
//! This crate is internal to Skerry, and may change in any release.

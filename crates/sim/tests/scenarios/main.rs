//! Stories of whole clusters, and a fixed set of seeded runs.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod commands;
mod disks;
mod fixtures;
mod health;
mod identity;
mod leaders;
mod levels;
mod moves;
mod recovery;
mod repair;
mod scaling;
mod seeds;
mod splits;
mod storage;
mod stories;
mod thrift;
mod transactions;
mod watches;

//! The real engine, log, state, client and coordinator under a simulated clock, network and disk.
//!
//! There are two ways in. A [`Cluster`] does nothing unless it is told to, for tests that read as
//! stories. [`run`] lets one seed pick a cluster, a workload and the faults. Both check the
//! promises as they go, and panic when one is broken.
//!
//! This crate is internal to Skerry, and may change in any release.

#![warn(clippy::disallowed_methods, clippy::disallowed_types)]

mod check;
mod cluster;
mod job;
mod run;

pub use cluster::{
    Cluster, Disk, InTransit, Interception, NetworkFaults, Part, Recovering, Room, RuleId, Setup,
    Watch,
};
pub use job::{Ending, Job, JobId, key};
pub use run::{Coverage, Summary, run};

//! Transactions across tags, by two-phase commit over the groups. [`skerry_command::commit`]
//! describes the steps.
//!
//! Every node has a [`TransactionCoordinator`], which keeps nothing durable. Its driver gives it
//! transactions, runs the steps that it asks for through a client, and brings their results back.
//! If it dies, the leaders of the groups hand what it has left to their own nodes' coordinators.
//!
//! Read `run.rs` for the way of one transaction, and then `resolution.rs` for what follows a verdict.
//!
//! This crate is internal to Skerry, and may change in any release.

#![warn(clippy::disallowed_methods, clippy::disallowed_types)]

mod coordinator;
mod outbox;
mod plan;
mod queue;
mod resolution;
mod run;

pub use coordinator::{Effects, Limits, TransactionCoordinator};
pub use outbox::{Counts, StepId};

//! The client of `skerry.admin.v1`, which the command line and the bench harness use.
//!
//! [`Admin`] asks questions, and [runs](Admin::run) commands until their effect is real. It speaks
//! in the types of `skerry_placement`; [`wire`] turns those into messages, for the server too.
//!
//! The API is public. This crate is internal to Skerry, and may change in any release.

mod commands;
mod error;
mod init;
pub mod level1;
mod locks;
pub mod operation;
mod queries;
mod stall;
mod transport;
mod users;
mod verify;
pub mod wire;

pub use commands::{CLOCK_WAS_RESET, Outcome};
pub use error::{Error, Result};
pub use init::{Founded, NOT_A_MEMBER};
pub use locks::{LockList, WaitingLock};
pub use queries::BalancerStatus;
pub use stall::StallDetector;
pub use transport::Admin;
pub use users::{ALL_NAMESPACES, Right, UserSummary};
pub use verify::{Mismatch, Verdict, Verification};

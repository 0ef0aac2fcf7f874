//! The directory, and plans for where leaders and replicas go.
//!
//! This crate is internal to Skerry, and may change in any release.

mod directory;
mod order;
mod report;

pub use directory::{
    Applicant, Changed, Cluster, Directory, EditError, Genesis, Measure, Namespace, NewNamespace,
    Node, Revision, SETTINGS, Setting, Settings, Standing, Unfinished, WantedMove, genesis,
};
pub use order::{Order, OrderRefusal, RosterChange};
pub use report::{Cursor, Fitness, GroupReport, Leading, NodeReport};

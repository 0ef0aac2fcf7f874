//! The directory, and plans for where leaders and replicas go.
//!
//! A [`Directory`] says what the operator wants, and a [`View`] what the nodes report. Together
//! they give a [`Layout`], from which pure planners work out moves. The [`Coordinator`] runs that
//! loop, and [`plan_command`] turns an operator's command into an edit of the directory. Nothing here
//! does I/O or reads a clock.
//!
//! This crate is internal to Skerry, and may change in any release.

#![warn(clippy::disallowed_methods, clippy::disallowed_types)]

mod coordinator;
mod directory;
mod health;
mod layout;
mod operations;
mod order;
mod overview;
mod plan;
mod report;
mod view;

pub use coordinator::{
    Activity, BlockedMove, CompletedMove, Coordinator, Finished, Job, JobId, MoveKind, Predecessor,
};
pub use directory::{
    Applicant, BATCH, Changed, ClusterShape, Directory, EditError, Genesis, Measure, MemberState,
    Namespace, NewNamespace, Node, REDIS_DATABASES, Revision, SETTINGS, Setting, SettingValue,
    Settings, Unfinished, WantedMove, edit_version, genesis,
};
pub use health::{Finding, PROBLEMS, TIME_AHEAD, WARNINGS};
pub use layout::{GroupLayout, Host, Layout, Liveness, Load};
pub use operations::*;
pub use order::{Order, OrderRefusal, RosterChange};
pub use overview::{
    Bound, GroupDetail, GroupSummary, Location, NamespaceSummary, NodeState, NodeSummary, Overview,
    ReplicaSummary, Status,
};
pub use plan::{
    Balance, Blocked, Handover, LeaderPlan, Move, Obstacle, Policy, Reason, Recovery, Refounding,
    ReplicaPlan, Revival, SplitWatch, Step, blocked_moves, next_step, obstacle_to_leading,
    plan_leaders, plan_recovery, plan_replicas, uncovered,
};
pub use report::{
    Cursor, Fitness, GroupReport, Leading, NodeReport, Release, Space, StateHealth, Vitals,
};
pub use view::{News, NodeStatus, View};

//! What goes into the engine, and what comes out.

use bytes::Bytes;
use skerry_command::commit::Overdue;
use skerry_command::{Level, Request, Response, Ticket, Timestamp};
use skerry_paxos::Time;
use skerry_placement::{Space, StateHealth};
use skerry_router::{GroupId, Key, NodeId, Route};
use skerry_state::{Header, Report, StagedId, Task};
use skerry_wal::Record;

use crate::{Envelope, Limits};

/// A reading of both of this node's clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// For timeouts. It never goes back.
    pub monotonic: Time,
    /// One opinion on the time of day. It may be anything.
    pub wall: Timestamp,
}

/// Who the engine is.
#[derive(Clone, Debug)]
pub struct Config {
    /// This node.
    pub node: NodeId,
    /// A durable count of this node's starts, raised before each.
    pub boot: u64,
    /// Seeds the random back-off.
    pub seed: u64,
    /// The state has been set aside as damaged, so it may lack groups that the log holds.
    pub is_repairing: bool,
    /// Timeouts and caps.
    pub limits: Limits,
}

/// Something that has happened.
#[derive(Clone, Debug)]
pub enum Input {
    /// A request, which its frontend has validated and authorised.
    Call {
        /// Where the response goes.
        ticket: Ticket,
        /// The group that it is for.
        group: GroupId,
        /// The request.
        request: Request,
    },
    /// Messages from another node of this cluster.
    Envelope {
        /// The sender.
        from: NodeId,
        /// The messages.
        envelope: Envelope,
    },
    /// A link to or from this node has closed.
    Disconnected(NodeId),
    /// More of [`Effects::records`] are synced, in order.
    Logged {
        /// How many more.
        records: u64,
    },
    /// News from the state. Every report comes, in order.
    Report(Report),
    /// The space on this node's disk has been measured. Until it is, there is taken to be enough.
    Space(Space),
    /// What the driver knows of damage to the state.
    StateHealth(StateHealth),
    /// A [`Fetch`] is about to fail, because the snapshot is too large.
    NoRoomFor(GroupId),
    /// The end of a [`Fetch`]. Each has exactly one.
    Fetched {
        /// The group.
        group: GroupId,
        /// The snapshot, unless the fetch failed.
        staged: Option<(Header, StagedId)>,
    },
    /// Makes the directory on a founding node. A repeat does nothing.
    Found {
        /// The directory's first route.
        route: Route,
        /// The level that the cluster is founded at.
        level: Level,
        /// Its first rows, which are the same on every founding node.
        rows: Vec<(Key, Bytes)>,
    },
    /// The node is about to exit, and should hand over its leaderships.
    Stop,
}

/// What the driver must do.
#[derive(Debug, Default)]
pub struct Effects {
    /// For the log, in order.
    pub records: Vec<(GroupId, Record)>,
    /// For other nodes. They may be dropped if a link is down or full.
    pub envelopes: Vec<(NodeId, Envelope)>,
    /// For the state, in order.
    pub tasks: Vec<Task>,
    /// Refusals. Outcomes come from the state.
    pub replies: Vec<(Ticket, Response)>,
    /// Snapshots to pull.
    pub fetches: Vec<Fetch>,
    /// For this node's transaction coordinator, from the groups that it leads.
    pub overdue: Vec<Overdue>,
}

/// Pull a snapshot, stage it, and answer with [`Input::Fetched`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fetch {
    /// The group.
    pub group: GroupId,
    /// A node that has a replica of it.
    pub from: NodeId,
    /// The largest snapshot that the disk has room for, in bytes of keys and values.
    pub most_bytes: u64,
}

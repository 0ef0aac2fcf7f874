//! What a node says of itself and its replicas when it is asked.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use skerry_command::{Level, Timestamp};
use skerry_router::{GroupId, NodeId, Route};

/// How much of a node's news the asker has. The default asks for everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// The run of the node that `change` counts within.
    pub boot: u64,
    /// The last change seen.
    pub change: u64,
}

/// Whether a node should lead. One that is not fit hands its leaderships to nodes that are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fitness {
    /// It may lead.
    #[default]
    Fit,
    /// It has been told to stop.
    Stopping,
    /// Its disk is much slower than its peers'.
    SlowDisk,
    /// Its disk does not answer.
    HungDisk,
    /// Its clock is far from its peers'.
    SkewedClock,
    /// Its disk is past its mark. 0.1.0 is told [`Fitness::SlowDisk`].
    FullDisk,
    /// Its state is damaged, so no snapshot should come from it. 0.1.0 is told [`Fitness::SlowDisk`].
    DamagedState,
}

/// The space on a node's disk, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// The size of the file system.
    pub size: u64,
    /// What the node could still write, its reserve included.
    pub free: u64,
    /// With less free than this, writes that add data are refused.
    pub mark: u64,
    /// With less free than this, the node takes no data even as a follower.
    pub floor: u64,
}

/// How near a node is to its limits. 0.1.0 tells none of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vitals {
    /// Its disk, once that has been measured.
    pub space: Option<Space>,
    /// Its disk has passed the mark, and is not yet well clear of it.
    pub is_full: bool,
    /// Its clock is far from its peers'. Its fitness tells only the worst of its troubles.
    pub is_skewed: bool,
    /// By how much the cluster's time is ahead of the wall clocks, beside the directory's lead.
    pub ahead: Duration,
    /// The cluster's lead, as that was measured against it.
    pub lead: u64,
    /// How long its certificate and the authority's have left, with TLS.
    pub certificate_left: Option<Duration>,
    /// It has just turned a client away, for want of a connection.
    pub is_crowded: bool,
    /// It has started, and has not yet caught up in all of its groups.
    pub is_catching_up: bool,
    /// Whether its state has been found damaged.
    pub state: StateHealth,
}

/// How a node's applied state is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum StateHealth {
    /// No damage is known.
    #[default]
    Sound,
    /// The scrub has found damage. The node repairs it once the cluster can spare the node.
    Damaged,
    /// The scrub has found damage that the node will not repair by itself.
    BeyondRepair,
    /// The node is getting a new state from its peers.
    Repairing,
    /// It has lately done so.
    Repaired,
}

impl StateHealth {
    /// Whether the node serves from a state that it knows to be damaged.
    pub fn is_damaged(self) -> bool {
        matches!(self, Self::Damaged | Self::BeyondRepair)
    }
}

impl Fitness {
    /// The nearest thing that 0.1.0 can decode.
    pub fn at_level_one(self) -> Self {
        match self {
            Self::FullDisk | Self::DamagedState => Self::SlowDisk,
            other => other,
        }
    }
}

impl Space {
    /// How much more data the disk takes before its mark.
    pub fn spare(self) -> u64 {
        self.free.saturating_sub(self.mark)
    }

    /// The free space at which a full disk stops being so.
    pub fn clear(self) -> u64 {
        self.mark + self.mark / 8
    }

    /// The largest snapshot that can be installed. It is on the disk twice before the old data goes.
    pub fn room_to_install(self) -> u64 {
        self.free.saturating_sub(self.floor / 2) / 2
    }
}

/// What a node runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    /// The version of its binary.
    pub version: String,
    /// The highest level that it can serve at.
    pub max_level: Level,
}

impl Release {
    /// This one.
    pub fn current() -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            max_level: Level::LATEST,
        }
    }

    /// The first, which is the only one that does not say what it is.
    pub fn first() -> Self {
        Self {
            version: "0.1.0".to_owned(),
            max_level: Level::ONE,
        }
    }
}

/// One page of a node's news.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeReport {
    /// The node.
    pub node: NodeId,
    /// What to ask with next.
    pub cursor: Cursor,
    /// The asker's cursor was of no use, so it must forget what it knew of this node's replicas.
    pub fresh: bool,
    /// More news is waiting.
    pub more: bool,
    /// Whether it should lead.
    pub fitness: Fitness,
    /// The other nodes that it can talk with, both ways.
    pub reaches: Vec<NodeId>,
    /// The smoothed time that a write to its log takes.
    pub sync_time: Duration,
    /// How many elections it has won since it started, handovers aside.
    pub elections: u64,
    /// The replicas that have changed. An idle one does not.
    pub groups: Vec<GroupReport>,
    /// The groups whose replicas it has removed.
    pub gone: Vec<GroupId>,
    /// What it runs. 0.1.0 reports none of the fields below.
    pub release: Release,
    /// For some groups, the version of the roster before which its replicas are gone for good.
    pub retired: Vec<(GroupId, u32)>,
    /// It is making a replica that it cannot report yet, such as a split's child.
    pub opening: bool,
    /// Even after a crash, it would know of every namespace dropped up to this version.
    pub drops_synced: Timestamp,
    /// How near it is to its limits.
    pub vitals: Vitals,
}

/// One replica's news.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GroupReport {
    /// The route that it has applied.
    pub route: Route,
    /// The round of its promise. Of two that claim to lead, the higher is the later.
    pub round: u64,
    /// The node that it takes for the leader.
    pub leader: Option<NodeId>,
    /// What only a leader knows, if it is one.
    pub leading: Option<Leading>,
    /// The end of the prefix that it knows to be chosen.
    pub chosen: u64,
    /// The last slot that a recovery would keep of it.
    pub salvageable: u64,
    /// The level that it has applied.
    pub level: Level,
    /// The revision of the setting for history that it has applied.
    pub history_revision: u64,
    /// An estimate of its keys.
    pub keys: u64,
    /// An estimate of its bytes.
    pub bytes: u64,
    /// How many of those are history.
    pub history_bytes: u64,
    /// The requests that it has taken since the node started.
    pub requests: u64,
    /// The bytes of the writes among them.
    pub request_bytes: u64,
}

/// What only a leader knows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leading {
    /// The nodes whose replicas are reachable and caught up, its own included.
    pub caught_up: Vec<NodeId>,
    /// A handover or a change of roster is under way.
    pub busy: bool,
}

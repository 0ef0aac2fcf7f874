//! The directory's rows: what each is called, and the JSON that it holds.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use skerry_command::Level;
use skerry_command::history::HistorySetting;
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Route};

/// The name of a row. Its key is the text that it displays as.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Row {
    Cluster,
    /// Absent at level 1.
    Level,
    /// Absent until an operator has reset the clock.
    Lead,
    Counter(Counter),
    Node(NodeId),
    Namespace(NamespaceId),
    Route(GroupId),
    Pin(GroupId),
    PreferredLeader(GroupId),
    Move(GroupId),
    /// Holds nothing. It is there while a rebalance is under way, from level 2.
    Rebalance,
    Setting(String),
    User(String),
    /// Holds nothing. Writing it tells the writer when its copy has caught up.
    Barrier,
}

/// The next unused id of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Counter {
    Node,
    Namespace,
    Group,
}

impl Row {
    pub(crate) fn key(&self) -> Key {
        Key::new(NamespaceId::DIRECTORY, self.to_string().as_bytes())
    }

    pub(crate) fn parse(key: &Key) -> Option<Self> {
        let text = str::from_utf8(key.user_key()).ok()?;
        let (kind, name) = text.split_once('/').unwrap_or((text, ""));
        let row = match (kind, name) {
            ("cluster", "") => Self::Cluster,
            ("level", "") => Self::Level,
            ("lead", "") => Self::Lead,
            ("rebalance", "") => Self::Rebalance,
            ("barrier", "") => Self::Barrier,
            ("counter", "node") => Self::Counter(Counter::Node),
            ("counter", "namespace") => Self::Counter(Counter::Namespace),
            ("counter", "group") => Self::Counter(Counter::Group),
            ("node", _) => Self::Node(NodeId(name.parse().ok()?)),
            ("namespace", _) => Self::Namespace(NamespaceId(name.parse().ok()?)),
            ("route", _) => Self::Route(GroupId(name.parse().ok()?)),
            ("pin", _) => Self::Pin(GroupId(name.parse().ok()?)),
            ("cooldown", _) => Self::PreferredLeader(GroupId(name.parse().ok()?)),
            ("move", _) => Self::Move(GroupId(name.parse().ok()?)),
            ("setting", _) => Self::Setting(name.to_owned()),
            ("user", _) => Self::User(name.to_owned()),
            _ => return None,
        };
        (key.namespace() == NamespaceId::DIRECTORY).then_some(row)
    }
}

impl fmt::Display for Row {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cluster => write!(formatter, "cluster"),
            Self::Level => write!(formatter, "level"),
            Self::Lead => write!(formatter, "lead"),
            Self::Rebalance => write!(formatter, "rebalance"),
            Self::Barrier => write!(formatter, "barrier"),
            Self::Counter(Counter::Node) => write!(formatter, "counter/node"),
            Self::Counter(Counter::Namespace) => write!(formatter, "counter/namespace"),
            Self::Counter(Counter::Group) => write!(formatter, "counter/group"),
            Self::Node(node) => write!(formatter, "node/{node}"),
            Self::Namespace(namespace) => write!(formatter, "namespace/{}", namespace.0),
            Self::Route(group) => write!(formatter, "route/{group}"),
            Self::Pin(group) => write!(formatter, "pin/{group}"),
            Self::PreferredLeader(group) => write!(formatter, "cooldown/{group}"),
            Self::Move(group) => write!(formatter, "move/{group}"),
            Self::Setting(name) => write!(formatter, "setting/{name}"),
            Self::User(name) => write!(formatter, "user/{name}"),
        }
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    let json = serde_json::to_vec(value).expect("a row has only text for keys");
    json.into()
}

/// What the cluster was founded with, so that a repeated `init` can be compared with the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterShape {
    /// The first number of groups in the `default` namespace.
    pub groups: u32,
    /// The number of replicas of each.
    pub replicas: u32,
}

/// What a node says of itself when it founds or joins a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applicant {
    /// Picked at random for each data directory, so a wiped node has another.
    pub token: String,
    /// Where clients and peers reach it.
    pub address: String,
    /// Its failure domain; empty if it was given none.
    pub zone: String,
}

/// A node, present or past.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// Its id.
    pub id: NodeId,
    /// Names its data directory.
    pub token: String,
    /// Where clients and peers reach it.
    pub address: String,
    /// Its failure domain; empty if it was given none.
    pub zone: String,
    /// Its share of leaders, against the other nodes' weights.
    pub weight: f64,
    /// It gives up its leaderships, and keeps its replicas.
    pub draining: bool,
    /// Whether it is staying.
    pub standing: MemberState,
}

/// How far a node is on its way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberState {
    /// It is staying.
    Member,
    /// Its replicas are being moved off.
    Removing,
    /// It is gone for good, and no node talks with it.
    Removed,
}

impl Node {
    pub(crate) fn new(id: NodeId, applicant: &Applicant) -> Self {
        Self {
            id,
            token: applicant.token.clone(),
            address: applicant.address.clone(),
            zone: applicant.zone.clone(),
            weight: 1.0,
            draining: false,
            standing: MemberState::Member,
        }
    }

    /// Whether it is gone for good.
    pub fn is_removed(&self) -> bool {
        self.standing == MemberState::Removed
    }

    /// Whether it is staying.
    pub fn is_member(&self) -> bool {
        self.standing == MemberState::Member
    }

    /// Whether the operator lets it lead.
    pub fn may_lead(&self) -> bool {
        self.is_member() && !self.draining && self.weight > 0.0
    }
}

/// A namespace, present or past. Its id says whether it is hashed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Namespace {
    /// Its id.
    pub id: NamespaceId,
    /// Its name. A dropped one keeps it until its groups can no longer serve, and then has none.
    pub name: String,
    /// How many voters each of its groups should have. Once it is dropped, the fewest that any had.
    pub replicas: u32,
    /// The lowest that `replicas` has been, once that has been changed. Only from level 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fewest_replicas: Option<u32>,
    /// How much history its groups should keep, once that has been set. Only from level 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<HistorySetting>,
    /// The row outlives the namespace, so that a node that was off learns to free the data.
    pub dropped: bool,
    /// The groups that are still to be made. One transaction cannot hold every route.
    pub unfinished: Option<Unfinished>,
}

impl Namespace {
    /// The fewest voters that any coordinator may aim at, since its copy of the directory may be old.
    pub(crate) fn fewest_replicas(&self) -> u32 {
        self.fewest_replicas.unwrap_or(self.replicas)
    }
}

/// How far the making of a namespace's groups has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unfinished {
    /// The first of the ids that are set aside for them.
    pub first: GroupId,
    /// How many there will be.
    pub groups: u16,
    /// How many have a route.
    pub made: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RouteRow {
    pub(crate) route: Route,
    /// Set only on the route that founds a group, whose members then make it from nothing.
    pub(crate) first_leader: Option<NodeId>,
    /// The level that they make it at. Each does so in its own time, so none may ask the cluster's.
    #[serde(default, skip_serializing_if = "Level::is_one")]
    pub(crate) first_level: Level,
}

/// An operator's request to move one replica. The row goes at once if it cannot be met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WantedMove {
    /// The node that gives up its replica.
    pub from: NodeId,
    /// The node that gets one.
    pub to: NodeId,
    /// It has been met. The row stays for a cooldown, so that the balancer does not undo the move.
    pub done: bool,
}

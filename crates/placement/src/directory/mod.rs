//! A node's parsed copy of the directory: nodes, namespaces, routes, settings and users.
//!
//! The directory is ordinary keys with JSON values, in a group of which every node holds a
//! replica. A copy may be behind, so each edit is a transaction that depends on what it read.

mod edit;
mod genesis;
mod groups;
mod namespaces;
mod nodes;
mod rows;
mod settings;

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use skerry_command::{Level, Timestamp};
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Route, RouteTable};

pub use edit::{BATCH, EditError, edit_version};
pub use genesis::{Genesis, genesis};
pub use namespaces::{NewNamespace, REDIS_DATABASES};
pub use rows::{Applicant, ClusterShape, MemberState, Namespace, Node, Unfinished, WantedMove};
use rows::{Counter, RouteRow, Row};
pub use settings::{Measure, SETTINGS, Setting, SettingValue, Settings};

/// What a row was about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Changed {
    /// A node.
    Node(NodeId),
    /// A group's route.
    Route(GroupId),
    /// A namespace.
    Namespace(NamespaceId),
    /// The cluster's lead.
    Lead,
    /// Anything else.
    Other,
}

/// Differs between two copies of the directory if any row does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Revision {
    time: Timestamp,
    changes: u64,
}

/// A copy of the directory.
#[derive(Clone, Debug, Default)]
pub struct Directory {
    revision: Revision,
    versions: BTreeMap<Row, Timestamp>,
    cluster: Option<ClusterShape>,
    level: Level,
    lead: u64,
    counters: BTreeMap<Counter, u64>,
    nodes: BTreeMap<NodeId, Node>,
    namespaces: BTreeMap<NamespaceId, Namespace>,
    routes: BTreeMap<GroupId, RouteRow>,
    pins: BTreeMap<GroupId, NodeId>,
    preferred_leaders: BTreeMap<GroupId, NodeId>,
    moves: BTreeMap<GroupId, WantedMove>,
    settings: Settings,
    users: BTreeMap<String, Bytes>,
}

impl Directory {
    /// Takes a row's new value and version, or its deletion. A row that this version of Skerry
    /// cannot read counts as absent.
    pub fn apply(&mut self, key: &Key, value: Option<(&[u8], Timestamp)>) -> Changed {
        let Some(row) = Row::parse(key) else {
            return Changed::Other;
        };
        self.revision.changes += 1;
        match value {
            Some((_, version)) => {
                self.revision.time = self.revision.time.max(version);
                self.versions.insert(row.clone(), version)
            }
            None => self.versions.remove(&row),
        };
        self.store(row, value.map(|(json, _)| json))
    }

    fn store(&mut self, row: Row, json: Option<&[u8]>) -> Changed {
        match &row {
            Row::Cluster => self.cluster = decode(json),
            Row::Level => self.level = decode(json).unwrap_or_default(),
            Row::Lead => self.lead = decode(json).unwrap_or_default(),
            Row::Counter(counter) => set(&mut self.counters, *counter, decode(json)),
            Row::Node(node) => set(&mut self.nodes, *node, decode(json)),
            Row::Namespace(namespace) => set(&mut self.namespaces, *namespace, decode(json)),
            Row::Route(group) => set(&mut self.routes, *group, decode(json)),
            Row::Pin(group) => set(&mut self.pins, *group, decode(json)),
            Row::PreferredLeader(group) => set(&mut self.preferred_leaders, *group, decode(json)),
            Row::Move(group) => set(&mut self.moves, *group, decode(json)),
            Row::Setting(name) => self.settings.load(name, decode::<String>(json).as_deref()),
            Row::User(name) => {
                let bytes = json.map(Bytes::copy_from_slice);
                set(&mut self.users, name.clone(), bytes);
            }
            Row::Rebalance | Row::Barrier => {}
        }
        match row {
            Row::Node(node) => Changed::Node(node),
            Row::Route(group) => Changed::Route(group),
            Row::Namespace(namespace) => Changed::Namespace(namespace),
            Row::Lead => Changed::Lead,
            _ => Changed::Other,
        }
    }

    /// Tells cheaply whether anything has changed.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// The latest version of any row. The copy holds every write up to it.
    pub fn time(&self) -> Timestamp {
        self.revision.time
    }

    /// What the cluster was founded with; `None` while the copy is empty.
    pub fn cluster(&self) -> Option<&ClusterShape> {
        self.cluster.as_ref()
    }

    /// The cluster's level. Its groups follow, each by a command in its own log.
    pub fn level(&self) -> Level {
        self.level
    }

    /// By how many microseconds the cluster's time is ahead of wall time, for good. It only rises.
    pub fn lead(&self) -> u64 {
        self.lead
    }

    /// The settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// A node, even a removed one.
    pub fn node(&self, node: NodeId) -> Option<&Node> {
        self.nodes.get(&node)
    }

    /// Every node there has been, in order.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    /// The nodes that have not been removed, in order.
    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> {
        let present = self.nodes().filter(|node| !node.is_removed());
        present.map(|node| node.id)
    }

    /// The node whose data directory has this token, even a removed one.
    pub fn node_with_token(&self, token: &str) -> Option<&Node> {
        self.nodes().find(|node| node.token == token)
    }

    /// Whether a node is gone for good. One that this copy has not heard of is not.
    pub fn is_removed(&self, node: NodeId) -> bool {
        self.node(node).is_some_and(Node::is_removed)
    }

    /// Whether a node should be given no leadership: it is drained, leaving, or has no weight.
    pub fn is_draining(&self, node: NodeId) -> bool {
        self.node(node).is_some_and(|node| !node.may_lead())
    }

    /// A namespace, even a dropped one.
    pub fn namespace(&self, namespace: NamespaceId) -> Option<&Namespace> {
        self.namespaces.get(&namespace)
    }

    /// The namespaces that have not been dropped.
    pub fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        let all = self.namespaces.values();
        all.filter(|namespace| !namespace.dropped)
    }

    /// The namespace that now has this name.
    pub fn namespace_named(&self, name: &str) -> Option<&Namespace> {
        self.namespaces().find(|namespace| namespace.name == name)
    }

    /// The dropped namespaces that still have their names, each with the version of its drop.
    pub fn name_holders(&self) -> impl Iterator<Item = (&Namespace, Timestamp)> {
        let all = self.namespaces.values();
        let holders = all.filter(|namespace| namespace.dropped && !namespace.name.is_empty());
        holders.map(|holder| (holder, self.versions[&Row::Namespace(holder.id)]))
    }

    /// Whether a namespace is gone for good. One that this copy has not heard of is not.
    pub fn is_dropped(&self, namespace: NamespaceId) -> bool {
        let namespace = self.namespace(namespace);
        namespace.is_some_and(|namespace| namespace.dropped)
    }

    /// How many voters a namespace's groups should have, if there are nodes enough.
    pub fn wanted_voters(&self, namespace: NamespaceId) -> Option<usize> {
        if namespace == NamespaceId::DIRECTORY {
            let most = self.namespaces().map(|namespace| namespace.replicas).max();
            return most.map(genesis::directory_voters);
        }
        Some(self.namespace(namespace)?.replicas as usize)
    }

    /// The copy of a group's route. The group's own log may hold a newer one.
    pub fn route(&self, group: GroupId) -> Option<&Route> {
        self.routes.get(&group).map(|row| &row.route)
    }

    /// Every route in order of group, the directory's own first. Those of a dropped namespace
    /// linger for a moment.
    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.routes.values().map(|row| &row.route)
    }

    /// The same routes, by key.
    pub fn route_table(&self) -> RouteTable {
        let mut table = RouteTable::default();
        for route in self.routes() {
            table.learn(route.clone());
        }
        table
    }

    /// The node that should lead a new group first. It is set exactly when [`Directory::route`]
    /// is the group's founding route, from which its members make their replicas.
    pub fn first_leader(&self, group: GroupId) -> Option<NodeId> {
        self.routes.get(&group)?.first_leader
    }

    /// A group's founding route and first level, for as long as its members may have to make it.
    pub fn founding(&self, group: GroupId) -> Option<(&Route, Level)> {
        let row = self.routes.get(&group)?;
        row.first_leader.map(|_| (&row.route, row.first_level))
    }

    /// The node that a group's leadership is pinned to.
    pub fn pin(&self, group: GroupId) -> Option<NodeId> {
        self.pins.get(&group).copied()
    }

    /// The node that an operator last handed a group to, and until when that holds. A later
    /// rebalance overrides it.
    pub fn preferred_leader(&self, group: GroupId) -> Option<(NodeId, Timestamp)> {
        let node = *self.preferred_leaders.get(&group)?;
        let since = *self.versions.get(&Row::PreferredLeader(group))?;
        let rebalance = self.versions.get(&Row::Rebalance);
        let is_overridden = rebalance.is_some_and(|&asked| since < asked);
        (!is_overridden).then_some((node, since + self.settings.cooldown))
    }

    /// Whether an operator has asked for a rebalance, and the coordinator has not finished it.
    pub fn is_rebalancing(&self) -> bool {
        self.versions.contains_key(&Row::Rebalance)
    }

    /// The move that an operator has asked of a group.
    pub fn wanted_move(&self, group: GroupId) -> Option<WantedMove> {
        self.moves.get(&group).copied()
    }

    /// A user's row, which only the server can read.
    pub fn user(&self, name: &str) -> Option<&Bytes> {
        self.users.get(name)
    }

    /// Every user's name and row, in order.
    pub fn users(&self) -> impl Iterator<Item = (&str, &Bytes)> {
        self.users.iter().map(|(name, row)| (name.as_str(), row))
    }

    fn counter(&self, counter: Counter) -> Result<u64, EditError> {
        let next = self.counters.get(&counter);
        next.copied().ok_or(EditError::NotFounded)
    }
}

fn decode<T: DeserializeOwned>(json: Option<&[u8]>) -> Option<T> {
    serde_json::from_slice(json?).ok()
}

fn set<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

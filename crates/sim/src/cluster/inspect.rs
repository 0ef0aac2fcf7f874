//! What a test can see that no single node or client could. Nothing here lets time pass.

use std::collections::BTreeMap;

use skerry_command::Timestamp;
use skerry_command::wire::Topology;
use skerry_engine::{Engine, Now};
use skerry_paxos::{LeaderStatus, Replica, Slot};
use skerry_placement::Directory;
use skerry_router::{GroupId, Key, Member, NamespaceId, NodeId, Roster, Route};
use skerry_wal::{Log, MemoryFrames};

use super::Cluster;
use super::calls::origin;
use super::node::Node;

impl Cluster {
    /// The nodes that have not been destroyed.
    pub fn node_ids(&self) -> Vec<NodeId> {
        self.nodes.keys().copied().collect()
    }

    /// The nodes whose processes are running, even stalled.
    pub fn up_nodes(&self) -> Vec<NodeId> {
        self.nodes
            .keys()
            .copied()
            .filter(|&node| self.is_up(node))
            .collect()
    }

    /// Whether a node's process is running, even stalled.
    pub fn is_up(&self, node: NodeId) -> bool {
        self.process(node).is_some()
    }

    /// Whether a node has been told to stop, and has not restarted since.
    pub fn is_stopping(&self, node: NodeId) -> bool {
        self.process(node)
            .is_some_and(|process| process.is_stopping)
    }

    /// Whether every group would keep a quorum without these nodes and the destroyed ones, even if
    /// a learner among them is being promoted, or the cluster is shrinking.
    pub(crate) fn can_do_without(&self, nodes: &[NodeId]) -> bool {
        let is_lost = |node| nodes.contains(&node) || self.is_lost(node) || self.is_repairing(node);
        let Some(directory) = self.directory() else {
            return false;
        };
        let founding = directory
            .routes()
            .filter(|route| directory.first_leader(route.group).is_some());
        let mut rosters = self
            .agreement
            .rosters()
            .chain(founding.map(|route| &route.roster));

        // A change that is proposed may yet leave fewer voters than any roster seen so far.
        let is_changing = |node| {
            let mut groups = directory.routes().map(|route| route.group);
            groups.any(|group| self.replica(node, group).is_some_and(Replica::is_busy))
        };

        // Those that stay go by an older roster until one of them knows that the newest was chosen.
        let is_roster_known = |group| {
            let newest = self.agreement.roster(group).map_or(0, |it| it.version);
            let staying = self.nodes.keys().filter(|&&node| !is_lost(node));
            let mut replicas = staying.filter_map(|&node| self.replica(node, group));
            newest == 0 || replicas.any(|it| it.membership().version >= newest)
        };

        // A group that is still to be made may be given any nodes.
        directory
            .namespaces()
            .all(|namespace| namespace.unfinished.is_none())
            && !self.up_nodes().into_iter().any(is_changing)
            && self.routes().into_keys().all(is_roster_known)
            && self.outvotes(nodes, None)
            && rosters.all(|roster| {
                let lost = roster.members().filter(|member| is_lost(member.node));
                2 * lost.count() < roster.voters.len()
            })
    }

    /// Whether the members that stay, once `leaving` has left too, keep a majority without `lost`
    /// and the destroyed nodes. A directory that shrinks to two voters needs them both.
    pub(crate) fn outvotes(&self, lost: &[NodeId], leaving: Option<NodeId>) -> bool {
        let known = self.directory().into_iter().flat_map(Directory::nodes);
        let (gone, left): (Vec<NodeId>, Vec<NodeId>) = known
            .filter(|node| node.is_member())
            .map(|node| node.id)
            .filter(|node| Some(*node) != leaving && !self.dismissed.contains(node))
            .partition(|node| lost.contains(node) || self.is_lost(*node));
        gone.len() < left.len()
    }

    /// One line for each replica of a group that is up, for the message of a failure.
    pub fn describe(&self, group: GroupId) -> String {
        let describe = |&node: &NodeId| {
            let replica = self.replica(node, group)?;
            let (standing, promised) = (replica.leader_status(), replica.promised());
            let (trimmed, chosen, last) = (replica.trimmed(), replica.chosen(), replica.last());
            let version = replica.membership().version;
            Some(format!(
                "  group {group} on node {node}: {standing:?}, promised {promised:?}, \
                 trimmed {trimmed}, chosen {chosen}, last {last}, roster {version}\n"
            ))
        };
        self.nodes.keys().filter_map(describe).collect()
    }

    /// The engine of a node that is up.
    pub fn engine(&self, node: NodeId) -> &Engine {
        &self.process(node).expect("the node is up").engine
    }

    /// The log of a node that is up. It holds what is synced.
    pub fn log(&self, node: NodeId) -> &Log<MemoryFrames> {
        &self.process(node).expect("the node is up").log
    }

    /// A node's replica of a group, if the node is up and has one.
    pub fn replica(&self, node: NodeId, group: GroupId) -> Option<&Replica> {
        self.process(node)?.engine.replica(group)
    }

    /// Whether a node takes itself for a group's leader.
    pub fn leads(&self, node: NodeId, group: GroupId) -> bool {
        let standing = self.replica(node, group).map(Replica::leader_status);
        matches!(standing, Some(LeaderStatus::Leader(_)))
    }

    /// Of the nodes that take themselves for a group's leader, the one with the highest ballot.
    pub fn leader(&self, group: GroupId) -> Option<NodeId> {
        let leaders = self
            .nodes
            .keys()
            .copied()
            .filter(|&node| self.leads(node, group));
        leaders.max_by_key(|&node| self.replica(node, group).map(Replica::promised))
    }

    /// The routes of a node's own replicas; none if it is down.
    pub fn routes_on(&self, node: NodeId) -> Vec<Route> {
        let leaders = self.process(node).map(|process| process.engine.leaders());
        leaders
            .into_iter()
            .flatten()
            .map(|(route, _)| route)
            .collect()
    }

    /// Each group's newest route, among the replicas that are up.
    pub fn routes(&self) -> BTreeMap<GroupId, Route> {
        let mut routes: Vec<Route> = self
            .nodes
            .keys()
            .flat_map(|&node| self.routes_on(node))
            .collect();
        routes.sort_by_key(|route| route.generation);
        routes
            .into_iter()
            .map(|route| (route.group, route))
            .collect()
    }

    /// The newest route of a group that has a replica up.
    pub fn route(&self, group: GroupId) -> Route {
        self.routes()
            .remove(&group)
            .expect("the group has a replica that is up")
    }

    /// The newest route that holds a key, among the replicas that are up.
    pub fn route_of(&self, key: &Key) -> Option<Route> {
        let holding = self
            .routes()
            .into_values()
            .filter(|route| route.span.contains(key));
        holding.max_by_key(|route| route.generation)
    }

    /// The newest copy of the directory, among the nodes that are up.
    pub fn directory(&self) -> Option<&Directory> {
        Some(&self.process(self.best_informed()?)?.directory)
    }

    /// The node that has [`Self::directory`]. After a recovery, that is no copy from before it.
    pub fn best_informed(&self) -> Option<NodeId> {
        let rank = |(&id, node): (&NodeId, &Node)| {
            let process = node.process.as_ref().filter(|_| !self.is_copy(id))?;
            process.directory.cluster()?;
            let replica = process.engine.replica(GroupId::DIRECTORY);
            let recoveries =
                replica.map(|replica| replica.membership().version / Roster::RECOVERY_LEAP);
            Some((recoveries, process.directory.time(), id))
        };
        self.nodes.iter().filter_map(rank).max().map(|(.., id)| id)
    }

    /// The namespace that a node's own copy of the directory gives a name to.
    pub fn namespace_at(&self, node: NodeId, name: &str) -> Option<NamespaceId> {
        Some(self.process(node)?.directory.namespace_named(name)?.id)
    }

    /// Whether a majority is up of a route's roster, and of its group's newest. The replicas that
    /// are up may not know that the later one was chosen, and then need both. A voter that has
    /// no room for the snapshot that it needs, or waits for one to repair its state, is as good as down.
    /// So is one that can neither apply its slots nor keep more of them.
    pub fn has_quorum(&self, route: &Route) -> bool {
        let is_up = |&&Member { node, .. }: &&Member| {
            let is_stateless = self.is_repairing(node) && self.replica(node, route.group).is_none();
            self.is_up(node)
                && !self.is_copy(node)
                && !is_stateless
                && !self.lacks_room_for(node, route)
                && !self.is_clogged(node, route)
        };
        let mut rosters = self
            .agreement
            .roster(route.group)
            .into_iter()
            .chain([&route.roster]);
        rosters.all(|roster| 2 * roster.voters.iter().filter(is_up).count() > roster.voters.len())
    }

    /// Whether any node has freed a group because its namespace was dropped.
    pub(crate) fn is_dropped(&self, group: GroupId) -> bool {
        self.agreement.is_dropped(group)
    }

    /// Whether a node's disk is gone, or as good as gone.
    pub(crate) fn is_lost(&self, node: NodeId) -> bool {
        !self.nodes.contains_key(&node) || self.is_copy(node)
    }

    /// A replica's applied slot, and the hash of its whole state there.
    pub fn digest(&mut self, node: NodeId, group: GroupId) -> Option<(Slot, u128)> {
        let digest = self.process_mut(node)?.machine.digest(group);
        digest.expect("the state can be read")
    }

    /// What a node takes the cluster's clock to be.
    pub fn cluster_clock(&self, node: NodeId) -> Option<Timestamp> {
        self.process(node)?.engine.clock(self.clock_of(node))
    }

    /// A node's own clocks.
    pub fn clock_of(&self, node: NodeId) -> Now {
        self.nodes[&node].clock.read(self.now())
    }

    /// Rises whenever any group sends a message, or any node writes to its log or its store.
    pub fn work(&self) -> u64 {
        self.work
    }

    /// How many calls a node has taken and not answered.
    pub fn unanswered(&self, node: NodeId) -> usize {
        self.process(node)
            .map_or(0, |process| process.tickets.len())
    }

    /// How many snapshots a node is fetching.
    pub fn fetching(&self, node: NodeId) -> usize {
        self.process(node)
            .map_or(0, |process| process.transfers.len())
    }

    /// How often each counted path has been reached, in the simulator and in the engines.
    pub fn reached(&self) -> BTreeMap<&'static str, u64> {
        let mut reached = self.reached.clone();
        for node in self.up_nodes() {
            for (path, count) in self.engine(node).stats().events.iter() {
                *reached.entry(path).or_default() += count;
            }
        }
        reached
    }

    /// What a node tells a client that asks where everything is.
    pub(super) fn topology(&self, node: NodeId) -> Topology {
        let process = self.process(node).expect("the node is up");
        let directory = &process.directory;
        let present = directory.nodes().filter(|node| !node.is_removed());
        let copied = directory.routes().map(|route| (route.clone(), None));
        Topology {
            origin: origin(node),
            clock: self.cluster_clock(node),
            nodes: present
                .map(|node| (node.id, node.address.clone()))
                .collect(),
            namespaces: directory
                .namespaces()
                .map(|space| (space.name.clone(), space.id))
                .collect(),
            routes: copied.chain(process.engine.leaders()).collect(),
        }
    }
}

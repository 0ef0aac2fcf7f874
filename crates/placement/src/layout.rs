//! The cluster at one moment, as plain data. The planners see nothing else.

use serde::{Deserialize, Serialize};
use skerry_command::{Level, Timestamp};
use skerry_router::{GroupId, NamespaceId, NodeId, Route};

use crate::{Fitness, MemberState, WantedMove};

/// Where every leader and replica is, and what the operator wants of them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    /// The nodes that have not been removed, in order.
    pub hosts: Vec<Host>,
    /// The groups in order, the directory first.
    pub groups: Vec<GroupLayout>,
}

/// Whether a node answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Liveness {
    /// It does.
    Up,
    /// It does not, and may soon again.
    Down,
    /// It has not for so long that its replicas should be rebuilt.
    Dead,
}

/// A node, as a place for replicas and leaders.
#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    /// Its id.
    pub id: NodeId,
    /// Its failure domain.
    pub zone: String,
    /// Its share of leaders. It is 0 if the operator does not let it lead.
    pub weight: f64,
    /// Whether it is staying.
    pub standing: MemberState,
    /// Whether it answers.
    pub liveness: Liveness,
    /// Whether it thinks that it should lead.
    pub fitness: Fitness,
    /// How much more data its disk takes.
    pub spare_bytes: u64,
    /// It has been up, or down, for long enough to plan by.
    pub steady: bool,
    /// It has been fit for long enough to be given leaderships.
    pub trusted: bool,
    /// It will never serve a namespace that was dropped up to this version of the directory.
    pub drops_recorded: Timestamp,
    /// The nodes that it cannot talk with.
    pub cut_off_from: Vec<NodeId>,
}

/// A group, as something to place.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupLayout {
    /// Its newest route.
    pub route: Route,
    /// The highest level that any replica has reported.
    pub level: Level,
    /// How many voters it should have, if there are nodes enough.
    pub wanted_voters: usize,
    /// The node that leads it.
    pub leader: Option<NodeId>,
    /// The nodes whose replicas the leader finds caught up.
    pub caught_up: Vec<NodeId>,
    /// The full nodes whose voters can catch up only by giving up their old data first.
    pub stranded: Vec<NodeId>,
    /// A handover or a change of roster is under way.
    pub busy: bool,
    /// An estimate of its keys.
    pub keys: u64,
    /// An estimate of its bytes.
    pub bytes: u64,
    /// How many of those are history.
    pub history_bytes: u64,
    /// Its smoothed load.
    pub load: Load,
    /// The node that its leadership is pinned to.
    pub pin: Option<NodeId>,
    /// The node that an operator handed it to, while the cooldown lasts.
    pub preferred_leader: Option<NodeId>,
    /// The move that an operator has asked for.
    pub wanted_move: Option<WantedMove>,
    /// Some node has deleted its replica, on hearing that the namespace was dropped.
    pub was_dropped: bool,
}

/// The rates at which a group is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Load {
    /// Requests a second.
    pub requests: f64,
    /// Bytes written a second.
    pub bytes: f64,
}

impl Load {
    /// Both rates as one number: 4 KiB written count as much as a request.
    pub fn cost(self) -> f64 {
        self.requests + self.bytes / 4096.0
    }
}

impl Layout {
    /// A node that has not been removed.
    pub fn host(&self, node: NodeId) -> Option<&Host> {
        self.host_index(node).map(|index| &self.hosts[index])
    }

    pub(crate) fn host_index(&self, node: NodeId) -> Option<usize> {
        self.hosts.binary_search_by_key(&node, |host| host.id).ok()
    }

    /// Whether a node answers.
    pub fn is_up(&self, node: NodeId) -> bool {
        self.host(node).is_some_and(Host::is_up)
    }

    /// How many nodes are staying, whether or not they answer.
    pub fn staying_nodes(&self) -> usize {
        let staying = |host: &&Host| host.standing == MemberState::Member;
        self.hosts.iter().filter(staying).count()
    }

    /// A group.
    pub fn group(&self, group: GroupId) -> Option<&GroupLayout> {
        let index = self
            .groups
            .binary_search_by_key(&group, GroupLayout::id)
            .ok()?;
        Some(&self.groups[index])
    }

    /// A group, to change.
    pub fn group_mut(&mut self, group: GroupId) -> Option<&mut GroupLayout> {
        let index = self
            .groups
            .binary_search_by_key(&group, GroupLayout::id)
            .ok()?;
        Some(&mut self.groups[index])
    }

    /// Every group but the directory.
    pub fn data_groups(&self) -> impl Iterator<Item = &GroupLayout> {
        self.groups.iter().filter(|group| !group.is_directory())
    }

    /// A namespace's groups.
    pub fn groups_of(&self, namespace: NamespaceId) -> impl Iterator<Item = &GroupLayout> {
        let groups = self.groups.iter();
        groups.filter(move |group| group.route.span.namespace() == namespace)
    }

    /// Whether a majority of a group's voters is up.
    pub fn has_quorum(&self, group: &GroupLayout) -> bool {
        let up = group.voters().filter(|&node| self.is_up(node)).count();
        2 * up > group.route.roster.voters.len()
    }
}

impl Host {
    /// A node that is staying, up and fit, with a weight of 1.
    pub fn healthy(id: NodeId, zone: &str) -> Self {
        Self {
            id,
            zone: zone.to_owned(),
            weight: 1.0,
            standing: MemberState::Member,
            liveness: Liveness::Up,
            fitness: Fitness::Fit,
            spare_bytes: u64::MAX,
            steady: true,
            trusted: true,
            drops_recorded: Timestamp::default(),
            cut_off_from: Vec::new(),
        }
    }

    /// Whether it answers.
    pub fn is_up(&self) -> bool {
        self.liveness == Liveness::Up
    }

    /// Whether it may keep the leaderships that it has.
    pub fn can_lead(&self) -> bool {
        self.is_up() && self.weight > 0.0 && self.fitness == Fitness::Fit
    }

    /// Whether it may be given a replica.
    pub fn takes_replicas(&self) -> bool {
        let works = !matches!(
            self.fitness,
            Fitness::Stopping | Fitness::HungDisk | Fitness::DamagedState
        );
        self.is_up() && self.standing == MemberState::Member && works
    }

    /// Whether its disk can take a replica of a group, or has taken it already.
    pub fn has_room_for(&self, group: &GroupLayout) -> bool {
        group.fits_in(self.spare_bytes) || group.caught_up.contains(&self.id)
    }
}

impl GroupLayout {
    /// A group that has the voters it wants, all caught up, and no load.
    pub fn healthy(route: Route, leader: NodeId) -> Self {
        Self {
            wanted_voters: route.roster.voters.len(),
            leader: Some(leader),
            caught_up: route.roster.members().map(|member| member.node).collect(),
            route,
            level: Level::LATEST,
            stranded: Vec::new(),
            busy: false,
            keys: 0,
            bytes: 0,
            history_bytes: 0,
            load: Load::default(),
            pin: None,
            preferred_leader: None,
            wanted_move: None,
            was_dropped: false,
        }
    }

    /// Its id.
    pub fn id(&self) -> GroupId {
        self.route.group
    }

    /// Whether so many spare bytes can take its snapshot, which is held twice while it is installed.
    /// The directory always passes.
    pub(crate) fn fits_in(&self, spare_bytes: u64) -> bool {
        self.is_directory() || self.bytes.saturating_mul(2) < spare_bytes
    }

    /// The size of its keys and values, which is what a split divides.
    pub fn data_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.history_bytes)
    }

    /// A node that is up, and has no room for the copy of the history that a split makes. Its store
    /// would wait for that room, and meanwhile could not even sync a deletion.
    pub(crate) fn too_full_to_split(&self, layout: &Layout) -> Option<NodeId> {
        let members = self
            .route
            .roster
            .members()
            .filter(|_| self.history_bytes > 0);
        let mut hosts = members.filter_map(|member| layout.host(member.node));
        let is_short = |host: &&Host| host.is_up() && host.spare_bytes / 2 < self.history_bytes;
        hosts.find(is_short).map(|host| host.id)
    }

    /// Whether it is the directory.
    pub fn is_directory(&self) -> bool {
        self.id() == GroupId::DIRECTORY
    }

    /// The nodes that hold its voters, in order.
    pub fn voters(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.route.roster.voters.iter().map(|voter| voter.node)
    }

    /// The nodes that hold its learners, in order.
    pub fn learners(&self) -> impl Iterator<Item = NodeId> {
        self.route.roster.learners.iter().map(|member| member.node)
    }

    /// Whether a node holds one of its voters.
    pub fn has_voter(&self, node: NodeId) -> bool {
        self.route.roster.has_voter_on(node)
    }

    /// Whether a node holds one of its replicas.
    pub fn has_replica(&self, node: NodeId) -> bool {
        self.route.roster.member_on(node).is_some()
    }
}

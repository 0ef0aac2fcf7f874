//! The cluster as operators see it, on the command line and in the console. Scripts rely on the
//! names of these fields.

use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};
use skerry_command::Level;
use skerry_command::history::Retention;
use skerry_router::{BUCKETS, GroupId, Key, NamespaceId, NodeId, Span};

use crate::{
    CommandError, Directory, EditError, Finding, Fitness, GroupLayout, Layout, MemberState, Node,
    Space, View, uncovered,
};

/// A replica that is no more slots behind than this needs no time to catch up.
const NEAR_SLOTS: u64 = 64;

/// The health of the cluster. The counts are of data groups.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// There are no problems.
    pub healthy: bool,
    /// What is wrong.
    #[serde(default)]
    pub problems: Vec<Finding>,
    /// What may soon be.
    #[serde(default)]
    pub warnings: Vec<Finding>,
    /// The cluster's level.
    #[serde(default)]
    pub level: Level,
    /// How many groups there are.
    pub groups: usize,
    /// How many have no leader.
    pub leaderless: usize,
    /// How many have fewer voters up and caught up than they should.
    pub under_replicated: usize,
    /// How many are in the middle of moving a replica.
    pub moving: usize,
    /// How many spans belong to no group that any node has reported.
    pub unowned_spans: usize,
    /// The directory, unless the node that answers is still joining.
    pub directory: Option<GroupSummary>,
    /// Every node there has been.
    pub nodes: Vec<NodeSummary>,
}

/// What a node is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    /// It answers.
    Up,
    /// It does not answer.
    Down,
    /// It answers, and is drained or being removed.
    Draining,
    /// It is gone for good.
    Removed,
}

/// One node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeSummary {
    /// Its id.
    pub id: NodeId,
    /// Its address.
    pub address: String,
    /// Its zone; empty if it has none.
    pub zone: String,
    /// What it is doing.
    pub state: NodeState,
    /// How many groups it leads.
    pub leaders: usize,
    /// How many groups it votes in.
    pub replicas: usize,
    /// Its share of leaders.
    pub weight: f64,
    /// Its replicas are being moved off.
    pub removing: bool,
    /// Why it thinks that it should not lead.
    pub unfit: Option<String>,
    /// The smoothed rate of requests to the groups that it leads.
    pub requests_per_second: f64,
    /// The smoothed time that a write to its log takes.
    pub sync_us: u64,
    /// How many elections it has won since it started, handovers aside.
    pub elections: u64,
    /// The version of its binary, if it answers.
    #[serde(default)]
    pub version: Option<String>,
    /// The space on its disk, if it says.
    #[serde(default)]
    pub disk: Option<Space>,
    /// By how many slots its replicas trail their leaders, in all.
    #[serde(default)]
    pub lag: u64,
}

/// One end of a span.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Bound {
    /// A bucket of a hashed namespace.
    Bucket(u16),
    /// A key of an ordered namespace. Bytes that are not UTF-8 are written as `\xNN`.
    Key(String),
    /// Past the last key of an ordered namespace.
    End,
}

/// One group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GroupSummary {
    /// Its id.
    pub id: GroupId,
    /// Its namespace's name.
    pub namespace: String,
    /// The first bucket or key inside.
    pub start: Bound,
    /// The first past it.
    pub end: Bound,
    /// The node that leads it.
    pub leader: Option<NodeId>,
    /// The nodes that hold its voters.
    pub replicas: Vec<NodeId>,
    /// The nodes that hold its learners.
    pub learners: Vec<NodeId>,
    /// Fewer of its voters are up and caught up than should be.
    pub under_replicated: bool,
    /// An estimate of its keys.
    pub keys: u64,
    /// An estimate of its bytes.
    pub bytes: u64,
    /// Its smoothed rate of requests.
    pub requests_per_second: f64,
    /// Its smoothed rate of bytes written.
    pub bytes_per_second: f64,
    /// By how many slots the slowest voter that is up trails the fastest.
    pub lag: u64,
    /// The node that its leadership is pinned to.
    pub pinned_to: Option<NodeId>,
}

/// One group, with each of its replicas.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GroupDetail {
    /// What a list of groups says of it.
    #[serde(flatten)]
    pub summary: GroupSummary,
    /// The generation of its route.
    pub generation: u64,
    /// The node that an operator handed it to, while the cooldown lasts.
    #[serde(rename = "held_at")]
    pub preferred_leader: Option<NodeId>,
    /// Its voters, then its learners.
    pub members: Vec<ReplicaSummary>,
}

/// One replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaSummary {
    /// Its node.
    pub node: NodeId,
    /// `leader`, `voter` or `learner`.
    pub role: String,
    /// Whether its node answers.
    pub up: bool,
    /// Whether the leader finds it caught up.
    pub caught_up: bool,
    /// The end of the prefix that it knows to be chosen, if it answers.
    pub chosen: Option<u64>,
}

/// Where a key lives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    /// Its namespace's name.
    pub namespace: String,
    /// Its bucket, in a hashed namespace.
    pub bucket: Option<u16>,
    /// The group that owns it.
    pub group: GroupId,
    /// The node that leads that group.
    pub leader: Option<NodeId>,
    /// The nodes that hold the group's voters.
    pub replicas: Vec<NodeId>,
}

/// One namespace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NamespaceSummary {
    /// Its name.
    pub name: String,
    /// `hashed` or `ordered`.
    pub kind: String,
    /// How many groups it has.
    pub groups: usize,
    /// How many voters each should have.
    pub replicas: u32,
    /// An estimate of its keys.
    pub keys: u64,
    /// An estimate of its bytes.
    pub bytes: u64,
    /// How much history each group keeps, if any.
    pub history: Option<Retention>,
}

/// Answers an operator's questions about one moment.
#[derive(Clone, Copy, Debug)]
pub struct Overview<'a> {
    /// The copy of the directory that `layout` was made from.
    pub directory: &'a Directory,
    /// The view that `layout` was made from.
    pub view: &'a View,
    /// The cluster.
    pub layout: &'a Layout,
}

impl Overview<'_> {
    /// The health of the cluster.
    pub fn status(&self) -> Status {
        let count = |test: &dyn Fn(&GroupLayout) -> bool| {
            let groups = self.layout.data_groups();
            groups.filter(|group| test(group)).count()
        };
        let leaderless = count(&|group| self.leader(group).is_none());
        let under_replicated = count(&|group| self.is_under_replicated(group));
        let spans = self.layout.groups.iter().map(|group| &group.route.span);
        let unowned_spans = uncovered(self.directory, spans).len();

        let directory = self.layout.group(GroupId::DIRECTORY);
        let directory = directory.map(|group| self.summary(group));
        let nodes: Vec<_> = self.directory.nodes().map(|node| self.node(node)).collect();
        let problems = self.problems();

        Status {
            healthy: problems.is_empty(),
            problems,
            warnings: self.warnings(),
            level: self.directory.level(),
            groups: count(&|_| true),
            leaderless,
            under_replicated,
            moving: count(&|group| {
                group.learners().next().is_some() || group.voters().count() > group.wanted_voters
            }),
            unowned_spans,
            directory,
            nodes,
        }
    }

    /// The data groups, in order of their keys.
    pub fn groups(&self) -> Vec<GroupSummary> {
        let mut groups: Vec<&GroupLayout> = self.layout.data_groups().collect();
        groups.sort_by_key(|group| &group.route.span.start);
        let summaries = groups.into_iter().map(|group| self.summary(group));
        summaries.collect()
    }

    /// One group, which may be the directory.
    pub fn group(&self, id: GroupId) -> Option<GroupDetail> {
        let group = self.layout.group(id)?;
        let member = |node| {
            let role = match self.leader(group) {
                Some(leader) if leader == node => "leader",
                _ if group.has_voter(node) => "voter",
                _ => "learner",
            };
            ReplicaSummary {
                node,
                role: role.to_owned(),
                up: self.layout.is_up(node),
                caught_up: group.caught_up.contains(&node),
                chosen: self.view.replica(node, id).map(|report| report.chosen),
            }
        };
        Some(GroupDetail {
            summary: self.summary(group),
            generation: group.route.generation,
            preferred_leader: group.preferred_leader,
            members: group.voters().chain(group.learners()).map(member).collect(),
        })
    }

    /// Where a key lives, by the newest route that holds it.
    pub fn locate(&self, key: &Key) -> Option<Location> {
        let groups = self.layout.data_groups();
        let owners = groups.filter(|group| group.route.span.contains(key));
        let group = owners.max_by_key(|group| group.route.generation)?;
        Some(Location {
            namespace: self.name(key.namespace()),
            bucket: key.bucket(),
            group: group.id(),
            leader: self.leader(group),
            replicas: group.voters().collect(),
        })
    }

    /// Where a user's key lives.
    pub fn locate_in(&self, namespace: &str, key: &[u8]) -> Result<Location, CommandError> {
        let known = self.directory.namespace_named(namespace);
        let known = known.ok_or_else(|| EditError::UnknownNamespace(namespace.to_owned()))?;
        self.locate(&Key::new(known.id, key)).ok_or_else(|| {
            let text = "no node that is up knows the key's group; check `skerry status`";
            CommandError::Unavailable(text.to_owned())
        })
    }

    /// The namespaces.
    pub fn namespaces(&self) -> Vec<NamespaceSummary> {
        let summary = |namespace: &crate::Namespace| {
            let groups = || self.layout.groups_of(namespace.id);
            let hashed = namespace.id.is_hashed();
            NamespaceSummary {
                name: namespace.name.clone(),
                kind: if hashed { "hashed" } else { "ordered" }.to_owned(),
                groups: groups().count(),
                replicas: namespace.replicas,
                keys: groups().map(|group| group.keys).sum(),
                bytes: groups().map(|group| group.data_bytes()).sum(),
                history: namespace.history.and_then(|it| it.retention),
            }
        };
        self.directory.namespaces().map(summary).collect()
    }

    /// A group's leader. One whose quorum is gone serves nothing, though it may not know yet.
    pub fn leader(&self, group: &GroupLayout) -> Option<NodeId> {
        group.leader.filter(|_| self.layout.has_quorum(group))
    }

    /// A span's namespace and ends.
    pub fn describe(&self, span: &Span) -> (String, Bound, Bound) {
        let namespace = span.namespace();
        let bound = |key: &Key| match (namespace.is_hashed(), key.namespace() == namespace) {
            (true, true) => Bound::Bucket(key.bucket().unwrap_or(0)),
            (true, false) => Bound::Bucket(BUCKETS),
            (false, true) => Bound::Key(as_text(key.user_key())),
            (false, false) => Bound::End,
        };
        (self.name(namespace), bound(&span.start), bound(&span.end))
    }

    fn name(&self, namespace: NamespaceId) -> String {
        let known = self.directory.namespace(namespace);
        match known {
            Some(known) => known.name.clone(),
            None if namespace == NamespaceId::DIRECTORY => "(directory)".to_owned(),
            None => format!("(namespace {})", namespace.0),
        }
    }

    /// Whether a node is up, and its replica could vote without first catching up. With no leader,
    /// it is measured against the voter that knows most.
    pub(crate) fn is_caught_up(&self, group: &GroupLayout, node: NodeId) -> bool {
        let chosen = |node| Some(self.view.replica(node, group.id())?.chosen);
        let has_all = |own| match group.leader.and_then(chosen) {
            Some(leaders) => leaders <= own,
            None => group
                .voters()
                .filter_map(chosen)
                .all(|it| it <= own + NEAR_SLOTS),
        };
        chosen(node).is_some_and(|own| group.caught_up.contains(&node) || has_all(own))
    }

    /// A cluster with fewer nodes than replicas is doing all that it can.
    pub(crate) fn is_under_replicated(&self, group: &GroupLayout) -> bool {
        let caught_up = group
            .voters()
            .filter(|&node| self.is_caught_up(group, node));
        caught_up.count() < group.wanted_voters.min(self.staying_nodes())
    }

    pub(crate) fn staying_nodes(&self) -> usize {
        self.layout.staying_nodes()
    }

    fn summary(&self, group: &GroupLayout) -> GroupSummary {
        let (namespace, start, end) = self.describe(&group.route.span);
        let chosen = |node| Some(self.view.replica(node, group.id())?.chosen);
        let slots = group.voters().filter_map(chosen);
        GroupSummary {
            id: group.id(),
            namespace,
            start,
            end,
            leader: self.leader(group),
            replicas: group.voters().collect(),
            learners: group.learners().collect(),
            under_replicated: self.is_under_replicated(group),
            keys: group.keys,
            bytes: group.data_bytes(),
            requests_per_second: rounded(group.load.requests),
            bytes_per_second: rounded(group.load.bytes),
            lag: slots.clone().max().unwrap_or(0) - slots.min().unwrap_or(0),
            pinned_to: group.pin,
        }
    }

    fn node(&self, node: &Node) -> NodeSummary {
        let status = self.view.node_status(node.id).filter(|status| status.up);
        let groups = || self.layout.data_groups();
        let led = || groups().filter(|it| it.leader == Some(node.id) && self.leader(it).is_some());
        let state = match node.standing {
            MemberState::Removed => NodeState::Removed,
            _ if status.is_none() => NodeState::Down,
            MemberState::Member if !node.draining => NodeState::Up,
            _ => NodeState::Draining,
        };
        let unfit = status.and_then(|status| match status.fitness {
            Fitness::Fit => None,
            Fitness::Stopping => Some("stopping"),
            Fitness::SlowDisk => Some("slow disk"),
            Fitness::HungDisk => Some("hung disk"),
            Fitness::SkewedClock => Some("skewed clock"),
            Fitness::FullDisk => Some("full disk"),
            Fitness::DamagedState => Some("damaged state"),
        });

        let lag = |group: &GroupLayout| {
            let chosen = |node| Some(self.view.replica(node, group.id())?.chosen);
            Some(chosen(group.leader?)?.saturating_sub(chosen(node.id)?))
        };

        NodeSummary {
            id: node.id,
            address: node.address.clone(),
            zone: node.zone.clone(),
            state,
            leaders: led().count(),
            replicas: groups().filter(|group| group.has_voter(node.id)).count(),
            weight: node.weight,
            removing: node.standing == MemberState::Removing,
            unfit: unfit.map(str::to_owned),
            requests_per_second: rounded(led().map(|group| group.load.requests).sum()),
            sync_us: status.map_or(0, |status| status.sync_time.as_micros() as u64),
            elections: status.map_or(0, |status| status.elections),
            version: status.and_then(|it| Some(it.release.as_ref()?.version.clone())),
            disk: status.and_then(|status| status.vitals.space),
            lag: self.layout.groups.iter().filter_map(lag).sum(),
        }
    }
}

/// To one decimal place, and never the negative zero that an empty sum gives.
fn rounded(rate: f64) -> f64 {
    (rate.abs() * 10.0).round() / 10.0
}

fn as_text(key: &[u8]) -> String {
    let mut text = String::new();
    for chunk in key.utf8_chunks() {
        let _ = write!(text, "{}{}", chunk.valid(), chunk.invalid().escape_ascii());
    }
    text
}

impl fmt::Display for Bound {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bucket(bucket) => write!(formatter, "{bucket}"),
            Self::Key(key) => write!(formatter, "\"{key}\""),
            Self::End => write!(formatter, "(end)"),
        }
    }
}

impl fmt::Display for NodeState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::Draining => "draining",
            Self::Removed => "removed",
        })
    }
}

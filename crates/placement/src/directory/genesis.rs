//! The first rows of a new cluster, and where new groups go.

use std::collections::BTreeSet;

use bytes::Bytes;
use skerry_command::Level;
use skerry_router::{BUCKETS, GroupId, Key, NamespaceId, NodeId, Roster, Route, Span};

use super::rows::{Counter, RouteRow, Row, encode};
use super::{Applicant, ClusterShape, EditError, Measure, Namespace, Node};
use crate::{GroupLayout, Host, Layout, Policy, plan_leaders};

pub(super) const MOST_REPLICAS: u32 = 7;

/// What every founding node starts from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Genesis {
    /// The directory's own route.
    pub route: Route,
    /// The level of the cluster, and of its first groups.
    pub level: Level,
    /// Its rows, in order of key.
    pub rows: Vec<(Key, Bytes)>,
}

/// Lays out a new cluster. The nodes get ids from 1, in the order given. The same arguments give
/// the same bytes, so each founder can work it out for itself.
pub fn genesis(
    founders: &[Applicant],
    groups: u32,
    replicas: u32,
    level: Level,
) -> Result<Genesis, EditError> {
    let count = check_counts(groups, replicas)?;
    let nodes = number(founders)?;
    let hosts: Vec<&Node> = nodes.iter().collect();
    let directory = found_directory(&hosts, replicas, level);
    let default = Namespace {
        id: NamespaceId::DEFAULT,
        name: "default".to_owned(),
        replicas,
        fewest_replicas: None,
        history: None,
        dropped: false,
        unfinished: None,
    };

    let mut rows = vec![
        (Row::Cluster, encode(&ClusterShape { groups, replicas })),
        (Row::Counter(Counter::Node), encode(&(nodes.len() + 1))),
        (Row::Counter(Counter::Namespace), encode(&2)),
        (Row::Counter(Counter::Group), encode(&(groups + 1))),
        (Row::Namespace(default.id), encode(&default)),
        (Row::Route(GroupId::DIRECTORY), encode(&directory)),
    ];
    rows.extend((!level.is_one()).then(|| (Row::Level, encode(&level))));
    rows.extend(nodes.iter().map(|node| (Row::Node(node.id), encode(node))));

    let spans = (1..).map(GroupId).zip(Span::partition(default.id, count));
    for row in Spread::new(&hosts, [], level).found_all(spans, replicas as usize) {
        rows.push((Row::Route(row.route.group), encode(&row)));
    }

    let keyed = rows.into_iter().map(|(row, value)| (row.key(), value));
    let mut rows: Vec<(Key, Bytes)> = keyed.collect();
    rows.sort();
    let route = directory.route;
    Ok(Genesis { route, level, rows })
}

pub(super) fn check_counts(groups: u32, replicas: u32) -> Result<u16, EditError> {
    if !(1..=u32::from(BUCKETS)).contains(&groups) {
        return Err(EditError::GroupCount(groups));
    }
    check_replicas(replicas)?;
    Ok(groups as u16)
}

pub(super) fn check_replicas(replicas: u32) -> Result<(), EditError> {
    if !(1..=MOST_REPLICAS).contains(&replicas) {
        return Err(EditError::ReplicaCount(replicas));
    }
    Ok(())
}

/// The directory survives as many failures as the most careful namespace, up to two.
pub(super) fn directory_voters(most_replicas: u32) -> usize {
    if most_replicas >= 5 { 5 } else { 3 }
}

fn number(founders: &[Applicant]) -> Result<Vec<Node>, EditError> {
    if founders.is_empty() {
        return Err(EditError::NoNodes);
    }
    let (mut tokens, mut addresses) = (BTreeSet::new(), BTreeSet::new());
    for founder in founders {
        if !tokens.insert(&founder.token) || !addresses.insert(&founder.address) {
            return Err(EditError::ListedTwice(founder.address.clone()));
        }
    }
    let numbered = (1..).map(NodeId).zip(founders);
    Ok(numbered.map(|(id, node)| Node::new(id, node)).collect())
}

fn found_directory(hosts: &[&Node], replicas: u32, level: Level) -> RouteRow {
    let span = Span::of_namespace(NamespaceId::DIRECTORY);
    let mut spread = Spread::new(hosts, [], level);
    let mut row = spread.found(GroupId::DIRECTORY, span, directory_voters(replicas));

    let ids = hosts.iter().map(|node| node.id);
    let (voters, learners): (Vec<_>, Vec<_>) =
        ids.partition(|&node| row.route.roster.has_voter_on(node));
    row.route.roster = Roster::founding(&voters, &learners);
    row
}

/// Deals new groups out to the nodes that hold and lead the fewest.
pub(super) struct Spread<'a> {
    hosts: Vec<NodeShare<'a>>,
    level: Level,
}

/// What one node has been dealt.
struct NodeShare<'a> {
    node: &'a Node,
    replicas: usize,
    leaders: usize,
}

impl<'a> Spread<'a> {
    pub(super) fn new(
        nodes: &[&'a Node],
        existing: impl IntoIterator<Item = &'a Route>,
        level: Level,
    ) -> Self {
        let host = |&node| NodeShare {
            node,
            replicas: 0,
            leaders: 0,
        };
        let mut hosts: Vec<NodeShare> = nodes.iter().map(host).collect();
        for route in existing {
            for host in &mut hosts {
                let holds = route.roster.has_voter_on(host.node.id);
                host.replicas += usize::from(holds && route.group != GroupId::DIRECTORY);
            }
        }
        Self { hosts, level }
    }

    /// Places groups, which come in order of id. Dealing cannot look ahead, so the planner evens
    /// out what it leaves of the leaders.
    pub(super) fn found_all(
        mut self,
        spans: impl Iterator<Item = (GroupId, Span)>,
        replicas: usize,
    ) -> Vec<RouteRow> {
        let found = |(group, span)| self.found(group, span, replicas);
        let mut rows: Vec<RouteRow> = spans.map(found).collect();

        let host = |&NodeShare { node, .. }: &NodeShare| Host {
            weight: if node.may_lead() { node.weight } else { 0.0 },
            ..Host::healthy(node.id, &node.zone)
        };
        let group =
            |row: &RouteRow| Some(GroupLayout::healthy(row.route.clone(), row.first_leader?));
        let layout = Layout {
            hosts: self.hosts.iter().map(host).collect(),
            groups: rows.iter().filter_map(group).collect(),
        };
        let policy = Policy {
            measure: Some(Measure::Count),
            preferred_zone: "",
        };
        for handover in plan_leaders(&layout, policy).handovers {
            let index = rows.partition_point(|row| row.route.group < handover.group);
            rows[index].first_leader = Some(handover.to);
        }
        rows
    }

    /// Places one group: in as many zones as there are, then on the emptiest nodes.
    fn found(&mut self, group: GroupId, span: Span, replicas: usize) -> RouteRow {
        let mut chosen: Vec<usize> = Vec::new();
        for _ in 0..replicas {
            let free = (0..self.hosts.len()).filter(|index| !chosen.contains(index));
            let best = free.min_by_key(|&index| {
                let host = &self.hosts[index];
                let is_neighbour = |&&other: &&usize| self.hosts[other].node.zone == host.node.zone;
                let neighbours = chosen.iter().filter(is_neighbour).count();
                (neighbours, host.replicas, host.leaders)
            });
            chosen.extend(best);
        }

        let leader = chosen.iter().copied().min_by_key(|&index| {
            let host = &self.hosts[index];
            (!host.node.may_lead(), host.leaders)
        });
        for &index in &chosen {
            self.hosts[index].replicas += 1;
            self.hosts[index].leaders += usize::from(leader == Some(index));
        }

        let id = |index: usize| self.hosts[index].node.id;
        let voters: Vec<NodeId> = chosen.into_iter().map(id).collect();
        RouteRow {
            route: Route {
                group,
                generation: 0,
                span,
                roster: Roster::founding(&voters, &[]),
            },
            first_leader: leader.map(id),
            first_level: self.level,
        }
    }
}

//! What the nodes have said of themselves and their replicas. Together with a copy of the
//! directory it gives a [`Layout`], even while the directory has no quorum.
//!
//! Times are readings of the caller's monotonic clock, from any origin.

mod meter;
mod node_status;
mod stranded;

use std::collections::BTreeMap;
use std::time::Duration;

use skerry_command::{Level, Timestamp};
use skerry_router::{GroupId, NodeId, Roster, Route};

use crate::{
    Cursor, Directory, GroupLayout, GroupReport, Host, Layout, Liveness, Node, NodeReport,
};
use meter::Meter;
pub use node_status::NodeStatus;
use node_status::STEADYING;

/// The nodes' reports, kept up to date by polls.
#[derive(Clone, Debug, Default)]
pub struct View {
    statuses: BTreeMap<NodeId, NodeStatus>,
    meters: BTreeMap<GroupId, Meter>,
    opened: Option<Duration>,
}

/// How much a report changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    /// Nothing.
    #[default]
    None,
    /// Only loads and sizes.
    Figures,
    /// Routes, levels, leaders, or who is caught up.
    Shape,
}

/// The best of what is known of one group.
struct Evidence<'a> {
    route: &'a Route,
    level: Level,
    leader: Option<(NodeId, &'a GroupReport)>,
    furthest: Option<&'a GroupReport>,
}

impl View {
    /// What to poll a node with.
    pub fn cursor(&self, node: NodeId) -> Cursor {
        let status = self.node_status(node);
        status.map_or_else(Cursor::default, |status| status.cursor)
    }

    /// What a node has said, if it has been polled.
    pub fn node_status(&self, node: NodeId) -> Option<&NodeStatus> {
        self.statuses.get(&node)
    }

    /// What a node that is up says of its replica of a group.
    pub fn replica(&self, node: NodeId, group: GroupId) -> Option<&GroupReport> {
        let status = self.node_status(node).filter(|status| status.up)?;
        status.replicas.get(&group)
    }

    /// Whether some node that is up can talk with `node`.
    pub fn is_reached(&self, node: NodeId) -> bool {
        let mut statuses = self.statuses.values();
        statuses.any(|status| status.up && status.reaches.contains(&node))
    }

    /// Whether every node has either told all or failed to answer.
    pub fn is_complete(&self, directory: &Directory) -> bool {
        let has_told = |node| self.node_status(node).is_some_and(|status| !status.behind);
        directory.node_ids().all(has_told)
    }

    /// Takes one page of a node's news.
    pub fn hear(&mut self, now: Duration, report: NodeReport) -> News {
        self.opened.get_or_insert(now);
        let status = self.statuses.entry(report.node);
        let status = status.or_insert_with(|| NodeStatus::new(now));
        let span = now.saturating_sub(status.heard);
        let mut news = News::None;
        if report.fresh || !status.up || !report.gone.is_empty() {
            news = News::Shape;
        }

        status.hear(now, &report);
        if report.fresh {
            status.replicas.clear();
        }
        if !report.more {
            status.heard = now;
        }
        for group in &report.gone {
            status.replicas.remove(group);
        }

        for replica in report.groups {
            let group = replica.route.group;
            news = news.max(match status.replicas.get(&group) {
                Some(old) => {
                    let meter = self.meters.entry(group).or_default();
                    compare(old, &replica, meter, now, span)
                }
                None => News::Shape,
            });
            status.replicas.insert(group, replica);
        }
        news
    }

    /// Notes that a node did not answer.
    pub fn miss(&mut self, now: Duration, node: NodeId) {
        let reached = self.is_reached(node);
        let status = self.statuses.entry(node);
        let status = status.or_insert_with(|| NodeStatus::new(now));
        if status.up {
            status.since = now;
        }
        // The fault may lie with the one link between the asker and the node.
        if reached {
            status.alive = now;
        }
        status.up = false;
        status.behind = false;
    }

    /// Forgets every load, so that the rates tell only of what comes after the latest reports.
    pub fn restart_meters(&mut self, now: Duration) {
        self.meters.clear();
        self.opened = Some(now);
    }

    /// Forgets removed nodes, and the meters of groups that are gone.
    pub fn prune(&mut self, directory: &Directory) {
        let Self {
            statuses, meters, ..
        } = self;
        statuses.retain(|&node, _| !directory.is_removed(node));
        meters.retain(|&group, _| directory.route(group).is_some());
    }

    /// The nodes that have not been removed.
    pub fn hosts(&self, now: Duration, directory: &Directory) -> Vec<Host> {
        let present = directory.nodes().filter(|node| !node.is_removed());
        let host = |node| self.host(now, directory, node);
        present.map(host).collect()
    }

    fn host(&self, now: Duration, directory: &Directory, node: &Node) -> Host {
        let unheard = NodeStatus::new(now);
        let status = self.node_status(node.id).unwrap_or(&unheard);
        let liveness = match now.saturating_sub(status.alive) {
            _ if status.up => Liveness::Up,
            away if away < directory.settings().dead_after => Liveness::Down,
            _ => Liveness::Dead,
        };
        let is_cut_off = |other: &NodeId| *other != node.id && !status.reaches.contains(other);

        Host {
            id: node.id,
            zone: node.zone.clone(),
            weight: if node.may_lead() { node.weight } else { 0.0 },
            standing: node.standing,
            liveness,
            fitness: status.fitness,
            spare_bytes: match status.vitals.space {
                _ if status.vitals.is_full => 0,
                Some(space) => space.spare(),
                None => u64::MAX,
            },
            steady: now >= status.since + STEADYING,
            trusted: status.is_trusted(now),
            drops_recorded: status.drops_recorded(directory),
            cut_off_from: directory.node_ids().filter(is_cut_off).collect(),
        }
    }

    /// The cluster as it now stands. Without the cluster's `clock`, every preferred leader holds.
    pub fn layout(&self, now: Duration, clock: Option<Timestamp>, directory: &Directory) -> Layout {
        let watched = now.saturating_sub(self.opened.unwrap_or(now));
        let describe = |(id, evidence): (GroupId, Evidence)| {
            let report = evidence.leader.map(|(_, report)| report);
            let leading = report.and_then(|report| report.leading.as_ref());
            // A group of a namespace that this copy has not heard of is left as it is.
            let wanted = directory.wanted_voters(evidence.route.span.namespace());
            let sized = report.or(evidence.furthest);
            let meter = self.meters.get(&id).copied().unwrap_or_default();
            let preferred = directory.preferred_leader(id);
            let preferred = preferred.filter(|&(_, until)| clock.is_none_or(|clock| clock < until));

            GroupLayout {
                route: evidence.route.clone(),
                wanted_voters: wanted.unwrap_or(evidence.route.roster.voters.len()),
                leader: evidence.leader.map(|(node, _)| node),
                caught_up: leading.map_or_else(Vec::new, |leading| leading.caught_up.clone()),
                stranded: Vec::new(),
                busy: leading.is_some_and(|leading| leading.busy),
                level: evidence.level,
                keys: sized.map_or(0, |report| report.keys),
                bytes: sized.map_or(0, |report| report.bytes),
                history_bytes: sized.map_or(0, |report| report.history_bytes),
                load: meter.read(now, watched),
                pin: directory.pin(id),
                preferred_leader: preferred.map(|(node, _)| node),
                wanted_move: directory.wanted_move(id),
                was_dropped: (self.statuses.values())
                    .any(|status| status.retired.get(&id) == Some(&Roster::DROPPED)),
            }
        };

        let mut layout = Layout {
            hosts: self.hosts(now, directory),
            groups: self.evidence(directory).into_iter().map(describe).collect(),
        };
        self.find_stranded(&mut layout);
        layout
    }

    /// As [`View::layout`], for one who polls only now and then. That cannot tell how long a node has
    /// been well, so it takes every node for steady.
    pub fn occasional_layout(
        &self,
        now: Duration,
        clock: Option<Timestamp>,
        directory: &Directory,
    ) -> Layout {
        let mut layout = self.layout(now, clock, directory);
        for host in &mut layout.hosts {
            (host.steady, host.trusted) = (true, true);
        }
        layout
    }

    fn evidence<'a>(&'a self, directory: &'a Directory) -> BTreeMap<GroupId, Evidence<'a>> {
        let copied = directory.routes();
        let copied = copied.map(|route| (route.group, Evidence::of(route)));
        let mut groups: BTreeMap<GroupId, Evidence> = copied.collect();

        for (&node, status) in &self.statuses {
            if directory.is_removed(node) {
                continue;
            }
            for (&group, report) in &status.replicas {
                let evidence = groups.entry(group);
                let evidence = evidence.or_insert_with(|| Evidence::of(&report.route));
                evidence.weigh(node, status.up, report);
            }
        }

        groups.retain(|_, evidence| {
            // A deposed leader may not yet know that it has left the group.
            let roster = &evidence.route.roster;
            evidence.leader = evidence
                .leader
                .filter(|&(node, _)| roster.has_voter_on(node));
            !directory.is_dropped(evidence.route.span.namespace())
        });
        groups
    }
}

impl<'a> Evidence<'a> {
    fn of(route: &'a Route) -> Self {
        Self {
            route,
            level: Level::ONE,
            leader: None,
            furthest: None,
        }
    }

    fn weigh(&mut self, node: NodeId, up: bool, report: &'a GroupReport) {
        if report.route.generation > self.route.generation {
            self.route = &report.route;
        }
        self.level = self.level.max(report.level);
        if self.furthest.is_none_or(|best| best.chosen < report.chosen) {
            self.furthest = Some(report);
        }
        let is_latest = self
            .leader
            .is_none_or(|(_, best)| best.round < report.round);
        if up && report.leading.is_some() && is_latest {
            self.leader = Some((node, report));
        }
    }
}

/// Meters what has happened between two reports of one replica, which are `span` apart.
fn compare(
    old: &GroupReport,
    new: &GroupReport,
    meter: &mut Meter,
    now: Duration,
    span: Duration,
) -> News {
    if new.leading.is_some() && new.route.span != old.route.span {
        meter.halve();
    }
    let requests = new.requests.saturating_sub(old.requests);
    let bytes = new.request_bytes.saturating_sub(old.request_bytes);
    meter.add(now, span, requests, bytes);

    let shape = |it: &GroupReport| (it.route.generation, it.level);
    if shape(new) == shape(old) && new.leading == old.leading {
        News::Figures
    } else {
        News::Shape
    }
}

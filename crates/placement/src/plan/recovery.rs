//! Plans the way back for groups whose quorum is lost for good.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use skerry_router::{GroupId, Key, Member, NamespaceId, NodeId, Roster, Route, Span};

use crate::{Directory, GroupLayout, GroupReport, Layout, Namespace, Order, View};

/// All that it takes for every key to have a group with a quorum again.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    /// The nodes that are taken for lost: those that are down and that a lost group needs.
    pub lost_nodes: Vec<NodeId>,
    /// The groups that go on from one replica, the directory first.
    pub revivals: Vec<Revival>,
    /// The spans of which no replica is left.
    pub refoundings: Vec<Refounding>,
    /// The groups of which no replica is left.
    pub lost_groups: Vec<GroupId>,
}

/// A group that goes on from its best surviving replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revival {
    /// The group.
    pub group: GroupId,
    /// The node that holds that replica.
    pub node: NodeId,
    /// The part of the replica's span that no newer group owns.
    pub span: Span,
    /// The last slot that the replica knows to be chosen. Whatever was written later may be lost.
    pub last_slot: u64,
    /// The version of the newest roster known.
    version: u32,
    /// The voters of that roster, and of the replica's own, that are not up.
    lost: Vec<NodeId>,
}

impl Revival {
    /// What to tell its node.
    pub fn order(&self) -> Order {
        Order::Recover {
            group: self.group,
            span: self.span.clone(),
            version: self.version,
            lost: self.lost.clone(),
        }
    }
}

/// A span that starts again with no keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refounding {
    /// The span.
    pub span: Span,
    /// A generation above that of every route that it replaces.
    pub generation: u64,
}

impl Recovery {
    /// Whether nothing is lost.
    pub fn is_empty(&self) -> bool {
        self.revivals.is_empty() && self.refoundings.is_empty() && self.lost_groups.is_empty()
    }
}

type Survivor<'a> = (NodeId, &'a GroupReport);

/// Plans a recovery, taking the nodes that are down for lost.
pub fn plan_recovery(view: &View, layout: &Layout, directory: &Directory) -> Recovery {
    let mut recovery = Recovery::default();
    // The span that each group with a survivor can serve, by first key.
    let mut served: Vec<(&Span, &GroupLayout, Option<Survivor>)> = Vec::new();
    for group in &layout.groups {
        if can_elect(view, layout, group) {
            served.push((&group.route.span, group, None));
            continue;
        }

        recovery.lost_nodes.extend(to_fence(view, layout, group));
        match best_survivor(view, layout, group) {
            Some(survivor @ (_, report)) => {
                served.push((&report.route.span, group, Some(survivor)))
            }
            None => recovery.lost_groups.push(group.id()),
        }
    }
    recovery.lost_nodes.sort();
    recovery.lost_nodes.dedup();
    served.sort_by_key(|(span, ..)| &span.start);

    // A split leaves the parent its first key. So a group that starts inside a survivor's span
    // was split off it, is newer, and owns the keys from there on.
    let mut covered = Vec::new();
    for (index, &(span, group, survivor)) in served.iter().enumerate() {
        let next = served.get(index + 1).map(|(next, ..)| &next.start);
        let span = Span {
            start: span.start.clone(),
            end: next.map_or(&span.end, |next| next.min(&span.end)).clone(),
        };
        recovery
            .revivals
            .extend(survivor.map(|(node, report)| Revival {
                group: report.route.group,
                node,
                span: span.clone(),
                last_slot: report.chosen,
                version: group.route.roster.version,
                lost: lost_voters(view, layout, group),
            }));
        covered.push(span);
    }

    let refound = |span: Span| {
        let routes = layout.groups.iter().map(|group| &group.route);
        let related = routes.filter(|route| route.span.namespace() == span.namespace());
        let generation =
            related.map(|route| route.generation).max().unwrap_or(0) + Route::RECOVERY_LEAP;
        Refounding { span, generation }
    };
    // A recovered directory makes no more groups for a namespace that it left unfinished.
    let forgets = layout.group(GroupId::DIRECTORY).is_some_and(|group| {
        !can_elect(view, layout, group) || directory.is_newly_recovered(&group.route)
    });
    let namespaces = directory.namespaces();
    let whole = namespaces.filter(|it| forgets || it.unfinished.is_none());
    let gaps = gaps(whole, covered.iter());
    recovery.refoundings = gaps.into_iter().map(refound).collect();
    recovery
}

/// The newest roster known, and that of the best survivor, which may not have heard of it. The
/// survivor can learn the one only from a majority of the other.
fn rosters<'a>(
    view: &'a View,
    layout: &Layout,
    group: &'a GroupLayout,
) -> impl Iterator<Item = &'a Roster> + use<'a> {
    let own = best_survivor(view, layout, group).map(|(_, report)| &report.route.roster);
    [&group.route.roster].into_iter().chain(own)
}

/// Whether a majority of each of those rosters is up, and has not left the group since.
fn can_elect(view: &View, layout: &Layout, group: &GroupLayout) -> bool {
    let can_vote = |voter: &&Member| layout.is_up(voter.node) && !has_left(view, group, **voter);
    rosters(view, layout, group)
        .all(|roster| 2 * roster.voters.iter().filter(can_vote).count() > roster.voters.len())
}

/// The voters of those rosters that are not up.
fn lost_voters(view: &View, layout: &Layout, group: &GroupLayout) -> Vec<NodeId> {
    let voters = rosters(view, layout, group).flat_map(|roster| &roster.voters);
    let lost = voters.map(|it| it.node).filter(|&it| !layout.is_up(it));
    BTreeSet::from_iter(lost).into_iter().collect()
}

fn has_left(view: &View, group: &GroupLayout, member: Member) -> bool {
    let status = view.node_status(member.node);
    let floor = status.and_then(|status| status.retired.get(&group.id()));
    floor.is_some_and(|&floor| member.joined < floor)
}

/// The nodes that are down, and that could come back as part of a lost group's old quorum.
fn to_fence(view: &View, layout: &Layout, group: &GroupLayout) -> Vec<NodeId> {
    // If a member has left, the last roster is known only to the lost, and may name any node.
    let mut members = group.route.roster.members();
    let is_outdated = members.any(|member| has_left(view, group, member));
    let voters = lost_voters(view, layout, group);
    let may_vote = |node| {
        is_outdated || voters.contains(&node) || (group.has_replica(node) && !group.is_directory())
    };

    let down = layout.hosts.iter().filter(|host| !host.is_up());
    down.map(|host| host.id)
        .filter(|&it| may_vote(it))
        .collect()
}

/// The replica that has lost the least.
fn best_survivor<'a>(view: &'a View, layout: &Layout, group: &GroupLayout) -> Option<Survivor<'a>> {
    let replica = |host: &crate::Host| Some((host.id, view.replica(host.id, group.id())?));
    let survivors = layout.hosts.iter().filter_map(replica);
    survivors.max_by_key(|&(node, report)| {
        let progress = (report.route.generation, report.chosen, report.salvageable);
        (progress, group.has_voter(node))
    })
}

/// The parts of the finished namespaces that none of `spans` holds.
pub fn uncovered<'a>(directory: &Directory, spans: impl Iterator<Item = &'a Span>) -> Vec<Span> {
    let finished = directory.namespaces().filter(|it| it.unfinished.is_none());
    gaps(finished, spans)
}

fn gaps<'a, 'b>(
    namespaces: impl Iterator<Item = &'b Namespace>,
    spans: impl Iterator<Item = &'a Span>,
) -> Vec<Span> {
    let mut spans: Vec<&Span> = spans.collect();
    spans.sort_by_key(|span| &span.start);
    let first = |namespace: NamespaceId| spans.partition_point(|span| span.namespace() < namespace);

    let mut gaps = Vec::new();
    let mut note = |start: &Key, end: &Key| {
        gaps.extend((start < end).then(|| Span {
            start: start.clone(),
            end: end.clone(),
        }));
    };
    for namespace in namespaces {
        let whole = Span::of_namespace(namespace.id);
        let mut reached = &whole.start;
        for span in &spans[first(namespace.id)..first(whole.end.namespace())] {
            note(reached, &span.start);
            reached = reached.max(&span.end);
        }
        note(reached, &whole.end);
    }
    gaps
}

//! What will hold once a command has had its effect, and what that still lacks.

use serde::{Deserialize, Serialize};
use skerry_command::Transaction;
use skerry_router::{GroupId, NamespaceId, NodeId};

use super::checks::{check_leader, find};
use super::rebalance::{Leaders, unbalanced, unevenness};
use super::{CommandError, Wait, groups, groups_to_switch, next_recovery_step, replication};
use crate::{
    Directory, GroupLayout, Host, MemberState, Obstacle, Overview, Policy, WantedMove,
    obstacle_to_leading, uncovered,
};

/// Something that will hold of the cluster. 0.1.0 reads `drained` and `balanced` by those names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Postcondition {
    /// Nothing beyond the edit.
    Edited,
    /// The group is led by the node.
    Led(GroupId, NodeId),
    /// The node leads nothing.
    Drained(NodeId),
    /// The balancer has no leader left to move.
    Balanced,
    /// The rebalance that began with these leaders has ended.
    Rebalanced(Leaders),
    /// The node has been retired.
    Removed(NodeId),
    /// The group has a voter on one node, in place of the other.
    #[expect(missing_docs, reason = "as in the command")]
    Moved {
        group: GroupId,
        from: NodeId,
        to: NodeId,
    },
    /// Both halves of a split have leaders.
    Split(GroupId, GroupId),
    /// Every group of the namespace has a leader.
    Created(NamespaceId),
    /// Every group of the namespace has so many voters, and the directory has those that follow.
    Replicated(NamespaceId, u32),
    /// Every group of the namespace has the setting for history of this revision, or a later one.
    HistorySet(NamespaceId, u64),
    /// No node that is up holds a replica of the namespace.
    Freed(NamespaceId),
    /// Every key has a group with a leader, and no nodes but these were given up.
    Recovered(Vec<NodeId>),
    /// Every group is at the cluster's level.
    Finalized,
}

impl Postcondition {
    /// What it still lacks, by a copy of the directory that holds the command's edit. It is an error
    /// if it can no longer come true.
    pub fn remaining(&self, overview: Overview) -> Result<Option<Wait>, CommandError> {
        let layout = overview.layout;
        Ok(match *self {
            Self::Edited => None,
            Self::Led(group, node) => unled(overview, group, node)?,
            Self::Drained(node) => {
                let led = layout.groups.iter().filter(|it| it.leader == Some(node));
                let led = led.count();
                (led > 0).then(|| Wait::new(format!("node {node} still leads {}", groups(led))))
            }
            Self::Balanced => unbalanced(overview, Policy::of(overview.directory)),
            Self::Rebalanced(_) if overview.directory.is_rebalancing() => {
                unbalanced(overview, Policy::of(overview.directory))
                    .or(Some(Wait::new("the leaders to settle")))
            }
            // Preferred leaders take the place of a rebalance at level 1.
            Self::Rebalanced(_) => unevenness(layout, Policy::default()),
            Self::Removed(node) => unremoved(overview, node)?,
            Self::Moved { group, from, to } => unmoved(overview, find(overview, group)?, from, to)?,
            Self::Split(parent, child) => match (layout.group(parent), layout.group(child)) {
                (Some(parent), Some(child)) if !parent.route.span.overlaps(&child.route.span) => {
                    leaderless(overview, [parent, child].into_iter())
                }
                _ => Some(Wait::new(format!("group {child} has not opened yet"))),
            },
            Self::Created(namespace) => uncreated(overview, namespace),
            Self::Replicated(namespace, replicas) => {
                replication::remaining(overview, namespace, replicas)?
            }
            Self::HistorySet(namespace, revision) => unset_history(overview, namespace, revision),
            Self::Freed(namespace) => {
                let statuses = layout.hosts.iter().filter(|host| host.is_up());
                let statuses = statuses.filter_map(|host| overview.view.node_status(host.id));
                let replicas = statuses.flat_map(|status| status.replicas.values());
                let left = replicas.filter(|it| it.route.span.namespace() == namespace);
                let left = left.count();
                (left > 0).then(|| Wait::new(format!("replicas still to be freed: {left}")))
            }
            Self::Recovered(ref lost) => {
                let step = next_recovery_step(overview, lost)?.awaited();
                step.or_else(|| leaderless(overview, layout.groups.iter()).or(unowned(overview)))
            }
            Self::Finalized => {
                let left = groups_to_switch(layout, overview.directory).count();
                let why = format!("{} still to switch to the new level", groups(left));
                (left > 0).then(|| Wait::new(why)).or(unowned(overview))
            }
        })
    }

    /// The edit that calls off a command which has failed, if it would otherwise take effect later.
    pub fn withdrawal(&self, directory: &Directory) -> Option<Transaction> {
        let Self::Led(group, node) = *self else {
            return None;
        };
        let (preferred, _) = directory.preferred_leader(group)?;
        (preferred == node).then(|| directory.clear_preferred_leaders(&[group]))
    }
}

pub(super) fn unowned(overview: Overview) -> Option<Wait> {
    let spans = overview.layout.groups.iter().map(|it| &it.route.span);
    let is_whole = uncovered(overview.directory, spans).is_empty();
    (!is_whole).then(|| Wait::new("some keys have no group yet"))
}

fn unled(overview: Overview, id: GroupId, node: NodeId) -> Result<Option<Wait>, CommandError> {
    let group = find(overview, id)?;
    if group.leader == Some(node) {
        return Ok(None);
    }
    check_leader(overview, group, node)?;
    if group.pin.or(group.preferred_leader) != Some(node) {
        return Err(CommandError::Refused(format!(
            "the transfer of group {id} has lapsed, or another command has overruled it; see \
             `skerry group show {id}`"
        )));
    }

    let obstacle = obstacle_to_leading(overview.layout, group, node);
    let obstacle = obstacle.map_or_else(String::new, |obstacle| format!(": {obstacle}"));
    Ok(Some(Wait::new(format!(
        "group {id} is still to be handed over{obstacle}"
    ))))
}

fn unremoved(overview: Overview, node: NodeId) -> Result<Option<Wait>, CommandError> {
    let layout = overview.layout;
    let host = layout.host(node);
    if host.is_some_and(|host| host.standing == MemberState::Member) {
        let text = format!("the removal was called off by `skerry node undrain {node}`");
        return Err(CommandError::Refused(text));
    }

    let held = Vec::from_iter(layout.groups.iter().filter(|it| it.has_replica(node)));
    Ok((host.is_some() || !held.is_empty()).then(|| Wait {
        why: format!("node {node} is still a member of {}", groups(held.len())),
        copying: is_building(overview),
    }))
}

/// Whether some new replica is being built.
pub(super) fn is_building(overview: Overview) -> bool {
    let layout = overview.layout;
    layout.data_groups().any(|group| {
        group.learners().any(|node| layout.is_up(node)) && overview.leader(group).is_some()
    })
}

fn unmoved(
    overview: Overview,
    group: &GroupLayout,
    from: NodeId,
    to: NodeId,
) -> Result<Option<Wait>, CommandError> {
    let lingers = group.has_voter(from) || (group.has_replica(from) && !group.is_directory());
    // The node that got the replica may have lost it again since.
    let done = true;
    let was_made = group.wanted_move == Some(WantedMove { from, to, done });
    let is_undone = was_made && (group.has_voter(from) || !group.has_voter(to));
    if (group.has_voter(to) && !lingers) || is_undone {
        return Ok(None);
    }
    let wanted = group.wanted_move.map(|wanted| (wanted.from, wanted.to));
    if wanted != Some((from, to)) {
        return Err(CommandError::Refused(format!(
            "the move was called off, because node {to} went down or has no room, or the group's \
             replicas changed; see `skerry group show {}`",
            group.id()
        )));
    }

    let working = overview.layout.host(to).is_some_and(Host::takes_replicas);
    let why = match overview.leader(group) {
        None => Obstacle::Leaderless.to_string(),
        Some(_) if group.has_voter(to) => format!("node {from} is giving up its replica"),
        Some(_) => format!("node {to} is building its replica"),
    };
    let copying = working && overview.leader(group).is_some() && !group.has_voter(to);
    Ok(Some(Wait { why, copying }))
}

pub(super) fn uncreated(overview: Overview, id: NamespaceId) -> Option<Wait> {
    let namespace = overview.directory.namespace(id);
    match namespace.and_then(|namespace| namespace.unfinished) {
        Some(unfinished) => {
            let left = usize::from(unfinished.groups - unfinished.made);
            Some(Wait::new(format!("{} still to be made", groups(left))))
        }
        None => leaderless(overview, overview.layout.groups_of(id)),
    }
}

fn unset_history(overview: Overview, id: NamespaceId, revision: u64) -> Option<Wait> {
    let lacks_it = |group: &&GroupLayout| {
        let mut members = group.route.roster.members();
        !members.any(|member| {
            let report = overview.view.replica(member.node, group.id());
            report.is_some_and(|it| it.history_revision >= revision)
        })
    };
    let left = overview.layout.groups_of(id).filter(lacks_it).count();
    let why = format!("{} still to take the setting", groups(left));
    let unset = (left > 0).then(|| Wait::new(why));
    uncreated(overview, id).or(unset).or(unowned(overview))
}

fn leaderless<'a>(
    overview: Overview,
    among: impl Iterator<Item = &'a GroupLayout>,
) -> Option<Wait> {
    let left = among.filter(|it| overview.leader(it).is_none()).count();
    (left > 0).then(|| Wait::new(format!("{} still without a leader", groups(left))))
}

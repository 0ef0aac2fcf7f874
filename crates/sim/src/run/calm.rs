//! What must be true once the storm is over: progress of each group that has a quorum, and then a
//! cluster that repairs itself and falls silent.

use std::time::Duration;

use skerry_command::{Control, Level, cut};
use skerry_placement::{Directory, Overview, Postcondition};
use skerry_router::{GroupId, Member, NamespaceId, NodeId, Route, Span};

use super::scattered;
use super::user::User;
use super::workload::Family;
use super::world::World;
use crate::cluster::{Cluster, NetworkFaults, Room, micros};
use crate::job::Job;

/// How long a quorum that can talk may take to serve. It covers the longest straggler, the
/// client's patience with a silent link, and an election.
pub const PROGRESS_WITHIN: Duration = Duration::from_secs(15);
/// How long the whole cluster may take to finish its moves, sweeps and syncs.
const IDLE_WITHIN: Duration = Duration::from_secs(120);
/// Longer than any timer that a group with unfinished work would set.
const SILENCE: Duration = Duration::from_secs(2);

/// Ends every fault, except that any nodes may stay down, and any disks full.
pub fn heal_some(world: &World) {
    let cluster = &mut *world.cluster();
    cluster.trace(format_args!("the storm is over"));
    cluster.set_network_faults(NetworkFaults::default());
    cluster.heal();

    for node in cluster.node_ids() {
        cluster.resume(node);
        cluster.set_sync_time(node, None);
        cluster.slow_merges(node, Duration::ZERO);
        if world.one_in(3) {
            cluster.cut_power(node);
        } else if !cluster.is_up(node) || cluster.is_stopping(node) {
            cluster.restart(node);
        }
    }
}

/// Each group that has a quorum takes a write, which changes nothing.
pub async fn demand_progress(world: &World) {
    let routes = world.cluster().routes();
    let is_partial = routes.values().any(|it| !world.cluster().has_quorum(it));
    for route in routes.into_values() {
        let deadline = world.now() + micros(PROGRESS_WITHIN);
        // One job can end early and rightly, as when its group has forgotten it.
        while must_serve(&world.cluster(), &route) {
            assert!(
                world.now() < deadline,
                "a group serves once a quorum can talk: {route:?}\n{}",
                world.cluster().describe(route.group)
            );
            let job = Job::control(route.group, Control::Unpin { id: 0 });
            if (world.perform(0, job.within(PROGRESS_WITHIN / 5)).await).is_done() {
                world.reach(match is_partial {
                    true => "calm: served beside a group with no quorum",
                    false => "calm: served",
                });
                break;
            }
        }
    }
}

fn must_serve(cluster: &Cluster, route: &Route) -> bool {
    let is_dropped = |directory: &Directory| directory.is_dropped(route.span.namespace());
    let is_removed = |node| cluster.directory().is_some_and(|it| it.is_removed(node));
    let mut members = cluster.up_nodes();
    // A newcomer with no copy of the directory knows nobody to talk to.
    members.retain(|&node| !is_removed(node) && !cluster.routes_on(node).is_empty());

    // A node that has heard no other trusts its clock only if it needs no other.
    let is_unsure = matches!(members[..], [node] if cluster.cluster_clock(node).is_none())
        && !cluster.routes().values().all(|it| cluster.has_quorum(it));

    let known = cluster.routes().remove(&route.group);
    known.is_some_and(|known| cluster.has_quorum(&known))
        && !cluster.is_dropped(route.group)
        && !cluster.directory().is_some_and(is_dropped)
        && !is_unsure
}

/// Starts the nodes that are down, empties the disks, and corrects the clocks: a move waits for as
/// long as its target is too skewed to lead.
pub fn heal_the_rest(world: &World) {
    let cluster = &mut *world.cluster();
    for node in cluster.node_ids() {
        cluster.correct_clock(node);
        cluster.set_room(node, Room::Plenty);
        if !cluster.is_up(node) {
            cluster.restart(node);
        }
    }
}

/// Reads every family, so that the history ends with what the cluster holds. In a span that is
/// `lost`, it holds some earlier state, as a stale read may find.
pub async fn read_everything(world: &World, families: &[Family], lost: &[Span]) {
    for family in families {
        if family.application.spans_tags() {
            scattered::read_at_last(world, family, lost).await;
            continue;
        }
        let is_stale = lost.iter().any(|span| span.contains(&family.key));
        let ending = User {
            world,
            client: 0,
            family,
        }
        .read_within(is_stale, PROGRESS_WITHIN)
        .await;
        assert!(
            ending.is_done(),
            "a healed cluster serves {:?}: {ending:?}",
            family.key
        );
    }
}

/// Waits until the cluster is whole and no group sends or writes anything.
pub fn demand_rest(cluster: &mut Cluster, is_coordinated: bool) {
    let deadline = cluster.now() + micros(IDLE_WITHIN);
    loop {
        switch_off_removed_nodes(cluster);
        let before = cluster.work();
        let stirred = cluster.run_within(SILENCE, |cluster| cluster.work() != before);
        let unrest = match stirred {
            true => Err("idle groups send and write nothing".to_owned()),
            false => check_whole(cluster, is_coordinated),
        };
        let Err(unrest) = unrest else {
            return;
        };
        assert!(
            cluster.now() < deadline,
            "a healed cluster comes to rest: {unrest}"
        );
        cluster.run_for(SILENCE / 8);
    }
}

fn switch_off_removed_nodes(cluster: &mut Cluster) {
    for node in cluster.node_ids() {
        if cluster
            .directory()
            .is_some_and(|directory| directory.is_removed(node))
        {
            cluster.destroy(node);
            cluster.reach("operator: removal");
        }
    }
}

fn check_whole(cluster: &mut Cluster, is_coordinated: bool) -> Result<(), String> {
    if let Some((group, node)) = cluster.laggard() {
        return Err(format!(
            "node {node} catches up\n{}",
            cluster.describe(group)
        ));
    }
    let routes = cluster.routes();
    for node in cluster.node_ids() {
        check_node(cluster, node, |group| &routes[&group])?;
    }
    for (&group, route) in &routes {
        check_group(cluster, route, is_coordinated)
            .map_err(|claim| format!("{claim}: {route:?}\n{}", cluster.describe(group)))?;
    }

    if is_coordinated {
        check_commands(cluster)?;
    }

    let directory = cluster.directory().ok_or("there is a directory")?;
    let namespaces: Vec<NamespaceId> = directory
        .namespaces()
        .map(|namespace| namespace.id)
        .collect();
    let tiled = cut::tile(&namespaces, routes.into_values().collect());
    tiled
        .map(drop)
        .map_err(|flaw| format!("each key has one group: {flaw:?}"))
}

/// The cluster has finished each command that was begun, or called it off.
fn check_commands(cluster: &Cluster) -> Result<(), String> {
    let unfinished = |overview: Overview| {
        let is_unfinished = |postcondition: &&Postcondition| match postcondition {
            Postcondition::Rebalanced(_) => overview.directory.is_rebalancing(),
            // Later commands undo these, and a node that was unfit leads nothing for a while.
            Postcondition::Led(..) | Postcondition::Drained(_) | Postcondition::Balanced => false,
            _ => matches!(postcondition.remaining(overview), Ok(Some(_))),
        };
        cluster.postconditions.iter().find(is_unfinished).cloned()
    };
    let node = cluster.best_informed().ok_or("there is a directory")?;
    match cluster.look(node, unfinished).flatten() {
        Some(postcondition) => Err(format!("a command is finished: {postcondition:?}")),
        None => Ok(()),
    }
}

fn check_node<'a>(
    cluster: &Cluster,
    node: NodeId,
    newest: impl Fn(GroupId) -> &'a Route,
) -> Result<(), String> {
    if cluster.unanswered(node) > 0 {
        return Err(format!("node {node} answers every call"));
    }
    let mut groups = cluster.routes_on(node).into_iter().map(|route| route.group);
    if let Some(group) = groups.find(|&it| cluster.locks_and_records(node, it) != (0, 0)) {
        return Err(format!(
            "node {node} has no lock or record left in group {group}"
        ));
    }
    if !cluster.is_done_with_transactions(node) {
        return Err(format!("node {node} finishes every transaction"));
    }
    match cluster
        .routes_on(node)
        .iter()
        .find(|route| *route != newest(route.group))
    {
        Some(route) => Err(format!(
            "node {node} frees or updates its replica of {route:?}"
        )),
        None => Ok(()),
    }
}

fn check_group(cluster: &Cluster, route: &Route, is_coordinated: bool) -> Result<(), &'static str> {
    let require = |holds: bool, claim| holds.then_some(()).ok_or(claim);
    let directory = cluster.directory().ok_or("there is a directory")?;
    let (group, namespace) = (route.group, route.span.namespace());
    let nodes = cluster.node_ids();

    require(
        !directory.is_dropped(namespace),
        "a dropped namespace's groups are freed",
    )?;
    let leaders = nodes.iter().filter(|&&node| cluster.leads(node, group));
    require(leaders.count() == 1, "a group has one leader")?;
    if !is_coordinated {
        return Ok(());
    }
    let level = |member: Member| cluster.level_of(member.node, group);
    require(
        route
            .roster
            .members()
            .all(|it| level(it) == Some(Level::LATEST)),
        "every group reaches the cluster's level",
    )?;

    let staying = directory.nodes().filter(|node| node.is_member()).count();
    let wanted = directory.wanted_voters(namespace).unwrap_or(0).min(staying);
    let is_present = |node| directory.node(node).is_some_and(|node| node.is_member());
    require(
        directory.route(group) == Some(route),
        "the directory has the newest route",
    )?;
    require(
        route.roster.voters.len() == wanted,
        "a group has the voters that it should",
    )?;
    require(
        route.roster.members().all(|member| is_present(member.node)),
        "replicas leave a node that is leaving",
    )?;
    match group == GroupId::DIRECTORY {
        true => require(
            route.roster.members().count() == staying,
            "every node holds the directory",
        ),
        false => require(route.roster.learners.is_empty(), "every move ends"),
    }
}

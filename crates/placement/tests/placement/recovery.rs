//! The plan for groups whose quorum is lost.

use std::time::Duration;

use skerry_command::{Level, Timestamp};
use skerry_placement::{
    Cursor, Fitness, GroupReport, NodeReport, Recovery, Release, View, plan_recovery,
};
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Roster, Route};

use crate::rows::Rows;
use crate::toy::Toy;

/// A replica, with the slot up to which it knows the log.
type Replica<'a> = (&'a Route, u64);

/// Plans for a cluster in which only these nodes, with these replicas, are up.
fn plan(rows: &Rows, survivors: &[(u32, &[Replica])]) -> Recovery {
    let (now, directory) = (Duration::ZERO, &rows.directory);
    let mut view = View::default();
    directory.node_ids().for_each(|node| view.miss(now, node));
    for &(node, replicas) in survivors {
        let report = |&(route, chosen): &Replica| GroupReport {
            route: route.clone(),
            round: 1,
            leader: None,
            leading: None,
            chosen,
            salvageable: chosen,
            level: Level::LATEST,
            history_revision: 0,
            history_bytes: 0,
            keys: 0,
            bytes: 0,
            requests: 0,
            request_bytes: 0,
        };
        let report = NodeReport {
            node: NodeId(node),
            cursor: Cursor::default(),
            fresh: true,
            more: false,
            vitals: skerry_placement::Vitals::default(),
            fitness: Fitness::Fit,
            reaches: Vec::new(),
            sync_time: Duration::ZERO,
            elections: 0,
            groups: replicas.iter().map(report).collect(),
            gone: Vec::new(),
            release: Release::current(),
            retired: Vec::new(),
            opening: false,
            drops_synced: Timestamp::default(),
        };
        view.hear(now, report);
    }
    plan_recovery(&view, &view.layout(now, None, directory), directory)
}

/// Five nodes and one group, which has split since `old`. The directory has both halves.
fn after_a_split() -> (Rows, [Route; 3]) {
    let mut rows = Rows::found(&[""; 5], 1, 3);
    let old = rows.directory.route(GroupId(1)).unwrap().clone();
    let at = Key::bucket_start(NamespaceId::DEFAULT, 100);
    let (left, right) = old.span.split(&at).unwrap();
    let half = |group, span, voters: [u32; 3]| Route {
        group: GroupId(group),
        generation: 9,
        span,
        roster: Roster::founding(&voters.map(NodeId), &[]),
    };
    let (parent, child) = (half(1, left, [1, 2, 3]), half(2, right, [2, 4, 5]));
    rows.edit(|directory| directory.copy_routes([&parent, &child]).unwrap());
    (rows, [old, parent, child])
}

#[test]
fn a_cluster_with_every_quorum_needs_no_recovery() {
    let mut toy = Toy::new(3, 4);
    toy.down.insert(NodeId(1));
    let (view, layout) = toy.look();
    assert_eq!(
        plan_recovery(&view, &layout, &toy.rows.directory),
        Recovery::default()
    );
}

#[test]
fn the_replica_that_knows_most_is_chosen_and_the_directory_goes_first() {
    let rows = Rows::found(&[""; 5], 1, 5);
    let [own, data] = [0, 1].map(|id| rows.directory.route(GroupId(id)).unwrap());
    let recovery = plan(
        &rows,
        &[(1, &[(own, 8), (data, 3)]), (2, &[(own, 7), (data, 4)])],
    );

    let chosen = recovery.revivals.iter().map(|it| (it.group.0, it.node.0));
    assert_eq!(Vec::from_iter(chosen), [(0, 1), (1, 2)]);
    assert_eq!(recovery.lost_nodes, [3, 4, 5].map(NodeId));
}

#[test]
fn a_survivor_that_missed_a_split_gets_only_what_no_newer_group_owns() {
    let (rows, [old, parent, child]) = after_a_split();
    let recovery = plan(
        &rows,
        &[(1, &[(&old, 5)]), (4, &[(&child, 9)]), (5, &[(&child, 9)])],
    );
    assert_eq!(recovery.revivals.len(), 1);
    assert_eq!(recovery.revivals[0].span, parent.span);
}

#[test]
fn a_survivor_that_missed_a_split_stands_in_for_a_child_that_is_wholly_lost() {
    let (rows, [old, _, child]) = after_a_split();
    let recovery = plan(&rows, &[(1, &[(&old, 5)])]);
    assert_eq!(recovery.revivals[0].span, old.span);
    assert!(recovery.lost_groups.contains(&child.group));
    assert_eq!(recovery.refoundings, []);
}

#[test]
fn a_span_with_no_survivor_starts_again_above_every_old_generation() {
    let (rows, [_, parent, child]) = after_a_split();
    let recovery = plan(&rows, &[(1, &[(&parent, 9)]), (3, &[(&parent, 9)])]);
    assert_eq!(recovery.refoundings[0].span, child.span);
    assert!(recovery.refoundings[0].generation > child.generation);
}

#[test]
fn a_survivor_that_never_learnt_that_it_votes_alone_is_revived() {
    let mut rows = Rows::found(&[""; 2], 1, 2);
    let known = rows.directory.route(GroupId(1)).unwrap().clone();
    let mut newest = known.clone();
    newest.generation += 1;
    newest.roster.version += 1;
    newest.roster.voters.truncate(1);
    rows.edit(|directory| directory.copy_routes([&newest]).unwrap());

    let is_revived = |route| {
        let recovery = plan(&rows, &[(1, &[(route, 5)])]);
        let lost = recovery.revivals.iter().any(|it| it.group == known.group);
        lost && recovery.lost_nodes == [NodeId(2)]
    };
    assert!(is_revived(&known));
    assert!(!is_revived(&newest));
}

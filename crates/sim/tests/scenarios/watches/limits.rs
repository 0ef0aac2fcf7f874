//! What watchers may cost a node.

use skerry_command::history::LONGEST_WAIT;
use skerry_placement::{OperatorCommand, plan_command};
use skerry_router::GroupId;
use skerry_sim::{Cluster, Room, Setup};
use skerry_watch::{Limits, Start, WatchError};

use super::fixtures::{
    AN_HOUR, everything, follow, keeping, put_all, set_history, values, with_history,
};
use crate::fixtures::{A, B, SECOND};

/// The size of a page, and more than that of an event.
const PAGE_BYTES: usize = 200;

fn limited(limit: impl FnOnce(&mut Limits)) -> Cluster {
    let mut setup = Setup::new(3, 2);
    setup.state.history_row_bytes = PAGE_BYTES;
    limit(&mut setup.watches);
    keeping(AN_HOUR, Cluster::start_with(setup))
}

#[test]
fn watchers_that_take_nothing_stay_within_the_bytes_and_lose_nothing() {
    const EACH: usize = 1_000;
    const ALL: usize = 3_000;
    let mut cluster = limited(|it| (it.watcher_bytes, it.bytes) = (EACH, ALL));
    let (alone, _) = follow(&mut cluster, B, everything());
    let crowd = [A; 8].map(|node| follow(&mut cluster, node, everything()).0);
    let (eager, _) = follow(&mut cluster, A, everything());

    for number in 0..100 {
        put_all(&mut cluster, number..number + 1);
        assert_eq!(values(&mut cluster, eager, 1).0, [number]);
        assert!(cluster.watch_stats(A).bytes <= ALL);
        assert!(cluster.watch_stats(B).bytes < EACH + PAGE_BYTES);
    }
    for watch in crowd.into_iter().chain([alone]) {
        assert_eq!(values(&mut cluster, watch, 100).0, Vec::from_iter(0..100));
    }
    assert_eq!(cluster.watch_stats(A).bytes, 0);
}

#[test]
fn a_watcher_past_the_limit_is_refused_until_another_leaves_and_the_last_leaves_nothing() {
    let mut cluster = limited(|it| it.watchers = 2);
    let [first, second] = [A; 2].map(|node| follow(&mut cluster, node, everything()).0);
    let refusal = cluster.watch(A, everything(), &Start::Now).unwrap_err();
    assert_eq!(refusal, WatchError::TooMany(2));

    cluster.close_watch(first);
    let (third, _) = follow(&mut cluster, A, everything());
    put_all(&mut cluster, 0..3);
    assert_eq!(values(&mut cluster, second, 3).0, [0, 1, 2]);

    cluster.close_watch(second);
    cluster.close_watch(third);
    assert!(
        cluster.run_within(LONGEST_WAIT + SECOND, |it| it.watch_stats(A)
            == Default::default())
    );
}

#[test]
fn a_group_is_not_split_while_a_node_has_no_room_to_copy_its_history() {
    let mut cluster = with_history(1);
    put_all(&mut cluster, 0..50);
    cluster.set_room(B, Room::Full);
    cluster.run_for(10 * SECOND);

    let (group, at) = (GroupId(1), None);
    let split = OperatorCommand::Split { group, at };
    let plan = |cluster: &Cluster| cluster.look(A, |it| plan_command(it, &split)).unwrap();
    let refusal = plan(&cluster).unwrap_err().to_string();
    assert!(refusal.contains("node 2 has no room"), "{refusal}");

    set_history(&mut cluster, "default", None);
    cluster.run_for(10 * SECOND);
    assert!(plan(&cluster).is_ok());
}

//! Watches that meet snapshots, partitions, crashes and recoveries.

use skerry_command::Scan;
use skerry_engine::Event;
use skerry_router::{Key, NamespaceId};
use skerry_sim::{Cluster, Job, Part, key};
use skerry_watch::WatchError;

use super::fixtures::{
    AN_HOUR, all_of, create, events, everything, failure, follow, keeping, next, put_all, resume,
    values,
};
use crate::fixtures::{
    A, B, C, GROUP, SECOND, count, led_by_a, outrun_the_log, restart_all_after_a_power_cut, starve,
    with_a_small_log,
};

#[test]
fn a_leader_that_was_made_from_a_snapshot_serves_the_events_before_and_after_it() {
    let mut cluster = keeping(AN_HOUR, with_a_small_log());
    let keys = || Scan::new(NamespaceId::DEFAULT, b"n", b"", None);
    let (live, token) = follow(&mut cluster, C, keys());
    cluster.put("n1", "1");
    cluster.converge();

    let lag = starve(&mut cluster, C, GROUP);
    cluster.put("n2", "2");
    outrun_the_log(&mut cluster, GROUP);
    cluster.put("n3", "3");
    cluster.lift(lag);
    cluster.converge();
    assert_eq!(count(&cluster, C, Event::Installed), 1);
    cluster.hand_over(GROUP, C);
    cluster.put("n4", "4");

    let resumed = resume(&mut cluster, B, keys(), &token);
    for watch in [live, resumed] {
        assert_eq!(values(&mut cluster, watch, 4).0, [1, 2, 3, 4]);
    }
}

#[test]
fn a_leader_that_is_cut_off_cannot_look_idle() {
    let mut cluster = keeping(AN_HOUR, led_by_a());
    let (beside, token) = follow(&mut cluster, A, everything());
    let (elsewhere, _) = follow(&mut cluster, B, everything());
    cluster.run_for(SECOND / 10);
    cluster.isolate(A);
    cluster.run_until(|it| it.leader(GROUP).is_some_and(|leader| leader != A));
    cluster.put("a", "1");

    assert_eq!(values(&mut cluster, elsewhere, 1).0, [1]);
    let error = failure(&mut cluster, beside);
    assert!(matches!(error, WatchError::Unavailable(_)), "{error}");
    let resumed = resume(&mut cluster, C, everything(), &token);
    assert_eq!(values(&mut cluster, resumed, 1).0, [1]);
}

#[test]
fn a_power_cut_before_the_sync_of_a_split_loses_no_history() {
    let mut cluster = keeping(AN_HOUR, led_by_a());
    let (_, token) = follow(&mut cluster, A, everything());
    put_all(&mut cluster, 0..50);
    let (child, split) = cluster.plan_split(&key("key1"));
    for node in [A, B, C] {
        cluster.stall(node, &[Part::Store]);
    }
    let split = cluster.begin(split);
    cluster.run_until(|it| it.route(GROUP).span != everything().span);
    assert!(cluster.replica(A, child).is_none());

    restart_all_after_a_power_cut(&mut cluster);
    assert!(cluster.finish(split).is_done());
    put_all(&mut cluster, 50..100);
    let watch = resume(&mut cluster, B, everything(), &token);
    assert_eq!(values(&mut cluster, watch, 100).0, Vec::from_iter(0..100));
    cluster.converge();
}

#[test]
fn a_recovery_ends_old_tokens_even_once_the_group_has_passed_them() {
    let mut cluster = keeping(AN_HOUR, led_by_a());
    let (watch, _) = follow(&mut cluster, A, everything());
    cluster.converge();
    let lag = starve(&mut cluster, C, GROUP);
    cluster.put("lost", "1");
    let (_, token) = values(&mut cluster, watch, 1);

    [A, B].into_iter().for_each(|node| cluster.destroy(node));
    cluster.run_for(2 * SECOND);
    cluster.lift(lag);
    cluster.recover();
    assert_eq!(cluster.get("lost"), None);
    let (fresh, _) = follow(&mut cluster, C, everything());
    cluster.put("new", "2");

    let old = resume(&mut cluster, C, everything(), &token);
    assert_eq!(next(&mut cluster, old), Err(WatchError::Recovered));
    assert_eq!(values(&mut cluster, fresh, 1).0, [2]);
}

#[test]
fn a_span_that_is_founded_again_ends_old_watches_and_tokens() {
    let mut cluster = Cluster::start(3, 1);
    let namespace = create(&mut cluster, "app", 1);
    let key = Key::new(namespace, b"key");
    let holder = cluster.route_of(&key).unwrap().roster.voters[0].node;
    let other = if holder == A { B } else { A };
    let (watch, _) = follow(&mut cluster, other, all_of(namespace));
    cluster.perform(Job::put(&key, "lost"));
    let (_, token) = events(&mut cluster, watch, 1);

    cluster.destroy(holder);
    cluster.run_for(2 * SECOND);
    let early = resume(&mut cluster, other, all_of(namespace), &token);
    assert_eq!(cluster.recover().refoundings.len(), 1);
    assert_eq!(next(&mut cluster, early), Err(WatchError::Recovered));

    assert!(cluster.perform(Job::put(&key, "new")).is_done());
    let late = resume(&mut cluster, other, all_of(namespace), &token);
    assert_eq!(next(&mut cluster, late), Err(WatchError::Recovered));
}

#[test]
fn a_leader_with_waiting_reads_stops_at_once_and_their_watchers_go_on() {
    let mut cluster = keeping(AN_HOUR, led_by_a());
    let watches = [B, C].map(|node| follow(&mut cluster, node, everything()).0);
    cluster.run_for(SECOND / 10);
    assert_eq!(cluster.unanswered(A), 2);

    cluster.stop(A);
    let is_done = |it: &mut Cluster| it.engine(A).is_quiet() && it.unanswered(A) == 0;
    assert!(cluster.run_within(SECOND / 4, is_done));
    cluster.crash(A);
    cluster.put("a", "1");
    for watch in watches {
        assert_eq!(values(&mut cluster, watch, 1).0, [1]);
    }
}

//! Disks that fill.

use skerry_command::{Expiry, Level, Verb};
use skerry_engine::Event;
use skerry_paxos::Message;
use skerry_placement::reasons_not_to_stop;
use skerry_router::{GroupId, NodeId};
use skerry_sim::{Cluster, Ending, Interception, Job, Part, Room, Setup, key};

use crate::fixtures::{
    A, B, C, GROUP, SECOND, count, held, led_by_a, outrun_the_log, problems, small_log,
    start_led_by_a, starve, with_a_small_log, write,
};

fn fill_all(cluster: &mut Cluster, room: Room) {
    for node in cluster.node_ids() {
        cluster.set_room(node, room);
    }
    cluster.run_for(SECOND);
}

#[track_caller]
fn assert_refused_as_full(cluster: &mut Cluster, job: Job) {
    let ending = cluster.perform(job);
    assert!(
        matches!(&ending, Ending::NotDone(why) if why.contains("room for more data")),
        "{ending:?}"
    );
}

#[test]
fn full_disks_refuse_new_data_and_nothing_else() {
    for room in [Room::Full, Room::Exhausted] {
        let mut cluster = led_by_a();
        cluster.put("kept", "1");
        cluster.put("deleted", "1");
        cluster.perform(Job::put_expiring(
            &key("brief"),
            "1",
            Expiry::After(2_000_000),
        ));
        fill_all(&mut cluster, room);

        assert_refused_as_full(&mut cluster, Job::put(&key("new"), "1"));
        assert_refused_as_full(&mut cluster, Job::append(&key("kept"), "1"));
        assert_eq!(problems(&cluster), ["disk_full"]);

        let delete = Job::one(&key("deleted"), Verb::Delete { check: None });
        assert!(cluster.perform(delete).is_done());
        cluster.edit(|it| ((), it.set_setting("balancer.paused", "true").ok()));
        cluster.run_for(2 * SECOND);
        let left = ["kept", "deleted", "brief", "new"].map(|name| cluster.get(name).is_some());
        assert_eq!(left, [true, false, false, false]);

        fill_all(&mut cluster, Room::Plenty);
        cluster.put("new", "1");
        cluster.converge();
        assert_eq!(problems(&cluster), [""; 0]);
    }
}

#[test]
fn a_change_of_expiry_passes_the_mark_but_not_the_floor() {
    let mut cluster = led_by_a();
    cluster.put("a", "1");
    let expire = || {
        let (expiry, guard, check) = (Expiry::After(1 << 40), Default::default(), None);
        Job::one(
            &key("a"),
            Verb::Expire {
                expiry,
                guard,
                check,
            },
        )
    };
    fill_all(&mut cluster, Room::Full);
    assert!(cluster.perform(expire()).is_done());

    cluster.set_room(B, Room::Exhausted);
    cluster.set_room(C, Room::Exhausted);
    cluster.run_for(SECOND);
    assert_refused_as_full(&mut cluster, expire());
}

#[test]
fn commands_that_copy_values_do_not_pile_up_before_a_disk_fills() {
    let mut cluster = led_by_a();
    fill_all(&mut cluster, Room::Little);
    cluster.stall(A, &[Part::Apply]);
    let appends = Vec::from_iter((0..10).map(|_| {
        cluster.run_for(SECOND / 50);
        cluster.begin(Job::append(&key("a"), "x"))
    }));

    fill_all(&mut cluster, Room::Full);
    cluster.resume(A);
    let done = appends
        .into_iter()
        .filter(|&it| cluster.finish(it).is_done());
    assert_eq!(done.count(), 1);
    assert_eq!(cluster.get("a").as_deref(), Some("x"));
}

/// C accepts ten appends, and its disk all but runs out with the first that it applies.
fn run_out_among_appends(cluster: &mut Cluster) {
    cluster.set_room(C, Room::Little);
    cluster.run_for(SECOND);
    cluster.stall(C, &[Part::Apply]);
    for _ in 0..10 {
        assert!(cluster.perform(Job::append(&key("a"), "x")).is_done());
    }
    cluster.run_for(SECOND / 10);

    cluster.set_room(C, Room::Spent);
    cluster.resume(C);
    cluster.run_for(6 * SECOND);
    assert_eq!(held(cluster, C, GROUP, "a").as_deref(), Some("x"));
}

#[test]
fn a_follower_applies_commands_that_copy_values_only_while_it_has_room() {
    let mut cluster = led_by_a();
    run_out_among_appends(&mut cluster);
    cluster.crash(C);
    cluster.restart(C);
    cluster.run_for(5 * SECOND);
    assert_eq!(held(&mut cluster, C, GROUP, "a").as_deref(), Some("x"));

    cluster.set_room(C, Room::Plenty);
    cluster.converge();
    assert_eq!(held(&mut cluster, C, GROUP, "a").unwrap().len(), 10);
}

#[test]
fn a_follower_that_cannot_apply_votes_only_until_its_log_is_full() {
    let mut cluster = with_a_small_log();
    run_out_among_appends(&mut cluster);
    cluster.crash(B);
    let delete = || Job::one(&key(&"k".repeat(200)), Verb::Delete { check: None });

    let served = (0..500).take_while(|_| cluster.perform(delete()).is_done());
    let served = served.count();
    assert!((1..500).contains(&served), "{served}");

    cluster.set_room(C, Room::Plenty);
    assert!(cluster.perform(delete()).is_done());
}

#[test]
fn at_level_1_a_follower_that_cannot_apply_a_split_votes_in_the_child_once_it_has_room() {
    let mut cluster = start_led_by_a(Setup {
        level: Level::ONE,
        ..Setup::new(3, 1)
    });
    run_out_among_appends(&mut cluster);
    let child = cluster.split(&key("moved"));
    cluster.put("moved", "1");
    cluster.crash(B);

    let read = Job::get(&key("moved")).within(10 * SECOND);
    assert!(!cluster.perform(read).is_done());
    assert!(!cluster.has_quorum(&cluster.route(child)));
    assert!(cluster.has_quorum(&cluster.route(GROUP)));

    cluster.set_room(C, Room::Plenty);
    assert!(cluster.has_quorum(&cluster.route(child)));
    assert_eq!(cluster.get("moved").as_deref(), Some("1"));
}

#[test]
fn a_leader_copies_no_more_values_while_it_has_yet_to_apply_those_of_other_leaders() {
    let mut cluster = Cluster::start_with(Setup::new(3, 2));
    let other = GroupId(2);
    cluster.hand_over(GROUP, A);
    cluster.hand_over(other, B);
    let [ours, theirs] = [GROUP, other].map(|it| key(&cluster.names_in(it).next().unwrap()));
    cluster.set_room(A, Room::Little);
    cluster.stall(A, &[Part::Apply]);
    for _ in 0..10 {
        assert!(cluster.perform(Job::append(&theirs, "x")).is_done());
    }

    let chosen = cluster.replica(A, GROUP).unwrap().chosen();
    let append = cluster.begin(Job::append(&ours, "x"));
    cluster.run_for(SECOND / 2);
    assert_eq!(cluster.replica(A, GROUP).unwrap().chosen(), chosen);
    cluster.resume(A);
    assert!(cluster.finish(append).is_done());
}

#[test]
fn a_deposed_leader_that_cannot_apply_its_own_slots_lets_their_callers_go() {
    let mut cluster = led_by_a();
    cluster.stall(A, &[Part::Log]);
    let append = cluster.begin(Job::append(&key("a"), "x"));
    cluster.run_for(SECOND / 50);
    cluster.set_room(A, Room::Spent);
    cluster.run_until(|it| it.leader(GROUP).is_some_and(|leader| leader != A));
    cluster.resume(A);

    assert!(cluster.finish(append).is_done());
    assert_eq!(cluster.engine(A).stats().queue_bytes, 0);
}

#[test]
fn a_follower_that_has_no_room_to_apply_its_way_to_the_deletions_is_built_again() {
    let mut cluster = led_by_a();
    cluster.coordinate(true);
    let names = Vec::from_iter((0..100).map(|number| format!("large {number}")));
    for name in &names {
        cluster.put(name, &"x".repeat(400));
    }
    cluster.converge();
    run_out_among_appends(&mut cluster);

    for name in &names {
        let delete = Job::one(&key(name), Verb::Delete { check: None });
        assert!(cluster.perform(delete).is_done());
    }
    cluster.run_until(|it| it.replica(C, GROUP).is_none());
}

#[test]
fn a_replica_that_has_no_room_to_hear_of_deletions_is_built_again() {
    let mut cluster = with_a_small_log();
    cluster.coordinate(true);
    let names = Vec::from_iter((0..40).map(|number| format!("large {number}")));
    for name in &names {
        cluster.put(name, &"x".repeat(1000));
    }
    cluster.converge();
    cluster.set_room(C, Room::Exhausted);
    outrun_the_log(&mut cluster, GROUP);
    let has_replica = |cluster: &Cluster| cluster.replica(C, GROUP).is_some();
    assert!(!cluster.run_within(10 * SECOND, |it| !has_replica(it)));

    for name in &names {
        let delete = Job::one(&key(name), Verb::Delete { check: None });
        assert!(cluster.perform(delete).is_done());
    }
    cluster.run_until(|it| !has_replica(it));
    cluster.set_room(C, Room::Plenty);
    cluster.run_until(|it| has_replica(it) && problems(it).is_empty());
}

#[test]
fn two_of_five_replicas_that_have_no_room_are_both_built_again() {
    let mut setup = small_log(Setup::new(5, 1));
    (setup.replicas, setup.coordinator) = (5, true);
    let mut cluster = start_led_by_a(setup);
    let names = Vec::from_iter((0..40).map(|number| format!("large {number}")));
    for name in &names {
        cluster.put(name, &"x".repeat(1000));
    }
    cluster.converge();
    let full = [NodeId(4), NodeId(5)];
    for node in full {
        cluster.set_room(node, Room::Exhausted);
    }
    outrun_the_log(&mut cluster, GROUP);

    for name in &names {
        let delete = Job::one(&key(name), Verb::Delete { check: None });
        assert!(cluster.perform(delete).is_done());
    }
    cluster.run_until(|it| full.iter().all(|&node| it.replica(node, GROUP).is_none()));
}

#[test]
fn a_replica_that_has_room_but_is_far_behind_lets_no_other_disk_run_out() {
    let mut cluster = with_a_small_log();
    starve(&mut cluster, C, GROUP);
    outrun_the_log(&mut cluster, GROUP);
    cluster.set_room(B, Room::Exhausted);
    cluster.run_for(SECOND);

    let ending = cluster.perform(Job::put(&key("a"), "1"));
    assert!(matches!(ending, Ending::NotDone(_)), "{ending:?}");
}

#[test]
fn a_group_whose_slots_are_not_chosen_fills_no_queue_for_the_others() {
    let mut setup = Setup::new(3, 2);
    setup.engine.queue_bytes = 2_000;
    let mut cluster = Cluster::start_with(setup);
    let other = GroupId(2);
    cluster.hand_over(GROUP, A);
    cluster.hand_over(other, A);
    cluster.intercept(Interception::Drop, |sent| {
        sent.group == GROUP && matches!(sent.message, Message::Accept { .. })
    });
    for name in Vec::from_iter(cluster.names_in(GROUP).take(20)) {
        cluster.begin(Job::put(&key(&name), &"x".repeat(200)).within(60 * SECOND));
    }

    cluster.run_for(10 * SECOND);
    let name = cluster.names_in(other).next().unwrap();
    cluster.put(&name, &"x".repeat(200));
}

/// A leads again, `pause` milliseconds after a write, and may still have votes from its last leadership.
fn with_a_leader_that_was_once_cut_off(pause: u32) -> Cluster {
    let mut cluster = led_by_a();
    cluster.isolate(A);
    for sequence in 1..=8 {
        let request = write(&cluster, sequence, Job::put(&key("lost"), "1"));
        cluster.call(A, GROUP, request);
        cluster.run_for(SECOND / 100);
    }
    cluster.run_until(|it| it.leader(GROUP).is_some_and(|leader| leader != A));
    cluster.heal();
    cluster.run_for(SECOND);

    // If A's own promise waits for a second fsync, it wins without it, and inherits none of its votes.
    cluster.put("a", "1");
    cluster.run_for(SECOND / 1000 * pause);
    cluster.set_sync_time(A, Some(SECOND / 15));
    cluster.hand_over(GROUP, A);
    cluster.run_for(SECOND);
    cluster
}

#[test]
fn a_leader_with_old_votes_beyond_its_chosen_prefix_is_not_taken_for_blocked() {
    let mut tries = (0..40).map(with_a_leader_that_was_once_cut_off);
    let has_old_votes = |cluster: &Cluster| {
        let replica = cluster.replica(A, GROUP).unwrap();
        replica.last() > replica.chosen()
    };
    let mut cluster = tries.find(has_old_votes).unwrap();

    cluster.run_for(10 * SECOND);
    cluster.put("a", "2");
}

#[test]
fn a_voter_with_no_room_for_its_snapshot_still_lets_reads_and_deletions_through() {
    let mut cluster = with_a_small_log();
    cluster.put("kept", "1");
    cluster.put("deleted", "1");
    cluster.set_room(B, Room::Full);
    let rule = starve(&mut cluster, B, GROUP);
    for number in 0..100 {
        cluster.put(&format!("large {number}"), &"x".repeat(1000));
    }
    cluster.lift(rule);
    cluster.run_until(|it| count(it, B, Event::NoRoomForSnapshot) > 0);

    cluster.crash(C);
    let delete = Job::one(&key("deleted"), Verb::Delete { check: None });
    assert!(cluster.perform(delete).is_done());
    assert_eq!(cluster.get("kept").as_deref(), Some("1"));
}

#[test]
fn a_group_whose_slots_are_not_chosen_still_serves_reads() {
    let mut cluster = led_by_a();
    cluster.put("a", "1");
    cluster.intercept(Interception::Drop, |sent| {
        sent.group == GROUP && matches!(sent.message, Message::Accept { .. })
    });
    cluster.begin(Job::put(&key("b"), "1"));
    cluster.run_for(10 * SECOND);
    assert_eq!(cluster.get("a").as_deref(), Some("1"));
}

#[test]
fn groups_take_turns_to_copy_values_on_a_disk_with_little_room() {
    let mut setup = Setup::new(3, 2);
    setup.engine.slot_bytes = 1;
    let mut cluster = Cluster::start_with(setup);
    let groups = [GROUP, GroupId(2)];
    groups.into_iter().for_each(|it| cluster.hand_over(it, A));
    let [busy, other] = groups.map(|it| key(&cluster.names_in(it).next().unwrap()));
    fill_all(&mut cluster, Room::Little);

    let appends = Vec::from_iter((0..100).map(|_| cluster.begin(Job::append(&busy, "x"))));
    cluster.run_until(|it| appends.iter().any(|&job| it.ending(job).is_some()));
    assert!(cluster.perform(Job::append(&other, "x")).is_done());
    let ended = appends.iter().filter(|&&it| cluster.ending(it).is_some());
    assert!(ended.count() < 10);
}

#[test]
fn a_full_leader_hands_over_and_writes_go_on() {
    let mut cluster = led_by_a();
    cluster.set_room(A, Room::Full);
    cluster.put("a", "1");
    assert_ne!(cluster.leader(GROUP), Some(A));

    let reasons = cluster.look(A, |it| reasons_not_to_stop(it, B));
    assert!(reasons.unwrap().unwrap()[0].contains("no quorum with room"));
    cluster.set_room(B, Room::Full);
    cluster.run_for(SECOND);
    assert_refused_as_full(&mut cluster, Job::put(&key("a"), "2"));
}

#[test]
fn a_follower_below_its_floor_takes_no_data_and_catches_up_once_it_has_room() {
    let mut cluster = with_a_small_log();
    cluster.put("a", "old");
    cluster.converge();
    cluster.set_room(C, Room::Exhausted);
    outrun_the_log(&mut cluster, GROUP);
    cluster.put("a", "new");
    cluster.run_for(2 * SECOND);

    assert_eq!(held(&mut cluster, C, GROUP, "a").as_deref(), Some("old"));
    assert!(count(&cluster, C, Event::NoRoomForValue) > 0);
    assert!(count(&cluster, C, Event::NoRoomForSnapshot) > 0);
    assert_eq!(count(&cluster, C, Event::Installed), 0);

    cluster.set_room(C, Room::Plenty);
    cluster.converge();
    assert_eq!(held(&mut cluster, C, GROUP, "a").as_deref(), Some("new"));
}

#[test]
fn no_replica_moves_to_a_full_disk_and_replicas_move_off_one() {
    let mut cluster = Cluster::start_with(Setup {
        coordinator: true,
        ..Setup::new(3, 4)
    });
    cluster.edit(|it| ((), it.set_setting("balancer.paused", "true").ok()));
    let newcomer = cluster.join();
    cluster.set_room(newcomer, Room::Full);
    cluster.run_for(SECOND);
    cluster.edit(|it| ((), it.set_setting("balancer.paused", "false").ok()));
    let data_on = |cluster: &Cluster, node| {
        let routes = cluster.routes().into_values().skip(1);
        routes.filter(|it| it.roster.has_voter_on(node)).count()
    };
    cluster.run_for(10 * SECOND);
    assert_eq!(data_on(&cluster, newcomer), 0);

    fill_all(&mut cluster, Room::Exhausted);
    cluster.set_room(newcomer, Room::Plenty);
    cluster.edit(|it| ((), it.begin_removal(C).ok()));
    cluster.run_until(|cluster| data_on(cluster, C) == 0);
}

//! Coordinators that die or are slow, steps that come late, and requests that come twice.

use std::collections::BTreeSet;

use skerry_command::commit::{AttemptId, Prepare, Step, Verdict};
use skerry_command::{Action, Invalid, Transaction};
use skerry_router::{GroupId, NodeId};
use skerry_sim::{Cluster, Ending, Job, Part, Setup, key};

use super::fixtures::{
    HOME, OTHER, add, add_one_to_each, all_led_by_a, await_no_trace, locks, names, patient,
    records, resume_and_commit, send, stall_once_prepared, values,
};
use crate::fixtures::{A, B, C, SECOND, write};

const GROUPS: [GroupId; 3] = [HOME, OTHER, GroupId(3)];

/// Kills a coordinator at the given step of a transaction, if it has so many. A step is any change
/// in what A holds, or in how many answers the coordinator has had. Says whether it took effect.
fn kill_at(coordinator: NodeId, step: usize) -> Option<bool> {
    let mut cluster = all_led_by_a(Setup::new(3, 3));
    let names: [String; 3] = names(&cluster);
    let ticket = send(&mut cluster, coordinator, 1, add_one_to_each(&names));

    let mut seen = BTreeSet::new();
    let is_reached = cluster.run_within(SECOND / 5, |cluster| {
        let reached = cluster.reached().into_iter();
        let answers = reached.filter(|(path, _)| path.starts_with("step: "));
        let held = GROUPS.map(|it| cluster.locks_and_records(A, it));
        seen.insert((held, answers.map(|(_, count)| count).sum::<u64>()));
        seen.len() > step
    });
    if !is_reached {
        return None;
    }

    cluster.cut_power(coordinator);
    let leaders = GROUPS.map(|group| (cluster.await_leader(group), group));
    cluster.run_for(2 * SECOND);
    let left = leaders.map(|(leader, group)| locks(&cluster, leader, group));
    assert_eq!(left, [0; 3], "node {coordinator} at step {step}");

    let values = values(&mut cluster, &names);
    let (is_whole, is_absent) = (values == ["1"; 3], values == [""; 3]);
    assert!(
        is_whole || (is_absent && cluster.response(ticket).is_none()),
        "node {coordinator} at step {step} leaves {values:?}"
    );
    await_no_trace(&mut cluster);
    Some(is_whole)
}

#[test]
fn a_coordinator_that_dies_at_any_step_leaves_all_or_nothing_and_soon_no_lock() {
    // A takes its groups' leaderships with it.
    for coordinator in [C, A] {
        let effects = Vec::from_iter((0..).map_while(|step| kill_at(coordinator, step)));
        assert!(effects.len() > 8 && effects.is_sorted(), "{effects:?}");
        assert!(
            effects.contains(&false) && effects.contains(&true),
            "{effects:?}"
        );
    }
}

#[test]
fn a_decision_that_comes_after_an_inquiry_commits_nothing_even_in_a_new_home() {
    for splits in [false, true] {
        let mut cluster = all_led_by_a(Setup::new(3, 2));
        let names: [String; 2] = names(&cluster);
        let ticket = stall_once_prepared(&mut cluster, add_one_to_each(&names));
        cluster.put(&names[1], "100");
        if splits {
            cluster.split(&key(&names[0]));
        }
        cluster.run_for(2 * SECOND);

        resume_and_commit(&mut cluster, ticket);
        assert_eq!(values(&mut cluster, &names), ["1", "101"]);
        assert_eq!(cluster.transaction_counts(C).conflicts, 1);
    }
}

#[test]
fn a_prepare_that_comes_after_its_resolve_changes_nothing_and_loses_its_lock() {
    let mut cluster = all_led_by_a(Setup::new(3, 2));
    let [home, other] = names(&cluster);
    let attempt = AttemptId {
        number: cluster.cluster_clock(A).unwrap(),
        coordinator: 1,
    };
    let step = |step| Job::new(Action::Step(Box::new(step)));
    let resolve = step(Step::Resolve {
        attempt,
        verdict: Verdict::Abort,
        keys: vec![key(&other)],
    });
    let prepare = step(Step::Prepare(Prepare {
        attempt,
        home: key(&home),
        parts: vec![Transaction {
            then: vec![add(&other, 1)],
            ..Transaction::default()
        }],
        waits: true,
        overtaken: 0,
    }));
    let prepare = write(&cluster, 1, prepare);
    assert!(cluster.perform(resolve).is_done());

    // The second copy is a repeat, and so must not lock the key again.
    for expected in [1, 0] {
        let ticket = cluster.call(A, OTHER, prepare.clone());
        cluster.await_response(ticket).unwrap();
        assert_eq!(locks(&cluster, A, OTHER), expected);
        assert_eq!(cluster.get(&other), None);
    }
}

#[test]
fn a_recovery_that_loses_a_decision_frees_its_locks_and_undoes_their_writes() {
    let mut setup = Setup::new(3, 2);
    (setup.replicas, setup.coordinator) = (1, true);
    let mut cluster = Cluster::start_with(setup);
    let names: [String; 2] = names(&cluster);
    let [home, other] = [HOME, OTHER].map(|it| cluster.await_leader(it));
    assert_ne!(home, other);
    cluster.put(&names[1], "5");
    cluster.converge();

    send(&mut cluster, home, 1, add_one_to_each(&names));
    cluster.run_until(|it| records(it, home, HOME) > 0);
    cluster.destroy(home);
    cluster.run_for(5 * SECOND);
    assert_eq!(locks(&cluster, other, OTHER), 1);

    cluster.recover();
    assert_eq!(values(&mut cluster, &names), ["", "5"]);
}

#[test]
fn a_request_that_several_nodes_coordinate_takes_effect_once() {
    let mut cluster = all_led_by_a(Setup::new(3, 3));
    let names: [String; 3] = names(&cluster);
    let request = write(&cluster, 1, add_one_to_each(&names));

    let tickets = [A, B, B, C].map(|node| cluster.call(node, HOME, request.clone()));
    let outcomes = tickets.map(|it| cluster.await_response(it).unwrap());
    assert!(outcomes.iter().all(|it| *it == outcomes[0]), "{outcomes:?}");

    // The answers are the first ones, whatever the keys hold by now.
    cluster.put(&names[2], "word");
    await_no_trace(&mut cluster);
    let late = cluster.call(C, HOME, request);
    assert_eq!(cluster.await_response(late).unwrap(), outcomes[0]);
    assert_eq!(values(&mut cluster, &names), ["1", "1", "word"]);
}

#[test]
fn a_retry_after_its_coordinator_has_died_takes_effect_once() {
    for is_decided in [false, true] {
        let mut cluster = all_led_by_a(Setup::new(3, 2));
        let names: [String; 2] = names(&cluster);
        let request = write(&cluster, 1, add_one_to_each(&names));
        cluster.call(C, HOME, request.clone());
        cluster.run_until(|it| locks(it, A, OTHER) > 0 && (records(it, A, HOME) > 0) == is_decided);
        cluster.crash(C);

        let retry = cluster.call(B, HOME, request);
        assert!(Ending::Done(cluster.await_response(retry).unwrap()).succeeded());
        assert_eq!(values(&mut cluster, &names), ["1", "1"]);
    }
}

#[test]
fn an_id_that_is_used_for_another_write_is_refused_and_leaves_no_lock() {
    let mut cluster = all_led_by_a(patient());
    let names: [String; 2] = names(&cluster);
    let (across, plain) = (add_one_to_each(&names), Job::increment(&key(&names[0]), 1));
    let reversed = add_one_to_each(&[names[1].clone(), names[0].clone()]);

    let pairs = [(&across, &reversed), (&across, &plain), (&plain, &across)];
    for (sequence, (first, second)) in (1..).zip(pairs) {
        let responses = [first, second].map(|job| {
            let ticket = send(&mut cluster, A, sequence, job.clone());
            cluster.await_response(ticket).err()
        });
        assert_eq!(responses, [None, Some(Invalid::ReusedId.into())]);
    }
    await_no_trace(&mut cluster);
    assert_eq!(values(&mut cluster, &names), ["3", "2"]);
}

#[test]
fn a_commit_whose_outcome_is_lost_and_forgotten_is_not_sent_afresh() {
    // The home still has its record of the attempt, or its leader has had that forgotten too.
    for (mut setup, kept) in [(patient(), 1), (Setup::new(3, 2), 0)] {
        setup.state.retention = SECOND / 2;
        let mut cluster = all_led_by_a(setup);
        cluster.hand_over(OTHER, C);
        let [home, other] = names(&cluster);
        let names = [other, home];
        assert_eq!(values(&mut cluster, &names), ["", ""]);

        let job = cluster.begin(add_one_to_each(&names));
        cluster.run_until(|it| locks(it, C, OTHER) > 0);
        cluster.lose_replies(A, true);
        cluster.run_until(|it| records(it, A, HOME) > 0);
        cluster.run_for(SECOND * 5 / 4);
        assert_eq!(records(&cluster, A, HOME), kept);
        cluster.lose_replies(A, false);

        assert_eq!(cluster.finish(job), Ending::Unknown);
        assert_eq!(values(&mut cluster, &names), ["1", "1"]);
    }
}

#[test]
fn a_transaction_that_was_too_slow_is_given_longer_the_next_time() {
    let mut cluster = all_led_by_a(Setup::new(3, 2));
    let names: [String; 2] = names(&cluster);
    let ticket = stall_once_prepared(&mut cluster, add_one_to_each(&names));
    cluster.run_for(SECOND + SECOND / 10);
    assert_eq!(locks(&cluster, A, OTHER), 0);

    cluster.resume(C);
    cluster.run_until(|cluster| locks(cluster, A, OTHER) > 0);
    cluster.stall(C, &[Part::Transactions]);
    cluster.run_for(SECOND + SECOND / 10);
    resume_and_commit(&mut cluster, ticket);
    assert_eq!(cluster.transaction_counts(C).conflicts, 1);
}

//! Transactions across groups.

mod coordinators;
mod fixtures;
mod locks;

use skerry_command::{
    Answer, Check, Condition, Level, Mode, Operation, Outcome, Refusal, Request, Transaction, Verb,
};
use skerry_router::GroupId;
use skerry_sim::{Cluster, Ending, Job, JobId, Setup, key};

use self::fixtures::{
    HOME, add, add_one_to_each, all_led_by_a, await_no_trace, names, operation, patient, send,
    stall_once_prepared, together,
};
use crate::fixtures::{A, B, SECOND};

#[test]
fn the_conditions_of_every_group_choose_one_list_for_all() {
    let mut cluster = Cluster::start(3, 3);
    let [a, b, c] = names(&cluster);
    let open = Job::transaction(Transaction {
        conditions: vec![Condition {
            key: key(&c),
            check: Check::Absent,
        }],
        then: vec![add(&c, 3), add(&a, 1), add(&b, 2), add(&c, 3)],
        otherwise: vec![operation(&b, Verb::Get), add(&a, 10)],
        keep_going: false,
    });

    let first = cluster.perform(open.clone());
    let &Answer::Number { version, .. } = &first.answers()[0] else {
        panic!("{first:?}");
    };
    let numbers = [3, 1, 2, 6].map(|value| Answer::Number { version, value });
    assert!(first.succeeded() && first.answers() == numbers, "{first:?}");

    let second = cluster.perform(open);
    assert!(second.is_done() && !second.succeeded());
    assert_eq!(second.items().next().unwrap().version, version);
    assert_eq!(
        [a, b, c].map(|it| cluster.get(&it).unwrap()),
        ["11", "2", "6"]
    );
}

#[test]
fn an_operation_that_fails_in_one_group_changes_nothing_in_any() {
    let mut cluster = Cluster::start(3, 3);
    let [a, b, c] = names(&cluster);
    cluster.put(&b, "word");
    let ending = cluster.perform(Job::transaction(Transaction {
        then: vec![add(&a, 1), add(&c, 1), add(&b, 1)],
        ..Transaction::default()
    }));

    assert!(matches!(
        ending.outcome(),
        Some(Outcome::Aborted { index: 2, .. })
    ));
    assert_eq!([a, c].map(|it| cluster.get(&it)), [None, None]);
}

#[test]
fn ten_thousand_keys_change_together_and_are_read_together() {
    let mut cluster = Cluster::start(3, 4);
    let each = |make: fn(&str) -> Operation| {
        Job::transaction(Transaction {
            then: (0..10_000).map(|it| make(&format!("key{it}"))).collect(),
            ..Transaction::default()
        })
    };
    assert!(cluster.perform(each(|name| add(name, 1))).succeeded());

    let read = cluster.perform(each(|name| operation(name, Verb::Get)));
    assert_eq!(read.items().filter(|it| it.value == "1").count(), 10_000);
}

#[test]
fn a_read_of_several_groups_writes_nothing() {
    let mut cluster = Cluster::start(3, 3);
    let [a, b, c] = names(&cluster);
    cluster.put(&a, "1");
    cluster.put(&c, "3");
    cluster.converge();
    let slots =
        |cluster: &Cluster| [1, 2, 3].map(|it| cluster.replica(A, GroupId(it)).unwrap().last());
    let before = slots(&cluster);

    let read = cluster.perform(Job::get_all(&[a, b, c].map(|it| key(&it))));
    assert_eq!(Vec::from_iter(read.items().map(|it| &it.value)), ["1", "3"]);
    cluster.run_for(SECOND);
    assert_eq!(slots(&cluster), before);
}

#[test]
fn a_cluster_that_is_not_finalized_refuses_and_says_so() {
    let mut cluster = Cluster::start_with(Setup {
        level: Level::ONE,
        ..Setup::new(3, 2)
    });
    for node in cluster.node_ids() {
        cluster.change_release(node, Level::LATEST);
    }
    let [a, b] = names(&cluster);

    for job in [
        together([add(&a, 1), add(&b, 1)]),
        Job::get_all(&[key(&a), key(&b)]),
    ] {
        let ending = cluster.perform(job);
        let says_why = matches!(&ending, Ending::NotDone(why) if why.contains("upgrade finalize"));
        assert!(says_why, "{ending:?}");
    }
    assert_eq!([a, b].map(|it| cluster.get(&it)), [None, None]);
}

#[test]
fn every_caller_on_a_few_hot_keys_makes_progress() {
    let mut cluster = Cluster::start(3, 3);
    for node in cluster.node_ids() {
        cluster.hand_over(GroupId(node.0.into()), node);
    }
    let names: [String; 3] = names(&cluster);
    let [a, b, c] = &names;
    // Each node coordinates some of them. The first caller's plain writes take no lock.
    let jobs = [
        Job::increment(&key(c), 0),
        together([add(a, -1), add(b, 1)]),
        together([add(b, -1), add(a, 1)]),
        together([add(b, -1), add(c, 1)]),
        together([add(c, -1), add(b, 1)]),
        together([add(c, -1), add(a, 1)]),
        together([add(a, -2), add(b, 1), add(c, 1)]),
        together([add(c, -2), add(b, 1), add(a, 1)]),
        Job::get_all(&[b, a, c].map(|it| key(it))),
    ];
    let total = |ending: &Ending| -> i64 {
        let number = |value: &[u8]| str::from_utf8(value).unwrap().parse::<i64>().unwrap();
        ending.items().map(|it| number(&it.value)).sum()
    };

    // Those who are ahead go on, so that the slowest never has the keys to itself.
    let mut callers: [(JobId, u32); 9] = jobs.clone().map(|job| (cluster.begin(job), 0));
    cluster.run_until(|cluster| {
        for (job, (running, done)) in jobs.iter().zip(&mut callers) {
            if let Some(ending) = cluster.ending(*running) {
                assert!(
                    ending.is_done() && total(ending) == 0,
                    "{job:?}: {ending:?}"
                );
                (*running, *done) = (cluster.begin(job.clone()), *done + 1);
            }
        }
        callers.iter().all(|&(_, done)| done >= 5)
    });
    await_no_trace(&mut cluster);
}

#[test]
fn reads_that_wait_for_a_lock_hold_no_more_values_than_the_limit() {
    let mut setup = patient();
    setup.transactions.bytes = 100_000;
    let mut cluster = all_led_by_a(setup);
    let both: [String; 2] = names(&cluster);
    cluster.put(&both[0], &"x".repeat(40_000));
    stall_once_prepared(
        &mut cluster,
        together([add(&both[1], 1), operation(&both[0], Verb::Inspect)]),
    );

    let action = together(both.iter().map(|name| operation(name, Verb::Get))).action;
    let read = Request {
        mode: Mode::Read,
        action,
    };
    let tickets = Vec::from_iter((0..10).map(|_| cluster.call(A, HOME, read.clone())));
    let responses = Vec::from_iter(tickets.into_iter().map(|it| cluster.await_response(it)));
    let turned_away = responses
        .iter()
        .filter(|it| **it == Err(Refusal::Overloaded));
    // Three fill the limit, and the oldest is let past it.
    assert!((6..=7).contains(&turned_away.count()), "{responses:?}");
}

#[test]
fn a_node_that_may_be_behind_does_not_say_that_the_cluster_is_not_finalized() {
    let mut cluster = all_led_by_a(Setup {
        level: Level::ONE,
        ..Setup::new(3, 2)
    });
    let both: [String; 2] = names(&cluster);
    let ticket = send(&mut cluster, B, 1, add_one_to_each(&both));
    let response = cluster.await_response(ticket);
    assert!(
        matches!(response, Err(Refusal::NotLeader { .. })),
        "{response:?}"
    );
}

//! Transactions across groups.

use skerry_command::{Answer, Check, Condition, Expiry, Operation, Outcome, Transaction, Verb};
use skerry_router::GroupId;
use skerry_sim::{Cluster, Job, key};

fn operation(name: &str, verb: Verb) -> Operation {
    let key = key(name);
    Operation { key, verb }
}

fn add(name: &str, by: i64) -> Operation {
    let expiry = Expiry::Keep;
    operation(name, Verb::Increment { by, expiry })
}

/// The name of a key in each of the first so many groups.
fn names<const N: usize>(cluster: &Cluster) -> [String; N] {
    std::array::from_fn(|it| cluster.names_in(GroupId(it as u64 + 1)).next().unwrap())
}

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

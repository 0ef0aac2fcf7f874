//! Syncs, splits, snapshots and removals, with crashes between their steps.

use skerry_command::{Action, Control, Level, Outcome, Refusal, Verb};
use skerry_paxos::Slot;
use skerry_router::{GroupId, Key, NamespaceId, Span};
use skerry_state::{Change, Command, Limits, ReceiveError, Receiver, Report, Size, Task};

use crate::node::*;

fn with_keys(names: &[&str]) -> Node {
    let mut node = Node::new();
    for name in names {
        node.write(put(name, name));
    }
    node
}

fn is_declined(node: &Node, group: GroupId) -> bool {
    let mut reports = node.reports.iter();
    reports.any(|report| matches!(report, Report::Declined(declined) if *declined == group))
}

#[test]
fn data_and_the_applied_slot_are_stored_together() {
    let mut node = Node::new();
    node.answer("count", add(1));
    node.machine.set_log_mark(7);
    node.run([Task::Sync]);
    node.answer("count", add(1));
    node.machine.set_log_mark(8);
    node.settle();
    node.run([Task::Sync]);

    let recovered = node.crash();
    assert_eq!(recovered.groups[0].applied, Slot(1));
    assert_eq!(recovered.log_mark, 7);
    assert_eq!(node.get(PARENT, "count").unwrap(), "1");
}

#[test]
fn a_crash_leaves_the_old_state_or_the_whole_snapshot() {
    let mut sender = with_keys(&["old", "kept"]);
    sender.answer("old", Verb::Delete { check: None });
    sender.write(put("new", [7; 1000]));
    let chunks = sender.chunks(PARENT);

    let mut node = with_keys(&["old"]);
    node.sync();
    let before = node.digest(PARENT);
    node.install(&chunks);
    node.crash();
    assert_eq!(node.digest(PARENT), before);

    node.install(&chunks);
    node.jobs.pop_front().unwrap().run(&node.store).unwrap();
    assert_eq!(node.crash().groups[0].base, Slot(4));
    assert_eq!(node.digest(PARENT), sender.digest(PARENT));
    assert_eq!(node.stored_keys(), ["kept", "new"]);
}

#[test]
fn a_snapshot_whose_sender_dies_is_never_staged() {
    let chunks = with_keys(&["a", "b", "c", "d", "e"]).chunks(PARENT);
    assert!(chunks.len() > 1 && chunks.iter().all(|chunk| chunk.len() <= 109));

    for count in 0..chunks.len() {
        let mut receiver = Receiver::new(&Node::empty().store).unwrap();
        chunks[..count]
            .iter()
            .for_each(|chunk| receiver.push(chunk).unwrap());
        assert!(matches!(receiver.finish(), Err(ReceiveError::Invalid(_))));
    }
}

#[test]
fn a_snapshot_is_unmoved_by_later_writes_and_syncs() {
    let mut sender = with_keys(&["a", "b"]);
    let digest = sender.digest(PARENT);
    let mut snapshot = sender.machine.snapshot(PARENT).unwrap();
    sender.write(put("a", "later"));
    sender.sync();

    let mut node = Node::empty();
    node.install(&std::iter::from_fn(|| snapshot.next_chunk().unwrap()).collect::<Vec<_>>());
    node.settle();
    assert_eq!(node.digest(PARENT), digest);
}

#[test]
fn a_snapshot_that_overlaps_another_group_or_goes_back_is_declined() {
    let mut sender = with_keys(&["a", "x"]);
    let early = sender.chunks(PARENT);
    sender.split(0, "m", CHILD);
    sender.settle();

    let mut node = with_keys(&["a", "x", "y"]);
    node.install(&sender.chunks(CHILD));
    node.install(&early);
    assert!(is_declined(&node, CHILD) && is_declined(&node, PARENT));
    assert!(node.jobs.is_empty());
}

#[test]
fn a_crash_in_a_split_leaves_both_groups_or_only_the_parent() {
    let mut node = with_keys(&["a", "x"]);
    node.sync();
    node.split(0, "m", CHILD);
    assert!(
        !node.applied.contains_key(&CHILD),
        "it opens only once durable"
    );
    let groups = node.crash().groups;
    assert_eq!(groups.len(), 1);
    assert_eq!(groups[0].route.span, Span::of_namespace(ORDERED));

    node.write(put("y", "y"));
    node.split(0, "m", CHILD);
    node.jobs.pop_front().unwrap().run(&node.store).unwrap();
    let groups = node.crash().groups;
    assert_eq!(groups[0].route.span.end, groups[1].route.span.start);
    assert_eq!((groups[1].base, groups[1].size.keys), (Slot(1), 2));
    assert_eq!(node.get(CHILD, "y").unwrap(), "y");
}

#[test]
fn a_snapshot_clears_the_old_wider_span_and_no_neighbour() {
    let mut sender = with_keys(&["a", "p", "x"]);
    sender.split(0, "t", CHILD);
    sender.split(1, "m", GroupId(3));
    sender.settle();
    sender.submit(GroupId(3), None, put("p", "grown")).unwrap();

    let mut node = with_keys(&["a", "p", "x"]);
    node.split(0, "t", CHILD);
    node.install(&sender.chunks(PARENT));
    node.settle();
    assert_eq!(node.stored_keys(), ["a", "x"]);

    sender.settle();
    node.install(&sender.chunks(GroupId(3)));
    node.settle();
    assert_eq!(node.stored_keys(), ["a", "p", "x"]);
}

#[test]
fn a_snapshot_across_a_split_brings_the_newborn_children_that_the_receiver_lacks() {
    let mut sender = with_keys(&["a", "p", "x"]);
    sender.split(0, "t", CHILD);
    sender.split(1, "m", GroupId(3));
    sender.settle();

    let mut behind = with_keys(&["b"]);
    behind.install(&sender.chunks(PARENT));
    behind.settle();
    assert_eq!(behind.stored_keys(), ["a", "p", "x"]);
    assert!(behind.read(CHILD, one("x", Verb::Get)).is_ok());

    let mut halfway = with_keys(&["a", "y"]);
    halfway.split(0, "t", CHILD);
    halfway.install(&sender.chunks(PARENT));
    halfway.settle();
    assert_eq!(halfway.stored_keys(), ["a", "p", "y"]);
}

#[test]
fn a_parent_sends_its_childs_keys_on() {
    let mut node = with_keys(&["x"]);
    let Outcome::Routes(routes) = node.split(0, "m", CHILD) else {
        panic!("no routes");
    };
    let refusal = Err(Refusal::WrongGroup(vec![routes[1].clone()]));
    assert_eq!(node.read(PARENT, one("x", Verb::Get)), refusal);
    assert_eq!(node.submit(PARENT, None, put("x", "lost")), refusal);
}

#[test]
fn a_split_of_an_old_generation_or_inside_a_tag_changes_nothing() {
    let mut node = Node::new();
    let unchanged = Outcome::Routes(vec![route(PARENT, Span::of_namespace(ORDERED))]);
    assert_eq!(node.split(1, "m", CHILD), unchanged);
    assert_eq!(node.split(0, "{tag}m", CHILD), unchanged);
    assert_eq!(node.split(0, "m", PARENT), unchanged);
}

#[test]
fn groups_may_split_again_and_be_removed_before_any_job_has_run() {
    let mut node = with_keys(&["a", "p", "x"]);
    let split = |generation, at, child| Command {
        id: None,
        action: Action::Control(Box::new(Control::Split {
            generation,
            at: key(at),
            child,
        })),
    };
    let slot = node.slot(PARENT, &[split(0, "t", CHILD), split(1, "m", GroupId(3))]);
    node.run([slot, Task::Remove(PARENT), Task::Remove(CHILD)]);
    node.settle();

    assert_eq!(node.stored_keys(), ["p"]);
    assert_eq!(node.machine.stats().buffered_bytes, 0);
    assert_eq!(node.crash().groups.len(), 1);
}

#[test]
fn narrowing_frees_the_keys_on_both_sides() {
    let mut node = with_keys(&["a", "p"]);
    node.sync();
    node.write(put("x", "x"));
    node.control(Control::Narrow(Span {
        start: key("m"),
        end: key("t"),
    }));
    node.run([Task::Create {
        level: Level::LATEST,
        route: route(
            CHILD,
            Span {
                start: key("a"),
                end: key("m"),
            },
        ),
        rows: vec![(key("b"), "b".into())],
    }]);
    node.settle();
    assert_eq!(node.stored_keys(), ["b", "p"]);
}

#[test]
fn a_roster_raises_the_generation_by_as_much_as_its_version() {
    let mut node = Node::new();
    let mut roster = route(PARENT, Span::of_namespace(ORDERED)).roster;
    roster.version = 3;
    let change = Change::Roster(roster);
    node.run([Task::Apply {
        group: PARENT,
        slot: Slot(1),
        change,
        tickets: Vec::new(),
    }]);
    node.sync();
    assert_eq!(node.crash().groups[0].route.generation, 3);
}

#[test]
fn the_directorys_rows_are_reported_whole_and_then_as_they_change() {
    let row = |name: &str| Key::new(NamespaceId::DIRECTORY, name.as_bytes());
    let mut node = Node::empty();
    let create = Task::Create {
        level: Level::LATEST,
        route: route(
            GroupId::DIRECTORY,
            Span::of_namespace(NamespaceId::DIRECTORY),
        ),
        rows: vec![(row("a"), "1".into()), (row("b"), "2".into())],
    };
    node.run([create.clone(), create]);
    node.settle();
    let verb = Verb::Delete { check: None };
    let delete = Action::One(skerry_command::Operation {
        key: row("a"),
        verb,
    });
    node.submit(GroupId::DIRECTORY, None, delete).unwrap();
    node.sync();

    let news = node.reports.iter().filter_map(|report| match report {
        Report::Directory(news) => Some((news.complete, news.rows.len())),
        _ => None,
    });
    assert_eq!(news.collect::<Vec<_>>(), [(true, 2), (false, 1)]);
    assert!(is_declined(&node, GroupId::DIRECTORY));
    assert_eq!(node.crash().directory.rows[0].key, row("b"));
}

#[test]
fn full_buffers_hold_tasks_back_until_a_job_has_run() {
    let mut node = Node::with(Limits {
        buffer_bytes: 10_000,
        ..limits()
    });
    let command = |number| Command {
        id: None,
        action: put(&format!("k{number}"), [0; 1000]),
    };
    let tasks: Vec<_> = (0..100)
        .map(|number| node.slot(PARENT, &[command(number)]))
        .collect();
    node.run(tasks);
    assert!(node.machine.is_full() && node.replies.len() < 12);

    while node.work() {
        assert!(node.machine.stats().buffered_bytes < 12_000);
    }
    assert_eq!(node.replies.len(), 100);
}

#[test]
fn a_large_groups_size_stays_near_the_truth_under_overwrites_and_splits() {
    let mut node = Node::new();
    let mut random = fastrand::Rng::with_seed(1);
    let mut write = |node: &mut Node, numbers: Option<std::ops::Range<u32>>| {
        let numbers: Vec<_> = match numbers {
            Some(all) => all.collect(),
            None => (0..2_000).map(|_| random.u32(..8_000)).collect(),
        };
        let put = |number: &u32| Command {
            id: None,
            action: put(&format!("k{number:04}"), [0; 15]),
        };
        let slot = node.slot(PARENT, &numbers.iter().map(put).collect::<Vec<_>>());
        node.run([slot]);
        node.sync();
    };

    write(&mut node, Some(0..8_000));
    (0..10).for_each(|_| write(&mut node, None));
    assert_eq!(
        node.crash().groups[0].size,
        Size {
            keys: 8_000,
            bytes: 160_000,
            history_bytes: 0,
        }
    );

    node.split(0, "k3000", CHILD);
    node.settle();
    let keys = node.crash().groups.into_iter().map(|group| group.size.keys);
    assert_eq!(keys.collect::<Vec<_>>(), [3_000, 5_000]);
}

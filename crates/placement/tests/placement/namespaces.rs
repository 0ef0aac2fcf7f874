//! Making namespaces, and changing their replicas.

use skerry_command::Level;
use skerry_placement::{CommandError, Coordinator, EditError, OperatorCommand};
use skerry_router::{GroupId, NodeId};

use crate::coordinator::{assert_at_rest, replicas};
use crate::rows::Rows;
use crate::toy::Toy;

fn create(groups: u32) -> OperatorCommand {
    OperatorCommand::CreateNamespace {
        name: "app".to_owned(),
        ordered: false,
        groups: Some(groups),
        replicas: Some(3),
    }
}

fn set(namespace: &str, replicas: u32) -> OperatorCommand {
    let namespace = namespace.to_owned();
    OperatorCommand::SetReplicas {
        namespace,
        replicas,
    }
}

#[test]
fn no_group_is_founded_on_nodes_that_died_since_their_last_poll() {
    // Before the first batch of groups, and between two.
    for first_batch in [false, true] {
        let mut toy = Toy::new(5, 1);
        toy.rows.set("balancer.paused", "true");
        toy.run_for(2.1);
        toy.begin(&create(408)).unwrap();
        while first_batch && toy.rows.directory.routes().count() == 2 {
            toy.run_for(0.001);
        }
        let made = toy.rows.directory.routes().count();

        toy.down.extend([4, 5].map(NodeId));
        toy.run_for(0.5);
        assert_eq!(toy.rows.directory.routes().count(), 2 + 408);
        for route in toy.rows.directory.routes().skip(made) {
            assert!(route.roster.members().all(|it| it.node < NodeId(4)));
        }
    }
}

#[test]
fn replicas_rise_and_fall_with_the_directorys_voters_though_the_coordinator_dies() {
    let mut toy = Toy::new(5, 10);
    for (count, voters) in [(5, 5), (5, 5), (2, 3), (1, 3), (3, 3)] {
        let replicated = toy.begin(&set("default", count)).unwrap();
        toy.run_for(0.02);
        toy.coordinator = Coordinator::new();
        while toy.ask(|it| replicated.remaining(it)).unwrap().is_some() {
            toy.run_for(0.01);
        }
        for (&id, group) in &toy.groups {
            let wanted = if id == GroupId::DIRECTORY {
                voters
            } else {
                count
            };
            assert_eq!(group.route.roster.voters.len(), wanted as usize);
        }
    }
    toy.run_for(2.0);
    assert_eq!(replicas(&toy), [6; 5]);
    assert_at_rest(&mut toy);
}

#[test]
fn a_namespace_that_is_still_being_made_ends_with_the_new_number() {
    let mut toy = Toy::new(3, 1);
    toy.rows.set("balancer.max_moves", "1000");
    toy.begin(&create(410)).unwrap();
    while toy.rows.directory.routes().count() == 2 {
        toy.run_for(0.001);
    }
    let replicated = toy.begin(&set("app", 2)).unwrap();
    while toy.ask(|it| replicated.remaining(it)).unwrap().is_some() {
        toy.run_for(0.1);
    }
    assert_eq!(replicas(&toy).iter().sum::<usize>(), 3 + 410 * 2);
}

#[test]
fn a_change_that_the_nodes_cannot_carry_is_refused() {
    let mut toy = Toy::new(4, 4);
    let is_refused = |toy: &mut Toy, count| {
        matches!(
            toy.begin(&set("default", count)),
            Err(CommandError::Refused(_))
        )
    };
    assert!(is_refused(&mut toy, 5));
    toy.down.insert(NodeId(4));
    assert!(is_refused(&mut toy, 4));
    toy.down.insert(NodeId(3));
    assert!(is_refused(&mut toy, 1));
    assert!(!is_refused(&mut toy, 3), "a repeat changes nothing");

    for bad in [set("default", 0), set("default", 8), set("nothing", 3)] {
        assert!(matches!(toy.begin(&bad), Err(CommandError::Invalid(_))));
    }
}

#[test]
fn a_change_waits_until_no_node_can_go_back_to_the_first_release() {
    let directory = Rows::found_at(Level::ONE, &[""; 5], 1, 3).directory;
    let refusal = directory.set_replicas("default", 5).unwrap_err();
    assert!(matches!(refusal, EditError::NotFinalized(_)));
}

#[test]
fn a_raise_and_a_removal_cannot_both_count_on_one_node() {
    for raise_first in [true, false] {
        let mut rows = Rows::found(&[""; 5], 1, 3);
        let raise = rows.directory.set_replicas("default", 5).unwrap().1;
        let mut edits = [rows.directory.begin_removal(NodeId(5)).unwrap(), raise];
        edits.rotate_left(usize::from(raise_first));
        assert_eq!(edits.map(|edit| rows.succeeds(&edit)), [true, false]);
    }
}

#[test]
fn a_change_that_is_overruled_or_whose_namespace_is_dropped_fails() {
    let mut toy = Toy::new(3, 1);
    toy.begin(&create(1)).unwrap();
    let first = toy.begin(&set("app", 1)).unwrap();
    let second = toy.begin(&set("app", 2)).unwrap();
    assert!(toy.ask(|it| first.remaining(it)).is_err());

    toy.begin(&OperatorCommand::DropNamespace("app".to_owned()))
        .unwrap();
    assert!(toy.ask(|it| second.remaining(it)).is_err());
}

#[test]
fn a_dropped_name_is_held_for_the_smallest_quorum_that_was_ever_asked_for() {
    let mut toy = Toy::new(3, 1);
    toy.begin(&create(1)).unwrap();
    toy.run_for(1.0);

    // The routes show three voters, but a coordinator with an old copy may be leaving one.
    toy.begin(&set("app", 1)).unwrap();
    toy.begin(&set("app", 3)).unwrap();
    toy.begin(&OperatorCommand::DropNamespace("app".to_owned()))
        .unwrap();
    let (holder, _) = toy.rows.directory.name_holders().next().unwrap();
    assert_eq!(holder.replicas, 1);
}

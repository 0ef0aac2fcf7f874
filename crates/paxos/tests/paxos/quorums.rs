//! Which sets of replicas may decide.

use std::time::Duration;

use skerry_paxos::{Config, Membership, Quorums, ReplicaId};

use crate::group::{A, B, C, D, E, TestGroup, membership};

/// Whether the group chooses a value when only `survivors` are left.
fn serves(founding: &Membership, survivors: &[ReplicaId]) -> bool {
    let mut group = TestGroup::new(founding.clone(), Config::default(), 0).under(A);
    for id in founding.replicas().filter(|id| !survivors.contains(id)) {
        group.crash(id);
    }
    group.run_for(Duration::from_secs(2));
    if let Some(leader) = group.leader() {
        group.propose(leader, "x");
        group.settle();
    }
    !group.decided.is_empty()
}

fn subsets(replicas: &[ReplicaId]) -> impl Iterator<Item = Vec<ReplicaId>> {
    (0..1 << replicas.len()).map(move |bits: u32| {
        let inside = (0..replicas.len()).filter(|index| bits >> index & 1 == 1);
        inside.map(|index| replicas[index]).collect()
    })
}

#[test]
fn groups_of_one_three_and_five_serve_exactly_while_a_majority_lives() {
    for voters in [&[A][..], &[A, B, C], &[A, B, C, D, E]] {
        for survivors in subsets(voters) {
            assert_eq!(
                serves(&membership(0, voters, &[]), &survivors),
                2 * survivors.len() > voters.len(),
                "{survivors:?} of {voters:?}"
            );
        }
    }
}

#[test]
fn a_weighted_group_serves_exactly_while_most_of_the_weight_lives() {
    let weights = [(A, 2), (B, 1), (C, 1), (D, 1)];
    let founding = Membership::new(Quorums::Weighted(weights.into()));
    for survivors in subsets(&[A, B, C, D]) {
        let needed = if survivors.contains(&A) { 2 } else { 3 };
        assert_eq!(
            serves(&founding, &survivors),
            survivors.len() >= needed,
            "{survivors:?}"
        );
    }
}

#[test]
fn learners_make_no_quorum() {
    assert!(!serves(&membership(0, &[A, B, C], &[D, E]), &[A, D, E]));
}

#[test]
fn two_systems_intersect_exactly_if_they_have_no_disjoint_quorums() {
    let all = [A, B, C, D, E];
    let mut random = fastrand::Rng::with_seed(1);
    let mut system = || Quorums::Weighted(all.map(|id| (id, random.u32(0..4))).into());

    for _ in 0..200 {
        let (one, other) = (system(), system());
        let disjoint = subsets(&all).any(|set| {
            one.is_quorum(|id| set.contains(&id)) && other.is_quorum(|id| !set.contains(&id))
        });
        assert_eq!(one.intersects(&other), !disjoint);
        assert_eq!(other.intersects(&one), !disjoint);
        assert!(one.intersects(&one), "the one law");
    }
}

#[test]
fn majorities_that_differ_by_one_voter_intersect() {
    for count in 1..8 {
        let majority = |count: u64| Quorums::majority((1..=count).map(ReplicaId));
        assert!(majority(count).intersects(&majority(count + 1)));
        assert!(majority(count + 1).intersects(&majority(count)));
    }
}

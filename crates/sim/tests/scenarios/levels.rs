//! Nodes of two releases, and the rise of the cluster's level.

use skerry_command::{Control, Level, Scan};
use skerry_router::GroupId;
use skerry_sim::{Cluster, Ending, Job, Setup, key};
use skerry_watch::{Start, WatchError};

use crate::fixtures::{A, B, C, GROUP, SECOND, restart_all_after_a_power_cut, starve};

fn upgraded_from_the_first_release() -> Cluster {
    let level = Level::ONE;
    let mut cluster = Cluster::start_with(Setup {
        level,
        ..Setup::new(3, 1)
    });
    for node in [A, B, C] {
        cluster.change_release(node, Level::LATEST);
    }
    cluster.put("a", "1");
    cluster
}

fn raise_the_level(cluster: &mut Cluster) {
    for node in [A, B, C] {
        assert!(cluster.lock_format(node));
    }
    cluster.edit(|directory| ((), directory.raise_level(Level::TWO, &[A, B, C]).ok()));
}

fn has_switched(cluster: &Cluster, groups: &[GroupId]) -> bool {
    let is_at_two = |node, group| cluster.level_of(node, group) == Some(Level::TWO);
    (groups.iter()).all(|&group| [A, B, C].iter().all(|&node| is_at_two(node, group)))
}

#[test]
fn a_node_goes_back_to_the_first_release_and_forth_with_no_refusal() {
    let mut cluster = upgraded_from_the_first_release();
    cluster.split(&key("a"));
    for release in [Level::ONE, Level::LATEST] {
        assert!(cluster.change_release(C, release));
        cluster.put("a", &release.to_string());
        cluster.converge();
    }
    assert_eq!(cluster.up_nodes(), [A, B, C]);
}

#[test]
fn no_group_switches_before_the_cluster_is_finalized() {
    let mut cluster = upgraded_from_the_first_release();
    cluster.coordinate(true);
    let switch = cluster.perform(Job::control(GROUP, Control::RaiseLevel(Level::TWO)));
    assert!(
        matches!(&switch, Ending::NotDone(why) if why.contains("finalize")),
        "{switch:?}"
    );

    cluster.run_for(5 * SECOND);
    assert_eq!(cluster.level_of(A, GROUP), Some(Level::ONE));
}

#[test]
fn the_groups_switch_by_themselves_after_a_power_cut_in_the_middle_of_finalizing() {
    let mut cluster = upgraded_from_the_first_release();
    let child = cluster.split(&key("a"));
    raise_the_level(&mut cluster);
    restart_all_after_a_power_cut(&mut cluster);

    cluster.coordinate(true);
    cluster.run_until(|cluster| has_switched(cluster, &[GroupId::DIRECTORY, GROUP, child]));
    cluster.converge();
    assert_eq!(cluster.get("a").as_deref(), Some("1"));
}

#[test]
fn a_replica_switches_by_its_groups_log_and_not_by_the_directory() {
    let mut cluster = upgraded_from_the_first_release();
    cluster.hand_over(GROUP, A);
    let lag = starve(&mut cluster, C, GROUP);
    cluster.put("a", "2");
    raise_the_level(&mut cluster);
    let switch = Job::control(GROUP, Control::RaiseLevel(Level::TWO));
    cluster.run_for(SECOND);
    assert!(cluster.perform(switch).is_done());
    assert_eq!(cluster.level_of(C, GROUP), Some(Level::ONE));

    cluster.lift(lag);
    cluster.converge();
    assert!(has_switched(&cluster, &[GROUP]));
}

#[test]
fn a_watch_waits_for_a_leader_that_has_yet_to_hear_of_the_level() {
    let mut cluster = upgraded_from_the_first_release();
    cluster.hand_over(GROUP, A);
    cluster.hand_over(GroupId::DIRECTORY, B);
    let lag = starve(&mut cluster, A, GroupId::DIRECTORY);
    raise_the_level(&mut cluster);
    let watch = cluster.watch(B, Scan::of_key(key("a")), &Start::Now);
    let watch = watch.unwrap();
    cluster.run_for(SECOND);
    assert_eq!(cluster.take_batch(watch), None);

    cluster.lift(lag);
    cluster.run_until(|it| it.take_batch(watch) == Some(Err(WatchError::NoHistory)));
}

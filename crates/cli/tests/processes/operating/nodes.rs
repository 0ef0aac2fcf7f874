//! Adding, replacing and removing nodes.

use serde_json::json;

use super::load::Load;
use super::{column, counts, json, numbers, ok, run, wait_for_counts};
use crate::cluster::{Cluster, eventually};

#[test]
fn a_cluster_grows_to_six_splits_every_group_and_loses_its_first_three_nodes() {
    let mut cluster = Cluster::builder().nodes(1).groups(2).start();
    let load = Load::start(&cluster);
    let grow_to = |cluster: &mut Cluster, nodes: usize| {
        // One at a time, so that each gets the id that its place says.
        while cluster.nodes.len() < nodes {
            let index = cluster.add_node();
            eventually("a join", || {
                (counts(cluster, "id").len() > index).then_some(())
            });
        }
        wait_for_counts(cluster, "replicas", &vec![6 / nodes as u64; nodes]);
    };
    grow_to(&mut cluster, 3);
    grow_to(&mut cluster, 6);

    ok(&cluster, "group split 1");
    ok(&cluster, "group split 2");
    ok(&cluster, "config set node.dead_after 1s");
    for index in 0..3 {
        cluster.kill(index);
        eventually("the dead node's replicas to be rebuilt", || {
            let status = json(&cluster, "status");
            let voters = numbers(&status["directory"]["replicas"]);
            let rebuilt = status["nodes"][index]["replicas"] == 0 && status["moving"] == 0;
            let replaced = voters.len() == 3 && !voters.contains(&(index as u64 + 1));
            (rebuilt && replaced).then_some(())
        });
    }

    (1..=3).for_each(|node| drop(ok(&cluster, &format!("node remove {node}"))));
    wait_for_counts(&cluster, "replicas", &[0, 0, 0, 4, 4, 4]);
    cluster.wait_until_healthy();
    ok(&cluster, "verify");
    load.check(&cluster);
}

#[test]
fn a_wiped_node_comes_back_as_a_new_one_and_a_live_one_is_removed() {
    let mut cluster = Cluster::builder().groups(2).start();
    let load = Load::start(&cluster);
    run(&cluster, "node remove 1").fails(3, &["add a node first"]);

    cluster.wipe(2);
    cluster.restart(2);
    wait_for_counts(&cluster, "replicas", &[2, 2, 0, 2]);
    let nodes = json(&cluster, "status")["nodes"].clone();
    assert_eq!(nodes[2]["state"], "removed");
    assert_eq!(nodes[3]["address"], nodes[2]["address"]);

    ok(&cluster, "balancer pause");
    cluster.add_node();
    wait_for_counts(&cluster, "replicas", &[2, 2, 0, 2, 0]);
    cluster.wait_until_healthy();
    for _repeat in 0..2 {
        let moved = json(&cluster, "group move 1 --from 1 --to 5");
        assert_eq!(numbers(&moved["replicas"]), [2, 4, 5]);
    }
    for _repeat in 0..2 {
        assert_eq!(json(&cluster, "node remove 1")["state"], "removed");
    }
    assert_ne!(cluster.wait_for_exit(0), 0);

    let replicas = column(&json(&cluster, "group list"), "replicas");
    assert_eq!(replicas, json!([[2, 4, 5], [2, 4, 5]]));
    ok(&cluster, "verify");
    load.check(&cluster);
}

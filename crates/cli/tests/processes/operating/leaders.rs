//! Moving leaders, by hand and by the balancer.

use rustix::process::Signal;
use serde_json::json;
use skerry_router::{BUCKETS, bucket};

use super::load::Load;
use super::{column, counts, json, numbers, ok, run, wait_for_counts};
use crate::cluster::{Cluster, eventually};

#[test]
fn transfers_drains_weights_and_a_rolling_restart_fail_no_request() {
    let mut cluster = Cluster::builder().groups(12).start();
    wait_for_counts(&cluster, "leaders", &[4, 4, 4]);
    let load = Load::start(&cluster);

    ok(&cluster, "balancer pause");
    let said = ok(&cluster, "leader transfer 1 --to 2");
    assert!(said.contains("cooldown of 5m") && said.contains("leader pin 1 --to 2"));
    assert_eq!(json(&cluster, "group show 1")["leader"], 2);
    ok(&cluster, "leader pin 2 --to 3");
    ok(&cluster, "node drain 1");
    for index in 0..3 {
        cluster.terminate(index);
        cluster.restart(index);
        cluster.wait_until_healthy();
    }
    assert_eq!(json(&cluster, "balancer status")["paused"], true);
    assert_eq!(json(&cluster, "status")["nodes"][0]["state"], "draining");
    ok(&cluster, "node drain 1");
    let nodes = json(&cluster, "status")["nodes"].clone();
    assert_eq!(
        (&nodes[0]["state"], &nodes[0]["leaders"]),
        (&json!("draining"), &json!(0))
    );

    ok(&cluster, "node undrain 1");
    ok(&cluster, "node weight 1 2");
    let plan = json(&cluster, "leader rebalance --dry-run");
    assert_ne!(plan["moves"][0]["reason"], json!(null));
    assert_eq!(counts(&cluster, "leaders")[0], 0);
    eventually("a rebalance while every node is fit", || {
        ok(&cluster, "leader rebalance");
        (counts(&cluster, "leaders") == [6, 3, 3]).then_some(())
    });

    ok(&cluster, "balancer resume");
    for index in 0..3 {
        cluster.terminate(index);
        cluster.restart(index);
        cluster.wait_until_healthy();
    }
    wait_for_counts(&cluster, "leaders", &[6, 3, 3]);
    assert_eq!(json(&cluster, "group show 2")["pinned_to"], 3);
    eventually("the balancer to tell of a move", || {
        let recent = json(&cluster, "balancer status")["recent"].clone();
        recent[0]["reason"].as_str().map(drop)
    });
    load.check(&cluster);
}

#[test]
fn a_rebalance_by_load_parts_the_hot_groups() {
    let cluster = Cluster::builder().groups(6).start();
    ok(&cluster, "balancer pause");
    for group in 1..=3 {
        ok(&cluster, &format!("leader transfer {group} --to 1"));
    }
    let keys_in = |group: u16| {
        let keys = (0..).map(|index| format!("key{index}"));
        keys.filter(move |key| bucket(key.as_bytes()) / BUCKETS.div_ceil(6) == group)
            .take(40)
    };
    let load = Load::on(&cluster, (0..3).flat_map(keys_in).collect());

    // On a busy machine the load may stall for as long as it is watched.
    eventually("each node to lead one hot group", || {
        ok(&cluster, "leader rebalance --by load");
        let leaders = column(&json(&cluster, "group list"), "leader");
        let hot = &leaders.as_array().unwrap()[..3];
        (1..=3).all(|node| hot.contains(&json!(node))).then_some(())
    });
    load.check(&cluster);
}

#[test]
fn bad_commands_are_refused_with_the_reason_and_change_nothing() {
    let mut cluster = Cluster::builder().nodes(4).groups(1).start();
    cluster.wait_until_healthy();
    let settings = json(&cluster, "config list");
    let refused = |cluster: &Cluster, line, code, words| run(cluster, line).fails(code, &[words]);

    for (line, words) in [
        ("leader transfer 9 --to 1", "no group 9"),
        ("leader transfer 1 --to 9", "no node 9"),
        ("leader pin 1 --to 4", "no voting replica"),
        ("leader unpin one", "named by its number"),
        ("node drain 9", "no node 9"),
        ("node weight 1 -1", "from 0 to 1000"),
        ("node weight 1 NaN", "from 0 to 1000"),
        ("config get speed", "no setting"),
        ("config set speed 11", "no setting"),
        ("config set node.dead_after soon", "a duration"),
        ("group show 9", "no group 9"),
        ("group split 0", "the directory"),
        ("group move 1 --from 1 --to 2", "already has a replica"),
        ("group move 1 --from 4 --to 4", "no replica"),
        ("namespace create default", "already exists"),
        ("namespace create a/b", "cannot name"),
        ("namespace create a --groups 0", "from 1 to 16384"),
        ("namespace drop nothing --yes", "no namespace"),
        ("namespace drop default --yes", "cannot be dropped"),
        ("locate key -n nothing", "no namespace"),
    ] {
        refused(&cluster, line, 2, words);
    }
    refused(&cluster, "recover --yes", 3, "nothing to recover");

    cluster.signal(2, Signal::STOP);
    let status = eventually("status to show the frozen node", || {
        let status = json(&cluster, "status");
        let states = column(&status["nodes"], "state");
        (states == json!(["up", "up", "down", "up"])).then_some(status)
    });
    assert_eq!(
        (&status["healthy"], &status["under_replicated"]),
        (&json!(false), &json!(1))
    );

    cluster.kill(2);
    refused(&cluster, "leader transfer 1 --to 3", 3, "node 3 is down");
    ok(&cluster, "node drain 1");
    refused(&cluster, "leader transfer 1 --to 1", 3, "drained");
    refused(&cluster, "node drain 2", 3, "the last that can lead");
    let verified = run(&cluster, "verify");
    verified.fails(1, &["could not be checked"]);

    assert_eq!(json(&cluster, "config list"), settings);
    assert_eq!(
        numbers(&json(&cluster, "locate key")["replicas"]),
        [1, 2, 3]
    );
    assert_eq!(
        json(&cluster, "namespace list").as_array().unwrap().len(),
        1
    );
}

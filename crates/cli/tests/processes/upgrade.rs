//! The level of a cluster that 0.1.0 founded. `.ci/checks/upgrade` runs that release itself.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tokio::task::block_in_place;

use crate::cluster::{Cluster, Run, eventually};
use crate::fixtures::{assert_holds_the_set_and_serves, start_on};
use crate::verdicts::{put, request_id, store};
use crate::watch::token_now;

const SET: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.1.0");

fn format(cluster: &Cluster, index: usize) -> Value {
    let identity = fs::read(cluster.nodes[index].data_dir.join("node.json")).unwrap();
    serde_json::from_slice::<Value>(&identity).unwrap()["format"].clone()
}

async fn refuses_a_reused_id(cluster: &Cluster, sequence: u64) -> bool {
    let mut store = store(cluster).await;
    let id = request_id(&mut store, sequence).await;
    store.put(put("{t}one", id.clone())).await.unwrap();
    let is_refused = store.put(put("{t}other", id)).await.is_err();
    block_in_place(|| cluster.ok(&["delete", "{t}one"]));
    is_refused
}

fn transact(cluster: &Cluster, op: &str, keys: [&str; 2]) -> Run {
    let document = json!({"then": keys.map(|key| json!({"op": op, "key": key}))});
    cluster.run_with_input(&["txn"], document.to_string().as_bytes())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_keeps_to_level_one_until_every_node_is_up_to_finalize() {
    let mut cluster = start_on(Path::new(SET));
    let new = cluster.add_node();
    cluster.wait_for_log(new, "serving");
    cluster.wait_until_healthy();
    let node = |id| json!({"id": id, "version": env!("CARGO_PKG_VERSION"), "max_level": 2});
    let ready = json!({"level": 1, "can_finalize": true, "nodes": [node(1), node(2)]});
    eventually("both nodes to be ready", || {
        (cluster.json(&["upgrade", "status"]) == ready).then_some(())
    });
    assert!(!refuses_a_reused_id(&cluster, 1).await);
    for op in ["incr", "get"] {
        transact(&cluster, op, ["a", "b"]).fails(2, &["skerry upgrade finalize", "same tag"]);
    }
    transact(&cluster, "get", ["{t}a", "{t}b"]).ok();
    (cluster.run(&["watch"])).fails(2, &["skerry upgrade finalize"]);
    let keep_history = ["namespace", "set", "default", "--history", "1h"];
    (cluster.run(&keep_history)).fails(3, &["skerry upgrade finalize"]);
    let no_locks = json!({"locks": [], "unchecked_groups": []});
    assert_eq!(cluster.json(&["lock", "list"]), no_locks);

    cluster.kill(new);
    eventually("node 2 to be missed", || {
        (cluster.json(&["upgrade", "status"])["can_finalize"] == false).then_some(())
    });
    let refused = cluster.run(&["upgrade", "finalize"]);
    refused.fails(3, &["node 2 is down"]);
    assert_eq!([format(&cluster, 0), format(&cluster, new)], [1, 1]);

    cluster.restart(new);
    cluster.wait_until_healthy();
    for _ in 0..2 {
        let finalized = cluster.json(&["upgrade", "finalize"]);
        assert_eq!(finalized["level"], 2);
        assert_eq!(finalized["can_finalize"], false);
    }
    assert_eq!([format(&cluster, 0), format(&cluster, new)], [2, 2]);
    assert!(refuses_a_reused_id(&cluster, 2).await);
    transact(&cluster, "incr", ["a", "b"]).ok();
    assert_eq!(["a", "b"].map(|key| cluster.ok(&["get", key])), ["1", "1"]);
    transact(&cluster, "delete", ["a", "b"]).ok();
    cluster.ok(&keep_history);
    assert_ne!(token_now(&cluster, "default"), "");

    cluster.restart_all();
    cluster.wait_until_healthy();
    assert_eq!(cluster.json(&["status"])["level"], 2);
    assert_holds_the_set_and_serves(&cluster, Path::new(SET));
    cluster.ok(&["verify"]);
}

#[test]
fn a_new_cluster_has_nothing_to_finalize() {
    let cluster = Cluster::start(1);
    let status = cluster.json(&["upgrade", "status"]);
    assert_eq!([&status["level"], &format(&cluster, 0)], [2, 2]);
    assert_eq!(status["can_finalize"], false);
}

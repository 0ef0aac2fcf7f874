//! The rights that transactions across groups need, and the list of their locks.

use serde_json::json;
use skerry_client::Client;

use super::{PASSWORD, add_user, certs};
use crate::cluster::Cluster;
use crate::program::{PATIENCE, run};
use crate::transactions::refusals::{assert_may_send_no_step, assert_nothing_is_locked};

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_needs_its_namespaces_right_and_no_right_allows_an_inner_step() {
    let cluster = Cluster::builder().groups(3).secure().start();
    cluster.ok(&["namespace", "create", "other", "--groups", "1"]);
    add_user(&cluster, "ann", PASSWORD);
    cluster.ok(&["user", "grant", "ann", "read"]);
    let as_ann = |arguments: &[&str], input: &str| {
        let mut command = cluster.command(arguments);
        command.env("SKERRY_USER", "ann");
        run(command.env("SKERRY_PASSWORD", PASSWORD), input.as_bytes())
    };
    let get_then = |op| {
        let steps = [
            json!({"op": "get", "key": "a"}),
            json!({"op": op, "key": "b"}),
        ];
        json!({"then": steps}).to_string()
    };

    as_ann(&["txn"], &get_then("get")).ok();
    as_ann(&["txn"], &get_then("incr")).fails(3, &["ann lacks the write right"]);
    as_ann(&["txn", "-n", "other"], &get_then("get")).fails(3, &["ann lacks the read right"]);
    as_ann(&["lock", "list", "-n", "default"], "").ok();
    as_ann(&["lock", "list", "-n", "other"], "").fails(3, &["ann lacks the read right"]);
    as_ann(&["lock", "list"], "").fails(3, &["ann lacks the read right in the cluster"]);

    cluster.ok(&["user", "grant", "ann", "admin", "--all"]);
    let ann = Client::builder([&cluster.nodes[0].address]).timeout(PATIENCE);
    let ann = ann.password(certs(&cluster), "ann", PASSWORD).unwrap();
    assert_may_send_no_step(&ann.connect().await.unwrap()).await;
    assert_may_send_no_step(&cluster.client().await).await;
    assert_nothing_is_locked(&cluster);

    // The nodes' own steps pass.
    as_ann(&["txn"], &get_then("incr")).ok();
    assert_eq!(cluster.ok(&["get", "b"]), "1");
}

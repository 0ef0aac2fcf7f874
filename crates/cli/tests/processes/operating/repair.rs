//! Finding damage, serving through the loss of the directory, and recovery.

use serde_json::json;
use skerry_state::{DiskStore, Options, RowKey, Store, View};

use super::{column, json, ok, run, wait_for_counts};
use crate::cluster::{Cluster, eventually};
use crate::watch::{keep_history, token_now};

/// Changes the last byte of the one stored value that ends in `text`, checksums and all.
fn tamper(cluster: &Cluster, index: usize, text: &[u8]) {
    let store = DiskStore::open(
        &cluster.nodes[index].data_dir.join("state"),
        Options::default(),
    )
    .unwrap();
    let rows = store.range(RowKey::new()..RowKey::from_slice(&[u8::MAX]));
    let found = rows.map(Result::unwrap).find(|row| row.1.ends_with(text));
    let (key, value) = found.unwrap();

    let mut value = value.to_vec();
    *value.last_mut().unwrap() ^= 1;
    let edit = std::iter::once(Ok((key, Some(value.into()))));
    store.ingest(&[], Box::new(edit)).unwrap();
}

#[test]
fn verify_names_the_replica_whose_value_was_changed_on_disk() {
    let mut cluster = Cluster::builder().groups(1).start();
    ok(&cluster, "put key precious");
    // A split makes the state durable, so no replay of the log will mend the value.
    ok(&cluster, "group split 1");
    cluster.wait_until_healthy();
    assert_eq!(
        json(&cluster, "verify"),
        json!({"ok": true, "groups": 2, "problems": []})
    );

    cluster.terminate(1);
    tamper(&cluster, 1, b"precious");
    cluster.restart(1);
    cluster.wait_until_healthy();

    run(&cluster, "verify").fails(1, &["differ"]);
    let problems = json(&cluster, "verify")["problems"].clone();
    assert_eq!(column(&problems, "node"), json!([2]));
    assert_eq!(problems[0]["group"], json(&cluster, "locate key")["group"]);
}

#[test]
fn groups_serve_new_clients_without_the_directory_which_is_then_recovered() {
    let mut cluster = Cluster::builder().nodes(5).groups(1).start();
    cluster.wait_until_healthy();
    ok(&cluster, "group move 1 --from 1 --to 4");
    ok(&cluster, "group move 1 --from 2 --to 5");
    cluster.kill(0);
    cluster.kill(1);

    for (sum, node) in (1..).zip(&cluster.nodes[2..]) {
        let said = ok(&cluster, &format!("incr key --endpoints {}", node.address));
        assert_eq!(said.trim(), sum.to_string());
    }
    assert_eq!(json(&cluster, "status")["directory"]["leader"], json!(null));
    run(&cluster, "balancer pause --timeout 1s").fails(3, &[]);

    eventually("the dead nodes to be missed", || {
        let losses = run(&cluster, "recover --dry-run -o json");
        losses
            .stdout
            .contains(r#""lost_nodes":[1,2]"#)
            .then_some(())
    });
    let recovered = json(&cluster, "recover --yes");
    assert_eq!(
        column(&recovered["spans"], "namespace"),
        json!(["(directory)"])
    );
    cluster.wait_until_healthy();
    ok(&cluster, "balancer pause");
    assert_eq!(ok(&cluster, "incr key").trim(), "4");
}

#[test]
fn recovery_keeps_what_the_survivor_has_and_fences_the_lost_nodes_out() {
    let mut cluster = Cluster::builder().groups(2).start();
    cluster.wait_until_healthy();
    ok(&cluster, "balancer pause");
    ok(&cluster, "namespace create frail --ordered --replicas 1");
    keep_history(&cluster, "default");
    let token = token_now(&cluster, "default");
    ok(&cluster, "put kept value");
    ok(&cluster, "put -n frail lost value");
    ok(&cluster, "verify");

    let doomed = json(&cluster, "locate -n frail lost")["replicas"][0].as_u64();
    let doomed = doomed.unwrap() as usize - 1;
    cluster.kill(doomed);
    cluster.kill((doomed + 1) % 3);
    eventually("the dead nodes to be missed", || {
        (run(&cluster, "recover --dry-run").code == 0).then_some(())
    });
    run(&cluster, "recover").fails(2, &["EVERY KEY", "half done", "old quorum", "--yes"]);
    ok(&cluster, "recover --yes");

    run(&cluster, &format!("watch --after {token}")).fails(2, &["skerry recover", "initial keys"]);
    assert_eq!(ok(&cluster, "get kept"), "value");
    assert_eq!(run(&cluster, "get -n frail lost").code, 1);
    ok(&cluster, "put -n frail found value");

    cluster.restart(doomed);
    assert_ne!(cluster.wait_for_exit(doomed), 0);
    assert!(cluster.nodes[doomed].log().contains("has been removed"));

    cluster.add_node();
    let mut replicas = [0, 0, 0, 2];
    replicas[(doomed + 2) % 3] = 3;
    wait_for_counts(&cluster, "replicas", &replicas);
    ok(&cluster, "verify");
}

#[test]
fn a_group_is_recovered_from_a_survivor_that_missed_a_move() {
    let mut cluster = Cluster::builder().nodes(4).groups(1).start();
    cluster.wait_until_healthy();
    ok(&cluster, "balancer pause");
    ok(&cluster, "put key value");
    ok(&cluster, "verify");

    // Node 3 goes on taking node 2 for a voter, and so the two of them for a quorum.
    cluster.terminate(2);
    ok(&cluster, "group move 1 --from 2 --to 4");
    wait_for_counts(&cluster, "replicas", &[1, 0, 1, 1]);
    cluster.kill(0);
    cluster.kill(3);
    cluster.restart(2);

    eventually("the dead nodes to be missed", || {
        let losses = run(&cluster, "recover --dry-run -o json").stdout;
        losses.contains(r#""lost_nodes":[1,4]"#).then_some(())
    });
    ok(&cluster, "recover --yes");
    assert_eq!(ok(&cluster, "get key"), "value");
    ok(&cluster, "put key later");
}

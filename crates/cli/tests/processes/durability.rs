//! Data through kills, stops and restarts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use skerry_command::{Action, Answer, Operation, Outcome, Verb};
use skerry_router::{GroupId, Key, NamespaceId, NodeId};
use tokio::runtime::Runtime;

use crate::cluster::{Cluster, eventually};

fn rows(json_lines: &str) -> BTreeSet<(String, String)> {
    let row = |line| {
        let row: serde_json::Value = serde_json::from_str(line).unwrap();
        (row["key"].to_string(), row["value"].to_string())
    };
    json_lines.lines().map(row).collect()
}

#[test]
fn what_was_imported_is_exported_after_every_node_is_killed() {
    let mut cluster = Cluster::builder().groups(16).start();
    let line = |number| {
        format!(
            "{{\"key\":\"clé {number}\",\"value\":\"{}\"}}\n",
            number * 7
        )
    };
    let input: String = (0..3000).map(line).collect();
    let import = ["import", "-", "--format", "jsonl"];
    cluster.run_with_input(&import, input.as_bytes()).ok();

    cluster.restart_all();
    let exported = cluster.ok(&["export"]);
    assert_eq!(exported.lines().count(), 3000);
    assert_eq!(rows(&exported), rows(&input));
}

#[test]
fn any_one_node_may_die_and_with_two_dead_no_write_is_done() {
    let mut cluster = Cluster::start(3);
    let keys = ["a", "b", "c", "d"];

    for dead in 0..3 {
        cluster.kill(dead);
        for key in keys {
            assert_eq!(cluster.ok(&["incr", key]).trim(), (dead + 1).to_string());
            assert_eq!(cluster.ok(&["get", key]), (dead + 1).to_string());
        }
        cluster.restart(dead);
    }

    cluster.wait_for_log(2, "serving");
    cluster.kill(0);
    cluster.kill(1);
    let put = cluster.run(&["--timeout", "500ms", "put", "a", "lost"]);
    let said = [(3, "not done"), (4, "unknown")];
    let is_honest = |(code, word)| put.code == code && put.stderr.contains(word);
    assert!(said.into_iter().any(is_honest), "{put:?}");
    assert_eq!(cluster.run(&["--timeout", "300ms", "get", "a"]).code, 3);
}

#[test]
fn a_node_that_was_down_while_the_log_was_trimmed_catches_up_by_snapshot() {
    // With this little memory, the log holds 16 MiB.
    let builder = Cluster::builder().groups(1);
    let mut cluster = builder.flags(&["--memory", "64MiB"]).start();
    let runtime = Runtime::new().unwrap();
    let client = runtime.block_on(cluster.client());
    let value = |number: u8| vec![number; 1 << 20];

    cluster.kill(2);
    runtime.block_on(async {
        for number in 0..24 {
            client.put([number % 2], value(number)).await.unwrap();
        }
    });
    cluster.restart(2);
    cluster.wait_for_log(2, "fetched a snapshot");

    // Node 3 is part of every quorum now.
    cluster.kill(0);
    let last = async { client.put("last", "write").await };
    runtime.block_on(last).unwrap();
    let third = cluster.nodes[2].address.clone();
    eventually("node 3 to hold the value", || {
        let applied = runtime.block_on(client.run_at(GroupId(1), NodeId(3), get(&[1])));
        let Outcome::One(Answer::Item(item)) = applied.ok()? else {
            return None;
        };
        (item?.value == value(23)).then_some(())
    });
    assert_eq!(cluster.ok(&["--endpoints", &third, "get", "last"]), "write");
}

fn get(key: &[u8]) -> Action {
    Action::One(Operation {
        key: Key::new(NamespaceId::DEFAULT, key),
        verb: Verb::Get,
    })
}

#[test]
fn a_rolling_restart_under_load_fails_no_request_and_repeats_none() {
    let mut cluster = Cluster::start(3);
    let runtime = Runtime::new().unwrap();
    let client = runtime.block_on(cluster.client());
    let (stop, done) = (
        Arc::new(AtomicBool::new(false)),
        Arc::new(AtomicI64::new(0)),
    );

    let count = |key: u8| {
        let (client, stop, done) = (client.clone(), Arc::clone(&stop), Arc::clone(&done));
        runtime.spawn(async move {
            for expected in (1..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                assert_eq!(client.increment([key], 1).await.unwrap().value, expected);
                done.fetch_add(1, Ordering::Relaxed);
            }
        })
    };
    let counters: Vec<_> = (0..8).map(count).collect();

    for index in 0..3 {
        let before = done.load(Ordering::Relaxed);
        eventually("load", || {
            (done.load(Ordering::Relaxed) > before + 20).then_some(())
        });
        cluster.terminate(index);
        assert!(!cluster.nodes[index].log().contains("in time"));
        cluster.restart(index);
        cluster.wait_until_healthy();
    }

    stop.store(true, Ordering::Relaxed);
    for counter in counters {
        runtime.block_on(counter).unwrap();
    }
}

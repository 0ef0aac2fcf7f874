//! Watches outlive their nodes, and the whole cluster's restart.

use std::collections::BTreeMap;
use std::time::Duration;

use skerry_client::{Client, Watch};
use skerry_local::Signal;
use tokio::time::timeout;

use super::{Watching, batch, events, keep_history, metric};
use crate::cluster::{Cluster, eventually};
use crate::program::PATIENCE;

const KEYS: usize = 8;

/// Counts each key up by one.
async fn count_up(client: &Client) {
    for key in 0..KEYS {
        client.increment(format!("count/{key}"), 1).await.unwrap();
    }
}

/// Each key must have one event, with this value.
async fn expect_round(watch: &mut Watch, round: u64) {
    let events = events(watch, KEYS).await;
    assert_eq!(events.len(), KEYS, "{events:?}");
    let values = BTreeMap::from_iter(events.into_iter().map(|it| (it.key, it.value)));
    assert_eq!(values.len(), KEYS);
    assert!(
        values.values().all(|it| *it == round.to_string()),
        "{values:?}"
    );
}

/// The index of the node that serves the only watch.
fn serving(cluster: &Cluster) -> usize {
    eventually("one node to have the watch", || {
        let nodes = (0..3).filter(|&index| metric(cluster, index, "skerry_watchers") > 0.0);
        <[usize; 1]>::try_from(Vec::from_iter(nodes)).ok()
    })[0]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_gives_each_change_once_through_a_kill_a_freeze_a_split_and_a_restart() {
    let mut cluster = Cluster::builder().groups(2).start();
    keep_history(&cluster, "default");
    let client = cluster.client().await;
    count_up(&client).await;
    let mut watch = client.watch().prefix("count/").initial().await.unwrap();
    assert!(batch(&mut watch).await.is_listing);
    expect_round(&mut watch, 1).await;

    let node = serving(&cluster);
    cluster.kill(node);
    count_up(&client).await;
    expect_round(&mut watch, 2).await;
    cluster.restart(node);
    cluster.wait_until_healthy();

    let node = serving(&cluster);
    cluster.signal(node, Signal::STOP);
    count_up(&client).await;
    expect_round(&mut watch, 3).await;
    cluster.signal(node, Signal::CONT);

    let mut watching = Watching::start(&cluster, &["count/0"]);
    let before_all = watching.token.clone();
    cluster.ok(&["group", "split", "1"]);
    count_up(&client).await;
    expect_round(&mut watch, 4).await;
    assert_eq!(watching.events(1)[0]["value"], "4");

    cluster.restart_all();
    count_up(&client).await;
    expect_round(&mut watch, 5).await;
    assert_eq!(watching.events(1)[0]["value"], "5");
    watching.process.kill().unwrap();
    (watching.end()).fails(-1, &["reconnecting", "resumed"]);

    let mut again = client
        .watch()
        .key("count/0")
        .after(before_all)
        .await
        .unwrap();
    let values = events(&mut again, 2).await.into_iter().map(|it| it.value);
    assert_eq!(Vec::from_iter(values), ["4", "5"]);
    drop(again);

    cluster.wait_until_healthy();
    let node = serving(&cluster);
    cluster.terminate(node);
    assert!(!cluster.nodes[node].log().contains("did not finish in time"));
    count_up(&client).await;
    expect_round(&mut watch, 6).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_locks_waiter_watches_and_outlasts_the_history() {
    let cluster = Cluster::builder().nodes(1).groups(1).start();
    keep_history(&cluster, "default");
    let client = cluster.client().await;
    let until_watchers = |count: f64| {
        let is_so = || (metric(&cluster, 0, "skerry_watchers") == count).then_some(());
        eventually("the count of watchers", is_so);
    };
    let wait = || {
        let client = client.clone();
        let waiter = tokio::spawn(async move { client.lock("lock", 2 * PATIENCE).await });
        until_watchers(1.0);
        async { timeout(PATIENCE, waiter).await.unwrap().unwrap().unwrap() }
    };

    let first = client.lock("lock", 2 * PATIENCE).await.unwrap();
    let waiter = wait();
    assert!(first.release().await.unwrap());
    let second = waiter.await;
    until_watchers(0.0);

    let waiter = wait();
    let soon = skerry_client::Expiry::After(Duration::from_millis(50));
    client.set_expiry("lock", soon).await.unwrap();
    let third = waiter.await;
    assert!(third.token() > second.token());
    until_watchers(0.0);

    let waiter = wait();
    cluster.ok(&["namespace", "set", "default", "--history", "off"]);
    until_watchers(0.0);
    assert!(third.release().await.unwrap());
    assert!(waiter.await.release().await.unwrap());
}

//! What an operator sees while a transaction cannot end.

use std::time::Duration;

use serde_json::{Value, json};
use skerry_client::{Error, Operation, Transaction};
use skerry_local::Signal;

use super::{APART, values};
use crate::cluster::{Cluster, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_that_waits_for_a_dead_group_is_listed_and_is_freed_when_the_group_is_back() {
    let mut cluster = Cluster::builder().nodes(2).groups(2).replicas(1).start();
    cluster.ok(&["balancer", "pause"]);
    cluster.ok(&["namespace", "create", "other", "--groups", "1"]);
    let [holder, decider] = APART.map(|key| cluster.json(&["locate", key]));
    let index = |place: &Value| place["leader"].as_u64().unwrap() as usize - 1;
    assert_ne!(index(&holder), index(&decider));

    let client = cluster.client().await;
    let both = Transaction::new()
        .then(Operation::increment(APART[0], 1))
        .then(Operation::increment("{a}too", 1))
        .then(Operation::increment(APART[1], 1));
    client.transact(both.clone()).await.unwrap();
    assert_eq!(values(&client, &APART).await, ["1", "1"]);

    cluster.signal(index(&decider), Signal::STOP);
    let stuck = tokio::spawn({
        let client = client.clone();
        async move { client.transact(both).await }
    });
    let address = cluster.nodes[index(&holder)].address.clone();
    let list = ["--endpoints", &address, "lock", "list", "-n", "default"];
    let mut listed = eventually("an old lock", || {
        let listed = cluster.json(&list);
        (listed["locks"][0]["age_ms"].as_u64() > Some(1000)).then_some(listed)
    });
    listed["locks"][0]["age_ms"].take();
    let lock = json!({
        "namespace": "default",
        "group": holder["group"],
        "leader": holder["leader"],
        "first_key": APART[0],
        "keys": 2,
        "age_ms": null,
        "deciding_group": decider["group"],
        "deciding_leader": null,
    });
    let expected = json!({"locks": [lock], "unchecked_groups": [decider["group"]]});
    assert_eq!(listed, expected);

    let table = cluster.run(&list[..4]);
    table.fails(0, &["No replica answered"]);
    let waits_for = format!("a leader of group {}", decider["group"]);
    assert!(table.stdout.contains(&waits_for), "{}", table.stdout);
    let elsewhere = cluster.json(&[&list[..5], &["other"]].concat());
    assert_eq!(elsewhere["locks"], json!([]));
    let unknown = cluster.run(&[&list[..5], &["nowhere"]].concat());
    unknown.fails(2, &["nowhere"]);

    let hasty = client.with_timeout(Duration::from_millis(300));
    assert!(matches!(
        hasty.get(APART[0]).await,
        Err(Error::Unavailable(_))
    ));
    assert_eq!(
        client.get_stale(APART[0]).await.unwrap().unwrap().value,
        "1"
    );

    // The coordinator dies too, so only the groups can end the first attempt.
    cluster.restart_all();
    stuck.await.unwrap().unwrap();
    assert_eq!(values(&client, &APART).await, ["2", "2"]);
    let none = json!({"locks": [], "unchecked_groups": []});
    eventually("no locks", || (cluster.json(&list) == none).then_some(()));
}

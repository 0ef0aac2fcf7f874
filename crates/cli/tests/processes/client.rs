//! The Rust client against real nodes. Each test shares one cluster among several stories.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::process::Signal;
use skerry_client::{Answer, Check, Client, Error, Expiry, Operation, Transaction};
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{sleep, timeout};

use crate::cluster::Cluster;

const LONG: Duration = Duration::from_secs(600);
const SHORT: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(60);

async fn until(mut condition: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !condition().await {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(PATIENCE, waiting).await.unwrap();
}

async fn text(client: &Client, key: &str) -> Option<String> {
    let entry = client.get(key).await.unwrap()?;
    Some(String::from_utf8(entry.value.into()).unwrap())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_client_does_what_its_documentation_says() {
    let cluster = Cluster::start(1);
    let client = cluster.client().await;

    conditions_guard_every_kind_of_write(&client).await;
    expiry_can_be_read_changed_and_cleared(&client).await;
    a_transaction_is_all_or_nothing(&client).await;
    batches_have_a_result_for_each_key(&client).await;
    a_lock_has_one_holder_and_rising_tokens(&client).await;
    a_scan_survives_splits(&cluster, &client).await;
    a_handle_does_not_outlive_its_namespace(&cluster, &client).await;
}

async fn conditions_guard_every_kind_of_write(client: &Client) {
    let version = client.put("n", "1").only_if(Check::Absent).await.unwrap();
    let failed = Some(Error::ConditionFailed {
        version: Some(version),
    });
    let wrong = || Check::Version(version + 1);
    assert_eq!(client.put("n", "9").only_if(wrong()).await.err(), failed);
    assert_eq!(client.append("n", "9").only_if(wrong()).await.err(), failed);
    assert_eq!(
        client.increment("n", 9).only_if(wrong()).await.err(),
        failed
    );
    assert_eq!(client.delete("n").only_if(wrong()).await.err(), failed);

    let appended = client.append("n", "0").only_if(Check::Version(version));
    assert_eq!(appended.await.unwrap().length, 2);
    let incremented = client.increment("n", -3).only_if(Check::Value("10".into()));
    assert_eq!(incremented.await.unwrap().value, 7);
    let overflow = client.increment("n", i64::MAX).await;
    assert!(matches!(overflow, Err(Error::Unsuitable(_))));

    assert_eq!(client.get_stale("n").await.unwrap().unwrap().value, "7");
    assert_eq!(client.delete("n").await, Ok(true));
    assert_eq!(client.delete("n").await, Ok(false));
    assert!(client.put("n", "").await.unwrap() > version);
}

async fn expiry_can_be_read_changed_and_cleared(client: &Client) {
    let ttl = async || client.metadata("lease").await.unwrap().unwrap().ttl;
    client.put("lease", "1").ttl(LONG).await.unwrap();
    client.increment("lease", 1).await.unwrap();
    assert!(ttl().await.is_some_and(|left| left <= LONG));
    client.set_expiry("lease", Expiry::Never).await.unwrap();
    assert_eq!(ttl().await, None);

    let soon = Expiry::After(SHORT);
    client.set_expiry("lease", soon).await.unwrap();
    until(async || text(client, "lease").await.is_none()).await;
    let revival = client.set_expiry("lease", Expiry::Never).await;
    assert_eq!(revival, Err(Error::ConditionFailed { version: None }));
    assert_eq!(client.scan().prefix("lease").count().await, Ok(0));
}

async fn a_transaction_is_all_or_nothing(client: &Client) {
    let sign_up = Transaction::new()
        .when("{ada}name", Check::Absent)
        .then(Operation::put("{ada}name", "Ada"))
        .then(Operation::increment("{ada}visits", 1))
        .otherwise(Operation::get("{ada}name"));
    assert!(client.transact(sign_up.clone()).await.unwrap().succeeded);
    let again = client.transact(sign_up).await.unwrap();
    assert!(matches!(&again.answers[..], [Answer::Entry(Some(it))] if it.value == "Ada"));

    let half_bad = Transaction::new()
        .then(Operation::delete("{ada}visits"))
        .then(Operation::increment("{ada}name", 1));
    let aborted = client.transact(half_bad).await;
    assert!(matches!(aborted, Err(Error::Unsuitable(_))));
    assert_eq!(text(client, "{ada}visits").await.unwrap(), "1");

    let apart = Transaction::new()
        .then(Operation::delete("{ada}name"))
        .then(Operation::delete("{bob}name"));
    let deleted = [true, false].map(|existed| Answer::Deleted { existed });
    assert_eq!(client.transact(apart).await.unwrap().answers, deleted);
}

async fn batches_have_a_result_for_each_key(client: &Client) {
    let long = "k".repeat(8193);
    let puts = [("a", "1"), (&long, "2"), ("b", "3"), ("a", "4")];
    let results = client.put_many(puts).await;
    let done: Vec<bool> = results.iter().map(Result::is_ok).collect();
    assert_eq!(done, [true, false, true, false]);

    let results = client.get_many(["b", "absent", "a"]).await.into_iter();
    let values: Vec<_> = results.map(|it| Some(it.unwrap()?.value)).collect();
    assert_eq!(values, [Some("3".into()), None, Some("1".into())]);
}

async fn a_lock_has_one_holder_and_rising_tokens(client: &Client) {
    let mut first = client.lock("lock", LONG).await.unwrap();
    assert!(client.try_lock("lock", LONG).await.unwrap().is_none());
    assert_eq!(first.renew().await, Ok(true));
    let first_token = first.token();
    drop(first);

    let mut paused = client.lock("lock", SHORT).await.unwrap();
    let last = client.lock("lock", LONG).await.unwrap();
    assert!(first_token < paused.token() && paused.token() < last.token());

    assert_eq!(paused.renew().await, Ok(false));
    timeout(PATIENCE, paused.keep_alive()).await.unwrap();
    assert_eq!(paused.release().await, Ok(false));
    assert_eq!(last.release().await, Ok(true));
}

async fn a_scan_survives_splits(cluster: &Cluster, client: &Client) {
    cluster.ok(&["namespace", "create", "rows", "--ordered", "--groups", "1"]);
    let rows = client.namespace("rows").await.unwrap();
    let keys: Vec<String> = (0..1500).map(|number| format!("{number:04}")).collect();
    let results = rows.put_many(keys.iter().map(|key| (key, "v"))).await;
    assert!(results.iter().all(Result::is_ok));

    let mut scan = rows.scan().page_size(400).keys_only();
    let mut seen = scan.next_page().await.unwrap().unwrap();
    for at in ["0200", "1400"] {
        let group = cluster.json(&["-n", "rows", "locate", at])["group"].to_string();
        cluster.ok(&["group", "split", &group, "--at", at]);
    }
    seen.extend(scan.all().await.unwrap());
    assert!(seen.iter().map(|entry| &entry.key).eq(&keys));

    let some = rows.scan().from("0190").to("0900").limit(20);
    assert_eq!(some.all().await.unwrap()[19].key, "0209");
    assert_eq!(rows.delete_prefix("").await, Ok(1500));
    assert_eq!(rows.scan().count().await, Ok(0));
}

async fn a_handle_does_not_outlive_its_namespace(cluster: &Cluster, client: &Client) {
    let old = client.namespace("rows").await.unwrap();
    cluster.ok(&["namespace", "drop", "rows", "--yes"]);
    let gone = client.namespace("rows").await;
    assert!(matches!(gone, Err(Error::NoNamespace(_))));

    cluster.ok(&["namespace", "create", "rows", "--groups", "1"]);
    assert_eq!(client.namespaces().await.unwrap(), ["default", "rows"]);
    assert!(matches!(
        old.put("k", "v").await,
        Err(Error::NoNamespace(_))
    ));
    let new = client.namespace("rows").await.unwrap();
    assert_eq!(new.get("k").await, Ok(None));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn transfers_count_once_while_nodes_freeze_die_and_move() {
    const TELLERS: usize = 12;
    let mut cluster = Cluster::start(3);
    let client = cluster.client().await;
    let stop = Arc::new(AtomicBool::new(false));
    let tellers = (0..TELLERS).map(|bank| transfer(client.clone(), bank, Arc::clone(&stop)));
    let tellers: JoinSet<_> = tellers.collect();

    // Every teller gets on, through a new client too, whatever has become of its first endpoint.
    let all_get_on = async |cluster: &Cluster| {
        let newcomer = cluster.client().await;
        for bank in 0..TELLERS {
            let key = format!("{{{bank}}}to");
            let before = text(&newcomer, &key).await;
            until(async || text(&newcomer, &key).await != before).await;
        }
    };
    all_get_on(&cluster).await;
    cluster.signal(0, Signal::STOP);
    all_get_on(&cluster).await;
    cluster.signal(0, Signal::CONT);

    cluster.kill(1);
    all_get_on(&cluster).await;
    cluster.change_ports(1);
    block_in_place(|| {
        cluster.restart(1);
        cluster.wait_until_healthy();
    });
    cluster.kill(0);
    all_get_on(&cluster).await;

    stop.store(true, Ordering::Relaxed);
    for (bank, transfers) in tellers.join_all().await {
        let balance = async |name| text(&client, &format!("{{{bank}}}{name}")).await;
        assert_eq!(balance("from").await, Some((-transfers).to_string()));
        assert_eq!(balance("to").await, Some(transfers.to_string()));
    }

    cluster.kill(1);
    let impatient = client.with_timeout(Duration::from_millis(200));
    until(async || {
        let error = impatient.put("k", "v").await.unwrap_err();
        matches!(error, Error::Unavailable(_))
    })
    .await;
    assert_eq!(client.get_stale("absent").await, Ok(None));
}

async fn transfer(client: Client, bank: usize, stop: Arc<AtomicBool>) -> (usize, i64) {
    let transaction = Transaction::new()
        .then(Operation::increment(format!("{{{bank}}}from"), -1))
        .then(Operation::increment(format!("{{{bank}}}to"), 1));
    let mut transfers = 0;
    while !stop.load(Ordering::Relaxed) {
        client.transact(transaction.clone()).await.unwrap();
        transfers += 1;
    }
    (bank, transfers)
}

#[tokio::test]
async fn a_bad_or_dead_endpoint_is_named() {
    for bad in ["localhost", "http://localhost", "127.0.0.1:99999", ""] {
        let refused = Client::connect([bad]).await;
        assert!(matches!(refused, Err(Error::Invalid(why)) if why.contains("HOST:PORT")));
    }

    let cluster = Cluster::builder().nodes(1).prepare();
    let address = &cluster.nodes[0].address;
    let refused = Client::connect([address]).await;
    assert!(matches!(refused, Err(Error::Unavailable(why)) if why.contains(address)));
}

//! What a caller is told of a write is true.

use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::join_all;
use rustix::process::Signal;
use skerry_client::{Client, Error, Expiry, Operation, Transaction};
use skerry_proto::v1::store_client::StoreClient;
use skerry_proto::v1::{self, batch_put_request, expiry, operation};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Request};

use crate::cluster::Cluster;
use crate::program::PATIENCE;

pub async fn store(cluster: &Cluster) -> StoreClient<Channel> {
    let address = format!("http://{}", cluster.nodes[0].address);
    StoreClient::connect(address).await.unwrap()
}

pub async fn request_id(store: &mut StoreClient<Channel>, sequence: u64) -> Option<v1::RequestId> {
    let time = store.get_time(v1::GetTimeRequest {}).await.unwrap();
    Some(v1::RequestId {
        client: vec![7; 16].into(),
        sequence,
        first_sent: time.into_inner().time,
        finished_below: 0,
    })
}

pub fn put(key: &str, request_id: Option<v1::RequestId>) -> v1::PutRequest {
    v1::PutRequest {
        key: key.to_owned().into(),
        value: "value".into(),
        request_id,
        ..v1::PutRequest::default()
    }
}

pub fn patiently<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.set_timeout(PATIENCE);
    request
}

fn one_group() -> Cluster {
    Cluster::builder().nodes(1).groups(1).start()
}

async fn count(client: &Client) -> usize {
    let entry = client.get("{t}count").await.unwrap();
    entry.map_or(0, |it| str::from_utf8(&it.value).unwrap().parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn different_writes_under_one_request_id_are_refused() {
    let cluster = one_group();
    let (mut store, client) = (store(&cluster).await, cluster.client().await);
    let id = request_id(&mut store, 1).await;

    let first = store.put(put("a", id.clone())).await.unwrap().into_inner();
    let repeat = store.put(put("a", id.clone())).await.unwrap().into_inner();
    assert_eq!(repeat, first);
    let reused = store.put(put("b", id)).await.unwrap_err();
    assert_eq!(reused.code(), Code::InvalidArgument);

    let id = request_id(&mut store, 2).await;
    let puts = ["c", "d"].map(|key| batch_put_request::Put {
        key: key.into(),
        request_id: id.clone(),
        ..batch_put_request::Put::default()
    });
    let batch = v1::BatchPutRequest {
        puts: puts.into(),
        ..v1::BatchPutRequest::default()
    };
    let refused = store.batch_put(batch).await.unwrap_err();
    assert_eq!(refused.code(), Code::InvalidArgument);
    assert!(refused.message().contains("request id"));
    assert_eq!(client.scan().count().await, Ok(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_with_large_responses_are_done_or_not_done_however_many_come_at_once() {
    let builder = Cluster::builder().nodes(1).groups(1);
    let cluster = builder.flags(&["--memory", "512MiB"]).start();
    let (store, client) = (store(&cluster).await, cluster.client().await);
    client.put("{t}large", vec![7; 1 << 20]).await.unwrap();

    let operation = |key: &'static str, verb| v1::Operation {
        key: key.into(),
        verb: Some(verb),
    };
    let request = v1::TransactionRequest {
        then: vec![
            operation("{t}count", operation::Verb::Increment(Default::default())),
            operation("{t}large", operation::Verb::Get(Default::default())),
        ],
        ..v1::TransactionRequest::default()
    };
    let call = |_| async {
        let response = store.clone().transaction(patiently(request.clone())).await;
        response.map_or_else(|status| status.code(), |_| Code::Ok)
    };
    let codes = join_all((0..100).map(call)).await;
    let is_certain = |code: &Code| matches!(code, Code::Ok | Code::Aborted);
    assert!(codes.iter().all(is_certain), "{codes:?}");
    let done = codes.iter().filter(|&&code| code == Code::Ok).count();
    assert!(done > 0);
    assert_eq!(count(&client).await, done);

    let transaction = Transaction::new()
        .then(Operation::increment("{t}count", 1))
        .then(Operation::get("{t}large"));
    let call = |_| async { client.transact(transaction.clone()).await.map(drop) };
    assert_eq!(join_all((0..100).map(call)).await, vec![Ok(()); 100]);
    assert_eq!(count(&client).await, done + 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_that_wait_for_a_dead_group_hold_up_no_other_write() {
    let mut cluster = Cluster::builder().groups(1).start();
    cluster.ok(&["namespace", "create", "lone", "--groups=3", "--replicas=1"]);
    let is_on_the_third =
        |key: &String| cluster.json(&["-n", "lone", "locate", key])["leader"] == 3;
    let key = (0..)
        .map(|it| it.to_string())
        .find(is_on_the_third)
        .unwrap();
    cluster.kill(2);

    let mut store = store(&cluster).await;
    let operation = |verb| v1::Operation {
        key: key.clone().into(),
        verb: Some(verb),
    };
    let stuck = v1::TransactionRequest {
        namespace: "lone".to_owned(),
        then: vec![
            operation(operation::Verb::Increment(Default::default())),
            operation(operation::Verb::Get(Default::default())),
        ],
        ..v1::TransactionRequest::default()
    };
    for _ in 0..8 {
        let (mut store, stuck) = (store.clone(), stuck.clone());
        tokio::spawn(async move { store.transaction(patiently(stuck)).await });
    }
    store.put(patiently(put("barrier", None))).await.unwrap();

    let put = |number: u32| batch_put_request::Put {
        key: number.to_string().into(),
        ..batch_put_request::Put::default()
    };
    let batch = v1::BatchPutRequest {
        puts: (0..300).map(put).collect(),
        ..v1::BatchPutRequest::default()
    };
    store.batch_put(batch).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_that_time_out_during_a_pause_cost_no_other_call_its_connection() {
    let cluster = one_group();
    let mut store = store(&cluster).await;
    store.put(put("first", None)).await.unwrap();

    cluster.signal(0, Signal::STOP);
    let write = |number: u8| {
        let (mut store, put) = (store.clone(), put(&number.to_string(), None));
        tokio::spawn(async move { store.put(patiently(put)).await.map(drop) })
    };
    let mut writes = Vec::from_iter((0..5).map(write));
    let hasty = |_| async {
        let get = v1::GetRequest {
            key: "first".into(),
            ..v1::GetRequest::default()
        };
        timeout(Duration::from_millis(200), store.clone().get(get)).await
    };
    let gets = join_all((0..100).map(hasty)).await;
    assert!(gets.iter().all(Result::is_err));
    writes.extend((5..10).map(write));

    // Nothing shows when the resets have been written, and the node must find them with their calls.
    sleep(Duration::from_millis(100)).await;
    cluster.signal(0, Signal::CONT);
    for written in join_all(writes).await {
        written.unwrap().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_expiry_in_the_wrong_unit_is_refused_and_a_past_one_deletes() {
    let cluster = one_group();
    let (mut store, client) = (store(&cluster).await, cluster.client().await);
    let soon = UNIX_EPOCH.elapsed().unwrap().as_secs() + 3_600;
    let expiring = |at| v1::PutRequest {
        expiry: Some(v1::Expiry {
            kind: Some(expiry::Kind::At(at)),
        }),
        ..put("key", None)
    };

    client.put("key", "kept").await.unwrap();
    for (at, unit) in [
        (soon, "in seconds"),
        (soon * 1_000, "in milliseconds"),
        (soon * 1_000_000_000, "in nanoseconds"),
    ] {
        let refused = store.put(expiring(at)).await.unwrap_err();
        assert_eq!(refused.code(), Code::InvalidArgument);
        assert!(refused.message().contains(unit), "{refused}");

        let at = Expiry::At(UNIX_EPOCH + Duration::from_micros(at));
        let refused = client.set_expiry("key", at).await;
        assert!(matches!(refused, Err(Error::Invalid(why)) if why.contains(unit)));
    }
    assert_eq!(client.get("key").await.unwrap().unwrap().value, "kept");

    for at in [0, 1, (soon - 7_200) * 1_000_000] {
        client.put("key", "doomed").await.unwrap();
        store.put(expiring(at)).await.unwrap();
        assert_eq!(client.get("key").await, Ok(None));
    }
}

//! Watchers that read nothing, and too many of them.

use futures_util::future::join_all;
use skerry_client::Error;
use skerry_proto::v1::store_client::StoreClient;
use skerry_proto::v1::{PutRequest, WatchRequest};
use tonic::Code;
use tonic::transport::Channel;

use super::{events, keep_history, metric};
use crate::cluster::{Cluster, eventually};

/// What `--memory 64MiB` gives.
const WATCHERS: usize = 2048;
const BYTES: f64 = (4 << 20) as f64;

fn small_node() -> Cluster {
    let builder = Cluster::builder().nodes(1).groups(1);
    let cluster = builder.flags(&["--memory", "64MiB"]).start();
    keep_history(&cluster, "default");
    cluster
}

/// A connection whose streams take little more than their readers ask for.
async fn connect(cluster: &Cluster) -> StoreClient<Channel> {
    let endpoint = Channel::from_shared(format!("http://{}", cluster.nodes[0].address));
    let endpoint = endpoint.unwrap().initial_stream_window_size(65_536);
    let endpoint = endpoint.initial_connection_window_size(1 << 30);
    StoreClient::new(endpoint.connect().await.unwrap())
}

fn of_key(key: &'static str) -> WatchRequest {
    WatchRequest {
        key: Some(key.into()),
        ..WatchRequest::default()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn watchers_past_a_limit_are_refused_and_hold_up_no_write() {
    let cluster = small_node();
    assert_eq!(
        metric(&cluster, 0, "skerry_watchers_limit"),
        WATCHERS as f64
    );

    let mut store = connect(&cluster).await;
    let open = |_| {
        let mut store = store.clone();
        async move { store.watch(of_key("key")).await }
    };
    let opened = join_all((0..1300).map(open)).await;
    let refusals = Vec::from_iter(opened.iter().filter_map(|it| it.as_ref().err()));
    assert_eq!(refusals.len(), 300);
    assert!(
        refusals
            .iter()
            .all(|it| it.code() == Code::ResourceExhausted)
    );
    let put = PutRequest {
        key: "other".into(),
        ..PutRequest::default()
    };
    assert!(store.put(put).await.unwrap().get_ref().written);

    // More than one connection takes, so the client must open another.
    let client = cluster.client().await;
    let open = |number| client.watch().key(format!("{number}")).into_future();
    let mut watches = join_all((1000..WATCHERS).map(open)).await;
    assert!(watches.iter().all(Result::is_ok));
    let refusal = connect(&cluster)
        .await
        .watch(of_key("key"))
        .await
        .unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    assert!(refusal.message().contains("2048 watchers"), "{refusal}");
    let brief = client.with_timeout(std::time::Duration::from_millis(200));
    assert!(matches!(brief.watch().await, Err(Error::Unavailable(_))));

    client.put("2047", "value").await.unwrap();
    let mut last = watches.pop().unwrap().unwrap();
    assert_eq!(events(&mut last, 1).await[0].value, "value");
    drop((opened, watches, last));
    eventually("the watchers to be let go", || {
        (metric(&cluster, 0, "skerry_watchers") == 0.0).then_some(())
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn watchers_that_read_nothing_hold_bounded_memory_and_stall_nobody() {
    const VALUES: usize = 4;
    let mut cluster = small_node();
    let client = cluster.client().await;
    let (mut store, mut unread) = (connect(&cluster).await, Vec::new());
    for _ in 0..8 {
        unread.push(store.watch(of_key("key")).await.unwrap());
    }
    let mut late = client.watch().key("key").await.unwrap();
    let mut reader = client.watch().key("key").await.unwrap();

    // They are owed 36 MiB. The hub's share and the responses' may each be passed by one batch.
    let mut written = Vec::new();
    for number in 0..VALUES {
        let version = client
            .put("key", vec![number as u8; 1 << 20])
            .await
            .unwrap();
        written.push(version);
        assert_eq!(events(&mut reader, 1).await[0].version, version);
        let held = metric(&cluster, 0, r#"skerry_queue_bytes{queue="watches"}"#);
        assert!(held < 2.75 * BYTES, "{held}");
    }
    let cut_off = r#"skerry_watches_ended_total{cause="unread"}"#;
    eventually("a watcher to be cut off", || {
        (metric(&cluster, 0, cut_off) > 0.0).then_some(())
    });

    let versions = events(&mut late, VALUES)
        .await
        .into_iter()
        .map(|it| it.version);
    assert_eq!(Vec::from_iter(versions), written);

    unread.push(store.watch(of_key("key")).await.unwrap());
    client.put("key", vec![7; 1 << 20]).await.unwrap();
    events(&mut reader, 1).await;
    cluster.terminate(0);
    assert!(!cluster.nodes[0].log().contains("did not finish in time"));
}

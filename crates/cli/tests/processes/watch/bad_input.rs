//! Whatever keeps a watch from giving every change ends it, with the cause and the remedy. Rights are
//! tested with the other frontends', and recovery with its own command.

use std::thread;

use skerry_client::Error;
use skerry_proto::v1::WatchRequest;
use tonic::{Code, Request};

use super::{Watching, batch, keep_history, token_now};
use crate::cluster::{Cluster, eventually};
use crate::verdicts::store;

fn create(cluster: &Cluster, name: &str) {
    let flags = ["--groups", "1", "--history", "1h"];
    cluster.ok(&[&["namespace", "create", name], &flags[..]].concat());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_that_cannot_give_every_change_says_why() {
    let start = || Cluster::builder().nodes(1).groups(2).start();
    let (cluster, other) = thread::scope(|scope| {
        let other = scope.spawn(start);
        (start(), other.join().unwrap())
    });
    let client = cluster.client().await;

    (cluster.run(&["watch", "key"])).fails(2, &["no history", "--history 1h"]);
    assert!(matches!(client.watch().await, Err(Error::NoHistory(_))));
    (cluster.run(&["watch", "-n", "absent"])).fails(2, &["no namespace"]);
    keep_history(&cluster, "default");
    keep_history(&other, "default");

    malformed_requests(&cluster);
    foreign_tokens(&cluster, &other);
    ids_that_name_no_namespace(&cluster).await;
    a_trimmed_history(&cluster).await;
    a_history_that_was_off(&cluster);
    a_dropped_namespace(&cluster).await;
}

fn malformed_requests(cluster: &Cluster) {
    let (token, long) = (token_now(cluster, "default"), "k".repeat(8193));
    for (arguments, words) in [
        (&["--after", ""][..], "malformed"),
        (&["--after", "-12é"], "malformed"),
        (&["--after", &token[..token.len() - 1]], "cut short"),
        (&["--after", "@absent"], "cannot read a token"),
        (&["--after", &token, "--initial"], "leave out --initial"),
        (&["key", "--prefix", "p"], "only one"),
        (&["key", "--from", "a"], "a key and a range"),
        (&["--prefix"], "no value"),
        (&["--from", "b", "--to", "a"], "before the end"),
        (&["--prefix", "a", "--from", "b"], "meet the prefix"),
        (&[&long], "8193"),
    ] {
        (cluster.run(&[&["watch"], arguments].concat())).fails(2, &[words]);
    }
}

fn foreign_tokens(cluster: &Cluster, other: &Cluster) {
    create(cluster, "second");
    let of_one_key = Watching::start(cluster, &["key"]).token.clone();
    for (token, words) in [
        (token_now(other, "default"), "another cluster"),
        (token_now(cluster, "second"), "another namespace"),
        (of_one_key, "other keys"),
    ] {
        (cluster.run(&["watch", "--after", &token])).fails(2, &[words]);
    }
}

async fn ids_that_name_no_namespace(cluster: &Cluster) {
    let own = cluster.client().await.cluster_id().unwrap();
    for (named, code) in [
        (format!("{own}/0"), Code::InvalidArgument),
        ("default".to_owned(), Code::InvalidArgument),
        (format!("{own}/99"), Code::Unavailable),
        (format!("{:032x}/1", 7), Code::Unavailable),
    ] {
        let mut request = Request::new(WatchRequest::default());
        let header = skerry_client::raw::NAMESPACE_HEADER;
        (request.metadata_mut()).insert(header, named.parse().unwrap());
        let refusal = store(cluster).await.watch(request).await.unwrap_err();
        assert_eq!(refusal.code(), code, "{named}");
    }
}

async fn a_trimmed_history(cluster: &Cluster) {
    create(cluster, "small");
    cluster.ok(&["namespace", "set", "small", "--history-bytes", "1KiB"]);
    let token = token_now(cluster, "small");
    let client = cluster.client().await.namespace("small").await.unwrap();
    for _ in 0..10 {
        client.put("key", vec![7; 1000]).await.unwrap();
    }

    let refused = cluster.run(&["watch", "-n", "small", "--after", &token]);
    refused.fails(2, &["trimmed", "initial keys"]);
    assert_eq!(refused.stdout, "");
    let refused = client.watch().after(token).await;
    assert!(matches!(refused, Err(Error::HistoryLost(_))), "{refused:?}");
}

fn a_history_that_was_off(cluster: &Cluster) {
    let mut watching = Watching::start(cluster, &["-n", "second"]);
    cluster.ok(&["namespace", "set", "second", "--history", "off"]);
    watching.end().fails(2, &["no history"]);

    cluster.ok(&["put", "-n", "second", "unseen", "value"]);
    keep_history(cluster, "second");
    let refused = cluster.run(&["watch", "-n", "second", "--after", &watching.token]);
    refused.fails(2, &["history was off", "initial keys"]);
}

async fn a_dropped_namespace(cluster: &Cluster) {
    let client = cluster.client().await.namespace("second").await.unwrap();
    let mut watch = client.watch().await.unwrap();
    let token = batch(&mut watch).await.token;
    let mut watching = Watching::start(cluster, &["-n", "second"]);
    cluster.ok(&["namespace", "drop", "second", "--yes"]);
    watching.end().fails(2, &["dropped", "create it"]);

    let again = ["namespace", "create", "second", "--history", "1h"];
    eventually("the name to be free", || {
        (cluster.run(&again).code == 0).then_some(())
    });
    cluster.ok(&["put", "-n", "second", "of-the-new-one", "value"]);
    let ended = loop {
        match watch.next().await.unwrap() {
            Ok(changes) => assert_eq!(changes.events, []),
            Err(error) => break error,
        }
    };
    assert!(matches!(ended, Error::NoNamespace(_)), "{ended:?}");
    assert!(watch.next().await.is_none());
    assert!(matches!(client.watch().await, Err(Error::NoNamespace(_))));
    (cluster.run(&["watch", "-n", "second", "--after", &token])).fails(2, &["dropped"]);
}

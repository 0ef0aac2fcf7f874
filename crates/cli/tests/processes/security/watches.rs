//! A watch needs the right to read for as long as it lasts.

use futures_util::future::join_all;
use skerry_client::Client;

use super::{PASSWORD, add_user, certs};
use crate::cluster::Cluster;
use crate::watch::{Watching, keep_history};

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_ends_when_its_right_does() {
    let cluster = Cluster::builder().nodes(1).groups(1).secure().start();
    keep_history(&cluster, "default");
    add_user(&cluster, "ann", PASSWORD);
    cluster.ok(&["cert", "create", "--user", "ann"]);
    let refused = cluster.run(&["watch", "--user", "ann"]);
    refused.fails(3, &["lacks the read right", "skerry user grant"]);

    cluster.ok(&["user", "grant", "ann", "read", "-n", "default"]);
    // Far more than may wait to log in at once.
    let builder = Client::builder(cluster.addresses()).timeout(crate::program::PATIENCE);
    let builder = builder.password(certs(&cluster), "ann", PASSWORD).unwrap();
    let client = builder.connect().await.unwrap();
    let watches = join_all((0..100).map(|_| client.watch().key("key").into_future())).await;
    assert!(watches.into_iter().all(|it| it.is_ok()));

    let watch = |key| Watching::start(&cluster, &["--user", "ann", key]);
    let (busy, quiet) = (watch("secret"), watch("quiet"));
    cluster.ok(&["user", "grant", "ann", "none", "-n", "default"]);
    cluster.ok(&["put", "secret", "value"]);
    for mut watching in [busy, quiet] {
        let ended = watching.end();
        ended.fails(3, &["lacks the read right"]);
        assert_eq!(ended.stdout, "");
    }
}

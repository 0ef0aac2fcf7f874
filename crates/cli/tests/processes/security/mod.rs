//! TLS, users and rights, at every frontend.

mod certificates;
mod frontends;
mod mismatches;
mod transactions;
mod watches;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use skerry_client::{Client, Error};
use skerry_command::{Action, Control, Operation, Verb};
use skerry_placement::OperatorCommand;
use skerry_proto::admin::v1::PollOperationRequest;
use skerry_proto::admin::v1::admin_client::AdminClient;
use skerry_proto::v1::store_client::StoreClient;
use skerry_proto::v1::{self, PutRequest};
use skerry_router::{GroupId, Key, NamespaceId, NodeId};
use skerry_tls::Holder;
use tonic::Code;

use self::frontends::{Frontend, Verdict, Visitor};
use crate::cluster::{Cluster, eventually};
use crate::program::run;

const PASSWORD: &str = "correct-horse";
const FRONTENDS: [Frontend; 8] = [
    Frontend::Unary,
    Frontend::Routes,
    Frontend::Stream,
    Frontend::Admin,
    Frontend::OldAdmin,
    Frontend::Redis,
    Frontend::RedisHello,
    Frontend::Http,
];

fn certs(cluster: &Cluster) -> &Path {
    cluster.certs_dir.as_ref().unwrap()
}

fn add_user(cluster: &Cluster, name: &str, password: &str) {
    let add = ["user", "add", name, "--password-stdin"];
    let line = format!("{password}\n");
    cluster.run_with_input(&add, line.as_bytes()).ok();
}

fn anonymous(cluster: &Cluster) -> Visitor {
    Visitor {
        directory: certs(cluster).to_owned(),
        certificate: None,
        password: None,
    }
}

fn with_password(cluster: &Cluster, user: &'static str, password: &'static str) -> Visitor {
    Visitor {
        password: Some((user, password)),
        ..anonymous(cluster)
    }
}

fn with_certificate(cluster: &Cluster, name: &str) -> Visitor {
    Visitor {
        certificate: Some(Holder::named(name)),
        ..anonymous(cluster)
    }
}

/// Certificates from another CA, beside this cluster's own `ca.crt`.
fn forged(cluster: &Cluster) -> PathBuf {
    let directory = cluster.scratch().join("forged");
    let flag = directory.to_str().unwrap();
    cluster.ok(&["cert", "create", "--certs-dir", flag, "--host", "127.0.0.1"]);
    fs::copy(certs(cluster).join("ca.crt"), directory.join("ca.crt")).unwrap();
    directory
}

#[tokio::test(flavor = "multi_thread")]
async fn every_frontend_serves_the_right_credentials_and_refuses_all_others() {
    let cluster = Cluster::builder().nodes(1).groups(1).secure().start();
    cluster.ok(&["cert", "create", "--user", "expired", "--lifetime", "1ms"]);
    let expiry = SystemTime::now() + Duration::from_millis(1001);
    for name in ["reader", "guessed", "rightless"] {
        add_user(&cluster, name, PASSWORD);
    }
    cluster.ok(&["user", "add", "expired"]);
    for name in ["reader", "guessed", "expired"] {
        cluster.ok(&["user", "grant", name, "read", "--all"]);
    }
    for name in ["reader", "rightless", "stranger"] {
        cluster.ok(&["cert", "create", "--user", name]);
    }
    let forger = Visitor {
        directory: forged(&cluster),
        ..with_certificate(&cluster, "admin")
    };
    eventually("expiry", || (SystemTime::now() > expiry).then_some(()));

    let visits = [
        (with_certificate(&cluster, "admin"), Verdict::Served),
        (with_certificate(&cluster, "reader"), Verdict::Served),
        (with_password(&cluster, "reader", PASSWORD), Verdict::Served),
        (anonymous(&cluster), Verdict::Unknown),
        (
            with_password(&cluster, "guessed", "wrong"),
            Verdict::Unknown,
        ),
        (with_password(&cluster, "admin", PASSWORD), Verdict::Unknown),
        (with_certificate(&cluster, "stranger"), Verdict::Unknown),
        (forger, Verdict::Cut),
        (with_certificate(&cluster, "expired"), Verdict::Cut),
        (with_certificate(&cluster, "rightless"), Verdict::Forbidden),
        (
            with_password(&cluster, "rightless", PASSWORD),
            Verdict::Forbidden,
        ),
    ];
    let node = &cluster.nodes[0];
    for (visitor, expected) in &visits {
        let knock = |frontend| async move { (frontend, visitor.knock(node, frontend).await) };
        for (frontend, verdict) in futures_util::future::join_all(FRONTENDS.map(knock)).await {
            assert_eq!(verdict, *expected, "{frontend:?}, {visitor:?}");
        }
    }

    let anyone = anonymous(&cluster);
    assert_eq!(anyone.http(node, "/healthz").await, Verdict::Served);
    assert_eq!(anyone.http(node, "/readyz").await, Verdict::Served);
    assert_eq!(anyone.http(node, "/").await, Verdict::Unknown);
    assert!(!node.log().contains(PASSWORD));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_node_certificate_opens_the_protocols_between_nodes() {
    let cluster = Cluster::builder().nodes(1).groups(1).secure().start();
    add_user(&cluster, "root", PASSWORD);
    cluster.ok(&["user", "grant", "root", "admin", "--all"]);
    cluster.ok(&["cert", "create", "--user", "root"]);
    let node = &cluster.nodes[0];

    for method in [
        "/skerry.peer.Peer/Link",
        "/skerry.peer.Peer/Order",
        "/skerry.peer.Peer/Snapshot",
        "/skerry.peer.Bootstrap/Found",
        "/skerry.peer.Bootstrap/Join",
    ] {
        for visitor in [
            anonymous(&cluster),
            with_certificate(&cluster, "admin"),
            with_certificate(&cluster, "root"),
            with_password(&cluster, "root", PASSWORD),
        ] {
            let code = visitor.call_empty(node, method).await;
            assert_eq!(code, Code::PermissionDenied, "{method}, {visitor:?}");
        }

        // It gets as far as having its empty message read.
        let peer = with_certificate(&cluster, "node");
        assert_eq!(peer.call_empty(node, method).await, Code::InvalidArgument);
    }
    cluster
        .run(&["--user", "root", "init"])
        .fails(3, &["administrator"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_method_for_operators_refuses_a_caller_with_no_credentials_or_too_few_rights() {
    let cluster = Cluster::builder().nodes(1).groups(1).secure().start();
    for name in ["rightless", "writer"] {
        add_user(&cluster, name, PASSWORD);
    }
    cluster.ok(&["user", "grant", "writer", "write", "--all"]);
    let rightless = with_password(&cluster, "rightless", PASSWORD);
    let writer = with_password(&cluster, "writer", PASSWORD);
    let node = &cluster.nodes[0];

    let proto = include_str!("../../../../../proto/skerry/admin/v1/admin.proto");
    let methods = proto
        .lines()
        .filter_map(|it| it.strip_prefix("  rpc ")?.split('(').next());
    let methods = Vec::from_iter(methods);
    assert!(methods.contains(&"DrainNode"));
    for name in methods {
        let method = format!("/skerry.admin.v1.Admin/{name}");
        let unknown = if name == "Init" {
            Code::PermissionDenied
        } else {
            Code::Unauthenticated
        };
        assert_eq!(
            anonymous(&cluster).call_empty(node, &method).await,
            unknown,
            "{name}"
        );

        // The command line shows the cooldown after a transfer, so any user may read settings.
        let code = rightless.call_empty(node, &method).await;
        assert_eq!(
            code == Code::PermissionDenied,
            name != "ListSettings",
            "{name}: {code}"
        );

        let reads = ["Get", "List", "Locate", "CanStop", "PlanRebalance", "Wait"];
        // ListLocks shows keys, which a right to read in the whole cluster covers.
        let is_read = name != "ListUsers" && reads.iter().any(|it| name.starts_with(it));
        let code = writer.call_empty(node, &method).await;
        assert_eq!(code == Code::PermissionDenied, !is_read, "{name}: {code}");
    }

    // A token opens nothing by itself.
    let admin = skerry_admin::Admin::new(cluster.client().await);
    let token = admin
        .begin(OperatorCommand::Undrain(NodeId(1)))
        .await
        .unwrap()
        .token;
    let poll = writer.request(PollOperationRequest { token });
    let polled = AdminClient::new(writer.channel(node))
        .poll_operation(poll)
        .await;
    assert_eq!(polled.unwrap_err().code(), Code::PermissionDenied);
}

#[tokio::test(flavor = "multi_thread")]
async fn rights_hold_for_each_namespace_and_end_on_open_connections() {
    let cluster = Cluster::builder().secure().start();
    cluster.ok(&["namespace", "create", "other", "--groups", "1"]);
    add_user(&cluster, "ann", PASSWORD);
    cluster.ok(&["user", "grant", "ann", "write"]);
    let listed =
        serde_json::json!([{"name": "ann", "password": true, "rights": {"default": "write"}}]);
    assert_eq!(cluster.json(&["user", "list"]), listed);

    let builder = Client::builder([&cluster.nodes[1].address]).timeout(Duration::from_secs(60));
    let builder = builder.password(certs(&cluster), "ann", PASSWORD).unwrap();
    let client = builder.connect().await.unwrap();
    let is_denied = |error| matches!(error, Error::Denied(_));

    // Whichever node is asked, some of these keys are forwarded.
    let ann = with_password(&cluster, "ann", PASSWORD);
    let store = StoreClient::new(ann.channel(&cluster.nodes[2]));
    let put_unary = async |key: u8| {
        let key = vec![key].into();
        let request = ann.request(PutRequest {
            key,
            ..PutRequest::default()
        });
        store
            .clone()
            .put(request)
            .await
            .map(drop)
            .map_err(|it| it.code())
    };
    let (batches, mut unsent) = tokio::sync::mpsc::unbounded_channel();
    let unsent = futures_util::stream::poll_fn(move |context| unsent.poll_recv(context));
    let opened = store.clone().exchange(ann.request(unsent)).await;
    let mut responses = opened.unwrap().into_inner();
    let mut exchange = async |namespace: &str, verb| {
        let operation = Some(v1::Operation {
            key: "key".into(),
            verb: Some(verb),
        });
        let calls = vec![v1::exchange_request::Call {
            operation,
            ..Default::default()
        }];
        let namespace = namespace.to_owned();
        batches
            .send(v1::ExchangeRequest { namespace, calls })
            .unwrap();
        match responses
            .message()
            .await
            .unwrap()
            .unwrap()
            .replies
            .remove(0)
            .kind
        {
            Some(v1::exchange_response::reply::Kind::Failure(it)) => Code::from(it.code),
            _ => Code::Ok,
        }
    };
    let get = || v1::operation::Verb::Get(Default::default());
    let put = || v1::operation::Verb::Put(Default::default());
    assert_eq!(exchange("", put()).await, Code::Ok);
    assert_eq!(exchange("other", get()).await, Code::PermissionDenied);

    for key in 0..16 {
        client.put([key], "value").await.unwrap();
        put_unary(key).await.unwrap();
    }
    let mut redis = ann.lines(&cluster.nodes[0].redis).await;
    assert_eq!(
        redis.say(&format!("AUTH ann {PASSWORD}\r\n")).await,
        "+OK\r\n"
    );
    assert_eq!(redis.say("SET key value\r\n").await, "+OK\r\n");

    assert_eq!(redis.say("SELECT 1\r\n").await, "+OK\r\n");
    assert!(redis.say("SET key value\r\n").await.starts_with("-NOPERM"));
    cluster.ok(&["user", "grant", "ann", "read", "-n", "redis:1"]);
    assert_eq!(redis.say("EXISTS key\r\n").await, ":0\r\n");
    assert_eq!(redis.say("SELECT 0\r\n").await, "+OK\r\n");
    assert!(
        redis
            .say("FLUSHALL\r\n")
            .await
            .contains("write right in namespace redis:1")
    );
    assert_eq!(redis.say("EXISTS key\r\n").await, ":1\r\n");
    cluster
        .run(&["namespace", "create", "redis:2"])
        .fails(2, &["cannot name a namespace"]);

    let other = client.namespace("other").await.unwrap();
    assert!(other.get("key").await.is_err_and(is_denied));
    let key = Key::new(NamespaceId::DIRECTORY, b"user/ann");
    let own_row = Action::One(Operation {
        key,
        verb: Verb::Get,
    });
    assert!(client.run(own_row).await.is_err_and(is_denied));
    let hold = Action::Control(Box::new(Control::Hold { id: 1, micros: 1 }));
    assert!(client.run_in(GroupId(1), hold).await.is_err_and(is_denied));

    let as_ann = |arguments: &[&str]| {
        let mut command = cluster.command(arguments);
        command.env("SKERRY_USER", "ann");
        run(command.env("SKERRY_PASSWORD", PASSWORD), b"")
    };
    cluster.ok(&["user", "grant", "ann", "admin", "-n", "other"]);
    as_ann(&["leader", "transfer", "5", "--to", "2"]).ok();
    as_ann(&["leader", "transfer", "1", "--to", "2"]).fails(3, &["ann lacks the admin right"]);
    as_ann(&["user", "grant", "ann", "admin", "--all"]).fails(3, &["ann lacks"]);
    as_ann(&["node", "drain", "1"]).fails(3, &["ann lacks"]);
    as_ann(&["status"]).fails(3, &["ann lacks the read right in the cluster"]);

    let mut queued = ann.lines(&cluster.nodes[0].redis).await;
    queued.say(&format!("AUTH ann {PASSWORD}\r\n")).await;
    queued.say("MULTI\r\n").await;
    assert_eq!(queued.say("SET key late\r\n").await, "+QUEUED\r\n");

    cluster.ok(&["user", "grant", "ann", "read"]);
    eventually_denied(async || client.put("key", "value").await.is_err_and(is_denied)).await;
    eventually_denied(async || put_unary(0).await == Err(Code::PermissionDenied)).await;
    eventually_denied(async || redis.say("SET key value\r\n").await.starts_with("-NOPERM")).await;
    assert!(queued.say("EXEC\r\n").await.starts_with("-NOPERM"));
    client.get("key").await.unwrap();
    assert_eq!(exchange("", put()).await, Code::PermissionDenied);
    assert_eq!(exchange("", get()).await, Code::Ok);

    add_user(&cluster, "ann", "another");
    eventually_denied(async || client.get("key").await.is_err_and(is_denied)).await;
    eventually_denied(async || put_unary(0).await == Err(Code::Unauthenticated)).await;
    assert_eq!(exchange("", get()).await, Code::Unauthenticated);
    eventually_denied(async || redis.say("STRLEN key\r\n").await.starts_with('-')).await;

    cluster.ok(&["user", "remove", "ann"]);
    assert_eq!(cluster.json(&["user", "list"]), serde_json::json!([]));
    cluster
        .run(&["user", "grant", "ann", "read"])
        .fails(2, &["no user"]);
    cluster
        .run(&["user", "remove", "ann"])
        .fails(2, &["no user"]);
}

/// `skerry user` waits for every node that answers, and on a busy machine one may not.
async fn eventually_denied(mut is_denied: impl AsyncFnMut() -> bool) {
    let denial = async { while !is_denied().await {} };
    let waited = tokio::time::timeout(crate::program::PATIENCE, denial).await;
    waited.expect("the right ends");
}

#[tokio::test(flavor = "multi_thread")]
async fn guessing_is_held_off_while_other_users_are_served() {
    let cluster = Cluster::builder().nodes(1).groups(1).secure().start();
    for name in ["ann", "bob"] {
        add_user(&cluster, name, PASSWORD);
    }
    let (visitor, node) = (anonymous(&cluster), &cluster.nodes[0]);
    let log_in = async |user: &str, password: &str| {
        let mut redis = visitor.lines(&node.redis).await;
        redis.say(&format!("AUTH {user} {password}\r\n")).await
    };

    let guesses = futures_util::future::join_all((0..20).map(|_| log_in("ann", "wrong")));
    let write = async {
        let mut redis = with_certificate(&cluster, "admin").lines(&node.redis).await;
        redis.say("SET key value\r\n").await
    };
    let (answers, bob, write) = tokio::join!(guesses, log_in("bob", PASSWORD), write);
    assert_eq!([bob, write], ["+OK\r\n"; 2]);
    assert!(answers.iter().all(|answer| answer.starts_with('-')));
    assert!(
        answers
            .iter()
            .any(|answer| answer.contains("too many logins"))
    );
}

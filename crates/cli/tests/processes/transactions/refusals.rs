//! Transactions that can never run, and steps that no client may send.

use serde_json::json;
use skerry_client::{Client, Error};
use skerry_command::commit::{AttemptId, Prepare, Step, Verdict};
use skerry_command::{self as command, Action, Call, Mode, Refusal, Request, RequestId};
use skerry_command::{ClientId, Timestamp, Verb};
use skerry_router::{GroupId, Key, NamespaceId};

use super::APART;
use crate::cluster::Cluster;
use crate::stream::{payload, responses, send};

fn key(text: &str) -> Key {
    Key::new(NamespaceId::DEFAULT, text.as_bytes())
}

fn on_keys(keys: impl IntoIterator<Item = Key>, verb: &Verb) -> command::Transaction {
    let operation = |key| command::Operation {
        key,
        verb: verb.clone(),
    };
    command::Transaction {
        then: keys.into_iter().map(operation).collect(),
        ..Default::default()
    }
}

/// A write to group 1 that has passed none of the client's own checks.
fn unchecked(number: u64, action: Action) -> Call {
    let mode = Mode::Write(RequestId {
        client: ClientId([7; 16]),
        sequence: number,
        first_sent: Timestamp(1),
        finished_below: 0,
    });
    Call {
        number,
        group: GroupId(1),
        request: Request { mode, action },
    }
}

fn steps() -> [Action; 5] {
    let [locked, home] = APART.map(key);
    let attempt = AttemptId {
        number: Timestamp(1),
        coordinator: 1,
    };
    let parts = vec![on_keys([locked.clone()], &Verb::Get)];
    let steps = [
        Step::Read(parts.clone()),
        Step::Prepare(Prepare {
            attempt,
            home: home.clone(),
            parts,
            waits: false,
            overtaken: 0,
        }),
        Step::Resolve {
            attempt,
            verdict: Verdict::Abort,
            keys: vec![locked],
        },
        Step::Inquire {
            attempt,
            home: home.clone(),
        },
        Step::Forget {
            home,
            attempts: vec![attempt],
        },
    ];
    steps.map(|step| Action::Step(Box::new(step)))
}

pub async fn assert_may_send_no_step(client: &Client) {
    for step in steps() {
        let refused = client.run(step).await;
        let is_denied = matches!(&refused, Err(Error::Denied(why)) if why.contains("only a node"));
        assert!(is_denied, "{refused:?}");
    }
}

pub fn assert_nothing_is_locked(cluster: &Cluster) {
    let none = json!({"locks": [], "unchecked_groups": []});
    assert_eq!(cluster.json(&["lock", "list"]), none);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_transaction_or_an_inner_step_is_refused_with_its_cause_and_leaves_no_lock() {
    let cluster = Cluster::builder().nodes(1).groups(2).start();
    cluster.ok(&["namespace", "create", "other", "--groups", "1"]);
    let client = cluster.client().await;
    let other = client.namespace("other").await.unwrap().namespace_id();
    assert_may_send_no_step(&client).await;

    let put = |bytes| Verb::Put {
        value: vec![7; bytes].into(),
        expiry: command::Expiry::Never,
        check: None,
    };
    let numbered = |count| (0..count).map(|number: u32| key(&number.to_string()));
    let (transactions, causes): (Vec<_>, Vec<_>) = [
        (
            on_keys([key("a"), Key::new(other, b"a")], &put(1)),
            "different namespaces",
        ),
        (
            on_keys([key("a"), key(&"k".repeat(8193))], &put(1)),
            "8193 bytes",
        ),
        (on_keys(numbered(32_001), &put(1)), "32001 operations"),
    ]
    .into_iter()
    .unzip();
    let actions = transactions
        .into_iter()
        .map(Box::new)
        .map(Action::Transaction);
    let calls = (0..).zip(actions.chain(steps()));
    let calls = Vec::from_iter(calls.map(|(number, action)| unchecked(number, action)));

    let mut replies = send(&cluster, vec![payload(&calls)]).await;
    for (index, response) in responses(&mut replies, calls.len())
        .await
        .iter()
        .enumerate()
    {
        match (response, causes.get(index)) {
            (Err(Refusal::Invalid(why)), Some(cause)) if why.contains(cause) => {}
            (Err(Refusal::Denied(why)), None) if why.contains("only a node") => {}
            other => panic!("{other:?}"),
        }
    }

    let too_large = Action::Transaction(Box::new(on_keys(numbered(3), &put(3 << 20))));
    let refused = client.run(too_large).await;
    assert!(matches!(refused, Err(Error::Invalid(why)) if why.contains("8 MiB")));
    let refused = client.get_atomic((0..1001).map(|it| it.to_string())).await;
    assert!(matches!(refused, Err(Error::Invalid(why)) if why.contains("1001")));

    assert_nothing_is_locked(&cluster);
    assert_eq!(client.scan().count().await, Ok(0));
}

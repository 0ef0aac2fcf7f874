//! The batching stream, driven by hand as a faulty client might.

use futures_util::{StreamExt, stream};
use skerry_command::wire::{self, Replies};
use skerry_command::{Action, Call, Mode, Operation, Refusal, Request, Response, Verb};
use skerry_proto::native::Payload;
use skerry_proto::native::native_client::NativeClient;
use skerry_router::{GroupId, Key, NamespaceId};
use tonic::transport::Channel;
use tonic::{Code, Streaming};

use crate::cluster::Cluster;

/// A call to the one group of a cluster that has only one.
pub fn call(number: u64, key: Key, verb: Verb) -> Call {
    let action = Action::One(Operation { key, verb });
    Call {
        number,
        group: GroupId(1),
        request: Request {
            mode: Mode::Stale,
            action,
        },
    }
}

pub fn payload(calls: &[Call]) -> Payload {
    Payload {
        version: wire::VERSION,
        bytes: wire::encode(&calls),
    }
}

/// The next `count` responses, in the order of their calls' numbers.
pub async fn responses(stream: &mut Streaming<Payload>, count: usize) -> Vec<Response> {
    let mut all = Vec::new();
    while all.len() < count {
        let payload = stream.message().await.unwrap().unwrap();
        let batch: Replies = wire::decode(payload.version, &payload.bytes).unwrap();
        all.extend(batch.replies);
    }
    all.sort_by_key(|reply| reply.number);
    all.into_iter().map(|reply| reply.response).collect()
}

pub async fn send(cluster: &Cluster, payloads: Vec<Payload>) -> Streaming<Payload> {
    let endpoint = Channel::from_shared(format!("http://{}", cluster.nodes[0].address));
    let client = NativeClient::new(endpoint.unwrap().connect().await.unwrap());
    let mut client = client.max_decoding_message_size(wire::MAX_ANSWER_BYTES);
    let payloads = stream::iter(payloads).chain(stream::pending());
    client.exchange(payloads).await.unwrap().into_inner()
}

fn key(text: &[u8]) -> Key {
    Key::new(NamespaceId::DEFAULT, text)
}

#[tokio::test]
async fn malformed_and_oversized_messages_are_refused_and_the_node_serves_on() {
    let cluster = Cluster::builder().nodes(1).groups(1).start();

    let wrong_bucket = Key::from_bytes([&[0, 0, 0, 1, 0, 0][..], b"key"].concat().into());
    let calls = [
        call(0, wrong_bucket, Verb::Get),
        call(1, key(&[b'k'; 9000]), Verb::Get),
        call(2, key(b"key"), Verb::Delete { check: None }),
        call(3, key(b"key"), Verb::Get),
    ];
    let answers = responses(&mut send(&cluster, vec![payload(&calls)]).await, 4).await;
    let is_invalid = |response| matches!(response, &Err(Refusal::Invalid(_)));
    assert!(answers[..3].iter().all(is_invalid), "{answers:?}");
    assert!(answers[3].is_ok());

    for (version, bytes, code) in [
        (wire::VERSION, vec![0xff; 20], Code::InvalidArgument),
        (wire::VERSION + 1, vec![0], Code::InvalidArgument),
        (
            wire::VERSION,
            vec![0; wire::MAX_CALLS_BYTES],
            Code::OutOfRange,
        ),
    ] {
        let bytes = bytes.into();
        let mut replies = send(&cluster, vec![Payload { version, bytes }]).await;
        assert_eq!(replies.message().await.unwrap_err().code(), code);
    }
    cluster.ok(&["put", "key", "value"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn gigabytes_of_reads_that_are_not_read_are_shed_and_others_are_served() {
    let builder = Cluster::builder().nodes(1).groups(1);
    let cluster = builder.flags(&["--memory", "256MiB"]).start();
    let client = cluster.client().await;
    let value = vec![7; 1 << 20];
    client.put("large", value.clone()).await.unwrap();

    let read = |number| call(number, key(b"large"), Verb::Get);
    let calls: Vec<Call> = (0..4000).map(read).collect();
    let mut unread = send(&cluster, vec![payload(&calls)]).await;

    assert_eq!(client.get("large").await.unwrap().unwrap().value, value);
    let answers = responses(&mut unread, calls.len()).await;
    let (served, shed): (Vec<_>, Vec<_>) = answers.into_iter().partition(Result::is_ok);
    assert!((1..=32).contains(&served.len()), "{}", served.len());
    assert!(shed.iter().all(|it| *it == Err(Refusal::Overloaded)));
}

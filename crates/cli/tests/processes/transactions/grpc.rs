//! Transactions through `skerry.v1`: the unary call, and the stream.

use futures_util::stream;
use skerry_client::Client;
use skerry_proto::v1::exchange_request::{self, Call};
use skerry_proto::v1::exchange_response::reply::Kind;
use skerry_proto::v1::store_client::StoreClient;
use skerry_proto::v1::{self, answer, operation::Verb};
use tonic::Code;
use tonic::transport::Channel;

use super::{APART, values};
use crate::cluster::Cluster;
use crate::verdicts::{patiently, request_id};

type Store = StoreClient<Channel>;
type Ended = Result<v1::TransactionResponse, Code>;

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_across_groups_takes_effect_once_at_whichever_node_it_is_retried() {
    let cluster = Cluster::start(3);
    let client = cluster.client().await;
    let mut stores = Vec::new();
    for node in &cluster.nodes {
        let store = Store::connect(format!("http://{}", node.address)).await;
        stores.push(store.unwrap().max_decoding_message_size(16 << 20));
    }
    let group = |key| cluster.json(&["locate", key])["group"].take();
    assert_ne!(group(APART[0]), group(APART[1]));

    only_a_request_id_makes_a_repeat_harmless(&mut stores, &client).await;
    conditions_and_failures_span_the_groups(&mut stores[0], &client).await;
    a_malformed_call_fails_alone(&mut stores[0]).await;
    large_responses_are_done_or_not_done(&mut stores[0], &client).await;
}

fn operation(key: &str, verb: Verb) -> v1::Operation {
    let (key, verb) = (key.to_owned().into(), Some(verb));
    v1::Operation { key, verb }
}

fn get(key: &str) -> v1::Operation {
    operation(key, Verb::Get(Default::default()))
}

fn increment(key: &str) -> v1::Operation {
    operation(key, Verb::Increment(Default::default()))
}

fn transaction(then: impl Into<Vec<v1::Operation>>) -> v1::TransactionRequest {
    v1::TransactionRequest {
        then: then.into(),
        ..Default::default()
    }
}

fn call(request: &v1::TransactionRequest) -> Call {
    Call {
        request_id: request.request_id.clone(),
        transaction: Some(exchange_request::Transaction {
            conditions: request.conditions.clone(),
            then: request.then.clone(),
            otherwise: request.otherwise.clone(),
        }),
        ..Call::default()
    }
}

async fn unary(store: &mut Store, request: &v1::TransactionRequest) -> Ended {
    let response = store.transaction(patiently(request.clone())).await;
    response.map(|it| it.into_inner()).map_err(|it| it.code())
}

/// Sends one batch, and gives its replies in order.
async fn streamed(store: &mut Store, mut calls: Vec<Call>) -> Vec<Ended> {
    (calls.iter_mut().zip(0..)).for_each(|(call, number)| call.number = number);
    let namespace = String::new();
    let batches = stream::iter([v1::ExchangeRequest { namespace, calls }]);
    let mut responses = store.exchange(batches).await.unwrap().into_inner();

    let mut replies = Vec::new();
    while let Some(response) = responses.message().await.unwrap() {
        replies.extend(response.replies);
    }
    replies.sort_by_key(|reply| reply.number);
    let ended = replies.into_iter().map(|reply| match reply.kind.unwrap() {
        Kind::Transaction(response) => Ok(response),
        Kind::Failure(failure) => Err(failure.code.into()),
        Kind::Answer(answer) => panic!("{answer:?}"),
    });
    ended.collect()
}

fn value(answer: &v1::Answer) -> &[u8] {
    match &answer.verb {
        Some(answer::Verb::Get(got)) => &got.entry.as_ref().unwrap().value,
        other => panic!("{other:?}"),
    }
}

async fn only_a_request_id_makes_a_repeat_harmless(stores: &mut [Store], client: &Client) {
    let [a, b] = APART;
    let mut request = transaction([increment(a), increment(b), get(a)]);
    unary(&mut stores[0], &request).await.unwrap();
    let again = streamed(&mut stores[1], vec![call(&request)]).await;
    assert_eq!(value(&again[0].as_ref().unwrap().answers[2]), b"2");

    request.request_id = request_id(&mut stores[0], 1).await;
    let first = unary(&mut stores[0], &request).await;
    assert_eq!(value(&first.as_ref().unwrap().answers[2]), b"3");
    for store in stores.iter_mut() {
        assert_eq!(unary(store, &request).await, first);
        let repeats = streamed(store, vec![call(&request); 2]).await;
        assert_eq!(repeats, [first.clone(), first.clone()]);
    }

    request.then.push(increment(a));
    let reused = unary(&mut stores[1], &request).await;
    assert_eq!(reused, Err(Code::InvalidArgument));
    assert_eq!(values(client, &APART).await, ["3", "3"]);
}

async fn conditions_and_failures_span_the_groups(store: &mut Store, client: &Client) {
    client.put("word", "text").await.unwrap();
    let kind = Some(v1::check::Kind::Exists(false));
    let unmet = v1::TransactionRequest {
        conditions: vec![v1::Condition {
            key: APART[0].into(),
            check: Some(v1::Check { kind }),
        }],
        otherwise: vec![get("word"), get(APART[1])],
        ..transaction(APART.map(increment))
    };
    let read = transaction([get("word"), get(APART[1])]);
    let failing = transaction([APART[0], "word", APART[1]].map(increment));

    let requests = [unmet, read, failing];
    let ended = streamed(store, requests.iter().map(call).collect()).await;
    for (request, ended) in requests.iter().zip(&ended) {
        assert_eq!(&unary(store, request).await, ended);
    }
    for (ended, succeeded) in ended.iter().zip([false, true]) {
        let response = ended.as_ref().unwrap();
        assert_eq!(response.succeeded, succeeded);
        let found = Vec::from_iter(response.answers.iter().map(value));
        assert_eq!(found, [&b"text"[..], b"3"]);
    }
    assert_eq!(ended[2], Err(Code::FailedPrecondition));
    assert_eq!(values(client, &APART).await, ["3", "3"]);
}

async fn a_malformed_call_fails_alone(store: &mut Store) {
    let spoilers: [fn(&mut Call); 5] = [
        |call| call.stale = true,
        |call| call.operation = Some(get("key")),
        |call| call.check = Some(v1::Check::default()),
        |call| call.transaction = Some(Default::default()),
        |call| call.transaction.as_mut().unwrap().then = vec![get("key"); 1001],
    ];
    let mut calls = vec![call(&transaction(APART.map(get))); 6];
    (spoilers.iter().zip(&mut calls)).for_each(|(spoil, call)| spoil(call));

    let mut ended = streamed(store, calls).await;
    ended.pop().unwrap().unwrap();
    assert_eq!(ended, vec![Err(Code::InvalidArgument); 5]);
}

async fn large_responses_are_done_or_not_done(store: &mut Store, client: &Client) {
    client.put("large", vec![7; 100 << 10]).await.unwrap();
    let write = call(&transaction([increment("count"), get("large")]));
    let ended = streamed(store, vec![write; 12]).await;
    assert_eq!(ended.len(), 12);

    let mut done = 0;
    for ended in ended.into_iter().filter(|it| *it != Err(Code::Aborted)) {
        assert_eq!(value(&ended.unwrap().answers[1]).len(), 100 << 10);
        done += 1;
    }
    assert_eq!(values(client, &["count"]).await, [done.to_string()]);
}

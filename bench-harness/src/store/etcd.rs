//! The few calls of etcd's v3 API that a comparison needs. Each message has only the fields in use.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use prost::Message;
use skerry_tls::Credentials;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use super::dial::dial;
use super::{Deliveries, Delivery, Store, Watched};
use crate::access::LOCAL_TIMEOUT;
use crate::workload::Key;

#[derive(Clone, PartialEq, Message)]
struct PutRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    value: Bytes,
}

/// Linearizable, since `serializable` is left out. With a key alone it serves for a delete too.
#[derive(Clone, PartialEq, Message)]
struct RangeRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    range_end: Bytes,
    #[prost(int64, tag = "3")]
    limit: i64,
}

#[derive(Clone, PartialEq, Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    pairs: Vec<KeyValue>,
}

#[derive(Clone, PartialEq, Message)]
struct KeyValue {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

#[derive(Clone, PartialEq, Message)]
struct TxnRequest {
    #[prost(message, repeated, tag = "2")]
    success: Vec<RequestOp>,
}

#[derive(Clone, PartialEq, Message)]
struct RequestOp {
    #[prost(message, optional, tag = "2")]
    put: Option<PutRequest>,
}

#[derive(Clone, PartialEq, Message)]
struct WatchRequest {
    #[prost(message, optional, tag = "1")]
    create: Option<WatchCreateRequest>,
}

#[derive(Clone, PartialEq, Message)]
struct WatchCreateRequest {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    range_end: Bytes,
    /// From 1, since with 0 etcd would choose.
    #[prost(int64, tag = "7")]
    watch_id: i64,
}

#[derive(Clone, PartialEq, Message)]
struct WatchResponse {
    #[prost(int64, tag = "2")]
    watch_id: i64,
    #[prost(bool, tag = "3")]
    created: bool,
    #[prost(bool, tag = "4")]
    canceled: bool,
    #[prost(message, repeated, tag = "11")]
    events: Vec<Event>,
}

#[derive(Clone, PartialEq, Message)]
struct Event {
    #[prost(message, optional, tag = "2")]
    pair: Option<KeyValue>,
}

/// A connection to one member.
pub struct Etcd(Channel);

impl Etcd {
    pub async fn connect(address: &str) -> Result<Self> {
        let plain = Credentials::default();
        Ok(Self(dial(address, &plain, LOCAL_TIMEOUT).await?))
    }

    async fn call<Answer: Message + Default + 'static>(
        &self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<Answer> {
        let mut grpc = Grpc::new(self.0.clone()).max_decoding_message_size(usize::MAX);
        grpc.ready().await.context("cannot reach etcd")?;
        let (request, path) = (
            tonic::Request::new(request),
            PathAndQuery::from_static(path),
        );
        let response = grpc
            .unary(request, path, skerry_proto::Codec::default())
            .await?;
        Ok(response.into_inner())
    }

    /// All the watchers share one stream, as they do in etcd's own client.
    pub async fn watch(&self, all: &[Watched]) -> Result<Deliveries> {
        let requests = Vec::from_iter(all.iter().zip(1..).map(watch_request));
        let requests = stream::iter(requests).chain(stream::pending());

        let mut grpc = Grpc::new(self.0.clone()).max_decoding_message_size(usize::MAX);
        grpc.ready().await.context("cannot reach etcd")?;
        let path = PathAndQuery::from_static("/etcdserverpb.Watch/Watch");
        let call = grpc.streaming(
            tonic::Request::new(requests),
            path,
            skerry_proto::Codec::default(),
        );
        let mut responses: tonic::Streaming<WatchResponse> = call.await?.into_inner();
        for _ in all {
            let response = responses.message().await?;
            let has_begun = response.is_some_and(|it| it.created && !it.canceled);
            ensure!(has_begun, "etcd has refused a watcher");
        }

        let deliveries = responses.map(|response| {
            let response = response?;
            ensure!(!response.canceled, "etcd has cancelled a watcher");
            let pairs = response.events.into_iter().flat_map(|event| event.pair);
            Ok(Delivery {
                watcher: usize::try_from(response.watch_id - 1)?,
                values: pairs.map(|pair| pair.value).collect(),
            })
        });
        Ok(deliveries.boxed_local())
    }

    async fn range(&self, request: RangeRequest) -> Result<Vec<KeyValue>> {
        let response: RangeResponse = self.call("/etcdserverpb.KV/Range", request).await?;
        Ok(response.pairs)
    }
}

fn put_request(key: &Key, value: Bytes) -> PutRequest {
    let key = Bytes::copy_from_slice(key);
    PutRequest { key, value }
}

fn watch_request((watched, watch_id): (&Watched, i64)) -> WatchRequest {
    let (key, range_end) = match watched {
        Watched::Key(key) => (Bytes::copy_from_slice(key), Bytes::new()),
        Watched::Prefix(prefix) => (prefix.clone().into(), end_of(prefix.as_bytes())),
    };
    let create = Some(WatchCreateRequest {
        key,
        range_end,
        watch_id,
    });
    WatchRequest { create }
}

/// A key above all of a run's that have this prefix.
fn end_of(prefix: &[u8]) -> Bytes {
    [prefix, &[u8::MAX]].concat().into()
}

fn only(key: &Key) -> RangeRequest {
    RangeRequest {
        key: Bytes::copy_from_slice(key),
        ..RangeRequest::default()
    }
}

impl Store for Etcd {
    async fn put(&self, key: &Key, value: Bytes) -> Result<()> {
        self.call("/etcdserverpb.KV/Put", put_request(key, value))
            .await
    }

    async fn put_many(&self, pairs: Vec<(Key, Bytes)>) -> Result<()> {
        let success = pairs.into_iter().map(|(key, value)| RequestOp {
            put: Some(put_request(&key, value)),
        });
        let success = success.collect();
        self.call("/etcdserverpb.KV/Txn", TxnRequest { success })
            .await
    }

    async fn get(&self, key: &Key) -> Result<Option<Bytes>> {
        Ok(self.range(only(key)).await?.pop().map(|pair| pair.value))
    }

    async fn scan(&self, prefix: &[u8], from: &Key, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let request = RangeRequest {
            range_end: end_of(prefix),
            limit: limit as i64,
            ..only(from)
        };
        let pairs = self.range(request).await?.into_iter();
        Ok(pairs.map(|pair| (pair.key, pair.value)).collect())
    }

    async fn transfer(&self, from: &Key, to: &Key, amount: i64) -> Result<()> {
        let put = |key: &Key, amount: i64| (*key, amount.to_string().into());
        self.put_many(vec![put(from, -amount), put(to, amount)])
            .await
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        self.call("/etcdserverpb.KV/DeleteRange", only(key)).await
    }
}

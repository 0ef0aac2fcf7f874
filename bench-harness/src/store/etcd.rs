//! The few calls of etcd's v3 API that a comparison needs. Each message has only the fields in use.

use anyhow::{Context, Result};
use bytes::Bytes;
use prost::Message;
use skerry_tls::Credentials;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use super::Store;
use super::dial::dial;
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

    async fn range(&self, request: RangeRequest) -> Result<Vec<KeyValue>> {
        let response: RangeResponse = self.call("/etcdserverpb.KV/Range", request).await?;
        Ok(response.pairs)
    }
}

fn put_request(key: &Key, value: Bytes) -> PutRequest {
    let key = Bytes::copy_from_slice(key);
    PutRequest { key, value }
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
            range_end: [prefix, &[u8::MAX]].concat().into(),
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

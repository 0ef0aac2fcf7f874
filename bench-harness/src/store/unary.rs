//! Skerry as a generated client in any language sees it: one call for each operation, to its leader, or
//! else to nodes in turn, which forward it. Nothing is retried.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use bytes::Bytes;
use futures_util::future;
use skerry_proto::v1::store_client::StoreClient;
use skerry_proto::v1::{
    DeleteRequest, GetRequest, Operation, PutRequest, ScanRequest, TransactionRequest, operation,
};
use tonic::Request;
use tonic::transport::Channel;

use super::Store;
use super::dial::dial;
use super::routes::Routes;
use crate::access::Access;
use crate::workload::Key;

/// How many calls in a row go to one node, so that they can share packets as they do with etcd's
/// single connection.
const CALLS_IN_A_TURN: usize = 64;

pub struct Unary {
    nodes: Vec<Channel>,
    calls: AtomicUsize,
    access: Access,
    routes: Option<Routes<Channel>>,
}

impl Unary {
    pub async fn connect(access: &Access) -> Result<Self> {
        let endpoints = access.live_endpoints().await?;
        let nodes = (endpoints.iter()).map(|it| dial(it, &access.credentials, access.timeout));
        Ok(Self {
            nodes: future::try_join_all(nodes).await?,
            calls: AtomicUsize::new(0),
            access: access.clone(),
            routes: None,
        })
    }

    /// Has puts and gets go to their leaders.
    pub async fn direct(mut self) -> Result<Self> {
        self.routes = Some(Routes::fetch(self.node(), &self.access, |it| it).await?);
        Ok(self)
    }

    /// Gives a message the password, if there is one.
    fn signed<T>(&self, message: T) -> Request<T> {
        self.access.credentials.request(message)
    }

    /// Where a key goes, and what takes the hint in the response.
    fn node_for(&self, key: &Key) -> (StoreClient<Channel>, impl Fn(u32)) {
        let found = self
            .routes
            .as_ref()
            .map(|routes| (routes, routes.find(key)));
        let node = found.map_or_else(|| self.node(), |(_, (_, channel))| client(channel));
        let learn = move |leader| {
            found
                .iter()
                .for_each(|(routes, (route, _))| routes.learn(*route, leader))
        };
        (node, learn)
    }

    pub fn node(&self) -> StoreClient<Channel> {
        let turn = self.calls.fetch_add(1, Ordering::Relaxed) / CALLS_IN_A_TURN;
        client(&self.nodes[turn % self.nodes.len()])
    }
}

fn client(channel: &Channel) -> StoreClient<Channel> {
    StoreClient::new(channel.clone()).max_decoding_message_size(usize::MAX)
}

impl Store for Unary {
    async fn put(&self, key: &Key, value: Bytes) -> Result<()> {
        let request = PutRequest {
            namespace: self.access.namespace.clone(),
            key: Bytes::copy_from_slice(key),
            value,
            ..PutRequest::default()
        };
        let (mut node, learn) = self.node_for(key);
        learn(node.put(self.signed(request)).await?.get_ref().leader);
        Ok(())
    }

    async fn put_many(&self, pairs: Vec<(Key, Bytes)>) -> Result<()> {
        let puts = pairs
            .iter()
            .map(|(key, value)| self.put(key, value.clone()));
        future::try_join_all(puts).await.map(drop)
    }

    async fn get(&self, key: &Key) -> Result<Option<Bytes>> {
        let request = GetRequest {
            namespace: self.access.namespace.clone(),
            key: Bytes::copy_from_slice(key),
            stale: false,
        };
        let (mut node, learn) = self.node_for(key);
        let response = node.get(self.signed(request)).await?.into_inner();
        learn(response.leader);
        Ok(response.entry.map(|entry| entry.value))
    }

    async fn scan(&self, prefix: &[u8], from: &Key, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let mut request = ScanRequest {
            namespace: self.access.namespace.clone(),
            prefix: Bytes::copy_from_slice(prefix),
            start: Bytes::copy_from_slice(from),
            ..ScanRequest::default()
        };
        let mut found = Vec::new();
        loop {
            request.limit = (limit - found.len()) as u32;
            let signed = self.signed(request.clone());
            let page = self.node().scan(signed).await?.into_inner();
            found.extend(page.entries.into_iter().map(|it| (it.key, it.value)));
            if found.len() >= limit || page.next_page_token.is_empty() {
                return Ok(found);
            }
            request.page_token = page.next_page_token;
        }
    }

    async fn transfer(&self, from: &Key, to: &Key, amount: i64) -> Result<()> {
        let increment = |key: &Key, by| Operation {
            key: Bytes::copy_from_slice(key),
            verb: Some(operation::Verb::Increment(operation::Increment {
                by: Some(by),
                expiry: None,
            })),
        };
        let request = TransactionRequest {
            namespace: self.access.namespace.clone(),
            then: vec![increment(from, -amount), increment(to, amount)],
            ..TransactionRequest::default()
        };
        let (mut node, _) = self.node_for(from);
        node.transaction(self.signed(request)).await?;
        Ok(())
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        let request = DeleteRequest {
            namespace: self.access.namespace.clone(),
            key: Bytes::copy_from_slice(key),
            ..DeleteRequest::default()
        };
        self.node().delete(self.signed(request)).await?;
        Ok(())
    }
}

//! The stores that a load can be aimed at, behind one interface.

mod dial;
mod etcd;
mod native;
mod redis;
mod routes;
mod stream;
mod unary;
mod watch;

use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use skerry_client::Client;

use etcd::Etcd;
use redis::Redis;
use stream::Stream;
use unary::Unary;
pub use watch::{Deliveries, Delivery, Watched};

use crate::access::Access;
use crate::cluster::Cluster;
use crate::workload::Key;

const BULK_TIMEOUT: Duration = Duration::from_secs(30);

/// What the workloads need of a store. Reads are linearizable.
pub trait Store: Send + Sync {
    fn put(&self, key: &Key, value: Bytes) -> impl Future<Output = Result<()>> + Send;

    /// Puts distinct keys in the fastest way that the store has.
    fn put_many(&self, pairs: Vec<(Key, Bytes)>) -> impl Future<Output = Result<()>> + Send;

    fn get(&self, key: &Key) -> impl Future<Output = Result<Option<Bytes>>> + Send;

    /// The first `limit` keys from `from` on that begin with `prefix`, with their values.
    fn scan(
        &self,
        prefix: &[u8],
        from: &Key,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<(Bytes, Bytes)>>> + Send;

    /// Moves an amount between two accounts in one transaction.
    fn transfer(
        &self,
        from: &Key,
        to: &Key,
        amount: i64,
    ) -> impl Future<Output = Result<()>> + Send;

    fn delete(&self, key: &Key) -> impl Future<Output = Result<()>> + Send;
}

/// How a load talks to Skerry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Api {
    /// The Rust client.
    Client,
    /// Unary calls of `skerry.v1`, to any node.
    Unary,
    /// The same, to their leaders.
    Direct,
    /// The stream of `skerry.v1`.
    Stream,
}

/// Where a store is, and how to talk to it.
#[derive(Clone)]
pub enum Frontend {
    Skerry(Box<Access>, Api),
    Etcd(String),
    Redis(String),
}

impl Frontend {
    pub fn at(access: Access) -> Self {
        Self::Skerry(Box::new(access), Api::Client)
    }

    pub fn of(cluster: &Cluster) -> Self {
        Self::at(cluster.access())
    }

    pub fn of_namespace(cluster: &Cluster, namespace: &str) -> Self {
        Self::at(Access {
            namespace: namespace.to_owned(),
            ..cluster.access()
        })
    }

    pub fn with_api(mut self, wanted: Api) -> Self {
        if let Self::Skerry(_, api) = &mut self {
            *api = wanted;
        }
        self
    }

    /// etcd cannot add, so its transfers only put.
    pub fn keeps_balances(&self) -> bool {
        !matches!(self, Self::Etcd(_))
    }

    /// The way in for work that is not measured: the fastest, and patient with a stall.
    pub fn for_bulk(&self) -> Self {
        let mut frontend = self.clone().with_api(Api::Client);
        if let Self::Skerry(access, _) = &mut frontend {
            access.timeout = BULK_TIMEOUT.max(access.timeout);
        }
        frontend
    }

    /// The connection's tasks run on the current runtime.
    pub async fn connect(&self) -> Result<Connection> {
        Ok(match self {
            Self::Skerry(access, Api::Client) => {
                Connection::Native(access.in_namespace().connect().await?)
            }
            Self::Skerry(access, Api::Unary) => {
                Connection::Unary(Box::new(Unary::connect(access).await?))
            }
            Self::Skerry(access, Api::Direct) => {
                Connection::Unary(Box::new(Unary::connect(access).await?.direct().await?))
            }
            Self::Skerry(access, Api::Stream) => {
                Connection::Stream(Box::new(Stream::connect(access).await?))
            }
            Self::Etcd(address) => Connection::Etcd(Etcd::connect(address).await?),
            Self::Redis(address) => Connection::Redis(Redis::connect(address).await?),
        })
    }
}

/// A connection to any of the stores.
pub enum Connection {
    Native(Client),
    Unary(Box<Unary>),
    Stream(Box<Stream>),
    Etcd(Etcd),
    Redis(Redis),
}

/// The futures of gRPC calls are boxed, since they are large and would swell the Rust client's.
macro_rules! on_store {
    ($connection:expr, $method:ident($($argument:expr),*)) => {
        match $connection {
            Connection::Native(store) => Store::$method(store, $($argument),*).await,
            Connection::Unary(store) => Box::pin(store.$method($($argument),*)).await,
            Connection::Stream(store) => store.$method($($argument),*).await,
            Connection::Redis(store) => Box::pin(store.$method($($argument),*)).await,
            Connection::Etcd(store) => Box::pin(store.$method($($argument),*)).await,
        }
    };
}

impl Store for Connection {
    async fn put(&self, key: &Key, value: Bytes) -> Result<()> {
        on_store!(self, put(key, value))
    }

    async fn put_many(&self, pairs: Vec<(Key, Bytes)>) -> Result<()> {
        on_store!(self, put_many(pairs))
    }

    async fn get(&self, key: &Key) -> Result<Option<Bytes>> {
        on_store!(self, get(key))
    }

    async fn scan(&self, prefix: &[u8], from: &Key, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        on_store!(self, scan(prefix, from, limit))
    }

    async fn transfer(&self, from: &Key, to: &Key, amount: i64) -> Result<()> {
        on_store!(self, transfer(from, to, amount))
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        on_store!(self, delete(key))
    }
}

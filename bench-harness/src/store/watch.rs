//! Many watchers on one client of Skerry or etcd, as one stream of the puts that they see.

use anyhow::{Result, bail};
use bytes::Bytes;
use futures_util::stream::{self, LocalBoxStream};
use futures_util::{StreamExt, TryStreamExt};
use skerry_client::Client;

use super::Connection;
use crate::workload::Key;

const BEGINNING_AT_ONCE: usize = 256;

/// What one watcher watches.
pub enum Watched {
    Key(Key),
    Prefix(String),
}

/// What one watcher was given at once. With no values, it is only progress.
pub struct Delivery {
    /// Its place in the list that was watched.
    pub watcher: usize,
    pub values: Vec<Bytes>,
}

pub type Deliveries = LocalBoxStream<'static, Result<Delivery>>;

impl Connection {
    /// Returns once every watcher has begun.
    pub async fn watch(&self, all: &[Watched]) -> Result<Deliveries> {
        match self {
            Self::Native(client) => watch(client, all).await,
            Self::Etcd(etcd) => etcd.watch(all).await,
            _ => bail!("only the Rust client and etcd can watch"),
        }
    }
}

async fn watch(client: &Client, all: &[Watched]) -> Result<Deliveries> {
    let begin = async |(watcher, watched): (usize, &Watched)| -> Result<_> {
        let watch = match watched {
            Watched::Key(key) => client.watch().key(key).await?,
            Watched::Prefix(prefix) => client.watch().prefix(prefix).await?,
        };
        Ok(watch.map(move |changes| {
            let values = changes?.events.into_iter().map(|it| it.value).collect();
            Ok(Delivery { watcher, values })
        }))
    };
    let begun = stream::iter(all.iter().enumerate()).map(begin);
    let watches: Vec<_> = (begun.buffer_unordered(BEGINNING_AT_ONCE).try_collect()).await?;
    Ok(stream::select_all(watches).boxed_local())
}

//! Skerry through its Rust client, which routes, batches and retries.

use anyhow::Result;
use bytes::Bytes;
use skerry_client::{Client, Operation, Transaction};

use super::Store;
use crate::workload::Key;

impl Store for Client {
    async fn put(&self, key: &Key, value: Bytes) -> Result<()> {
        Client::put(self, key, value).await?;
        Ok(())
    }

    async fn put_many(&self, pairs: Vec<(Key, Bytes)>) -> Result<()> {
        let results = Client::put_many(self, pairs).await;
        Ok(results
            .into_iter()
            .try_for_each(|result| result.map(drop))?)
    }

    async fn get(&self, key: &Key) -> Result<Option<Bytes>> {
        Ok(Client::get(self, key).await?.map(|entry| entry.value))
    }

    async fn scan(&self, prefix: &[u8], from: &Key, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let scan = Client::scan(self).prefix(prefix).from(from);
        // Boxed, since it would be the largest part of every worker.
        let entries = Box::pin(scan.limit(limit as u64).all()).await?;
        Ok(entries.into_iter().map(|it| (it.key, it.value)).collect())
    }

    async fn transfer(&self, from: &Key, to: &Key, amount: i64) -> Result<()> {
        let transfer = Transaction::new()
            .then(Operation::increment(from, -amount))
            .then(Operation::increment(to, amount));
        self.transact(transfer).await?;
        Ok(())
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        Client::delete(self, key).await?;
        Ok(())
    }
}

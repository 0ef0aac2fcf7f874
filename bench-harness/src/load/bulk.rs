//! Writes a dataset before a run, and adds it up or removes it afterwards.

use std::cell::Cell;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, future};
use indicatif::{ProgressBar, ProgressStyle};

use crate::interrupt;
use crate::store::{Frontend, Store};
use crate::workload::{Dataset, Workload};

const MOST_KEYS_IN_A_CHUNK: u64 = 64;
const CHUNKS_IN_FLIGHT: usize = 32;
/// Keeps a chunk within the size of request that etcd takes by default.
const CHUNK_BYTES: u64 = 1 << 20;

/// The context of an error of [`fill`].
#[derive(Debug, thiserror::Error)]
#[error("cannot load the keys")]
pub struct Unfilled {
    /// How many keys may have been written, from the first.
    pub sent: u64,
}

/// Writes the first `keys` keys.
pub fn fill(frontend: &Frontend, dataset: &Dataset, keys: u64) -> Result<()> {
    let value_size = dataset.first_value(0).len() as u64;
    let chunk = (CHUNK_BYTES / value_size.max(1)).clamp(1, MOST_KEYS_IN_A_CHUNK);

    let mut sent = 0;
    let filled = interrupt::runtime()?.block_on(async {
        let store = &frontend.for_bulk().connect().await?;
        in_chunks("loading", keys, chunk, |indexes| {
            sent = indexes.end;
            async move {
                interrupt::check()?;
                let pairs = indexes.map(|index| (dataset.key(index), dataset.first_value(index)));
                store.put_many(pairs.collect()).await
            }
        })
        .await
    });
    filled.context(Unfilled { sent })
}

/// Checks that the accounts hold together what they were loaded with. No transfer may be under way.
pub fn check_total(frontend: &Frontend, workload: &Workload) -> Result<()> {
    let (total, accounts) = (Cell::new(0), workload.keys_touched());
    let added = interrupt::runtime()?.block_on(async {
        let store = &frontend.for_bulk().connect().await?;
        in_chunks(
            "adding up",
            accounts,
            MOST_KEYS_IN_A_CHUNK,
            |indexes| async {
                interrupt::check()?;
                let balances = indexes.map(|account| workload.balance(store, account));
                let balances = future::try_join_all(balances).await?.into_iter();
                total.set(total.get() + balances.map(i128::from).sum::<i128>());
                Ok(())
            },
        )
        .await
    });
    added.context("cannot add up the accounts")?;

    let (total, due) = (total.get(), workload.opening_total());
    ensure!(
        total == due,
        "wrong answer: the accounts hold {total} in all, and began with {due}"
    );
    Ok(())
}

/// Deletes the first `keys` keys, each by its name, so that no other key can be touched.
pub fn clear(frontend: &Frontend, dataset: &Dataset, keys: u64) -> Result<()> {
    interrupt::runtime()?.block_on(async {
        let store = &frontend.for_bulk().connect().await?;
        in_chunks("removing", keys, MOST_KEYS_IN_A_CHUNK, |indexes| async {
            let keys: Vec<_> = indexes.map(|index| dataset.key(index)).collect();
            future::try_join_all(keys.iter().map(|key| store.delete(key))).await?;
            Ok(())
        })
        .await
    })
}

/// After an error it begins no more chunks, but waits for those in flight. A put that was dropped
/// instead could land after its key has been removed.
async fn in_chunks<Job: Future<Output = Result<()>>>(
    doing: &'static str,
    keys: u64,
    chunk: u64,
    mut job: impl FnMut(Range<u64>) -> Job,
) -> Result<()> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} keys")?;
    let progress = ProgressBar::new(keys).with_style(style).with_message(doing);

    let starts = (0..keys).step_by(chunk as usize);
    let mut jobs = starts.map(|start| job(start..keys.min(start + chunk)));
    let mut in_flight = FuturesUnordered::from_iter(jobs.by_ref().take(CHUNKS_IN_FLIGHT));
    let mut result = Ok(());
    while let Some(ended) = in_flight.next().await {
        result = result.and(ended);
        if result.is_ok() {
            progress.inc(chunk);
            in_flight.extend(jobs.next());
        }
    }
    progress.finish_and_clear();
    result
}

//! What a load asks of a store, and how the answers are checked.

mod dataset;
mod distribution;
mod frontier;
mod transfer;

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::ValueEnum;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

pub use dataset::{Dataset, KEY_BYTES, Key, MOST_KEYS};
use dataset::{KEYS_IN_A_TAG, TAGGED_PREFIX_BYTES};
pub use distribution::{Distribution, Picker};
use frontier::Frontier;

use crate::store::Store;

const LONGEST_SCAN: u64 = 100;

/// A mix of operations. The letters are YCSB's core workloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Mix {
    /// Only puts.
    Put,
    /// Only linearizable gets.
    Get,
    /// 50% gets, 50% puts.
    A,
    /// 95% gets, 5% puts.
    B,
    /// Only gets, of Zipfian keys.
    C,
    /// 95% gets of the latest keys, 5% inserts.
    D,
    /// 95% short scans, 5% inserts.
    E,
    /// 50% gets, 50% a get and then a put.
    F,
    /// Transactions that move an amount between two accounts with no tag.
    Transfer,
    /// The same between two accounts that share a tag.
    TaggedTransfer,
}

/// Which latency a request counts in. One that both reads and writes is a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
}

enum Operation {
    Get,
    Put,
    Insert,
    Scan,
    GetThenPut,
    Transfer,
}

impl Mix {
    /// The distribution that it has unless another is asked for.
    pub fn distribution(self) -> Distribution {
        match self {
            Self::Put | Self::Get | Self::Transfer | Self::TaggedTransfer => Distribution::Uniform,
            Self::A | Self::B | Self::C | Self::E | Self::F => Distribution::Zipfian,
            Self::D => Distribution::Latest,
        }
    }

    pub fn is_transfer(self) -> bool {
        matches!(self, Self::Transfer | Self::TaggedTransfer)
    }

    /// Fresh keys of the kind that it needs.
    pub fn dataset(self, value_size: usize) -> Dataset {
        match self.is_transfer() {
            true => Dataset::of_accounts(self == Self::TaggedTransfer),
            false => Dataset::new(value_size, self == Self::E),
        }
    }

    /// The operation for a roll from 0 to 99.
    fn operation(self, roll: u8) -> Operation {
        match (self, roll) {
            (Self::Put, _) | (Self::A, ..50) | (Self::B, ..5) => Operation::Put,
            (Self::D | Self::E, ..5) => Operation::Insert,
            (Self::E, _) => Operation::Scan,
            (Self::F, ..50) => Operation::GetThenPut,
            (Self::Transfer | Self::TaggedTransfer, _) => Operation::Transfer,
            _ => Operation::Get,
        }
    }
}

/// A mix over a dataset. All the workers of a load share one.
pub struct Workload {
    pub dataset: Dataset,
    mix: Mix,
    picker: Picker,
    frontier: Frontier,
}

impl Workload {
    /// A mix that reads expects the first `keys` keys to have been loaded.
    pub fn new(dataset: Dataset, mix: Mix, picker: Picker, keys: u64) -> Self {
        Self {
            dataset,
            mix,
            picker,
            frontier: Frontier::new(keys),
        }
    }

    /// How many keys it may have written, from the first.
    pub fn keys_touched(&self) -> u64 {
        self.frontier.claimed()
    }

    /// Runs one operation. A wrong answer is an error.
    pub async fn step(&self, store: &impl Store, random: &mut Rng) -> Result<Kind> {
        let existing = self.frontier.existing();
        let index = self.picker.pick(random, existing);

        let operation = self.mix.operation(random.u8(..100));
        let kind = match operation {
            Operation::Get | Operation::Scan => Kind::Read,
            Operation::Put | Operation::Insert | Operation::GetThenPut | Operation::Transfer => {
                Kind::Write
            }
        };
        let done = match operation {
            Operation::Get => self.get(store, index).await,
            Operation::Put => self.put(store, index, random).await,
            Operation::GetThenPut => {
                self.get(store, index).await?;
                self.put(store, index, random).await
            }
            Operation::Transfer => Box::pin(self.transfer(store, index, random)).await,
            Operation::Insert => {
                let index = self.frontier.claim();
                self.put(store, index, random).await?;
                self.frontier.acknowledge(index);
                Ok(())
            }
            Operation::Scan => {
                let end = (index + random.u64(1..=LONGEST_SCAN))
                    .min((index + 1).next_multiple_of(KEYS_IN_A_TAG))
                    .min(existing);
                // Boxed, so that the rare large future does not swell every worker.
                Box::pin(self.scan(store, index..end)).await
            }
        };
        done.map(|()| kind)
    }

    /// Up to `count` distinct keys, with values, to put in one request.
    pub fn batch(&self, count: u64, random: &mut Rng) -> Vec<(Key, Bytes)> {
        let existing = self.frontier.existing();
        let mut indexes: Vec<u64> = (0..count)
            .map(|_| self.picker.pick(random, existing))
            .collect();
        indexes.sort_unstable();
        indexes.dedup();

        let pair = |index| {
            let value = self.dataset.value(index, random.usize(..));
            (self.dataset.key(index), value)
        };
        indexes.into_iter().map(pair).collect()
    }

    async fn put(&self, store: &impl Store, index: u64, random: &mut Rng) -> Result<()> {
        let value = self.dataset.value(index, random.usize(..));
        store.put(&self.dataset.key(index), value).await
    }

    async fn get(&self, store: &impl Store, index: u64) -> Result<()> {
        let value = store.get(&self.dataset.key(index)).await?;
        let value = value.context("wrong answer: a key that was written is absent")?;
        self.check(index, &value)
    }

    async fn scan(&self, store: &impl Store, indexes: Range<u64>) -> Result<()> {
        let from = self.dataset.key(indexes.start);
        let limit = (indexes.end - indexes.start) as usize;
        let found = store
            .scan(&from[..TAGGED_PREFIX_BYTES], &from, limit)
            .await?;

        ensure!(found.len() == limit, "wrong answer: a scan missed keys");
        for (index, (key, value)) in indexes.zip(found) {
            ensure!(
                key[..] == self.dataset.key(index),
                "wrong answer: a scan's keys are out of order"
            );
            self.check(index, &value)?;
        }
        Ok(())
    }

    fn check(&self, index: u64, value: &[u8]) -> Result<()> {
        ensure!(
            self.dataset.is_value_of(index, value),
            "wrong answer: a key holds a value that was never written to it"
        );
        Ok(())
    }
}

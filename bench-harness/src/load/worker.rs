//! The workers of one thread. Each has one request in flight at a time.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::Result;
use fastrand::Rng;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use super::{Shared, Tally};
use crate::store::{Connection, Frontend, Store};
use crate::workload::Kind;
use crate::{interrupt, lock};

pub struct WorkerThread {
    runtime: Runtime,
    connection: Connection,
    workers: usize,
    tally: Arc<Mutex<Tally>>,
}

impl WorkerThread {
    pub fn connect(frontend: &Frontend, workers: usize) -> Result<Self> {
        let runtime = interrupt::runtime()?;
        Ok(Self {
            connection: runtime.block_on(frontend.connect())?,
            runtime,
            workers,
            tally: Arc::default(),
        })
    }

    pub fn tally(&self) -> Arc<Mutex<Tally>> {
        Arc::clone(&self.tally)
    }

    /// Works until the load stops.
    pub fn work(self, shared: Arc<Shared>) {
        let connection = Arc::new(self.connection);
        self.runtime.block_on(async {
            let mut workers = JoinSet::new();
            for _ in 0..self.workers {
                let (connection, shared) = (Arc::clone(&connection), Arc::clone(&shared));
                let tally = Arc::clone(&self.tally);
                workers.spawn(async move { work(&*connection, &shared, &tally).await });
            }
            workers.join_all().await;
        });
    }
}

async fn work(store: &impl Store, shared: &Shared, tally: &Mutex<Tally>) {
    let mut random = Rng::new();
    let mut ended = Instant::now();
    let mut successes = 0;

    while !shared.is_stopping() {
        let began = match &shared.schedule {
            None => ended,
            Some(schedule) => match schedule.next().await {
                Some(due) => due,
                None => break,
            },
        };
        let result = request(store, shared, &mut random).await;
        ended = Instant::now();

        let failed = result.is_err();
        successes += u64::from(!failed && shared.is_measuring());
        lock(tally).record(ended - began, result);
        if failed {
            // An error may come with no wait at all, and the other tasks need their turn.
            tokio::task::yield_now().await;
        }
    }
    (shared.fewest_by_a_caller).fetch_min(successes, Ordering::Relaxed);
}

/// Gives the request's kind, and the number of operations that it held.
async fn request(store: &impl Store, shared: &Shared, random: &mut Rng) -> Result<(Kind, u64)> {
    let Some(count) = shared.batch else {
        return shared
            .workload
            .step(store, random)
            .await
            .map(|kind| (kind, 1));
    };
    let pairs = shared.workload.batch(count, random);
    let operations = pairs.len() as u64;
    store
        .put_many(pairs)
        .await
        .map(|()| (Kind::Write, operations))
}

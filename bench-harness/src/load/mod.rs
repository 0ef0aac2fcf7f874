//! The load generator. Each of its threads has one runtime, one client and many workers, so a
//! request costs it no allocation, no contended lock and no wake-up of another thread.

pub mod bulk;
mod histogram;
mod schedule;
mod tally;
mod timeline;
mod worker;

use std::mem;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;

pub use histogram::{Histogram, Histograms, IMPLAUSIBLE, Latency};
pub use schedule::Schedule;
pub use tally::Tally;
use timeline::Collector;
pub use timeline::{Mark, Point};
use worker::WorkerThread;

use crate::lock;
use crate::report::figure;
use crate::store::Frontend;
use crate::workload::Workload;

/// How hard a load pushes.
#[derive(Clone, Copy)]
pub struct Pace {
    /// The most requests in flight. A closed loop keeps exactly so many.
    pub concurrency: usize,
    /// Requests in a second, which makes the loop open.
    pub rate: Option<u64>,
    pub threads: usize,
    /// If set, each request is a transaction of so many puts.
    pub batch: Option<u64>,
}

/// What all the threads of a load share.
struct Shared {
    workload: Arc<Workload>,
    batch: Option<u64>,
    schedule: Option<Schedule>,
    warm: AtomicBool,
    stopping: AtomicBool,
    fewest_by_a_caller: AtomicU64,
    collector: Mutex<Collector>,
}

/// A running load. Dropping it stops it.
pub struct Load {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

/// What is left when a load has stopped.
pub struct Ending {
    /// The requests that ended since the last window, which include all that were in flight.
    pub stragglers: Tally,
    /// An open loop's requests that were due but never sent.
    pub unsent: u64,
    /// The fewest requests that any worker saw succeed between the warm-up and the stop.
    pub fewest_by_a_caller: u64,
    pub timeline: Vec<Point>,
}

impl Load {
    /// Connects and starts. The length that it is `expected` to have sets the timeline's grain.
    pub fn start(
        frontend: &Frontend,
        workload: Arc<Workload>,
        pace: Pace,
        expected: Duration,
    ) -> Result<Self> {
        let threads = pace.threads.min(pace.concurrency);
        let worker_threads = (0..threads)
            .map(|thread| WorkerThread::connect(frontend, (pace.concurrency + thread) / threads))
            .collect::<Result<Vec<_>>>()?;

        let shared = Arc::new(Shared {
            workload,
            batch: pace.batch,
            schedule: pace.rate.map(Schedule::new),
            warm: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            fewest_by_a_caller: AtomicU64::new(u64::MAX),
            collector: Mutex::new(Collector::new(
                worker_threads.iter().map(WorkerThread::tally).collect(),
            )),
        });
        let mut load = Self {
            shared,
            threads: Vec::new(),
        };

        for thread in worker_threads {
            load.spawn("load", move |shared| thread.work(shared))?;
        }
        load.spawn("schedule", |shared| {
            shared.schedule.iter().for_each(Schedule::keep_time);
        })?;
        let grain = (expected / 300).max(Duration::from_millis(100));
        load.spawn("timeline", move |shared| shared.sample_every(grain))?;
        Ok(load)
    }

    /// The time on the timeline.
    pub fn seconds(&self) -> f64 {
        lock(&self.shared.collector).seconds()
    }

    /// The requests that have ended so far.
    pub fn end_warm_up(&self) -> Tally {
        self.shared.warm.store(true, Ordering::Relaxed);
        self.end_window()
    }

    /// The requests that ended since the last window did.
    pub fn end_window(&self) -> Tally {
        lock(&self.shared.collector).end_window()
    }

    /// Sends no more, and waits for the requests in flight.
    pub fn finish(mut self) -> Ending {
        let unsent = self.stop();
        let mut collector = lock(&self.shared.collector);
        Ending {
            stragglers: collector.end_window(),
            unsent,
            fewest_by_a_caller: self.shared.fewest_by_a_caller.load(Ordering::Relaxed),
            timeline: mem::take(&mut collector.timeline),
        }
    }

    fn spawn(&mut self, name: &str, job: impl FnOnce(Arc<Shared>) + Send + 'static) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let thread = thread::Builder::new().name(name.to_owned());
        self.threads.push(thread.spawn(move || job(shared))?);
        Ok(())
    }

    fn stop(&mut self) -> u64 {
        self.shared.stopping.store(true, Ordering::Relaxed);
        let unsent = self.shared.schedule.as_ref().map_or(0, Schedule::close);
        self.threads.iter().for_each(|job| job.thread().unpark());
        for thread in self.threads.drain(..) {
            if let Err(panic) = thread.join() {
                std::panic::resume_unwind(panic);
            }
        }
        unsent
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// A caller that starves gets its turn once the others stop, and that must not count.
    fn is_measuring(&self) -> bool {
        self.warm.load(Ordering::Relaxed) && !self.is_stopping()
    }

    fn sample_every(&self, grain: Duration) {
        let progress = ProgressBar::new_spinner();
        let mut errors = 0;
        thread::park_timeout(grain);
        while !self.is_stopping() {
            let point = lock(&self.collector).sample();
            errors += point.errors;
            progress.set_message(format!(
                "{:.0} s   {} operations/s   p99 {}   {errors} errors",
                point.seconds,
                figure::number(point.ops_per_second),
                figure::micros(point.latency_us.p99 as f64),
            ));
            thread::park_timeout(grain);
        }
        progress.finish_and_clear();
    }
}

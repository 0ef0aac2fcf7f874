//! The thread that applies chosen slots and serves reads, and those that do the slow jobs for it.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use skerry_command::Timestamp;
use skerry_engine::Input;
use skerry_router::GroupId;
use skerry_state::{
    Change, DiskStore, Done, Job, Lane, Machine, Output, Report, Snapshot, Staged, StagedId, Task,
};
use tokio::sync::oneshot;

use super::Event;
use super::Shared;
use super::disk::DiskWatcher;
use crate::Error;

/// The disk is measured again as soon as the buffers have grown by this much. A few commands can
/// write more than the mark allows for between two of the watcher's rounds.
const MEASURE_AFTER_BYTES: u64 = 1 << 20;

pub(super) enum Work {
    Tasks(Vec<Task>),
    Done(Done),
    Snapshot(GroupId, oneshot::Sender<Option<Snapshot>>),
    Stage(GroupId, Box<Staged>),
    DropPins,
    OldestLock(oneshot::Sender<Option<Timestamp>>),
}

/// Talks to the apply thread from any other.
pub struct ApplyHandle(pub(super) Sender<Work>);

impl ApplyHandle {
    pub(super) fn run(&self, tasks: Vec<Task>) {
        self.send(Work::Tasks(tasks));
    }

    /// A snapshot of the group as it is now, if this node holds it.
    pub async fn snapshot(&self, group: GroupId) -> Option<Snapshot> {
        let (answer, answered) = oneshot::channel();
        self.send(Work::Snapshot(group, answer));
        answered.await.ok()?
    }

    /// Hands a received snapshot to the state, and then tells the engine that its fetch is over.
    pub fn stage(&self, group: GroupId, staged: Staged) {
        self.send(Work::Stage(group, Box::new(staged)));
    }

    /// When the oldest lock in any of this node's replicas was taken.
    pub async fn oldest_lock(&self) -> Option<Timestamp> {
        let (answer, answered) = oneshot::channel();
        self.send(Work::OldestLock(answer));
        answered.await.ok()?
    }

    pub(super) fn drop_pins(&self) {
        self.send(Work::DropPins);
    }

    fn send(&self, work: Work) {
        // The thread is gone only when the process is about to be.
        let _ = self.0.send(work);
    }
}

/// The way to each lane's thread.
pub(super) struct Lanes {
    pub store: Sender<Job>,
    pub scan: Sender<Job>,
    pub walk: Sender<Job>,
}

pub(super) struct Applier {
    machine: Machine<DiskStore>,
    store: DiskStore,
    output: Output,
    lanes: Lanes,
    watcher: Arc<DiskWatcher>,
    /// By how much the buffers have grown since this thread had the disk measured, and how many syncs
    /// had ended by then.
    unmeasured_bytes: u64,
    measured_syncs: u64,
    last_staged: u64,
    /// For how long writers have been slowed, in all.
    paused: Duration,
}

impl Applier {
    pub fn new(
        machine: Machine<DiskStore>,
        store: DiskStore,
        lanes: Lanes,
        watcher: Arc<DiskWatcher>,
    ) -> Self {
        Self {
            machine,
            store,
            output: Output::default(),
            lanes,
            watcher,
            unmeasured_bytes: 0,
            measured_syncs: 0,
            last_staged: 0,
            paused: Duration::ZERO,
        }
    }

    pub fn run(mut self, shared: &Shared, arriving: &Receiver<Work>) -> Result<(), Error> {
        let buffered_bytes = metrics::gauge!("skerry_state_buffered_bytes");
        let apply_time = metrics::histogram!("skerry_apply_seconds");

        for first in arriving {
            let began = Instant::now();
            // The state records how far the log had come, so that an older log is noticed.
            let last_frame = shared.synced_frame.load(Ordering::Acquire);
            self.machine.set_log_mark(last_frame);

            let rest = arriving.try_iter().take(arriving.len());
            for work in std::iter::once(first).chain(rest) {
                self.handle(shared, work)?;
                self.pass_on(shared);
            }
            self.report(shared);
            apply_time.record(began.elapsed());
            buffered_bytes.set(self.machine.stats().buffered_bytes as f64);
        }
        Ok(())
    }

    fn pass_on(&mut self, shared: &Shared) {
        shared.replies.deliver(&mut self.output.replies);
        for job in self.output.jobs.drain(..) {
            let lane = match job.lane() {
                Lane::Store => &self.lanes.store,
                Lane::Scan => &self.lanes.scan,
                Lane::Walk => &self.lanes.walk,
            };
            let _ = lane.send(job);
        }
    }

    /// While merges are behind, each slot is followed by a short pause. Writers thus slow down a
    /// little at a time, and do not run into a sync that waits for a whole merge.
    fn run_slowly(&mut self, shared: &Shared, tasks: Vec<Task>) -> Result<(), skerry_state::Error> {
        for task in tasks {
            let bytes = match &task {
                Task::Apply {
                    change: Change::Commands(commands),
                    ..
                } => commands.len(),
                _ => 0,
            };
            let before = self.machine.stats().buffered_bytes;
            self.machine.run([task], &mut self.output)?;
            // A command that copies a value writes far more than it brings.
            let grown = self.machine.stats().buffered_bytes.saturating_sub(before);
            self.pass_on(shared);
            self.report(shared);

            let pause = self.store.delay(grown.max(bytes as u64));
            self.paused += pause;
            metrics::counter!("skerry_apply_paused_seconds_total").absolute(self.paused.as_secs());
            std::thread::sleep(pause);
        }
        Ok(())
    }

    fn handle(&mut self, shared: &Shared, work: Work) -> Result<(), skerry_state::Error> {
        match work {
            Work::Tasks(tasks) if self.store.is_behind() => self.run_slowly(shared, tasks)?,
            Work::Tasks(tasks) => self.machine.run(tasks, &mut self.output)?,
            Work::Done(done) => self.machine.finish(done, &mut self.output)?,
            Work::Snapshot(group, answer) => drop(answer.send(self.machine.snapshot(group))),
            Work::OldestLock(answer) => drop(answer.send(self.machine.oldest_lock())),
            Work::DropPins => self.machine.drop_pins(),
            Work::Stage(group, staged) => {
                self.last_staged += 1;
                let (header, id) = (staged.header(), StagedId(self.last_staged));
                self.machine.stage(id, *staged);
                let staged = Some((header, id));
                shared.engine.input(Input::Fetched { group, staged });
            }
        }
        Ok(())
    }

    /// The engine must hear what the tasks took before it hears that they ran, and gives more.
    fn account_for_room(&mut self, shared: &Shared) {
        let buffered = self.machine.stats().buffered_bytes;
        let before = shared.disk.buffered_bytes.swap(buffered, Ordering::Relaxed);
        self.unmeasured_bytes += buffered.saturating_sub(before);
        // A sync that ended meanwhile hides as much growth as it wrote.
        let syncs = self.machine.stats().syncs;
        if self.unmeasured_bytes >= MEASURE_AFTER_BYTES || syncs > self.measured_syncs {
            (self.unmeasured_bytes, self.measured_syncs) = (0, syncs);
            self.watcher.measure(shared);
        }
    }

    fn report(&mut self, shared: &Shared) {
        self.account_for_room(shared);
        let reports = take(&mut self.output.reports);
        for report in &reports {
            if let Report::Directory(rows) = report {
                shared.directory.take_rows(rows);
            }
        }
        if !reports.is_empty() {
            shared.engine.send(Event::Reports(reports));
        }
    }
}

pub(super) fn run_jobs(
    shared: &Shared,
    store: &DiskStore,
    jobs: &Receiver<Job>,
) -> Result<(), Error> {
    for job in jobs {
        let mut done = job.run(store)?;
        shared
            .replies
            .deliver(&mut Vec::from_iter(done.take_reply()));
        shared.apply.send(Work::Done(done));
    }
    Ok(())
}

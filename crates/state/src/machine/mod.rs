//! Runs the engine's tasks on the groups of one node.

mod batch;
mod groups;
mod lifecycle;
mod sync;

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicUsize;

use skerry_command::{Response, Ticket, Timestamp};
use skerry_paxos::Slot;
use skerry_router::GroupId;

use crate::buffer::Frozen;
use crate::group::GroupState;
use crate::job::{self, Answer, Finished, Tally, Work};
use crate::row::{self, Kind};
use crate::{
    DirectoryRows, Done, Job, Limits, Opened, Report, Result, Snapshot, Staged, StagedId, Store,
    Task,
};

use groups::Groups;
use sync::Plan;

/// The applied state of every group on a node. One thread owns it.
///
/// It reads the store but never writes it: that is the work of [`Job`]s. After any error it must
/// be dropped.
pub struct Machine<S> {
    store: S,
    limits: Limits,
    groups: Groups,
    /// Tasks that wait for room in the buffers.
    backlog: VecDeque<Task>,
    staged: BTreeMap<StagedId, Staged>,
    plan: Plan,
    /// Buffered, and not yet given to a job.
    waiting_bytes: usize,
    /// Buffered, and being written by jobs.
    syncing_bytes: usize,
    /// Those of [`Lane::Store`](crate::Lane::Store).
    issued_jobs: u64,
    finished_jobs: u64,
    /// The jobs of the other lanes, and the memory that they hold.
    questions: u64,
    scanning: AtomicUsize,
    syncs: u64,
    log_mark: u64,
    /// The latest time of any group.
    time: Timestamp,
}

/// What a store held when it was opened.
#[derive(Clone, Debug)]
pub struct Recovered {
    /// Its groups, in order of id.
    pub groups: Vec<Opened>,
    /// Every row of the directory.
    pub directory: DirectoryRows,
    /// What [`Machine::set_log_mark`] had been given before the last sync, or 0.
    pub log_mark: u64,
}

/// What the driver must pass on. The machine appends to it.
#[derive(Debug, Default)]
pub struct Output {
    /// For those who wait.
    pub replies: Vec<(Ticket, Response)>,
    /// For the engine, in order.
    pub reports: Vec<Report>,
    /// For the thread that writes the store, in order.
    pub jobs: Vec<Job>,
}

/// Gauges and counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The memory of writes that are not yet in the store.
    pub buffered_bytes: u64,
    /// Jobs whose results have not come back.
    pub pending_jobs: u64,
    /// Writes of the store since it was opened.
    pub syncs: u64,
}

impl<S: Store> Machine<S> {
    /// Loads every group of a store.
    pub fn open(store: S, limits: Limits) -> Result<(Self, Recovered)> {
        let log_mark = row::read_marker(&store)?;
        let mut groups = Groups::default();
        let mut opened = Vec::new();
        for found in store.range(Kind::GroupState.all()) {
            let group = GroupState::decode_row(&found?.1);
            let mut group = group.ok_or_else(|| row::unreadable(&store))?;
            group.size = Tally::read(&store, group.id())?.size;
            group.size.history_bytes = group.state.history_bytes();
            opened.push(group.announce(&limits));
            groups.insert(group);
        }

        let time = opened.iter().map(|group| group.time).max();
        let recovered = Recovered {
            groups: opened,
            directory: job::directory_rows(&store)?,
            log_mark,
        };
        let machine = Self {
            store,
            limits,
            groups,
            backlog: VecDeque::new(),
            staged: BTreeMap::new(),
            plan: Plan::default(),
            waiting_bytes: 0,
            syncing_bytes: 0,
            issued_jobs: 0,
            finished_jobs: 0,
            questions: 0,
            scanning: AtomicUsize::new(0),
            syncs: 0,
            log_mark,
            time: time.unwrap_or_default(),
        };
        Ok((machine, recovered))
    }

    /// Runs tasks in order. If the buffers fill up it keeps the rest, and a later
    /// [`Machine::finish`] runs them.
    pub fn run(&mut self, tasks: impl IntoIterator<Item = Task>, out: &mut Output) -> Result<()> {
        self.backlog.extend(tasks);
        let before = self.backlog.len();
        let replied = AtomicUsize::new(0);

        while !self.is_full()
            && let Some(task) = self.backlog.pop_front()
        {
            self.run_task(task, &replied, out)?;
            if self.waiting_bytes > self.limits.buffer_bytes / 2 {
                self.sync_all(false, out);
            }
        }
        self.sync_urgent(out);

        let tasks = (before - self.backlog.len()) as u64;
        if tasks > 0 {
            let time = self.time;
            out.reports.push(Report::Ran { tasks, time });
        }
        Ok(())
    }

    /// Takes the result of the oldest unfinished job of some lane.
    pub fn finish(&mut self, done: Done, out: &mut Output) -> Result<()> {
        match done.0 {
            Finished::Written(written) => {
                self.finished_jobs += 1;
                self.finish_write(*written, out);
            }
            Finished::Freed => self.finished_jobs += 1,
            Finished::Answered(answered, charge) => {
                self.questions -= 1;
                *self.scanning.get_mut() -= charge;
                match answered {
                    Some((ticket, Answer::Outcome(it))) => out.replies.push((ticket, Ok(it))),
                    Some((ticket, Answer::NeedsLog(group, action))) => {
                        out.reports.push(Report::NeedsLog {
                            group,
                            ticket,
                            action,
                        });
                    }
                    None => {}
                }
            }
        }
        self.run([], out)
    }

    /// Whether no task will run until a job has finished.
    pub fn is_full(&self) -> bool {
        self.syncing_bytes > 0
            && self.waiting_bytes + self.syncing_bytes >= self.limits.buffer_bytes
    }

    /// Sets a number for later syncs to store, such as that of the log's last synced frame. A log
    /// that is found to end before [`Recovered::log_mark`] has lost what it had synced.
    pub fn set_log_mark(&mut self, mark: u64) {
        self.log_mark = mark;
    }

    /// A group's state as it now stands, unless this node has no open replica of it.
    ///
    /// Newborn children go with it. A replica that crosses a split by snapshot drops its votes for
    /// the writes before it, and this node may be the only one that has made the child of them.
    pub fn snapshot(&mut self, group: GroupId) -> Option<Snapshot> {
        let mut ids = vec![group];
        let mut last = self.groups.get(group)?;
        while let Some(child) = self.groups.newborn_after(last) {
            ids.push(child.id());
            last = child;
        }

        let store = self.store.freeze();
        let freeze = |&id: &GroupId| {
            let group = self.groups.open_mut(id, self.finished_jobs)?;
            Some(Frozen::new(&mut group.buffer, store.clone()))
        };
        let rows = ids.iter().map(freeze).collect::<Option<_>>()?;

        let family = ids.iter().filter_map(|&id| self.groups.get(id));
        let bytes = family
            .clone()
            .map(|it| it.size.bytes + it.state.history_bytes())
            .sum();
        let family = family.map(|group| group.state.clone()).collect();
        Some(Snapshot::new(family, rows, bytes, self.limits.chunk_bytes))
    }

    /// Lets go of the rows of every pin, as a restart would, so that the tables under them can go.
    pub fn drop_pins(&mut self) {
        self.groups.values_mut().for_each(|it| it.pins.clear());
    }

    /// Keeps a received snapshot under an id that is not in use, for [`Task::Install`] or
    /// [`Task::Discard`].
    pub fn stage(&mut self, id: StagedId, staged: Staged) {
        let replaced = self.staged.insert(id, staged);
        assert!(replaced.is_none(), "each staged snapshot has its own id");
    }

    /// A group's applied slot and the hash of all its state, for checking replicas against each
    /// other. It reads the whole group.
    pub fn digest(&mut self, group: GroupId) -> Result<Option<(Slot, u128)>> {
        let Some(group) = self.groups.open_mut(group, self.finished_jobs) else {
            return Ok(None);
        };
        let before = group.waiting_bytes();
        let hash = job::hash(&group.pin(0, &self.store))?;
        self.waiting_bytes = self.waiting_bytes + group.waiting_bytes() - before;
        Ok(Some((group.state.applied, hash)))
    }

    /// When the oldest lock of any group was taken. It looks at every group.
    pub fn oldest_lock(&mut self) -> Option<Timestamp> {
        self.groups
            .values_mut()
            .filter_map(|it| it.oldest_lock())
            .min()
    }

    /// How many keys of a group are locked, and how many attempts it has a record of.
    pub fn locks_and_records(&self, group: GroupId) -> (usize, usize) {
        let group = self.groups.get(group);
        group.map_or((0, 0), |it| it.locks_and_records())
    }

    /// Gauges and counters, at no cost.
    pub fn stats(&self) -> Stats {
        Stats {
            buffered_bytes: (self.waiting_bytes + self.syncing_bytes) as u64,
            pending_jobs: self.issued_jobs - self.finished_jobs + self.questions,
            syncs: self.syncs,
        }
    }

    fn run_task(&mut self, task: Task, replied: &AtomicUsize, out: &mut Output) -> Result<()> {
        match task {
            Task::Apply { .. } | Task::Read { .. } => self.run_batch(task, replied, out)?,
            Task::Create { route, level, rows } => self.create(route, level, rows, out),
            Task::Install {
                header,
                staged,
                replaces,
                may_overlap,
            } => self.install(&header, staged, (replaces, may_overlap), out),
            Task::Discard(staged) => drop(self.staged.remove(&staged)),
            Task::Remove(group) => self.remove(group, out),
            Task::Sync => self.sync_all(true, out),
        }
        Ok(())
    }

    fn issue(&mut self, work: Work, out: &mut Output) {
        match work {
            Work::Answer(..) => self.questions += 1,
            Work::Write(_) | Work::Free(_) => self.issued_jobs += 1,
        }
        out.jobs.push(Job(work));
    }
}

//! One machine: what survives a crash, and the process that does not.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem::take;

use fastrand::Rng;
use skerry_command::{Level, Ticket};
use skerry_engine::{Config, Effects, Engine, Input, Now};
use skerry_paxos::Slot;
use skerry_placement::Directory;
use skerry_router::{GroupId, NodeId};
use skerry_state::{DirectoryRows, Done, Job, Machine, MemoryStore, Output, Recovered, Task};
use skerry_wal::{Log, MemoryFrames, Record};

use super::clock::Clock;
use super::coordinator::RunningCoordinator;
use super::snapshots::Transfer;
use super::transactions::RunningTransactions;
use super::watches::RunningHub;
use super::{Disk, Room, Run, Setup};

pub(super) const USUAL_SYNC_TIME: u64 = 600;

/// A part of a node that runs by itself, as a thread or a task does, and so can be stalled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// The engine. Stalled, the node is silent, and its inputs pile up.
    Engine,
    /// Writes to the log. Stalled, the log's disk hangs.
    Log,
    /// Applying slots and serving reads.
    Apply,
    /// Making the state durable, which splits and installations wait for.
    Store,
    /// Receiving snapshots, a chunk at a time.
    Fetch,
    /// The coordinator, while this node leads the directory.
    Coordinator,
    /// The coordinator of transactions across tags.
    Transactions,
    /// The hub of watchers.
    Watches,
}

impl Part {
    /// Every part. Stalling them all freezes the process.
    pub const ALL: [Self; 8] = [
        Self::Engine,
        Self::Log,
        Self::Apply,
        Self::Store,
        Self::Fetch,
        Self::Coordinator,
        Self::Transactions,
        Self::Watches,
    ];
}

pub(super) struct Node {
    pub clock: Clock,
    /// The highest level of the release that it runs.
    pub max_level: Level,
    /// About how many microseconds an fsync takes.
    pub sync_time: u64,
    /// What its disk is measured to have. Memory takes every write all the same.
    pub room: Room,
    /// The groups whose snapshots have not fitted in that.
    pub too_large: BTreeSet<GroupId>,
    /// About how many microseconds each job of the store waits for merges.
    pub merge_wait: u64,
    pub disk: Disk,
    pub process: Option<Box<Process>>,
}

pub(super) struct Process {
    pub run: Run,
    /// What its peers know the run by. 0.1.0 has none.
    pub run_id: Option<u64>,
    /// When each part next runs.
    pub due: [u64; Part::ALL.len()],
    pub stalled: BTreeSet<Part>,
    pub is_stopping: bool,

    pub engine: Engine,
    pub inputs: Vec<Input>,
    /// The calls that have not been answered, and how far each one's group had come on any node.
    pub tickets: BTreeMap<Ticket, Slot>,
    pub directory: Directory,

    pub log: Log<MemoryFrames>,
    /// The records that are not durable. The first `writing` are in the fsync under way.
    pub records: Vec<(GroupId, Record)>,
    pub writing: usize,

    pub machine: Machine<MemoryStore>,
    pub tasks: Vec<Task>,
    pub jobs: VecDeque<Job>,
    pub done: Vec<Done>,

    pub transfers: VecDeque<Transfer>,
    pub staged: u64,
    pub coordinator_task: Option<RunningCoordinator>,
    /// These two are made when they are first needed.
    pub transactions: Option<RunningTransactions>,
    pub hub: Option<RunningHub>,
}

impl Node {
    pub fn new(now: u64, max_level: Level, disk: Disk) -> Self {
        Self {
            clock: Clock::new(now),
            max_level,
            sync_time: USUAL_SYNC_TIME,
            room: Room::default(),
            too_large: BTreeSet::new(),
            merge_wait: 0,
            disk,
            process: None,
        }
    }

    /// Starts a process on the disk, and gives what it found in the log and in the state.
    pub fn start(
        &mut self,
        id: NodeId,
        setup: &Setup,
        time: u64,
        seed: u64,
    ) -> Result<(skerry_wal::Recovered, Recovered), String> {
        if self.disk.is_refused {
            return Err("a peer has refused this directory".to_owned());
        }
        assert!(
            self.disk.format > Level::ONE || self.disk.has_only_format_1(),
            "a disk that 0.1.0 may open holds only its bytes: node {id}"
        );
        self.disk.boots += 1;
        self.clock.restart(time);

        let (log, logged) =
            Log::recover(self.disk.frames.clone()).map_err(|error| error.to_string())?;
        let (machine, state) = Machine::open(self.disk.store.clone(), setup.state.clone())
            .map_err(|error| error.to_string())?;
        let config = Config {
            node: id,
            boot: self.disk.boots,
            is_repairing: self.disk.is_repairing,
            seed,
            limits: setup.engine.clone(),
        };
        let engine = Engine::recover(
            config,
            self.clock.read(time),
            logged.clone(),
            state.groups.clone(),
        )
        .map_err(|error| error.to_string())?;

        for (&group, logged) in &logged {
            let promised = engine.replica(group).map(|replica| replica.promised());
            assert!(
                promised.is_none_or(|promised| promised >= logged.durable.promised),
                "a promise outlives a restart: group {group} on node {id}"
            );
        }
        self.process = Some(Box::new(Process {
            run: Run {
                node: id,
                boot: self.disk.boots,
            },
            run_id: None,
            due: [u64::MAX; Part::ALL.len()],
            stalled: BTreeSet::new(),
            is_stopping: false,
            engine,
            inputs: Vec::new(),
            tickets: BTreeMap::new(),
            directory: Directory::default(),
            log: log.with_cleaning(setup.cleaning),
            records: Vec::new(),
            writing: 0,
            machine,
            tasks: Vec::new(),
            jobs: VecDeque::new(),
            done: Vec::new(),
            transfers: VecDeque::new(),
            staged: 0,
            coordinator_task: None,
            transactions: None,
            hub: None,
        }));
        Ok((logged, state))
    }

    /// How long a write to the log or a job of the store takes.
    pub fn sync_delay(&self, part: Part, random: &mut Rng) -> u64 {
        let usual = match part {
            Part::Store => 4 * self.sync_time + self.merge_wait,
            _ => self.sync_time,
        };
        random.u64(usual / 2..=usual + usual / 2)
    }
}

impl Process {
    /// One turn of the engine.
    pub fn run_engine(&mut self, now: Now) -> Effects {
        for input in take(&mut self.inputs) {
            self.engine.handle(now, input);
        }
        let mut effects = Effects::default();
        self.engine.flush(now, &mut effects);
        self.engine.check_invariants();
        effects
    }

    /// One turn of the thread that applies slots.
    pub fn run_apply(&mut self) -> Output {
        let mut output = Output::default();
        self.machine.set_log_mark(self.log.last_frame());
        for done in take(&mut self.done) {
            self.machine
                .finish(done, &mut output)
                .expect("the state finishes a job");
        }
        if !self.tasks.is_empty() {
            self.machine
                .run(take(&mut self.tasks), &mut output)
                .expect("the state runs its tasks");
        }
        output
    }

    pub fn read_directory(&mut self, news: &DirectoryRows) {
        if news.complete {
            self.directory = Directory::default();
        }
        for row in &news.rows {
            let value = row
                .value
                .as_ref()
                .map(|(json, version)| (&json[..], *version));
            self.directory.apply(&row.key, value);
        }
    }

    /// Whether it would answer a ping or a poll.
    pub fn is_responsive(&self) -> bool {
        !self.stalled.contains(&Part::Engine)
    }
}

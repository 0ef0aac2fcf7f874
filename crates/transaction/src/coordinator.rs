//! One node's transactions: which of them may run, which try again, and who is told.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use skerry_client::core::Submission;
use skerry_command::commit::Overdue;
use skerry_command::{
    ClientId, Outcome, Refusal, RequestId, Response, Timestamp, Transaction, wire,
};
use skerry_router::{Key, RouteTable};
use xxhash_rust::xxh3::xxh3_64;

use crate::outbox::{Counts, Outbox, Sender, StepId, step_outcome};
use crate::plan::Plan;
use crate::queue::Queue;
use crate::resolution::{Cause, Resolutions};
use crate::run::{Ending, Run, RunId, Setback};

/// What a transaction costs here beside its own bytes, and what each of its tags does.
const RUN_BYTES: usize = 1024;
const PART_BYTES: usize = 512;
/// The pause before a second attempt. It doubles up to [`DOUBLINGS`] times.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const DOUBLINGS: u32 = 5;

/// Timeouts and caps. None of them bears on safety.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// A transaction is refused while those that have not ended hold this many bytes. The values that
    /// they have read may take as much again.
    pub bytes: usize,
    /// How long a step keeps trying.
    pub step_timeout: Duration,
    /// No attempt begins this long after its transaction came. The caller may have gone.
    pub patience: Duration,
    /// A read that has met a write so many times takes locks.
    pub lockless_reads: u32,
}

impl Limits {
    /// The limits of a node whose buffers may take so many bytes in all.
    pub fn for_memory(bytes: u64) -> Self {
        Self {
            bytes: usize::try_from(bytes / 32).unwrap_or(usize::MAX),
            step_timeout: Duration::from_secs(3),
            patience: Duration::from_secs(5),
            lockless_reads: 3,
        }
    }
}

/// What the driver must do.
#[derive(Debug)]
pub struct Effects<T> {
    /// To run through a client of the cluster, in order. Each ends in [`TransactionCoordinator::finish`].
    pub steps: Vec<(StepId, Submission)>,
    /// For those who wait.
    pub replies: Vec<(T, Response)>,
}

/// Tells a caller's resend from another transaction.
type RequestName = (ClientId, u64, u64);

struct Entry<T> {
    run: Run,
    /// None are left once it has an outcome.
    callers: Vec<T>,
    /// Absent if it only reads.
    name: Option<RequestName>,
    deadline: Duration,
    conflicts: u32,
    bytes: usize,
    /// The keys whose lines it is in, once it has joined them.
    queued: Option<Vec<Key>>,
}

/// Commits the transactions across tags that come to one node. `T` is where a response goes.
pub struct TransactionCoordinator<T> {
    limits: Limits,
    random: fastrand::Rng,
    entries: BTreeMap<RunId, Entry<T>>,
    last_run: u64,
    /// The writes that have no outcome yet.
    by_name: BTreeMap<RequestName, RunId>,
    bytes: usize,
    /// The values that runs have read, and hold until their other steps end.
    read_bytes: usize,
    queue: Queue,
    /// The runs that try at the next flush, and those that pause first.
    ready: VecDeque<RunId>,
    pausing: BTreeSet<(Duration, RunId)>,
    resolutions: Resolutions,
    outbox: Outbox,
    replies: Vec<(T, Response)>,
}

impl<T> TransactionCoordinator<T> {
    /// No other coordinator, past or present, may have the same `id`.
    pub fn new(id: u64, limits: Limits) -> Self {
        Self {
            limits,
            random: fastrand::Rng::with_seed(id),
            entries: BTreeMap::new(),
            last_run: 0,
            by_name: BTreeMap::new(),
            bytes: 0,
            read_bytes: 0,
            queue: Queue::default(),
            ready: VecDeque::new(),
            pausing: BTreeSet::new(),
            resolutions: Resolutions::default(),
            outbox: Outbox::new(id, limits.step_timeout),
            replies: Vec::new(),
        }
    }

    /// Takes routes to batch steps by. They may be out of date.
    pub fn set_routes(&mut self, routes: RouteTable) {
        self.outbox.routes = routes;
    }

    /// Takes a valid transaction that spans tags. It has a request id unless it only reads.
    pub fn begin(
        &mut self,
        now: Duration,
        transaction: Transaction,
        id: Option<RequestId>,
        caller: T,
    ) {
        let fingerprint = id.map_or(0, |_| xxh3_64(&wire::encode(&transaction)));
        let name = id.map(|id| (id.client, id.sequence, fingerprint));
        if let Some(run) = name.and_then(|name| self.by_name.get(&name))
            && let Some(entry) = self.entries.get_mut(run)
        {
            return entry.callers.push(caller);
        }
        if self.bytes >= self.limits.bytes {
            return self.replies.push((caller, Err(Refusal::Overloaded)));
        }

        self.last_run += 1;
        let (run, size) = (RunId(self.last_run), transaction.size());
        let plan = Plan::new(transaction);
        let entry = Entry {
            bytes: RUN_BYTES + size + PART_BYTES * plan.parts.len(),
            run: Run::new(run, plan, id, fingerprint),
            callers: vec![caller],
            name,
            deadline: now + self.limits.patience,
            conflicts: 0,
            queued: None,
        };
        self.bytes += entry.bytes;
        self.by_name.extend(name.map(|name| (name, run)));
        self.entries.insert(run, entry);
        self.ready.push_back(run);
    }

    /// Takes over what a group that this node leads has found overdue.
    pub fn recover(&mut self, overdue: Overdue) {
        (self.resolutions).begin(overdue, Cause::Overdue, &mut self.outbox);
    }

    /// Takes the result of a step.
    pub fn finish(&mut self, now: Duration, step: StepId, result: skerry_client::Result<Outcome>) {
        let (result, out) = (step_outcome(result), &mut self.outbox);
        match out.take_sender(step) {
            Sender::Run(run, parts) => {
                // The oldest always goes on, or large reads could keep turning each other away.
                let is_oldest = self.entries.keys().next() == Some(&run);
                let may_hold_values = is_oldest || self.read_bytes < self.limits.bytes;
                let entry = self.entries.get_mut(&run).expect("it awaits the step");
                self.read_bytes -= entry.run.read_bytes;
                let ending = entry.run.finish(parts, result, may_hold_values, out);
                if ending.is_some() {
                    entry.run.clear();
                }
                self.read_bytes += entry.run.read_bytes;
                if let Some(ending) = ending {
                    self.end_round(now, run, ending);
                }
            }
            Sender::Resolution(id, keys) => {
                if let Some(run) = self.resolutions.finish(now, id, keys, result, out) {
                    self.remove(run);
                }
            }
            Sender::Nobody => {}
        }
    }

    /// Ends a turn. `clock` is the cluster's, if it is known.
    pub fn flush(&mut self, now: Duration, clock: Option<Timestamp>) -> Effects<T> {
        self.outbox.clock = clock.unwrap_or_default();
        while let Some(&(at, run)) = self.pausing.first()
            && at <= now
        {
            self.pausing.pop_first();
            self.ready.push_back(run);
        }
        while let Some(run) = self.ready.pop_front() {
            self.try_run(now, run);
        }
        self.resolutions.forget_if_due(now, &mut self.outbox);

        Effects {
            steps: std::mem::take(&mut self.outbox.steps),
            replies: std::mem::take(&mut self.replies),
        }
    }

    /// When to flush again, even with no input.
    pub fn deadline(&self) -> Option<Duration> {
        let pause = self.pausing.first().map(|&(at, _)| at);
        pause.into_iter().chain(self.resolutions.forget_at).min()
    }

    /// Whether it has no work, so that its node may stop and leave no lock behind.
    pub fn is_idle(&self) -> bool {
        self.entries.is_empty() && self.outbox.is_idle() && self.deadline().is_none()
    }

    /// What it has done since it started.
    pub fn counts(&self) -> Counts {
        self.outbox.counts
    }

    fn try_run(&mut self, now: Duration, run: RunId) {
        let entry = self.entries.get_mut(&run).expect("it is ready");
        if entry.deadline <= now {
            let why = "its keys stayed locked, or a backup held their groups".to_owned();
            self.refuse(run, Refusal::Uncommitted(why));
        } else if entry.name.is_none() && entry.conflicts < self.limits.lockless_reads {
            entry.run.read(&mut self.outbox);
        } else if entry.queued.is_some()
            || (self.queue).join(run, entry.queued.insert(entry.run.plan.keys()))
        {
            entry.run.attempt(&mut self.outbox);
        }
    }

    fn end_round(&mut self, now: Duration, run: RunId, Ending { result, locks }: Ending) {
        let cause = if result.is_ok() {
            Cause::Decided(run)
        } else {
            Cause::Abandoned
        };
        let has_locks = locks.is_some();
        if let Some(locks) = locks {
            self.resolutions.begin(locks, cause, &mut self.outbox);
        }

        match result {
            Ok(response) => {
                self.answer(run, response);
                match has_locks {
                    true => self.leave_home(run),
                    false => self.remove(run),
                }
            }
            Err(Setback::Refused(refusal)) => self.refuse(run, refusal),
            Err(Setback::Conflict) => {
                let entry = self.entries.get_mut(&run).expect("it has just run");
                let pause = FIRST_PAUSE * (1 << entry.conflicts.min(DOUBLINGS));
                entry.conflicts += 1;
                self.outbox.counts.conflicts += 1;
                self.pausing
                    .insert((now + pause * self.random.u32(50..150) / 100, run));
            }
        }
    }

    fn refuse(&mut self, run: RunId, refusal: Refusal) {
        self.outbox.counts.failures += 1;
        self.answer(run, Err(refusal));
        self.remove(run);
    }

    fn answer(&mut self, run: RunId, response: Response) {
        let entry = self.entries.get_mut(&run).expect("it has just run");
        if let Some(name) = &entry.name {
            self.by_name.remove(name);
        }
        let responses = std::iter::repeat_n(response, entry.callers.len());
        self.replies.extend(entry.callers.drain(..).zip(responses));
    }

    fn remove(&mut self, run: RunId) {
        let entry = self.entries.remove(&run).expect("a run ends once");
        self.bytes -= entry.bytes;
        let keys = entry.queued.unwrap_or_default();
        self.ready.extend(self.queue.leave(run, &keys));
    }

    /// Its home holds no lock, so the next in line there need not wait for the resolves.
    fn leave_home(&mut self, run: RunId) {
        let entry = self.entries.get_mut(&run).expect("it has just run");
        let home = entry.run.plan.home().first_key();
        let keys = entry.queued.iter_mut();
        let keys = keys.flat_map(|it| it.extract_if(.., |key| key.is_inseparable_from(home)));
        self.ready
            .extend(self.queue.leave(run, &Vec::from_iter(keys)));
    }
}

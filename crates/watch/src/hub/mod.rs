//! All of a node's watchers: what they are given, and what they may hold.

mod catching_up;
mod following;

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::time::Duration;

use skerry_client::core::Submission;
use skerry_command::history::Event;
use skerry_command::{Action, Outcome, Scan};
use skerry_router::{Key, RouteTable};

use crate::feed::Feed;
use crate::lanes::{Ask, LaneId, Lanes};
use crate::position::Position;
use crate::watcher::Watcher;
use crate::{Batch, WatchError, WatcherId};

/// A watcher counts once for so many groups that it spans.
const GROUPS_FOR_EACH_WEIGHT: usize = 32;

/// Timeouts and caps. None of them bears on which events a watcher gets.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most watchers.
    pub watchers: usize,
    /// A watcher with this many bytes of events to take is given no more until it has.
    pub watcher_bytes: usize,
    /// Past this many in all, the watchers that have left theirs longest lose them, and read them again.
    pub bytes: usize,
    /// The most reads that watchers make by themselves at once.
    pub reads: usize,
    /// How long a watcher may go without a batch.
    pub progress: Duration,
    /// How long a read keeps trying to reach its group.
    pub timeout: Duration,
}

impl Limits {
    /// The limits of a node whose buffers may take so many bytes in all.
    pub fn for_memory(bytes: u64) -> Self {
        let share = |divisor: u64| usize::try_from(bytes / divisor).unwrap_or(usize::MAX);
        Self {
            watchers: share(16 << 10).min(50_000),
            watcher_bytes: 256 << 10,
            bytes: share(16).max(4 << 20),
            reads: share(16 << 20).clamp(8, 256),
            progress: Duration::from_secs(5),
            timeout: Duration::from_secs(10),
        }
    }
}

/// Where a watch begins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Start {
    /// With the changes that follow.
    Now,
    /// With the present keys.
    Initial,
    /// After the batch that had this token.
    After(String),
}

/// Names a read that the driver has been asked to run.
pub type ReadId = usize;

/// What the driver must do.
#[derive(Debug, Default)]
pub struct Effects {
    /// To run through a client of the cluster. Each ends in [`Hub::finish`].
    pub reads: Vec<(ReadId, Submission)>,
    /// The watchers that have something to [take](Hub::take).
    pub woken: BTreeSet<WatcherId>,
}

/// Gauges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The open watchers, as they count towards [`Limits::watchers`].
    pub watchers: usize,
    /// The groups that are being followed.
    pub feeds: usize,
    /// The events that wait to be taken.
    pub bytes: usize,
}

/// Who waits for a read.
enum Reader {
    Watcher(LaneId, Ask),
    /// By its start and its serial.
    Feed(Key, u64),
}

/// The watchers of one node. A driver opens them, runs the reads that [`Hub::flush`] gives, and has
/// each [take](Hub::take) a batch whenever its caller can be sent one.
pub struct Hub {
    cluster: u128,
    limits: Limits,
    random: fastrand::Rng,
    /// Only for reading groups side by side. Each page says which keys its group really owns.
    routes: RouteTable,
    watchers: BTreeMap<WatcherId, Watcher>,
    weight: usize,
    /// By the starts of their spans.
    feeds: BTreeMap<Key, Feed>,
    lanes: Lanes,
    readers: BTreeMap<ReadId, Reader>,
    /// The reads that count towards [`Limits::reads`], and until when.
    counted: BTreeMap<ReadId, Duration>,
    /// The watchers that have events to take, by how long they have had them.
    outboxes: BTreeMap<u64, WatcherId>,
    bytes: usize,
    progress: BTreeSet<(Duration, WatcherId)>,
    /// Numbers watchers, feeds, reads and outboxes.
    serial: u64,
    effects: Effects,
}

impl Hub {
    /// A hub with no watchers, in the cluster that has this id.
    pub fn new(cluster: u128, seed: u64, limits: Limits) -> Self {
        Self {
            cluster,
            limits,
            random: fastrand::Rng::with_seed(seed),
            routes: RouteTable::default(),
            watchers: BTreeMap::new(),
            weight: 0,
            feeds: BTreeMap::new(),
            lanes: Lanes::default(),
            readers: BTreeMap::new(),
            counted: BTreeMap::new(),
            outboxes: BTreeMap::new(),
            bytes: 0,
            progress: BTreeSet::new(),
            serial: 0,
            effects: Effects::default(),
        }
    }

    /// Takes routes to cut spans by. They may be out of date.
    pub fn set_routes(&mut self, routes: RouteTable) {
        self.routes = routes;
    }

    /// Opens a watch of the keys that a scan would find. The cluster must be at level 2.
    pub fn open(&mut self, keys: Scan, start: &Start) -> Result<WatcherId, WatchError> {
        let valid = Action::Scan(Box::new(keys.clone())).validate();
        valid.map_err(|invalid| WatchError::Invalid(invalid.to_string()))?;
        if keys.span.is_empty() {
            let text = "no key can lie within the bounds; make the start come before the end";
            return Err(WatchError::Invalid(text.to_owned()));
        }
        let mut position = match start {
            Start::After(token) => Position::from_token(token, self.cluster, &keys)?,
            Start::Now | Start::Initial => Position::new(&keys.span),
        };
        if *start == Start::Initial {
            position.unlisted = Some(keys.span.start.clone());
        }

        let places = self
            .cut(&keys.span)
            .len()
            .max(position.within(&keys.span).count());
        let weight = places.div_ceil(GROUPS_FOR_EACH_WEIGHT);
        if self.weight > 0 && self.weight + weight > self.limits.watchers {
            return Err(WatchError::TooMany(self.limits.watchers));
        }
        self.weight += weight;

        let (id, mut watcher) = (
            WatcherId(self.next_serial()),
            Watcher::new(keys, position, weight),
        );
        watcher.taken = matches!(start, Start::After(_)).then(|| watcher.position.clone());
        self.watchers.insert(id, watcher);
        self.read_on(id);
        Ok(id)
    }

    /// Forgets a watcher, whether or not it has failed.
    pub fn close(&mut self, id: WatcherId) {
        self.detach(id);
        if let Some(watcher) = self.watchers.remove(&id) {
            self.weight -= watcher.weight;
            self.progress.remove(&(watcher.progress_at, id));
            self.effects.woken.remove(&id);
        }
    }

    /// An open watcher's next batch, if it has one. The first has no events. An error comes after all
    /// the events before it, and is final.
    pub fn take(&mut self, now: Duration, id: WatcherId) -> Option<Result<Batch, WatchError>> {
        let watcher = self.watchers.get_mut(&id).expect("the watcher is open");
        let batch = watcher.has_batch().then(|| self.next_batch(now, id));

        let watcher = self.watchers.get_mut(&id).expect("the watcher is open");
        let failure = watcher.failure.clone();
        if watcher.outbox.is_empty() && failure.is_none() {
            for span in take(&mut watcher.stalled) {
                self.ask(id, span);
            }
        }
        batch.map(Ok).or(failure.map(Err))
    }

    /// About how large an open watcher's next batch is.
    pub fn bytes_to_take(&self, id: WatcherId) -> usize {
        self.watchers[&id].outbox_bytes
    }

    /// Takes the result of a read.
    pub fn finish(&mut self, read: ReadId, result: skerry_client::Result<Outcome>) {
        let result = result.map_err(WatchError::from);
        self.counted.remove(&read);
        match self.readers.remove(&read).expect("a read ends once") {
            Reader::Watcher(lane, ask) => self.finish_ask(lane, ask, result),
            Reader::Feed(start, serial) => self.finish_feed(&start, serial, result),
        }
    }

    /// Whether it needs a flush before its deadline.
    pub fn has_work(&self) -> bool {
        self.lanes.has_ready() && self.counted.len() < self.limits.reads
    }

    /// Ends a turn.
    pub fn flush(&mut self, now: Duration) -> Effects {
        while let Some(&(at, id)) = self.progress.first()
            && at <= now
        {
            self.progress.pop_first();
            self.watcher(id).owes_progress = true;
            self.effects.woken.insert(id);
        }
        self.counted.retain(|_, until| *until > now);
        while self.has_work()
            && let Some((lane, ask)) = self.lanes.begin()
        {
            self.begin_ask(now, lane, ask);
        }
        take(&mut self.effects)
    }

    /// When to flush again, even with no input.
    pub fn deadline(&self) -> Option<Duration> {
        let room = self
            .counted
            .values()
            .next()
            .filter(|_| self.lanes.has_ready());
        let progress = self.progress.first().map(|(at, _)| at);
        room.into_iter().chain(progress).min().copied()
    }

    /// Gauges, at no cost.
    pub fn stats(&self) -> Stats {
        Stats {
            watchers: self.weight,
            feeds: self.feeds.len(),
            bytes: self.bytes,
        }
    }

    fn next_batch(&mut self, now: Duration, id: WatcherId) -> Batch {
        let (cluster, period) = (self.cluster, self.limits.progress);
        let mut progress_at = now + period;
        let mut events = Vec::new();
        if std::mem::replace(&mut self.watcher(id).has_announced, true) {
            self.catch_up_with_feed(id);
            events = self.empty_outbox(id);
            let watcher = self.watcher(id);
            (watcher.taken, watcher.owes_progress) = (Some(watcher.position.clone()), false);
        } else {
            // Watchers that began together must not all want their progress at the same moment.
            progress_at = now + period * self.random.u32(1..=1000) / 1000;
        }

        let before = std::mem::replace(&mut self.watcher(id).progress_at, progress_at);
        self.progress.remove(&(before, id));
        if self.watcher(id).failure.is_none() {
            self.progress.insert((progress_at, id));
        }
        let watcher = self.watcher(id);
        let taken = watcher.taken.as_ref().expect("it has begun");
        Batch {
            events,
            token: taken.token(cluster, &watcher.keys),
            is_listing: taken.unlisted.is_some(),
        }
    }

    /// Lets `fill` add to a watcher's outbox, and keeps all outboxes within their limit.
    fn give(&mut self, id: WatcherId, fill: impl FnOnce(&mut Watcher)) {
        let watcher = self.watchers.get_mut(&id).expect("the watcher is open");
        let before = watcher.outbox_bytes;
        fill(watcher);
        self.bytes += watcher.outbox_bytes - before;
        if watcher.has_batch() {
            self.effects.woken.insert(id);
        }
        if !watcher.outbox.is_empty() && watcher.outbox_rank.is_none() {
            self.serial += 1;
            watcher.outbox_rank = Some(self.serial);
            self.outboxes.insert(self.serial, id);
        }

        while self.bytes > self.limits.bytes
            && let Some(&oldest) = self.outboxes.values().find(|&&it| it != id)
        {
            self.evict(oldest);
        }
    }

    /// Sends a watcher back to its last batch. It reads nothing until it next asks for one.
    fn evict(&mut self, id: WatcherId) {
        self.detach(id);
        let watcher = self.watcher(id);
        watcher.position = watcher.taken.clone().expect("it has had events");
        watcher.stalled = vec![catching_up::unread(watcher)];
        self.effects.woken.insert(id);
    }

    /// Stops all that a watcher is doing, and drops its events.
    fn detach(&mut self, id: WatcherId) {
        if self.watchers.contains_key(&id) {
            self.stop(id);
            self.empty_outbox(id);
        }
    }

    fn stop(&mut self, id: WatcherId) {
        let watcher = self.watcher(id);
        watcher.round += 1;
        for start in Vec::from_iter(watcher.following.keys().cloned()) {
            self.leave_feed(id, &start);
        }
    }

    fn fail(&mut self, id: WatcherId, error: WatchError) {
        self.stop(id);
        self.watcher(id).failure.get_or_insert(error);
        self.effects.woken.insert(id);
    }

    fn empty_outbox(&mut self, id: WatcherId) -> Vec<Event> {
        let watcher = self.watchers.get_mut(&id).expect("the watcher is open");
        self.bytes -= take(&mut watcher.outbox_bytes);
        if let Some(rank) = watcher.outbox_rank.take() {
            self.outboxes.remove(&rank);
        }
        take(&mut watcher.outbox)
    }

    fn send(&mut self, reader: Reader, action: Action) -> ReadId {
        let read = self.next_serial() as ReadId;
        self.readers.insert(read, reader);
        let submission = Submission::new(action, self.limits.timeout);
        self.effects.reads.push((read, submission));
        read
    }

    fn watcher(&mut self, id: WatcherId) -> &mut Watcher {
        self.watchers.get_mut(&id).expect("the watcher is open")
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}

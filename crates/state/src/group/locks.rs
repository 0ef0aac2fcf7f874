//! What a group holds for transactions across tags: the locks of prepared parts, and the records of
//! the attempts that it has decided.
//!
//! Both last a few milliseconds, so they are kept with the group's replicated state and not as rows,
//! and hardly ever reach the disk. A split must therefore [divide](Locks::retain_within) them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use skerry_command::commit::{AttemptId, HeldLocks, Overdue, Verdict};
use skerry_command::{Item, Scan, Timestamp};
use skerry_router::{Key, Span};

/// Fixed, rather than measured, because every replica must reach the limit at the same step.
const LOCK_BYTES: usize = 96;
/// How many times in each patience the leader looks for overdue work, while there is any at all.
const REVIEWS: u32 = 3;
/// With a review and two rounds, a dead coordinator's locks are still gone within two seconds.
const LONGEST_PATIENCE: Duration = Duration::from_millis(1_250);
/// How long a backup that waits for the locks to go keeps new ones out. Each of its tries renews it.
const DRAINING: Duration = Duration::from_millis(250);
/// The most attempts that an operator is shown.
const MOST_LISTED: usize = 100;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Locks {
    by_key: BTreeMap<Key, Lock>,
    /// The size of `by_key`.
    bytes: usize,
    /// A record stays until every lock of its attempt is known to be resolved.
    records: BTreeMap<AttemptId, Record>,
    /// No attempt up to this number commits here, unless it already has. It only rises, so an abort
    /// is never forgotten, and takes no room.
    fence: Timestamp,
    review_at: Timestamp,
    draining_until: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Lock {
    pub attempt: AttemptId,
    pub home: Key,
    /// By the group's clock.
    pub since: Timestamp,
    pub overtaken: u8,
    pub then: Edit,
    pub otherwise: Edit,
}

/// What a list does to a locked key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Edit {
    Keep,
    Put(Item),
    Delete,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub home: Key,
    pub since: Timestamp,
    pub verdict: Verdict,
    pub locked: Vec<Key>,
}

impl Lock {
    /// The length of its values.
    pub fn written(&self) -> usize {
        let length = |edit: &Edit| match edit {
            Edit::Put(item) => item.value.len(),
            Edit::Keep | Edit::Delete => 0,
        };
        length(&self.then) + length(&self.otherwise)
    }

    fn is_overdue(&self, clock: Timestamp, patience: Duration) -> bool {
        let doubled = patience.saturating_mul(1 << self.overtaken.min(16));
        self.since + doubled.min(LONGEST_PATIENCE).max(patience) <= clock
    }

    fn bytes(&self, key: &Key) -> usize {
        LOCK_BYTES + key.as_bytes().len() + self.home.as_bytes().len() + self.written()
    }
}

impl Locks {
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// How many locks there are, and how many records.
    pub fn counts(&self) -> (usize, usize) {
        (self.by_key.len(), self.records.len())
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_locked(&self, key: &Key) -> bool {
        self.by_key.contains_key(key)
    }

    /// The first locked key that a scan would find, whether or not it exists yet.
    pub fn first_in(&self, scan: &Scan) -> Option<&Key> {
        let within = self
            .by_key
            .range::<Key, _>(&scan.span.start..&scan.span.end);
        within
            .map(|(key, _)| key)
            .find(|key| scan.matches(key.user_key()))
    }

    pub fn lock(&mut self, key: Key, lock: Lock, patience: Duration) {
        self.expect_review(lock.since + patience);
        self.bytes += lock.bytes(&key);
        let replaced = self.by_key.insert(key, lock);
        assert!(replaced.is_none(), "a key has one lock");
    }

    /// Takes a key's lock off, if it is this attempt's.
    pub fn unlock(&mut self, key: &Key, attempt: AttemptId) -> Option<Lock> {
        self.by_key.get(key).filter(|it| it.attempt == attempt)?;
        let lock = self.by_key.remove(key)?;
        self.bytes = self.bytes.saturating_sub(lock.bytes(key));
        Some(lock)
    }

    pub fn fence(&self) -> Timestamp {
        self.fence
    }

    pub fn record(&mut self, attempt: AttemptId, record: Record, patience: Duration) {
        self.expect_review(record.since + patience);
        self.records.insert(attempt, record);
    }

    /// Whether an attempt is over here. It may not say so once its own coordinator has had it forgotten.
    pub fn has_ended(&self, attempt: AttemptId) -> bool {
        attempt.number <= self.fence || self.records.contains_key(&attempt)
    }

    /// How an attempt ended. One with no record ends here, as aborted.
    pub fn verdict(&mut self, attempt: AttemptId) -> Verdict {
        if let Some(record) = self.records.get(&attempt) {
            return record.verdict;
        }
        self.fence = self.fence.max(attempt.number);
        Verdict::Abort
    }

    pub fn forget(&mut self, attempt: AttemptId) {
        self.records.remove(&attempt);
    }

    pub fn drain(&mut self, clock: Timestamp) {
        self.draining_until = clock + DRAINING;
    }

    pub fn end_draining(&mut self) {
        self.draining_until = Timestamp::default();
    }

    pub fn is_draining(&self, clock: Timestamp) -> bool {
        clock < self.draining_until
    }

    pub fn retain_within(&mut self, span: &Span) {
        self.by_key.retain(|key, _| span.contains(key));
        self.records.retain(|_, record| span.contains(&record.home));
        self.bytes = self.by_key.iter().map(|(key, it)| it.bytes(key)).sum();
    }

    /// When the leader should next have a [review](Self::review).
    pub fn next_review(&self) -> Option<Timestamp> {
        (!self.by_key.is_empty() || !self.records.is_empty()).then_some(self.review_at)
    }

    fn expect_review(&mut self, at: Timestamp) {
        self.review_at = self.next_review().unwrap_or(at);
    }

    /// The work that has waited too long, if a review is due. Age only prompts a question to the home:
    /// it frees no lock.
    pub fn review(&mut self, clock: Timestamp, patience: Duration) -> Vec<Overdue> {
        if self.next_review().is_none_or(|due| due > clock) {
            return Vec::new();
        }
        self.review_at = clock + patience / REVIEWS;

        let is_old = |since: Timestamp| since + patience <= clock;
        let locks = self
            .attempts()
            .into_iter()
            .filter(|(it, _)| it.is_overdue(clock, patience));
        let locks = locks.map(|(oldest, keys)| Overdue {
            attempt: oldest.attempt,
            home: oldest.home.clone(),
            keys: keys.into_iter().cloned().collect(),
            verdict: None,
        });
        let records = self.records.iter().filter(|(_, it)| is_old(it.since));
        let records = records.map(|(&attempt, record)| Overdue {
            attempt,
            home: record.home.clone(),
            keys: record.locked.clone(),
            verdict: Some(record.verdict),
        });
        let overdue = Vec::from_iter(locks.chain(records));

        // These records will be forgotten while their coordinators may still be asking.
        let decided = overdue.iter().filter(|it| it.verdict.is_some());
        self.fence = decided.fold(self.fence, |fence, it| fence.max(it.attempt.number));
        overdue
    }

    /// When the oldest lock was taken.
    pub fn oldest(&self) -> Option<Timestamp> {
        self.by_key.values().map(|lock| lock.since).min()
    }

    pub fn list(&self, now: Timestamp) -> Vec<HeldLocks> {
        let mut attempts = self.attempts();
        attempts.sort_by_key(|(oldest, _)| oldest.since);
        let describe = |(oldest, keys): (&Lock, Vec<&Key>)| HeldLocks {
            attempt: oldest.attempt,
            home: oldest.home.clone(),
            first: keys[0].clone(),
            keys: keys.len() as u32,
            age: now.0.saturating_sub(oldest.since.0),
        };
        attempts
            .into_iter()
            .take(MOST_LISTED)
            .map(describe)
            .collect()
    }

    /// Each attempt's oldest lock, and its keys in order.
    fn attempts(&self) -> Vec<(&Lock, Vec<&Key>)> {
        let mut attempts = BTreeMap::new();
        for (key, lock) in &self.by_key {
            let (oldest, keys) = attempts.entry(lock.attempt).or_insert((lock, Vec::new()));
            if lock.since < oldest.since {
                *oldest = lock;
            }
            keys.push(key);
        }
        attempts.into_values().collect()
    }
}

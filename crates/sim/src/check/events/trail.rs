//! All that one watcher has taken since it began, through any number of tokens, and what must hold of
//! that alone.

use std::collections::BTreeMap;

use skerry_command::history::{Event, EventKind};
use skerry_command::{Item, Scan};
use skerry_router::Key;
use skerry_watch::{Batch, Start};

use super::require;

#[derive(Clone, Debug)]
pub struct Trail {
    pub keys: Scan,
    /// Whether it asked for the initial keys.
    pub is_initial: bool,
    /// When it first asked.
    pub opened: u64,
    /// Each with the time at which it was taken.
    pub batches: Vec<(u64, Batch)>,
}

/// An event as a watcher had it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Seen<'a> {
    pub event: &'a Event,
    pub batch: usize,
    pub taken: u64,
    /// It may be one of the initial keys, which has the time of its page.
    pub may_be_listed: bool,
}

impl Trail {
    pub fn new(keys: Scan, is_initial: bool, opened: u64) -> Self {
        Self {
            keys,
            is_initial,
            opened,
            batches: Vec::new(),
        }
    }

    /// How to open a watch that goes on with it.
    pub fn start(&self) -> Start {
        match self.batches.last() {
            Some((_, batch)) => Start::After(batch.token.clone()),
            None if self.is_initial => Start::Initial,
            None => Start::Now,
        }
    }

    pub fn watches(&self, key: &Key) -> bool {
        self.keys.span.contains(key) && self.keys.matches(key.user_key())
    }

    /// Forgets all but some of its keys.
    pub fn narrow(&mut self, keys: Scan) {
        for (_, batch) in &mut self.batches {
            batch.events.retain(|it| keys.span.contains(&it.key));
        }
        self.keys = keys;
    }

    /// From when it is owed every change, unless it is still without a batch or some initial keys.
    pub fn begun(&self) -> Option<u64> {
        let mut batches = self.batches.iter();
        batches.find_map(|(taken, batch)| (!batch.is_listing).then_some(*taken))
    }

    /// Checks that its events leave each key as it is in the store. One that began with no initial
    /// keys knows only those that have changed.
    pub fn check_replay(&self, store: &BTreeMap<Key, Item>) -> Result<(), String> {
        let seen = self.by_key();
        let stored = store
            .keys()
            .filter(|it| self.is_initial && self.watches(it));
        for key in seen.keys().copied().chain(stored) {
            let last = seen.get(key).and_then(|it| it.last()).map(|it| it.event);
            let replayed = last.filter(|it| it.kind == EventKind::Put).map(|it| Item {
                value: it.value.clone(),
                version: it.version,
                expires_at: it.expires_at,
            });
            let stored = store.get(key);
            require!(
                replayed.as_ref() == stored,
                "a watcher misses no change: its replay has {replayed:?} for {key:?}, and the store \
                 {stored:?}"
            );
        }
        Ok(())
    }

    /// The events of each key, as they came.
    pub(super) fn by_key(&self) -> BTreeMap<&Key, Vec<Seen<'_>>> {
        let mut keys = BTreeMap::<_, Vec<_>>::new();
        for seen in self.events() {
            keys.entry(&seen.event.key).or_default().push(seen);
        }
        keys
    }

    fn events(&self) -> Vec<Seen<'_>> {
        let (mut events, mut counts) = (Vec::new(), BTreeMap::<_, usize>::new());
        let mut is_listing = self.is_initial;
        for (number, (taken, batch)) in self.batches.iter().enumerate() {
            for event in &batch.events {
                let count = counts.entry(&event.key).or_default();
                *count += 1;
                events.push(Seen {
                    event,
                    batch: number,
                    taken: *taken,
                    may_be_listed: is_listing && *count == 1,
                });
            }
            is_listing = batch.is_listing;
        }
        events
    }

    /// Checks the order of its events, and gives the last change of each tag.
    pub(super) fn check_order(&self) -> Result<BTreeMap<&[u8], Seen<'_>>, String> {
        let mut of_keys = BTreeMap::<_, &Event>::new();
        let mut of_tags = BTreeMap::<_, Seen>::new();
        for seen in self.events() {
            let event = seen.event;
            require!(
                self.watches(&event.key),
                "a watcher sees only its own keys: {event:?}"
            );
            if let Some(before) = of_keys.insert(&event.key, event) {
                require!(
                    before.version < event.version,
                    "a watcher sees a key's changes once, and in order: {event:?} after {before:?}"
                );
                require!(
                    event.kind != EventKind::Expire || before.expires_at.is_some(),
                    "only a key with an expiry expires: {event:?} after {before:?}"
                );
            }
            if !seen.may_be_listed
                && let Some(before) = of_tags.insert(event.key.family(), seen)
            {
                require!(
                    before.event.time <= event.time,
                    "a watcher sees a tag's changes in order: {seen:?} after {before:?}"
                );
                require!(
                    before.event.time < event.time || before.batch == seen.batch,
                    "a command's changes to a tag come in one batch: {seen:?} after {before:?}"
                );
            }
        }
        Ok(of_tags)
    }
}

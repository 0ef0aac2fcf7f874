//! A node's one waiting read of a group's changes, and the watchers that follow it.

use std::collections::{BTreeMap, BTreeSet};

use skerry_command::history::{Changes, Event, ReadChanges};
use skerry_command::{Action, Scan};
use skerry_router::{Key, Span};

use crate::position::Place;
use crate::watcher::{WatcherId, check_place, place_of};

/// Every follower has seen all of its changes in the feed's span up to the feed's place.
pub(crate) struct Feed {
    /// Tells it from earlier feeds of the span, whose reads may yet end.
    pub serial: u64,
    pub span: Span,
    pub generation: u64,
    pub place: Place,
    slot: Option<u64>,
    /// The watchers of one key each. They cost nothing while other keys change.
    by_key: BTreeMap<Key, BTreeSet<WatcherId>>,
    /// The other watchers, each with the start of a span that it follows here.
    ranges: BTreeSet<(WatcherId, Key)>,
}

impl Feed {
    /// A feed that goes on from a page.
    pub fn new(serial: u64, page: &Changes) -> Self {
        Self {
            serial,
            span: page.span.clone(),
            generation: page.generation,
            place: place_of(page),
            slot: page.slot,
            by_key: BTreeMap::new(),
            ranges: BTreeSet::new(),
        }
    }

    pub fn read(&self) -> Action {
        Action::Changes(Box::new(ReadChanges {
            keys: Scan::of_span(self.span.clone()),
            after: Some(self.place.time),
            wait_after: self.slot,
        }))
    }

    /// Whether a page is of the same keys and the same history.
    pub fn is_like(&self, page: &Changes) -> bool {
        page.span == self.span && place_of(page).epoch == self.place.epoch
    }

    pub fn can_take(&self, page: &Changes) -> bool {
        self.is_like(page) && check_place(page, self.place).is_ok()
    }

    /// A new leader may not have applied as much as the last one had.
    pub fn pass(&mut self, page: &Changes) {
        self.place.time = self.place.time.max(page.time);
        (self.slot, self.generation) = (page.slot, self.generation.max(page.generation));
    }

    pub fn add(&mut self, watcher: WatcherId, start: &Key, is_one_key: bool) {
        match is_one_key {
            true => self
                .by_key
                .entry(start.clone())
                .or_default()
                .insert(watcher),
            false => self.ranges.insert((watcher, start.clone())),
        };
    }

    pub fn remove(&mut self, watcher: WatcherId, start: &Key) {
        self.ranges.remove(&(watcher, start.clone()));
        if let Some(watchers) = self.by_key.get_mut(start) {
            watchers.remove(&watcher);
            if watchers.is_empty() {
                self.by_key.remove(start);
            }
        }
    }

    /// Each follower, with the start of its span.
    pub fn followers(&self) -> Vec<(WatcherId, Key)> {
        let keyed = self.by_key.iter();
        let keyed = keyed.flat_map(|(key, watchers)| watchers.iter().map(|&it| (it, key.clone())));
        keyed.chain(self.ranges()).collect()
    }

    pub fn ranges(&self) -> impl Iterator<Item = (WatcherId, Key)> {
        self.ranges.iter().cloned()
    }

    /// The watchers of single keys that have events, each with those.
    pub fn sort<'a>(&self, events: &'a [Event]) -> BTreeMap<WatcherId, Vec<&'a Event>> {
        let mut sorted = BTreeMap::<_, Vec<_>>::new();
        for event in events {
            for &watcher in self.by_key.get(&event.key).into_iter().flatten() {
                sorted.entry(watcher).or_default().push(event);
            }
        }
        sorted
    }

    pub fn is_unwanted(&self) -> bool {
        self.by_key.is_empty() && self.ranges.is_empty()
    }
}

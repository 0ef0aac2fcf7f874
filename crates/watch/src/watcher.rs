//! One watcher: where it is, and the events that it has yet to take.

use std::collections::BTreeMap;
use std::time::Duration;

use skerry_command::history::{Changes, Event, EventKind, ReadChanges};
use skerry_command::{Action, Page, Scan, limits};
use skerry_router::{Key, Route, Span};

use crate::WatchError;
use crate::position::{Place, Position};

/// Names a watcher within its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WatcherId(pub(crate) u64);

/// What a watcher takes at once. With no events, it is progress.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    /// Those of one tag are in order, and those of one command to one tag are in one batch. The
    /// initial keys are no snapshot: they may show some of a command's changes, and the rest then follow.
    pub events: Vec<Event>,
    /// Resumes the watch after exactly these events.
    pub token: String,
    /// More of the initial keys are to come.
    pub is_listing: bool,
}

pub(crate) struct Watcher {
    pub keys: Scan,
    /// After the events in `outbox`. A watcher of one key leaves it to its feed to know the rest.
    pub position: Position,
    /// As of its last batch. It is absent until a watch with no token has learnt each group's time.
    pub taken: Option<Position>,
    /// How many reads for those times have not ended.
    pub placing: usize,
    /// Whether a group has accepted its position, and whether it has been told so.
    pub has_begun: bool,
    pub has_announced: bool,
    pub outbox: Vec<Event>,
    pub outbox_bytes: usize,
    /// Its number among the outboxes that hold anything, oldest first.
    pub outbox_rank: Option<u64>,
    /// It has a batch to take, even with no events.
    pub owes_progress: bool,
    pub progress_at: Duration,
    /// The spans that it follows by feeds, by their starts, each with its feed's start.
    pub following: BTreeMap<Key, (Span, Key)>,
    /// The spans that it will read once it has taken its outbox.
    pub stalled: Vec<Span>,
    /// Rises when it goes back to `taken`, so that the reads which are under way count for nothing.
    pub round: u64,
    pub weight: usize,
    pub failure: Option<WatchError>,
}

pub(crate) fn place_of(page: &Changes) -> Place {
    Place {
        time: page.time,
        epoch: page.generation / Route::RECOVERY_LEAP,
    }
}

/// Checks that a page holds every change after a place.
pub(crate) fn check_place(page: &Changes, place: Place) -> Result<(), WatchError> {
    if place.epoch != place_of(page).epoch {
        return Err(WatchError::Recovered);
    }
    let floor = page.floor.ok_or(WatchError::NoHistory)?;
    if place.time < floor.began {
        Err(WatchError::Interrupted)
    } else if !floor.reaches(place.time) {
        Err(WatchError::Trimmed)
    } else {
        Ok(())
    }
}

impl Watcher {
    pub fn new(keys: Scan, position: Position, weight: usize) -> Self {
        Self {
            keys,
            position,
            taken: None,
            placing: 0,
            has_begun: false,
            has_announced: false,
            outbox: Vec::new(),
            outbox_bytes: 0,
            outbox_rank: None,
            owes_progress: false,
            progress_at: Duration::ZERO,
            following: BTreeMap::new(),
            stalled: Vec::new(),
            round: 0,
            weight,
            failure: None,
        }
    }

    /// Its next read of a span: for the time, for the initial keys, or for changes.
    pub fn read(&self, span: &Span) -> Action {
        let keys = Scan {
            span: span.clone(),
            limit: limits::PAGE_ITEMS,
            ..self.keys.clone()
        };
        if self.taken.is_some() && self.position.unlisted.is_some() {
            return Action::Scan(Box::new(keys));
        }
        let earliest = self.position.within(span).map(|place| place.time).min();
        Action::Changes(Box::new(ReadChanges {
            keys,
            after: earliest.filter(|_| self.taken.is_some()),
            wait_after: None,
        }))
    }

    /// Takes a page of the initial keys. Their changes follow from the time at which it was read.
    pub fn list(&mut self, start: Key, page: Page) {
        let end = page.resume.clone().unwrap_or(self.keys.span.end.clone());
        // The epoch stays, so that a recovery in between is noticed.
        let epoch = self.position.at(&start).epoch;
        let time = page.time;
        if start < end {
            self.position
                .advance(&Span { start, end }, Place { time, epoch });
        }
        self.position.unlisted = page.resume;
        self.owes_progress |= self.position.unlisted.is_none();

        for (key, item) in page.items {
            self.push(Event {
                time,
                key,
                kind: EventKind::Put,
                value: item.value,
                version: item.version,
                expires_at: item.expires_at,
            });
        }
    }

    /// Takes the events within a span that it wants and has not seen, and moves on to `to`.
    pub fn follow<'a>(
        &mut self,
        span: &Span,
        events: impl IntoIterator<Item = &'a Event>,
        to: Place,
    ) {
        for event in events {
            if span.contains(&event.key)
                && self.keys.matches(event.key.user_key())
                && self.position.at(&event.key).time < event.time
            {
                self.push(event.clone());
            }
        }
        self.position.advance(span, to);
    }

    /// Checks that a page holds all that it lacks within a span.
    pub fn check(&self, span: &Span, page: &Changes) -> Result<(), WatchError> {
        self.position.within(span).try_for_each(|place| {
            check_place(page, place)?;
            // The read was linearizable, so only a loss of data can have set the group back.
            let is_ahead = page.slot.is_some() && page.time < place.time;
            if is_ahead {
                Err(WatchError::Recovered)
            } else {
                Ok(())
            }
        })
    }

    pub fn has_batch(&self) -> bool {
        self.has_begun && (!self.has_announced || self.owes_progress || !self.outbox.is_empty())
    }

    fn push(&mut self, event: Event) {
        self.outbox_bytes += event.size();
        self.outbox.push(event);
    }
}

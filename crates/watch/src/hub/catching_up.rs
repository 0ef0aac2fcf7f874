//! The reads that a watcher makes by itself: for each group's time, for the initial keys, and for the
//! changes that it has missed. They are linearizable.

use std::time::Duration;

use skerry_command::history::Changes;
use skerry_command::{Outcome, Page};
use skerry_router::Span;

use super::{Hub, Reader};
use crate::lanes::{Ask, LaneId};
use crate::watcher::{Watcher, place_of};
use crate::{WatchError, WatcherId};

/// A read that takes longer waits for a group that is out of reach. It then stops counting towards the
/// limit, or a few such groups would hold up the watchers of all others.
const COUNTED_FOR: Duration = Duration::from_millis(250);

/// The span that a watcher with no read under way reads next.
pub(super) fn unread(watcher: &Watcher) -> Span {
    let unlisted = watcher
        .position
        .unlisted
        .as_ref()
        .filter(|_| watcher.taken.is_some());
    Span {
        start: unlisted.unwrap_or(&watcher.keys.span.start).clone(),
        end: watcher.keys.span.end.clone(),
    }
}

impl Hub {
    pub(super) fn read_on(&mut self, id: WatcherId) {
        let span = unread(self.watcher(id));
        self.ask(id, span);
    }

    /// A span, cut where the groups seem to meet.
    pub(super) fn cut(&self, span: &Span) -> Vec<Span> {
        let (mut pieces, mut start) = (Vec::new(), span.start.clone());
        while start < span.end {
            let end = self
                .routes
                .find(&start)
                .map_or(&span.end, |it| (&it.span.end).min(&span.end));
            let (start, end) = (std::mem::replace(&mut start, end.clone()), end.clone());
            pieces.push(Span { start, end });
        }
        pieces
    }

    pub(super) fn ask(&mut self, id: WatcherId, span: Span) {
        let watcher = self.watcher(id);
        let is_placing = watcher.taken.is_none();
        // The initial keys come in order, a page at a time.
        let pieces = match watcher.position.unlisted.is_some() && !is_placing {
            true => vec![span],
            false => self.cut(&span),
        };
        self.watcher(id).placing += if is_placing { pieces.len() } else { 0 };

        pieces.into_iter().for_each(|span| self.ask_whole(id, span));
    }

    fn is_wanted(&self, ask: &Ask) -> bool {
        (self.watchers.get(&ask.watcher)).is_some_and(|it| it.round == ask.round)
    }

    pub(super) fn begin_ask(&mut self, now: Duration, lane: LaneId, ask: Ask) {
        if !self.is_wanted(&ask) {
            return self.lanes.end(lane);
        }
        let most = self.limits.watcher_bytes;
        let watcher = self.watcher(ask.watcher);
        if watcher.outbox_bytes >= most {
            watcher.stalled.push(ask.span);
            return self.lanes.end(lane);
        }
        let action = watcher.read(&ask.span);
        let read = self.send(Reader::Watcher(lane, ask), action);
        self.counted.insert(read, now + COUNTED_FOR);
    }

    pub(super) fn finish_ask(
        &mut self,
        lane: LaneId,
        ask: Ask,
        result: Result<Outcome, WatchError>,
    ) {
        self.lanes.end(lane);
        // Those behind it would each take as long to find that the group is out of reach.
        if let Err(error @ WatchError::Unavailable(_)) = &result {
            for ask in self.lanes.clear(lane) {
                if self.is_wanted(&ask) {
                    self.fail(ask.watcher, error.clone());
                }
            }
        }
        if !self.is_wanted(&ask) {
            return;
        }

        let Ask {
            watcher: id, span, ..
        } = ask;
        let taken = result.and_then(|outcome| match outcome {
            Outcome::Page(page) => {
                self.take_listing(id, span, *page);
                Ok(())
            }
            Outcome::Changes(page) if self.watcher(id).taken.is_none() => {
                self.take_time(id, &span, &page)
            }
            Outcome::Changes(page) => self.take_changes(id, span, &page),
            _ => Err(WatchError::unexpected()),
        });
        if let Err(error) = taken {
            self.fail(id, error);
        }
    }

    /// Asks for the keys of a span that a page's group does not own, and gives the rest.
    fn ask_for_rest(&mut self, id: WatcherId, span: &Span, page: &Changes) -> Span {
        let Span { start, end } = span.clone();
        let owned_end = (&page.span.end).min(&end).clone();
        if owned_end < end {
            let start = owned_end.clone();
            self.ask(id, Span { start, end });
        }
        let end = owned_end;
        Span { start, end }
    }

    fn take_time(&mut self, id: WatcherId, span: &Span, page: &Changes) -> Result<(), WatchError> {
        page.floor.ok_or(WatchError::NoHistory)?;
        let owned = self.ask_for_rest(id, span, page);
        let watcher = self.watcher(id);
        watcher.position.advance(&owned, place_of(page));
        watcher.placing -= 1;
        if watcher.placing == 0 {
            watcher.taken = Some(watcher.position.clone());
            self.give(id, |watcher| watcher.has_begun = true);
            self.read_on(id);
        }
        Ok(())
    }

    fn take_listing(&mut self, id: WatcherId, span: Span, page: Page) {
        self.give(id, |watcher| {
            watcher.has_begun = true;
            watcher.list(span.start, page);
        });
        self.read_on(id);
    }

    fn take_changes(
        &mut self,
        id: WatcherId,
        span: Span,
        page: &Changes,
    ) -> Result<(), WatchError> {
        let owned = self.ask_for_rest(id, &span, page);
        self.watcher(id).check(&owned, page)?;
        // The read began at the earliest time of any group in the span, which this one may have trimmed.
        if owned != span {
            self.ask_whole(id, owned);
            return Ok(());
        }

        self.give(id, |watcher| {
            watcher.has_begun = true;
            watcher.follow(&span, &page.events, place_of(page));
        });
        if page.slot.is_none() || !self.join_feed(id, &span, page) {
            let (lane, ask) = self.ask_for(id, span);
            self.lanes.push_first(lane, ask);
        }
        Ok(())
    }

    /// Asks for a span in one read.
    pub(super) fn ask_whole(&mut self, id: WatcherId, span: Span) {
        let (lane, ask) = self.ask_for(id, span);
        self.lanes.push(lane, ask);
    }

    fn ask_for(&mut self, watcher: WatcherId, span: Span) -> (LaneId, Ask) {
        let lane = self.routes.find(&span.start).map(|route| route.group);
        let round = self.watcher(watcher).round;
        (
            lane,
            Ask {
                watcher,
                round,
                span,
            },
        )
    }
}

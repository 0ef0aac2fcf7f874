//! Watchers that have caught up, and the feeds that they follow.

use skerry_command::Outcome;
use skerry_command::history::{Changes, Event};
use skerry_router::{Key, Span};

use super::{Hub, Reader};
use crate::feed::Feed;
use crate::watcher::place_of;
use crate::{WatchError, WatcherId};

impl Hub {
    /// Has a watcher that has just taken a whole page follow its group's feed. Says whether it could:
    /// the feed may have passed it.
    pub(super) fn join_feed(&mut self, id: WatcherId, span: &Span, page: &Changes) -> bool {
        let start = &page.span.start;
        let is_outdated = |feed: &Feed| !feed.is_like(page) && feed.generation < page.generation;
        if self.feeds.get(start).is_some_and(is_outdated) {
            self.dissolve(start);
        }
        if !self.feeds.contains_key(start) {
            let feed = Feed::new(self.next_serial(), page);
            self.send(Reader::Feed(start.clone(), feed.serial), feed.read());
            self.feeds.insert(start.clone(), feed);
        }

        let feed = self.feeds.get_mut(start).expect("it has just been made");
        let can_join = feed.is_like(page) && feed.place.time <= page.time;
        if can_join {
            let watcher = self.watchers.get_mut(&id).expect("the watcher is open");
            feed.add(id, &span.start, watcher.keys.only_key().is_some());
            (watcher.following).insert(span.start.clone(), (span.clone(), start.clone()));
        }
        can_join
    }

    /// Gives the span that began at `start`, in which the watcher is now exactly where the feed was.
    pub(super) fn leave_feed(&mut self, id: WatcherId, start: &Key) -> Span {
        let watcher = self.watchers.get_mut(&id).expect("the watcher is open");
        let (span, feed) = watcher
            .following
            .remove(start)
            .expect("it follows the span");
        let feed = self
            .feeds
            .get_mut(&feed)
            .expect("a feed outlives its followers");
        watcher.position.advance(&span, feed.place);
        feed.remove(id, start);
        span
    }

    /// Brings the position of a watcher of one key up to its feed's.
    pub(super) fn catch_up_with_feed(&mut self, id: WatcherId) {
        let watcher = self.watchers.get_mut(&id).expect("the watcher is open");
        if watcher.keys.only_key().is_some() {
            for (span, feed) in watcher.following.values() {
                watcher.position.advance(span, self.feeds[feed].place);
            }
        }
    }

    pub(super) fn finish_feed(
        &mut self,
        start: &Key,
        serial: u64,
        result: Result<Outcome, WatchError>,
    ) {
        let Some(feed) = self.feeds.get(start).filter(|it| it.serial == serial) else {
            return;
        };
        match result {
            Ok(Outcome::Changes(page)) if feed.can_take(&page) && !feed.is_unwanted() => {
                self.hand_out(start, &page);
                let feed = self.feeds.get_mut(start).expect("handing out ends no feed");
                feed.pass(&page);
                let action = feed.read();
                self.send(Reader::Feed(start.clone(), serial), action);
            }
            // The group has split, or its history is not what it was. Each watcher finds out for itself.
            Ok(_) => self.dissolve(start),
            Err(error) => {
                for (id, _) in feed.followers() {
                    self.fail(id, error.clone());
                }
                self.feeds.remove(start);
            }
        }
    }

    /// The feed stays where it was meanwhile, so a watcher that leaves it has missed nothing.
    fn hand_out(&mut self, start: &Key, page: &Changes) {
        let feed = &self.feeds[start];
        let (keyed, ranges) = (feed.sort(&page.events), Vec::from_iter(feed.ranges()));
        for (id, events) in keyed {
            let key = &events[0].key;
            self.hand_to(id, key, events, page);
        }
        for (id, start) in ranges {
            self.hand_to(id, &start, &page.events, page);
        }
    }

    fn hand_to<'a>(
        &mut self,
        id: WatcherId,
        start: &Key,
        events: impl IntoIterator<Item = &'a Event>,
        page: &Changes,
    ) {
        let most = self.limits.watcher_bytes;
        let watcher = self.watcher(id);
        // It has been evicted to make room for another's events.
        let Some((span, _)) = watcher.following.get(start).cloned() else {
            return;
        };
        if watcher.outbox_bytes >= most {
            let span = self.leave_feed(id, start);
            self.watcher(id).stalled.push(span);
        } else {
            self.give(id, |watcher| watcher.follow(&span, events, place_of(page)));
        }
    }

    fn dissolve(&mut self, start: &Key) {
        for (id, start) in self.feeds[start].followers() {
            let span = self.leave_feed(id, &start);
            self.ask_whole(id, span);
        }
        self.feeds.remove(start);
    }
}

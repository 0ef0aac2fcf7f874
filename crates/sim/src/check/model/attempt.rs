//! One way in which a step may have gone. Where the history leaves a question open, an attempt
//! guesses, and the step is tried again until every mix of guesses has had its turn.

use skerry_command::Timestamp;
use skerry_router::Key;

use super::timeline::Moment;
use super::{Cell, Entry, Family, Step};

/// The guesses of one attempt, in order. Each is "no" at first.
#[derive(Default)]
pub struct Guesses {
    made: Vec<bool>,
    used: usize,
}

impl Guesses {
    pub fn guess(&mut self) -> bool {
        if self.used == self.made.len() {
            self.made.push(false);
        }
        self.used += 1;
        self.made[self.used - 1]
    }

    /// Moves on to the next mix, if there is one.
    pub fn advance(&mut self) -> bool {
        self.used = 0;
        while self.made.pop_if(|guess| *guess).is_some() {}
        self.made.last_mut().map(|guess| *guess = true).is_some()
    }
}

pub(super) struct Attempt<'a> {
    pub family: Family,
    pub step: &'a Step,
    pub guesses: &'a mut Guesses,
    /// The group's time. It is one moment for all that the step does within a tag.
    pub time: Moment,
    /// The cluster's clock. For a write it is `time`. A read may find it further on.
    pub clock: Moment,
    /// The version of what the step writes. It is `time`, unless the step spans tags.
    pub version: Moment,
    /// Cleared once the guesses and the answers contradict each other.
    pub is_possible: bool,
    is_read: bool,
    spans_tags: bool,
    /// The keys of a scattered family that it has looked at, each with its `time` and `clock`.
    visited: Vec<(Key, Moment, Moment)>,
}

impl<'a> Attempt<'a> {
    pub fn begin(family: &Family, step: &'a Step, guesses: &'a mut Guesses) -> Self {
        let mut attempt = Self {
            family: family.clone(),
            step,
            guesses,
            time: Moment::default(),
            clock: Moment::default(),
            version: Moment::default(),
            is_possible: true,
            is_read: step.action.is_read_only(),
            spans_tags: step.is_scattered && step.action.spans_tags(),
            visited: Vec::new(),
        };
        attempt.pick_time();
        attempt.version = attempt.time;
        attempt
    }

    fn pick_time(&mut self) {
        let timeline = &mut self.family.timeline;
        let reached = timeline.any_from(self.family.time);
        (self.time, self.clock) = match self.is_read {
            true => (reached, timeline.any_from(reached)),
            false => (reached.plus(1), reached.plus(1)),
        };
        self.require(Moment::at(self.step.window.earliest), self.clock);
        self.require(self.clock, Moment::at(self.step.window.latest));
    }

    /// The state that the step leaves, if it can have gone this way.
    pub fn finish(self) -> Option<Family> {
        let mut family = self.is_possible.then_some(self.family)?;
        // How late this step can have been says nothing about the next. Keeping it would make
        // states differ by the order of their reads, and the search visit each.
        if !self.step.is_scattered {
            family.time = family.timeline.any_from(self.time);
        }
        for (key, time, _) in self.visited {
            family.key_times.insert(key, family.timeline.any_from(time));
        }

        let held = family.entries.values_mut().flat_map(Entry::moments);
        let times = family.key_times.values_mut().chain([&mut family.time]);
        family.timeline.keep_only(held.chain(times));
        Some(family)
    }

    /// Moves to the moment at which the step sees a key.
    pub fn visit(&mut self, key: &Key) {
        if !self.step.is_scattered {
            return;
        }
        if self.spans_tags {
            let mut visited = self.visited.iter();
            match visited.find(|(other, ..)| other.is_inseparable_from(key)) {
                Some(&(_, time, clock)) => (self.time, self.clock) = (time, clock),
                None => {
                    self.pick_time();
                    self.require(self.time, self.version);
                }
            }
        }

        if self.visited.iter().all(|(other, ..)| other != key) {
            self.visited.push((key.clone(), self.time, self.clock));
            let touched = self.family.entries.get(key).map(Entry::touched);
            let seen = self.family.key_times.get(key).copied();
            for past in touched.into_iter().chain(seen) {
                self.require(past.plus(u64::from(!self.is_read)), self.time);
            }
        }
    }

    /// Deletes a key. Across tags, its group may hear of that at any later time.
    pub fn delete(&mut self, key: &Key) {
        let at = match self.spans_tags {
            true => self.family.timeline.any_from(self.version),
            false => self.time,
        };
        self.set(key, Entry::Gone(at));
    }

    /// The moment that an answer gives as the present. A read across tags gives that of its first
    /// look, and takes effect later.
    pub fn as_told(&mut self, present: Moment) -> Moment {
        if !(self.spans_tags && self.is_read) {
            return present;
        }
        let told = self.family.timeline.any_from(Moment::default());
        self.require(told, present);
        told
    }

    /// The key's cell, unless it is absent or has expired.
    pub fn find(&mut self, key: &Key) -> Option<Cell> {
        self.visit(key);
        let Entry::Held(cell) = self.family.entries.get(key)?.clone() else {
            return None;
        };
        if let Some(expires) = cell.expires {
            // Only the group's time hides a key, or it could come back. But the clock is enough to
            // forbid showing it, or a key of an idle group would never expire.
            if self.is_by(expires, self.time) {
                self.set(key, Entry::Gone(expires));
                return None;
            }
            self.require(self.clock.plus(1), expires);
        }
        Some(cell)
    }

    pub fn set(&mut self, key: &Key, entry: Entry) {
        self.visit(key);
        self.family.entries.insert(key.clone(), entry);
    }

    /// Whether `first` is at or before `second`. If either could be, the guess holds from now on.
    pub fn is_by(&mut self, first: Moment, second: Moment) -> bool {
        let timeline = &self.family.timeline;
        let is_by = timeline.allows(first, second)
            && (!timeline.allows(second.plus(1), first) || self.guesses.guess());
        match is_by {
            true => self.require(first, second),
            false => self.require(second.plus(1), first),
        };
        is_by
    }

    /// Whether a moment can be what an answer says, or both are missing. From then on it is.
    pub fn was(&mut self, moment: Option<Moment>, said: Option<Timestamp>) -> bool {
        match (moment, said.map(Moment::at)) {
            (Some(moment), Some(said)) => self.require(moment, said) && self.require(said, moment),
            (moment, said) => moment == said,
        }
    }

    fn require(&mut self, first: Moment, second: Moment) -> bool {
        self.is_possible &= self.family.timeline.order(first, second);
        self.is_possible
    }
}

//! Reclaims the space of expired keys, in passes over a group's expiry rows.
//!
//! An expired key is invisible whether or not it has been swept, so a pass may lag. Each one is
//! followed by a rest that grows with the keys that it passed over, which bounds its share of time.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use skerry_command::Timestamp;
use skerry_router::Key;

use super::apply::SlotContext;
use super::{GroupState, Rewinds};
use crate::row::{self, Kind};
use crate::{Result, View};

const SHORTEST_REST: Duration = Duration::from_secs(1);
const REST_FOR_EACH_KEY: Duration = Duration::from_micros(100);
/// A step ends after reading so much of the values of expired keys.
const STEP_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Sweeper {
    /// No expiry row is due before this, apart from those that `pass` has yet to reach.
    earliest: Option<Timestamp>,
    /// When the next step may begin.
    rests_until: Timestamp,
    pass: Option<Pass>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Pass {
    /// After a split, this may be outside the span.
    next: Key,
    spared: u32,
}

impl Sweeper {
    /// Notes a new expiry row.
    pub fn expect(&mut self, due: Timestamp) {
        self.earliest = Some(self.earliest.map_or(due, |earliest| earliest.min(due)));
    }

    pub fn has_rows(&self) -> bool {
        self.pass.is_some() || self.earliest.is_some()
    }

    /// The group's time at which a sweep next has work.
    pub fn due(&self, rewinds: &Rewinds) -> Option<Timestamp> {
        match self.pass {
            Some(_) => Some(self.rests_until),
            None => Some(rewinds.time(self.earliest?).max(self.rests_until)),
        }
    }

    /// Has a whole pass begin at once.
    pub fn restart(&mut self) {
        *self = Self {
            earliest: Some(Timestamp(0)),
            ..Self::default()
        };
    }
}

impl GroupState {
    /// Takes one step of a pass, if one is due.
    pub(super) fn sweep(&mut self, turn: &mut SlotContext<'_>) -> Result<()> {
        let time = self.state.time;
        let sweeper = &mut self.state.sweeper;
        if sweeper
            .due(&self.state.rewinds)
            .is_none_or(|due| due > time)
        {
            return Ok(());
        }
        // The pass stays in place while it runs, so that the group is known to have expiry rows.
        let Pass { next, mut spared } = sweeper.pass.clone().unwrap_or_else(|| {
            sweeper.earliest = None;
            sweeper.pass.insert(Pass::default()).clone()
        });

        let most_rows = turn.context.limits.sweep_rows;
        let latest = self.state.rewinds.latest_wall(time);
        let (mut resume, mut bytes) = (None, 0);
        for (index, (key, due)) in self.expiry_rows(&next, turn)?.into_iter().enumerate() {
            if index == most_rows || bytes >= STEP_BYTES {
                resume = Some(key);
                break;
            } else if due > latest || !self.sweep_key(key, &mut bytes, turn)? {
                spared = spared.saturating_add(1);
                self.state.sweeper.expect(due);
            }
        }

        if resume.is_none() {
            self.state.rewinds.swept();
        }
        let sweeper = &mut self.state.sweeper;
        sweeper.pass = resume.map(|next| Pass { next, spared });
        sweeper.rests_until = match sweeper.pass {
            Some(_) => self.state.clock,
            None => self.state.clock + SHORTEST_REST.max(REST_FOR_EACH_KEY * spared),
        };
        Ok(())
    }

    /// The rows of one step, and one more.
    fn expiry_rows(&self, from: &Key, turn: &SlotContext<'_>) -> Result<Vec<(Key, Timestamp)>> {
        let span = self.span();
        let range = Kind::Expiry.of_key(from.max(&span.start))..Kind::Expiry.of_key(&span.end);

        let rows = self.buffer.over(turn.context.store);
        let found = rows.range(range).take(turn.context.limits.sweep_rows + 1);
        found
            .map(|found| {
                let (key, due) = found?;
                Ok((row::storage_key(&key), row::decode(&due, &rows)?))
            })
            .collect()
    }

    /// Deletes a key that has expired, or the expiry row of one that has since been written to last
    /// for ever. Says whether it did, and counts the bytes `read`.
    fn sweep_key(
        &mut self,
        key: Key,
        read: &mut usize,
        turn: &mut SlotContext<'_>,
    ) -> Result<bool> {
        // Its transaction has judged whether it has expired, and may write it.
        if self.state.locks.is_locked(&key) {
            return Ok(false);
        }
        let rows = self.buffer.over(turn.context.store);
        let stored = rows.get(&Kind::Data.of_key(&key))?;
        let item = stored
            .map(|bytes| row::decode_item(bytes, &rows))
            .transpose()?;

        *read += item.as_ref().map_or(0, |item| item.value.len());
        match item.and_then(|item| self.state.rewinds.end_of(&item)) {
            Some(end) if end > self.state.time => return Ok(false),
            Some(end) => self.expire(key, end, turn),
            None => self.buffer.write(Kind::Expiry.of_key(&key), None),
        }
        Ok(true)
    }
}

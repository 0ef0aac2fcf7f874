//! A group's history: writing each change down, trimming the old ones, and serving reads of them.
//!
//! The events of a slot share one row, keyed by the group and a time. So a change costs no row of its
//! own, and a read of what is new looks at nothing old. The price is that a split copies the rows.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use skerry_command::history::{
    Changes, Event, EventKind, Floor, HistorySetting, ReadChanges, Retention,
};
use skerry_command::{Item, Level, Outcome, Timestamp};
use skerry_router::Key;

use super::apply::SlotContext;
use super::{Context, GroupState};
use crate::buffer::Frozen;
use crate::job::{ChangesRead, Question};
use crate::{Limits, Report, Result, View, changes, row};

/// A limit is overshot or undershot by one part in this many, so that most slots trim nothing.
const SLACK: u32 = 16;
/// One step of trimming reads no more than this.
const TRIM_BYTES: u64 = 8 << 20;

/// The part that is replicated.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct History {
    pub setting: HistorySetting,
    floor: Floor,
    /// The time of the oldest row.
    oldest: Option<Timestamp>,
    /// The size of all rows.
    pub bytes: u64,
}

/// The newest end of the history, on one replica.
pub(super) struct Tail {
    /// The row in the making, and the time of its last event. It is empty between slots.
    row: Vec<u8>,
    row_time: Timestamp,
    /// The time of every row after `recent_since`.
    recent: VecDeque<Timestamp>,
    recent_since: Timestamp,
}

/// A page, or what one is read from on another thread.
pub(super) enum Served {
    Now(Outcome),
    Later(Box<Question>),
}

impl Tail {
    pub fn new(time: Timestamp) -> Self {
        Self {
            row: Vec::new(),
            row_time: time,
            recent: VecDeque::new(),
            recent_since: time,
        }
    }
}

impl History {
    pub fn has_rows(&self) -> bool {
        self.oldest.is_some()
    }

    /// Ends every place that a watcher has been given.
    pub fn begin_again(&mut self, time: Timestamp) {
        self.floor.began = time;
    }

    /// The group's time from which a slot trims it.
    pub fn due(&self) -> Option<Timestamp> {
        let oldest = self.oldest?;
        Some(match self.setting.retention {
            Some(kept) if self.bytes <= kept.bytes => oldest + age(kept) + age(kept) / SLACK,
            _ => Timestamp(0),
        })
    }

    /// Whether trimming that has begun goes on to the oldest row, which has this time.
    fn drops(&self, row: Timestamp, now: Timestamp) -> bool {
        self.setting.retention.is_none_or(|kept| {
            row + age(kept) <= now || self.bytes > kept.bytes - kept.bytes / u64::from(SLACK)
        })
    }
}

fn age(retention: Retention) -> Duration {
    Duration::from_secs(retention.seconds.min(u32::MAX.into()))
}

impl GroupState {
    pub(super) fn set_history(&mut self, setting: HistorySetting, turn: &mut SlotContext<'_>) {
        let (id, history) = (self.id(), &mut self.state.history);
        // Level 1 has no place for it, and the leader asks again once the group has switched.
        if self.state.level == Level::ONE || setting.revision <= history.setting.revision {
            return;
        }
        if history.setting.retention.is_none() {
            history.begin_again(self.state.time);
        }
        history.setting = setting;
        turn.effects
            .reports
            .push(Report::History(id, setting.revision));
    }

    /// Writes a change down, if the group keeps a history. An expiry takes the time of its sweep: the
    /// moment at which it expired may lie behind a place that a watcher has been given.
    pub(super) fn note_event(
        &mut self,
        key: &Key,
        kind: EventKind,
        item: Option<&Item>,
        turn: &mut SlotContext<'_>,
    ) {
        if self.state.history.setting.retention.is_none() {
            return;
        }
        let time = self.state.time;
        let event = Event {
            time,
            key: key.clone(),
            kind,
            value: item.map(|it| it.value.clone()).unwrap_or_default(),
            version: item.map_or(time, |it| it.version),
            expires_at: item.and_then(|it| it.expires_at),
        };
        turn.spent += key.as_bytes().len() + event.value.len();
        changes::append(&mut self.tail.row, &event);
        self.tail.row_time = time;
    }

    pub(super) fn end_row_if_full(&mut self, limits: &Limits) {
        if self.tail.row.len() >= limits.history_row_bytes {
            self.end_row(limits);
        }
    }

    /// Call it only between commands.
    pub(super) fn end_row(&mut self, limits: &Limits) {
        let (id, tail, history) = (self.id(), &mut self.tail, &mut self.state.history);
        if tail.row.is_empty() {
            return;
        }
        let row = std::mem::take(&mut tail.row).into_boxed_slice();
        history.bytes += row.len() as u64;
        history.oldest.get_or_insert(tail.row_time);
        (self.buffer).write(row::history_key(id, tail.row_time), Some(row.into()));

        tail.recent.push_back(tail.row_time);
        if tail.recent.len() > limits.recent_rows {
            tail.recent_since = tail.recent.pop_front().unwrap_or(tail.row_time);
        }
    }

    /// Takes one step, if one is due. It comes before a slot's commands, so that their events are there
    /// for the watchers who wait, however large they are.
    pub(super) fn trim_history(&mut self, context: &Context<'_>) -> Result<()> {
        let (id, now) = (self.id(), self.state.latest());
        let history = &mut self.state.history;
        let Some(oldest) = history.oldest.filter(|_| history.due() <= Some(now)) else {
            return Ok(());
        };

        let (mut trimmed, mut bytes) = (Vec::new(), 0);
        history.oldest = None;
        for found in self
            .buffer
            .over(context.store)
            .range(row::history_keys(id, oldest))
        {
            let (key, row) = found?;
            let time = row::history_time(&key);
            let has_room = bytes < TRIM_BYTES && trimmed.len() < context.limits.sweep_rows;
            if !has_room || !history.drops(time, now) {
                history.oldest = Some(time);
                break;
            }
            bytes += row.len() as u64;
            history.bytes = history.bytes.saturating_sub(row.len() as u64);
            history.floor.trimmed = time;
            trimmed.push(key);
        }
        trimmed
            .into_iter()
            .for_each(|key| self.buffer.write(key, None));
        Ok(())
    }

    pub(super) fn read_changes(
        &self,
        read: Box<ReadChanges>,
        context: &Context<'_>,
    ) -> Result<Served> {
        let (id, state) = (self.id(), &self.state);
        let mut page = Changes {
            span: state.route.span.clone(),
            generation: state.route.generation,
            floor: state.history.setting.retention.map(|_| state.history.floor),
            events: Vec::new(),
            time: state.time,
            slot: Some(state.applied.0),
        };
        let (page_bytes, most_copied) =
            (context.limits.history_row_bytes, context.limits.copied_rows);
        let is_kept = |after: &Timestamp| page.floor.is_some_and(|it| it.reaches(*after));
        match read.after.filter(is_kept) {
            None => {}
            Some(after) if after >= self.tail.recent_since => {
                let rows = self.buffer.over(context.store);
                let newer = self.tail.recent.iter().filter(|&&time| time > after);
                let found = newer.map(|&time| {
                    let key = row::history_key(id, time);
                    let row = rows.get(&key)?.ok_or_else(|| row::unreadable(&rows))?;
                    Ok((key, row))
                });
                changes::fill(&mut page, &read, Box::new(found), &rows, page_bytes)?;
            }
            Some(after) => {
                let (mut range, mut copied) = (row::history_keys(id, Timestamp(after.0 + 1)), 0);
                let mut last = after;
                let wanted = |key: &[u8], _| {
                    copied += 1;
                    if copied <= most_copied {
                        last = row::history_time(key);
                    }
                    copied <= most_copied
                };
                let store = context.store.freeze();
                let (rows, left_out) = Frozen::start_of(&self.buffer, store, range.clone(), wanted);
                // The next row holds events from before its own time, so the page ends with the last.
                if left_out.is_some() {
                    range.end = row::history_key(id, Timestamp(last.0 + 1));
                    (page.time, page.slot) = (last, None);
                }
                let question = Question::Changes(ChangesRead {
                    rows,
                    range,
                    read,
                    page,
                    page_bytes,
                    copied,
                });
                return Ok(Served::Later(Box::new(question)));
            }
        }
        Ok(Served::Now(Outcome::Changes(Box::new(page))))
    }
}

//! The reads that watchers make by themselves, a few at a time.
//!
//! Each group has its own line, so that one without a leader holds up no other.

use std::collections::{BTreeMap, VecDeque};

use skerry_router::{GroupId, Span};

use crate::WatcherId;

const READS_FOR_EACH_GROUP: usize = 4;

/// The group that a span seems to begin in.
pub(crate) type LaneId = Option<GroupId>;

/// A watcher's wish to read a span.
pub(crate) struct Ask {
    pub watcher: WatcherId,
    pub round: u64,
    pub span: Span,
}

#[derive(Default)]
struct Lane {
    waiting: VecDeque<Ask>,
    reading: usize,
}

#[derive(Default)]
pub(crate) struct Lanes {
    lanes: BTreeMap<LaneId, Lane>,
    /// The lanes that have an ask waiting and room for it, in turn.
    ready: VecDeque<LaneId>,
}

impl Lane {
    fn is_ready(&self) -> bool {
        !self.waiting.is_empty() && self.reading < READS_FOR_EACH_GROUP
    }
}

impl Lanes {
    pub fn push(&mut self, id: LaneId, ask: Ask) {
        self.change(id, |lane| lane.waiting.push_back(ask));
    }

    /// For a watcher that is catching up. If it waited its turn again, it would be as far behind as
    /// before, and so would all the others, for ever.
    pub fn push_first(&mut self, id: LaneId, ask: Ask) {
        self.change(id, |lane| lane.waiting.push_front(ask));
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The next ask. Each must be followed by [`Self::end`].
    pub fn begin(&mut self) -> Option<(LaneId, Ask)> {
        let id = self.ready.pop_front()?;
        let lane = self.lanes.get_mut(&id).expect("it is ready");
        let ask = lane.waiting.pop_front().expect("it is ready");
        lane.reading += 1;
        self.ready.extend(lane.is_ready().then_some(id));
        Some((id, ask))
    }

    pub fn end(&mut self, id: LaneId) {
        self.change(id, |lane| lane.reading -= 1);
    }

    /// Takes every ask that waits in a lane.
    pub fn clear(&mut self, id: LaneId) -> VecDeque<Ask> {
        self.ready.retain(|&it| it != id);
        self.change(id, |lane| std::mem::take(&mut lane.waiting))
    }

    fn change<T>(&mut self, id: LaneId, change: impl FnOnce(&mut Lane) -> T) -> T {
        let lane = self.lanes.entry(id).or_default();
        let (was_ready, result) = (lane.is_ready(), change(lane));
        if lane.is_ready() && !was_ready {
            self.ready.push_back(id);
        } else if lane.waiting.is_empty() && lane.reading == 0 {
            self.lanes.remove(&id);
        }
        result
    }
}

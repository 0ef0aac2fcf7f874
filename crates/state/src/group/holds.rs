//! Which holds and pins a group has, and until when. This much is replicated, so a hold binds a
//! new leader, and every replica lets a pin go at the same slot.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use skerry_command::Timestamp;

/// A further pin ends the oldest.
const MOST_PINS: usize = 4;
/// So many ended holds are remembered, so that a repeated release gets the same answer.
const MOST_ENDED: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Holds {
    holding: Option<Lease>,
    /// The id of each, and whether it lasted until its release. Oldest first.
    ended: VecDeque<(u64, bool)>,
    /// Oldest first, which is also the order of their deadlines.
    pins: VecDeque<Lease>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Lease {
    id: u64,
    deadline: Timestamp,
}

impl Holds {
    pub fn is_holding(&self) -> bool {
        self.holding.is_some()
    }

    pub fn knows_hold(&self, id: u64) -> bool {
        self.holding.is_some_and(|hold| hold.id == id) || self.ending_of(id).is_some()
    }

    pub fn hold(&mut self, id: u64, deadline: Timestamp) {
        self.holding = Some(Lease { id, deadline });
    }

    /// Ends a hold, and says whether it lasted until its first release.
    pub fn release(&mut self, id: u64) -> bool {
        self.ending_of(id).unwrap_or_else(|| {
            // A release that overtakes its hold is noted too, so that the hold never begins.
            let held = self.holding.take_if(|hold| hold.id == id).is_some();
            self.note_ending(id, held);
            held
        })
    }

    pub fn has_pin(&self, id: u64) -> bool {
        self.pins.iter().any(|pin| pin.id == id)
    }

    pub fn pin(&mut self, id: u64, deadline: Timestamp) {
        if self.pins.len() == MOST_PINS {
            self.pins.pop_front();
        }
        self.pins.push_back(Lease { id, deadline });
    }

    pub fn unpin(&mut self, id: u64) {
        self.pins.retain(|pin| pin.id != id);
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        let leases = self.holding.iter().chain(self.pins.front());
        leases.map(|lease| lease.deadline).min()
    }

    /// Ends whatever is due by `time`, and says whether anything was.
    pub fn expire(&mut self, time: Timestamp) -> bool {
        if self.next_deadline().is_none_or(|deadline| deadline > time) {
            return false;
        }
        if let Some(hold) = self.holding.take_if(|hold| hold.deadline <= time) {
            self.note_ending(hold.id, false);
        }
        self.pins.retain(|pin| pin.deadline > time);
        true
    }

    fn ending_of(&self, id: u64) -> Option<bool> {
        let ending = self.ended.iter().find(|(ended, _)| *ended == id);
        ending.map(|&(_, held)| held)
    }

    fn note_ending(&mut self, id: u64, held: bool) {
        if self.ended.len() == MOST_ENDED {
            self.ended.pop_front();
        }
        self.ended.push_back((id, held));
    }
}

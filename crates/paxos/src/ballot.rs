//! The numbers that Paxos orders things by.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A member of a group. An id is never reused: a replica that loses its disk is a new replica.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ReplicaId(pub u64);

/// One attempt to lead. Ballots are totally ordered, and no two replicas share one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Ballot {
    /// Compared first. A candidate picks a round above every one that it has seen.
    pub round: u64,
    /// The replica that may use this ballot.
    pub replica: ReplicaId,
}

impl Ballot {
    /// Lower than any ballot in use.
    pub const ZERO: Self = Self {
        round: 0,
        replica: ReplicaId(0),
    };

    /// Higher than any ballot in use. It marks a value that was fetched as chosen, which must win
    /// phase 1: it has taken the place of this acceptor's own vote.
    pub const CHOSEN: Self = Self {
        round: u64::MAX,
        replica: ReplicaId(u64::MAX),
    };
}

/// A position in a group's log. The first is 1, so `Slot(0)` ends the empty prefix.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Slot(pub u64);

impl Slot {
    /// The slot after this one.
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// How many slots this one is past `earlier`; 0 if it is not past it.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

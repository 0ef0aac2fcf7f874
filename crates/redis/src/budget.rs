//! Bounds the memory of all connections together, without making small ones wait for large ones.
//!
//! Each connection may always hold its allowance. While what they hold beyond that is past the
//! budget, those that hold more take turns to grow, and are closed if their client stalls.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::{Semaphore, SemaphorePermit};

/// What a connection may hold whatever the others do.
pub(crate) const ALLOWANCE: usize = 32 << 10;

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    /// Lets one connection grow regardless, so that half-read requests cannot all wait for ever.
    turn: Semaphore,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            used: AtomicUsize::new(0),
            turn: Semaphore::new(1),
        }
    }

    pub fn open_account(&self) -> Account<'_> {
        Account {
            budget: self,
            excess: 0,
            turn: None,
        }
    }

    pub async fn next_turn(&self) -> Option<SemaphorePermit<'_>> {
        self.turn.acquire().await.ok()
    }
}

/// One connection's share of a budget.
pub(crate) struct Account<'a> {
    budget: &'a Budget,
    /// What it holds beyond its allowance.
    excess: usize,
    pub turn: Option<SemaphorePermit<'a>>,
}

impl Account<'_> {
    pub fn set(&mut self, held: usize) {
        let excess = held.saturating_sub(ALLOWANCE);
        if excess != self.excess {
            self.budget
                .used
                .fetch_add(excess.wrapping_sub(self.excess), Relaxed);
            self.excess = excess;
        }
        if !self.is_crowding() {
            self.turn = None;
        }
    }

    pub fn has_excess(&self) -> bool {
        self.excess > 0
    }

    /// Whether it holds memory that others need.
    pub fn is_crowding(&self) -> bool {
        self.has_excess() && self.budget.used.load(Relaxed) > self.budget.limit
    }

    pub fn may_grow(&self) -> bool {
        self.turn.is_some() || !self.is_crowding()
    }
}

impl Drop for Account<'_> {
    fn drop(&mut self) {
        self.set(0);
    }
}

//! How far inserts have got. They finish out of order, and a read may ask only for a key that
//! certainly exists.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::lock;

pub struct Frontier {
    /// Every key below this has been acknowledged.
    existing: AtomicU64,
    /// The next key to insert.
    next: AtomicU64,
    /// The acknowledged keys beyond `existing`.
    early: Mutex<BTreeSet<u64>>,
}

impl Frontier {
    pub fn new(keys: u64) -> Self {
        Self {
            existing: keys.into(),
            next: keys.into(),
            early: Mutex::default(),
        }
    }

    pub fn existing(&self) -> u64 {
        self.existing.load(Ordering::Acquire)
    }

    pub fn claimed(&self) -> u64 {
        self.next.load(Ordering::Relaxed)
    }

    pub fn claim(&self) -> u64 {
        self.next.fetch_add(1, Ordering::Relaxed)
    }

    pub fn acknowledge(&self, index: u64) {
        let mut early = lock(&self.early);
        early.insert(index);
        while early.remove(&self.existing()) {
            self.existing.fetch_add(1, Ordering::Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_readable_only_once_all_before_it_are_acknowledged() {
        let frontier = Frontier::new(10);
        let (first, second) = (frontier.claim(), frontier.claim());

        frontier.acknowledge(second);
        assert_eq!(frontier.existing(), 10);
        frontier.acknowledge(first);
        assert_eq!(frontier.existing(), 12);
    }
}

//! Fits the place where a scan goes on into a number.
//!
//! A cursor's low 14 bits are a bucket, which means the same on any node and across any split.
//! Only within a bucket too large for one reply do its other bits name a key that this node keeps
//! in mind. Where that key is unknown the bucket is begun again: a scan may repeat keys, but never
//! misses one.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use skerry_router::{BUCKETS, Key, NamespaceId};

const MOST_KEPT: usize = 1024;
/// Clients in JavaScript hold a cursor in a double.
const LARGEST: u64 = (1 << 53) - 1;

#[derive(Default)]
pub(crate) struct Cursors {
    /// Oldest first.
    kept: Mutex<VecDeque<(u64, Key)>>,
}

impl Cursors {
    /// A cursor, other than 0, for a scan that goes on at `key`.
    pub fn encode(&self, key: &Key) -> u64 {
        let bucket = u64::from(key.bucket().unwrap_or(0));
        if key.user_key().is_empty() && bucket > 0 {
            return bucket;
        }

        let buckets = u64::from(BUCKETS);
        let cursor = fastrand::u64(1..=LARGEST / buckets) * buckets + bucket;
        let mut kept = self.lock();
        if kept.len() == MOST_KEPT {
            kept.pop_front();
        }
        kept.push_back((cursor, key.clone()));
        cursor
    }

    pub fn decode(&self, cursor: u64) -> Key {
        let bucket = (cursor % u64::from(BUCKETS)) as u16;
        let kept = self.lock();
        match kept.iter().rfind(|(kept, _)| *kept == cursor) {
            Some((_, key)) => key.clone(),
            None => Key::bucket_start(NamespaceId::DEFAULT, bucket),
        }
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<(u64, Key)>> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

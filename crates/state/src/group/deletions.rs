//! A group's latest deletions, by which a watcher learns that an absent key came and went.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use skerry_command::Timestamp;
use skerry_router::Key;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Deletions {
    /// The hash of each key, and when it went.
    recent: VecDeque<(u64, Timestamp)>,
    /// No deletion that has been dropped from `recent` was later than this.
    forgotten: Timestamp,
}

impl Deletions {
    pub fn note(&mut self, key: &Key, at: Timestamp, most: usize) {
        if self.recent.len() >= most
            && let Some((_, dropped)) = self.recent.pop_front()
        {
            self.forgotten = self.forgotten.max(dropped);
        }
        self.recent.push_back((xxh3_64(key.as_bytes()), at));
    }

    /// False only if the key has certainly not been deleted after `since`.
    pub fn may_hold(&self, key: &Key, since: Timestamp) -> bool {
        let hash = xxh3_64(key.as_bytes());
        let mut recent = self.recent.iter();
        self.forgotten > since || recent.any(|&(deleted, at)| deleted == hash && at > since)
    }
}

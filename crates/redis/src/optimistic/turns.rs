//! Queues the runs of one node on each key, since all but one of those that race must run again.
//! A turn saves work and promises nothing: the commit's conditions make a run atomic.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use skerry_router::Key;
use tokio::sync::{Mutex as Queue, OwnedMutexGuard};
use tokio::time::{Instant, sleep};

/// A run queues on only so many of its keys.
const MOST_KEYS: usize = 16;
/// A queue that has been busy for this long pauses. Otherwise it would always have a commit under
/// way, and no run at another node could ever win.
const STREAK: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Turns(Mutex<HashMap<Key, Line>>);

struct Line {
    /// How many runs have their turn or wait for it.
    members: usize,
    queue: Arc<Queue<Streak>>,
}

/// The turns that have followed each other since the last pause.
struct Streak {
    began: Instant,
    turns: u32,
}

/// One run's place in some lines.
pub(crate) struct Turn<'a> {
    turns: &'a Turns,
    keys: Vec<Key>,
    held: Vec<OwnedMutexGuard<Streak>>,
}

impl Turns {
    /// Waits for a turn on `keys`, which are in order so that no two runs wait for each other.
    pub async fn take(&self, keys: impl Iterator<Item = Key>) -> Turn<'_> {
        let mut turn = Turn {
            turns: self,
            keys: Vec::new(),
            held: Vec::new(),
        };
        for key in keys.take(MOST_KEYS) {
            let queue = self.join(&key);
            turn.keys.push(key);
            let mut streak = queue.lock_owned().await;
            let lasted = streak.began.elapsed();
            if lasted >= STREAK && streak.turns > 1 {
                sleep((3 * lasted / streak.turns).min(LONGEST_PAUSE)).await;
                *streak = Streak::new();
            }
            streak.turns += 1;
            turn.held.push(streak);
        }
        turn
    }

    fn join(&self, key: &Key) -> Arc<Queue<Streak>> {
        let mut lines = self.lock();
        let line = lines.entry(key.clone()).or_insert_with(|| Line {
            members: 0,
            queue: Arc::new(Queue::new(Streak::new())),
        });
        line.members += 1;
        Arc::clone(&line.queue)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Key, Line>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Streak {
    fn new() -> Self {
        Self {
            began: Instant::now(),
            turns: 0,
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut lines = self.turns.lock();
        for key in &self.keys {
            let line = lines.get_mut(key).expect("a line outlives its members");
            line.members -= 1;
            if line.members == 0 {
                lines.remove(key);
            }
        }
    }
}

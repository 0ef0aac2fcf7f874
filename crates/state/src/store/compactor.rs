//! The thread that merges a store's tables.
//!
//! fjall's own workers are driven by its memtables, which we never use. They would run one step
//! for each ingestion, hold no ingestion back, and leave dead tables on an idle disk. This thread
//! works until the tree is in shape, and then sleeps until the next ingestion.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use lsm_tree::compaction::{Leveled, PullDown};
use lsm_tree::{AbstractTree, AnyTree, SeqNo};

use super::disk::tree_error;
use crate::{Error, Result};

const TABLE_BYTES: u64 = 64 << 20;
/// So many ingested tables are merged at once.
const MERGE_AT_TABLES: u8 = 8;
/// The most that the level below the ingested tables is meant to hold.
const FIRST_LEVEL_BYTES: u64 = TABLE_BYTES * MERGE_AT_TABLES as u64;
/// Ingested tables so many times smaller than that level are merged only with each other.
/// Otherwise a trickle of writes would have the whole level rewritten every few syncs.
const TRICKLE_RATIO: u64 = 16;
/// Each unmerged run slows every read, so ingestion waits at this many.
const STALL_AT_RUNS: usize = 24;
/// The whole tree is merged once one row in so many is a deletion, which frees their space.
const ROWS_PER_TOMBSTONE: u64 = 4;
/// Frozen views hold their own tables, so no overwritten row need be kept.
const KEEP_NO_HISTORY: SeqNo = SeqNo::MAX;

pub(super) struct Compactor {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    tree: AnyTree,
    path: PathBuf,
    status: Mutex<Status>,
    changed: Condvar,
    /// Held while a run is added to the top level. The tree takes the run that came last for the
    /// newest, so a merge there that outlasted an ingestion would bring old values back.
    top: Mutex<()>,
}

#[derive(Default)]
struct Status {
    wanted: bool,
    stopped: bool,
    failure: Option<Error>,
}

impl Compactor {
    pub fn start(tree: AnyTree, path: &Path) -> Result<Self> {
        let shared = Arc::new(Shared::new(tree, path));
        let thread = thread::Builder::new().name("compact".to_owned()).spawn({
            let shared = Arc::clone(&shared);
            move || shared.work()
        });

        let thread = Some(thread.map_err(|cause| Error::io(path, cause))?);
        let compactor = Self { shared, thread };
        compactor.wake();
        Ok(compactor)
    }

    pub fn wake(&self) {
        self.shared.update(|status| status.wanted = true);
    }

    /// Waits until the tree can take another run, which must be added while the guard is held.
    /// Fails if a merge has failed.
    pub fn wait_for_room(&self) -> Result<MutexGuard<'_, ()>> {
        let shared = &self.shared;
        let mut status = shared
            .wait_until(|status| status.stopped || shared.tree.l0_run_count() < STALL_AT_RUNS);

        if status.stopped {
            let earlier = || Error::damaged(&shared.path, "an earlier merge of tables failed");
            return Err(status.failure.take().unwrap_or_else(earlier));
        }
        drop(status);
        Ok(shared.lock_top())
    }
}

impl Drop for Compactor {
    fn drop(&mut self) {
        self.shared.update(|status| status.stopped = true);
        if let Some(thread) = self.thread.take() {
            // A panic there has been printed already, and the store is closing anyway.
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn new(tree: AnyTree, path: &Path) -> Self {
        Self {
            tree,
            path: path.to_owned(),
            status: Mutex::default(),
            changed: Condvar::new(),
            top: Mutex::default(),
        }
    }

    fn work(&self) {
        while self.next_turn() {
            let result = self.step();
            self.update(|status| match result {
                Ok(changed) => status.wanted |= changed,
                Err(error) => {
                    status.failure = Some(tree_error(&self.path, error));
                    status.stopped = true;
                }
            });
        }
    }

    fn next_turn(&self) -> bool {
        let mut status = self.wait_until(|status| status.wanted || status.stopped);
        status.wanted = false;
        !status.stopped
    }

    /// Does one merge, if any is due, and says whether the tree changed.
    fn step(&self) -> lsm_tree::Result<bool> {
        let tree = &self.tree;
        let before = tree.current_version().id();

        // A deletion may also hide one older row in each unmerged run.
        let weight = ROWS_PER_TOMBSTONE + tree.l0_run_count() as u64;
        if tree.tombstone_count() * weight > tree.approximate_len() as u64 {
            tree.major_compact(TABLE_BYTES, KEEP_NO_HISTORY)?;
        } else if !self.merge_trickle()? {
            let strategy = Leveled::default()
                .with_l0_threshold(MERGE_AT_TABLES)
                .with_table_target_size(TABLE_BYTES);
            tree.compact(Arc::new(strategy), KEEP_NO_HISTORY)?;
        }
        Ok(tree.current_version().id() != before)
    }

    /// Merges the ingested tables into one, if they are many but small, and says whether it did.
    fn merge_trickle(&self) -> lsm_tree::Result<bool> {
        let _top = self.lock_top();
        let version = self.tree.current_version();
        let below = version.iter_levels().skip(1).find(|it| !it.is_empty());
        let spared = below.map_or(0, |level| level.size().min(FIRST_LEVEL_BYTES));

        let is_due = version.l0().table_count() >= MERGE_AT_TABLES.into()
            && version.l0().size() * TRICKLE_RATIO < spared;
        if is_due {
            (self.tree).compact(Arc::new(PullDown(0, 0)), KEEP_NO_HISTORY)?;
        }
        Ok(is_due)
    }

    fn lock_top(&self) -> MutexGuard<'_, ()> {
        self.top.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update(&self, change: impl FnOnce(&mut Status)) {
        change(&mut self.wait_until(|_| true));
        self.changed.notify_all();
    }

    fn wait_until(&self, ready: impl Fn(&Status) -> bool) -> MutexGuard<'_, Status> {
        let status = self.status.lock().unwrap_or_else(PoisonError::into_inner);
        let status = self.changed.wait_while(status, |status| !ready(status));
        status.unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use lsm_tree::{Config, SequenceNumberCounter};

    use super::*;

    #[test]
    fn a_trickle_of_writes_leaves_the_large_tables_alone() {
        let directory = tempfile::tempdir().unwrap();
        let counter = SequenceNumberCounter::default;
        let tree = Config::new(directory.path(), counter(), counter()).open();
        let shared = Shared::new(tree.unwrap(), directory.path());
        let sync = |rows: u32, value: u8| {
            let mut ingestion = shared.tree.ingestion().unwrap();
            for row in 0..rows {
                ingestion.write(row.to_be_bytes(), [value; 100]).unwrap();
            }
            ingestion.finish().unwrap();
            while shared.step().unwrap() {}
        };
        let bottom = || shared.tree.current_version().level(6).unwrap().list_ids();

        sync(10_000, 0);
        let large = bottom();
        for value in 1..=20 {
            sync(2, value);
            assert!(shared.tree.l0_run_count() < MERGE_AT_TABLES.into());
        }
        assert_eq!(bottom(), large);

        (21..=28).for_each(|value| sync(1_000, value));
        assert_ne!(bottom(), large);
    }
}

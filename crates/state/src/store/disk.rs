//! The store on disk: one fjall keyspace that is only ever written by ingestion.
//!
//! An ingestion syncs its tables, then switches to a new manifest by a synced rename, so it is
//! atomic and durable. Every block carries a checksum that is checked when it is read. fjall's
//! journal and memtables stay empty: Skerry's own log is the journal.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use fjall::config::{BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use lsm_tree::{AbstractTree, SeqNo, Slice, Tree};

use super::compactor::Compactor;
use super::manifest;
use crate::{Edits, Error, Result, RowKey, Rows, Scratch, Store, View, row};

const KEYSPACE: &str = "state";
const OPEN_FILES: usize = 256;
/// A smaller value is copied out, so that keeping it does not keep its whole block.
const SHARED_VALUE_BYTES: usize = 4096;

/// A store in a directory. A clone is another handle on the same store.
#[derive(Clone)]
pub struct FjallStore {
    shared: Arc<Shared>,
}

struct Shared {
    /// First, so that it stops before the database closes.
    compactor: Compactor,
    keyspace: Keyspace,
    path: PathBuf,
    _database: Database,
}

impl FjallStore {
    /// Opens a store that must exist.
    pub fn open(path: &Path, cache_bytes: u64) -> Result<Self> {
        manifest::check(path)?;
        let database = open_database(path, cache_bytes)?;
        if !database.keyspace_exists(KEYSPACE) {
            return Err(Error::damaged(path, "its keyspace is missing"));
        }
        Self::over(database, path)
    }

    /// Opens a store, first making an empty one if there is nothing at `path`.
    pub fn open_or_create(path: &Path, cache_bytes: u64) -> Result<Self> {
        let failed = |cause| Error::Io {
            path: path.to_owned(),
            cause,
        };

        if !path.try_exists().map_err(failed)? {
            // It is made aside, so that a crash leaves no half of a store that looks damaged.
            let aside = path.with_extension("new");
            if aside.try_exists().map_err(failed)? {
                fs::remove_dir_all(&aside).map_err(failed)?;
            }
            let (key, value) = row::marker(0);
            let marker = Box::new([Ok((key, Some(value)))].into_iter());
            Self::over(open_database(&aside, cache_bytes)?, &aside)?.ingest(marker)?;
            rename_durably(&aside, path).map_err(failed)?;
        }
        Self::open(path, cache_bytes)
    }

    /// The size of the tables in use.
    pub fn disk_bytes(&self) -> u64 {
        self.shared.keyspace.disk_space()
    }

    fn over(database: Database, path: &Path) -> Result<Self> {
        let keyspace = database.keyspace(KEYSPACE, keyspace_options);
        let keyspace = keyspace.map_err(|error| database_error(path, error))?;
        let shared = Shared {
            compactor: Compactor::start(keyspace.tree.clone(), path)?,
            keyspace,
            path: path.to_owned(),
            _database: database,
        };
        Ok(Self {
            shared: Arc::new(shared),
        })
    }
}

fn open_database(path: &Path, cache_bytes: u64) -> Result<Database> {
    Database::builder(path)
        .cache_size(cache_bytes)
        .max_cached_files(Some(OPEN_FILES))
        .worker_threads_unchecked(0)
        .open()
        .map_err(|error| database_error(path, error))
}

/// Filters and indexes are cut into small blocks that live in the cache, so that neither memory
/// nor the time to open grows with the data.
fn keyspace_options() -> KeyspaceCreateOptions {
    let bloom = FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(10.0));
    KeyspaceCreateOptions::default()
        .filter_policy(FilterPolicy::all(bloom))
        .filter_block_partitioning_policy(PartitioningPolicy::all(true))
        .index_block_partitioning_policy(PartitioningPolicy::all(true))
}

fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    File::open(to.join(".."))?.sync_all()
}

impl View for FjallStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let value = self.shared.keyspace.tree.get(key, SeqNo::MAX);
        let value = value.map_err(|error| tree_error(self.path(), error))?;
        Ok(value.map(into_bytes))
    }

    fn range(&self, range: Range<RowKey>) -> Rows<'_> {
        self.version().read(range)
    }

    fn path(&self) -> &Path {
        &self.shared.path
    }
}

impl Store for FjallStore {
    fn freeze(&self) -> Arc<dyn View> {
        Arc::new(self.version())
    }

    fn ingest(&self, edits: Edits<'_>) -> Result<()> {
        let failed = |error| database_error(self.path(), error);
        let _room = self.shared.compactor.wait_for_room()?;

        let mut ingestion = self.shared.keyspace.start_ingestion().map_err(failed)?;
        for edit in edits {
            match edit? {
                (key, Some(value)) => ingestion.write(&key[..], &value[..]),
                (key, None) => ingestion.write_tombstone(&key[..]),
            }
            .map_err(failed)?;
        }
        ingestion.finish().map_err(failed)?;

        self.shared.compactor.wake();
        Ok(())
    }

    fn scratch(&self) -> Result<Box<dyn Scratch>> {
        let file = tempfile::tempfile_in(self.path());
        let file = file.map_err(|cause| Error::io(self.path(), cause))?;
        Ok(Box::new(file))
    }
}

/// One set of tables. Unlike a snapshot of fjall's, it keeps no later table from being deleted, so
/// a long backup under heavy writes cannot fill the disk.
struct Version {
    /// A closure, because the type that it holds has no public name.
    reader: Box<dyn Fn(Range<RowKey>) -> Rows<'static> + Send + Sync>,
    store: FjallStore,
}

impl FjallStore {
    fn version(&self) -> Version {
        let tree = &self.shared.keyspace.tree;
        let tables = tree.get_version_history_lock().latest_version();
        let store = self.clone();

        let reader = move |range: Range<RowKey>| -> Rows<'static> {
            let store = store.clone();
            let rows = Tree::create_internal_range(tables.clone(), &range, SeqNo::MAX, None);
            Box::new(rows.map(move |row| match row {
                Ok(row) => Ok((RowKey::from_slice(&row.key.user_key), into_bytes(row.value))),
                Err(error) => Err(tree_error(store.path(), error)),
            }))
        };
        Version {
            reader: Box::new(reader),
            store: self.clone(),
        }
    }
}

impl Version {
    fn read(&self, range: Range<RowKey>) -> Rows<'static> {
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        (self.reader)(range)
    }
}

impl View for Version {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let only = RowKey::from_slice(key)..RowKey::from_vec([key, &[0]].concat());
        Ok(self.read(only).next().transpose()?.map(|(_, value)| value))
    }

    fn range(&self, range: Range<RowKey>) -> Rows<'_> {
        self.read(range)
    }

    fn path(&self) -> &Path {
        self.store.path()
    }
}

fn into_bytes(value: Slice) -> Bytes {
    if value.len() < SHARED_VALUE_BYTES {
        Bytes::copy_from_slice(&value)
    } else {
        Bytes::from_owner(value)
    }
}

fn database_error(path: &Path, error: fjall::Error) -> Error {
    match error {
        fjall::Error::Storage(error) => tree_error(path, error),
        fjall::Error::Io(cause) => Error::io(path, cause),
        fjall::Error::Locked => Error::Locked(path.to_owned()),
        other => Error::damaged(path, format!("a file cannot be read ({other:?})")),
    }
}

pub(super) fn tree_error(path: &Path, error: lsm_tree::Error) -> Error {
    match error {
        lsm_tree::Error::Io(cause) => Error::io(path, cause),
        lsm_tree::Error::ChecksumMismatch { .. } => {
            Error::damaged(path, "a block of a table fails its checksum")
        }
        other => Error::damaged(
            path,
            format!("a table is missing or unreadable ({other:?})"),
        ),
    }
}

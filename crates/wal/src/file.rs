//! Frames in a redb file: one table, and one row and one transaction for each frame.

use std::fs::{self, File};
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;

use redb::{Builder, Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};

use crate::patient::Patient;
use crate::{Fault, Frames, LogError};

const TABLE: TableDefinition<u64, &[u8]> = TableDefinition::new("frames");

/// Frames are read only once, at recovery, so the cache need hold little more than the tree's
/// branches and the commit in progress.
const CACHE_BYTES: usize = 16 << 20;

/// Frames in a redb database.
#[derive(Debug)]
pub struct RedbFrames {
    database: Database,
    name: String,
    /// No row is numbered below this.
    kept_from: u64,
}

impl RedbFrames {
    /// Makes the empty log of a new node. The file appears only once it is whole, and never
    /// replaces another.
    pub fn create(path: &Path) -> Result<Self, LogError> {
        Self::start(path.display().to_string(), || {
            if path.try_exists()? {
                return Err(Fault::Exists);
            }

            let unfinished = path.with_extension("new");
            File::create(&unfinished).map_err(Fault::Io)?;
            let database = with_table(builder().create(&unfinished).map_err(fault)?)?;
            fs::rename(&unfinished, path)?;

            let path = std::path::absolute(path)?;
            File::open(path.parent().unwrap_or(&path))?.sync_all()?;
            Ok(database)
        })
    }

    /// Opens the log of a node that has run before. A missing or empty file is an error: taking
    /// it for a new log would make the node forget its promises.
    ///
    /// A write that finds the disk full calls `make_room`, and is tried again.
    pub fn open(
        path: &Path,
        make_room: impl Fn() + Send + Sync + 'static,
    ) -> Result<Self, LogError> {
        let name = path.display().to_string();
        let file = File::options().read(true).write(true).open(path);
        let file = file.map_err(|cause| LogError {
            file: name.clone(),
            fault: cause.into(),
        })?;
        Self::open_on(&name, Patient::new(file, make_room))
    }

    /// Like [`Self::create`], on storage other than a file.
    pub fn create_on(name: &str, storage: impl StorageBackend) -> Result<Self, LogError> {
        Self::start(name.to_owned(), || {
            if storage.len().map_err(fault)? > 0 {
                return Err(Fault::Exists);
            }
            with_table(builder().create_with_backend(storage).map_err(fault)?)
        })
    }

    /// Like [`Self::open`], on storage other than a file.
    pub fn open_on(name: &str, storage: impl StorageBackend) -> Result<Self, LogError> {
        Self::start(name.to_owned(), || {
            if storage.len().map_err(fault)? == 0 {
                return Err(Fault::Damaged("the file is empty".to_owned()));
            }
            builder().create_with_backend(storage).map_err(fault)
        })
    }

    fn start(
        name: String,
        open: impl FnOnce() -> Result<Database, Fault>,
    ) -> Result<Self, LogError> {
        match guarded(open) {
            Ok(database) => Ok(Self {
                database,
                name,
                kept_from: 0,
            }),
            Err(fault) => Err(LogError { file: name, fault }),
        }
    }
}

impl Frames for RedbFrames {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn scan(&self, mut visit: impl FnMut(u64, &[u8]) -> Result<(), Fault>) -> Result<(), Fault> {
        guarded(|| {
            let transaction = self.database.begin_read().map_err(fault)?;
            let table = transaction.open_table(TABLE).map_err(fault)?;
            for row in table.iter().map_err(fault)? {
                let (number, frame) = row.map_err(fault)?;
                visit(number.value(), frame.value())?;
            }
            Ok(())
        })
    }

    fn append(&mut self, number: u64, frame: &[u8], keep_from: u64) -> Result<(), Fault> {
        guarded(|| {
            let transaction = self.database.begin_write().map_err(fault)?;
            let mut table = transaction.open_table(TABLE).map_err(fault)?;
            table.insert(number, frame).map_err(fault)?;
            if keep_from > self.kept_from {
                table.retain_in(..keep_from, |_, _| false).map_err(fault)?;
                self.kept_from = keep_from;
            }
            drop(table);
            transaction.commit().map_err(fault)
        })
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    // Without this, redb trusts a file that was closed cleanly, and may panic on its damage.
    builder.set_check_integrity_on_open(true);
    builder
}

fn with_table(database: Database) -> Result<Database, Fault> {
    let transaction = database.begin_write().map_err(fault)?;
    transaction.open_table(TABLE).map_err(fault)?;
    transaction.commit().map_err(fault)?;
    Ok(database)
}

/// redb checks no checksums on ordinary reads, and panics on a page that makes no sense.
fn guarded<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    panic::catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Fault::Damaged("redb cannot make sense of it".to_owned())))
}

fn fault(error: impl Into<redb::Error>) -> Fault {
    match error.into() {
        redb::Error::DatabaseAlreadyOpen => Fault::Locked,
        redb::Error::Io(error) => error.into(),
        redb::Error::PreviousIo => Fault::Failed,
        other => Fault::Damaged(other.to_string()),
    }
}

//! The data directory: its lock, and the files that say which node it is.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use skerry_router::NodeId;
use xxhash_rust::xxh3::xxh3_64;

use crate::Error;
use crate::bootstrap::Genesis;
use crate::latch::lock;

/// The version of everything in a data directory.
const FORMAT: u32 = 1;
const IDENTITY: &str = "node.json";
const PEERS: &str = "peers.json";
const UNFINISHED: &str = ".new";

/// Which node a data directory is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// Picked at the first start. It tells this directory from a wiped one at the same address.
    pub token: String,
    /// How often the node has started.
    pub boot: u64,
    /// Set once, and only when the log and the state exist. From then on, a missing one is lost.
    pub membership: Option<Membership>,
    /// The cluster has said that the node is removed.
    pub removed: bool,
    /// A frame that the log had reached, as of the last clean stop.
    #[serde(default)]
    pub log_mark: u64,
}

/// A node's place in a cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub node: NodeId,
    pub genesis: Genesis,
}

#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

/// The identity as it is stored. A flipped digit would make this node vote as another.
#[derive(Serialize, Deserialize)]
struct Sealed {
    format: u32,
    checksum: String,
    identity: Box<RawValue>,
}

/// A data directory that this process has locked.
pub struct DataDir {
    path: PathBuf,
    /// Holds the lock, and syncs renames.
    handle: File,
    identity: Mutex<Identity>,
}

impl DataDir {
    /// Locks the directory, making it if need be, and counts this start.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let handle = lock_directory(path)?;
        let identity = match read_identity(&path.join(IDENTITY))? {
            Some(identity) => identity,
            None => first_identity(path)?,
        };

        let directory = Self {
            path: path.to_owned(),
            handle,
            identity: Mutex::new(identity),
        };
        directory.update(|identity| identity.boot += 1)?;
        Ok(directory)
    }

    pub fn log(&self) -> PathBuf {
        self.path.join("wal.redb")
    }

    pub fn state(&self) -> PathBuf {
        self.path.join("state")
    }

    pub fn identity(&self) -> Identity {
        lock(&self.identity).clone()
    }

    /// Changes the identity. Nobody sees the change before it is durable.
    pub fn update(&self, change: impl FnOnce(&mut Identity)) -> Result<Identity, Error> {
        let mut current = lock(&self.identity);
        let mut next = current.clone();
        change(&mut next);

        if next != *current {
            let identity = serde_json::value::to_raw_value(&next).expect("an identity is JSON");
            let sealed = Sealed {
                format: FORMAT,
                checksum: checksum(&identity),
                identity,
            };
            self.replace(IDENTITY, &sealed)?;
            *current = next.clone();
        }
        Ok(next)
    }

    /// Where the peers were last known to be. These are only hints, so damage just loses them.
    pub fn peers(&self) -> BTreeMap<NodeId, String> {
        let bytes = fs::read(self.path.join(PEERS)).unwrap_or_default();
        serde_json::from_slice(&bytes).unwrap_or_default()
    }

    pub fn save_peers(&self, peers: &BTreeMap<NodeId, String>) -> Result<(), Error> {
        self.replace(PEERS, peers)
    }

    /// Replaces a file, so that a crash leaves either the old one or the new.
    fn replace(&self, name: &str, value: &impl Serialize) -> Result<(), Error> {
        let path = self.path.join(name);
        let unfinished = self.path.join(format!("{name}{UNFINISHED}"));
        let write = || {
            let mut text = serde_json::to_vec_pretty(value)?;
            text.push(b'\n');
            let mut file = File::create(&unfinished)?;
            file.write_all(&text)?;
            file.sync_all()?;
            fs::rename(&unfinished, &path)?;
            self.handle.sync_all()
        };
        write().map_err(Error::disk(&path))
    }
}

/// A number that nobody has picked before.
pub fn random() -> u128 {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system gives random numbers");
    u128::from_be_bytes(bytes)
}

fn checksum(identity: &RawValue) -> String {
    format!("{:016x}", xxh3_64(identity.get().as_bytes()))
}

fn lock_directory(path: &Path) -> Result<File, Error> {
    if path.exists() && !path.is_dir() {
        return Err(Error::Usage(format!(
            "{} is not a directory; give --data-dir an empty or new one",
            path.display()
        )));
    }
    create_durably(path)?;

    let handle = File::open(path).map_err(Error::disk(path))?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(TryLockError::Error(cause)) => Err(Error::disk(path)(cause)),
        Err(TryLockError::WouldBlock) => Err(Error::Refused(format!(
            "{} is locked by another running node; stop that one, or give another --data-dir",
            path.display()
        ))),
    }
}

/// Makes a directory and its parents, so that a power cut cannot take them away again.
fn create_durably(path: &Path) -> Result<(), Error> {
    let path = std::path::absolute(path).map_err(Error::disk(path))?;
    let missing: Vec<&Path> = path.ancestors().take_while(|it| !it.exists()).collect();
    fs::create_dir_all(&path).map_err(Error::disk(&path))?;

    for parent in missing.iter().filter_map(|made| made.parent()) {
        let synced = File::open(parent).and_then(|parent| parent.sync_all());
        synced.map_err(Error::disk(parent))?;
    }
    Ok(())
}

fn read_identity(path: &Path) -> Result<Option<Identity>, Error> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        Err(cause) => return Err(Error::disk(path)(cause)),
    };
    let damaged = |cause| Error::damaged(path, cause);

    let Versioned { format } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if format > FORMAT {
        return Err(Error::Usage(format!(
            "{} is of format {format}, which is newer than this skerry's format {FORMAT}; run the \
             version of skerry that wrote it, or a later one",
            path.display()
        )));
    }

    let sealed: Sealed = serde_json::from_slice(&bytes).map_err(damaged)?;
    if format != FORMAT || sealed.checksum != checksum(&sealed.identity) {
        return Err(Error::damaged(path, "its checksum does not match"));
    }
    serde_json::from_str(sealed.identity.get()).map_err(damaged)
}

/// The identity for a directory that has none, which must then hold nothing else either.
fn first_identity(path: &Path) -> Result<Identity, Error> {
    if path.join("wal.redb").exists() {
        return Err(Error::damaged(&path.join(IDENTITY), "it is missing"));
    }

    for entry in fs::read_dir(path).map_err(Error::disk(path))? {
        let name = entry.map_err(Error::disk(path))?.file_name();
        if name != "lost+found" && name != *format!("{IDENTITY}{UNFINISHED}") {
            return Err(Error::Usage(format!(
                "{} is not a Skerry data directory, and is not empty (it holds {name:?}); give \
                 --data-dir an empty or new one",
                path.display()
            )));
        }
    }

    Ok(Identity {
        token: format!("{:032x}", random()),
        boot: 0,
        membership: None,
        removed: false,
        log_mark: 0,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_token_stays_and_the_boot_count_rises() {
        let path = tempfile::tempdir().unwrap();
        let first = DataDir::open(path.path()).unwrap().identity();
        let second = DataDir::open(path.path()).unwrap().identity();
        assert_eq!(first.token, second.token);
        assert_eq!((first.boot, second.boot), (1, 2));
    }

    #[test]
    fn no_flipped_bit_changes_the_identity_unnoticed() {
        let path = tempfile::tempdir().unwrap();
        let identity = DataDir::open(path.path()).unwrap().identity();
        let file = path.path().join(IDENTITY);
        let intact = fs::read(&file).unwrap();

        for bit in 0..intact.len() * 8 {
            let mut bytes = intact.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            fs::write(&file, bytes).unwrap();
            if let Ok(read) = read_identity(&file) {
                assert_eq!(read.as_ref(), Some(&identity), "bit {bit}");
            }
        }
    }
}

//! Checks, before fjall opens a store, the files whose loss or damage it would pass over.
//!
//! fjall starts afresh where a file is missing, and does not verify the checksum of a manifest,
//! though a flipped bit there can put an old table above a new one.

use std::fs;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_128;

use crate::{Error, Result};

/// fjall's own list of keyspaces, and ours.
const TREES: [&str; 2] = ["keyspaces/0", "keyspaces/1"];
/// Without its journal, even an empty one, fjall would number new tables below the old ones.
const FILES: [&str; 2] = ["version", "0.jnl"];

pub(super) fn check(store: &Path) -> Result<()> {
    for name in FILES {
        let path = store.join(name);
        fs::metadata(&path).map_err(|cause| Error::io(&path, cause))?;
    }
    TREES
        .iter()
        .try_for_each(|tree| check_tree(&store.join(tree)))
}

/// The file `current` holds the number of the manifest, then its checksum.
fn check_tree(tree: &Path) -> Result<()> {
    let read = |path: &Path| fs::read(path).map_err(|cause| Error::io(path, cause));

    let pointer = tree.join("current");
    let contents = read(&pointer)?;
    let (number, checksum) = contents
        .split_first_chunk()
        .and_then(|(number, rest)| Some((*number, *rest.first_chunk()?)))
        .ok_or_else(|| Error::damaged(&pointer, "the file is cut short"))?;

    let manifest = tree.join(format!("v{}", u64::from_le_bytes(number)));
    if xxh3_128(&read(&manifest)?) == u128::from_le_bytes(checksum) {
        Ok(())
    } else {
        Err(Error::damaged(&manifest, "the file fails its checksum"))
    }
}

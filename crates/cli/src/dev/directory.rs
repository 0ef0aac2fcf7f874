//! The directory of a `dev` cluster: its shape, and a place for each node's data.
//!
//! A node keeps its place, and so its ports, whichever others are removed.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use serde_json::Value;
use skerry_placement::ClusterShape;
use skerry_text::units;

use crate::error::{Context, Error, Result};

/// With more, one node's Redis port would be another's gRPC port.
pub const MOST_NODES: u16 = 100;
const DEFAULT_NODES: u16 = 3;
const DEFAULT_GROUPS: u32 = 16;
const REPLICAS: u32 = 3;
/// This file is there from before a cluster's first node until its history has been turned on.
const NEW: &str = "new";

/// What `--data-dir` names.
pub struct Directory<'a>(pub &'a Path);

impl Directory<'_> {
    /// The data directory of the node in this place, counted from 0.
    pub fn node(&self, place: u16) -> PathBuf {
        self.0.join(format!("node{}", place + 1))
    }

    /// The places of the nodes that there are, and of enough new ones to make `wanted`. Removed
    /// nodes count, so that the same command does not bring a new node in for each.
    pub fn places(&self, wanted: Option<u16>) -> Vec<u16> {
        let (mut places, free): (Vec<u16>, Vec<u16>) =
            (0..MOST_NODES).partition(|&place| self.node(place).exists());

        let new = match places.iter().all(|&place| is_removed(&self.node(place))) {
            true => wanted.unwrap_or(DEFAULT_NODES).into(),
            false => usize::from(wanted.unwrap_or(0)).saturating_sub(places.len()),
        };
        places.extend(free.into_iter().take(new));
        places.sort_unstable();
        places
    }

    /// Whether its cluster has yet to be set up. Ask before any node is started.
    pub fn is_new(&self) -> Result<bool> {
        let marker = self.0.join(NEW);
        if !(0..MOST_NODES).any(|place| self.node(place).exists()) {
            fs::write(&marker, "").or_usage(format_args!("cannot write {}", marker.display()))?;
        }
        Ok(marker.exists())
    }

    /// Notes that its cluster has been set up, so that no later run undoes what its user chooses.
    pub fn note_set_up(&self) -> Result {
        let marker = self.0.join(NEW);
        fs::remove_file(&marker).or_not_done(format_args!("cannot remove {}", marker.display()))
    }

    /// Locks the directory, and gives the shape that its cluster has or will have.
    pub fn lock(&self, groups: Option<u32>) -> Result<(ClusterShape, File)> {
        let (directory, shown) = (self.0, self.0.display());
        let doing = format!("cannot use --data-dir {shown}");
        fs::create_dir_all(directory).or_usage(&doing)?;
        let lock = File::open(directory).or_usage(&doing)?;
        if lock.try_lock().is_err() {
            return Err(Error::not_done(format_args!(
                "{shown} is locked by another skerry; stop that one, or give another --data-dir"
            )));
        }

        let path = directory.join("dev.json");
        let saved = fs::read(&path).ok();
        let saved: Option<ClusterShape> = saved.and_then(|json| serde_json::from_slice(&json).ok());
        match (saved, groups) {
            (Some(shape), Some(groups)) if groups != shape.groups => {
                Err(Error::usage(format_args!(
                    "{shown} holds a cluster that began with {}; leave out --groups, or give another \
                 --data-dir",
                    units::count(shape.groups.into(), "group")
                )))
            }
            (Some(shape), _) => Ok((shape, lock)),
            (None, groups) => {
                refuse_foreign(directory)?;
                let groups = groups.unwrap_or(DEFAULT_GROUPS);
                let shape = ClusterShape {
                    groups,
                    replicas: REPLICAS,
                };
                let json = serde_json::to_vec(&shape).or_usage(&doing)?;
                fs::write(path, json).or_usage(&doing)?;
                Ok((shape, lock))
            }
        }
    }
}

/// Whether the node with this data directory has heard that it is removed from its cluster.
pub fn is_removed(data_dir: &Path) -> bool {
    // A node whose file is damaged says so itself, when it starts.
    let bytes = fs::read(data_dir.join("node.json")).unwrap_or_default();
    serde_json::from_slice::<Value>(&bytes).is_ok_and(|it| it["identity"]["removed"] == true)
}

fn refuse_foreign(directory: &Path) -> Result {
    let shown = directory.display();
    let entries = fs::read_dir(directory).or_usage(format_args!("cannot read {shown}"))?;
    let mut names = entries.flatten().map(|entry| entry.file_name());

    let is_ours = |name: &str| name == "dev.json" || name == "lost+found";
    match names.find(|name| !is_ours(&name.to_string_lossy())) {
        None => Ok(()),
        Some(name) => Err(Error::usage(format_args!(
            "{shown} was not made by `skerry dev`, and is not empty (it holds {name:?}); give \
             --data-dir an empty or new one"
        ))),
    }
}

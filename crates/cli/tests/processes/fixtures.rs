//! Data directories and backups that earlier versions wrote must still open.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;
use skerry_state::{DiskStore, Options};

use crate::cluster::Cluster;
use crate::watch::Watching;

/// The sets that `tests/fixtures/write` has written.
fn sets() -> Vec<PathBuf> {
    let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    let sets: Vec<_> = paths.filter(|path| path.is_dir()).collect();
    assert!(!sets.is_empty());
    sets
}

/// Format 1 has no databases and no histories.
fn is_of_format_1(set: &Path) -> bool {
    set.ends_with("0.1.0")
}

fn unpack(set: &Path, data_dir: &Path) {
    let mut tar = Command::new("tar");
    tar.arg("-xzf").arg(set.join("data.tar.gz"));
    assert!(tar.current_dir(data_dir).status().unwrap().success());
}

/// Starts the one node whose data directory a set holds.
pub fn start_on(set: &Path) -> Cluster {
    let mut cluster = Cluster::builder().nodes(1).prepare();
    let data_dir = &cluster.nodes[0].data_dir;
    fs::create_dir(data_dir).unwrap();
    unpack(set, data_dir);

    cluster.restart(0);
    cluster.wait_until_healthy();
    cluster
}

pub fn assert_holds_the_set_and_serves(cluster: &Cluster, set: &Path) {
    for namespace in ["default", "sorted"] {
        let expected = fs::read_to_string(set.join(format!("{namespace}.jsonl"))).unwrap();
        assert_eq!(cluster.ok(&["-n", namespace, "export"]), expected);
        assert_eq!(
            cluster.ok(&["-n", namespace, "incr", "{tag}counter"]),
            "43\n"
        );
    }
    if !is_of_format_1(set) {
        let greeting = cluster.ok(&["-n", "redis:1", "get", "greeting"]);
        assert_eq!(greeting, "of database 1");
    }
}

#[test]
fn every_kept_data_directory_opens() {
    for set in sets() {
        let cluster = start_on(&set);
        assert_holds_the_set_and_serves(&cluster, &set);
    }
}

#[test]
fn every_kept_token_resumes() {
    let sets = Vec::from_iter(sets().into_iter().filter(|set| !is_of_format_1(set)));
    assert!(!sets.is_empty());
    for set in sets {
        let printed = fs::read_to_string(set.join("watch.jsonl")).unwrap();
        let lines = printed.lines().map(|it| serde_json::from_str(it).unwrap());
        let (progress, events): (Vec<_>, _) =
            lines.partition(|it: &Value| it["type"] == "progress");
        let cluster = start_on(&set);
        let resume = |line: &Value| {
            let token = line["token"].as_str().unwrap();
            Watching::start(&cluster, &["-n", "watched", "--after", token])
        };

        // No history is kept for more than a year, but the last token has nothing after it to trim.
        let written = UNIX_EPOCH + Duration::from_micros(events[0]["version"].as_u64().unwrap());
        if written.elapsed().unwrap_or_default() < Duration::from_hours(364 * 24) {
            assert_eq!(resume(&progress[0]).events(events.len()), events);
        }
        let mut watching = resume(progress.last().unwrap());
        cluster.ok(&["-n", "watched", "put", "later", "value"]);
        assert_eq!(watching.events(1)[0]["key"], "later");
    }
}

#[test]
fn the_scrub_finds_every_kept_state_sound() {
    for set in sets() {
        let data_dir = tempfile::tempdir().unwrap();
        unpack(&set, data_dir.path());
        let store = DiskStore::open(&data_dir.path().join("state"), Options::default()).unwrap();

        let mut read = 0;
        store.scrub(0, |bytes| read += bytes).unwrap();
        assert!(read > 0);
    }
}

#[test]
fn every_kept_backup_restores() {
    for set in sets() {
        let cluster = Cluster::start(1);
        cluster.ok(&["restore", set.join("backup.skerry").to_str().unwrap()]);
        assert_holds_the_set_and_serves(&cluster, &set);
    }
}

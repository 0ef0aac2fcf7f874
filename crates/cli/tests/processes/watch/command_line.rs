//! What `skerry watch` prints, and the setting for history.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use super::Watching;
use crate::cluster::{Cluster, eventually};

fn history(cluster: &Cluster, name: &str) -> Value {
    let listed = cluster.json(&["namespace", "list"]);
    let mut namespaces = listed.as_array().unwrap().iter();
    namespaces.find(|it| it["name"] == name).unwrap()["history"].clone()
}

fn brief(events: Vec<Value>) -> Vec<String> {
    let brief = |it: Value| format!("{} {}", it["type"], it["key"]).replace('"', "");
    events.into_iter().map(brief).collect()
}

#[test]
fn history_is_set_watched_and_restored() {
    let cluster = Cluster::builder().nodes(1).groups(2).start();
    settings(&cluster);
    lines_of_json(&cluster);
    lines_of_text(&cluster);
    a_restore(&cluster);
}

fn settings(cluster: &Cluster) {
    let run = |line: &str| cluster.run(&Vec::from_iter(line.split(' ')));
    assert_eq!(history(cluster, "default"), Value::Null);
    for (line, words) in [
        ("namespace set default", "--history"),
        ("namespace set default --history 1", "or off"),
        ("namespace set default --history 1500ms", "whole"),
        ("namespace set default --history 400d", "365 days"),
        ("namespace set default --history-bytes 1MiB", "is off"),
        (
            "namespace create app --history 1h --history-bytes 0",
            "1 KiB",
        ),
    ] {
        run(line).fails(2, &[words]);
    }

    run("namespace create app --ordered --history 2h --history-bytes 1MiB").ok();
    let said = run("namespace set app --history 90s --replicas 1").ok();
    assert!(said.contains("1m 30s of history") && said.contains("1 replica"));
    let kept = json!({"seconds": 90, "bytes": 1 << 20});
    assert_eq!(history(cluster, "app"), kept);
    assert!(run("namespace list").ok().contains("1m 30s, 1.0 MiB"));
    run("namespace set default --history 1h").ok();
}

fn lines_of_json(cluster: &Cluster) {
    let version = cluster.json(&["put", "{t}old", "kept"])["version"].clone();
    let mut watching = Watching::start(cluster, &["--prefix", "{t}", "--initial"]);
    let listed = json!({
        "type": "put", "key": "{t}old", "value": "kept", "version": version, "expires_at": null,
    });
    assert_eq!(watching.events(1), [listed]);
    let token = watching.token.clone();

    cluster.ok(&["put", "elsewhere", "unseen"]);
    let binary = br#"{"key_base64": "e3R9/w==", "value_base64": "/w=="}"#;
    cluster
        .run_with_input(&["import", "-", "--format", "jsonl"], binary)
        .ok();
    cluster.ok(&["delete", "{t}old"]);
    cluster.ok(&["put", "{t}brief", "value", "--ttl", "1ms"]);
    let events = watching.events(4);
    let expected = [
        "put null",
        "delete {t}old",
        "put {t}brief",
        "expire {t}brief",
    ];
    assert_eq!(brief(events.clone()), expected);
    assert_eq!(events[0]["key_base64"], "e3R9/w==");
    assert_eq!(events[0]["value_base64"], "/w==");
    assert_eq!(events[1].get("value"), Some(&Value::Null));
    assert!(events[2]["expires_at"].is_u64());

    let file = cluster.scratch().join("token");
    fs::write(&file, format!("{token}\n")).unwrap();
    let after = format!("@{}", file.display());
    let mut again = Watching::start(cluster, &["{t}", "--prefix", "--after", &after]);
    assert_eq!(again.events(4), events);

    let mut range = Watching::start(cluster, &["-n", "app", "--from", "b", "--to", "d"]);
    for key in ["a", "d", "b"] {
        cluster.ok(&["put", "-n", "app", key, "value"]);
    }
    assert_eq!(brief(range.events(1)), ["put b"]);
}

fn lines_of_text(cluster: &Cluster) {
    cluster.ok(&["put", "text", "two\nlines\x1b"]);
    let mut command = cluster.command(&["watch", "text", "--initial"]);
    let mut process = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
    let scanned = cluster.ok(&["scan", "--prefix", "text"]);
    let expected = format!("put\t{}", scanned.trim_end());
    assert_eq!(lines.next().unwrap().unwrap(), expected);

    // No event follows, so no failed write tells it.
    drop(lines);
    let status = eventually("the watch to end", || process.try_wait().unwrap());
    assert!(status.success());
}

fn a_restore(cluster: &Cluster) {
    let file = cluster.scratch().join("backup");
    let (file, kept) = (file.to_str().unwrap(), history(cluster, "app"));
    cluster.ok(&["backup", file]);
    cluster.ok(&["namespace", "drop", "app", "--yes"]);
    cluster.ok(&["namespace", "set", "default", "--history", "5m"]);
    cluster.ok(&["delete", "--prefix", "", "--yes"]);
    let token = super::token_now(cluster, "default");

    cluster.ok(&["restore", file]);
    assert_eq!(history(cluster, "app"), kept);
    assert_eq!(history(cluster, "default")["seconds"], 300);
    (cluster.run(&["watch", "--after", &token])).fails(2, &["backup was restored"]);
}

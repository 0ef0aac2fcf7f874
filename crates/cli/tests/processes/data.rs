//! The commands that read and write keys: what they print, and how they exit.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::cluster::{Cluster, eventually};
use crate::program::{run, skerry};

#[test]
fn writes_obey_their_conditions_and_a_no_exits_1() {
    let cluster = Cluster::start(1);
    cluster.run(&["get", "k"]).fails(1, &["no key \"k\""]);
    let version = cluster.json(&["put", "k", "one", "--if-absent"])["version"].clone();
    let expected = json!({"key": "k", "value": "one", "version": version, "expires_at": null});
    assert_eq!(cluster.json(&["get", "k"]), expected);

    let first = version.to_string();
    let absent = ["put", "k", "two", "--if-absent"];
    cluster.run(&absent).fails(1, &[&first]);
    cluster.ok(&["put", "k", "two", "--if-version", &first]);
    let outdated = ["delete", "k", "--if-version", &first];
    cluster.run(&outdated).fails(1, &["did not hold"]);
    cluster.ok(&["append", "k", "!"]);
    assert_eq!(cluster.ok(&["get", "k"]), "two!");
    assert_eq!(cluster.ok(&["get", "k", "--stale"]), "two!");

    cluster.run(&["incr", "k"]).fails(2, &["not a decimal"]);
    cluster.ok(&["delete", "k"]);
    cluster.run(&["delete", "k"]).fails(1, &["no key"]);
    assert_eq!(cluster.ok(&["incr", "k"]), "1\n");
    assert_eq!(cluster.ok(&["incr", "k", "--by", "-5"]), "-4\n");
    let overflow = ["incr", "k", "--by", "-9223372036854775808"];
    cluster.run(&overflow).fails(2, &["64-bit"]);
    assert_eq!(cluster.ok(&["get", "k"]), "-4");
}

#[test]
fn any_bytes_within_the_limits_are_ordinary() {
    let cluster = Cluster::start(1);
    let (key, value) = (OsStr::from_bytes(b"\xff\n"), b"\0\xfe\x1b[2J\n");
    run(cluster.command(&["put"]).arg(key), value).ok();
    assert_eq!(run(cluster.command(&["get"]).arg(key), b"").bytes, value);
    assert_eq!(cluster.ok(&["scan"]), "\\xff\\n\t\\x00\\xfe\\x1b[2J\\n\n");
    assert_eq!(cluster.json(&["scan"])[0]["key_base64"], "/wo=");

    cluster.ok(&["put", "", ""]);
    assert_eq!(cluster.ok(&["get", ""]), "");

    let (longest, largest) = ("k".repeat(8192), vec![7; 4 << 20]);
    cluster.run_with_input(&["put", &longest], &largest).ok();
    let too_long = format!("{longest}k");
    let refused = cluster.run(&["put", &too_long, "v"]);
    refused.fails(2, &["8193", "8 KiB"]);
    let refused = cluster.run_with_input(&["put", &longest], &vec![8; 5 << 20]);
    refused.fails(2, &["5242880", "4 MiB"]);
    cluster.run(&["append", &longest, "x"]).fails(2, &["4 MiB"]);
    assert!(cluster.run(&["get", &longest]).bytes == largest);

    // The value does not fit in the pipe, so the command meets its closed end.
    let mut get = cluster.command(&["get", &longest]);
    let pipes = get.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = pipes.spawn().unwrap();
    drop(child.stdout.take());
    let ended = child.wait_with_output().unwrap();
    assert!(
        ended.status.success() && ended.stderr.is_empty(),
        "{ended:?}"
    );
}

#[test]
fn scans_and_prefix_deletes_span_pages_and_groups() {
    let cluster = Cluster::start(1);
    let rows: String = (0..2500).map(|it| format!("{{t}}{it:04},v\n")).collect();
    let table = format!("key,value\n{rows}a1,1\na2,2\nb1,3\n");
    let imported = cluster.run_with_input(&["import", "-"], table.as_bytes());
    assert_eq!(imported.ok(), "imported 2,503 keys\n");

    assert_eq!(cluster.json(&["scan"]).as_array().unwrap().len(), 2503);
    assert_eq!(cluster.json(&["scan", "--prefix", "z"]), json!([]));
    assert_eq!(cluster.ok(&["scan", "--prefix", "a", "--count"]), "2\n");
    assert_eq!(cluster.ok(&["scan", "--from=a2", "--to=b1"]), "a2\t2\n");
    let first_two = ["scan", "--prefix={t}", "--limit=2", "--keys-only"];
    assert_eq!(cluster.ok(&first_two), "{t}0000\n{t}0001\n");

    assert_eq!(cluster.json(&["delete", "--prefix={"])["deleted"], 2500);
    cluster.run(&["delete", "--prefix="]).fails(2, &["--yes"]);
    assert_eq!(cluster.json(&["delete", "--prefix=", "-y"])["deleted"], 3);
    let elsewhere = cluster.run(&["scan", "-n", "nowhere"]);
    elsewhere.fails(2, &["no namespace"]);
}

#[test]
fn a_time_to_live_is_read_changed_and_cleared() {
    let cluster = Cluster::start(1);
    let left = || cluster.json(&["ttl", "k"])["ttl_ms"].as_u64();
    cluster.run(&["expire", "k", "1h"]).fails(1, &["no key"]);

    cluster.ok(&["put", "k", "1", "--ttl", "1h"]);
    cluster.ok(&["incr", "k"]);
    assert!((1_800_000..=3_600_000).contains(&left().unwrap()));
    cluster.ok(&["expire", "k", "2h"]);
    assert!(left().unwrap() > 3_600_000);
    cluster.ok(&["persist", "k"]);
    assert_eq!(cluster.ok(&["ttl", "k"]), "none\n");

    cluster.ok(&["expire", "k", "1ms"]);
    let is_gone = || (cluster.run(&["get", "k"]).code == 1).then_some(());
    eventually("the key to expire", is_gone);
    cluster.run(&["ttl", "k"]).fails(1, &["no key"]);
}

#[test]
fn a_transaction_runs_one_list_wholly_or_not_at_all() {
    let cluster = Cluster::start(1);
    let transact = |document: &Value| {
        cluster.run_with_input(&["txn", "-o", "json"], document.to_string().as_bytes())
    };
    let results = |stdout: &str| serde_json::from_str::<Value>(stdout).unwrap()["results"].take();
    let sign_up = json!({
        "conditions": [{"key": "{ann}name", "exists": false}],
        "then": [
            {"op": "put", "key": "{ann}name", "value": "Ann", "ttl": "1h"},
            {"op": "incr", "key": "{ann}visits", "by": 2},
        ],
        "else": [{"op": "get", "key": "{ann}name"}],
    });
    assert_eq!(results(&transact(&sign_up).ok())[1]["value"], 2);
    let again = transact(&sign_up);
    again.fails(1, &["did not hold"]);
    assert_eq!(results(&again.stdout)[0]["value"], "Ann");
    assert!(results(&again.stdout)[0]["expires_at"].is_u64());

    let increments = |other| json!({"then": [{"op": "incr", "key": "{ann}visits"}, {"op": "incr", "key": other}]});
    transact(&increments("{ann}name")).fails(2, &["operation 2", "changed nothing"]);
    cluster.ok(&["put", "word", "text"]);
    transact(&increments("word")).fails(2, &["operation 2", "changed nothing"]);
    let too_many = json!({"then": vec![json!({"op": "incr", "key": "{ann}visits"}); 1001]});
    transact(&too_many).fails(2, &["1001"]);
    assert_eq!(cluster.ok(&["get", "{ann}visits"]), "2");

    let sums = results(&transact(&increments("{bob}visits")).ok());
    assert_eq!([&sums[0]["value"], &sums[1]["value"]], [3, 1]);
    assert_eq!(sums[0]["version"], sums[1]["version"]);
}

#[test]
fn bad_usage_exits_2_and_an_unreachable_cluster_3() {
    let cluster = Cluster::builder().nodes(1).prepare();
    for (arguments, remedy) in [
        (&["put", "k", "v", "--ttl", "30"][..], "30s"),
        (&["put", "k", "v", "--ttl", "0s"], "above zero"),
        (&["put", "k", "--if-absent", "--if-version=1"], "cannot be"),
        (&["get", "k", "--endpoints", "localhost"], "HOST:PORT"),
        (&["delete"], "--prefix"),
        (&["txn"], "malformed"),
        (&["import", "missing.csv"], "cannot open"),
    ] {
        cluster.run(arguments).fails(2, &[remedy]);
    }

    let put = cluster.run(&["--timeout", "300ms", "put", "k", "v"]);
    put.fails(3, &[&cluster.nodes[0].address]);
}

#[test]
fn completions_and_man_pages_cover_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(skerry().args(["completions", shell]), b"").ok();
        assert!(script.contains("key-column"), "{shell}");
    }

    let directory = tempfile::tempdir().unwrap();
    run(skerry().arg("man-pages").arg(directory.path()), b"").ok();
    let page = std::fs::read_to_string(directory.path().join("skerry-put.1")).unwrap();
    assert!(page.contains("absent"));
}

//! `import` and `export` against a cluster. The readers' own tests cover the kinds of file.

use std::fs;

use serde_json::json;

use crate::cluster::Cluster;
use crate::program::run;

fn table(rows: impl Iterator<Item = (u32, u32)>) -> String {
    let rows: String = rows
        .map(|(key, value)| format!("{key},{value}\n"))
        .collect();
    format!("key,value\n{rows}")
}

#[test]
fn nothing_is_written_by_bad_input_or_by_a_dry_run() {
    let cluster = Cluster::start(1);
    let bad = table((0..5000).zip(0..)) + "last,\"open\n";
    let piped = cluster.run_with_input(&["import", "-"], bad.as_bytes());
    piped.fails(2, &["standard input", "line 5002, column 6"]);
    let dry_run = cluster.run_with_input(&["import", "-", "--dry-run"], b"key,value\na,1\n");
    assert!(dry_run.ok().contains("would import 1 key"));
    assert_eq!(cluster.ok(&["scan", "--count"]), "0\n");
}

#[test]
fn the_later_of_two_rows_wins_and_is_counted() {
    let cluster = Cluster::start(1);
    let file = cluster.scratch().join("ROWS.CSV");
    fs::write(&file, table((0..3000).map(|row| (row % 100, row)))).unwrap();

    let summary = cluster.json(&["import", file.to_str().unwrap(), "--ttl", "1h"]);
    let expected = json!({"rows": 3000, "keys": 100, "repeated": 2900, "expired": 0});
    assert_eq!(summary, expected);
    for row in cluster.json(&["scan"]).as_array().unwrap() {
        let key: u32 = row["key"].as_str().unwrap().parse().unwrap();
        assert_eq!(row["value"], (2900 + key).to_string());
        assert!(row["expires_at"].is_u64());
    }

    // A row's own time to live comes before the flag's.
    let import = ["import", "-", "--ttl-column", "ttl", "--ttl", "1h"];
    let table = b"key,value,ttl\nown,1,10h\nother,2,\n";
    cluster.run_with_input(&import, table).ok();
    let hours = |key| cluster.json(&["ttl", key])["ttl_ms"].as_f64().unwrap() / 3.6e6;
    assert_eq!((hours("own").round(), hours("other").round()), (10.0, 1.0));
}

#[test]
fn a_dry_run_needs_no_cluster_and_no_disk() {
    let stopped = Cluster::builder().nodes(1).prepare();
    let dry_run = |flags: &[&str], input: &str| {
        let mut command = stopped.command(&["import", "-", "--dry-run"]);
        command.env("TMPDIR", stopped.scratch().join("absent"));
        run(command.args(flags), input.as_bytes())
    };

    let rows = r#"[{"key": "a", "value": "1"}, {"key": "a", "value": "\u001b", "owner": 1},
        {"key": "b", "value": 2, "expires_at": "2020-05-17T09:30:00+02:00"}]"#;
    let shown = dry_run(&["--ttl", "1h"], rows);
    assert_eq!(shown.stderr, "note: ignored the field \"owner\"\n");
    let expected = r#""a" = "1", expires after 1h
"a" = "\x1b", expires after 1h
"b" = "2", expires at 2020-05-17T07:30:00Z
would import 2 keys from 3 rows; 1 row repeated a key, and the later row won; 1 key had expired
This was a dry run: nothing was written, and no cluster was asked.
"#;
    assert_eq!(shown.ok(), expected);

    let summary = dry_run(&["-o", "json"], rows).ok();
    let expected = r#"{"rows":3,"keys":2,"repeated":1,"expired":1}"#;
    assert_eq!(summary.trim_end(), expected);

    let large = format!(
        "key,value\n{}",
        format!("k,{}\n", "v".repeat(100_000)).repeat(40)
    );
    assert!(dry_run(&[], &large).ok().contains("and 30 more rows"));
    dry_run(&[], "key,value\na\n").fails(2, &["line 2"]);
}

#[test]
fn export_then_import_keeps_every_byte_and_expiry() {
    let cluster = Cluster::start(1);
    let mut rows = [
        r#"{"key":"","value":""}"#,
        r#"{"key":"text","value":"\"é\"\r\n\u0000\\"}"#,
        r#"{"key":"json","value":"{\"a\": 1.50}"}"#,
        r#"{"key_base64":"/w==","value_base64":"AP4=","expires_at":4102444800000001}"#,
    ];
    let expired = r#"{"key":"old","value":"","expires_at":1500000000000000}"#;
    let input = format!("{}\n{expired}", rows.join("\n"));
    let imported = cluster.run_with_input(&["import", "-"], input.as_bytes());
    assert_eq!(imported.ok(), "imported 5 keys; 1 key had expired\n");

    let exported = cluster.ok(&["export"]);
    let mut lines: Vec<_> = exported.lines().collect();
    lines.sort_unstable();
    rows.sort_unstable();
    assert_eq!(lines, rows);

    cluster.ok(&["namespace", "create", "copy", "--groups", "2"]);
    let copied = cluster.run_with_input(&["-n", "copy", "import", "-"], exported.as_bytes());
    copied.ok();
    assert_eq!(cluster.ok(&["-n", "copy", "export"]), exported);
    assert_eq!(cluster.ok(&["export", "--prefix=j"]).lines().count(), 1);

    let scanned = cluster.ok(&["scan", "-o", "json"]);
    cluster.ok(&["namespace", "create", "scanned", "--groups", "2"]);
    let copied = cluster.run_with_input(&["-n", "scanned", "import", "-"], scanned.as_bytes());
    assert_eq!(copied.stderr, "note: ignored the field \"version\"\n");
    assert_eq!(cluster.ok(&["-n", "scanned", "export"]), exported);
}

#[test]
fn an_import_that_loses_its_cluster_says_how_far_it_got_and_can_be_repeated() {
    let mut cluster = Cluster::builder().nodes(2).replicas(1).start();
    let file = cluster.scratch().join("rows.csv");
    fs::write(&file, table((0..1000).zip(0..))).unwrap();
    let import = ["import", file.to_str().unwrap()];

    // Each group has one replica, so this stops some of them and not the others.
    cluster.kill(1);
    let stopped = cluster.run(&[&import[..], &["--timeout", "3s"]].concat());
    stopped.fails(4, &["stopped after writing", "safe to run"]);

    cluster.restart(1);
    assert_eq!(cluster.json(&import)["keys"], 1000);
    assert_eq!(cluster.ok(&["scan", "--count"]), "1000\n");
}

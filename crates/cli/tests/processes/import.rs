//! `import` and `export` against a cluster. The readers' own tests cover the kinds of file.

use std::fs;

use serde_json::json;

use crate::cluster::Cluster;

fn table(rows: impl Iterator<Item = (u32, u32)>) -> String {
    let rows: String = rows
        .map(|(key, value)| format!("{key},{value}\n"))
        .collect();
    format!("key,value\n{rows}")
}

#[test]
fn nothing_is_written_unless_the_whole_input_is_good() {
    let cluster = Cluster::start(1);
    let bad = table((0..5000).zip(0..)) + "last,\"open\n";
    let piped = cluster.run_with_input(&["import", "-"], bad.as_bytes());
    piped.fails(2, &["standard input", "line 5002, column 6"]);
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

//! `skerry bench`, briefly and with no speed target.

use std::fs;

use serde_json::Value;

use crate::cluster::Cluster;
use crate::program::{run, skerry};

const SMALL: &str = "--keys 300 --concurrency 4 --warm-up 0s --duration 300ms";

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn every_workload_gets_right_answers_and_leaves_only_the_users_keys() {
    let cluster = Cluster::start(1);
    cluster.ok(&["put", "mine", "kept"]);

    let workloads = [
        "put",
        "get",
        "a",
        "b",
        "c",
        "d",
        "e",
        "f",
        "e --unary",
        "f --unary",
    ];
    for workload in workloads {
        let result = cluster.json(&words(&format!("bench run {SMALL} --workload {workload}")));
        assert_eq!(result["errors"], 0, "{workload}: {}", result["first_error"]);
        assert!(result["operations"].as_u64() > Some(0), "{workload}");
        assert!(result["latency_us"]["p50"].as_u64() > Some(0), "{workload}");
    }
    assert_eq!(cluster.ok(&["scan", "--count"]).trim(), "1");
    assert_eq!(cluster.ok(&["get", "mine"]).trim(), "kept");
}

#[test]
fn an_open_loop_never_runs_ahead_of_its_schedule() {
    let cluster = Cluster::start(1);
    let start = std::time::Instant::now();
    let result = cluster.json(&words(
        "bench run --keys 10 --rate 20 --warm-up 0s --duration 1s",
    ));

    let due = result["operations"].as_f64().unwrap() + result["unsent"].as_f64().unwrap();
    assert!(
        due >= 1.0 && due <= 20.0 * start.elapsed().as_secs_f64() + 1.0,
        "{due}"
    );
}

#[test]
fn an_action_on_a_local_cluster_is_marked_in_the_report_and_nothing_is_left_behind() {
    let scratch = tempfile::tempdir().unwrap();
    let page = scratch.path().join("report.html");
    let mut command = skerry();
    command.args(words(&format!(
        "bench run -o json --local 3 --groups 3 --during transfer {SMALL}"
    )));
    command
        .arg("--scratch")
        .arg(scratch.path())
        .arg("--report")
        .arg(&page);
    let result: Value = serde_json::from_str(&run(&mut command, b"").ok()).unwrap();

    assert_eq!(result["during"]["errors"], 0);
    assert_eq!(result["marks"][0]["label"], "transfer");
    assert!(result["resources"]["fsyncs_per_op"].as_f64() > Some(0.0));
    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains(">transfer</text>"));
    assert!(!page.contains("src=") && !page.contains("href="));
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 1);
}

#[test]
fn flags_that_cannot_work_are_refused_before_anything_starts() {
    let refusals = [
        ("run --during kill", "--local"),
        ("run --groups 4", "--local"),
        (
            "run --local 1 --rate 5 --concurrency 5",
            "cannot be used with",
        ),
        ("run --local 1 --value-size 5MiB", "4 MiB"),
        (
            "run --local 1 --report /dev/null/report.html",
            "give another path",
        ),
        ("sweep --over nodes --values 0", "give 1 to"),
        ("chaos --faults meteor", "partition"),
    ];
    for (flags, remedy) in refusals {
        run(skerry().arg("bench").args(words(flags)), b"").fails(2, &[remedy]);
    }
}

#[test]
fn a_comparison_without_etcd_says_how_to_install_it() {
    let empty = tempfile::tempdir().unwrap();
    let mut command = skerry();
    command.args(["bench", "compare"]).env("PATH", empty.path());
    run(&mut command, b"").fails(3, &["apt-get install etcd-server"]);
}

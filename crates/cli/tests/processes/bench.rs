//! `skerry bench`, briefly and with no speed target.

mod interrupts;
mod results;
mod transfers;

use std::fs;

use serde_json::{Value, json};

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

        let has = |latency: &str| result[latency].is_object();
        let kinds = (has("read_latency_us"), has("write_latency_us"));
        match workload {
            "put" => assert_eq!(kinds, (false, true)),
            "get" | "c" => assert_eq!(kinds, (true, false)),
            _ => assert_ne!(kinds, (false, false)),
        }
    }
    assert_eq!(cluster.ok(&["scan", "--count"]).trim(), "1");
    assert_eq!(cluster.ok(&["get", "mine"]).trim(), "kept");
}

#[test]
fn plain_calls_and_the_stream_work_over_tls_with_a_certificate_or_a_password() {
    let cluster = Cluster::builder().nodes(1).groups(1).secure().start();
    let password = "correct-horse";
    let add = words("user add ann --password-stdin");
    cluster.run_with_input(&add, password.as_bytes()).ok();
    cluster.ok(&words("user grant ann write"));

    let ways = [
        "--workload a --unary",
        "--workload e --unary --direct --user ann",
        "--workload a --stream --user ann",
    ];
    for way in ways {
        let mut command = cluster.command(&words(&format!("bench run -o json {SMALL} {way}")));
        let printed = run(command.env("SKERRY_PASSWORD", password), b"").ok();
        let result: Value = serde_json::from_str(&printed).unwrap();
        assert!(result["operations"].as_u64() > Some(0), "{way}");
        assert_eq!(result["external_cluster"]["tls"], true);
    }
}

#[test]
fn a_sweep_loads_the_users_cluster_only_if_it_is_asked_to() {
    let cluster = Cluster::start(1);
    let page = cluster.scratch().join("sweep.html");
    let sweep = "bench sweep -o json --over rate --keys 50 --warm-up 0s --duration 200ms";

    let local = cluster.run(&words(&format!("{sweep} --values 30 --local 1 --groups 1")));
    local.fails(0, &["clusters of its own", "add --external"]);
    let result: Value = serde_json::from_str(&local.stdout).unwrap();
    assert_eq!(result["external_cluster"], Value::Null);

    // No request takes as little as this, so the limit is missed whatever the machine.
    let flags = format!(
        "{sweep} --values 60,30 --p99 1us --external --report {}",
        page.display()
    );
    let external = cluster.run(&words(&flags));
    external.fails(1, &[]);
    let result: Value = serde_json::from_str(&external.stdout).unwrap();
    let rate = |step: usize| &result["steps"][step]["flags"]["rate"];
    assert_eq!(
        json!([rate(0), rate(1), result["highest_rate"]]),
        json!([30, 60, null])
    );

    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains("<b>none</b> the highest rate that keeps a p99 of 1 µs"));
    assert!(page.contains(result["external_cluster"]["id"].as_str().unwrap()));
    assert!(page.contains(&cluster.endpoints()));
    assert_eq!(cluster.ok(&["scan", "--count"]).trim(), "0");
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
        ("run --history", "--local"),
        (
            "run --local 1 --rate 5 --concurrency 5",
            "cannot be used with",
        ),
        ("run --local 1 --value-size 5MiB", "4 MiB"),
        (
            "run --local 1 --report /dev/null/report.html",
            "give another path",
        ),
        ("run --workload transfer --accounts 1", "two accounts"),
        ("compare --workload transfer --value-size 9", "its balance"),
        (
            "sweep --workload transfer --over keys --values 9,1",
            "two accounts",
        ),
        ("sweep --over nodes --values 0", "give 1 to"),
        ("sweep --over rate --values 0", "give 1 to"),
        ("sweep --over rate --rate 5", "give --values"),
        ("sweep --over rate --concurrency 5", "drop --concurrency"),
        ("sweep --over rate --p99 0s", "above zero"),
        ("sweep --over keys --p99 5ms", "--over rate"),
        ("sweep --over nodes --external", "drop --external"),
        ("sweep --over keys --external --groups 4", "--groups"),
        ("sweep --over keys --external --local 1", "cannot be used"),
        ("compare --against redis --workload e", "Redis cannot"),
        ("merge /dev/null", "bench run -o json"),
        ("diff /dev/null/a /dev/null/b", "cannot read"),
        ("chaos --faults meteor", "partition"),
    ];
    for (flags, remedy) in refusals {
        run(skerry().arg("bench").args(words(flags)), b"").fails(2, &[remedy]);
    }
}

#[test]
fn a_comparison_without_the_other_store_says_how_to_install_it() {
    let empty = tempfile::tempdir().unwrap();
    let mut command = skerry();
    command.args(["bench", "compare"]).env("PATH", empty.path());
    run(&mut command, b"").fails(3, &["apt-get install etcd-server"]);
    command.args(["--against", "redis"]);
    run(&mut command, b"").fails(3, &["apt-get install redis-server"]);
}

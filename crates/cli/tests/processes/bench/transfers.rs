//! The transfer workloads and the bank of `bench chaos`, whose checks must be able to fail.

use std::path::Path;

use serde_json::Value;

use super::interrupts::Job;
use super::{SMALL, words};
use crate::cluster::Cluster;
use crate::fixtures::start_on;
use crate::program::eventually;

fn keys(cluster: &Cluster) -> Vec<String> {
    let rows = cluster.ok(&["export", "--prefix", "~"]);
    let rows = rows.lines().map(|it| serde_json::from_str(it).unwrap());
    let keys = rows.map(|row: Value| row["key"].as_str().unwrap().to_owned());
    keys.collect()
}

#[test]
fn transfers_keep_their_total_and_money_from_elsewhere_is_noticed() {
    let cluster = Cluster::builder().nodes(1).groups(2).start();
    for workload in ["transfer", "transfer --unary", "tagged-transfer"] {
        let result = cluster.json(&words(&format!("bench run {SMALL} --workload {workload}")));
        assert_eq!(result["total_holds"], true, "{workload}");
        let [fewest, all] = ["fewest_by_a_caller", "operations"].map(|it| result[it].as_u64());
        assert!(4 * fewest.unwrap() <= all.unwrap(), "{workload}");
    }
    assert_eq!(cluster.ok(&["scan", "--count"]).trim(), "0");

    // The forgery may come too late for a run, which then passes.
    let line = "bench run --workload transfer --accounts 2 --rate 20 --warm-up 0s --duration 1s";
    let forged = eventually("a run with a forged balance", || {
        std::thread::scope(|scope| {
            let run = scope.spawn(|| cluster.run(&words(line)));
            while !run.is_finished() {
                for key in keys(&cluster) {
                    cluster.ok(&["put", &key, "1000000"]);
                }
            }
            Some(run.join().unwrap()).filter(|it| it.stdout.contains("wrong answer"))
        })
    });
    forged.fails(1, &[]);
    assert!(forged.stdout.contains("and began with 2000"));
}

#[test]
fn the_bank_drops_its_tags_once_the_cluster_is_finalized_and_notices_a_forgery() {
    let set = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.1.0");
    let cluster = start_on(Path::new(set));
    let mut job = Job::start(cluster.command(&[]), "chaos --external --duration 1h");
    job.wait_for("the load has begun");
    let await_account = |is_tagged| {
        let fits = |key: &String| key.contains("bank") && key.contains('{') == is_tagged;
        eventually("a transfer", || keys(&cluster).into_iter().find(fits))
    };

    await_account(true);
    cluster.ok(&["upgrade", "finalize"]);
    cluster.ok(&["append", &await_account(false), "forged,"]);

    let (status, result) = job.end();
    assert_eq!(status, Some(1), "{result}");
    let summary = result["violation"]["summary"].as_str().unwrap();
    assert!(
        summary.contains("\"forged,\", which nobody sent"),
        "{summary}"
    );
    assert!(result["bank"]["transfers"].as_u64() > result["bank"]["untagged_transfers"].as_u64());
}

//! Ctrl-C keeps what has been measured, and says what is left and how to go on.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::words;
use crate::cluster::Cluster;
use crate::program::{eventually, skerry};

const ENDLESS: &str = "--keys 300 --concurrency 4 --warm-up 0s --duration 1h --report page.html";

/// A subcommand of `bench` as a shell runs it: in a process group, which Ctrl-C signals whole.
pub struct Job {
    child: Child,
    /// Where it runs. Its local clusters are in `scratch`.
    directory: TempDir,
}

impl Job {
    pub fn start(mut command: Command, line: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let scratch = directory.path().join("scratch");
        fs::create_dir(&scratch).unwrap();
        let file = |name| File::create(directory.path().join(name)).unwrap();
        command.args(["-o", "json", "bench"]).args(words(line));
        command.current_dir(directory.path()).env("TMPDIR", scratch);
        command.stdout(file("stdout")).stderr(file("stderr"));
        let child = command.process_group(0).spawn().unwrap();
        Self { child, directory }
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.directory.path().join(name)).unwrap()
    }

    pub fn wait_for(&mut self, text: &str) {
        eventually(text, || {
            let has_exited = self.child.try_wait().unwrap().is_some();
            let said = self.read("stderr");
            assert!(said.contains(text) || !has_exited, "{said}");
            said.contains(text).then_some(())
        });
    }

    fn press_ctrl_c(&self) {
        kill_process_group(Pid::from_child(&self.child), Signal::INT).unwrap();
    }

    /// Interrupts it where that is a normal end, and gives its exit status and its result.
    pub fn end(&mut self) -> (Option<i32>, Value) {
        self.press_ctrl_c();
        let status = eventually("the exit", || self.child.try_wait().unwrap());
        (
            status.code(),
            serde_json::from_str(&self.read("stdout")).unwrap(),
        )
    }

    /// Interrupts it, and checks that it ends tidily with advice that holds `next`.
    fn interrupt(&mut self, next: &str) {
        self.press_ctrl_c();
        let status = eventually("the exit", || self.child.try_wait().unwrap());

        let said = self.read("stderr");
        assert_eq!(status.code(), Some(3), "{said}");
        assert!(
            said.contains("nothing is left behind") && said.contains(next),
            "{said}"
        );
        let scratch = fs::read_dir(self.directory.path().join("scratch"));
        assert_eq!(scratch.unwrap().count(), 0);
    }

    fn partial_result(&self) -> Value {
        let result: Value = serde_json::from_str(&self.read("stdout")).unwrap();
        assert_eq!(result["interrupted"], true);
        result
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        drop(self.child.kill().and_then(|()| self.child.wait()));
    }
}

fn wait_for_keys(cluster: &Cluster) {
    eventually("a key", || {
        (cluster.ok(&["scan", "--count"]).trim() != "0").then_some(())
    });
}

#[test]
fn an_interrupted_run_reports_what_it_measured_and_no_error_of_its_own_making() {
    let mut job = Job::start(
        skerry(),
        &format!("run --local 1 --groups 1 --during kill {ENDLESS}"),
    );
    job.wait_for("measuring");
    job.interrupt("of a run of 3,600 s");

    let result = job.partial_result();
    assert!(result["operations"].as_u64() > Some(0));
    assert_eq!(
        json!([result["errors"], result["during"]]),
        json!([0, null])
    );
    assert!(result["resources"]["peak_memory_bytes"].as_u64() > Some(0));
    assert!(
        job.read("page.html")
            .contains("Interrupted: these figures cover")
    );
}

#[test]
fn a_run_that_is_interrupted_while_it_loads_its_keys_leaves_neither_keys_nor_a_report() {
    let cluster = Cluster::start(1);
    let line = "run --workload get --keys 100000000 --value-size 1 --report page.html";
    let mut job = Job::start(cluster.command(&[]), line);
    wait_for_keys(&cluster);
    job.interrupt("nothing had been measured");

    assert!(!job.directory.path().join("page.html").exists());
    assert_eq!(cluster.ok(&["scan", "--count"]).trim(), "0");
}

#[test]
fn a_run_removes_its_keys_after_its_only_endpoint_has_left_the_cluster() {
    let mut cluster = Cluster::builder().nodes(4).groups(1).start();
    let command = cluster.command(&["--endpoints", &cluster.nodes[0].address]);
    let mut job = Job::start(
        command,
        "run --keys 100 --rate 50 --warm-up 0s --duration 1h",
    );
    job.wait_for("measuring");
    wait_for_keys(&cluster);

    cluster.ok(&["node", "remove", "1"]);
    cluster.kill(0);
    job.interrupt("run the same command again");
    assert_eq!(cluster.ok(&["scan", "--count"]).trim(), "0");
}

#[test]
fn a_second_ctrl_c_quits_at_once_and_names_the_keys_that_are_left() {
    let cluster = Cluster::start(1);
    let mut job = Job::start(cluster.command(&[]), &format!("run {ENDLESS}"));
    job.wait_for("measuring");
    cluster.signal(0, Signal::STOP);

    let status = eventually("the exit", || {
        job.press_ctrl_c();
        job.child.try_wait().unwrap()
    });
    assert_eq!(status.code(), Some(130));
    assert!(job.read("stderr").contains("skerry delete --prefix '~"));
}

#[test]
fn an_interrupted_sweep_keeps_its_steps_and_names_the_values_that_remain() {
    let cluster = Cluster::start(1);
    let values = Vec::from_iter((1..=999).map(|it| it.to_string())).join(",");
    let line = format!(
        "sweep --external --over concurrency --values {values} --keys 50 --warm-up 0s --duration 200ms --report page.html"
    );
    let mut job = Job::start(cluster.command(&[]), &line);
    job.wait_for("round 1 of 1");
    job.interrupt(",998,999");

    let result = job.partial_result();
    let steps = result["steps"].as_array().unwrap();
    let whole = steps.iter().filter(|it| it["interrupted"] == false).count();
    assert!(whole >= 1);
    assert_eq!(result["remaining"][0], whole + 1);
    assert!(
        job.read("page.html")
            .contains("Interrupted: these figures cover")
    );
    assert_eq!(cluster.ok(&["scan", "--count"]).trim(), "0");
}

#[test]
fn interrupted_targets_keep_their_rows_and_name_the_experiments_that_remain() {
    let mut job = Job::start(skerry(), "targets --only steady,soak,idle --scale 0.01");
    job.wait_for("steady took");
    job.interrupt("--only soak,idle");

    let result = job.partial_result();
    assert_eq!(result["rows"].as_array().unwrap().len(), 1);
    assert_eq!(result["remaining"], json!(["soak", "idle"]));
}

#[test]
fn interrupted_chaos_heals_its_cluster_and_checks_the_history_so_far() {
    let line = "chaos --local 3 --groups 1 --faults kill --seed 1 --duration 1h";
    let mut job = Job::start(skerry(), line);
    job.wait_for("kill node");
    job.interrupt("--seed 1");

    let result = job.partial_result();
    assert_eq!(result["passed"], true);
    assert!(result["keys_audited"].as_u64() > Some(0));
}

//! `skerry dev`.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::ports::Ports;
use crate::program::{Run, eventually, run, skerry};

/// A running `skerry dev`, and the nodes that it has announced.
struct Dev {
    process: Child,
    nodes: Vec<Value>,
}

fn command(directory: &Path, ports: &Ports, flags: &[&str]) -> Command {
    let mut command = skerry();
    command.current_dir(directory);
    command.args(["dev", "-o", "json", "--port", &ports.first.to_string()]);
    command.args(flags);
    command
}

fn ask(address: &str, arguments: &[&str]) -> Run {
    let flags = ["--endpoints", address, "--timeout", "60s"];
    run(skerry().args(flags).args(arguments), b"")
}

impl Dev {
    fn start(mut command: Command) -> Self {
        let process = command.stdout(Stdio::piped()).spawn().unwrap();
        let nodes = Vec::new();
        let mut dev = Self { process, nodes };

        let stdout = BufReader::new(dev.process.stdout.take().unwrap());
        let line = stdout.lines().next().unwrap().unwrap();
        let announced: Value = serde_json::from_str(&line).unwrap();
        dev.nodes = announced["nodes"].as_array().unwrap().clone();
        dev
    }

    fn is_silent(&self) -> bool {
        let refuses = |node: &Value| TcpStream::connect(node["address"].as_str().unwrap()).is_err();
        self.nodes.iter().all(refuses)
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn dev_keeps_its_data_survives_a_nodes_death_and_leaves_no_process_behind() {
    let (directory, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
    let dev = |flags: &[&str]| command(directory.path(), &ports, flags);

    let mut first = Dev::start(dev(&["--groups", "2"]));
    assert_eq!(first.nodes[2]["redis"], ports.redis(2));
    ask(&ports.grpc(0), &["put", "key", "kept"]).ok();
    kill_process(Pid::from_child(&first.process), Signal::INT).unwrap();
    assert!(first.process.wait().unwrap().success());
    assert!(first.is_silent());
    assert!(directory.path().join("skerry-data/node1/wal.redb").exists());

    run(&mut dev(&["--groups", "3"]), b"").fails(2, &["2 groups"]);
    run(&mut dev(&["--nodes", "1"]), b"").fails(2, &["3 nodes"]);

    let mut second = Dev::start(dev(&[]));
    let node = Pid::from_raw(second.nodes[0]["pid"].as_i64().unwrap() as i32).unwrap();
    kill_process(node, Signal::KILL).unwrap();
    assert_eq!(ask(&ports.grpc(1), &["get", "key"]).ok(), "kept");

    second.process.kill().unwrap();
    eventually("the orphans to stop", || second.is_silent().then_some(()));
}

#[test]
fn dev_refuses_a_port_in_use_and_somebody_elses_directory() {
    let (directory, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
    let dev = |flags: &[&str]| run(&mut command(directory.path(), &ports, flags), b"");

    let taken = TcpListener::bind(ports.http(1)).unwrap();
    dev(&[]).fails(3, &[&ports.http(1), "--port"]);
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);

    drop(taken);
    std::fs::write(directory.path().join("thesis.txt"), "mine").unwrap();
    dev(&["--data-dir", "."]).fails(2, &["not empty", "thesis.txt"]);
}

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

    /// Stops it as Ctrl-C does.
    fn stop(&mut self) {
        kill_process(Pid::from_child(&self.process), Signal::INT).unwrap();
        assert!(self.process.wait().unwrap().success());
    }

    fn kill_node(&self, index: usize) {
        let pid = self.nodes[index]["pid"].as_i64().unwrap() as i32;
        kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
    }

    fn addresses(&self) -> Vec<&str> {
        let nodes = self.nodes.iter();
        nodes.map(|it| it["address"].as_str().unwrap()).collect()
    }

    fn is_silent(&self) -> bool {
        let refuses = |address| TcpStream::connect(address).is_err();
        self.addresses().into_iter().all(refuses)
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
    let listed = ask(&ports.grpc(0), &["namespace", "list"]).ok();
    assert!(listed.contains("1h, 64.0 MiB"), "{listed}");
    ask(
        &ports.grpc(0),
        &["namespace", "set", "default", "--history", "off"],
    )
    .ok();
    first.stop();
    assert!(first.is_silent());
    assert!(directory.path().join("skerry-data/node1/wal.redb").exists());

    run(&mut dev(&["--groups", "3"]), b"").fails(2, &["2 groups"]);
    run(&mut dev(&["--nodes", "1"]), b"").fails(2, &["3 nodes"]);

    let mut second = Dev::start(dev(&[]));
    second.kill_node(0);
    assert_eq!(ask(&ports.grpc(1), &["get", "key"]).ok(), "kept");
    ask(&ports.grpc(1), &["watch"]).fails(2, &["no history"]);

    second.process.kill().unwrap();
    eventually("the orphans to stop", || second.is_silent().then_some(()));
}

#[test]
fn dev_goes_on_with_the_nodes_that_are_left_until_a_place_is_freed() {
    let (directory, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
    let dev = |flags: &[&str]| Dev::start(command(directory.path(), &ports, flags));
    let left = [1, 2, 3].map(|node| ports.grpc(node));

    let mut first = dev(&["--nodes", "4", "--groups", "1"]);
    ask(&left[0], &["node", "remove", "1"]).ok();
    eventually("the node to stop", || {
        TcpStream::connect(ports.grpc(0)).err()
    });
    ask(&left[0], &["put", "key", "kept"]).ok();
    first.stop();

    for flags in [&[][..], &["--nodes", "4"]] {
        let mut again = dev(flags);
        assert_eq!(again.addresses(), left, "{flags:?}");
        assert_eq!(ask(&left[0], &["get", "key"]).ok(), "kept");
        again.stop();
    }

    std::fs::remove_dir_all(directory.path().join("skerry-data/node1")).unwrap();
    let mut refilled = dev(&["--nodes", "4"]);
    assert_eq!(refilled.addresses()[0], ports.grpc(0));
    assert_eq!(ask(&ports.grpc(0), &["get", "key"]).ok(), "kept");
    refilled.stop();
}

#[test]
fn dev_goes_on_without_a_node_that_was_removed_while_it_was_down() {
    let (directory, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
    let dev = |flags: &[&str]| Dev::start(command(directory.path(), &ports, flags));

    let mut first = dev(&["--nodes", "4", "--groups", "1"]);
    first.kill_node(1);
    ask(&ports.grpc(0), &["node", "remove", "2"]).ok();
    first.stop();

    let mut second = dev(&["--nodes", "3"]);
    assert_eq!(second.addresses(), [0, 2, 3].map(|node| ports.grpc(node)));
    second.stop();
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

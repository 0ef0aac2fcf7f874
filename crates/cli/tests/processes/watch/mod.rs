//! Watches, through the command line, the Rust client and `skerry.v1`.

mod bad_input;
mod command_line;
mod limits;
mod resuming;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use serde_json::Value;
use skerry_client::{Changes, Event, Watch};
use tokio::time::timeout;

use crate::cluster::{Cluster, Run, eventually};
use crate::program::PATIENCE;

/// A running `skerry watch -o json`.
pub struct Watching {
    process: Child,
    lines: Receiver<Value>,
    /// The last that has been read.
    pub token: String,
}

impl Watching {
    /// Returns once the watch has begun.
    pub fn start(cluster: &Cluster, arguments: &[&str]) -> Self {
        let mut command = cluster.command(&[&["watch", "-o", "json"], arguments].concat());
        let command = command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let stdout = BufReader::new(process.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = stdout.lines().map_while(Result::ok);
            lines.try_for_each(|line| sender.send(serde_json::from_str(&line).unwrap()))
        });

        let token = String::new();
        let mut watching = Self {
            process,
            lines,
            token,
        };
        assert_eq!(watching.line()["type"], "progress");
        watching
    }

    fn line(&mut self) -> Value {
        let Ok(line) = self.lines.recv_timeout(PATIENCE) else {
            let _ = self.process.kill();
            panic!("the watch has stopped: {:?}", self.end());
        };
        if let Some(token) = line["token"].as_str() {
            token.clone_into(&mut self.token);
        }
        line
    }

    /// The next events, and the progress after the last of them.
    pub fn events(&mut self, count: usize) -> Vec<Value> {
        let mut events = Vec::new();
        loop {
            match self.line() {
                line if line["type"] != "progress" => events.push(line),
                _ if events.len() >= count => return events,
                _ => {}
            }
        }
    }

    /// Waits for it to exit. Its output is the events that have not been read.
    pub fn end(&mut self) -> Run {
        let status = eventually("the watch to end", || self.process.try_wait().unwrap());
        let mut stderr = String::new();
        let pipe = self.process.stderr.as_mut().unwrap();
        pipe.read_to_string(&mut stderr).unwrap();
        let events = self.lines.iter().filter(|it| it["type"] != "progress");
        let stdout = String::from_iter(events.map(|it| it.to_string()));
        Run {
            code: status.code().unwrap_or(-1),
            bytes: stdout.clone().into_bytes(),
            stdout,
            stderr,
        }
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// A token of this moment, for all of a namespace.
pub fn token_now(cluster: &Cluster, namespace: &str) -> String {
    Watching::start(cluster, &["-n", namespace]).token.clone()
}

pub fn keep_history(cluster: &Cluster, namespace: &str) {
    cluster.ok(&["namespace", "set", namespace, "--history", "1h"]);
}

async fn batch(watch: &mut Watch) -> Changes {
    let next = timeout(PATIENCE, watch.next()).await;
    next.unwrap().unwrap().unwrap()
}

async fn events(watch: &mut Watch, count: usize) -> Vec<Event> {
    let mut events = Vec::new();
    let all = async {
        while events.len() < count {
            events.extend(batch(watch).await.events);
        }
    };
    timeout(PATIENCE, all).await.unwrap();
    events
}

fn metric(cluster: &Cluster, index: usize, series: &str) -> f64 {
    let mut socket = TcpStream::connect(&cluster.nodes[index].http).unwrap();
    let request = b"GET /metrics HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n";
    socket.write_all(request).unwrap();
    let mut page = String::new();
    socket.read_to_string(&mut page).unwrap();
    let mut values = page.lines().filter_map(|it| it.strip_prefix(series));
    let value = values.find_map(|it| it.strip_prefix(' '));
    value
        .unwrap_or_else(|| panic!("no {series} in {page}"))
        .parse()
        .unwrap()
}

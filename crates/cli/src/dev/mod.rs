//! `skerry dev`: a cluster of real processes on loopback, for trying things out.

mod announce;
mod directory;

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use clap::{Args, value_parser};
use skerry_command::history::Retention;
use skerry_local::{LocalCluster, LocalNode, Signal};
use skerry_placement::{ClusterShape, OperatorCommand};

use self::announce::announce;
use self::directory::{Directory, MOST_NODES, is_removed};
use crate::error::{Context, Error, Result};
use crate::globals::Globals;
use crate::signals::interruption;
use crate::{init, output};

const DEFAULT_PORT: u16 = 7400;
const REDIS_OFFSET: u16 = 100;
const HTTP_OFFSET: u16 = 200;
/// Recovering much data, or founding many groups, can take a while.
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// A node gives up on leaving gracefully well before this.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
/// What `default` keeps in a new cluster, so that it can be watched at once.
const HISTORY: Retention = Retention {
    seconds: 60 * 60,
    bytes: Retention::DEFAULT_BYTES,
};

#[derive(Debug, Args)]
pub struct Dev {
    /// How many nodes to run, with any that were removed [default: 3, or as many as there were]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MOST_NODES as i64))]
    nodes: Option<u16>,

    /// How many groups a new cluster starts with [default: 16]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=16_384))]
    groups: Option<u32>,

    /// Where the nodes keep their data between runs
    #[arg(long, value_name = "DIR", default_value = "./skerry-data")]
    data_dir: PathBuf,

    /// Node i, from 0, serves gRPC on this port plus i, Redis 100 higher and HTTP 200 higher
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = value_parser!(u16).range(1..=65_235))]
    port: u16,
}

impl Dev {
    pub async fn run(self, globals: &Globals) -> Result {
        let interrupted = interruption()?;
        init::refuse_cluster_flag(globals)?;
        let directory = Directory(&self.data_dir);
        let nodes = self.nodes(&directory)?;
        let (shape, _lock) = directory.lock(self.groups)?;
        let is_new = directory.is_new()?;

        let mut cluster = start(nodes, globals)?;
        let ended = tokio::select! {
            ended = self.supervise(&mut cluster, globals, shape, is_new) => ended,
            () = interrupted => Ok(()),
        };
        stop(cluster).await;
        ended
    }

    fn nodes(&self, directory: &Directory) -> Result<Vec<LocalNode>> {
        let mut nodes = Vec::new();
        for place in directory.places(self.nodes) {
            let data_dir = directory.node(place);
            if is_removed(&data_dir) {
                note_removal(&data_dir);
                continue;
            }
            nodes.push(LocalNode {
                address: free_address(self.port + place)?,
                redis: free_address(self.port + REDIS_OFFSET + place)?,
                http: free_address(self.port + HTTP_OFFSET + place)?,
                data_dir,
                ..LocalNode::default()
            });
        }
        Ok(nodes)
    }

    /// Initialises the cluster, and then lets it run. Killing or removing a node is a thing to try,
    /// so the others go on without it.
    async fn supervise(
        &self,
        cluster: &mut LocalCluster,
        globals: &Globals,
        shape: ClusterShape,
        is_new: bool,
    ) -> Result {
        wait_until_ready(cluster, globals, shape).await?;
        // Not sooner, since a node that was removed while it was down has only now heard of it.
        let members = cluster.nodes.len();
        if self
            .nodes
            .is_some_and(|wanted| usize::from(wanted) < members)
        {
            return Err(Error::usage(format_args!(
                "{} holds a cluster of {members} nodes; give at least that many, retire some with \
                 `skerry node remove`, or give another --data-dir",
                self.data_dir.display()
            )));
        }

        if members > 0 {
            if is_new {
                keep_history(cluster, globals).await?;
                Directory(&self.data_dir).note_set_up()?;
            }
            announce(&cluster.nodes, globals)?;
        }
        while !cluster.nodes.is_empty() {
            match next_exit(cluster).await {
                (node, _) if is_removed(&node.data_dir) => note_removal(&node.data_dir),
                (node, status) => output::note(why_stopped(&node, status)),
            }
            if !cluster.nodes.is_empty() {
                let endpoints = cluster.addresses().join(",");
                output::note(format_args!("the others go on, at --endpoints {endpoints}"));
            }
        }
        Err(Error::not_done("every node has stopped; run it again"))
    }
}

/// Checks a port here, where the remedy can name this command's own flag.
fn free_address(port: u16) -> Result<String> {
    match TcpListener::bind((Ipv4Addr::LOCALHOST, port)) {
        Ok(_) => Ok(format!("127.0.0.1:{port}")),
        Err(cause) => Err(Error::not_done(format_args!(
            "cannot listen on 127.0.0.1:{port}: {cause}; stop what is using it, or give another \
             --port"
        ))),
    }
}

fn start(nodes: Vec<LocalNode>, globals: &Globals) -> Result<LocalCluster> {
    let program = std::env::current_exe().or_not_done("cannot find this program")?;
    let certs_dir = globals.certs_dir.clone();
    let mut cluster = LocalCluster::new(move || {
        let mut command = Command::new(&program);
        command.envs(certs_dir.iter().map(|it| ("SKERRY_CERTS_DIR", it)));
        // An address that was meant for a single node must not be given to all.
        command.env_remove("SKERRY_ADVERTISE");
        // In a group of its own, so that Ctrl-C reaches it once, by way of this process.
        command.process_group(0);
        command
    });
    cluster.nodes = nodes;
    cluster.join = cluster.addresses();
    for index in 0..cluster.nodes.len() {
        let _ = fs::remove_file(cluster.nodes[index].log_path());
        cluster.spawn(index).or_not_done("cannot start a node")?;
    }
    Ok(cluster)
}

/// Waits until every node serves, or has turned out to be removed.
async fn wait_until_ready(
    cluster: &mut LocalCluster,
    globals: &Globals,
    shape: ClusterShape,
) -> Result {
    loop {
        let addresses = cluster.addresses();
        let ready = async {
            // Each is asked, so that every address that is printed already serves.
            for address in addresses {
                let one = Globals {
                    endpoints: vec![address],
                    timeout: START_TIMEOUT,
                    ..globals.clone()
                };
                init::initialise(&one, shape).await?;
            }
            Ok(())
        };

        let (node, status) = tokio::select! {
            ready = ready => return ready,
            exit = next_exit(cluster) => exit,
        };
        if !is_removed(&node.data_dir) {
            return Err(Error::not_done(why_stopped(&node, status)));
        }
        note_removal(&node.data_dir);
    }
}

async fn keep_history(cluster: &LocalCluster, globals: &Globals) -> Result {
    let own = Globals {
        endpoints: cluster.addresses(),
        timeout: START_TIMEOUT,
        ..globals.clone()
    };
    let command = OperatorCommand::SetHistory {
        namespace: "default".to_owned(),
        retention: Some(HISTORY),
    };
    own.admin().await?.run(command, |_| ()).await?;
    Ok(())
}

/// Waits for a node to exit, and takes it out of the cluster.
async fn next_exit(cluster: &mut LocalCluster) -> (LocalNode, ExitStatus) {
    loop {
        for (index, node) in cluster.nodes.iter_mut().enumerate() {
            if let Some(status) = node.process.as_mut().and_then(|it| it.exit_status()) {
                return (cluster.nodes.remove(index), status);
            }
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

fn why_stopped(node: &LocalNode, status: ExitStatus) -> String {
    let log = node.log();
    let error = log.lines().rev().find_map(|it| it.strip_prefix("error: "));
    let see_log = format!("see {}", node.log_path().display());
    let why = error.unwrap_or(&see_log);
    format!("the node at {} has stopped ({status}): {why}", node.address)
}

fn note_removal(data_dir: &Path) {
    output::note(format_args!(
        "note: the node of {} has been removed from the cluster, and no longer runs; once that \
         directory is deleted, --nodes can bring a new node in its place",
        data_dir.display()
    ));
}

/// A node that has not stopped in time is killed.
async fn stop(mut cluster: LocalCluster) {
    for index in 0..cluster.nodes.len() {
        let _ = cluster.signal(index, Signal::TERM);
    }
    let stopped = async {
        while !cluster.nodes.is_empty() {
            next_exit(&mut cluster).await;
        }
    };
    let _ = tokio::time::timeout(STOP_TIMEOUT, stopped).await;
}

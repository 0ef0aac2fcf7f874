//! Clusters of real processes on loopback, which the harness starts, disturbs and removes.

mod cgroup;
mod etcd;
pub mod operator;
pub mod process;
mod proxy;
mod redis;
mod scratch;
mod sockets;
pub mod syscalls;
pub mod usage;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use skerry_local::{LocalCluster, LocalNode, Signal};
use skerry_placement::{ClusterShape, Status};
use skerry_text::units;

use cgroup::Cgroup;
pub use cgroup::SMALLEST_SHARE;
pub use etcd::EtcdCluster;
use operator::{Nodes, Operator};
use process::free_address;
pub use proxy::Cuts;
use proxy::Network;
pub use redis::RedisServer;
pub use scratch::{Directory, ScratchDir};
use usage::{Metrics, Usage};

use crate::access::Access;
use crate::dimension::Dimension;
use crate::interrupt;
use crate::report::figure;

/// How long a cluster may take to reach a state that it should reach at once.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// What a local cluster is made of.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Shape {
    pub nodes: usize,
    pub groups: u32,
    /// Each node's `--memory`.
    pub memory: u64,
    /// The share of a core that each node is held to.
    pub cpu: Option<f64>,
    /// Whether its namespace keeps the history that watches need.
    #[serde(default)]
    pub history: bool,
    /// Whether the nodes serve the Redis protocol.
    #[serde(skip)]
    pub redis: bool,
    /// Whether the nodes stand behind proxies, so that links can be cut.
    #[serde(skip)]
    pub proxied: bool,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            nodes: 3,
            groups: 16,
            memory: 1 << 30,
            cpu: None,
            history: false,
            redis: false,
            proxied: false,
        }
    }
}

/// A local cluster. Nodes are named by their position here, which is not their id.
pub struct Cluster {
    shape: Shape,
    local: LocalCluster,
    /// What each node's earlier processes used.
    past: Vec<Usage>,
    network: Option<Network>,
    /// These are last, so that they are removed once the processes have gone.
    cgroups: Vec<Cgroup>,
    directory: Directory,
}

impl Cluster {
    /// Starts and initialises it, and waits until it is healthy.
    pub fn start(scratch: &ScratchDir, shape: Shape) -> Result<Self> {
        let mut cluster = Self {
            shape,
            local: LocalCluster::new(process::skerry()?),
            past: Vec::new(),
            cgroups: Vec::new(),
            network: shape.proxied.then(Network::new).transpose()?,
            directory: scratch.directory()?,
        };
        for _ in 0..shape.nodes {
            cluster.plan_node()?;
        }
        cluster.local.join = cluster.endpoints();
        cluster.revive_all()?;

        let operator = cluster.operator().within(PATIENCE);
        let (groups, replicas) = (shape.groups, 3);
        let initialised = operator.init(&cluster.endpoints(), ClusterShape { groups, replicas });
        cluster.check_alive()?;
        initialised?;
        cluster.wait_until_healthy()?;
        if shape.history {
            operator.keep_history()?;
        }
        Ok(cluster)
    }

    pub fn len(&self) -> usize {
        self.local.nodes.len()
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.local.addresses()
    }

    pub fn redis_endpoints(&self) -> Vec<String> {
        let nodes = self.local.nodes.iter();
        nodes.map(|node| node.redis.to_string()).collect()
    }

    pub fn data_dirs(&self) -> impl Iterator<Item = &Path> {
        self.local.nodes.iter().map(|node| node.data_dir.as_path())
    }

    pub fn access(&self) -> Access {
        Access::local(self.endpoints())
    }

    pub fn operator(&self) -> Operator {
        Operator::new(self.access())
    }

    /// The node that leads the most groups.
    pub fn busiest(&self) -> Result<usize> {
        let status = self.operator().status()?;
        let address = &status.busiest()?.address;
        let position = self.endpoints().iter().position(|ours| ours == address);
        position.with_context(|| format!("{address} is not a node of the local cluster"))
    }

    /// Starts one more node, on an empty directory.
    pub fn add_node(&mut self) -> Result<()> {
        self.plan_node()?;
        self.revive(self.local.nodes.len() - 1)
    }

    /// Starts a node's process, and waits until it listens.
    pub fn revive(&mut self, node: usize) -> Result<()> {
        self.spawn(node)?;
        self.wait_until_listening(node)
    }

    /// Starts every node that has no process, all at once.
    pub fn revive_all(&mut self) -> Result<()> {
        for node in 0..self.len() {
            if self.local.nodes[node].process.is_none() {
                self.spawn(node)?;
            }
        }
        (0..self.len()).try_for_each(|node| self.wait_until_listening(node))
    }

    /// Starts every node that is down by the harness's doing, or that has obeyed a signal.
    pub fn heal(&mut self) -> Result<()> {
        for node in &mut self.local.nodes {
            node.process
                .take_if(|it| it.exit_status().is_some_and(|status| status.success()));
        }
        self.revive_all()?;
        self.wait_until_healthy()
    }

    /// Ends these nodes with SIGKILL, all at once.
    pub fn kill(&mut self, nodes: &[usize]) -> Result<()> {
        nodes.iter().for_each(|&node| self.note_usage(node));
        for &node in nodes {
            self.signal(node, Signal::KILL)?;
        }
        nodes.iter().for_each(|&node| self.local.kill(node));
        Ok(())
    }

    /// Ends a node with SIGTERM, and waits for it.
    pub fn terminate(&mut self, node: usize) -> Result<()> {
        self.note_usage(node);
        self.signal(node, Signal::TERM)?;
        Ok(self.local.wait_for_exit(node).map(drop)?)
    }

    /// Stops a node with SIGSTOP for a while.
    pub fn freeze(&mut self, node: usize, duration: Duration) -> Result<()> {
        self.signal(node, Signal::STOP)?;
        let paused = interrupt::pause(duration);
        self.signal(node, Signal::CONT).and(paused)
    }

    /// Cuts some links for a while.
    pub fn partition(&self, cuts: Cuts, duration: Duration) -> Result<()> {
        let network = self.network.as_ref().context("the nodes have no proxies")?;
        network.cut(cuts);
        let paused = interrupt::pause(duration);
        network.cut(Cuts::new());
        paused
    }

    /// Fails if a node has exited unasked.
    pub fn check_alive(&mut self) -> Result<()> {
        (0..self.len()).try_for_each(|node| self.check_node(node))
    }

    pub fn wait_until_healthy(&mut self) -> Result<()> {
        let nodes = self.len();
        self.wait_until("the cluster to be healthy", PATIENCE, |status| {
            status.healthy && status.up().count() == nodes
        })
    }

    pub fn wait_until(
        &mut self,
        what: &str,
        patience: Duration,
        holds: impl Fn(&Status) -> bool,
    ) -> Result<()> {
        let operator = self.operator();
        let mut last = String::new();
        let waited = interrupt::wait_for(what, patience, || {
            last.clear();
            self.check_alive()?;
            let status = operator.status();
            last = match &status {
                Ok(status) => format!("{status:?}"),
                Err(error) => format!("{error:#}"),
            };
            Ok(status.ok().filter(&holds).map(drop))
        });
        interrupt::check()?;
        match waited {
            Err(error) if !last.is_empty() => bail!("{error}; last seen: {last}"),
            other => other,
        }
    }

    /// Each node's totals, over all the processes that it has had.
    pub fn usage(&self) -> Vec<Usage> {
        (0..self.len()).map(|node| self.usage_of(node)).collect()
    }

    /// What the kernel knows of each running process. Reading it does not wake them.
    pub fn process_usage(&self) -> Vec<Usage> {
        let processes = self.local.nodes.iter().flat_map(|node| &node.process);
        processes.map(|it| Usage::of_process(it.id())).collect()
    }

    /// Stops the nodes, and leaves their data and logs behind.
    pub fn keep(mut self) -> PathBuf {
        self.directory.keep();
        self.directory.path().to_owned()
    }

    fn plan_node(&mut self) -> Result<()> {
        let (position, listen) = (self.len(), free_address()?);
        let proxy = self
            .network
            .as_ref()
            .map(|it| it.add_proxy(position, listen));
        let redis = self.shape.redis.then(free_address).transpose()?;
        self.local.nodes.push(LocalNode {
            address: listen.to_string(),
            proxy: proxy.transpose()?.map(|it| it.to_string()),
            http: free_address()?.to_string(),
            redis: redis.map_or_else(String::new, |it| it.to_string()),
            data_dir: self.directory.path().join(format!("node-{position}")),
            flags: vec![format!("--memory={}", self.shape.memory)],
            ..LocalNode::default()
        });
        self.past.push(Usage::default());
        if let Some(cores) = self.shape.cpu {
            self.cgroups
                .push(Cgroup::new(&position.to_string(), cores)?);
        }
        Ok(())
    }

    fn spawn(&mut self, node: usize) -> Result<()> {
        let process = self.local.spawn(node)?;
        if let Some(network) = &self.network {
            network.identify(node, process);
        }
        self.cgroups.get(node).map_or(Ok(()), |it| it.add(process))
    }

    fn wait_until_listening(&mut self, node: usize) -> Result<()> {
        self.local.wait_until_listening(node)?;
        self.check_alive()
    }

    fn signal(&mut self, node: usize, signal: Signal) -> Result<()> {
        self.check_node(node)?;
        Ok(self.local.signal(node, signal)?)
    }

    /// A signal may have been sent to the nodes too, and is then the better explanation.
    fn check_node(&mut self, node: usize) -> Result<()> {
        let process = self.local.nodes[node].process.as_mut();
        let alive = process.map_or(Ok(()), |it| it.check_alive());
        alive.or_else(|error| interrupt::check().and(Err(error.into())))
    }

    /// Comes before a node's process ends.
    fn note_usage(&mut self, node: usize) {
        self.past[node] = Usage {
            memory: 0,
            ..self.usage_of(node)
        };
    }

    fn usage_of(&self, node: usize) -> Usage {
        let Some(process) = self.local.nodes[node].pid() else {
            return self.past[node];
        };
        let metrics = Metrics::scrape(&self.local.nodes[node].http);
        self.past[node].and(Usage {
            fsyncs: metrics.count("skerry_log_fsyncs_total"),
            elections: metrics.count("skerry_elections_total"),
            handovers: metrics.count("skerry_handovers_total"),
            envelopes: metrics.count("skerry_envelopes_sent_total"),
            messages: metrics.count("skerry_messages_sent_total"),
            allocations: metrics.count("skerry_allocations_total"),
            allocated_bytes: metrics.count("skerry_allocated_bytes_total"),
            ..Usage::of_process(process)
        })
    }
}

impl Shape {
    /// The cluster, in a sentence that gives no value for what a sweep varies.
    pub fn describe_without(&self, varied: Option<Dimension>) -> String {
        let nodes = match varied {
            Some(Dimension::Nodes) => "local nodes".to_owned(),
            _ => units::count(self.nodes as u64, "local node"),
        };
        let groups = match varied {
            Some(Dimension::Groups) => String::new(),
            _ => format!(" with {}", units::count(self.groups.into(), "group")),
        };
        let share = (self.cpu).map_or(String::new(), |it| format!(" and {it} cores"));
        let memory = figure::bytes(self.memory as f64);
        let history = if self.history { " History is on." } else { "" };
        format!("Cluster: {nodes}{groups}, and {memory} of memory{share} for each node.{history}")
    }
}

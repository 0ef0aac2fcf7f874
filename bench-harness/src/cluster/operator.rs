//! Operates a cluster through `skerry.admin.v1`, from blocking code.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use skerry_admin::Admin;
use skerry_command::history::Retention;
use skerry_placement::{
    ClusterShape, GroupSummary, Location, NodeState, NodeSummary, OperatorCommand, Status,
};

use crate::access::Access;
use crate::interrupt::{self, Interrupted};

/// Makes requests of one cluster, each on a connection of its own.
#[derive(Clone)]
pub struct Operator {
    access: Access,
    /// How long a request may take in all, before it is dropped.
    limit: Duration,
}

/// What the harness asks of a cluster's status.
pub trait Nodes {
    fn up(&self) -> impl Iterator<Item = &NodeSummary>;

    /// How far apart the nodes that are up are in some count.
    fn spread(&self, count: fn(&NodeSummary) -> usize) -> usize {
        let counts = || self.up().map(count);
        counts().max().unwrap_or(0) - counts().min().unwrap_or(0)
    }

    /// The node that leads the most groups.
    fn busiest(&self) -> Result<&NodeSummary> {
        let busiest = self.up().max_by_key(|node| node.leaders);
        busiest.context("no node is up")
    }
}

impl Nodes for Status {
    fn up(&self) -> impl Iterator<Item = &NodeSummary> {
        self.nodes.iter().filter(|node| node.state == NodeState::Up)
    }
}

impl Operator {
    pub fn new(access: Access) -> Self {
        let limit = Duration::from_secs(30 * 60);
        Self { access, limit }
    }

    pub fn within(self, limit: Duration) -> Self {
        Self { limit, ..self }
    }

    pub fn init(&self, endpoints: &[String], shape: ClusterShape) -> Result<()> {
        self.block_on(async {
            let client = self.access.builder().connect_lazily();
            Ok(Admin::init(&client, endpoints, shape, |_| ())
                .await
                .map(drop)?)
        })
    }

    pub fn run(&self, command: OperatorCommand) -> Result<()> {
        let doing = format!("{command:?} failed");
        let outcome = self.ask(async |admin| admin.run(command, |_| ()).await);
        outcome.map(drop).context(doing)
    }

    pub fn pause_balancer(&self, paused: bool) -> Result<()> {
        let (name, value) = ("balancer.paused".to_owned(), paused.to_string());
        self.run(OperatorCommand::SetSetting { name, value })
    }

    /// Keeps an hour of it, within the default limit of bytes.
    pub fn keep_history(&self) -> Result<()> {
        self.run(OperatorCommand::SetHistory {
            namespace: self.access.namespace.clone(),
            retention: Some(Retention {
                seconds: 60 * 60,
                bytes: Retention::DEFAULT_BYTES,
            }),
        })
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(async |admin| admin.status().await)
    }

    pub fn groups(&self) -> Result<Vec<GroupSummary>> {
        self.ask(async |admin| admin.groups().await)
    }

    pub fn locate(&self, key: &[u8]) -> Result<Location> {
        self.ask(async |admin| admin.locate("default", key).await)
    }

    pub fn verify(&self) -> Result<()> {
        let problems = self
            .ask(async |admin| admin.verify(|_, _| ()).await)?
            .problems;
        ensure!(problems.is_empty(), "replicas do not agree: {problems:?}");
        Ok(())
    }

    pub fn back_up(&self, file: &Path) -> Result<()> {
        let never = std::future::pending();
        let saved = self.ask(async |it| skerry_backup::save(it.client(), file, never, drop).await);
        saved.map(drop)
    }

    fn ask<T>(&self, request: impl AsyncFnOnce(Admin) -> skerry_admin::Result<T>) -> Result<T> {
        self.block_on(async {
            let client = self.access.builder().connect().await?;
            Ok(request(Admin::new(client)).await?)
        })
    }

    /// A request that is dropped half way is what a command that is killed looks like to the cluster.
    fn block_on<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        interrupt::runtime()?.block_on(async {
            tokio::select! {
                answer = request => answer,
                () = tokio::time::sleep(self.limit) => bail!("it took over {:?}", self.limit),
                () = interrupt::arrival() => bail!(Interrupted),
            }
        })
    }
}

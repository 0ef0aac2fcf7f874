//! The list of commands, and the way from each to its module.

use clap::{Parser, Subcommand};

use crate::error::{Context, Result};
use crate::globals::Globals;
use crate::{backup, data, import, manual, operate};

const EXIT_STATUSES: &str = "\
Exit status: 0 done; 1 a plain no (key absent, condition failed, check failed);
2 bad usage or input; 3 not done (unavailable, refused); 4 outcome unknown.";

/// A strongly consistent key-value store that grows by adding nodes
#[derive(Debug, Parser)]
#[command(name = "skerry", version, after_help = EXIT_STATUSES)]
pub struct CommandLine {
    #[command(subcommand)]
    command: Invocation,
    #[command(flatten)]
    globals: Globals,
}

#[derive(Debug, Subcommand)]
enum Invocation {
    // Running.
    /// Run a cluster on this machine, for trying things out
    Dev(crate::dev::Dev),
    /// Run one node
    Start(crate::start::Start),
    /// Make a cluster of the waiting nodes in a node's --join list
    Init(crate::init::Init),
    /// Make certificates
    #[command(subcommand)]
    Cert(crate::cert::Cert),
    /// Add and remove users, and set their rights
    #[command(subcommand)]
    User(crate::user::User),

    // Data.
    /// Write a key
    Put(data::Put),
    /// Print a key's value, or every key with a prefix
    Get(data::Get),
    /// Delete a key, or every key with a prefix, a page at a time; an empty prefix asks first
    #[command(visible_alias = "del")]
    Delete(data::Delete),
    /// Add to the end of a value
    Append(data::Append),
    /// Add to a number, and print the sum
    Incr(data::Increment),
    /// Print how long a key has left to live
    Ttl(data::Ttl),
    /// Set how long a key has left to live
    Expire(data::Expire),
    /// Have a key never expire
    Persist(data::Persist),
    /// List or count keys
    Scan(data::Scan),
    /// Print the changes to a key, a prefix or a range as they happen
    Watch(data::Watch),
    /// Run a transaction on any keys of one namespace
    Txn(data::Transaction),
    /// Load JSON Lines, CSV, TSV or a dump of etcd, after checking all of it
    Import(import::Import),
    /// Print a namespace as JSON Lines
    Export(data::Export),
    /// Write every namespace, as of one instant, to a file
    Backup(backup::Backup),
    /// Load a backup into empty namespaces, after checking all of it
    Restore(backup::Restore),

    // Operating.
    /// Show the cluster's health and its nodes; exits with 1 unless it is healthy
    Status(operate::Status),
    /// Wait until the cluster is healthy, or balanced; exits with 1 if it stops getting nearer
    Wait(operate::Wait),
    /// Show a key's bucket, group, leader and replicas
    Locate(operate::Locate),
    /// List, show, split and move groups
    #[command(subcommand)]
    Group(operate::GroupCommand),
    /// Move, even out and pin leaders
    #[command(subcommand)]
    Leader(operate::Leader),
    /// List, check, drain, weight and remove nodes
    #[command(subcommand)]
    Node(operate::Node),
    /// List the keys that transactions have locked, and what they wait for
    #[command(subcommand)]
    Lock(operate::Lock),
    /// Watch, pause and resume the balancer
    #[command(subcommand)]
    Balancer(operate::Balancer),
    /// Read and change the cluster's settings
    #[command(subcommand)]
    Config(operate::Config),
    /// Create, list, change and drop namespaces
    #[command(subcommand)]
    Namespace(operate::Namespace),
    /// Check that each group's replicas hold the same data
    Verify(operate::Verify),
    /// Bring back groups whose quorum is lost for good; may lose acknowledged writes, or
    /// part of a transaction across groups
    Recover(operate::Recover),
    /// See how far a rolling upgrade has come, and finalize it
    #[command(subcommand)]
    Upgrade(operate::Upgrade),
    /// Mend the cluster's time after its clocks were ahead
    #[command(subcommand)]
    Clock(operate::Clock),

    // Benchmarking.
    /// Measure a cluster, compare it with etcd or Redis, or check it under faults
    #[command(subcommand)]
    Bench(skerry_bench::Bench),

    // The manual.
    /// Print a completion script for a shell
    Completions(manual::Completions),
    /// Write the man pages to a directory
    ManPages(manual::ManPages),
    /// Print this program's version; `skerry node list` shows the nodes'
    Version(manual::Version),
}

impl CommandLine {
    /// Runs the command to its end.
    pub fn run(self) -> Result {
        let globals = &self.globals;
        match self.command {
            // Running.
            Invocation::Dev(command) => block_on(command.run(globals)),
            Invocation::Start(command) => command.run(globals),
            Invocation::Init(command) => block_on(command.run(globals)),
            Invocation::Cert(command) => command.run(globals),
            Invocation::User(command) => block_on(command.run(globals)),

            // Data.
            Invocation::Put(command) => block_on(command.run(globals)),
            Invocation::Get(command) => block_on(command.run(globals)),
            Invocation::Delete(command) => block_on(command.run(globals)),
            Invocation::Append(command) => block_on(command.run(globals)),
            Invocation::Incr(command) => block_on(command.run(globals)),
            Invocation::Ttl(command) => block_on(command.run(globals)),
            Invocation::Expire(command) => block_on(command.run(globals)),
            Invocation::Persist(command) => block_on(command.run(globals)),
            Invocation::Scan(command) => block_on(command.run(globals)),
            Invocation::Watch(command) => block_on(command.run(globals)),
            Invocation::Txn(command) => block_on(command.run(globals)),
            Invocation::Import(command) => block_on(command.run(globals)),
            Invocation::Export(command) => block_on(command.run(globals)),
            Invocation::Backup(command) => block_on(command.run(globals)),
            Invocation::Restore(command) => block_on(command.run(globals)),

            // Operating.
            Invocation::Status(command) => block_on(command.run(globals)),
            Invocation::Wait(command) => block_on(command.run(globals)),
            Invocation::Locate(command) => block_on(command.run(globals)),
            Invocation::Group(command) => block_on(command.run(globals)),
            Invocation::Leader(command) => block_on(command.run(globals)),
            Invocation::Node(command) => block_on(command.run(globals)),
            Invocation::Lock(command) => block_on(command.run(globals)),
            Invocation::Balancer(command) => block_on(command.run(globals)),
            Invocation::Config(command) => block_on(command.run(globals)),
            Invocation::Namespace(command) => block_on(command.run(globals)),
            Invocation::Verify(command) => block_on(command.run(globals)),
            Invocation::Recover(command) => block_on(command.run(globals)),
            Invocation::Upgrade(command) => block_on(command.run(globals)),
            Invocation::Clock(command) => block_on(command.run(globals)),

            // Benchmarking.
            Invocation::Bench(command) => crate::bench::run(&command, globals),

            // The manual.
            Invocation::Completions(command) => command.run(),
            Invocation::ManPages(command) => command.run(),
            Invocation::Version(command) => command.run(globals),
        }
    }
}

/// Runs a command that talks to a cluster. One thread is enough for that, and wakes no others.
pub fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .or_not_done("cannot start the runtime")?;
    let result = runtime.block_on(command);
    // Dropping the runtime would wait for the lookup of a dead node's name to time out.
    runtime.shutdown_background();
    result
}

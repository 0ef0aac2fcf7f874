//! The list of commands, and the way from each to its module.

use clap::{Parser, Subcommand};

use crate::error::{Context, Result};
use crate::globals::Globals;
use crate::manual;

const EXIT_STATUSES: &str = "\
Exit status: 0 done; 1 a plain no (key absent, condition failed, check failed);
2 bad usage or input; 3 not done (unavailable, refused); 4 outcome unknown.";

/// A strongly consistent key-value store that grows by adding nodes
#[derive(Debug, Parser)]
#[command(name = "skerry", version, after_help = EXIT_STATUSES)]
pub struct CommandLine {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

#[derive(Debug, Subcommand)]
enum Command {
    // Running.

    // Data.

    // Operating.

    // Benchmarking.

    // The manual.
    /// Print a completion script for a shell
    Completions(manual::Completions),
}

impl CommandLine {
    /// Runs the command to its end.
    pub fn run(self) -> Result {
        let globals = &self.globals;
        match self.command {
            // Running.

            // Data.

            // Operating.

            // Benchmarking.

            // The manual.
            Command::Completions(command) => command.run(),
        }
    }
}

/// Runs a command that talks to a cluster. One thread is enough for that, and wakes no others.
pub fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .or_not_done("cannot start the runtime")?
        .block_on(command)
}

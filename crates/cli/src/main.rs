//! The `skerry` binary: the command line, and the node that `skerry start` runs.
//!
//! Each command lives in a module of its own. What they share is in [`globals`] (the flags),
//! [`error`] (the exit statuses) and [`output`] (tables, JSON and users' text).

mod backup;
mod bench;
mod command;
mod confirm;
mod connect;
mod data;
mod error;
mod globals;
mod import;
mod load;
mod manual;
mod output;
mod progress;
mod units;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match command::CommandLine::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => error.report(),
    }
}

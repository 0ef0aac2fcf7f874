//! The flags that several subcommands share.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};
use skerry_text::units::{parse_any_duration, parse_size};

use crate::cluster::{SMALLEST_SHARE, ScratchDir, Shape};
use crate::machine::{Machine, file_system};
use crate::measure::Spec;
use crate::report::progress;
use crate::workload::{Distribution, MOST_KEYS, Mix};

pub const MOST_NODES: u64 = 32;
pub const MOST_GROUPS: u64 = 16_384;
pub const MOST_IN_FLIGHT: u64 = 1_000_000;
pub const HIGHEST_RATE: u64 = 100_000_000;
/// Half of what a dataset can name, which leaves room for inserts.
pub const MOST_FIRST_KEYS: u64 = MOST_KEYS / 2;
pub const LARGEST_VALUE: u64 = 4 << 20;

/// The most requests that an open loop has in flight. The rest wait, and their clocks run.
pub const OPEN_LOOP_IN_FLIGHT: usize = 8192;
const LONGEST_RUN: Duration = Duration::from_secs(365 * 24 * 60 * 60);

#[derive(Clone, Debug, Args)]
pub struct LoadFlags {
    /// The mix of operations; the letters are YCSB's workloads
    #[arg(long, default_value = "put")]
    workload: Mix,

    /// How requests are spread over the keys [default: the workload's own]
    #[arg(long)]
    distribution: Option<Distribution>,

    /// How many keys, or accounts
    #[arg(
        long,
        visible_alias = "accounts",
        value_name = "N",
        default_value_t = 100_000
    )]
    #[arg(value_parser = value_parser!(u64).range(1..=MOST_FIRST_KEYS))]
    keys: u64,

    /// The size of each value
    #[arg(long, value_name = "SIZE", default_value = "256", value_parser = value_size)]
    value_size: usize,

    /// Keep this many requests in flight: a closed loop
    #[arg(long, value_name = "N", default_value_t = 512, conflicts_with = "rate")]
    #[arg(value_parser = value_parser!(u64).range(1..=MOST_IN_FLIGHT))]
    concurrency: u64,

    /// Send this many requests a second, and time each from when it was due: an open loop
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=HIGHEST_RATE))]
    rate: Option<u64>,

    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = positive_duration)]
    duration: Duration,

    /// How long to run before measuring
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = duration)]
    warm_up: Duration,

    /// Send each operation as a plain gRPC call, with no batching or routing in the client
    #[arg(long)]
    unary: bool,

    /// With --unary, send each put and get to its leader
    #[arg(long, requires = "unary")]
    direct: bool,

    /// Send batches to the leaders on the stream of skerry.v1, as a client in any language can
    #[arg(long, conflicts_with = "unary")]
    stream: bool,

    /// Count the system calls of local nodes, with perf, which usually needs root
    #[arg(long)]
    count_syscalls: bool,

    /// Write every key first even if the workload only puts
    #[arg(long)]
    preload: bool,

    /// How many threads make the load, each with a client of its own
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=256))]
    threads: u16,

    /// Also write the result as one self-contained page
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
}

impl LoadFlags {
    pub fn spec(&self) -> Spec {
        Spec {
            workload: self.workload,
            distribution: self.distribution.unwrap_or(self.workload.distribution()),
            keys: self.keys,
            value_size: self.value_size,
            concurrency: match self.rate {
                Some(_) => OPEN_LOOP_IN_FLIGHT,
                None => self.concurrency as usize,
            },
            rate: self.rate,
            threads: self.threads.into(),
            unary: self.unary,
            direct: self.direct,
            stream: self.stream,
            count_syscalls: self.count_syscalls,
            batch: None,
            preload: self.preload,
            warm_up: self.warm_up,
            duration: self.duration,
        }
    }
}

#[derive(Clone, Debug, Args)]
pub struct ClusterFlags {
    /// Start a cluster of this many nodes on loopback, and remove it afterwards
    #[arg(long, value_name = "NODES", num_args = 0..=1, default_missing_value = "3")]
    #[arg(value_parser = value_parser!(u64).range(1..=MOST_NODES))]
    pub local: Option<u64>,

    /// How many groups a local cluster has [default: 16]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MOST_GROUPS))]
    pub groups: Option<u64>,

    /// The memory budget of each local node [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,

    /// Hold each local node to this share of a core, such as 0.14; it needs root
    #[arg(long, value_name = "CORES", value_parser = cores)]
    pub cpu: Option<f64>,

    /// Have a local cluster keep the history that watches need
    #[arg(long)]
    pub history: bool,

    #[command(flatten)]
    pub scratch: Scratch,
}

impl ClusterFlags {
    /// A flag that was given and means nothing on the user's cluster.
    pub fn local_only(&self, spec: &Spec) -> Option<&'static str> {
        let flags = [
            ("--groups", self.groups.is_some()),
            ("--memory", self.memory.is_some()),
            ("--cpu", self.cpu.is_some()),
            ("--history", self.history),
            ("--count-syscalls", spec.count_syscalls),
        ];
        flags
            .into_iter()
            .find_map(|(flag, is_given)| is_given.then_some(flag))
    }

    /// The shape asked for, with `default` for the rest.
    pub fn shape(&self, default: Shape) -> Shape {
        Shape {
            nodes: self.local.map_or(default.nodes, |nodes| nodes as usize),
            groups: self.groups.map_or(default.groups, |groups| groups as u32),
            memory: self.memory.unwrap_or(default.memory),
            cpu: self.cpu,
            history: self.history || default.history,
            ..default
        }
    }
}

#[derive(Clone, Debug, Args)]
pub struct Scratch {
    /// Where local clusters keep their data while they run [default: the temporary directory]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
}

impl Scratch {
    pub fn scratch(&self) -> ScratchDir {
        ScratchDir(self.scratch.clone().unwrap_or_else(std::env::temp_dir))
    }

    /// Checks that a local cluster can be measured there.
    pub fn open(&self) -> Result<(ScratchDir, Machine)> {
        let scratch = self.scratch();
        scratch.directory()?;
        if file_system(&scratch.0).is_some_and(|kind| kind == "tmpfs") {
            progress(format!(
                "warning: {} is in memory, where an fsync costs nothing; give --scratch DIR on a disk",
                scratch.0.display()
            ));
        }
        let machine = Machine::describe(&scratch.0);
        Ok((scratch, machine))
    }
}

fn cores(text: &str) -> Result<f64, String> {
    let cores = text
        .parse()
        .ok()
        .filter(|it| (SMALLEST_SHARE..=1024.0).contains(it));
    cores.ok_or_else(|| format!("give a number from {SMALLEST_SHARE} to 1024"))
}

fn value_size(text: &str) -> Result<usize, String> {
    match parse_size(text)? {
        size @ ..=LARGEST_VALUE => Ok(size as usize),
        size => Err(format!(
            "{size} bytes is past the limit of 4 MiB for a value"
        )),
    }
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = parse_any_duration(text);
    (duration.filter(|&duration| duration <= LONGEST_RUN))
        .ok_or_else(|| "give a number and a unit, such as 500ms or 2m, of up to a year".to_owned())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        Duration::ZERO => Err("give a duration above zero, such as 10s".to_owned()),
        duration => Ok(duration),
    }
}

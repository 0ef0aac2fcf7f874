//! `skerry bench targets`: every measured claim that Skerry makes, as one Markdown table.

mod availability;
mod capacity;
mod deletions;
mod row;
mod scaling;
mod sessions;
mod soak;
mod speed;
mod tools;
mod transfers;
mod watch;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use clap::{Args, ValueEnum};
use serde_json::json;
use skerry_text::units;

use row::Row;

use crate::cluster::{EtcdCluster, ScratchDir};
use crate::flags::Scratch;
use crate::interrupt::{self, Interrupted};
use crate::measure::Spec;
use crate::report::chart::{LineChart, on_paper};
use crate::report::{Output, figure, print, print_json, progress};
use crate::rounds::{Results, Rounds, Variant};
use crate::{Context, Partial};

#[derive(Debug, Args)]
pub struct Targets {
    /// Run only these experiments, in this order
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    only: Vec<Experiment>,

    /// Leave these experiments out
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    skip: Vec<Experiment>,

    /// Multiply durations and amounts of data by this, from 0.01 to 10; below 0.5, run one round
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = scale)]
    scale: f64,

    /// Also draw the rates as a chart
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,

    /// Also draw how the rates grow with the nodes
    #[arg(long, value_name = "FILE.svg")]
    scaling_chart: Option<PathBuf>,

    #[command(flatten)]
    scratch: Scratch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Experiment {
    /// Batched and unary puts against etcd, and writes for each fsync.
    Puts,
    /// Linearizable gets against etcd.
    Gets,
    /// A lone put, 16 in flight, and large values, against etcd.
    Latency,
    /// Transactions across groups, against puts and etcd, and on hot accounts.
    Transfers,
    /// The delay of events against etcd, the cost of history, and a quiet watch.
    Watch,
    /// The slowest requests under a steady load.
    Steady,
    /// 256 groups against 16.
    Groups,
    /// The rates of 3, 6 and 9 nodes, each held to a share of a core.
    Nodes,
    /// 10,000 idle groups.
    Idle,
    /// 5 million keys: puts, a restart, and a join that moves 1 GiB.
    Large,
    /// Ten times too many requests in flight.
    Overload,
    /// The memory of large outcomes, and of a million clients.
    Sessions,
    /// Space and speed after large deletions.
    Deletions,
    /// A leader's process killed, and frozen.
    Failover,
    /// A transfer, a drain, a rebalance and a rolling restart.
    Moves,
    /// Hot groups, rebalanced by load.
    Hot,
    /// How long a backup holds requests up.
    Backup,
    /// Import against the harness's puts.
    Import,
    /// Import, export, backup and restore of ten times the rows.
    Files,
    /// redis-benchmark against Redis.
    Redis,
    /// A node's return, then 10 minutes of overwrites.
    Soak,
}

impl Experiment {
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

fn scale(text: &str) -> Result<f64, String> {
    let factor = text.parse().ok().filter(|it| (0.01..=10.0).contains(it));
    factor.ok_or_else(|| "give a number from 0.01 to 10".to_owned())
}

/// What the experiments work with, and where their rows go.
struct Lab {
    scratch: ScratchDir,
    scale: f64,
    /// Whether rows are printed as they come.
    live: bool,
    rows: Vec<Row>,
    scaling: Option<LineChart>,
}

impl Lab {
    /// The load that the targets assume unless they say otherwise.
    fn spec(&self) -> Spec {
        Spec {
            keys: self.amount(100_000),
            warm_up: self.time(1),
            duration: self.time(5),
            ..Spec::default()
        }
    }

    fn time(&self, seconds: u64) -> Duration {
        Duration::from_secs(seconds).mul_f64(self.scale)
    }

    fn amount(&self, full: u64) -> u64 {
        (full as f64 * self.scale).round() as u64
    }

    fn rounds(&self) -> u32 {
        if self.scale < 0.5 { 1 } else { 3 }
    }

    fn alternate<const N: usize>(&self, variants: [Variant; N]) -> Result<[Results; N]> {
        let all_results = Rounds::of(&self.scratch, &variants, self.rounds())?.whole()?;
        Ok(std::array::from_fn(|index| all_results[index].clone()))
    }

    fn add(&mut self, row: Row) -> Result<()> {
        // A run that a signal has cut short proves nothing, and must not become a row.
        interrupt::check()?;
        if self.live {
            print(&row.markdown())?;
        }
        self.rows.push(row);
        Ok(())
    }

    fn conduct(&mut self, experiment: Experiment) -> Result<()> {
        let name = experiment.name();
        let start = Instant::now();
        let result = match experiment {
            Experiment::Puts => speed::puts(self),
            Experiment::Gets => speed::gets(self),
            Experiment::Latency => speed::latency(self),
            Experiment::Transfers => transfers::transfers(self),
            Experiment::Watch => watch::watch(self),
            Experiment::Steady => speed::steady(self),
            Experiment::Groups => speed::groups(self),
            Experiment::Nodes => scaling::nodes(self),
            Experiment::Idle => capacity::idle(self),
            Experiment::Large => capacity::large(self),
            Experiment::Overload => capacity::overload(self),
            Experiment::Sessions => sessions::sessions(self),
            Experiment::Deletions => deletions::deletions(self),
            Experiment::Failover => availability::failover(self),
            Experiment::Moves => availability::moves(self),
            Experiment::Hot => availability::hot(self),
            Experiment::Backup => availability::backup(self),
            Experiment::Import => tools::import(self),
            Experiment::Files => tools::files(self),
            Experiment::Redis => tools::redis(self),
            Experiment::Soak => soak::soak(self),
        };
        if result.is_err() {
            interrupt::check()?;
        }
        progress(format!("{name} took {}", figure::time(start.elapsed())));

        // One experiment's failure should not cost the others.
        result.or_else(|error| {
            self.add(Row::new(name, "runs to its end").result(format!("{error:#}"), false))
        })
    }
}

impl Targets {
    pub fn run(&self, context: &Context) -> Result<bool> {
        let chart = Output::open(self.chart.as_deref())?;
        let scaling_chart = Output::open(self.scaling_chart.as_deref())?;
        let (scratch, machine) = self.scratch.open()?;
        context.note_unused_cluster("the experiments start clusters of their own");
        let etcd = EtcdCluster::version().ok();
        let mut lab = Lab {
            scratch,
            scale: self.scale,
            live: !context.json,
            rows: Vec::new(),
            scaling: None,
        };

        if lab.live {
            let rival = etcd.as_ref().map_or(String::new(), |it| format!("; {it}"));
            print(&format!(
                "{machine}{rival}.\n\n{}\n\n{}",
                method(&lab),
                Row::HEADER
            ))?;
        }
        let chosen = match &self.only[..] {
            [] => Experiment::value_variants(),
            only => only,
        };
        let mut remaining = Vec::new();
        for &experiment in chosen.iter().filter(|it| !self.skip.contains(it)) {
            match interrupt::check().and_then(|()| lab.conduct(experiment)) {
                Err(error) if error.is::<Interrupted>() => remaining.push(experiment.name()),
                conducted => conducted?,
            }
            if let Some(chart) = chart.as_ref().filter(|_| !lab.rows.is_empty()) {
                chart.write(&row::chart(&lab.rows))?;
            }
            if let Some((file, curves)) = scaling_chart.as_ref().zip(lab.scaling.take()) {
                file.write(&on_paper(&curves.svg()))?;
            }
        }

        if context.json {
            print_json(&json!({
                "rows": lab.rows,
                "scale": self.scale,
                "etcd_version": etcd,
                "machine": machine,
                "interrupted": !remaining.is_empty(),
                "remaining": remaining,
            }))?;
        }
        if remaining.is_empty() {
            return Ok(lab.rows.iter().all(|row| row.met));
        }

        if lab.live {
            print(&format!(
                "\nInterrupted before the end of: {}.\n",
                remaining.join(", ")
            ))?;
        }
        Err(Interrupted).context(Partial {
            kept: format!(
                "the result has {}",
                units::count(lab.rows.len() as u64, "row")
            ),
            next: format!("for the rest, run it with --only {}", remaining.join(",")),
        })
    }
}

fn method(lab: &Lab) -> String {
    let rounds = match lab.rounds() {
        1 => "Rates are of single runs.".to_owned(),
        rounds => {
            format!("Rates are medians of {rounds} runs, with the slowest and fastest in brackets.")
        }
    };
    let scale = match lab.scale {
        ..1.0 => format!(
            " The runs are scaled by {}, so they do not prove the targets.",
            lab.scale
        ),
        _ => String::new(),
    };
    format!(
        "Unless a row says otherwise: 3 nodes with 16 groups and the load, all on this machine. {} {rounds}{scale}",
        lab.spec().describe()
    )
}

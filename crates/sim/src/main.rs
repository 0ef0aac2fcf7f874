//! `skerry-sim`: runs one seed, or sweeps many.

use std::cell::Cell;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::process::{self, ExitCode};
use std::sync::Mutex;
use std::{panic, thread};

use clap::Parser;
use skerry_sim::Coverage;

/// A sweep of this many seeds fails unless it reaches every rare path.
const ENOUGH_FOR_COVERAGE: u64 = 500;

/// Runs Skerry under a simulated clock, network and disk, and checks its promises.
#[derive(Parser)]
#[command(name = "skerry-sim")]
struct Arguments {
    /// Run this one seed
    #[arg(long, value_name = "N", conflicts_with = "seeds", value_parser = clap::value_parser!(u64).range(..u64::MAX))]
    seed: Option<u64>,
    /// Run the seeds from A up to, but not including, B
    #[arg(long, value_name = "A..B", default_value = "0..1000", value_parser = range)]
    seeds: Range<u64>,
    /// How many seeds to run at once [default: the number of cores]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Print the seed's plan, and everything that happens
    #[arg(long, requires = "seed")]
    trace: bool,
    /// Print how often each rare path was reached
    #[arg(long)]
    coverage: bool,
}

thread_local! {
    static RUNNING: Cell<Option<u64>> = const { Cell::new(None) };
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let seeds = arguments
        .seed
        .map_or(arguments.seeds, |seed| seed..seed + 1);
    let jobs = arguments.jobs.or(thread::available_parallelism().ok());
    let count = seeds.end - seeds.start;
    report_failures();

    let jobs = jobs.map_or(1, |jobs| jobs.get() as u64).min(count);
    let coverage = sweep(seeds.clone(), jobs, arguments.trace);
    let mut out = io::stdout();
    for (path, count) in coverage.counts().filter(|_| arguments.coverage) {
        let _ = writeln!(out, "{count:>10}  {path}");
    }

    let missed = coverage.missed();
    if count >= ENOUGH_FOR_COVERAGE && !missed.is_empty() {
        eprintln!("no seed reached these paths, so the sweep shows nothing of them: {missed:?}");
        return ExitCode::FAILURE;
    }
    let _ = writeln!(out, "seeds {seeds:?} passed");
    ExitCode::SUCCESS
}

fn sweep(seeds: Range<u64>, jobs: u64, trace: bool) -> Coverage {
    const FATAL: &str = "a panic ends the process";
    let (seeds, coverage) = (Mutex::new(seeds), Mutex::new(Coverage::default()));
    let next = || seeds.lock().expect(FATAL).next();

    thread::scope(|scope| {
        for _ in 0..jobs {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    RUNNING.set(Some(seed));
                    let summary = skerry_sim::run(seed, trace);
                    coverage.lock().expect(FATAL).add(summary.coverage.counts());
                }
            });
        }
    });
    coverage.into_inner().expect(FATAL)
}

/// A broken promise and a broken invariant are both panics, and a release build cannot catch one.
fn report_failures() {
    let describe = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        describe(panic);
        if let Some(seed) = RUNNING.get() {
            eprintln!("seed {seed} failed. To replay it:");
            eprintln!("  cargo run --release -p skerry-sim -- --seed {seed} --trace");
        }
        process::exit(1);
    }));
}

fn range(text: &str) -> Result<Range<u64>, String> {
    let bounds = text.split_once("..");
    let range = bounds.and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
    let range = range.filter(|range| !range.is_empty());
    range.ok_or_else(|| "give two whole numbers with the lower first, such as 0..1000".to_owned())
}

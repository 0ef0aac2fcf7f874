//! `skerry bench merge`: the results of runs on several machines, as one.
//!
//! Counts and histograms add up exactly. The rate is all the operations over the time in which any
//! of the runs was measuring, so runs that took turns do not pass for a faster cluster.

#[cfg(test)]
mod tests;
mod timeline;

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::load::Tally;
use crate::measure::{Measurement, Spec, Window};
use crate::outcome::{Outcome, Part};
use crate::report::{Output, figure};
use crate::{Context, usage};

/// Runs that were all measuring for less of the time than this did not load the cluster together.
const TOGETHER: f64 = 0.9;

#[derive(Debug, Args)]
pub struct Merge {
    /// What `bench run -o json` has written on each machine
    #[arg(value_name = "RESULT.json", required = true, num_args = 1..=1024)]
    files: Vec<PathBuf>,

    /// Also write the result as one self-contained page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

/// A run that can be merged.
struct Run {
    part: Part,
    measurement: Measurement,
    tally: Tally,
}

impl Merge {
    pub fn run(&self, context: &Context) -> Result<bool> {
        let read = |path: &PathBuf| Run::new(path.display().to_string(), Outcome::read(path)?);
        let outcome = merge(self.files.iter().map(read).collect::<Result<_>>()?)?;
        let page = Output::open(self.report.as_deref())?;

        let mut report = outcome.report();
        report.notes.push(
            "The load is that of all the runs together. Latency over time is that of the slowest \
             run at each moment; every other latency is of all the requests."
                .to_owned(),
        );
        report.deliver(&outcome, context.json, page)?;
        Ok(outcome.measurement.errors == 0)
    }
}

impl Run {
    fn new(file: String, outcome: Outcome) -> Result<Self> {
        let mut measurement = outcome.measurement;
        if !outcome.parts.is_empty() {
            return Err(usage(format!(
                "{file} is already merged; give the results that it was made from"
            )));
        }
        let (Some(window), Some(histograms)) = (measurement.window, measurement.histograms.take())
        else {
            return Err(usage(format!(
                "{file} has no histograms, since an older release wrote it; run the load again with this one"
            )));
        };

        Ok(Self {
            part: Part {
                file,
                ops_per_second: measurement.ops_per_second,
                errors: measurement.errors,
                latency_us: measurement.latency(),
                window,
                place: outcome.place,
            },
            tally: Tally {
                operations: measurement.operations,
                errors: measurement.errors,
                first_error: measurement.first_error.clone(),
                histograms,
                ..Tally::default()
            },
            measurement,
        })
    }
}

/// There is at least one run.
fn merge(runs: Vec<Run>) -> Result<Outcome> {
    check(&runs)?;
    let windows = Vec::from_iter(runs.iter().map(|run| run.part.window));
    let began_unix_us = windows.iter().map(|it| it.began_unix_us).min().unwrap_or(0);
    let shift = |run: &Run| (run.part.window.began_unix_us - began_unix_us) as f64 / 1e6;
    let shifted = Vec::from_iter(runs.iter().map(|run| (shift(run), &run.measurement)));

    let mut tally = Tally::default();
    runs.iter().for_each(|run| tally.add(&run.tally));
    let sum = |of: fn(&Measurement) -> f64| runs.iter().map(|it| of(&it.measurement)).sum::<f64>();
    let stretches = Window::union(&windows);
    let seconds: f64 = stretches.iter().map(|(from, to)| to - from).sum();

    let measurement = Measurement {
        ops_per_second: sum(|run| run.ops_per_second * run.seconds()) / seconds.max(1e-9),
        unsent: sum(|run| run.unsent as f64) as u64,
        fewest_by_a_caller: (runs.iter().map(|run| run.measurement.fewest_by_a_caller))
            .min()
            .flatten(),
        total_holds: (runs.iter())
            .try_fold(true, |all, run| Some(all & run.measurement.total_holds?)),
        client_cpu_us_per_op: sum(|run| run.client_cpu_us_per_op * run.operations as f64)
            / tally.operations.max(1) as f64,
        timeline: timeline::points(&shifted),
        marks: timeline::marks(&shifted),
        interrupted: runs.iter().any(|run| run.measurement.interrupted),
        window: Some(Window {
            began_unix_us,
            from_seconds: stretches[0].0,
            to_seconds: stretches[stretches.len() - 1].1,
        }),
        ..Measurement::of(tally, joint_load(&runs))
    };
    Ok(Outcome {
        measurement,
        during: None,
        place: runs[0].part.place.clone(),
        parts: runs.into_iter().map(|run| run.part).collect(),
    })
}

fn check(runs: &[Run]) -> Result<()> {
    let kind = |run: &Run| {
        let flags = run.measurement.flags;
        let is_open = flags.rate.is_some();
        (
            flags.workload,
            flags.distribution,
            flags.value_size,
            flags.api(),
            is_open,
        )
    };
    for (place, run) in runs.iter().enumerate() {
        let file = &run.part.file;
        if let Some(twin) = runs[..place]
            .iter()
            .find(|it| it.part.window == run.part.window)
        {
            let twin = &twin.part.file;
            return Err(usage(format!(
                "{twin} and {file} are the same run; give it once"
            )));
        }
        if kind(run) != kind(&runs[0]) {
            return Err(usage(format!(
                "{} and {file} are different loads; merge only runs that differ in nothing but their \
                 pace, keys and length, or compare these with `skerry bench diff`\n  {}\n  {}",
                runs[0].part.file,
                runs[0].measurement.flags.describe(),
                run.measurement.flags.describe(),
            )));
        }
    }
    Ok(())
}

/// Each run has keys of its own, so those add up too.
fn joint_load(runs: &[Run]) -> Spec {
    let join = |all: Spec, one: Spec| Spec {
        keys: all.keys + one.keys,
        concurrency: all.concurrency + one.concurrency,
        rate: all.rate.zip(one.rate).map(|(all, one)| all + one),
        threads: all.threads + one.threads,
        duration: all.duration.max(one.duration),
        ..all
    };
    let others = runs[1..].iter().map(|run| run.measurement.flags);
    others.fold(runs[0].measurement.flags, join)
}

/// Why the sum of these parts may not be the load that its reader thinks.
pub fn warnings(parts: &[Part]) -> Vec<String> {
    let [first, _, ..] = parts else {
        return Vec::new();
    };
    let mut warnings = Vec::new();

    let id = |part: &Part| part.place.external_cluster.as_ref().map(|it| it.id);
    if id(first).is_none() || parts.iter().any(|part| id(part) != id(first)) {
        warnings.push("These runs loaded different clusters.".to_owned());
    }

    let windows = Vec::from_iter(parts.iter().map(|part| part.window));
    let any: f64 = Window::union(&windows)
        .iter()
        .map(|(from, to)| to - from)
        .sum();
    let all = Window::overlap(&windows);
    if all < TOGETHER * any {
        let [all, any] = [all, any].map(|seconds| figure::micros(seconds * 1e6));
        warnings.push(format!(
            "By their machines' clocks, the runs were all measuring for only {all} of {any}. The rate \
             is the mean over that whole time, and not the sum of their rates."
        ));
    }
    warnings
}

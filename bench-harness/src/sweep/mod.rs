//! `skerry bench sweep`: one load, with one thing varied.

mod charts;
mod limit;

use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};
use serde::Serialize;
use serde_json::json;

use limit::{Limit, keeps_pace};

use crate::cluster::Shape;
use crate::dimension::Dimension;
use crate::external::ExternalCluster;
use crate::flags::{ClusterFlags, LoadFlags, positive_duration};
use crate::machine::Machine;
use crate::measure::{Measurement, Spec};
use crate::outcome::Place;
use crate::report::{Headline, Output, Report, figure, progress, summary};
use crate::rounds::{Results, Rounds, Variant};
use crate::{Context, usage};

const DEFAULT_P99: Duration = Duration::from_millis(10);

#[derive(Debug, Args)]
pub struct Sweep {
    /// What to vary
    #[arg(long, value_name = "WHAT")]
    over: Dimension,

    /// The values to try [default: a range that suits it]
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = skerry_text::units::parse_size)]
    values: Vec<u64>,

    /// With --over rate, name the highest rate whose p99 is within this [default: 10ms]
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    p99: Option<Duration>,

    /// Load the cluster at --endpoints, and start none
    #[arg(long, conflicts_with_all = ["local", "scratch"])]
    external: bool,

    /// How many times each value is run
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=99))]
    rounds: u32,

    #[command(flatten)]
    load: LoadFlags,

    #[command(flatten)]
    cluster: ClusterFlags,
}

#[derive(Serialize)]
struct Step<'a> {
    value: u64,
    #[serde(flatten)]
    results: &'a Results,
}

impl Sweep {
    pub fn run(&self, context: &Context) -> Result<bool> {
        self.check()?;
        let page = Output::open(self.load.report.as_deref())?;
        let (shape, spec) = (self.cluster.shape(Shape::default()), self.load.spec());
        if self.over.get(shape, spec) != self.over.get(Shape::default(), Spec::default()) {
            let flag = self.over.flag();
            progress(format!(
                "note: the value of {flag} is not used: the sweep varies it; give --values"
            ));
        }

        if self.external {
            // It outlives the delivery, so a second Ctrl-C while its keys are removed loses no result.
            let mut cluster = ExternalCluster::connect(&context.access)?;
            let place = Place {
                cluster: None,
                external_cluster: Some(cluster.identity.clone()),
                machine: Machine::describe(&self.cluster.scratch.scratch().0),
            };
            self.sweep(context, &place, page, |value| {
                let (_, spec) = self.over.set(value, shape, spec);
                cluster.prepare(spec)?.measure(Vec::new)
            })
        } else {
            let (scratch, machine) = self.cluster.scratch.open()?;
            progress(match self.over.needs_local() {
                true => "note: the sweep starts clusters of its own, and does not use --endpoints",
                false => {
                    "note: the sweep starts clusters of its own; add --external to load the one at --endpoints"
                }
            });
            let place = Place {
                cluster: Some(shape),
                external_cluster: None,
                machine,
            };
            self.sweep(context, &place, page, |value| {
                let (shape, spec) = self.over.set(value, shape, spec);
                Variant::skerry("Skerry", shape, spec).run(&scratch)
            })
        }
    }

    fn check(&self) -> Result<()> {
        let (spec, name, limits) = (self.load.spec(), self.over.name(), self.over.limits());
        let is_rate = self.over == Dimension::Rate;
        let local_only = self.cluster.local_only(&spec).filter(|_| self.external);

        let refusal = if let Some(bad) = self.values.iter().find(|it| !limits.contains(it)) {
            format!(
                "cannot try {bad} {name}; give {} to {}",
                limits.start(),
                limits.end()
            )
        } else if self.over == Dimension::Concurrency && spec.rate.is_some() {
            "an open loop has no fixed concurrency to vary; drop --rate".to_owned()
        } else if is_rate && spec.rate.is_some() {
            "--over rate sets the rate; drop --rate, and give --values".to_owned()
        } else if is_rate && spec.concurrency != Spec::default().concurrency {
            "--over rate runs open loops, which have no fixed concurrency; drop --concurrency"
                .to_owned()
        } else if !is_rate && self.p99.is_some() {
            "--p99 is for --over rate; drop it, or sweep over that".to_owned()
        } else if self.external && self.over.needs_local() {
            format!("a sweep cannot vary the {name} of your cluster; drop --external")
        } else if let Some(flag) = local_only {
            format!("{flag} is for clusters that the harness starts; drop it, or --external")
        } else {
            let check = |value| self.over.set(value, Shape::default(), spec).1.check();
            return self.values().into_iter().try_for_each(check);
        };
        Err(usage(refusal))
    }

    fn values(&self) -> Vec<u64> {
        let mut values = match &self.values[..] {
            [] => self.over.defaults().to_vec(),
            given => given.to_vec(),
        };
        if self.over == Dimension::Rate {
            values.sort_unstable();
            values.dedup();
        }
        values
    }

    fn limit(&self) -> Option<Limit> {
        (self.over == Dimension::Rate).then(|| Limit(self.p99.unwrap_or(DEFAULT_P99)))
    }

    /// Runs each value by `measure`, and delivers the result.
    fn sweep(
        &self,
        context: &Context,
        place: &Place,
        page: Option<Output>,
        mut measure: impl FnMut(u64) -> Result<Measurement>,
    ) -> Result<bool> {
        let (values, limit) = (self.values(), self.limit());
        let names = Vec::from_iter(values.iter().map(|&it| figure::number(it as f64)));
        let names = Vec::from_iter(names.iter().map(String::as_str));

        // Rates that nobody asked for must not go on flooding a cluster that is already behind.
        let stops_when_behind = limit.is_some() && self.values.is_empty();
        let mut wanted = values.len();
        let mut rounds = Rounds::take(&names, self.rounds, |step| {
            if step >= wanted {
                return Ok(None);
            }
            let run = measure(values[step])?;
            if stops_when_behind && !run.interrupted && !keeps_pace(&run) {
                wanted = step + 1;
            }
            Ok(Some(run))
        })?;
        if limit.is_some() {
            rounds
                .results
                .iter_mut()
                .flatten()
                .for_each(Results::rank_by_p99);
        }

        let (mut steps, mut remaining) = (Vec::new(), Vec::new());
        for (step, (&value, results)) in values.iter().zip(&rounds.results).enumerate() {
            steps.extend(results.iter().map(|results| Step { value, results }));
            if step < wanted && results.as_ref().is_none_or(|it| it.median.interrupted) {
                remaining.push(value);
            }
        }
        let measured = rounds.measured();
        let highest = limit.and_then(|limit| limit.highest(&measured)?.flags.rate);

        let mut data = json!(place);
        data["over"] = json!(self.over);
        data["steps"] = json!(steps);
        data["interrupted"] = json!(rounds.is_interrupted());
        data["failure"] = json!(rounds.failure());
        data["remaining"] = json!(remaining);
        if let Some(limit) = limit {
            data["p99_limit_us"] = json!(limit.micros());
            data["highest_rate"] = json!(highest);
        }
        let report = self.report(place, &measured, rounds.warnings());
        report.deliver(&data, context.json, page)?;

        let remaining = Vec::from_iter(remaining.iter().map(u64::to_string));
        let next = match &remaining[..] {
            [] => "run the same command again for all the rounds".to_owned(),
            values => format!("for the rest, run it with --values {}", values.join(",")),
        };
        Ok(rounds.conclude(next)? && (self.p99.is_none() || highest.is_some()))
    }

    fn report(&self, place: &Place, measured: &[Results], warnings: Vec<String>) -> Report {
        let (varied, name, limit) = (Some(self.over), self.over.name(), self.limit());
        let mut notes = vec![
            (place.cluster).map_or_else(
                || place.describe_cluster(),
                |it| it.describe_without(varied),
            ),
            self.load.spec().describe_without(varied),
            place.describe_machine(),
            format!("Each column has its own number of {name}."),
        ];
        let mut headlines = Vec::new();
        let mut table = summary::table(measured);
        if let Some(limit) = limit {
            headlines = limit.headlines(measured);
            notes.extend(limit.advice(measured));
            limit.add_verdicts(&mut table, measured);
        }
        headlines.extend(self.extremes(measured));

        Report {
            title: match limit {
                Some(_) => "Skerry's latency against its load".to_owned(),
                None => format!("Skerry by the number of {name}"),
            },
            headlines,
            warnings,
            notes,
            tables: vec![table],
            charts: charts::of(self.over, limit, measured),
        }
    }

    /// The best rate and the best p99, each with the value that gave it, and the errors.
    fn extremes(&self, measured: &[Results]) -> Vec<Headline> {
        let at =
            |what: &str, step: &Results| format!("{what} ({}: {})", self.over.name(), step.name);
        let fastest = measured
            .iter()
            .max_by(|one, other| one.rate().total_cmp(&other.rate()));
        let fastest = fastest.map(|it| {
            Headline::new(
                figure::number(it.rate()),
                at("operations a second at most", it),
            )
        });
        let p99s = measured
            .iter()
            .filter_map(|it| Some((it.median.latency()?.p99, it)));
        let quickest = (p99s.min_by_key(|&(p99, _)| p99))
            .filter(|_| self.over != Dimension::Rate)
            .map(|(p99, it)| Headline::new(figure::micros(p99 as f64), at("the lowest p99", it)));

        let errors = summary::errors(measured.iter().map(|it| it.median.errors).sum());
        fastest
            .into_iter()
            .chain(quickest)
            .chain([errors])
            .collect()
    }
}

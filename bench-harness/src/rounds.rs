//! Runs several loads in turn, again and again, so that a machine's moods fall on all alike.
//! A local run has a fresh cluster, and no other is alive meanwhile.

use anyhow::{Result, bail};
use serde::Serialize;
use skerry_text::units;

use crate::Partial;
use crate::cluster::{Cluster, EtcdCluster, RedisServer, ScratchDir, Shape};
use crate::interrupt::{self, Interrupted};
use crate::measure::{Measurement, Setup, Spec};
use crate::report::{figure, progress};
use crate::store::Frontend;

/// How many puts go in a transaction when etcd is shown at its best.
pub const ETCD_BATCH: u64 = 64;

pub struct Variant {
    pub name: String,
    server: Server,
    spec: Spec,
}

#[derive(Clone, Copy)]
enum Server {
    Skerry(Shape),
    Etcd,
    Redis,
}

/// One variant's runs. It reads as the run with the median rate.
#[derive(Clone, Serialize)]
pub struct Results {
    #[serde(skip)]
    pub name: String,
    /// Its errors are those of all the runs.
    #[serde(flatten)]
    pub median: Measurement,
    /// The rate of each run, in rising order.
    pub rates: Vec<f64>,
    #[serde(skip)]
    runs: Vec<Measurement>,
}

impl Variant {
    pub fn skerry(name: &str, shape: Shape, spec: Spec) -> Self {
        Self {
            name: name.to_owned(),
            server: Server::Skerry(shape),
            spec,
        }
    }

    pub fn etcd(spec: Spec) -> Self {
        Self {
            name: "etcd".to_owned(),
            server: Server::Etcd,
            spec,
        }
    }

    /// etcd with its puts in transactions, and four times as many puts in flight as `spec` has,
    /// so that it is never short of work.
    pub fn etcd_in_batches(spec: Spec) -> Self {
        let spec = Spec {
            batch: Some(ETCD_BATCH),
            concurrency: (4 * spec.concurrency).div_ceil(ETCD_BATCH as usize),
            ..spec
        };
        Self {
            name: format!("etcd, transactions of {ETCD_BATCH}"),
            ..Self::etcd(spec)
        }
    }

    pub fn redis(spec: Spec) -> Self {
        Self {
            name: "Redis".to_owned(),
            server: Server::Redis,
            spec,
        }
    }

    pub fn run(&self, scratch: &ScratchDir) -> Result<Measurement> {
        match self.server {
            Server::Skerry(shape) => {
                let mut cluster = Cluster::start(scratch, shape)?;
                let setup = Setup::prepared(Frontend::of(&cluster), self.spec)?;
                let measurement = setup.measure(|| cluster.usage())?;
                if !measurement.interrupted {
                    cluster.check_alive()?;
                }
                Ok(measurement)
            }
            Server::Etcd => {
                let mut cluster = EtcdCluster::start(scratch)?;
                let mut setup = Setup::prepared(cluster.frontend()?, self.spec)?;
                // Loading may have moved the leader.
                setup.frontend = cluster.frontend()?;
                setup.measure(|| cluster.usage())
            }
            Server::Redis => {
                let server = RedisServer::start(scratch)?;
                let setup =
                    Setup::prepared(Frontend::Redis(server.address.to_string()), self.spec)?;
                let mut measurement = setup.measure(|| server.usage())?;
                if let Some(resources) = &mut measurement.resources {
                    resources.fsyncs_per_op = None;
                }
                Ok(measurement)
            }
        }
    }
}

/// What some rounds have measured, before their end or before something stopped them.
pub struct Rounds {
    /// In the variants' order. A run that was cut short stands only for a variant with no other.
    pub results: Vec<Option<Results>>,
    whole_runs: u64,
    /// A signal or a failure.
    stop: Option<anyhow::Error>,
}

impl Rounds {
    /// `run` takes a place in `names`, and gives nothing to pass that variant over. It is an error
    /// if the rounds stop before anything is measured.
    pub fn take(
        names: &[&str],
        rounds: u32,
        mut run: impl FnMut(usize) -> Result<Option<Measurement>>,
    ) -> Result<Self> {
        let (mut runs, mut whole_runs) = (vec![Vec::new(); names.len()], 0);
        let mut turns = (1..=rounds).flat_map(|round| (0..names.len()).map(move |at| (round, at)));
        let ended = turns.try_for_each(|(round, variant)| {
            interrupt::check()?;
            let Some(run) = run(variant)? else {
                return Ok(());
            };
            if run.interrupted {
                if runs[variant].is_empty() {
                    runs[variant].push(run);
                }
                bail!(Interrupted);
            }

            let (name, rate) = (names[variant], figure::number(run.ops_per_second));
            progress(format!(
                "round {round} of {rounds}, {name}: {rate} operations/s"
            ));
            runs[variant].push(run);
            whole_runs += 1;
            Ok(())
        });

        let stop = match ended {
            Err(error) if runs.iter().all(Vec::is_empty) => return Err(error),
            ended => ended.err(),
        };
        let results =
            |(name, runs): (&&str, Vec<_>)| (!runs.is_empty()).then(|| Results::new(name, runs));
        Ok(Self {
            results: names.iter().zip(runs).map(results).collect(),
            whole_runs,
            stop,
        })
    }

    /// Runs each variant on a fresh cluster.
    pub fn of(scratch: &ScratchDir, variants: &[Variant], rounds: u32) -> Result<Self> {
        let names = Vec::from_iter(variants.iter().map(|it| &*it.name));
        Self::take(&names, rounds, |at| variants[at].run(scratch).map(Some))
    }

    /// The results, unless the rounds were stopped.
    pub fn whole(self) -> Result<Vec<Results>> {
        let results = self.results.into_iter().flatten();
        self.stop.map_or(Ok(results.collect()), Err)
    }

    /// The results of the variants that have any.
    pub fn measured(&self) -> Vec<Results> {
        self.results.iter().flatten().cloned().collect()
    }

    pub fn is_interrupted(&self) -> bool {
        self.stop.as_ref().is_some_and(|it| it.is::<Interrupted>())
    }

    /// What stopped the rounds, if that was no signal.
    pub fn failure(&self) -> Option<String> {
        let failure = self.stop.as_ref().filter(|_| !self.is_interrupted());
        failure.map(|error| format!("{error:#}"))
    }

    /// What a reader must know before trusting the figures.
    pub fn warnings(&self) -> Vec<String> {
        let stopped = self.stop.as_ref().map(|_| {
            let cause =
                (self.failure()).map_or("Interrupted".to_owned(), |it| format!("Failed ({it})"));
            format!("{cause}: these figures cover {}.", self.coverage())
        });
        let errors = self.results.iter().flatten().filter_map(|results| {
            let error = results.median.first_error.as_ref()?;
            Some(format!("First error ({}): {error}", results.name))
        });
        stopped.into_iter().chain(errors).collect()
    }

    /// Says whether every request succeeded. If the rounds were stopped, `next` is how to go on.
    pub fn conclude(self, next: String) -> Result<bool> {
        let kept = format!("the result covers {}", self.coverage());
        match self.stop {
            Some(error) => Err(error.context(Partial { kept, next })),
            None => Ok(self
                .results
                .iter()
                .flatten()
                .all(|it| it.median.errors == 0)),
        }
    }

    fn coverage(&self) -> String {
        let whole = units::count(self.whole_runs, "whole run");
        let cut = self
            .results
            .iter()
            .flatten()
            .find(|it| it.median.interrupted);
        let cut = cut.map(|it| {
            let time = figure::micros(it.median.seconds() * 1e6);
            format!("{time} of the run for {}", it.name)
        });
        match cut {
            None => whole,
            Some(cut) if self.whole_runs == 0 => cut,
            Some(cut) => format!("{whole}, and {cut}"),
        }
    }
}

impl Results {
    pub fn new(name: &str, mut runs: Vec<Measurement>) -> Self {
        runs.sort_by(|one, other| one.ops_per_second.total_cmp(&other.ops_per_second));
        Self {
            name: name.to_owned(),
            median: Measurement {
                errors: runs.iter().map(|run| run.errors).sum(),
                first_error: runs.iter().find_map(|run| run.first_error.clone()),
                ..runs[runs.len() / 2].clone()
            },
            rates: runs.iter().map(|run| run.ops_per_second).collect(),
            runs,
        }
    }

    /// Has it read as the run with the median p99, for runs that were all given one rate.
    pub fn rank_by_p99(&mut self) {
        self.runs.sort_by_key(|run| run.latency_us.p99);
        self.median = Measurement {
            errors: self.median.errors,
            first_error: self.median.first_error.take(),
            ..self.runs[self.runs.len() / 2].clone()
        };
    }

    pub fn rate(&self) -> f64 {
        self.median.ops_per_second
    }

    pub fn runs(&self) -> &[Measurement] {
        &self.runs
    }

    /// The median of any figure over the runs.
    pub fn median_of(&self, figure: impl Fn(&Measurement) -> f64) -> f64 {
        median(self.runs.iter().map(figure).collect())
    }

    /// The slowest and the fastest run's rates, if there are several.
    pub fn spread(&self) -> Option<String> {
        let [least, .., most] = self.rates[..] else {
            return None;
        };
        Some(format!(
            "{} to {}",
            figure::number(least),
            figure::number(most)
        ))
    }
}

/// Of an even number of values, the higher of the middle two.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::Tally;

    /// Two variants for two rounds. Run `cut` is interrupted, and each run's rate is its number.
    fn interrupted_in(cut: u32) -> Rounds {
        let mut number = 0;
        let run = |_| {
            number += 1;
            Ok(Some(Measurement {
                ops_per_second: number.into(),
                interrupted: number == cut,
                ..Measurement::of(Tally::default(), Spec::default())
            }))
        };
        Rounds::take(&["one", "other"], 2, run).unwrap()
    }

    #[test]
    fn a_run_that_was_cut_short_is_shown_only_where_there_is_no_whole_one() {
        let rates = |cut| {
            Vec::from_iter(
                interrupted_in(cut)
                    .measured()
                    .into_iter()
                    .map(|it| it.rates),
            )
        };

        assert_eq!(rates(1), [[1.0]]);
        assert_eq!(rates(2), [[1.0], [2.0]]);
        assert_eq!(rates(3), [[1.0], [2.0]]);
        assert!(
            interrupted_in(2).warnings()[0].contains("1 whole run, and 10 s of the run for other")
        );
        assert!(interrupted_in(4).whole().is_err());
    }

    #[test]
    fn a_failure_keeps_the_runs_before_it() {
        let run = |variant| match variant {
            0 => Ok(Some(Measurement::of(Tally::default(), Spec::default()))),
            _ => bail!("no quorum"),
        };
        let rounds = Rounds::take(&["one", "other"], 1, run).unwrap();

        assert_eq!(rounds.measured().len(), 1);
        assert_eq!(rounds.failure().as_deref(), Some("no quorum"));
        let error = rounds.conclude("try again".to_owned()).unwrap_err();
        assert_eq!(
            crate::explain(error, true).to_string(),
            "no quorum\n  the result covers 1 whole run\n  nothing is left behind\n  try again"
        );
    }
}

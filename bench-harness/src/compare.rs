//! `skerry bench compare`: the same load on Skerry and on another store.

use anyhow::Result;
use clap::{Args, ValueEnum, value_parser};
use serde_json::json;

use crate::cluster::{EtcdCluster, RedisServer, Shape};
use crate::flags::{ClusterFlags, LoadFlags};
use crate::measure::Spec;
use crate::report::{Headline, Output, Report, curves, figure, summary};
use crate::rounds::{ETCD_BATCH, Results, Rounds, Variant};
use crate::workload::Mix;
use crate::{Context, usage};

/// Past this, a transaction's values would outgrow etcd's default limit on a request.
const LARGEST_BATCH_BYTES: u64 = 1 << 20;

#[derive(Debug, Args)]
pub struct Compare {
    /// The store to compare with
    #[arg(long, value_name = "STORE", default_value = "etcd")]
    against: Rival,

    /// How many times each store is run
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=99))]
    rounds: u32,

    #[command(flatten)]
    load: LoadFlags,

    #[command(flatten)]
    cluster: ClusterFlags,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Rival {
    /// Three members of the etcd that is on the PATH.
    Etcd,
    /// One redis-server from the PATH, which syncs every write and has no replica.
    Redis,
}

impl Rival {
    fn variants(self, spec: Spec) -> Vec<Variant> {
        let fits = spec.value_size as u64 * ETCD_BATCH <= LARGEST_BATCH_BYTES;
        match self {
            Self::Etcd if spec.workload == Mix::Put && spec.rate.is_none() && fits => {
                vec![Variant::etcd(spec), Variant::etcd_in_batches(spec)]
            }
            Self::Etcd => vec![Variant::etcd(spec)],
            Self::Redis => vec![Variant::redis(spec)],
        }
    }

    fn describe(self, version: &str) -> String {
        match self {
            Self::Etcd => format!("Against: 3 local members of {version}."),
            Self::Redis => {
                format!("Against: one local {version} with appendfsync always, and no replica.")
            }
        }
    }
}

impl Compare {
    pub fn run(&self, context: &Context) -> Result<bool> {
        let (shape, spec) = (self.cluster.shape(Shape::default()), self.load.spec());
        spec.check()?;
        let version = match self.against {
            Rival::Etcd => EtcdCluster::version()?,
            Rival::Redis if spec.workload == Mix::E => {
                return Err(usage(
                    "workload e scans keys in order, which Redis cannot; choose another, or compare with etcd",
                ));
            }
            Rival::Redis => RedisServer::version()?,
        };
        let page = Output::open(self.load.report.as_deref())?;
        let (scratch, machine) = self.cluster.scratch.open()?;
        context.note_unused_cluster("a comparison starts clusters of its own");

        let mut variants = vec![Variant::skerry("Skerry", shape, spec)];
        variants.extend(self.against.variants(spec));
        let rounds = Rounds::of(&scratch, &variants, self.rounds)?;

        let measured = rounds.measured();
        let runs = Vec::from_iter(measured.iter().map(|it| (&*it.name, &it.median)));
        let report = Report {
            title: format!("Skerry against {}", variants[1].name),
            headlines: headlines(&measured),
            warnings: rounds.warnings(),
            notes: vec![
                shape.describe_without(None),
                self.against.describe(&version),
                spec.describe(),
                format!(
                    "Machine of the stores and the load: {machine}; {}.",
                    machine.date
                ),
                format!(
                    "Rounds: {}. Each column is the run with the median rate.",
                    self.rounds
                ),
            ],
            tables: vec![summary::table(&measured)],
            charts: curves::of(&runs),
        };

        // The stores run in order, so those that a stop has left unmeasured are the last.
        let ratio = |rival| {
            measured
                .get(rival)
                .map(|it: &Results| measured[0].rate() / it.rate())
        };
        let mut data = json!({
            "skerry": measured[0],
            "ratio": ratio(1),
            "cluster": shape,
            "machine": machine,
            "interrupted": rounds.is_interrupted(),
            "failure": rounds.failure(),
        });
        let key = variants[1].name.to_lowercase();
        data[&key] = json!(measured.get(1));
        data[format!("{key}_version")] = json!(version);
        if let Rival::Etcd = self.against {
            data["etcd_transactions"] = json!(measured.get(2));
            data["ratio_to_transactions"] = json!(ratio(2));
        }
        report.deliver(&data, context.json, page)?;
        rounds.conclude("run the same command again for all the rounds".to_owned())
    }
}

/// Skerry's rate against each rival's, then the rate and the p99 of Skerry and the first rival.
fn headlines(measured: &[Results]) -> Vec<Headline> {
    let ratios = measured[1..].iter().map(|rival| {
        let times = figure::times(measured[0].rate() / rival.rate());
        Headline::new(times, format!("the rate of {}", rival.name))
    });
    let stores = measured.iter().take(2).map(|it| {
        let p99 = it.median.latency().map_or(f64::NAN, |it| it.p99 as f64);
        let label = format!(
            "operations a second on {}, at a p99 of {}",
            it.name,
            figure::micros(p99)
        );
        Headline::new(figure::number(it.rate()), label)
    });
    ratios.chain(stores).collect()
}

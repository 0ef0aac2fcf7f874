//! Watches: how soon they see a put, what history costs the puts, and what a quiet one costs.

mod delay;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use tokio::time::timeout;

use delay::{Delays, Watchers};

use super::{Lab, Row};
use crate::cluster::usage::Usage;
use crate::cluster::{Cluster, EtcdCluster, PATIENCE, Shape};
use crate::interrupt::{self, Interrupted};
use crate::report::figure;
use crate::rounds::{Variant, median};
use crate::store::{Deliveries, Frontend, Store, Watched};
use crate::workload::Dataset;

/// A quiet watch confirms its place every few seconds, which a shorter look could miss.
const SHORTEST_QUIET: Duration = Duration::from_secs(5);

fn with_history() -> Shape {
    Shape {
        history: true,
        ..Shape::default()
    }
}

pub fn watch(lab: &mut Lab) -> Result<()> {
    EtcdCluster::version()?;
    against_etcd(lab, Watchers::OneOfThePrefix)?;
    against_etcd(lab, Watchers::OneForEachKey)?;

    let [on, off] = lab.alternate([
        Variant::skerry("history on", with_history(), lab.spec()),
        Variant::skerry("history off", Shape::default(), lab.spec()),
    ])?;
    lab.add(Row::new("puts with history, against without", "70% or more").ratio(&on, &off, 0.7))?;
    quiet(lab)
}

fn against_etcd(lab: &mut Lab, watchers: Watchers) -> Result<()> {
    let mut spec = lab.spec();
    spec.keys = lab.amount(10_000).min(10_000);
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..lab.rounds() {
        let mut cluster = Cluster::start(&lab.scratch, with_history())?;
        ours.push(delay::measure(&Frontend::of(&cluster), watchers, spec).context("on Skerry")?);
        cluster.check_alive()?;
        drop(cluster);

        let mut etcd = EtcdCluster::start(&lab.scratch)?;
        theirs.push(delay::measure(&etcd.frontend()?, watchers, spec).context("on etcd")?);
    }

    let who = match watchers {
        Watchers::OneOfThePrefix => "one watcher of a prefix".to_owned(),
        Watchers::OneForEachKey => {
            format!(
                "{} watchers of a key each",
                figure::number(spec.keys as f64)
            )
        }
    };
    let rate = figure::number(delay::RATE as f64);
    let measure =
        format!("p99 from a put to its event at {rate} a second, with {who}, against etcd");
    lab.add(compare(measure, &ours, &theirs))
}

fn compare(measure: String, ours: &[Delays], theirs: &[Delays]) -> Row {
    let p99 = |runs: &[Delays]| median(runs.iter().map(Delays::p99).collect());
    let [our_p99, their_p99] = [ours, theirs].map(|runs| figure::micros(p99(runs)));
    let mut row = Row::new(measure, "no worse, and every event is seen").result(
        format!("{our_p99} against {their_p99}"),
        p99(ours) <= p99(theirs),
    );

    for (store, runs) in [("Skerry", ours), ("etcd", theirs)] {
        let missed: u64 = runs.iter().map(|run| run.missed).sum();
        if missed > 0 {
            let missed = figure::number(missed as f64);
            row = row.result(format!("{missed} events of {store} never came"), false);
        }
    }
    row.errors(ours.iter().chain(theirs).map(|run| run.errors).sum())
}

fn quiet(lab: &mut Lab) -> Result<()> {
    let groups = lab.amount(1_000).min(10_000) as u32;
    let shape = Shape {
        groups,
        ..with_history()
    };
    let cluster = Cluster::start(&lab.scratch, shape)?;

    // The writes of founding the groups take a moment to end. If they never do, the row shows it.
    for _ in 0..10 {
        let before = fsyncs(&cluster)?;
        interrupt::pause(Duration::from_secs(3))?;
        if fsyncs(&cluster)? == before {
            break;
        }
    }

    let (runtime, dataset) = (interrupt::runtime()?, Dataset::new(1, false));
    let store = runtime.block_on(Frontend::of(&cluster).for_bulk().connect())?;
    let mut deliveries = runtime.block_on(store.watch(&[Watched::Prefix(dataset.prefix())]))?;

    // A scrape costs the nodes time, so it stays outside the stretch whose time is counted.
    let duration = lab.time(15).max(SHORTEST_QUIET);
    let (fsyncs_before, before) = (fsyncs(&cluster)?, cluster.process_usage());
    let seen = runtime.block_on(sees_event(&mut deliveries, duration))?;
    let nodes = Usage::between(&before, &cluster.process_usage());
    let written = fsyncs(&cluster)? - fsyncs_before;
    ensure!(!seen, "a quiet watch has given an event");

    // A watch that had died would cost nothing too.
    runtime.block_on(store.put(&dataset.key(0), dataset.value(0, 0)))?;
    let seen = runtime.block_on(sees_event(&mut deliveries, PATIENCE))?;
    ensure!(seen, "a watch that had been quiet has missed a put");

    let busiest = nodes.iter().map(|node| node.cpu).max().unwrap_or_default();
    let core = busiest.div_duration_f64(duration);
    let measure = format!(
        "a quiet watch over {} groups",
        figure::number(groups.into())
    );
    lab.add(
        Row::new(measure, "under 2% of a core for each node, and no writes")
            .result(format!("{} of a core", figure::percent(core)), core < 0.02)
            .result(
                format!("{written} fsyncs of a log in {}", figure::time(duration)),
                written == 0,
            ),
    )
}

fn fsyncs(cluster: &Cluster) -> Result<u64> {
    let nodes = cluster.usage();
    let is_counted = nodes.iter().all(|node| node.fsyncs > 0);
    ensure!(is_counted, "a node's count of fsyncs cannot be read");
    Ok(Usage::total(&nodes).fsyncs)
}

/// Reads past progress, for at most so long.
async fn sees_event(deliveries: &mut Deliveries, patience: Duration) -> Result<bool> {
    let event = async {
        loop {
            let delivery = deliveries.next().await.context("the watch has ended")??;
            if !delivery.values.is_empty() {
                return Ok(true);
            }
        }
    };
    tokio::select! {
        seen = timeout(patience, event) => seen.unwrap_or(Ok(false)),
        () = interrupt::arrival() => Err(Interrupted.into()),
    }
}

//! `/metrics`, in Prometheus's text format. The threads record counters and histograms as they
//! work; most gauges are read only when somebody asks.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use skerry_engine::{Event, Stats};
use skerry_placement::{Finding, Fitness, PROBLEMS, WARNINGS};
use skerry_router::GroupId;

use super::Startup;
use super::catalogue::{COUNTERS, GAUGES, HISTOGRAMS};
use crate::control::ControlPlane;
use crate::frontend::health;
use crate::net::Descriptors;
use crate::peer::LocalPeer;

/// A histogram keeps each sample until its upkeep, whether or not anybody scrapes it.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);
const POLL_TIMEOUT: Duration = Duration::from_secs(1);
const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn pages(startup: Startup) -> Router {
    let handle = install_recorder();
    let upkept = handle.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            upkept.run_upkeep();
        }
    });

    let scrape = async move || {
        let is_ready = match startup.get() {
            Some(node) => read_gauges(&node.control).await,
            None => false,
        };
        gauge!("skerry_ready").set(u8::from(is_ready));
        ([(CONTENT_TYPE, TEXT_FORMAT)], handle.render())
    };
    Router::new().route("/metrics", get(scrape))
}

fn install_recorder() -> PrometheusHandle {
    let mut builder = PrometheusBuilder::new();
    for &(name, _, buckets) in HISTOGRAMS {
        builder = builder
            .set_buckets_for_metric(Matcher::Full(name.to_owned()), buckets)
            .expect("every histogram has buckets");
    }
    let handle = builder.install_recorder();
    let handle = handle.expect("a process runs one node, and so has one recorder");

    for &(name, help) in COUNTERS {
        describe_counter!(name, help);
    }
    for &(name, help) in GAUGES {
        describe_gauge!(name, help);
    }
    for &(name, help, _) in HISTOGRAMS {
        describe_histogram!(name, help);
    }

    // Prometheus misses the first rise of a counter that it has not seen at 0.
    counter!("skerry_snapshots_fetched_total").increment(0);
    counter!("skerry_snapshot_sent_bytes_total").increment(0);
    counter!("skerry_scrubbed_bytes_total").increment(0);
    counter!("skerry_envelopes_sent_total").increment(0);
    counter!("skerry_messages_sent_total").increment(0);
    counter!("skerry_envelopes_dropped_total").increment(0);
    counter!("skerry_login_failures_total").increment(0);
    counter!("skerry_apply_paused_seconds_total").increment(0);
    gauge!("skerry_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
    handle
}

/// Brings the gauges up to date, and says whether the node is ready.
async fn read_gauges(control: &Arc<ControlPlane>) -> bool {
    let local = &control.local;
    read_directory(local);
    read_memory(local);
    read_connections(local);

    let Ok(stats) = health::stats(local).await else {
        return false;
    };
    read_engine(local, &stats);
    read_locks(local).await;
    read_findings(control).await;
    health::readiness(local).await.is_ok()
}

fn read_directory(local: &LocalPeer) {
    let directory = local.directory();
    let groups = directory.routes().filter(|route| {
        route.group != GroupId::DIRECTORY && !directory.is_dropped(route.span.namespace())
    });
    gauge!("skerry_node_id").set(local.id().0);
    gauge!("skerry_nodes").set(directory.node_ids().count() as f64);
    gauge!("skerry_groups").set(groups.count() as f64);
}

fn read_engine(local: &LocalPeer, stats: &Stats) {
    gauge!("skerry_peers_up").set(stats.peers_up as f64);
    gauge!("skerry_replicas").set(stats.replicas as f64);
    gauge!("skerry_leaders").set(stats.leaders as f64);
    gauge!("skerry_leaderless_replicas").set(stats.leaderless as f64);
    gauge!("skerry_lag_slots").set(stats.lag as f64);

    if let Some(space) = stats.vitals.space {
        gauge!("skerry_disk_size_bytes").set(space.size as f64);
        gauge!("skerry_disk_spare_bytes").set(space.spare() as f64);
    }

    counter!("skerry_elections_total").absolute(stats.elections);
    counter!("skerry_handovers_total").absolute(stats.events.get(Event::TookOver));
    for (event, count) in stats.events.iter() {
        counter!("skerry_engine_events_total", "event" => event).absolute(count);
    }
    for (queue, bytes) in [
        ("requests", stats.queue_bytes),
        ("log", stats.unsynced_bytes),
        ("apply", stats.unapplied_bytes),
        ("replies", local.threads.replies.unread_bytes() as u64),
    ] {
        gauge!("skerry_queue_bytes", "queue" => queue).set(bytes as f64);
    }
    for (reason, fitness) in [
        ("stopping", Fitness::Stopping),
        ("slow_disk", Fitness::SlowDisk),
        ("hung_disk", Fitness::HungDisk),
        ("full_disk", Fitness::FullDisk),
        ("damaged_state", Fitness::DamagedState),
        ("skewed_clock", Fitness::SkewedClock),
    ] {
        gauge!("skerry_unfit", "reason" => reason).set(u8::from(stats.fitness == fitness));
    }
}

async fn read_locks(local: &LocalPeer) {
    let threads = &local.threads;
    if let Ok(oldest) = tokio::time::timeout(POLL_TIMEOUT, threads.apply.oldest_lock()).await {
        let age = oldest
            .zip(threads.clock.cluster())
            .map(|(since, now)| now.since(since));
        gauge!("skerry_oldest_lock_seconds").set(age.unwrap_or_default());
    }
}

fn read_memory(local: &LocalPeer) {
    gauge!("skerry_memory_limit_bytes").set(local.context.config.memory as f64);
    let sizes = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    if let Some(Ok(pages)) = sizes.split(' ').nth(1).map(str::parse::<usize>) {
        gauge!("skerry_memory_resident_bytes").set((pages * rustix::param::page_size()) as f64);
    }
}

fn read_connections(local: &LocalPeer) {
    let Descriptors {
        grpc, redis, http, ..
    } = &local.context.descriptors;
    [grpc, redis, http]
        .into_iter()
        .for_each(|frontend| frontend.record());
}

/// What `skerry status` would say if it asked this node.
async fn read_findings(control: &Arc<ControlPlane>) {
    let request = control.request(POLL_TIMEOUT);
    let found = request.with_overview(|it| (it.problems(), it.warnings()));
    let (problems, warnings) = found.await.unwrap_or_default();

    let is_among = |found: &[Finding], kind| u8::from(found.iter().any(|it| it.kind == kind));
    for (kind, _) in PROBLEMS {
        gauge!("skerry_problems", "kind" => kind).set(is_among(&problems, kind));
    }
    for (kind, _) in WARNINGS {
        gauge!("skerry_warnings", "kind" => kind).set(is_among(&warnings, kind));
    }
}

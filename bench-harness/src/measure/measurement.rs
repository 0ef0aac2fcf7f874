//! What a run has measured. A field that a release lacked has a default, so its results still load.

use serde::{Deserialize, Serialize};

use super::{Spec, Window};
use crate::load::{Histograms, Latency, Mark, Point, Tally};

/// The result of one run.
#[derive(Clone, Serialize, Deserialize)]
pub struct Measurement {
    pub ops_per_second: f64,
    pub errors: u64,
    pub latency_us: Latency,
    /// Nothing if there was no such request.
    pub read_latency_us: Option<Latency>,
    pub write_latency_us: Option<Latency>,
    pub operations: u64,
    pub first_error: Option<String>,
    /// An open loop's requests that were due but never sent.
    pub unsent: u64,
    /// In a closed loop of transfers, how many the least lucky caller made.
    pub fewest_by_a_caller: Option<u64>,
    /// Whether the accounts were added up after the transfers, and held their total.
    pub total_holds: Option<bool>,
    /// What the load generator and its client cost.
    pub client_cpu_us_per_op: f64,
    /// What the nodes used, if they are the harness's own.
    pub resources: Option<Resources>,
    pub flags: Spec,
    pub timeline: Vec<Point>,
    pub marks: Vec<Mark>,
    /// Whether a signal ended it early.
    #[serde(default)]
    pub interrupted: bool,
    pub window: Option<Window>,
    pub histograms: Option<Histograms>,
}

impl Measurement {
    /// The counts and latencies of a tally, and nothing else.
    pub fn of(tally: Tally, flags: Spec) -> Self {
        Self {
            ops_per_second: tally.rate(),
            errors: tally.errors,
            latency_us: tally.latency(),
            read_latency_us: tally.histograms.reads.latency(),
            write_latency_us: tally.histograms.writes.latency(),
            operations: tally.operations,
            first_error: tally.first_error,
            unsent: 0,
            fewest_by_a_caller: None,
            total_holds: None,
            client_cpu_us_per_op: 0.0,
            resources: None,
            flags,
            timeline: Vec::new(),
            marks: Vec::new(),
            interrupted: false,
            window: None,
            histograms: Some(tally.histograms),
        }
    }

    /// Of all requests, unless none succeeded.
    pub fn latency(&self) -> Option<Latency> {
        (self.operations > 0).then_some(self.latency_us)
    }

    /// The latency of reads and that of writes, if it had both.
    pub fn latency_by_kind(&self) -> Option<(Latency, Latency)> {
        self.read_latency_us.zip(self.write_latency_us)
    }

    /// For how long it was measured.
    pub fn seconds(&self) -> f64 {
        (self.window).map_or(self.flags.duration.as_secs_f64(), |it| it.seconds())
    }

    /// The mean node's CPU time for each operation of the whole cluster.
    pub fn node_cpu_us_per_op(&self) -> Option<f64> {
        (self.resources).map(|used| used.cpu_us_per_op / used.nodes as f64)
    }
}

/// What all the nodes used together.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Resources {
    pub nodes: usize,
    pub cpu_us_per_op: f64,
    /// Of the log. Redis does not count them.
    pub fsyncs_per_op: Option<f64>,
    pub disk_bytes_per_op: f64,
    pub context_switches_per_op: Option<f64>,
    /// Between nodes. Only Skerry's are counted.
    pub envelopes_per_op: Option<f64>,
    pub messages_per_op: Option<f64>,
    pub syscalls_per_op: Option<f64>,
    /// Only a build with the feature `count-allocations` has these.
    pub allocations_per_op: Option<f64>,
    pub allocated_bytes_per_op: Option<f64>,
    /// Of the largest node, since it started.
    pub peak_memory_bytes: u64,
    pub elections: u64,
}

//! What one seed picks. Each seed turns on only some faults and operations, so that those it does
//! turn on meet each other often.

use std::time::Duration;

use fastrand::Rng;
use skerry_command::Level;
use skerry_wal::Cleaning;

use super::faults::Fault;
use super::operator::Operation;
use super::workload::Application;
use crate::cluster::{NetworkFaults, Setup};

/// The most milliseconds that a fault lasts.
pub const LONGEST_FAULT: u64 = 4_000;

/// How far the clocks can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clocks {
    /// All are within milliseconds of the truth.
    Honest,
    /// The first node's may jump ahead, which must expire nothing.
    OneLiar,
    /// Any may jump either way, and drift by a lot.
    Wild,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub setup: Setup,
    pub network_faults: NetworkFaults,
    pub clocks: Clocks,
    pub sync_time: Duration,
    /// How long the workload and the faults go on.
    pub storm: Duration,
    pub faults: Vec<Fault>,
    pub operations: Vec<Operation>,
    /// The most milliseconds between two faults.
    pub longest_calm: u64,
    pub settings: Vec<(&'static str, &'static str)>,
    pub applications: Vec<Application>,
    /// Whether half of the applications use an ordered namespace.
    pub ordered: bool,
    pub backups: bool,
    /// Whether the last backup is restored to a second cluster.
    pub restore: bool,
    /// Whether a second cluster has its clock reset, unless one is restored.
    pub rewind: bool,
    /// Whether the storm ends with the loss of most nodes, and a recovery.
    pub disaster: bool,
    pub clients: usize,
    pub users: usize,
    pub watchers: usize,
    /// Whether users keep starting new clients, which know no leaders and have no sessions.
    pub fresh_clients: bool,
    /// The most milliseconds that a user rests.
    pub longest_lull: u64,
}

impl Plan {
    pub fn pick(seed: u64, random: &mut Rng) -> Self {
        let setup = setup(seed, random);
        let has_majority = setup.nodes >= 3 && setup.replicas >= 3;
        let liar = if has_majority {
            Clocks::OneLiar
        } else {
            Clocks::Honest
        };
        let users = random.usize(2..=8);
        let mut operations = some_of(random, &Operation::ALL);
        operations.retain(|operation| setup.coordinator || !operation.needs_coordinator());

        let restore = random.u8(..4) == 0;
        let count = random.usize(1..=6);
        let applications = Vec::from_iter((0..count).map(|_| one_of(random, Application::ALL)));
        // Only a journal shows whether a backup holds half a transaction.
        let has_journal = applications.contains(&Application::Journal);

        Self {
            network_faults: network_faults(random),
            clocks: one_of(random, [Clocks::Honest, Clocks::Honest, liar, Clocks::Wild]),
            sync_time: Duration::from_micros(one_of(random, [100, 600, 3_000, 15_000])),
            storm: Duration::from_millis(random.u64(2_000..7_000)),
            faults: some_of(random, &Fault::ALL),
            operations,
            longest_calm: one_of(random, [400, 1_500, 4_000]),
            settings: some_of(random, &SETTINGS),
            applications,
            ordered: setup.coordinator && random.u8(..4) == 0,
            backups: random.u8(..4) < if has_journal { 3 } else { 1 },
            restore,
            rewind: random.u8(..8) == 0,
            disaster: setup.coordinator && !restore && random.u8(..4) == 0,
            clients: random.usize(1..=3),
            users,
            watchers: one_of(random, [0, 0, 0, 1, 3, 5]),
            fresh_clients: random.bool(),
            longest_lull: users as u64 * one_of(random, [100, 200, 400]),
            setup,
        }
    }

    /// Whether any application has transactions across tags.
    pub fn spans_tags(&self) -> bool {
        self.applications.iter().any(|it| it.spans_tags())
    }
}

const SETTINGS: [(&str, &str); 5] = [
    ("node.dead_after", "1s"),
    ("split.size", "1KiB"),
    ("balancer.cooldown", "1s"),
    ("balancer.max_moves", "1"),
    ("balancer.by", "load"),
];

fn setup(seed: u64, random: &mut Rng) -> Setup {
    let nodes = one_of(random, [1, 2, 3, 3, 3, 3, 3, 4, 4, 5, 5, 6, 7]);
    let mut setup = Setup {
        seed,
        replicas: one_of(random, [1, 3, 3, 3, 3, 3, 5]),
        zones: random.u32(1..=3),
        coordinator: random.u8(..4) != 0,
        cleaning: Cleaning {
            slack_bytes: one_of(random, [0, 500, 20_000]),
            step_bytes: 200,
            freed_bytes: 2_000,
            step_frames: 8,
            frame_bytes: 500,
        },
        ..Setup::new(nodes, random.u32(1..=4))
    };

    if setup.coordinator && random.u8(..4) == 0 {
        setup.level = Level::ONE;
    }

    let engine = &mut setup.engine;
    engine.paxos.window = one_of(random, [1, 2, 4, 16]);
    engine.paxos.caught_up_within = one_of(random, [1, 4, 64]);
    engine.paxos.page_bytes = one_of(random, [1, 400, 1 << 20]);
    engine.paxos.record_chosen_every = one_of(random, [1, 3, 8]);
    engine.node_timeout = Duration::from_millis(one_of(random, [300, 800]));
    engine.disk_timeout = Duration::from_millis(one_of(random, [300, 2_000]));
    engine.slow_disk = Duration::from_millis(20);
    engine.slot_bytes = one_of(random, [1, 200, 1 << 20]);
    engine.envelope_bytes = one_of(random, [1, 500, 1 << 20]);
    engine.queue_bytes = one_of(random, [400, 2_000, 1 << 20]);
    engine.backlog_bytes = one_of(random, [600, 4_000, 1 << 20]);
    engine.log_bytes = one_of(random, [1_000, 4_000, 20_000, 1 << 20]);
    engine.sync_after = Duration::from_millis(one_of(random, [50, 500, 1_500]));
    engine.refetch_large = Duration::from_millis(500);
    engine.fetches = one_of(random, [1, 4]);
    engine.overlap_after = Duration::from_millis(one_of(random, [0, 50, 1_000]));
    engine.report_groups = one_of(random, [2, 2_048]);

    let state = &mut setup.state;
    state.buffer_bytes = one_of(random, [2_000, 20_000, 1 << 20]);
    state.reply_bytes = one_of(random, [300, 1 << 20]);
    state.chunk_bytes = one_of(random, [300, 1 << 20]);
    state.retention = Duration::from_secs(one_of(random, [1, 600, 600]));
    state.session_bytes = one_of(random, [1_000, 1 << 20, 1 << 20]);
    state.scan_rows = one_of(random, [8, 20_000]);
    state.sweep_rows = one_of(random, [1, 2_000]);
    state.deletions = one_of(random, [1, 256, 256]);
    state.pin_lifetime = Duration::from_secs(4);
    state.outcome_bytes = one_of(random, [1, 1 << 20]);
    state.lock_bytes = one_of(random, [1_200, 1 << 20]);
    state.lock_patience = Duration::from_millis(one_of(random, [20, 150, 750]));
    // Threads race for a small share of replies, and the run would not replay.
    if state.reply_bytes == 1 << 20 && random.u8(..4) == 0 {
        state.parallel_bytes = Some(0);
    }

    let transactions = &mut setup.transactions;
    transactions.bytes = one_of(random, [6_000, 1 << 20, 1 << 20]);
    transactions.step_timeout = Duration::from_millis(one_of(random, [200, 3_000, 3_000]));
    transactions.patience = Duration::from_millis(one_of(random, [100, 1_000, 5_000]));
    transactions.lockless_reads = one_of(random, [0, 1, 3]);

    setup.engine.defer_for = Duration::from_millis(one_of(random, [0, 8, 8, 40]));
    setup.engine.defer_bytes = one_of(random, [300, 64 << 10]);
    setup.client.calls_in_flight = one_of(random, [2, 4_096]);
    // Locks that are overdue at once get their time only by doubling, which takes several attempts. A
    // coordinator that gave up after one could then never commit on a slow cluster.
    if setup.state.lock_patience < Duration::from_millis(750) {
        setup.transactions.patience = Duration::from_secs(5);
    }
    limit_watches(&mut setup, random);
    setup
}

fn limit_watches(setup: &mut Setup, random: &mut Rng) {
    setup.state.history_row_bytes = one_of(random, [1, 400, 256 << 10]);
    setup.state.recent_rows = one_of(random, [0, 2, 32]);
    setup.state.copied_rows = one_of(random, [1, 3, 4_096]);

    setup.engine.quiet_period = Duration::from_secs(3);
    let watches = &mut setup.watches;
    watches.watchers = one_of(random, [2, 1_000, 1_000]);
    watches.watcher_bytes = one_of(random, [1, 600, 256 << 10]);
    watches.bytes = one_of(random, [300, 2_000, 4 << 20]);
    watches.reads = one_of(random, [1, 2, 64]);
    watches.progress = Duration::from_millis(one_of(random, [100, 1_000, 5_000]));
    watches.timeout = Duration::from_secs(one_of(random, [5, 10]));
}

fn network_faults(random: &mut Rng) -> NetworkFaults {
    let stragglers = one_of(random, [0, 0, 10, 50]);
    NetworkFaults {
        loss: one_of(random, [0, 0, 5, 30, 150]),
        repeats: one_of(random, [0, 10, 100]),
        stragglers,
        longest_delay: if stragglers == 0 {
            0
        } else {
            one_of(random, [20_000, 500_000, 3_000_000])
        },
        jitter: one_of(random, [0, 500, 5_000]),
    }
}

fn one_of<T: Copy, const N: usize>(random: &mut Rng, choices: [T; N]) -> T {
    choices[random.usize(..N)]
}

fn some_of<T: Copy>(random: &mut Rng, choices: &[T]) -> Vec<T> {
    let share = one_of(random, [25, 50, 75]);
    choices
        .iter()
        .copied()
        .filter(|_| random.u8(..100) < share)
        .collect()
}

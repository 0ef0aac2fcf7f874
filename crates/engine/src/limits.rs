//! Every timeout and cap of the engine. The simulator makes them tiny, so that they are all reached.

use std::time::Duration;

use skerry_command::history::LONGEST_WAIT;

/// Timeouts and caps. None of them bears on safety.
#[derive(Clone, Debug)]
pub struct Limits {
    /// Those of each group.
    pub paxos: skerry_paxos::Config,

    /// The time between heartbeats.
    pub heartbeat: Duration,
    /// A node that has been silent this long is down.
    pub node_timeout: Duration,
    /// While no node has lately been slow to speak, a silence of this length is enough.
    pub least_node_timeout: Duration,
    /// How long a new or restarted replica listens for a leader before it probes.
    pub listen: Duration,
    /// How long requests wait at a candidate before they are sent elsewhere.
    pub park: Duration,
    /// How long requests wait at a leader whose slots are not being chosen.
    pub blocked_after: Duration,
    /// The pause before a missing replica is asked for again.
    pub refetch: Duration,
    /// The pause before a snapshot that was too large for the disk is asked for again.
    pub refetch_large: Duration,
    /// How soon a slot that is applied is also written down as chosen.
    pub record_chosen_after: Duration,
    /// How long a missing replica waits for a local one that holds its keys to catch up, before it
    /// is fetched beside it.
    pub overlap_after: Duration,
    /// The pause between two sweeps of one group.
    pub sweep_pause: Duration,
    /// How often the reads that wait for changes are answered, if there are none. One waits for up to
    /// four thirds of this.
    pub quiet_period: Duration,
    /// How long a message or a task that nobody waits for may wait for company.
    pub defer_for: Duration,
    /// It goes sooner if so much has gathered.
    pub defer_bytes: usize,

    /// A log that has not answered for this long is hung. The state is given three times as long.
    pub disk_timeout: Duration,
    /// A log is slow if its writes take this long, and five times as long as its peers'.
    pub slow_disk: Duration,
    /// A clock this far from its peers' is skewed.
    pub clock_skew: Duration,

    /// A slot takes no more commands once it is this large.
    pub slot_bytes: usize,
    /// An envelope takes no more messages once it is this large.
    pub envelope_bytes: usize,
    /// The requests that the engine holds. More are refused.
    pub queue_bytes: usize,
    /// The work that waits for the log and the state. Past it, no values are proposed or accepted.
    pub backlog_bytes: usize,
    /// The untrimmed values of all groups, which are held in memory too. A replica that is further
    /// behind than half of this needs a snapshot.
    pub log_bytes: usize,
    /// The state is synced at most this long after a change.
    pub sync_after: Duration,
    /// How many snapshots are pulled at once.
    pub fetches: usize,
    /// How many replicas one page of a report tells of.
    pub report_groups: usize,
}

impl Limits {
    /// The limits for a node whose buffers may take so many bytes in all.
    pub fn for_memory(bytes: u64) -> Self {
        let share = |divisor: u64| usize::try_from(bytes / divisor).unwrap_or(usize::MAX);
        Self {
            paxos: skerry_paxos::Config::default(),

            heartbeat: Duration::from_millis(100),
            node_timeout: Duration::from_millis(800),
            least_node_timeout: Duration::from_millis(350),
            listen: Duration::from_millis(300),
            park: Duration::from_millis(500),
            blocked_after: Duration::from_secs(4),
            refetch: Duration::from_millis(200),
            refetch_large: Duration::from_secs(3),
            record_chosen_after: Duration::from_millis(20),
            overlap_after: Duration::from_secs(1),
            sweep_pause: Duration::from_millis(20),
            quiet_period: LONGEST_WAIT * 3 / 4,
            defer_for: Duration::from_millis(8),
            defer_bytes: 64 << 10,

            disk_timeout: Duration::from_secs(2),
            slow_disk: Duration::from_millis(100),
            clock_skew: Duration::from_secs(5),

            slot_bytes: 1 << 20,
            envelope_bytes: 1 << 20,
            // A longer queue would add only latency.
            queue_bytes: share(32).min(16 << 20),
            backlog_bytes: share(32),
            log_bytes: share(4),
            sync_after: Duration::from_secs(5),
            fetches: 4,
            report_groups: 2048,
        }
    }
}

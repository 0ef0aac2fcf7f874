//! Every metric and what it means. No label's values grow with groups, keys, users or nodes.

/// Each name, with its help text.
pub const COUNTERS: &[(&str, &str)] = &[
    (
        "skerry_requests_total",
        "Calls that reached this node's replicas, by kind. A retry counts again.",
    ),
    (
        "skerry_refusals_total",
        "Calls that got no outcome, by reason. Clients retry most of them.",
    ),
    (
        "skerry_transactions_total",
        "Transactions across tags that this node coordinated, by outcome.",
    ),
    (
        "skerry_transaction_conflicts_total",
        "Tries at those that were begun again, because of a lock, a write or a backup.",
    ),
    (
        "skerry_transaction_recoveries_total",
        "Times that this node took over from a coordinator that was dead or slow.",
    ),
    (
        "skerry_watches_ended_total",
        "Watches that have ended or been refused at this node, by cause.",
    ),
    (
        "skerry_elections_total",
        "Elections that this node won, handovers aside.",
    ),
    (
        "skerry_handovers_total",
        "Leaderships that were handed to this node.",
    ),
    (
        "skerry_engine_events_total",
        "Things that the engine did, by event.",
    ),
    (
        "skerry_log_fsyncs_total",
        "Frames written to the log, each with one fsync.",
    ),
    (
        "skerry_envelopes_sent_total",
        "Envelopes sent to peers. Each holds all that one turn has for one peer.",
    ),
    (
        "skerry_messages_sent_total",
        "Paxos messages sent to peers.",
    ),
    (
        "skerry_envelopes_dropped_total",
        "Messages to peers that were dropped, because a link was down or full.",
    ),
    (
        "skerry_snapshots_fetched_total",
        "Snapshots received whole from peers.",
    ),
    (
        "skerry_snapshot_sent_bytes_total",
        "Bytes of snapshots sent to peers.",
    ),
    (
        "skerry_scrubbed_bytes_total",
        "Bytes of the state that the scrub has checked.",
    ),
    ("skerry_login_failures_total", "Logins that were refused."),
    (
        "skerry_connections_refused_total",
        "Calls and Redis connections that were turned away, because the frontend had its limit of clients.",
    ),
    (
        "skerry_connections_evicted_total",
        "Quiet connections that were closed to make way for new ones.",
    ),
    (
        "skerry_apply_paused_seconds_total",
        "Time for which writes were slowed, so that merges could keep up.",
    ),
];

/// Each name, with its help text.
pub const GAUGES: &[(&str, &str)] = &[
    (
        "skerry_build_info",
        "Always 1, with the version as a label.",
    ),
    ("skerry_ready", "1 if /readyz says that this node is ready."),
    ("skerry_node_id", "This node's id."),
    (
        "skerry_nodes",
        "The nodes in the cluster, removed ones aside.",
    ),
    (
        "skerry_peers_up",
        "The other nodes that this one can talk with.",
    ),
    ("skerry_groups", "The data groups in the cluster."),
    (
        "skerry_replicas",
        "This node's replicas, the directory's included.",
    ),
    (
        "skerry_leaders",
        "This node's replicas that lead, the directory's included.",
    ),
    (
        "skerry_leaderless_replicas",
        "This node's replicas that know of no leader.",
    ),
    (
        "skerry_lag_slots",
        "Chosen slots that this node's replicas have yet to apply, in all.",
    ),
    (
        "skerry_oldest_lock_seconds",
        "The age of the oldest lock in this node's replicas, or 0.",
    ),
    (
        "skerry_unfit",
        "1 for the reason, if any, why this node gives up its leaderships.",
    ),
    (
        "skerry_queue_bytes",
        "Bytes waiting in each of this node's queues.",
    ),
    ("skerry_log_bytes", "Bytes of frames that the log holds."),
    (
        "skerry_state_buffered_bytes",
        "Applied writes that are in memory and the log, and not yet in the store.",
    ),
    (
        "skerry_disk_available_bytes",
        "Free space on the file system of the data directory.",
    ),
    (
        "skerry_disk_size_bytes",
        "The size of the file system of the data directory.",
    ),
    (
        "skerry_disk_spare_bytes",
        "How much more data the disk takes before writes are refused.",
    ),
    (
        "skerry_disk_reserve_bytes",
        "Space that this node holds back, for when the disk is full.",
    ),
    ("skerry_store_bytes", "The size of the state's tables."),
    (
        "skerry_store_unmerged_runs",
        "Syncs of the state that await a merge.",
    ),
    ("skerry_connections", "Open connections at each frontend."),
    (
        "skerry_connections_limit",
        "How many clients each frontend takes.",
    ),
    (
        "skerry_watchers",
        "This node's open watches. Each counts once for every 32 groups that it spans.",
    ),
    (
        "skerry_watchers_limit",
        "How many watchers this node takes.",
    ),
    (
        "skerry_problems",
        "1 for each kind of problem that skerry status would list.",
    ),
    (
        "skerry_warnings",
        "1 for each kind of warning that skerry status would list.",
    ),
    (
        "skerry_memory_resident_bytes",
        "The process's resident memory. Linux only.",
    ),
    ("skerry_memory_limit_bytes", "The value of --memory."),
];

/// Each name, with its help text and the bounds of its buckets.
pub const HISTOGRAMS: &[(&str, &str, &[f64])] = &[
    (
        "skerry_request_seconds",
        "Time from a call's arrival to its reply. Each stream times one call at a time.",
        SECONDS,
    ),
    (
        "skerry_log_sync_seconds",
        "Time to write and fsync one commit of the log.",
        SECONDS,
    ),
    (
        "skerry_apply_seconds",
        "Time of one turn of the apply thread.",
        SECONDS,
    ),
    (
        "skerry_call_batch_size",
        "Calls in one batch from a client.",
        COUNTS,
    ),
    (
        "skerry_log_frame_bytes",
        "Bytes of new records in one commit of the log.",
        BYTES,
    ),
];

const SECONDS: &[f64] = &[
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    10.0,
];
const COUNTS: &[f64] = &[
    1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 1024.0, 4096.0,
];
const BYTES: &[f64] = &[
    256.0,
    1024.0,
    4096.0,
    16_384.0,
    65_536.0,
    262_144.0,
    1_048_576.0,
    4_194_304.0,
];

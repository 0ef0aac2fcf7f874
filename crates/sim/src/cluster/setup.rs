//! What a cluster is made from.

use skerry_command::Level;
use skerry_placement::Applicant;
use skerry_wal::Cleaning;

const MEMORY: u64 = 1 << 30;

/// The shape and the limits of a cluster.
#[derive(Clone, Debug)]
pub struct Setup {
    /// Picks every delay, and seeds the nodes and clients.
    pub seed: u64,
    /// How many nodes found it.
    pub nodes: u32,
    /// How many groups the default namespace has, numbered from 1.
    pub groups: u32,
    /// How many voters each has.
    pub replicas: u32,
    /// How many zones the nodes are dealt into.
    pub zones: u32,
    /// The level that it is founded at. At level 1, its founders play 0.1.0.
    pub level: Level,
    /// Whether the directory's leader balances and repairs. Stories usually give the orders.
    pub coordinator: bool,
    /// Prints what happens. `SKERRY_SIM_TRACE=1` sets it.
    pub trace: bool,
    /// The engine's limits.
    pub engine: skerry_engine::Limits,
    /// The state's limits.
    pub state: skerry_state::Limits,
    /// Each transaction coordinator's limits.
    pub transactions: skerry_transaction::Limits,
    /// The limits of each node's watchers.
    pub watches: skerry_watch::Limits,
    /// The log's limits.
    pub cleaning: Cleaning,
    /// Each client's limits.
    pub client: skerry_client::core::Limits,
}

impl Setup {
    /// Three replicas, the limits of a real node, and no coordinator.
    pub fn new(nodes: u32, groups: u32) -> Self {
        Self {
            seed: 1,
            nodes,
            groups,
            replicas: 3,
            zones: 1,
            level: Level::LATEST,
            coordinator: false,
            trace: std::env::var_os("SKERRY_SIM_TRACE").is_some(),
            engine: skerry_engine::Limits::for_memory(MEMORY),
            state: skerry_state::Limits::for_memory(MEMORY),
            transactions: skerry_transaction::Limits::for_memory(MEMORY),
            watches: skerry_watch::Limits::for_memory(MEMORY),
            cleaning: Cleaning::default(),
            client: skerry_client::core::Limits::default(),
        }
    }

    /// A data directory called `token`, on the machine numbered `machine`.
    pub(super) fn applicant(&self, token: u32, machine: u32) -> Applicant {
        Applicant {
            token: format!("disk-{token}"),
            address: format!("machine-{machine}"),
            zone: format!("zone-{}", machine % self.zones),
        }
    }
}

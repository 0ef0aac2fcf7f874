//! A whole cluster as one queue of events in simulated time.
//!
//! The state belongs to [`Events`], [`Network`], [`Clients`] and each [`Node`]. [`Cluster`] passes
//! what one of them gives to the next, checks it on the way, and is all that a test sees.

mod calls;
mod clients;
mod clock;
mod coordinator;
mod disk;
mod events;
mod inspect;
mod lifecycle;
mod links;
mod network;
mod node;
mod releases;
mod setup;
mod snapshots;
mod storage;
mod story;
mod threads;
mod transactions;
mod watches;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use skerry_placement::{Genesis, Postcondition, genesis};
use skerry_router::NodeId;

use self::clients::Clients;
pub use self::disk::{Disk, Room};
use self::events::{Event, Events};
use self::network::Network;
pub use self::network::{InTransit, Interception, NetworkFaults, RuleId};
pub use self::node::Part;
use self::node::{Node, Process};
pub use self::setup::Setup;
pub use self::story::Recovering;
pub(crate) use self::story::dispensable;
pub use self::watches::Watch;
use crate::check::Agreement;

/// Nodes, their clients and the network between them. Time passes only in the methods that say so.
pub struct Cluster {
    setup: Setup,
    genesis: Genesis,
    random: Rng,
    events: Events,
    nodes: BTreeMap<NodeId, Node>,
    network: Network,
    clients: Clients,
    agreement: Agreement,
    reached: BTreeMap<&'static str, u64>,
    /// How many messages of groups have been sent, and records and states written.
    work: u64,
    /// The node that last reached each [`FaultPoint`].
    pub(crate) fault_points: [Option<NodeId>; 3],
    /// The nodes whose removal has been asked for, whether or not the directory shows it yet.
    pub(crate) dismissed: Vec<NodeId>,
    /// Those of the commands that have begun since the last recovery, which may forget any.
    pub(crate) postconditions: Vec<Postcondition>,
}

/// A good moment for a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultPoint {
    /// A node has begun to write to its log.
    Work,
    /// A node is in an election, a split, a snapshot or a change of roster.
    Upheaval,
    /// A node has the result of a transaction's step, and has not yet sent the next.
    Step,
}

/// One run of one node's process. What was meant for an earlier run is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Run {
    node: NodeId,
    boot: u64,
}

impl Cluster {
    /// Starts the founding nodes, numbered from 1. No time has passed, so nobody leads yet.
    pub fn new(setup: Setup) -> Self {
        let founders: Vec<_> = (1..=setup.nodes)
            .map(|number| setup.applicant(number, number))
            .collect();
        let mut cluster = Self {
            genesis: genesis(&founders, setup.groups, setup.replicas, setup.level)
                .expect("the setup is valid"),
            random: Rng::with_seed(setup.seed),
            events: Events::default(),
            nodes: BTreeMap::new(),
            network: Network::default(),
            clients: Clients::default(),
            agreement: Agreement::default(),
            reached: BTreeMap::new(),
            work: 0,
            fault_points: [None; 3],
            dismissed: Vec::new(),
            postconditions: Vec::new(),
            setup,
        };

        cluster.add_client();
        for number in 1..=cluster.setup.nodes {
            let level = cluster.setup.level;
            cluster.install(
                NodeId(number),
                level,
                Disk::empty(level, Default::default()),
            );
        }
        cluster
    }

    /// The true time, in microseconds since the cluster was made.
    pub fn now(&self) -> u64 {
        self.events.now()
    }

    /// Runs the next event, if it is due by `limit`. Otherwise moves the time there, and says so.
    pub(crate) fn step(&mut self, limit: u64) -> bool {
        let Some(event) = self.events.pop(limit) else {
            return false;
        };
        match event {
            Event::Wake(run, part) => self.run_part(run, part),
            Event::Envelope { from, to, envelope } => self.deliver(from, to, *envelope),
            Event::Closed { peer, at } => self.notice_closed(peer, at),
            Event::Refused(run) if self.is_running(run) => self.refuse(run.node),
            Event::Refused(_) => {}
            Event::Client(event) => self.run_client_event(event),
            Event::CoordinatorCall(coordinator_call) => {
                self.run_coordinator_call(*coordinator_call)
            }
        }
        true
    }

    /// Differs between two runs unless they had the same events at the same times.
    pub fn fingerprint(&self) -> u64 {
        self.events.fingerprint()
    }

    /// Counts a path that a sweep must reach.
    pub(crate) fn reach(&mut self, path: &'static str) {
        *self.reached.entry(path).or_default() += 1;
    }

    /// Prints a line of the trace, if there is one.
    pub(crate) fn trace(&self, line: fmt::Arguments<'_>) {
        if self.setup.trace {
            // Through `print!`, so that a test captures it.
            println!("{:>9} {line}", self.now());
        }
    }

    fn node(&mut self, node: NodeId) -> &mut Node {
        let found = self.nodes.get_mut(&node);
        found.unwrap_or_else(|| panic!("there is no node {node}"))
    }

    fn process(&self, node: NodeId) -> Option<&Process> {
        self.nodes.get(&node)?.process.as_deref()
    }

    fn process_mut(&mut self, node: NodeId) -> Option<&mut Process> {
        self.nodes.get_mut(&node)?.process.as_deref_mut()
    }

    /// The process of a node that must be up.
    fn running(&mut self, node: NodeId) -> &mut Process {
        let process = self.process_mut(node);
        process.unwrap_or_else(|| panic!("node {node} is down"))
    }

    fn is_running(&self, run: Run) -> bool {
        self.process(run.node)
            .is_some_and(|process| process.run == run)
    }

    fn fault_point(&mut self, fault_point: FaultPoint, node: NodeId) {
        self.fault_points[fault_point as usize] = Some(node);
    }
}

pub(crate) fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

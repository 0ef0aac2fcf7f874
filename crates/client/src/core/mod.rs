//! Routing, batching and retries, with no I/O and no clock, so that the simulator can run them.
//!
//! A driver feeds the [`Core`] requests, replies and topologies, and then calls [`Core::flush`] and
//! carries out the [`Effects`]. Time is the driver's monotonic clock, from any origin. A link must
//! deliver a batch of calls at most once: a refusal is taken to mean that the attempt never ran.

mod link;
mod request;
mod retry;
mod routing;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use skerry_command::wire::{self, Replies, Topology};
use skerry_command::{Call, ClientId, Outcome, Timestamp};
use skerry_router::{GroupId, NodeId, RouteTable};

use self::link::Link;
use self::request::{Attempt, Cause, Pending};
pub use self::request::{Submission, Target};
use self::routing::Routing;
use crate::{Error, Result};

/// The least time between two requests for a topology.
const REFRESH_INTERVAL: Duration = Duration::from_millis(200);

/// How much a client may hold, and have on its way to each node.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// A request is refused while those that have not ended hold this many bytes.
    pub bytes_pending: usize,
    /// The most unanswered calls.
    pub calls_in_flight: usize,
    /// No call is sent once this many bytes are unanswered.
    pub bytes_in_flight: usize,
    /// A batch takes no more calls once it has this many bytes.
    pub batch_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            bytes_pending: usize::MAX,
            calls_in_flight: 4096,
            bytes_in_flight: 8 << 20,
            batch_bytes: wire::BATCH_BYTES,
        }
    }
}

/// What the driver must do, in the order of the fields.
#[derive(Debug)]
pub struct Effects<T> {
    /// Links to close. Nothing more may be reported of them.
    pub close: Vec<NodeId>,
    /// Links to open, with their addresses.
    pub open: Vec<(NodeId, String)>,
    /// Batches to send. An empty one is a ping, which the node answers with an empty batch.
    pub batches: Vec<(NodeId, Vec<Call>)>,
    /// The requests that have ended.
    pub finished: Vec<(T, Result<Served>)>,
    /// Whether to fetch a topology from any node, for [`Core::learn`]. A failure needs no report.
    pub refresh: bool,
}

impl<T> Default for Effects<T> {
    fn default() -> Self {
        Self {
            close: Vec::new(),
            open: Vec::new(),
            batches: Vec::new(),
            finished: Vec::new(),
            refresh: false,
        }
    }
}

/// An outcome, and the leader that gave it, unless any replica could have.
pub type Served = (Outcome, Option<NodeId>);

/// What a timer wakes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Sleeper {
    Request(u64),
    Group(GroupId),
}

/// One client's requests. `T` is whatever the driver needs to deliver a result.
#[derive(Debug)]
pub struct Core<T> {
    id: ClientId,
    limits: Limits,
    random: fastrand::Rng,
    routing: Routing,
    links: BTreeMap<NodeId, Link>,
    /// By sequence. Each is in exactly one place: a link's queue, an attempt, a timer, or parked
    /// with its group. Those places skip the sequences that have ended meanwhile.
    pending: BTreeMap<u64, Box<Pending<T>>>,
    bytes_pending: usize,
    next_sequence: u64,
    timers: BTreeSet<(Duration, Sleeper)>,
    /// No request is past its deadline, or overdue for a resend, before this.
    sweep_at: Duration,
    /// A reading of the cluster's clock, and when it arrived.
    clock: Option<(Timestamp, Duration)>,
    wants_refresh: bool,
    refresh_after: Duration,
    finished: Vec<(T, Result<Served>)>,
}

impl<T> Core<T> {
    /// A client that knows nothing yet. `home` is the node to prefer for stale reads.
    pub fn new(id: ClientId, seed: u64, home: Option<NodeId>, limits: Limits) -> Self {
        Self {
            id,
            limits,
            random: fastrand::Rng::with_seed(seed),
            routing: Routing::new(home),
            links: BTreeMap::new(),
            pending: BTreeMap::new(),
            bytes_pending: 0,
            next_sequence: 1,
            timers: BTreeSet::new(),
            sweep_at: Duration::MAX,
            clock: None,
            wants_refresh: false,
            refresh_after: Duration::ZERO,
            finished: Vec::new(),
        }
    }

    /// Takes a request, which will end in [`Effects::finished`] exactly once.
    pub fn submit(&mut self, now: Duration, submission: Submission, token: T) {
        if let Err(error) = submission.validate() {
            self.finished.push((token, Err(error)));
            return;
        }

        if self.bytes_pending >= self.limits.bytes_pending {
            let error = Error::Unavailable("too many requests are waiting".to_owned());
            self.finished.push((token, Err(error)));
            return;
        }

        let sequence = self.next_sequence;
        self.next_sequence += 1;
        let request = Pending::new(now, submission, token);
        self.sweep_at = self.sweep_at.min(request.deadline);
        self.bytes_pending += request.footprint();
        self.pending.insert(sequence, Box::new(request));
        self.dispatch(now, sequence);
    }

    /// Takes what a node knows of where everything is.
    pub fn learn(&mut self, now: Duration, topology: &Topology) {
        self.set_clock(now, topology.clock);
        for (node, address) in &topology.nodes {
            self.links
                .entry(*node)
                .or_insert_with(|| Link::new(*node, self.limits))
                .set_address(address);
        }
        for (route, leader) in &topology.routes {
            self.routing.learn(route, *leader);
        }
    }

    /// Takes a batch from the link to its origin.
    pub fn receive(&mut self, now: Duration, batch: Replies) {
        let node = batch.origin.node;
        self.set_clock(now, batch.clock);
        if let Some(link) = self.links.get_mut(&node) {
            link.heard(now);
        }
        for reply in batch.replies {
            self.take_reply(now, node, reply);
        }
    }

    /// The link to `node` has closed, or could not be opened.
    pub fn disconnected(&mut self, now: Duration, node: NodeId, reason: String) {
        if let Some(link) = self.links.get_mut(&node) {
            link.fail(now, reason);
            self.abandon(now, node);
        }
    }

    /// The cluster no longer takes this client's credentials, so waiting is of no use.
    pub fn denied(&mut self, reason: &str) {
        for sequence in self.select(|request| request.attempt.is_none()) {
            self.fail(sequence, Error::Denied(reason.to_owned()));
        }
    }

    /// Ends a turn: runs the timers, and cuts what is queued into batches. Appends to `out`.
    pub fn flush(&mut self, now: Duration, out: &mut Effects<T>) {
        self.give_up_on_silent_nodes(now);
        self.run_timers(now);
        if self.sweep_at <= now {
            self.sweep(now);
        }

        for link in self.links.values_mut() {
            link.maintain(now, out);
        }
        self.send_queued(now, out);

        if std::mem::take(&mut self.wants_refresh) && self.refresh_after <= now {
            self.refresh_after = now + REFRESH_INTERVAL;
            out.refresh = true;
        }
        out.finished.append(&mut self.finished);
    }

    /// When to flush again, even with no input.
    pub fn deadline(&self) -> Option<Duration> {
        let timer = self.timers.first().map(|&(at, _)| at);
        let sweep = (!self.pending.is_empty()).then_some(self.sweep_at);
        let links = self.links.values().filter_map(Link::deadline);
        links.chain(timer).chain(sweep).min()
    }

    /// How many requests have not ended.
    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    /// The newest routes that it has heard of.
    pub fn routes(&self) -> &RouteTable {
        self.routing.table()
    }

    /// The cluster's clock, carried forward from its last reading.
    pub fn clock(&self, now: Duration) -> Option<Timestamp> {
        let (reading, at) = self.clock?;
        Some(reading + now.saturating_sub(at))
    }

    fn set_clock(&mut self, now: Duration, reading: Option<Timestamp>) {
        if let Some(reading) = reading {
            self.clock = Some((reading, now));
        }
    }

    /// Queues a request for the node most likely to serve it, or has it wait.
    fn dispatch(&mut self, now: Duration, sequence: u64) {
        let Some(request) = self.pending.get_mut(&sequence) else {
            return;
        };
        if self.clock.is_none() && request.needs_clock() {
            self.wants_refresh = true;
            return self.pause(now, sequence, Cause::NoClock);
        }
        let Some(route) = self.routing.resolve(&request.submission).cloned() else {
            self.wants_refresh = true;
            return self.pause(now, sequence, Cause::NoRoute);
        };
        (request.group, request.generation) = (route.group, route.generation);

        let usable = |node| match self.links.get_mut(&node) {
            Some(link) => link.ask_for(now),
            None => {
                self.wants_refresh = true;
                false
            }
        };
        let submission = &request.submission;
        let node = self
            .routing
            .choose(submission, &route, &mut self.random, usable);
        match node.and_then(|node| self.links.get_mut(&node)) {
            Some(link) => link.queue.push_back(sequence),
            None => {
                let member = route.roster.members().next().map(|member| member.node);
                let node = submission.named_node().or(member);
                self.wait(
                    now,
                    sequence,
                    node.map_or(Cause::NoRoute, Cause::Unreachable),
                );
            }
        }
    }

    fn send_queued(&mut self, now: Duration, out: &mut Effects<T>) {
        let clock = self.clock(now).unwrap_or_default();
        let finished_below = self.pending.keys().next().copied().unwrap_or_default();

        for (&node, link) in &mut self.links {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while let Some(sequence) = link.next_to_send() {
                let Some(request) = self.pending.get_mut(&sequence) else {
                    continue;
                };
                if batch.is_empty() {
                    batch.reserve(link.queue.len().min(256) + 1);
                }

                request.begin(Attempt { node, since: now });
                self.sweep_at = self.sweep_at.min(request.next_check());
                link.sent(now, request.size, request.waits());
                batch.push(request.call(self.id, sequence, clock, finished_below));

                bytes += request.size;
                if bytes >= self.limits.batch_bytes {
                    out.batches.push((node, std::mem::take(&mut batch)));
                    bytes = 0;
                }
            }
            if !batch.is_empty() {
                out.batches.push((node, batch));
            }
        }
    }

    /// Ends a request, and frees its place on a link.
    fn remove(&mut self, sequence: u64) -> Option<Box<Pending<T>>> {
        let request = self.pending.remove(&sequence)?;
        self.bytes_pending -= request.footprint();
        if let Some(attempt) = request.attempt
            && let Some(link) = self.links.get_mut(&attempt.node)
        {
            link.settled(request.size, request.waits());
        }
        Some(request)
    }

    /// Ends a request that has no outcome.
    fn fail(&mut self, sequence: u64, error: Error) {
        if let Some(request) = self.remove(sequence) {
            // A refusal speaks only of its own attempt. An earlier one may have run.
            let error = if request.may_have_run() {
                Error::OutcomeUnknown(error.cause())
            } else {
                error
            };
            self.finished.push((request.token, Err(error)));
        }
    }
}

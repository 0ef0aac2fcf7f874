//! What the client knows of its link to one node: whether it answers, and how much it may be sent.
//!
//! A node that owes replies and goes quiet is pinged. A busy node answers the ping and is left in
//! peace; a frozen one does not, and its calls go elsewhere.

use std::collections::VecDeque;
use std::time::Duration;

use skerry_router::NodeId;

use super::{Effects, Limits};

/// How long a node that owes replies may be quiet before it is pinged, and between pings.
const PING_AFTER: Duration = Duration::from_millis(100);
/// How long a ping may go unanswered before the node's calls go elsewhere.
const PING_PATIENCE: Duration = Duration::from_millis(250);
/// A ping waits behind the calls sent before it, which are taken to move at least this fast.
const BYTES_PER_MICROSECOND: usize = 16;
/// How long a silent link is kept. The node may have moved, or the connection be half open.
const CLOSE_AFTER: Duration = Duration::from_secs(3);
/// The pause before a failed link is opened again. It doubles, up to 16 times this.
const REOPEN_AFTER: Duration = Duration::from_millis(10);
/// The window never shrinks below this many calls.
const SMALLEST_WINDOW: usize = 8;
/// A refusal for overload shrinks the window by one call, and this many outcomes widen it by one.
const OUTCOMES_PER_WIDENING: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Never opened. Calls may queue for it.
    Untried,
    /// Opened for the first time, and not yet heard. Calls may queue for it.
    Opening,
    /// Open and answering. Only in this state are calls sent, so a node that cannot be reached
    /// leaves no write in doubt.
    Up,
    /// Open, but avoided until it is heard.
    Silent { close_at: Duration },
    /// Closed, and avoided. It is opened again if it is asked for after `until`.
    Failed { until: Duration, wanted: bool },
}

#[derive(Debug)]
pub(super) struct Link {
    node: NodeId,
    address: String,
    limits: Limits,
    state: State,
    /// The sequences of the requests that wait to be sent.
    pub queue: VecDeque<u64>,
    calls: usize,
    /// How many of those wait for changes. They cost the node nothing, so they are outside the window.
    waiting: usize,
    bytes: usize,
    window: usize,
    outcomes: usize,
    ping_at: Duration,
    /// When the oldest unanswered ping was sent.
    pinged: Option<Duration>,
    failures: u32,
    last_failure: Option<String>,
}

impl Link {
    pub fn new(node: NodeId, limits: Limits) -> Self {
        Self {
            node,
            address: String::new(),
            limits,
            state: State::Untried,
            queue: VecDeque::new(),
            calls: 0,
            waiting: 0,
            bytes: 0,
            window: limits.calls_in_flight,
            outcomes: 0,
            ping_at: Duration::ZERO,
            pinged: None,
            failures: 0,
            last_failure: None,
        }
    }

    pub fn set_address(&mut self, address: &str) {
        if self.address != address {
            address.clone_into(&mut self.address);
            if let State::Silent { close_at } = &mut self.state {
                *close_at = Duration::ZERO;
            }
        }
    }

    /// Why the node cannot be reached, for an error message.
    pub fn describe_failure(&self) -> String {
        let reason = self.last_failure.as_deref().unwrap_or("it does not answer");
        let (node, address) = (self.node, self.address.escape_debug());
        format!("node {node} at {address} cannot be reached ({reason})")
    }

    /// Whether calls may queue for it.
    pub fn is_usable(&self) -> bool {
        matches!(self.state, State::Untried | State::Opening | State::Up)
    }

    /// Says whether calls may queue for it, and has a failed link tried again.
    pub fn ask_for(&mut self, now: Duration) -> bool {
        if let State::Failed { until, wanted } = &mut self.state {
            *wanted |= *until <= now;
        }
        self.is_usable()
    }

    pub fn heard(&mut self, now: Duration) {
        if self.is_open() {
            self.state = State::Up;
            self.ping_at = now + PING_AFTER;
            self.pinged = None;
            self.failures = 0;
            self.last_failure = None;
        }
    }

    pub fn fail(&mut self, now: Duration, reason: String) {
        self.state = State::Failed {
            until: now + REOPEN_AFTER * (1 << self.failures.min(4)),
            wanted: false,
        };
        self.pinged = None;
        self.failures = self.failures.saturating_add(1);
        self.last_failure = Some(reason);
    }

    /// Says whether the node has just run out of time to answer a ping.
    pub fn falls_silent(&mut self, now: Duration) -> bool {
        let silent = self.silent_at().is_some_and(|at| at <= now);
        if silent {
            self.state = State::Silent {
                close_at: now + CLOSE_AFTER,
            };
        }
        silent
    }

    /// Opens, closes and pings, as each is due.
    pub fn maintain<T>(&mut self, now: Duration, out: &mut Effects<T>) {
        match self.state {
            State::Untried if !self.queue.is_empty() => self.open(now, State::Opening, out),
            State::Failed { wanted: true, .. } => {
                let close_at = now + CLOSE_AFTER;
                self.open(now, State::Silent { close_at }, out);
            }
            State::Silent { close_at } if close_at <= now => {
                out.close.push(self.node);
                self.fail(now, "it does not answer".to_owned());
            }
            _ => {}
        }

        if self.is_watched() && self.ping_at <= now {
            out.batches.push((self.node, Vec::new()));
            self.ping_at = now + PING_AFTER;
            self.pinged.get_or_insert(now);
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let ping = self.is_watched().then_some(self.ping_at);
        ping.into_iter().chain(self.silent_at()).min()
    }

    /// The next request in the queue, if there is room for it.
    pub fn next_to_send(&mut self) -> Option<u64> {
        let has_room =
            self.calls - self.waiting < self.window && self.bytes < self.limits.bytes_in_flight;
        if self.state == State::Up && has_room {
            self.queue.pop_front()
        } else {
            None
        }
    }

    pub fn sent(&mut self, now: Duration, size: usize, waits: bool) {
        if self.calls == 0 && self.pinged.is_none() {
            self.ping_at = now + PING_AFTER;
        }
        self.calls += 1;
        self.waiting += usize::from(waits);
        self.bytes += size;
    }

    /// A call is no longer awaited.
    pub fn settled(&mut self, size: usize, waits: bool) {
        self.calls -= 1;
        self.waiting -= usize::from(waits);
        self.bytes -= size;
    }

    pub fn served(&mut self) {
        self.outcomes += 1;
        if self.outcomes == OUTCOMES_PER_WIDENING {
            self.outcomes = 0;
            self.window = (self.window + 1).min(self.limits.calls_in_flight);
        }
    }

    /// Makes the excess wait here, where it costs the node nothing.
    pub fn overloaded(&mut self) {
        let smallest = SMALLEST_WINDOW.min(self.limits.calls_in_flight);
        self.window = self.window.saturating_sub(1).max(smallest);
    }

    fn open<T>(&mut self, now: Duration, state: State, out: &mut Effects<T>) {
        out.open.push((self.node, self.address.clone()));
        self.state = state;
        self.ping_at = now;
    }

    fn is_open(&self) -> bool {
        !matches!(self.state, State::Untried | State::Failed { .. })
    }

    /// Whether its silence would mean anything. An idle link is not pinged.
    fn is_watched(&self) -> bool {
        self.is_open() && (self.state != State::Up || self.calls > 0)
    }

    fn silent_at(&self) -> Option<Duration> {
        let transit = Duration::from_micros((self.bytes / BYTES_PER_MICROSECOND) as u64);
        let pinged = self.pinged.filter(|_| self.is_usable())?;
        Some(pinged + PING_PATIENCE + transit)
    }
}

//! Drives the node's hub. One task runs its reads and its timers, and each response takes its own
//! batches, so a watcher has no task, queue or timer but its HTTP/2 stream.

use std::collections::{BTreeMap, VecDeque};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use metrics::{Gauge, gauge};
use skerry_client::Client;
use skerry_client::raw::Served;
use skerry_command::{ClusterId, Scan, Timestamp};
use skerry_watch::{Hub, Limits, ReadId, Start, WatcherId};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, sleep_until};
use tonic::Status;

use super::body::{Gate, encode};
use super::{CAUSES, count_ended, status};
use crate::directory::DirectoryCopy;
use crate::frontend::grpc::Hangup;
use crate::lifecycle::Lifecycle;
use crate::sync::lock;

/// The most that HTTP/2 holds for one watcher.
const SLICE_BYTES: usize = 8 << 10;
/// A watcher that takes no slice for so long is cut off, if others need its room or the node stops.
const PATIENCE: Duration = Duration::from_secs(2);
/// Progress that falls due within this time is sent together.
const TIMER_SLACK: Duration = Duration::from_millis(10);

/// All of a node's watchers.
pub struct Watches {
    pub cluster: ClusterId,
    state: Mutex<State>,
    has_work: Notify,
    directory: DirectoryCopy,
    started: Instant,
}

struct State {
    hub: Hub,
    routes_of: Option<Timestamp>,
    outlets: BTreeMap<WatcherId, Outlet>,
    /// The size of the messages that are partly sent, and the limit past which no more are begun.
    unsent_bytes: usize,
    most_unsent_bytes: usize,
    /// The watchers whose large batches wait for that room, and when it is next made by force.
    waiting: VecDeque<WatcherId>,
    cut_at: Option<Duration>,
    /// When the task will next take a turn by itself.
    turn_at: Option<Duration>,
    is_closed: bool,
    watchers_gauge: Gauge,
    bytes_gauge: Gauge,
}

struct Outlet {
    gate: Arc<Gate>,
    hangup: Hangup,
    /// Encoded batches, of which the first `sent` bytes have gone, the last of them at `sent_at`.
    message: Vec<u8>,
    sent: usize,
    sent_at: Duration,
    is_waiting: bool,
}

/// An open watcher. Dropping it closes it.
pub struct Watcher {
    watches: Arc<Watches>,
    id: WatcherId,
    pub gate: Arc<Gate>,
}

impl Watches {
    /// `client` must be for this alone, and `memory` is what the node's buffers may take in all.
    pub fn start(
        client: Client,
        directory: DirectoryCopy,
        lifecycle: Lifecycle,
        memory: u64,
    ) -> Arc<Self> {
        let cluster = client.cluster_id().expect("a node knows its cluster");
        let seed = getrandom::u64().expect("the operating system gives random bytes");
        let limits = Limits::for_memory(memory);
        gauge!("skerry_watchers_limit").set(limits.watchers as f64);
        CAUSES.iter().for_each(|&(code, _)| count_ended(code, 0));

        let watches = Arc::new(Self {
            cluster,
            state: Mutex::new(State {
                hub: Hub::new(cluster.0, seed, limits),
                routes_of: None,
                outlets: BTreeMap::new(),
                unsent_bytes: 0,
                most_unsent_bytes: limits.bytes,
                waiting: VecDeque::new(),
                cut_at: None,
                turn_at: None,
                is_closed: false,
                watchers_gauge: gauge!("skerry_watchers"),
                bytes_gauge: gauge!("skerry_queue_bytes", "queue" => "watches"),
            }),
            has_work: Notify::new(),
            directory,
            started: Instant::now(),
        });

        let own = Arc::clone(&watches);
        tokio::spawn(async move {
            tokio::select! {
                () = own.run(client) => {}
                () = lifecycle.closing() => own.close().await,
            }
        });
        watches
    }

    pub fn open(
        self: &Arc<Self>,
        keys: Scan,
        start: &Start,
        hangup: Hangup,
    ) -> Result<Watcher, Status> {
        let mut state = lock(&self.state);
        if state.is_closed {
            return Err(stopping());
        }
        state.follow_routes(&self.directory);
        let id = state.hub.open(keys, start).map_err(status)?;

        let gate = Arc::default();
        let outlet = Outlet {
            gate: Arc::clone(&gate),
            hangup,
            message: Vec::new(),
            sent: 0,
            sent_at: Duration::ZERO,
            is_waiting: false,
        };
        state.outlets.insert(id, outlet);
        self.settle(&mut state);
        let watches = Arc::clone(self);
        Ok(Watcher { watches, id, gate })
    }

    async fn run(&self, client: Client) {
        let (results, mut finished) =
            mpsc::unbounded_channel::<(ReadId, skerry_client::Result<Served>)>();
        let mut ended = Vec::new();
        let mut timer = pin!(sleep_until(self.started));
        let mut armed_for = None;

        loop {
            tokio::select! {
                biased;
                _ = finished.recv_many(&mut ended, usize::MAX) => {}
                () = self.has_work.notified() => {}
                () = &mut timer, if armed_for.is_some() => armed_for = None,
            }

            let (mut state, now) = (lock(&self.state), self.started.elapsed());
            state.follow_routes(&self.directory);
            for (read, result) in ended.drain(..) {
                state.hub.finish(read, result.map(|(outcome, _)| outcome));
            }
            let effects = state.hub.flush(now);
            for (read, submission) in effects.reads {
                client.submit_to(submission, &results, read);
            }
            // These go last, since Tokio first runs the task that was woken last.
            for id in effects.woken {
                state.outlets[&id].gate.wake();
            }
            if state.cut_at.take_if(|at| *at <= now).is_some() {
                state.cut_unread(now);
            }
            state.record();

            // A timer that fires early costs one empty turn; moving it costs something each turn.
            if let Some(deadline) = state.deadline()
                && armed_for.is_none_or(|armed_for| deadline < armed_for)
            {
                armed_for = Some(deadline);
                timer.as_mut().reset(self.started + deadline + TIMER_SLACK);
            }
            state.turn_at = armed_for;
        }
    }

    /// Ends every watch, so that none keeps the node from stopping.
    async fn close(&self) {
        {
            let mut state = lock(&self.state);
            state.is_closed = true;
            state.outlets.values().for_each(|it| it.gate.wake());
        }
        sleep(PATIENCE).await;
        let state = lock(&self.state);
        state.outlets.values().for_each(|it| it.hangup.hang_up());
    }

    /// Follows each change that is made outside the task's turn.
    fn settle(&self, state: &mut State) {
        if state.unsent_bytes < state.most_unsent_bytes {
            state.wake_next_waiting();
        }
        state.record();
        let is_sooner = |deadline| state.turn_at.is_none_or(|at| deadline < at);
        if state.hub.has_work() || state.deadline().is_some_and(is_sooner) {
            self.has_work.notify_one();
        }
    }
}

impl Watcher {
    /// The next bytes of its response, if it has any, or else how that ends.
    pub fn next_slice(
        &self,
        permit: impl Fn() -> Result<(), Status>,
    ) -> Result<Option<Vec<u8>>, Status> {
        let (mut state, now) = (lock(&self.watches.state), self.watches.started.elapsed());
        let slice = state.next_slice(now, self.id, permit);
        self.watches.settle(&mut state);
        slice
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut state = lock(&self.watches.state);
        state.hub.close(self.id);
        if let Some(outlet) = state.outlets.remove(&self.id) {
            state.unsent_bytes -= outlet.message.len();
        }
        self.watches.settle(&mut state);
    }
}

impl State {
    fn next_slice(
        &mut self,
        now: Duration,
        id: WatcherId,
        permit: impl Fn() -> Result<(), Status>,
    ) -> Result<Option<Vec<u8>>, Status> {
        let outlet = self.outlets.get_mut(&id).expect("the watcher is open");
        if outlet.gate.is_cut() {
            return Ok(None);
        }

        if outlet.message.is_empty() {
            if self.is_closed {
                return Err(stopping());
            }
            permit()?;
            let is_large = self.hub.bytes_to_take(id) > SLICE_BYTES;
            if is_large && self.unsent_bytes >= self.most_unsent_bytes {
                if !std::mem::replace(&mut outlet.is_waiting, true) {
                    self.waiting.push_back(id);
                }
                self.cut_at.get_or_insert(now + PATIENCE / 4);
                return Ok(None);
            }

            let mut message = Vec::new();
            while let Some(batch) = self.hub.take(now, id) {
                match batch {
                    Ok(batch) => encode(batch, &mut message),
                    Err(error) if message.is_empty() => return Err(status(error)),
                    // The hub gives it again.
                    Err(_) => {
                        outlet.gate.wake();
                        break;
                    }
                }
            }
            if message.len() <= SLICE_BYTES {
                return Ok(Some(message).filter(|it| !it.is_empty()));
            }
            self.unsent_bytes += message.len();
            (outlet.message, outlet.sent) = (message, 0);
        }

        let end = outlet.message.len().min(outlet.sent + SLICE_BYTES);
        let slice = outlet.message[outlet.sent..end].to_vec();
        (outlet.sent, outlet.sent_at) = (end, now);
        if end == outlet.message.len() {
            self.unsent_bytes -= std::mem::take(&mut outlet.message).len();
        }
        // Also after the last slice, since whatever woke it meanwhile has not been seen to.
        outlet.gate.wake();
        Ok(Some(slice))
    }

    /// Takes the room of the watchers that are not reading, for those that wait for it.
    fn cut_unread(&mut self, now: Duration) {
        if self.waiting.is_empty() {
            return;
        }
        for outlet in self.outlets.values_mut() {
            if !outlet.message.is_empty() && outlet.sent_at + PATIENCE <= now {
                self.unsent_bytes -= std::mem::take(&mut outlet.message).len();
                outlet.gate.cut();
            }
        }
        if self.unsent_bytes < self.most_unsent_bytes {
            self.wake_next_waiting();
        }
        self.cut_at = Some(now + PATIENCE / 4);
    }

    /// When it has had its turn, it wakes the one after.
    fn wake_next_waiting(&mut self) {
        while let Some(id) = self.waiting.pop_front() {
            if let Some(outlet) = self.outlets.get_mut(&id) {
                outlet.is_waiting = false;
                return outlet.gate.wake();
            }
        }
    }

    fn follow_routes(&mut self, directory: &DirectoryCopy) {
        let directory = directory.get();
        if self.routes_of.replace(directory.time()) != Some(directory.time()) {
            self.hub.set_routes(directory.route_table());
        }
    }

    fn deadline(&self) -> Option<Duration> {
        self.hub.deadline().into_iter().chain(self.cut_at).min()
    }

    fn record(&self) {
        let stats = self.hub.stats();
        self.watchers_gauge.set(stats.watchers as f64);
        (self.bytes_gauge).set((stats.bytes + self.unsent_bytes) as f64);
    }
}

fn stopping() -> Status {
    Status::unavailable("the node is stopping; resume the watch at another, from its last token")
}

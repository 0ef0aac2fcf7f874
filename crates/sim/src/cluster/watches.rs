//! Runs the real hub of watchers on each node, with a client of its own.

use std::time::Duration;

use skerry_command::{Level, Outcome, Scan, Timestamp};
use skerry_router::NodeId;
use skerry_watch::{Batch, Hub, ReadId, Start, Stats, WatchError, WatcherId};

use super::calls::origin;
use super::clients::Asker;
use super::{Cluster, Part, micros};

pub(super) struct RunningHub {
    hub: Hub,
    client: usize,
    /// The time of the directory that its routes came from.
    routes_of: Timestamp,
}

/// A watch at one node.
#[derive(Clone, Copy, Debug)]
pub struct Watch {
    node: NodeId,
    /// Tells its hub from the others of that node. An older copy of a disk repeats the count of starts.
    client: usize,
    id: WatcherId,
}

impl Cluster {
    /// Does what a node's frontend does to open a watch.
    pub fn watch(&mut self, node: NodeId, keys: Scan, start: &Start) -> Result<Watch, WatchError> {
        let process = self.process(node).filter(|it| it.is_responsive());
        let process = process.filter(|it| it.directory.level() >= Level::TWO);
        process.ok_or_else(out_of_service)?;
        let id = self.tell_hub(node, |hub, _| hub.open(keys, start))?;
        let client = self.hub_client(node).expect("it has just opened a watch");
        Ok(Watch { node, client, id })
    }

    /// A watch's next batch, if its node has one. It is an error once the node has died.
    pub fn take_batch(&mut self, watch: Watch) -> Option<Result<Batch, WatchError>> {
        if self.hub_client(watch.node) != Some(watch.client) {
            return Some(Err(out_of_service()));
        }
        let node = watch.node;
        if self.running(node).stalled.contains(&Part::Watches) {
            return None;
        }
        let batch = self.tell_hub(node, |hub, now| hub.take(now, watch.id))?;
        self.trace(format_args!("{watch:?} takes {batch:?}"));
        Some(batch)
    }

    /// Ends a watch.
    pub fn close_watch(&mut self, watch: Watch) {
        if self.hub_client(watch.node) == Some(watch.client) {
            self.tell_hub(watch.node, |hub, _| hub.close(watch.id));
        }
    }

    /// What a node's watchers hold.
    pub fn watch_stats(&self, node: NodeId) -> Stats {
        let running = self.process(node).and_then(|it| it.hub.as_ref());
        running.map(|it| it.hub.stats()).unwrap_or_default()
    }

    pub(super) fn finish_read(
        &mut self,
        node: NodeId,
        read: ReadId,
        result: skerry_client::Result<Outcome>,
    ) {
        if let Ok(Outcome::Changes(page)) = &result {
            if page.slot.is_none() {
                self.reach("changes: page cut");
            }
            if self.setup.state.recent_rows == 0 && !page.events.is_empty() {
                self.reach("changes: found by a search");
            }
        }
        let before = self.watch_stats(node).bytes;
        self.tell_hub(node, |hub, _| hub.finish(read, result));
        if self.watch_stats(node).bytes < before {
            self.reach("watch: evicted");
        }
        self.wake(node, Part::Watches);
    }

    fn hub_client(&self, node: NodeId) -> Option<usize> {
        Some(self.process(node)?.hub.as_ref()?.client)
    }

    fn tell_hub<T>(&mut self, node: NodeId, input: impl FnOnce(&mut Hub, Duration) -> T) -> T {
        if self.running(node).hub.is_none() {
            let hub = Hub::new(
                origin(node).cluster,
                self.random.u64(..),
                self.setup.watches,
            );
            // A waiting read is a call in flight, and there is one for each group.
            let client = self.add_client_with(Some(node), Default::default());
            self.running(node).hub = Some(RunningHub {
                hub,
                client,
                routes_of: Timestamp::default(),
            });
        }
        let now = self.uptime(node);
        let process = self.running(node);
        let (running, directory) = (process.hub.as_mut(), &process.directory);
        let running = running.expect("it has just been made");
        if std::mem::replace(&mut running.routes_of, directory.time()) != directory.time() {
            running.hub.set_routes(directory.route_table());
        }

        let result = input(&mut running.hub, now);
        let (has_work, deadline) = (running.hub.has_work(), running.hub.deadline());
        if has_work {
            self.wake(node, Part::Watches);
        }
        if let Some(deadline) = deadline {
            let deadline = skerry_paxos::Time(micros(deadline).saturating_add(1));
            let next = self.node(node).clock.when(deadline);
            self.wake_at(node, Part::Watches, next);
        }
        result
    }

    pub(super) fn run_watches(&mut self, node: NodeId) {
        let Some(client) = self.hub_client(node) else {
            return;
        };
        for (read, submission) in self.tell_hub(node, Hub::flush).reads {
            self.submit(client, submission, Asker::Watch(read));
        }
    }

    pub(super) fn end_watches(&mut self, node: NodeId) {
        if let Some(running) = self.process_mut(node).and_then(|it| it.hub.take()) {
            self.clients.remove(running.client);
        }
    }
}

fn out_of_service() -> WatchError {
    WatchError::Unavailable("the node does not serve watches".to_owned())
}

//! Starting, crashing and stalling nodes, and tampering with their disks and clocks.

use std::mem::take;
use std::time::Duration;

use skerry_command::Level;
use skerry_engine::{Input, Runs};
use skerry_router::NodeId;
use skerry_state::Report;

use super::clock::Clock;
use super::node::{Node, USUAL_SYNC_TIME};
use super::{Cluster, Disk, Event, Part, micros};

impl Cluster {
    /// Starts a node that the directory lists, on an empty disk. `member` has let it in.
    pub fn add_node(&mut self, id: NodeId, member: NodeId) {
        let disk = &self.nodes[&member].disk;
        let disk = Disk::empty(disk.format, Runs::inherit(disk.runs.peers().clone()));
        self.install(id, Level::LATEST, disk);
    }

    pub(super) fn install(&mut self, id: NodeId, max_level: Level, disk: Disk) {
        let node = Node::new(self.now(), max_level, disk);
        assert!(
            self.nodes.insert(id, node).is_none(),
            "a node's id is never reused"
        );
        self.restart(id);
    }

    /// Starts a node from its disk, after crashing it if it is up. Only a copy may be refused.
    pub fn restart(&mut self, node: NodeId) {
        if let Err(refusal) = self.try_restart(node)
            && !self.is_refused(node)
        {
            panic!("a node can start from its own disk: node {node}: {refusal}");
        }
    }

    /// Like [`Self::restart`], for a node that may refuse to start.
    pub fn try_restart(&mut self, id: NodeId) -> Result<(), String> {
        self.crash(id);
        self.trace(format_args!("node {id} starts"));
        let (time, seed) = (self.now(), self.random.u64(..));
        let node = self.nodes.get_mut(&id).ok_or("there is no such node")?;
        let (logged, state) = node.start(id, &self.setup, time, seed)?;

        self.begin_run(id).map_err(|error| error.to_string())?;
        let is_repairing = self.nodes[&id].disk.is_repairing;
        self.agreement
            .restarted(id, &logged, &state.groups, is_repairing);
        self.report(id, Report::Directory(state.directory));
        self.measure_disk(id);
        if id.0 <= self.setup.nodes {
            let (route, rows) = (self.genesis.route.clone(), self.genesis.rows.clone());
            let level = self.genesis.level;
            self.input(id, Input::Found { route, level, rows });
        }
        Ok(())
    }

    /// Kills a node's process, if it is up. All that was not synced is lost, and the nodes and
    /// clients that can hear from it see their links close.
    pub fn crash(&mut self, node: NodeId) {
        if !self.is_up(node) {
            return;
        }
        self.cut_power(node);
        self.close_client_links(node);
        for peer in self.up_nodes() {
            if self.network.carries(node, peer) {
                let (at, delay) = (self.running(peer).run, self.latency());
                self.events.after(delay, Event::Closed { peer: node, at });
            }
        }
    }

    /// Like [`Self::crash`], but the node just falls silent.
    pub fn cut_power(&mut self, node: NodeId) {
        self.dismiss_coordinator(node);
        self.end_transactions(node);
        self.end_watches(node);
        if let Some(process) = self.node(node).process.take() {
            self.trace(format_args!("node {node} dies"));
            for (path, count) in process.engine.stats().events.iter() {
                *self.reached.entry(path).or_default() += count;
            }
            self.node(node).disk.frames = process.log.into_frames();
        }
    }

    /// Lets some of what a node is writing reach its disk, unknown to it. A crash must follow.
    pub(crate) fn tear_writes(&mut self, node: NodeId) {
        let Some(process) = self.process(node) else {
            return;
        };
        let (waiting, has_job) = (process.records.len(), !process.jobs.is_empty());
        let landed = self.random.usize(..=waiting);
        if landed < waiting {
            self.reach("crash: unsynced records lost");
        }
        if landed > 0 {
            self.reach("crash: unacknowledged records kept");
            self.make_durable(node, landed);
        }
        if has_job && self.random.bool() {
            self.reach("crash: unacknowledged state kept");
            self.run_store(node);
        }
    }

    /// Crashes a node and destroys its disk. Its id is never heard from again.
    pub fn destroy(&mut self, node: NodeId) {
        self.crash(node);
        self.trace(format_args!("node {node}'s disk is destroyed"));
        self.nodes.remove(&node);
    }

    /// Asks a node to hand over its leaderships, as SIGTERM does. It runs on until it is crashed.
    pub fn stop(&mut self, node: NodeId) {
        self.trace(format_args!("node {node} is told to stop"));
        self.running(node).is_stopping = true;
        self.input(node, Input::Stop);
    }

    /// Stalls parts of a node until they are resumed, or it restarts.
    pub fn stall(&mut self, node: NodeId, parts: &[Part]) {
        self.trace(format_args!("node {node} stalls {parts:?}"));
        self.running(node).stalled.extend(parts);
    }

    /// Lets every part of a node run again, if it is up.
    pub fn resume(&mut self, node: NodeId) {
        self.trace(format_args!("node {node} resumes"));
        let stalled = self
            .process_mut(node)
            .map(|process| take(&mut process.stalled));
        for part in stalled.unwrap_or_default() {
            self.wake(node, part);
        }
    }

    /// Sets about how long a node's fsync takes. `None` restores the usual time.
    pub fn set_sync_time(&mut self, node: NodeId, time: Option<Duration>) {
        self.trace(format_args!("node {node} syncs in {time:?}"));
        self.node(node).sync_time = time.map_or(USUAL_SYNC_TIME, micros);
    }

    /// Moves a node's wall clock by so many microseconds.
    pub fn jump_clock(&mut self, node: NodeId, micros: i64) {
        self.trace(format_args!("node {node}'s clock jumps by {micros}"));
        self.node(node).clock.jump(micros);
    }

    /// Makes both of a node's clocks run fast or slow.
    pub fn drift_clock(&mut self, node: NodeId, parts_per_million: i64) {
        self.trace(format_args!(
            "node {node}'s clock drifts by {parts_per_million} ppm"
        ));
        let now = self.now();
        self.node(node).clock.drift(now, parts_per_million);
        if self.is_up(node) {
            self.wake(node, Part::Engine);
        }
    }

    /// Sets a node's wall clock right, and ends its drift.
    pub fn correct_clock(&mut self, node: NodeId) {
        let truth = Clock::new(self.now()).read(self.now()).wall;
        let shown = self.clock_of(node).wall;
        self.jump_clock(node, truth.0 as i64 - shown.0 as i64);
        self.drift_clock(node, 0);
    }
}

//! What can happen to disks: they fill, they are damaged, merges fall behind, and operators put old copies back.

use std::time::Duration;

use skerry_command::Level;
use skerry_engine::{Input, RepairObstacle, check_repair};
use skerry_placement::{Cursor, NodeReport, StateHealth};
use skerry_router::{GroupId, NodeId, Route};
use skerry_state::MemoryStore;
use skerry_wal::Log;

use super::{Cluster, Disk, Room, micros};

impl Cluster {
    /// What a snapshot of a node's disk would hold now, whether it runs or not.
    pub fn copy_disk(&self, node: NodeId) -> Disk {
        let disk = &self.nodes[&node].disk;
        let frames = self
            .process(node)
            .map_or(&disk.frames, |it| it.log.frames());
        Disk {
            frames: frames.clone(),
            store: disk.store.fork(),
            runs: disk.runs.clone(),
            ..*disk
        }
    }

    /// Crashes a node, and gives it a copy for its next start. From then on the checks of agreement
    /// look only at the other nodes, on which it must have no effect.
    pub fn put_back(&mut self, node: NodeId, copy: Disk) {
        self.crash(node);
        self.trace(format_args!("node {node}'s disk is put back from a copy"));
        self.node(node).disk = copy;
        self.agreement.ignore(node);
    }

    /// Whether a node's disk has been put back from a copy.
    pub fn is_copy(&self, node: NodeId) -> bool {
        self.agreement.ignores(node)
    }

    /// Whether a node has stopped for good, because a peer took its disk for an older copy.
    pub fn is_refused(&self, node: NodeId) -> bool {
        self.nodes[&node].disk.is_refused
    }

    /// Whether every other node has seen more of `node` than the copy holds.
    pub fn all_would_refuse(&self, node: NodeId, copy: &Disk) -> bool {
        let (log, _) = Log::recover(copy.frames.clone()).expect("a copy can be read");
        let history = copy.runs.history(log.last_frame());
        let mut others = self.nodes.iter().filter(|&(&id, _)| id != node);
        others.all(|(_, other)| other.disk.runs.check(node, &history).is_err())
    }

    /// A copy of what is durable of a node's state.
    pub fn copy_store(&mut self, node: NodeId) -> MemoryStore {
        self.node(node).disk.store.fork()
    }

    /// Crashes a node, and swaps its state for another while its log stays.
    pub fn replace_store(&mut self, node: NodeId, store: MemoryStore) {
        self.crash(node);
        self.node(node).disk.store = store;
    }

    /// Crashes a node whose state turns out to be damaged. If its peers allow, that is set aside for a repair.
    pub fn damage_state(&mut self, node: NodeId) -> Result<(), RepairObstacle> {
        self.crash(node);
        let frames = self.nodes[&node].disk.frames.clone();
        let (_, logged) = Log::recover(frames).expect("the log is sound");
        if self.nodes[&node].disk.format < Level::TWO {
            return Err(RepairObstacle::NotFinalized);
        }

        let mut reports: Vec<NodeReport> = Vec::new();
        for peer in self.up_nodes() {
            let (mut cursor, mut more) = (Cursor::default(), self.network.carries(peer, node));
            while more {
                let report = self.poll(peer, cursor);
                (cursor, more) = (report.cursor, report.more);
                reports.push(report);
            }
        }
        check_repair(node, &logged, &reports)?;

        self.trace(format_args!("node {node} sets its damaged state aside"));
        self.reach("repair: begun");
        let disk = &mut self.node(node).disk;
        (disk.store, disk.is_repairing) = (MemoryStore::new(), true);
        Ok(())
    }

    /// Tells a node what its scrub has found.
    pub fn set_state_health(&mut self, node: NodeId, health: StateHealth) {
        self.input(node, Input::StateHealth(health));
    }

    /// Whether a node has yet to get all of its state again.
    pub fn is_repairing(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|it| it.disk.is_repairing)
    }

    /// Fills or empties a node's disk.
    pub fn set_room(&mut self, node: NodeId, room: Room) {
        self.trace(format_args!("node {node}'s room is {room:?}"));
        self.node(node).room = room;
        self.node(node).too_large.clear();
        if let Some(process) = self.process_mut(node) {
            if matches!(room, Room::Exhausted | Room::Spent) {
                process.machine.drop_pins();
            }
            self.measure_disk(node);
        }
    }

    /// Makes each job of a node's store wait about so long for merges.
    pub fn slow_merges(&mut self, node: NodeId, wait: Duration) {
        self.trace(format_args!(
            "node {node}'s store waits {wait:?} for merges"
        ));
        self.node(node).merge_wait = micros(wait);
    }

    /// Whether a node needs a snapshot to vote in a group, and has no room for it. At level 1 it may
    /// instead have missed the split of the group's parent, and have no room to catch up there.
    pub(crate) fn lacks_room_for(&self, node: NodeId, route: &Route) -> bool {
        let too_large = &self.nodes[&node].too_large;
        let is_absent = self.replica(node, route.group).is_none();
        let is_in_the_way = |it: &Route| {
            it.span.overlaps(&route.span)
                && (too_large.contains(&it.group) || is_absent && self.is_held(node, it.group))
        };
        too_large.contains(&route.group)
            || (self
                .process(node)
                .is_some_and(|it| it.directory.level() < Level::TWO)
                && self.routes_on(node).iter().any(is_in_the_way))
    }

    /// Whether a node has no room to apply a group's slots, and its log has no room for more.
    pub(crate) fn is_clogged(&self, node: NodeId, route: &Route) -> bool {
        self.is_held(node, route.group)
            && self.engine(node).stats().log_bytes >= self.setup.engine.log_bytes as u64
    }

    fn is_held(&self, node: NodeId, group: GroupId) -> bool {
        self.nodes[&node].room == Room::Spent
            && (self.replica(node, group)).is_some_and(|it| it.delivered() < it.chosen())
    }

    pub(super) fn measure_disk(&mut self, node: NodeId) {
        let space = self.node(node).room.space();
        self.input(node, Input::Space(space));
    }
}

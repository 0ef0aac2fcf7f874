//! What the engine tells of itself when it is asked.

use skerry_command::{Level, Timestamp};
use skerry_paxos::{LeaderStatus, Replica};
use skerry_placement::{Cursor, GroupReport, Leading, NodeReport, Release, StateHealth, Vitals};
use skerry_router::{GroupId, NodeId, Route};

use crate::group::LocalGroup;
use crate::peers::heartbeats::successors;
use crate::roster::member_of;
use crate::{Engine, Event, Now, Stats};

impl Engine {
    /// The news since `cursor`, oldest first. An idle node has none.
    pub fn report(&self, cursor: Cursor) -> NodeReport {
        let boot = self.heartbeats.incarnation.boot;
        let fresh = cursor.boot != boot;
        let seen = if fresh { 0 } else { cursor.change };

        let mut changed: Vec<&LocalGroup> = Vec::new();
        if seen < self.host.changes {
            changed.extend(
                self.replicas
                    .groups
                    .values()
                    .map(|group| &**group)
                    .filter(|group| group.changed > seen),
            );
            changed.sort_by_key(|group| group.changed);
        }
        let left_out = changed.get(self.host.limits.report_groups);
        let change = left_out.map_or(self.host.changes, |group| group.changed - 1);
        let more = left_out.is_some();
        changed.truncate(self.host.limits.report_groups);

        let gone = self
            .replicas
            .gone
            .iter()
            .filter(|&(_, &at)| seen < at && at <= change);
        let gone: Vec<GroupId> = gone.map(|(&group, _)| group).collect();
        NodeReport {
            node: self.host.node,
            cursor: Cursor { boot, change },
            fresh,
            more,
            fitness: self.heartbeats.fitness,
            reaches: self.peers_up().collect(),
            sync_time: self.heartbeats.disk.sync_time(),
            elections: self.host.events.get(Event::Elected),
            groups: changed.into_iter().map(report).collect(),
            release: Release::current(),
            retired: self.replicas.retired(fresh, &gone),
            gone,
            opening: self.replicas.is_opening(),
            drops_synced: self.host.drops.synced,
            vitals: self.vitals(),
        }
    }

    /// The cluster's clock. There is none until this node has compared its own with another's.
    pub fn clock(&self, now: Now) -> Option<Timestamp> {
        self.host.clock.read(now)
    }

    /// Whether that clock has been compared with another node's. Until then it may go back.
    pub fn is_clock_agreed(&self) -> bool {
        self.host.clock.is_agreed()
    }

    /// This node's replica of a group.
    pub fn replica(&self, group: GroupId) -> Option<&Replica> {
        self.replicas.groups.get(&group).map(|group| &group.replica)
    }

    /// Whether some replica still waits for a state, in place of one that was damaged.
    pub fn is_repairing(&self) -> bool {
        self.replicas.is_repairing
    }

    /// The level that this node's replica of a group has reached.
    pub fn level(&self, group: GroupId) -> Option<Level> {
        self.replicas.groups.get(&group).map(|group| group.level)
    }

    /// After [`Input::Stop`](crate::Input::Stop): whether the node leads nothing that it could hand
    /// over, and holds no request.
    pub fn is_quiet(&self) -> bool {
        let could_hand_over = |group: &LocalGroup| match group.replica.leader_status() {
            LeaderStatus::Leader(_) => successors(group, &self.host).next().is_some(),
            LeaderStatus::Candidate => true,
            LeaderStatus::Follower(_) | LeaderStatus::Leaderless => false,
        };
        self.host.queue_bytes == 0
            && !self
                .replicas
                .groups
                .values()
                .any(|group| could_hand_over(group))
    }

    /// The route of each replica here, and the node that it takes for the leader.
    pub fn leaders(&self) -> Vec<(Route, Option<NodeId>)> {
        self.replicas
            .groups
            .values()
            .map(|group| (group.route.clone(), group.leader()))
            .collect()
    }

    /// The node that this one takes for a group's leader.
    pub fn leader(&self, group: GroupId) -> Option<NodeId> {
        self.replicas.groups.get(&group)?.leader()
    }

    /// Whether this node leads a group.
    pub fn leads(&self, group: GroupId) -> bool {
        self.replicas
            .groups
            .get(&group)
            .is_some_and(|group| group.leads())
    }

    /// Gauges and counters. Their cost does not grow with the number of groups.
    pub fn stats(&self) -> Stats {
        let host = &self.host;
        Stats {
            replicas: self.replicas.groups.len() as u64,
            leaders: host.tally.leaders,
            leaderless: host.tally.leaderless,
            lag: host.tally.lag,
            elections: host.events.get(Event::Elected),
            peers_up: self.peers_up().count() as u64,
            queue_bytes: host.queue_bytes as u64,
            unsynced_bytes: host.outbox.unsynced_bytes as u64,
            unapplied_bytes: host.outbox.unrun_bytes as u64,
            log_bytes: host.tally.log_bytes as u64,
            sync_time: self.heartbeats.disk.sync_time(),
            fitness: self.heartbeats.fitness,
            has_caught_up: self.readiness.has_caught_up,
            vitals: self.vitals(),
            events: host.events.clone(),
        }
    }

    /// The driver adds what only it knows.
    fn vitals(&self) -> Vitals {
        let host = &self.host;
        Vitals {
            space: host.room.space,
            is_full: host.room.is_full(),
            is_skewed: host.clock.skew() > host.limits.clock_skew,
            ahead: host
                .clock
                .ahead(host.now)
                .filter(|_| self.heartbeats.is_wide_awake(host))
                .unwrap_or_default(),
            lead: host.clock.lead(),
            is_catching_up: !self.readiness.has_caught_up,
            state: match self.replicas.is_repairing {
                true => StateHealth::Repairing,
                false => self.heartbeats.state,
            },
            ..Vitals::default()
        }
    }

    fn peers_up(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.host
            .liveness
            .iter()
            .filter(|(_, peer)| peer.is_up())
            .map(|(node, _)| node)
    }
}

fn report(group: &LocalGroup) -> GroupReport {
    let replica = &group.replica;
    let leading = group.leads().then(|| {
        let caught_up = replica
            .membership()
            .replicas()
            .filter(|&peer| replica.is_caught_up(peer));
        Leading {
            caught_up: caught_up.map(|peer| member_of(peer).node).collect(),
            busy: replica.is_busy() || group.is_changing_roster(),
        }
    });

    GroupReport {
        route: group.route.clone(),
        round: replica.promised().round,
        leader: group.leader(),
        leading,
        chosen: replica.chosen().0,
        salvageable: replica.salvageable().0,
        level: group.level,
        history_revision: group.upkeep.history_revision,
        keys: group.size.keys,
        bytes: group.size.bytes + group.size.history_bytes,
        history_bytes: group.size.history_bytes,
        requests: group.requests,
        request_bytes: group.request_bytes,
    }
}

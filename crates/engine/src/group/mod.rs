//! One group on this node: its Paxos replica, the requests that wait for it, and its part in a turn.

pub(crate) mod calls;
pub(crate) mod chosen;
pub(crate) mod reads;
pub(crate) mod space;
pub(crate) mod thrift;
pub(crate) mod trim;
pub(crate) mod upkeep;
pub(crate) mod writes;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use skerry_command::{Level, Refusal};
use skerry_paxos::{Ballot, LeaderStatus, Message, Replica, Slot, Time, Value};
use skerry_router::{GroupId, Member, NodeId, Route};
use skerry_state::{BIRTH, Change, Opened, Size, Task};
use skerry_wal::Record;

use crate::Event;
use crate::control::readiness::Progress;
use crate::group::reads::Reads;
use crate::group::space::{Clearance, Intake};
use crate::group::thrift::FirstVoters;
use crate::group::upkeep::Upkeep;
use crate::group::writes::Writes;
use crate::host::{Host, Tally};
use crate::outbox::Waiter;
use crate::peers::envelope::{Body, GroupMessage};
use crate::roster::{member_of, roster_of};

/// This node's replicas.
pub(crate) type Groups = BTreeMap<GroupId, Box<LocalGroup>>;

#[derive(Debug)]
pub(crate) struct LocalGroup {
    pub(crate) replica: Replica,
    /// As the state last reported it. The state checks ownership again, so this may lag.
    pub(crate) route: Route,
    /// As the state last reported it.
    pub(crate) level: Level,
    /// The state durably reflects the slots up to here. The log is never trimmed past it.
    pub(crate) synced: Slot,
    pub(crate) size: Size,
    /// The state is being replaced by a snapshot, and must be given no task.
    pub(crate) is_installing: bool,
    pub(crate) intake: Intake,
    pub(crate) progress: Progress,
    pub(crate) upkeep: Upkeep,

    pub(crate) writes: Writes,
    pub(crate) reads: Reads,
    pub(crate) first_voters: FirstVoters,
    /// The proposal in hand goes at once only to those.
    is_thrifty: bool,
    /// Since when requests have waited for this replica to win its election.
    parked_since: Option<Time>,
    /// The last slot chosen, and since when it has waited as leader for the next.
    waiting_since: Option<(Slot, Time)>,
    pub(crate) proposed_at: Time,
    pub(crate) requests: u64,
    pub(crate) request_bytes: u64,

    /// The last ballot that it led under.
    led_under: Ballot,
    /// The round in which a leader has asked it to take over.
    pub(crate) invited_round: u64,
    /// The version of the membership whose nodes are being watched.
    watched: Option<u32>,

    /// Whether it is in the host's list of that name.
    is_touched: bool,
    pub(crate) is_stalled: bool,
    /// The entry among the host's timers that counts. It is no later than any of its deadlines.
    pub(crate) timer: Option<Time>,
    tally: Tally,
    /// The number of its last change.
    pub(crate) changed: u64,
}

impl LocalGroup {
    pub(crate) fn new(replica: Replica, opened: Opened) -> Self {
        Self {
            replica,
            upkeep: Upkeep::new(&opened),
            route: opened.route,
            level: opened.level,
            synced: opened.applied,
            size: opened.size,
            is_installing: false,
            intake: Intake::default(),
            progress: Progress::default(),
            writes: Writes::default(),
            reads: Reads::default(),
            first_voters: FirstVoters::default(),
            is_thrifty: false,
            parked_since: None,
            waiting_since: None,
            proposed_at: Time::default(),
            requests: 0,
            request_bytes: 0,
            led_under: Ballot::ZERO,
            invited_round: 0,
            watched: None,
            is_touched: false,
            is_stalled: false,
            timer: None,
            tally: Tally::default(),
            changed: 0,
        }
    }

    pub(crate) fn member(&self) -> Member {
        member_of(self.replica.id())
    }

    pub(crate) fn leads(&self) -> bool {
        matches!(self.replica.leader_status(), LeaderStatus::Leader(_))
    }

    /// Whether it has chosen nothing since it split off. Its first slot shows that a quorum holds
    /// the keys that it inherited.
    pub(crate) fn is_newborn(&self) -> bool {
        self.replica.trimmed() == BIRTH && self.replica.chosen() == BIRTH
    }

    /// Whether a change of roster has been chosen, but `route` does not show it yet.
    pub(crate) fn is_changing_roster(&self) -> bool {
        self.replica.membership().version != self.route.roster.version
    }

    /// The node that leads, or is about to.
    pub(crate) fn leader(&self) -> Option<NodeId> {
        match self.replica.leader_status() {
            LeaderStatus::Leader(_) => Some(self.member().node),
            LeaderStatus::Follower(leader) => Some(member_of(leader).node),
            LeaderStatus::Candidate | LeaderStatus::Leaderless => None,
        }
    }

    /// Writes down whose records the log holds, for a [repair](crate::control::repair).
    pub(crate) fn log_route(&self, host: &mut Host) {
        // A route that has removed it would not say, and a crash may come before its retirement.
        let is_named = self.route.roster.member_on(host.node) == Some(self.member());
        if is_named && host.directory.level() >= Level::TWO {
            let record = Record::Route(Box::new(self.route.clone()));
            host.outbox
                .write(host.time(), self.route.group, Waiter::Nobody, [record]);
        }
    }

    /// Has [`finish_turn`](Self::finish_turn) called at the end of this turn.
    pub(crate) fn touch(&mut self, host: &mut Host) {
        if !self.is_touched {
            self.is_touched = true;
            host.touched.push(self.route.group);
        }
    }

    /// Makes one call to the replica, and passes on its effects.
    pub(crate) fn drive<T>(
        &mut self,
        host: &mut Host,
        call: impl FnOnce(&mut Replica, Time, &mut skerry_paxos::Effects) -> T,
    ) -> T {
        let (now, group, member) = (host.time(), self.route.group, self.member());
        let is_starved = self.is_starved(host);
        let effects = &mut host.scratch;
        let result = call(&mut self.replica, now, effects);

        if !effects.records.is_empty() {
            let records = effects.records.drain(..).map(Record::Paxos);
            host.outbox
                .write(now, group, Waiter::Replica(member.joined), records);
        }
        for (to, message) in effects.messages.drain(..) {
            let to = member_of(to);
            if is_starved && matches!(message, Message::Fetch { .. }) {
                host.snapshots_wanted.push((group, to.node));
            } else if !host.liveness.is_up(to.node) {
                continue;
            } else if self.can_defer(to, &message) {
                let message = GroupMessage::new(group, member, to, Body::Paxos(message));
                let (due, most) = (now + host.limits.defer_for, host.limits.defer_bytes);
                host.outbox.queue(to.node).defer(due, most, message);
            } else {
                host.outbox
                    .send(now, group, member, to, Body::Paxos(message));
            }
        }
        if let Some(source) = effects.snapshot_from.take() {
            host.snapshots_wanted.push((group, member_of(source).node));
        }

        self.touch(host);
        self.watch_members(host);
        result
    }

    /// After a change of membership, tells the replica which of its new peers are down.
    fn watch_members(&mut self, host: &mut Host) {
        let membership = self.replica.membership();
        if self.watched.replace(membership.version) == Some(membership.version) {
            return;
        }
        for peer in membership.replicas().collect::<Vec<_>>() {
            let node = member_of(peer).node;
            host.watch(node);
            if !host.is_up(node) {
                self.drive(host, |replica, now, out| replica.peer_lost(now, peer, out));
            }
        }
    }

    /// Acts on all that the turn brought.
    pub(crate) fn finish_turn(&mut self, host: &mut Host) {
        if !self.is_touched {
            return;
        }
        self.apply_chosen(host);
        let applied = self.leads().then(|| self.replica.delivered());
        self.reads.end_waits(applied, host);

        match self.replica.leader_status() {
            LeaderStatus::Leader(ballot) => self.finish_turn_as_leader(ballot, host),
            LeaderStatus::Candidate => self.park(host),
            LeaderStatus::Follower(_) | LeaderStatus::Leaderless => {
                self.redirect(self.leader(), host)
            }
        }

        if self.is_installing {
            self.reads.refuse_all(
                &Refusal::NotLeader {
                    hint: self.leader(),
                },
                host,
            );
        } else {
            self.reads.run_ready(self.route.group, &self.replica, host);
        }

        self.set_timer(host);
        self.set_tally(self.share(), host);
        self.changed = host.next_change();
        (self.is_touched, self.upkeep.is_rewinding) = (false, false);
    }

    fn apply_chosen(&mut self, host: &mut Host) {
        while !self.is_installing && self.replica.delivered() < self.replica.chosen() {
            let Clearance::Go(permit) = self.clearance(host) else {
                // What it proposed as leader would otherwise fill the queue that all groups share.
                if self.is_held(host) {
                    self.writes.interrupt_after(Slot(0), host);
                }
                return self.stall(host);
            };
            let Some((slot, value)) = self.replica.take_chosen() else {
                return;
            };
            let waiting = self.writes.chosen(slot, &value, host);
            let bytes = value.size();
            let change = match value {
                Value::Command(commands) => Change::Commands(commands),
                Value::Membership(membership) => {
                    host.events.count(Event::RosterChanged);
                    Change::Roster(roster_of(&membership))
                }
                Value::Noop => {
                    host.events.count(Event::Noop);
                    Change::Noop
                }
            };

            let now = host.time();
            host.budget.applied(now, bytes);
            host.unrecorded
                .add(self.route.group, now + host.limits.record_chosen_after);
            host.outbox.give(
                now,
                Task::Apply {
                    group: self.route.group,
                    slot,
                    change,
                    tickets: waiting.tickets,
                },
                bytes,
                waiting.permit.or(permit),
                &host.limits,
            );
        }
    }

    fn finish_turn_as_leader(&mut self, ballot: Ballot, host: &mut Host) {
        self.parked_since = None;
        if std::mem::replace(&mut self.led_under, ballot) != ballot {
            self.waiting_since = None;
            let was_invited = ballot.round == self.invited_round;
            host.events.count(if was_invited {
                Event::TookOver
            } else {
                Event::Elected
            });
        }
        self.reads
            .set_leadership(Some((ballot, self.replica.membership().version)));

        // Without the cluster's clock a slot has no stamp, and a read cannot tell what has expired.
        let Some(stamp) = host.cluster_time() else {
            return self.stall(host);
        };

        if self.reads.need_round() {
            let round = self.drive(host, |replica, now, out| replica.begin_read(now, out));
            self.reads.began(round.expect("a leader can begin a read"));
        }
        // The disks may have filled while these waited. Each caller's next try gets its own verdict.
        if (self.writes.copies_refused_from())
            .is_some_and(|it| self.refusal_from(it, host).is_some())
        {
            self.writes.refuse_drafts(&Refusal::Overloaded, host);
            self.upkeep.is_rewinding = false;
        }
        if self.next_sweep(host).is_some_and(|due| due <= host.time()) {
            self.sweep(host);
        }

        if self.is_blocked(host) {
            return match self.replica.can_serve_reads() {
                true => self.redirect_writes(None, host),
                false => self.redirect(None, host),
            };
        }

        // A replica that takes a snapshot of this one slot could not tell the group from a newborn.
        if self.replica.chosen() == BIRTH && self.replica.last() == BIRTH {
            self.writes.open_draft();
        }

        while self.writes.has_drafts() && self.replica.may_propose() {
            // A reply needs this node's own fsync, which a busy log could not begin anyway. Meanwhile
            // the draft grows, and its accepts then share an envelope with this node's votes.
            if host.outbox.is_log_busy() || host.is_backlogged() || !self.writes.seek_permit(host) {
                return self.stall(host);
            }
            let (value, waiting) = self.writes.take_draft(stamp).expect("there is a draft");
            self.is_thrifty = waiting.is_alone(host) && self.can_be_thrifty(host);
            let slot = self.drive(host, |replica, now, out| {
                replica.propose(now, value.clone(), out)
            });
            self.is_thrifty = false;
            self.writes
                .proposed(slot.expect("the leader may propose"), value, waiting, host);
            self.proposed_at = host.time();
        }
    }

    /// Whether its quorum answers but has long chosen nothing, as when a voter has no room for the
    /// snapshot that it needs. Its requests would otherwise fill the queue that all groups share.
    fn is_blocked(&mut self, host: &Host) -> bool {
        let (chosen, now) = (self.replica.chosen(), host.time());
        let since = self.waiting_since.filter(|&(slot, _)| slot == chosen);
        let is_waiting = self.replica.has_slots_in_flight();
        self.waiting_since = is_waiting.then(|| since.unwrap_or((chosen, now)));
        (self.waiting_since).is_some_and(|(_, since)| now.since(since) >= host.limits.blocked_after)
    }

    fn stall(&mut self, host: &mut Host) {
        if !self.is_stalled {
            self.is_stalled = true;
            host.stalled.push(self.route.group);
        }
    }

    /// Keeps requests for a moment, so that neither a handover nor a change of roster fails one.
    fn park(&mut self, host: &mut Host) {
        self.reads.set_leadership(None);
        self.writes.interrupt_after(self.replica.chosen(), host);

        let is_waited_for = self.writes.has_drafts() || self.reads.need_round();
        self.parked_since = is_waited_for.then(|| self.parked_since.unwrap_or(host.time()));
        if self
            .parked_since
            .is_some_and(|since| host.time().since(since) >= host.limits.park)
        {
            self.redirect(None, host);
        }
    }

    fn redirect(&mut self, hint: Option<NodeId>, host: &mut Host) {
        self.parked_since = None;
        self.reads.set_leadership(None);
        self.reads
            .refuse_arrived(&Refusal::NotLeader { hint }, host);
        self.redirect_writes(hint, host);
    }

    fn redirect_writes(&mut self, hint: Option<NodeId>, host: &mut Host) {
        self.writes
            .refuse_drafts(&Refusal::NotLeader { hint }, host);
        self.writes.interrupt_after(self.replica.chosen(), host);
    }

    /// A timer that is too early is left as it is: moving it for each slot would cost more than the
    /// odd needless waking.
    fn set_timer(&mut self, host: &mut Host) {
        let unpark = self.parked_since.map(|since| since + host.limits.park);
        let deadline = [
            self.replica.deadline(),
            unpark,
            self.next_sweep(host),
            self.reads.waits_end,
        ]
        .into_iter()
        .flatten()
        .min();

        if let Some(deadline) = deadline
            && self.timer.is_none_or(|timer| deadline < timer)
        {
            self.timer = Some(deadline);
            host.timers.push(Reverse((deadline, self.route.group)));
        }
    }

    pub(crate) fn share(&self) -> Tally {
        let replica = &self.replica;
        Tally {
            leaders: self.leads().into(),
            leaderless: self.leader().is_none().into(),
            lag: replica.lag() + replica.chosen().since(replica.delivered()),
            unapplied: self.slots_awaiting_room(),
            log_bytes: replica.log_bytes(),
        }
    }

    fn set_tally(&mut self, share: Tally, host: &mut Host) {
        host.tally
            .replace(std::mem::replace(&mut self.tally, share), share);
    }

    /// Forgets the values up to `slot`, or as far as the state is synced.
    pub(crate) fn trim(&mut self, slot: Slot, host: &mut Host) -> bool {
        let slot = slot.min(self.synced);
        let is_progress = slot > self.replica.trimmed();
        if is_progress {
            self.drive(host, |replica, _, out| replica.trim(slot, out));
            self.set_tally(self.share(), host);
        }
        is_progress
    }

    /// Answers everything that waits, because the replica is being removed.
    pub(crate) fn close(mut self, refusal: &Refusal, host: &mut Host) {
        self.reads.refuse_all(refusal, host);
        self.writes.refuse_drafts(refusal, host);
        self.writes.interrupt_after(Slot(0), host);
        self.set_tally(Tally::default(), host);
    }
}

//! Which snapshots this node pulls, and when.

use std::collections::{BTreeMap, BTreeSet};

use skerry_paxos::Time;
use skerry_router::{GroupId, Member, NodeId};
use skerry_state::{Header, StagedId};

use super::replicas::Replicas;
use crate::host::Host;
use crate::{Event, Fetch};

#[derive(Debug, Default)]
pub(crate) struct Fetches {
    running: BTreeSet<GroupId>,
    /// Replicas that wait for their turn, each with its source.
    queued: BTreeMap<GroupId, NodeId>,
    /// Until when each missing replica's leader may be expected to write to it again.
    heard: BTreeMap<GroupId, Time>,
    /// Until when each missing replica is not asked for again.
    asked: BTreeMap<GroupId, Time>,
    /// Until when each snapshot that was too large for the disk is not tried again.
    too_large: BTreeMap<GroupId, Time>,
}

impl Fetches {
    /// Whether another replica of the group has lately been heard, and this node still lacks its data.
    pub(crate) fn is_awaited(&self, group: GroupId) -> bool {
        self.running.contains(&group)
            || self.queued.contains_key(&group)
            || self.heard.contains_key(&group)
            || self.too_large.contains_key(&group)
    }

    pub(crate) fn forget_old(&mut self, now: Time) {
        self.heard.retain(|_, &mut until| now < until);
        self.asked.retain(|_, &mut until| now < until);
        self.too_large.retain(|_, &mut until| now < until);
    }
}

impl Replicas {
    pub(crate) fn should_ask_for(&mut self, host: &Host, group: GroupId, member: Member) -> bool {
        if !self.is_vacant(group, member) {
            return false;
        }
        let until = host.time() + host.limits.paxos.longest_pause * 2;
        self.fetches.heard.insert(group, until);

        let should = self.may_fetch(host, group) && !self.fetches.asked.contains_key(&group);
        if should {
            let until = host.time() + host.limits.refetch;
            self.fetches.asked.insert(group, until);
        }
        should
    }

    /// Pulls a snapshot, now or once it has its turn. A missing replica is asked for again instead.
    pub(crate) fn fetch(&mut self, host: &mut Host, group: GroupId, from: NodeId) {
        if self.may_fetch(host, group) {
            let held = self
                .groups
                .get(&group)
                .map_or(0, |it| it.size.bytes + it.size.history_bytes);
            let most_bytes = match group {
                GroupId::DIRECTORY => u64::MAX,
                // It was here before, perhaps past the mark.
                _ if self.stateless.contains_key(&group) => host.room.largest_snapshot(u64::MAX),
                _ => host.room.largest_snapshot(held),
            };
            self.fetches.running.insert(group);
            host.outbox.effects.fetches.push(Fetch {
                group,
                from,
                most_bytes,
            });
        } else if self.groups.contains_key(&group)
            && !self.fetches.running.contains(&group)
            && !self.fetches.too_large.contains_key(&group)
        {
            self.fetches.queued.insert(group, from);
        }
    }

    pub(crate) fn on_no_room_for(&mut self, host: &mut Host, group: GroupId) {
        let until = host.time() + host.limits.refetch_large;
        self.fetches.too_large.insert(group, until);
        host.events.count(Event::NoRoomForSnapshot);
        if let Some(group) = self.groups.get_mut(&group) {
            group.note_snapshot_too_large();
        }
    }

    pub(crate) fn on_fetched(
        &mut self,
        host: &mut Host,
        id: GroupId,
        staged: Option<(Header, StagedId)>,
    ) {
        self.fetches.running.remove(&id);
        self.fetches.queued.remove(&id);
        if let Some((header, staged)) = staged {
            self.install(host, id, header, staged);
        }

        while self.fetches.running.len() < host.limits.fetches
            && let Some((group, from)) = self.fetches.queued.pop_first()
        {
            let is_behind = (self.groups.get(&group)).is_some_and(|it| it.replica.lag() > 0);
            if is_behind && self.may_fetch(host, group) {
                self.fetch(host, group, from);
            }
        }
    }

    fn may_fetch(&self, host: &Host, group: GroupId) -> bool {
        let fetches = &self.fetches;
        fetches.running.len() < host.limits.fetches
            && !fetches.running.contains(&group)
            && !fetches.too_large.contains_key(&group)
            && !self.is_in_transit(group)
    }
}

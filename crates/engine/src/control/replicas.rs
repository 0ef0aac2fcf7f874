//! This node's replicas, and how they come to it.
//!
//! A replica comes from a founding route, a split or a snapshot, and starts only once its state is
//! durable. It leaves by [retirement](super::retirement).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use skerry_command::Level;
use skerry_paxos::{Durable, Replica, Slot, Start, Time};
use skerry_router::{GroupId, Key, Member, NodeId, Route, Span};
use skerry_state::{BIRTH, Header, Opened, StagedId, Task};

use super::fetches::Fetches;
use super::repair::Stateless;
use crate::Event;
use crate::group::space::Intake;
use crate::group::upkeep::Upkeep;
use crate::group::{Groups, LocalGroup};
use crate::host::Host;
use crate::roster::{membership_of, replica_id};

/// What the state is doing with a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Transit {
    Creating,
    /// Making it durable, after this group split or took a snapshot that holds it.
    SplittingFrom(GroupId),
    Installing {
        replaces: bool,
    },
    Removing,
}

/// This node's replicas, and those that are on their way in or out.
#[derive(Debug, Default)]
pub(crate) struct Replicas {
    /// Those that have started.
    pub(crate) groups: Groups,
    /// Those that wait for a state, while the node [repairs](super::repair) itself.
    pub(crate) stateless: BTreeMap<GroupId, Stateless>,
    /// Until none is left, and the log has durably forgotten those that were removed meanwhile.
    pub(crate) is_repairing: bool,
    pub(crate) fetches: Fetches,
    /// Seeds their random back-off.
    pub(crate) seed: u64,
    /// For each group, the replicas that joined before this version are gone for good.
    pub(crate) retired_before: BTreeMap<GroupId, u32>,
    pub(super) transits: BTreeMap<GroupId, Transit>,
    /// Since when each missing replica has waited for local ones to give up its keys.
    overlapped: BTreeMap<GroupId, Time>,
    /// New groups whose span was still taken by a replica on its way out.
    blocked: BTreeSet<GroupId>,
    /// The spans of retired replicas whose state is still here, and may yet apply a split.
    pub(super) leaving: BTreeMap<GroupId, Span>,
    /// The number of the change that removed each group's last replica here.
    pub(crate) gone: BTreeMap<GroupId, u64>,
}

impl Replicas {
    /// The floors of all groups, or only of those that are `gone`.
    pub(crate) fn retired(&self, all: bool, gone: &[GroupId]) -> Vec<(GroupId, u32)> {
        let floors = &self.retired_before;
        let copied = |(&group, &floor): (&GroupId, &u32)| (group, floor);
        if all {
            return floors.iter().map(copied).collect();
        }
        let found = gone.iter().filter_map(|group| floors.get_key_value(group));
        found.map(copied).collect()
    }

    pub(crate) fn is_opening(&self) -> bool {
        self.transits.values().any(|&it| it != Transit::Removing)
    }

    pub(crate) fn is_in_transit(&self, group: GroupId) -> bool {
        self.transits.contains_key(&group)
    }

    /// The replica whose records the log holds, whether or not it has a state, and its route.
    pub(super) fn logged(&self, id: GroupId) -> Option<(Member, &Route)> {
        let started = self.groups.get(&id).map(|it| (it.member(), &it.route));
        started.or(self.stateless.get(&id).map(|it| (it.member, &it.route)))
    }

    /// The groups that have a replica here, whether or not it has a state.
    pub(crate) fn routes(&self) -> impl Iterator<Item = &Route> {
        let started = self.groups.values().map(|it| &it.route);
        started.chain(self.stateless.values().map(|it| &it.route))
    }

    pub(crate) fn end_repair_if_done(&mut self) {
        self.is_repairing = self.is_repairing
            && (!self.stateless.is_empty()
                || self.transits.values().any(|&it| it == Transit::Removing));
    }

    pub(crate) fn is_retired(&self, group: GroupId, member: Member) -> bool {
        self.retired_before
            .get(&group)
            .is_some_and(|&floor| member.joined < floor)
    }
}

impl Replicas {
    /// Whether `route` names a replica on this node that is not here, and may yet be.
    fn is_wanted(&self, host: &Host, route: &Route) -> bool {
        let member = route.roster.member_on(host.node);
        member.is_some_and(|member| self.is_vacant(route.group, member))
            && !host.directory.is_dropped(route.span.namespace())
            // Until the directory is back, this node has forgotten which namespaces were dropped.
            && (route.group == GroupId::DIRECTORY
                || !self.is_repairing
                || host.directory.cluster().is_some())
    }

    /// Whether a state from elsewhere would do for the replica, if that is stateless.
    fn can_adopt(&self, route: &Route, slot: Slot) -> bool {
        let stateless = self.stateless.get(&route.group);
        stateless.is_none_or(|it| it.can_adopt(route, slot))
    }

    /// A parent that applies its split again may make a child that is older than that child's log.
    pub(crate) fn is_of_use(&self, opened: &Opened) -> bool {
        let stateless = self.stateless.get(&opened.route.group);
        stateless.is_none_or(|it| it.can_start_from(&opened.route, opened.applied))
    }

    pub(crate) fn is_vacant(&self, group: GroupId, member: Member) -> bool {
        !self.groups.contains_key(&group)
            && !self.transits.contains_key(&group)
            && !self.is_retired(group, member)
    }

    /// Makes a founding replica. If the group has moved on meanwhile, it is merely behind.
    pub(crate) fn create(
        &mut self,
        host: &mut Host,
        route: Route,
        level: Level,
        rows: Vec<(Key, Bytes)>,
    ) {
        if self.is_wanted(host, &route) && self.can_adopt(&route, Slot(0)) {
            self.transits.insert(route.group, Transit::Creating);
            host.give(Task::Create { route, level, rows });
        }
    }

    pub(crate) fn create_if_founding(&mut self, host: &mut Host, group: GroupId) {
        if group != GroupId::DIRECTORY
            && let Some((route, level)) = host.directory.founding(group)
        {
            self.create(host, route.clone(), level, Vec::new());
        }
    }

    pub(crate) fn expect_child(&mut self, parent: GroupId, child: GroupId) {
        if !self.groups.contains_key(&child) {
            self.transits.insert(child, Transit::SplittingFrom(parent));
        }
    }

    /// Takes in another replica's route.
    pub(crate) fn on_offer(&mut self, host: &mut Host, from: NodeId, route: Route) {
        self.learn_route(host, &route);

        if self.can_adopt(&route, Slot(u64::MAX)) && self.needs_snapshot(host, &route) {
            self.fetch(host, route.group, from);
        }
    }

    /// A parent that has yet to apply its split will make the replica itself, with no copying. But
    /// one that has no leader or no room may not for long, and the child must not depend on it for a
    /// quorum.
    fn needs_snapshot(&mut self, host: &Host, route: &Route) -> bool {
        let mut leaving = self.leaving.values();
        if !self.is_wanted(host, route) || leaving.any(|span| span.overlaps(&route.span)) {
            return false;
        }

        let local = self.groups.values();
        let mut in_the_way = local
            .filter(|it| it.route.span.overlaps(&route.span))
            .peekable();
        if in_the_way.peek().is_none() {
            return true;
        }
        let will_catch_up = |it: &LocalGroup| {
            it.route.generation < route.generation
                && it.leader().is_some()
                && !it.is_stuck()
                && !it.is_held(host)
        };
        if !may_overlap(host) || in_the_way.any(|group| will_catch_up(group)) {
            self.overlapped.remove(&route.group);
            return false;
        }

        let now = host.time();
        let since = self.overlapped.entry(route.group).or_insert(now);
        now.since(*since) >= host.limits.overlap_after
    }

    fn overlaps_another(&self, route: &Route) -> bool {
        let mut others = self.groups.values().map(|group| &group.route);
        others.any(|other| other.group != route.group && other.span.overlaps(&route.span))
    }

    /// Whether a child of `parent` may still depend on the parent's replicas for its keys.
    pub(crate) fn has_newborn(&self, parent: &Route) -> bool {
        let is_child =
            |group: &LocalGroup| group.is_newborn() && group.route.span.start == parent.span.end;
        let mut transits = self.transits.values();
        transits.any(|&transit| transit == Transit::SplittingFrom(parent.group))
            || self.groups.values().any(|group| is_child(group))
    }

    pub(crate) fn install(
        &mut self,
        host: &mut Host,
        id: GroupId,
        mut header: Header,
        staged: StagedId,
    ) {
        self.learn_route(host, &header.route);

        let member = header.route.roster.member_on(host.node);
        let is_of_use = header.route.group == id
            && !self.transits.contains_key(&id)
            && match self.groups.get(&id) {
                Some(group) => {
                    // A snapshot from before a recovery may be of a later slot, and would undo it.
                    member == Some(group.member())
                        && header.slot > group.replica.chosen()
                        && header.route.roster.version >= group.replica.membership().version
                }
                None => {
                    self.can_adopt(&header.route, header.slot)
                        && self.needs_snapshot(host, &header.route)
                }
            };
        if !is_of_use {
            host.events.count(Event::Discarded);
            return host.give(Task::Discard(staged));
        }

        // This replica will hand its snapshot on, and whoever crosses a split by it needs the child.
        header
            .children
            .retain(|child| self.is_wanted(host, child) && self.can_adopt(child, BIRTH));
        for child in &header.children {
            self.expect_child(id, child.group);
        }

        let (replaces, may_overlap) = (self.groups.contains_key(&id), may_overlap(host));
        let transit = Transit::Installing { replaces };
        self.transits.insert(id, transit);
        if let Some(group) = self.groups.get_mut(&id) {
            group.is_installing = true;
            group.touch(host);
        }
        host.give(Task::Install {
            header,
            staged,
            replaces,
            may_overlap,
        });
    }

    pub(crate) fn on_opened(&mut self, host: &mut Host, opened: Opened) {
        let id = opened.route.group;
        let transit = self.transits.remove(&id);
        if self.overlapped.remove(&id).is_some() && self.overlaps_another(&opened.route) {
            host.events.count(Event::Overlapped);
        }
        if matches!(transit, Some(Transit::Installing { .. })) {
            host.events.count(Event::Installed);
        }
        if self.groups.contains_key(&id) {
            return self.restore(host, opened);
        }

        // Whoever is meant to lead stands at once, and the others leave it time to.
        let listen = host.limits.listen;
        let (stands, listen) = match transit {
            Some(Transit::Creating) => (
                host.directory.first_leader(id) == Some(host.node),
                listen * 3,
            ),
            Some(Transit::SplittingFrom(parent)) => (
                self.groups
                    .get(&parent)
                    .is_some_and(|parent| parent.leads()),
                // The parent may be between leaders, and requests are already waiting.
                listen.min(host.limits.paxos.stagger * 2),
            ),
            _ => (false, Duration::ZERO),
        };
        let listen = if id == GroupId::DIRECTORY {
            Duration::ZERO
        } else {
            listen
        };
        self.start(host, opened, Durable::default(), listen);

        if stands && let Some(group) = self.groups.get_mut(&id) {
            group.drive(host, |replica, now, out| replica.campaign(now, out));
        }
    }

    fn restore(&mut self, host: &mut Host, opened: Opened) {
        host.clock.raise_floor(host.now, opened.time);
        host.routes.learn(opened.route.clone());

        let Some(group) = self.groups.get_mut(&opened.route.group) else {
            return;
        };
        let membership = membership_of(&opened.route.roster);
        group.is_installing = false;
        group.upkeep = Upkeep::new(&opened);
        group.route = opened.route;
        group.level = opened.level;
        group.intake = Intake::default();
        group.synced = opened.applied;
        group.size = opened.size;
        group.log_route(host);
        // The slots that the snapshot skips are never applied here, so nothing else would answer.
        group.writes.interrupt_after(Slot(0), host);
        group.drive(host, |replica, now, out| {
            replica.restore(now, opened.applied, membership, out)
        });
        self.retry_blocked(host);
    }

    /// Starts the replica of a durable state, unless it has been removed meanwhile.
    pub(crate) fn start(
        &mut self,
        host: &mut Host,
        opened: Opened,
        mut durable: Durable,
        listen: Duration,
    ) {
        let id = opened.route.group;
        if !self.is_of_use(&opened) {
            return self.evict(host, id);
        }
        if let Some(stateless) = self.stateless.remove(&id) {
            durable = stateless.durable;
            host.events.count(Event::Repaired);
        }

        let roster = &opened.route.roster;
        let member = roster.member_on(host.node);
        let Some(member) = member.filter(|&member| !self.is_retired(id, member)) else {
            self.retire(
                host,
                id,
                member.map_or(roster.version.saturating_add(1), |member| member.joined),
            );
            return self.evict(host, id);
        };

        let start = Start {
            id: replica_id(member),
            durable,
            applied: opened.applied,
            membership: membership_of(roster),
            affinity: id.0.wrapping_mul(0x9E37_79B9_7F4A_7C15),
            seed: self.seed ^ id.0.rotate_left(32),
            listen,
        };
        let replica = Replica::new(host.time(), host.limits.paxos, start);
        let (base, eagerness) = (opened.base, host.eagerness);
        host.clock.raise_floor(host.now, opened.time);
        host.routes.learn(opened.route.clone());

        let mut group = LocalGroup::new(replica, opened);
        group.log_route(host);
        // Entries from before a snapshot may have lost their slots, and must never pass for chosen.
        group.trim(base, host);
        group.drive(host, |replica, now, out| {
            replica.set_eagerness(now, eagerness, out)
        });

        self.groups.insert(id, Box::new(group));
        self.gone.remove(&id);
        self.follow_directory(host, id);
    }

    pub(crate) fn on_declined(&mut self, host: &mut Host, id: GroupId) {
        match (self.transits.remove(&id), self.groups.get_mut(&id)) {
            (_, Some(group)) => {
                group.is_installing = false;
                group.touch(host);
            }
            (Some(Transit::Installing { replaces: true }), None) => self.evict(host, id),
            (Some(Transit::Creating), None) => {
                self.blocked.insert(id);
            }
            _ => {}
        }
    }

    /// Tries again to create the groups that had no room, now that some span has been given up.
    pub(crate) fn retry_blocked(&mut self, host: &mut Host) {
        for group in std::mem::take(&mut self.blocked) {
            self.create_if_founding(host, group);
        }
    }
}

fn may_overlap(host: &Host) -> bool {
    host.directory.level() >= Level::TWO
}

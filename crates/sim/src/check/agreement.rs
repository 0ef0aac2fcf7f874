//! Watches what every node logs and applies, and stops a run at the first step that is unsafe,
//! which is usually long before a client could notice.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use skerry_paxos::{Record as Paxos, Slot, Value};
use skerry_router::{GroupId, NodeId, Roster};
use skerry_state::{Change, Opened};
use skerry_wal::Record;

/// What the nodes have done with each group.
#[derive(Debug, Default)]
pub struct Agreement {
    slots: BTreeMap<(GroupId, Slot), SlotHistory>,
    /// Each replica's last applied slot, and the roster that governs the next.
    replicas: BTreeMap<(GroupId, NodeId), (Slot, Roster)>,
    /// The last slot that any replica has applied.
    frontiers: BTreeMap<GroupId, Slot>,
    /// The newest roster that any replica has applied.
    rosters: BTreeMap<GroupId, Roster>,
    /// Groups whose recovery an operator has forced, giving up their last writes.
    forced: BTreeSet<GroupId>,
}

#[derive(Debug, Default)]
struct SlotHistory {
    logged: Vec<(NodeId, Content)>,
    applied: Option<(NodeId, Content)>,
    roster: Option<Roster>,
    digest: Option<(NodeId, u128)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Content {
    Noop,
    Commands(Bytes),
    Roster(u32),
}

impl Agreement {
    /// A record has reached a node's disk.
    pub fn logged(&mut self, node: NodeId, group: GroupId, record: &Record) {
        if let Record::Paxos(Paxos::Entry(slot, entry)) = record {
            let content = match &entry.value {
                Value::Noop => Content::Noop,
                Value::Command(bytes) => Content::Commands(bytes.clone()),
                Value::Membership(membership) => Content::Roster(membership.version),
            };
            self.slots
                .entry((group, *slot))
                .or_default()
                .logged
                .push((node, content));
        }
    }

    /// A node's state holds a group, after a start, a split or a snapshot.
    pub fn opened(&mut self, node: NodeId, opened: &Opened) {
        let position = (opened.applied, opened.route.roster.clone());
        self.replicas.insert((opened.route.group, node), position);
        self.note_roster(opened.route.group, &opened.route.roster);
    }

    /// Some replica of a group has come as far as this roster.
    pub fn note_roster(&mut self, group: GroupId, roster: &Roster) {
        if self
            .rosters
            .get(&group)
            .is_none_or(|known| known.version < roster.version)
        {
            self.rosters.insert(group, roster.clone());
        }
    }

    /// Each group's newest roster. At most one change beyond it can be under way.
    pub fn rosters(&self) -> impl Iterator<Item = &Roster> {
        self.rosters.values()
    }

    /// A node has decided to apply a slot.
    pub fn applying(&mut self, node: NodeId, group: GroupId, slot: Slot, change: &Change) {
        if self.forced.contains(&group) {
            return;
        }
        let place = format_args!("slot {slot} of group {group} on node {node}");
        let content = match change {
            Change::Noop => Content::Noop,
            Change::Commands(bytes) => Content::Commands(bytes.clone()),
            Change::Roster(roster) => Content::Roster(roster.version),
        };

        let replica = self.replicas.get_mut(&(group, node));
        let (applied, roster) = replica.expect("only a group that is open applies slots");
        assert_eq!(slot, applied.next(), "slots are applied in order: {place}");
        *applied = slot;
        let frontier = self.frontiers.entry(group).or_default();
        *frontier = slot.max(*frontier);

        let history = self.slots.entry((group, slot)).or_default();
        let (first, chosen) = history.applied.get_or_insert((node, content.clone()));
        assert_eq!(*chosen, content, "agreement with node {first}: {place}");

        let holds = |holder| {
            history
                .logged
                .iter()
                .any(|(node, logged)| *node == holder && *logged == content)
        };
        let votes = roster
            .voters
            .iter()
            .filter(|voter| holds(voter.node))
            .count();
        assert!(
            2 * votes > roster.voters.len(),
            "a chosen value is on a quorum's disks: {place}"
        );
        assert!(
            holds(node),
            "the state is never ahead of its own log: {place}"
        );

        if let Change::Roster(next) = change {
            let chosen = history.roster.get_or_insert_with(|| next.clone());
            assert_eq!(chosen, next, "agreement on the roster: {place}");
            *roster = next.clone();
            self.note_roster(group, next);
        }
    }

    /// The last slot of a group that any replica has applied.
    pub fn frontier(&self, group: GroupId) -> Slot {
        self.frontiers.get(&group).copied().unwrap_or_default()
    }

    /// A node has decided to serve a linearizable read that arrived at this [`Self::frontier`].
    pub fn reading(&self, node: NodeId, group: GroupId, frontier: Slot) {
        let (applied, _) = self.replicas[&(group, node)];
        assert!(
            applied >= frontier || self.forced.contains(&group),
            "a read sees every slot applied before it arrived: \
             node {node} reads group {group} at slot {applied}, and not {frontier}"
        );
    }

    /// A node's whole state of a group, sessions included, hashes to `digest` at `slot`.
    pub fn digested(&mut self, node: NodeId, group: GroupId, slot: Slot, digest: u128) {
        let history = self.slots.entry((group, slot)).or_default();
        let (first, expected) = *history.digest.get_or_insert((node, digest));
        assert!(
            digest == expected || self.forced.contains(&group),
            "replicas are equal: nodes {first} and {node} differ at slot {slot} of group {group}"
        );
    }

    /// An operator has forced a group's recovery, so its slots may be chosen a second time.
    pub fn force(&mut self, group: GroupId) {
        self.forced.insert(group);
    }
}

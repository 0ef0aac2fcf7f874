//! How groups come and go: creation, splits, snapshots and removal.
//!
//! Each takes effect in memory at once, so that later tasks are judged against it, and is reported
//! once it is durable. Jobs run in order, so the store passes through the same states.

use bytes::Bytes;
use skerry_command::{Item, Timestamp};
use skerry_paxos::Slot;
use skerry_router::{GroupId, Key, Route, Span};

use super::{Machine, Output};
use crate::group::{Group, Replicated};
use crate::job::Sizing;
use crate::row::{self, Kind};
use crate::{Header, Report, Size, StagedId, Store};

/// The version of the rows that a group is created with.
const FIRST_VERSION: Timestamp = Timestamp(1);

impl<S: Store> Machine<S> {
    pub(super) fn create(&mut self, route: Route, rows: Vec<(Key, Bytes)>, out: &mut Output) {
        let id = route.group;
        if self.groups.get(id).is_some() || self.groups.overlap(&route.span, id) {
            out.reports.push(Report::Declined(id));
            return;
        }
        self.settle_clearing(out);

        let mut group = Group::new(Replicated::new(route), Slot(0));
        for (key, value) in rows {
            assert!(
                group.span().contains(&key),
                "a group starts with its own keys"
            );
            let item = Item {
                value,
                version: FIRST_VERSION,
                expires_at: None,
            };
            let value = row::encode_item(&item);
            group.buffer.write(Kind::Data.of_key(&key), Some(value));
            group.state.time = FIRST_VERSION;
        }
        self.waiting_bytes += group.buffer.waiting_bytes();
        self.admit(group, Sizing::Update);
    }

    /// Takes in a split's child. One write stores it and its parent, so a crash leaves both or
    /// neither.
    pub(super) fn adopt(&mut self, parent: GroupId, child: Group) {
        let parent_group = self
            .groups
            .get_mut(parent)
            .expect("the parent has just run");
        let half = Size {
            keys: parent_group.size.keys / 2,
            bytes: parent_group.size.bytes / 2,
        };
        parent_group.size = half;

        self.plan.urgent.insert(parent, Sizing::Guess(half));
        self.admit(child, Sizing::Guess(half));
    }

    pub(super) fn abandon(&mut self, id: GroupId, span: Span) {
        self.groups.reindex(id);
        let size = self.groups.get(id).expect("the group has just run").size;
        self.plan.urgent.insert(id, Sizing::Guess(size));
        self.plan.write.cleared.push(span);
    }

    pub(super) fn install(&mut self, header: &Header, id: StagedId, out: &mut Output) {
        let (route, slot) = (&header.route, header.slot);
        let goes_back = |group: &Group| slot < group.state.applied;
        let fits = |route_in: &Route| !self.groups.overlap(&route_in.span, route.group);
        let is_welcome = fits(route) && !self.groups.get(route.group).is_some_and(goes_back);

        let staged = self.staged.remove(&id).filter(|_| is_welcome);
        let (children, refused): (Vec<&Route>, Vec<&Route>) =
            (header.children.iter()).partition(|child| staged.is_some() && fits(child));

        // A child that is here already has been reported, or will be.
        let absent = refused.into_iter().map(|child| child.group);
        let absent = absent.filter(|&child| self.groups.get(child).is_none());
        out.reports.extend(absent.map(Report::Declined));

        let Some(mut staged) = staged else {
            out.reports.push(Report::Declined(route.group));
            return;
        };
        let is_kept = |kept: &Route| kept == route || children.contains(&kept);
        staged.family.retain(|(state, _)| is_kept(&state.route));
        assert!(
            staged.family.len() == 1 + children.len() && staged.family[0].0.applied == slot,
            "a snapshot is installed under its own header"
        );
        self.sync_urgent(out);

        // The old span may be wider. No neighbour can have keys in it, having been declined.
        self.evict(route.group);
        self.plan.write.cleared.extend(staged.spans());
        for (state, size) in &staged.family {
            self.time = self.time.max(state.time);
            self.admit(
                Group::new(state.clone(), state.applied),
                Sizing::Known(*size),
            );
        }
        self.plan.write.staged = Some(staged);
        self.sync_urgent(out);
    }

    pub(super) fn remove(&mut self, id: GroupId, out: &mut Output) {
        // Its buffer may hold the rows of a child, and the engine may be owed word of its opening.
        if self.plan.urgent.contains_key(&id) {
            self.sync_urgent(out);
        }
        self.evict(id);
        self.plan.write.removed.push(id);
    }

    /// Adds a group, which opens once the next write has stored it.
    fn admit(&mut self, mut group: Group, sizing: Sizing) {
        group.opens_after = u64::MAX;
        self.plan.urgent.insert(group.id(), sizing);
        self.groups.insert(group);
    }

    /// Forgets a group, and has the next write clear its span.
    fn evict(&mut self, id: GroupId) {
        if let Some(group) = self.groups.remove(id) {
            self.waiting_bytes -= group.buffer.waiting_bytes();
            self.plan.changed.remove(&id);
            self.plan.write.cleared.push(group.span().clone());
        }
    }

    /// Issues the write that clears a span or removes a group before another can take its place.
    fn settle_clearing(&mut self, out: &mut Output) {
        if !self.plan.write.cleared.is_empty() || !self.plan.write.removed.is_empty() {
            self.sync_urgent(out);
        }
    }
}

//! How groups come and go: creation, splits, snapshots and removal.
//!
//! Each takes effect in memory at once, so that later tasks are judged against it, and is reported
//! once it is durable. Jobs run in order, so the store passes through the same states.

use bytes::Bytes;
use skerry_command::{Item, Level, Timestamp};
use skerry_paxos::Slot;
use skerry_router::{GroupId, Key, Route, Span};

use super::{Machine, Output};
use crate::area::Area;
use crate::group::{GroupState, Replicated};
use crate::job::Sizing;
use crate::row::Kind;
use crate::{Header, Report, Size, StagedId, Store};

/// The version of the rows that a group is created with.
const FIRST_VERSION: Timestamp = Timestamp(1);

impl<S: Store> Machine<S> {
    pub(super) fn create(
        &mut self,
        route: Route,
        level: Level,
        rows: Vec<(Key, Bytes)>,
        out: &mut Output,
    ) {
        let id = route.group;
        let overlaps = |area| self.groups.overlap(area, &route.span, id);
        if self.groups.get(id).is_some() || self.groups.areas().any(overlaps) {
            out.reports.push(Report::Declined(id));
            return;
        }
        self.settle_clearing(out);

        let mut group = GroupState::new(Replicated::new(route, level), Slot(0), Area::MAIN);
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
            group.buffer.write_item(Kind::Data.of_key(&key), &item);
            group.state.time = FIRST_VERSION;
        }
        self.admit(group, Sizing::Update);
    }

    /// Takes in a split's child. One write stores it and its parent, so a crash leaves both or
    /// neither.
    pub(super) fn adopt(&mut self, parent: GroupId, child: GroupState) {
        let parent_group = self
            .groups
            .get_mut(parent)
            .expect("the parent has just run");
        let half = Size {
            keys: parent_group.size.keys / 2,
            bytes: parent_group.size.bytes / 2,
            ..parent_group.size
        };
        parent_group.size = half;

        self.plan.urgent.insert(parent, Sizing::Guess(half));
        self.admit(child, Sizing::Guess(half));
    }

    pub(super) fn abandon(&mut self, id: GroupId, span: Span) {
        self.groups.reindex(id);
        let group = self.groups.get(id).expect("the group has just run");
        self.plan.urgent.insert(id, Sizing::Guess(group.size));
        self.plan.write.cleared.push((group.area(), span));
    }

    pub(super) fn install(
        &mut self,
        header: &Header,
        id: StagedId,
        (replaces, may_overlap): (bool, bool),
        out: &mut Output,
    ) {
        let (route, slot) = (&header.route, header.slot);
        let present = self.groups.get(route.group);
        let is_forestalled = present.is_some() && !replaces;
        let goes_back = present.is_some_and(|group| slot < group.state.applied);

        // A child that is here already has been reported, or will be.
        let is_absent = |child: &&Route| self.groups.get(child.group).is_none();
        let absent = || header.children.iter().filter(is_absent);
        let fits = |area, it: &Route| !self.groups.overlap(area, &it.span, route.group);
        let all_fit = |&area: &Area| absent().chain([route]).all(|it| fits(area, it));
        let area = Area::all().take_while(|_| may_overlap).find(all_fit);
        let area = area.unwrap_or(Area::MAIN);

        let is_welcome = fits(area, route) && !goes_back && !is_forestalled;
        let staged = self.staged.remove(&id).filter(|_| is_welcome);
        let (children, refused): (Vec<&Route>, Vec<&Route>) =
            absent().partition(|child| staged.is_some() && fits(area, child));
        let refused = refused.into_iter().map(|child| child.group);
        out.reports.extend(refused.map(Report::Declined));

        let Some(mut staged) = staged else {
            if !is_forestalled {
                out.reports.push(Report::Declined(route.group));
            }
            return;
        };
        let is_kept = |kept: &Route| kept == route || children.contains(&kept);
        staged.family.retain(|(state, _)| is_kept(&state.route));
        assert!(
            staged.family.len() == 1 + children.len() && staged.family[0].0.applied == slot,
            "a snapshot is installed under its own header"
        );
        self.sync_urgent(out);

        // The old span may be wider. No neighbour has keys in that part of its area.
        self.evict(route.group);
        let spans = staged.spans().into_iter();
        self.plan
            .write
            .cleared
            .extend(spans.map(|span| (area, span)));
        for (state, size) in &staged.family {
            self.time = self.time.max(state.latest());
            self.admit(
                GroupState::new(state.clone(), state.applied, area),
                Sizing::Known(*size),
            );
        }
        self.plan.write.staged = Some((area, staged));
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
    fn admit(&mut self, mut group: GroupState, sizing: Sizing) {
        group.opens_after = u64::MAX;
        self.waiting_bytes += group.waiting_bytes();
        self.plan.urgent.insert(group.id(), sizing);
        self.groups.insert(group);
    }

    /// Forgets a group, and has the next write clear its span.
    fn evict(&mut self, id: GroupId) {
        if let Some(group) = self.groups.remove(id) {
            self.waiting_bytes -= group.waiting_bytes();
            self.plan.write.evicted.push((group.area(), id));
            self.plan.changed.remove(&id);
            let span = group.span().clone();
            self.plan.write.cleared.push((group.area(), span));
        }
    }

    /// Issues the write that clears a span or removes a group before another can take its place.
    fn settle_clearing(&mut self, out: &mut Output) {
        if !self.plan.write.cleared.is_empty() || !self.plan.write.removed.is_empty() {
            self.sync_urgent(out);
        }
    }
}

//! A node's groups, by id and by span. No two of them overlap.

use std::collections::BTreeMap;

use skerry_router::{GroupId, Key, Span};

use crate::BIRTH;
use crate::group::Group;

#[derive(Default)]
pub(super) struct Groups {
    by_id: BTreeMap<GroupId, Box<Group>>,
    by_start: BTreeMap<Key, GroupId>,
}

impl Groups {
    pub fn get(&self, id: GroupId) -> Option<&Group> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: GroupId) -> Option<&mut Group> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    /// The group, if the job that makes it is among those finished.
    pub fn open_mut(&mut self, id: GroupId, finished_jobs: u64) -> Option<&mut Group> {
        self.get_mut(id)
            .filter(|group| group.opens_after <= finished_jobs)
    }

    pub fn insert(&mut self, group: Group) {
        self.by_start.insert(group.span().start.clone(), group.id());
        let replaced = self.by_id.insert(group.id(), Box::new(group));
        assert!(replaced.is_none(), "a group id is never reused");
    }

    pub fn remove(&mut self, id: GroupId) -> Option<Group> {
        let group = self.by_id.remove(&id)?;
        self.by_start.remove(&group.span().start);
        Some(*group)
    }

    /// Takes a group out for another thread. It must be given back before any look-up by span.
    pub fn lend(&mut self, id: GroupId) -> Option<Box<Group>> {
        self.by_id.remove(&id)
    }

    pub fn take_back(&mut self, group: Box<Group>) {
        self.by_id.insert(group.id(), group);
    }

    /// Notes that a group's span may begin elsewhere than it did.
    pub fn reindex(&mut self, id: GroupId) {
        self.by_start.retain(|_, group| *group != id);
        let start = self.by_id[&id].span().start.clone();
        self.by_start.insert(start, id);
    }

    pub fn owner_of(&self, key: &Key) -> Option<&Group> {
        let (_, &id) = self.by_start.range::<Key, _>(..=key).next_back()?;
        self.get(id).filter(|group| group.span().contains(key))
    }

    /// The group that begins where `group` ends, if it has applied nothing since it split off.
    pub fn newborn_after(&self, group: &Group) -> Option<&Group> {
        let next = self.get(*self.by_start.get(&group.span().end)?)?;
        let is_newborn = next.base == BIRTH && next.state.applied == BIRTH;
        (is_newborn && next.span().namespace() == group.span().namespace()).then_some(next)
    }

    /// Whether any group but `except` owns a key of `span`.
    pub fn overlap(&self, span: &Span, except: GroupId) -> bool {
        let mut before_end = self.by_start.range::<Key, _>(..&span.end).rev();
        let nearest = before_end.find(|(_, id)| **id != except);
        nearest.is_some_and(|(_, id)| self.by_id[id].span().overlaps(span))
    }
}

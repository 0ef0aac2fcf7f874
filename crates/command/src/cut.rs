//! Judges whether a backup's holds make a consistent cut. It does no I/O, so the simulator runs
//! the same judgement as `skerry backup`.
//!
//! The caller sends [`Control::Hold`] to every group, waits for the answers, and only then sends
//! [`Control::Release`] to every group. If the held spans cover the keyspace, and each group was
//! still holding at its release, then at the instant between the two rounds no group took writes
//! and each showed what it had pinned. The pins are the whole store as it was at that instant.
//!
//! [`Control::Hold`]: crate::Control::Hold
//! [`Control::Release`]: crate::Control::Release

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use skerry_router::{GroupId, Key, NamespaceId, Route, Span};

use crate::Outcome;

/// Why an attempt is no cut. Try again with fresh routes and a new id.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    /// No group that answered owns the keys from here on: one has split, or did not answer.
    #[error("some keys were in no group that answered")]
    Gap(Key),
    /// Two groups answered for this key.
    #[error("two groups answered for the same keys")]
    Overlap(Key),
    /// This group's hold ended at its deadline, or its release was not answered.
    #[error("group {0} stopped holding too soon")]
    Lapsed(GroupId),
}

/// The first round: the answers to the holds.
#[derive(Clone, Debug)]
pub struct Holding {
    namespaces: Vec<NamespaceId>,
    routes: BTreeMap<GroupId, Route>,
}

impl Holding {
    /// Begins a cut of these namespaces.
    pub fn new(namespaces: impl IntoIterator<Item = NamespaceId>) -> Self {
        Self {
            namespaces: namespaces.into_iter().collect(),
            routes: BTreeMap::new(),
        }
    }

    /// Notes the outcome of a group's hold.
    pub fn held(&mut self, group: GroupId, outcome: &Outcome) {
        if let Outcome::Routes(routes) = outcome {
            let own = routes.iter().find(|route| route.group == group);
            self.routes.extend(own.map(|route| (group, route.clone())));
        }
    }

    /// Ends the round. Call it before the first release is sent: a hold that is answered later may
    /// have begun after another ended.
    pub fn close(self) -> Releasing {
        let unreleased = self.routes.keys().copied().collect();
        Releasing {
            holding: self,
            unreleased,
        }
    }
}

/// The second round: the answers to the releases.
#[derive(Clone, Debug)]
pub struct Releasing {
    holding: Holding,
    unreleased: BTreeSet<GroupId>,
}

impl Releasing {
    /// Notes the outcome of a group's release.
    pub fn released(&mut self, group: GroupId, outcome: &Outcome) {
        if *outcome == (Outcome::Released { held: true }) {
            self.unreleased.remove(&group);
        }
    }

    /// The routes whose pins make the cut, in key order.
    pub fn judge(self) -> Result<Vec<Route>, Flaw> {
        let Holding { namespaces, routes } = self.holding;
        let routes = tile(&namespaces, routes.into_values().collect())?;
        match self.unreleased.first() {
            Some(&group) => Err(Flaw::Lapsed(group)),
            None => Ok(routes),
        }
    }
}

/// Puts routes in key order, if they hold each key of the namespaces exactly once.
pub fn tile(namespaces: &[NamespaceId], mut routes: Vec<Route>) -> Result<Vec<Route>, Flaw> {
    routes.sort_by(|one, other| one.span.start.cmp(&other.span.start));
    for &namespace in namespaces {
        let whole = Span::of_namespace(namespace);
        let spans = routes.iter().map(|route| &route.span);

        let mut next = &whole.start;
        for span in spans.filter(|span| span.namespace() == namespace) {
            match span.start.cmp(next) {
                Ordering::Equal => next = &span.end,
                Ordering::Greater => return Err(Flaw::Gap(next.clone())),
                Ordering::Less => return Err(Flaw::Overlap(span.start.clone())),
            }
        }
        if *next != whole.end {
            return Err(Flaw::Gap(next.clone()));
        }
    }
    Ok(routes)
}

#[cfg(test)]
mod tests {
    use skerry_router::{NodeId, Roster};

    use super::*;

    const NAMESPACE: NamespaceId = NamespaceId::DEFAULT;

    fn routes() -> Vec<Route> {
        let route = |(span, group)| Route {
            group: GroupId(group),
            generation: 0,
            span,
            roster: Roster::founding(&[NodeId(1)], &[]),
        };
        let spans = Span::partition(NAMESPACE, 3);
        spans.into_iter().zip([7, 5, 6]).map(route).collect()
    }

    fn cut(routes: &[Route], held: impl Fn(u64) -> Option<bool>) -> Result<Vec<Route>, Flaw> {
        let mut holding = Holding::new([NAMESPACE]);
        for route in routes {
            holding.held(route.group, &Outcome::Routes(vec![route.clone()]));
        }
        let mut releasing = holding.close();
        for route in routes {
            if let Some(held) = held(route.group.0) {
                releasing.released(route.group, &Outcome::Released { held });
            }
        }
        releasing.judge()
    }

    #[test]
    fn holds_that_cover_the_keyspace_and_all_last_are_a_cut() {
        assert_eq!(cut(&routes(), |_| Some(true)), Ok(routes()));
    }

    #[test]
    fn a_group_that_split_before_its_hold_leaves_a_gap() {
        for index in 0..3 {
            let mut routes = routes();
            let at = Key::bucket_start(NAMESPACE, 5000 * (index as u16 + 1));
            routes[index].span.end = at.clone();
            assert_eq!(cut(&routes, |_| Some(true)), Err(Flaw::Gap(at)));
        }
        let start = Key::namespace_start(NAMESPACE);
        assert_eq!(cut(&[], |_| Some(true)), Err(Flaw::Gap(start)));
    }

    #[test]
    fn two_groups_cannot_both_answer_for_a_key() {
        let mut routes = routes();
        routes[0].span.end = routes[1].span.end.clone();
        let overlap = Flaw::Overlap(routes[1].span.start.clone());
        assert_eq!(cut(&routes, |_| Some(true)), Err(overlap));
    }

    #[test]
    fn a_hold_that_met_its_deadline_or_was_never_released_spoils_the_cut() {
        let lapsed = Err(Flaw::Lapsed(GroupId(5)));
        assert_eq!(cut(&routes(), |group| Some(group != 5)), lapsed);
        assert_eq!(cut(&routes(), |group| (group != 5).then_some(true)), lapsed);
    }
}

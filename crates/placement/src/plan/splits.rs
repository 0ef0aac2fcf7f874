//! Decides when a group splits: once it is too large, or has been too busy for too long.

use std::collections::BTreeMap;
use std::time::Duration;

use skerry_router::GroupId;

use super::Reason;
use crate::{GroupLayout, Layout, Settings};

/// How long the halves of a split are left alone, so that their estimates can catch up.
const REST: Duration = Duration::from_secs(3);

/// The longest wait before a group that could not be split is asked again.
const LONGEST_REST: Duration = Duration::from_secs(600);

/// A split by load was in vain if one half has this many times the load of the other.
const LOPSIDED: f64 = 10.0;

/// What must be remembered of the groups that are large or busy.
#[derive(Clone, Debug, Default)]
pub struct SplitWatch {
    groups: BTreeMap<GroupId, Watched>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Watched {
    busy_since: Option<Duration>,
    rests_until: Duration,
    refusals: u32,
    /// The other half of the split by load that last cut it.
    sibling: Option<GroupId>,
}

impl SplitWatch {
    /// Notes the loads, and names the groups that are due to split.
    pub fn due(
        &mut self,
        now: Duration,
        layout: &Layout,
        settings: &Settings,
    ) -> Vec<(GroupId, Reason)> {
        let is_large = |group: &GroupLayout| {
            settings.split_size > 0 && group.data_bytes() > settings.split_size
        };
        let is_busy = |group: &GroupLayout| {
            settings.split_load > 0 && group.load.requests > settings.split_load as f64
        };
        self.groups.retain(|&id, watched| {
            let notable = |group| is_large(group) || is_busy(group);
            let resting = watched
                .sibling
                .map_or(Duration::ZERO, |_| settings.split_load_for);
            let remembered = now < watched.rests_until + resting;
            layout.group(id).is_some_and(notable) || (remembered && watched.busy_since.is_none())
        });

        let mut due = Vec::new();
        for group in layout.data_groups() {
            if !is_large(group) && !is_busy(group) {
                continue;
            }
            let watched = self.groups.entry(group.id()).or_default();
            watched.busy_since = is_busy(group).then(|| watched.busy_since.unwrap_or(now));
            let must_wait = now < watched.rests_until || group.leader.is_none() || group.busy;
            if must_wait || group.too_full_to_split(layout).is_some() {
                continue;
            }

            let lasted = |since| now >= since + settings.split_load_for;
            // If the last split left the load on one side, it is on one key or tag. More splits
            // would only shave slivers off its group.
            let sibling = watched.sibling.and_then(|sibling| layout.group(sibling));
            let in_vain =
                |other: &GroupLayout| other.load.requests * LOPSIDED < group.load.requests;
            if is_large(group) {
                due.push((group.id(), Reason::Size));
            } else if watched.busy_since.is_some_and(lasted) && !sibling.is_some_and(in_vain) {
                due.push((group.id(), Reason::Load));
            }
        }
        due
    }

    /// Whether no group is large, busy or resting.
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Notes that a group has split.
    pub fn note_split(&mut self, now: Duration, parent: GroupId, child: GroupId, reason: Reason) {
        for (half, other) in [(parent, child), (child, parent)] {
            let watched = Watched {
                rests_until: now + REST,
                sibling: (reason == Reason::Load).then_some(other),
                ..Watched::default()
            };
            self.groups.insert(half, watched);
        }
    }

    /// Notes that a group could not be split. It is asked ever more rarely.
    pub fn note_refusal(&mut self, now: Duration, group: GroupId) {
        let watched = self.groups.entry(group).or_default();
        let rest = REST.saturating_mul(1 << watched.refusals.min(16));
        watched.rests_until = now + rest.min(LONGEST_REST);
        watched.refusals += 1;
    }
}

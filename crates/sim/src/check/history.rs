//! What the clients asked and heard, and whether one copy of the data could have told them so.

use std::collections::BTreeMap;

use skerry_command::{Action, Expiry, Operation, Verb};
use skerry_router::Key;

use super::model::{Step, Window};
use super::{journal, marks, order};
use crate::job::{Ending, Job};

/// One job from start to end, in simulated microseconds.
#[derive(Clone, Debug)]
pub struct Episode {
    pub began: u64,
    pub ended: u64,
    pub job: Job,
    pub ending: Ending,
    pub window: Window,
}

/// What a family's keys are, which decides how it is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// They share a tag.
    Tagged,
    /// They have several tags.
    Scattered,
    /// They have several tags, and are only read and appended to.
    Journal,
}

/// The episodes of each family of keys. No job uses two families, and linearizability is local, so
/// each is checked alone. With a whole transaction as one step, that is strict serializability.
#[derive(Debug, Default)]
pub struct History {
    families: BTreeMap<Key, (Shape, Vec<Episode>)>,
}

impl History {
    /// Adds an episode to the family that `family` names.
    pub fn record(&mut self, family: &Key, shape: Shape, episode: Episode) {
        let family = self.families.entry(family.clone());
        family.or_insert((shape, Vec::new())).1.push(episode);
    }

    /// How many of a family's writes have an unknown outcome. Each doubles the checker's search.
    pub fn doubts(&self, family: &Key) -> usize {
        let episodes = self.families.get(family).into_iter().flat_map(|it| &it.1);
        episodes
            .filter(|episode| episode.ending == Ending::Unknown)
            .count()
    }

    /// Checks every family. A group remembers its latest `deletions` for watchers.
    pub fn check(&self, deletions: usize) -> Result<(), String> {
        let forgets_from = self.forgets_from(deletions);
        for (family, (shape, episodes)) in &self.families {
            let linearizable = episodes.iter().filter(|episode| !episode.job.stale);
            let steps = linearizable.filter_map(|episode| step(episode, *shape, forgets_from));
            marks::check(episodes)
                .and_then(|()| match shape {
                    Shape::Journal => journal::check(episodes),
                    Shape::Tagged | Shape::Scattered => order::check(&Vec::from_iter(steps)),
                })
                .map_err(|violation| format!("{family:?}: {violation}"))?;
        }
        Ok(())
    }

    /// The first time at which a group can have deleted more keys than it remembers. Any two
    /// families may share a group, so all count.
    fn forgets_from(&self, remembered: usize) -> Option<u64> {
        let mut deletions: Vec<u64> = (self.families.values().flat_map(|it| &it.1))
            .flat_map(|episode| std::iter::repeat_n(episode.began, most_deletions(&episode.job)))
            .collect();
        deletions.sort_unstable();
        deletions.get(remembered).copied()
    }
}

/// The most keys that a job deletes, at once or by giving them an expiry.
fn most_deletions(job: &Job) -> usize {
    let deletes = |operation: &&Operation| match operation.verb {
        Verb::Delete { .. } | Verb::Rename { .. } => true,
        Verb::Put { expiry, .. }
        | Verb::Append { expiry, .. }
        | Verb::Increment { expiry, .. }
        | Verb::Expire { expiry, .. } => matches!(expiry, Expiry::After(_) | Expiry::At(_)),
        _ => false,
    };
    match &job.action {
        Action::DeletePage(scan) => scan.limit as usize,
        _ => job.operations().filter(deletes).count(),
    }
}

fn step(episode: &Episode, shape: Shape, forgets_from: Option<u64>) -> Option<Step> {
    let (ended, outcome) = match &episode.ending {
        Ending::Done(outcome) => (episode.ended, Some(outcome.clone())),
        Ending::Unknown => (u64::MAX, None),
        Ending::NotDone(_) => return None,
    };
    Some(Step {
        began: episode.began,
        ended,
        action: episode.job.action.clone(),
        outcome,
        window: episode.window,
        may_have_forgotten: forgets_from.is_some_and(|from| from <= ended),
        is_scattered: shape == Shape::Scattered,
    })
}

//! Strict serializability of keys that are only read and appended to, with no search.
//!
//! Each write appends a mark of its own, so the longest value read of a key gives the order of its
//! writes, and every read has its place among them. Those orders and the true time must have no cycle.
//! A write with an unknown outcome counts if any read shows it. A transaction reads a key before it
//! appends to it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use skerry_command::{Action, Answer, Outcome, Verb};
use skerry_router::Key;

use super::history::Episode;
use super::marks::marks;
use crate::job::Ending;

/// An episode's place in the history.
type Index = usize;
/// The writers whose marks a value holds, in order.
type Writers = Vec<Index>;

/// Checks episodes whose marks have passed [`super::marks::check`].
pub fn check(episodes: &[Episode]) -> Result<(), String> {
    let (mut by_mark, mut appenders) = (BTreeMap::new(), BTreeMap::<_, BTreeSet<_>>::new());
    for (index, episode) in episodes.iter().enumerate() {
        for operation in episode.job.operations() {
            let appenders = appenders.entry(&operation.key).or_default();
            if let Verb::Append { suffix, .. } = &operation.verb {
                by_mark.extend(marks(suffix).map(|mark| (mark, index)));
                appenders.insert(index);
            }
        }
    }

    let mut reads = BTreeMap::<&Key, Vec<(Index, Writers)>>::new();
    let mut ran = Vec::from_iter(episodes.iter().map(|it| it.ending.is_done()));
    for (reader, episode) in episodes.iter().enumerate() {
        let seen = read_by(episode, appenders.keys().copied(), &by_mark);
        check_whole(episode, &seen, &appenders)?;
        for (key, writers) in seen {
            writers.iter().for_each(|&writer| ran[writer] = true);
            reads.entry(key).or_default().push((reader, writers));
        }
    }

    let mut graph = Graph::new(episodes.len());
    for (key, reads) in &reads {
        let writers = appenders.get(key).into_iter().flatten().copied();
        let writers = writers.filter(|&it| ran[it]).collect();
        graph
            .add_key(episodes, writers, reads)
            .map_err(|violation| format!("{key:?} {violation}"))?;
    }
    graph.check(episodes, (0..episodes.len()).filter(|&it| ran[it]))
}

/// Each key that an episode read, even if it was absent. A page is a backup's, and covers `all`.
fn read_by<'a>(
    episode: &'a Episode,
    all: impl Iterator<Item = &'a Key>,
    by_mark: &BTreeMap<&[u8], Index>,
) -> BTreeMap<&'a Key, Writers> {
    let writers = |value| marks(value).map(|mark| by_mark[mark]).collect();
    let mut seen = BTreeMap::new();
    if let Ending::Done(Outcome::Page(page)) = &episode.ending {
        seen.extend(all.map(|key| (key, Writers::new())));
        seen.extend((page.items.iter()).map(|(key, item)| (key, writers(&item.value))));
    }
    for (operation, answer) in episode.job.operations().zip(episode.ending.answers()) {
        if let Answer::Item(item) = answer {
            let found = item.as_ref().map(|item| writers(&item.value));
            seen.insert(&operation.key, found.unwrap_or_default());
        }
    }
    seen
}

/// The graph would show this too, but not by name.
fn check_whole(
    episode: &Episode,
    seen: &BTreeMap<&Key, Writers>,
    appenders: &BTreeMap<&Key, BTreeSet<Index>>,
) -> Result<(), String> {
    let anywhere = BTreeSet::from_iter(seen.values().flatten().copied());
    for (key, writers) in seen {
        let due = appenders
            .get(key)
            .map(|it| it.intersection(&anywhere).count());
        if writers.len() < due.unwrap_or(0) {
            let who = match episode.job.action {
                Action::Scan(_) => "a backup holds",
                _ => "a read sees",
            };
            return Err(format!(
                "{who} half a transaction, without {key:?}: {episode:?}"
            ));
        }
    }
    Ok(())
}

/// Which episodes must come before which.
struct Graph {
    later: Vec<Vec<Index>>,
    /// How many edges lead to each.
    earlier: Vec<usize>,
}

impl Graph {
    fn new(episodes: usize) -> Self {
        Self {
            later: vec![Vec::new(); episodes],
            earlier: vec![0; episodes],
        }
    }

    fn add(&mut self, first: Index, second: Index) {
        self.later[first].push(second);
        self.earlier[second] += 1;
    }

    /// Orders the reads of one key, and the `writers` that are known to have appended to it.
    fn add_key(
        &mut self,
        episodes: &[Episode],
        mut writers: BTreeSet<Index>,
        reads: &[(Index, Writers)],
    ) -> Result<(), String> {
        let Some((longest, order)) = reads.iter().max_by_key(|(_, seen)| seen.len()) else {
            return Ok(());
        };
        if !order.iter().all(|writer| writers.remove(writer)) {
            return Err(format!(
                "has the mark of another key: {:?}",
                episodes[*longest]
            ));
        }
        // No read shows the writers that are left, so they follow all that any does.
        let unseen = Vec::from_iter(writers);
        let next = |seen: usize| order.get(seen..=seen).unwrap_or(&unseen);
        for (place, &writer) in order.iter().enumerate() {
            next(place + 1).iter().for_each(|&it| self.add(writer, it));
        }

        for (reader, seen) in reads {
            let episode = &episodes[*reader];
            if !order.starts_with(seen) {
                return Err(format!(
                    "has two pasts: {episode:?} and {:?}",
                    episodes[*longest]
                ));
            }
            if let Some(&writer) = seen.last() {
                self.add(writer, *reader);
            }
            for &writer in next(seen.len()) {
                if writer != *reader && !episode.job.stale {
                    self.add(*reader, writer);
                }
            }
        }
        Ok(())
    }

    /// Takes one episode after another that nothing left must come before, until none is left.
    fn check(
        mut self,
        episodes: &[Episode],
        ran: impl Iterator<Item = Index>,
    ) -> Result<(), String> {
        let end = |index: Index| match episodes[index].ending {
            Ending::Unknown => (u64::MAX, index),
            _ => (episodes[index].ended, index),
        };
        let mut left = BTreeSet::from_iter(ran.map(|it| (episodes[it].began, it)));
        let mut ends = BTreeSet::from_iter(left.iter().map(|&(_, it)| end(it)));

        while let Some(&(first_end, _)) = ends.first() {
            let begun = left.iter().take_while(|&&(began, _)| began < first_end);
            let Some(&(began, free)) = begun.clone().find(|&&(_, it)| self.earlier[it] == 0) else {
                let mut report =
                    format!("not serializable: no order explains the answer at {first_end}");
                for &(_, index) in begun {
                    let _ = write!(report, "\n  {:?}", episodes[index]);
                }
                return Err(report);
            };
            left.remove(&(began, free));
            ends.remove(&end(free));
            for later in std::mem::take(&mut self.later[free]) {
                self.earlier[later] -= 1;
            }
        }
        Ok(())
    }
}

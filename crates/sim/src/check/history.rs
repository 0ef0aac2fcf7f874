//! What the clients asked and heard, and whether one copy of the data could have told them so.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use skerry_command::{Action, Operation, Verb};
use skerry_router::Key;

use super::model::{Family, Step};
use crate::job::{Ending, Job};

/// Ends each of the unique marks that workloads write into values.
pub const MARK_END: u8 = b';';

/// One job from start to end, in simulated microseconds.
#[derive(Clone, Debug)]
pub struct Episode {
    pub began: u64,
    pub ended: u64,
    pub job: Job,
    pub ending: Ending,
}

/// The episodes of each family of inseparable keys. Linearizability is local, so each family is
/// checked alone.
#[derive(Debug, Default)]
pub struct History {
    families: BTreeMap<Key, Vec<Episode>>,
}

impl History {
    /// Adds an episode to the family that `family` names.
    pub fn record(&mut self, family: &Key, episode: Episode) {
        self.families
            .entry(family.clone())
            .or_default()
            .push(episode);
    }

    /// How many of a family's writes have an unknown outcome. Each doubles the checker's search.
    pub fn doubts(&self, family: &Key) -> usize {
        let episodes = self.families.get(family).into_iter().flatten();
        episodes
            .filter(|episode| episode.ending == Ending::Unknown)
            .count()
    }

    /// Checks every family. Keys may expire up to `clock_error` microseconds early or late.
    pub fn check(&self, clock_error: u64) -> Result<(), String> {
        for (family, episodes) in &self.families {
            check_marks(episodes)
                .and_then(|()| check_order(episodes, clock_error))
                .map_err(|violation| format!("{family:?}: {violation}"))?;
        }
        Ok(())
    }
}

/// Every mark that is read, even by a stale read, was written by a job that may have run, once.
fn check_marks(episodes: &[Episode]) -> Result<(), String> {
    let mut writers = BTreeMap::new();
    for episode in episodes {
        if let Action::One(Operation { verb, .. }) = &episode.job.action
            && let Verb::Put { value, .. } | Verb::Append { suffix: value, .. } = verb
        {
            writers.extend(marks(value).map(|mark| (mark, episode)));
        }
    }

    for (reader, item) in episodes
        .iter()
        .flat_map(|e| e.ending.items().map(move |item| (e, item)))
    {
        let mut seen = BTreeSet::new();
        for mark in marks(&item.value) {
            let problem = match writers.get(mark) {
                _ if !seen.insert(mark) => "took effect twice",
                Some(writer) if matches!(writer.ending, Ending::NotDone(_)) => {
                    "was certainly not done, and took effect"
                }
                Some(writer) if writer.began <= reader.ended => continue,
                _ => "was read before anybody wrote it",
            };
            return Err(format!(
                "the write of {} {problem}: {reader:?}",
                mark.escape_ascii()
            ));
        }
    }
    Ok(())
}

fn marks(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let pieces = value.split_inclusive(|&byte| byte == MARK_END);
    pieces.filter(|piece| piece.ends_with(&[MARK_END]))
}

fn check_order(episodes: &[Episode], clock_error: u64) -> Result<(), String> {
    let linearizable = episodes.iter().filter(|episode| !episode.job.stale);
    let steps: Vec<Step> = linearizable
        .filter_map(|episode| step(episode, clock_error))
        .collect();
    if is_linearizable(&steps, u64::MAX) {
        return Ok(());
    }

    // The first answer that nothing can explain is the place to start reading.
    let mut ends: Vec<u64> = steps.iter().map(|step| step.ended).collect();
    ends.sort_unstable();
    let cut = ends[ends.partition_point(|&end| is_linearizable(&steps, end))];
    let mut shown: Vec<&Step> = steps.iter().filter(|step| step.began <= cut).collect();
    shown.sort_by_key(|step| step.ended);

    let mut report = format!("not linearizable: nothing explains the answer at {cut}");
    let culprit = shown.partition_point(|step| step.ended < cut);
    for step in &shown[culprit.saturating_sub(8)..] {
        let Step {
            began,
            ended,
            action,
            outcome,
            ..
        } = step;
        let _ = write!(report, "\n  {began}..{ended} {action:?} -> {outcome:?}");
    }
    Err(report)
}

fn step(episode: &Episode, clock_error: u64) -> Option<Step> {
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
        clock_error,
    })
}

/// Checks the history as it stood at `cut`, when later outcomes were still unknown.
fn is_linearizable(steps: &[Step], cut: u64) -> bool {
    let operation = |step: &Step| {
        let mut step = step.clone();
        if step.ended > cut {
            (step.ended, step.outcome) = (u64::MAX, None);
        }
        porcupine_rs::Operation::<Copies> {
            client_id: None,
            call_time: step.began as i64,
            return_time: i64::try_from(step.ended).unwrap_or(i64::MAX),
            op: step,
            metadata: None,
        }
    };
    let begun = steps.iter().filter(|step| step.began <= cut);
    porcupine_rs::check_operations(&begun.map(operation).collect::<Vec<_>>())
}

/// Expiry makes the model non-deterministic, so its state is every state that is still possible.
#[derive(Clone, Debug)]
struct Copies;

impl porcupine_rs::Model for Copies {
    type State = Vec<Family>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Vec<Family> {
        vec![Family::default()]
    }

    fn step(states: &Vec<Family>, step: &Step) -> (bool, Vec<Family>) {
        let mut next: Vec<Family> = states.iter().flat_map(|state| state.after(step)).collect();
        next.sort();
        next.dedup();
        (!next.is_empty(), next)
    }
}

#[cfg(test)]
mod tests {
    use skerry_command::{Answer, Expiry, Item, Outcome, Timestamp};

    use super::*;
    use crate::job::{key, text};

    type Told = (u64, u64, Job, Ending);

    fn verdict(story: impl IntoIterator<Item = Told>) -> Result<(), String> {
        let mut history = History::default();
        for (began, ended, job, ending) in story {
            history.record(
                &key("k"),
                Episode {
                    began,
                    ended,
                    job,
                    ending,
                },
            );
        }
        history.check(5)
    }

    fn refuses(story: impl IntoIterator<Item = Told>, because: &str) {
        let violation = verdict(story).unwrap_err();
        assert!(violation.contains(because), "{violation}");
    }

    fn written(version: u64) -> Ending {
        let version = Timestamp(version);
        Ending::Done(Outcome::One(Answer::Written { version, length: 2 }))
    }

    fn put(at: u64, value: &str, ending: Ending) -> Told {
        (at, at + 1, Job::put(&key("k"), value), ending)
    }

    fn get(at: u64, found: Option<(&str, u64)>) -> Told {
        let item = found.map(|(value, version)| Item {
            value: text(value),
            version: Timestamp(version),
            expires_at: None,
        });
        let ending = Ending::Done(Outcome::One(Answer::Item(item)));
        (at, at + 1, Job::get(&key("k")), ending)
    }

    #[test]
    fn an_unknown_write_may_take_effect_late_or_never_but_not_be_undone() {
        let start = || [put(0, "a;", written(1)), put(10, "b;", Ending::Unknown)];
        let (old, new) = (Some(("a;", 1)), Some(("b;", 2)));
        assert!(verdict(start().into_iter().chain([get(20, old)])).is_ok());
        assert!(verdict(start().into_iter().chain([get(20, old), get(30, new)])).is_ok());
        refuses(
            start().into_iter().chain([get(20, new), get(30, old)]),
            "answer at 31",
        );
    }

    #[test]
    fn lost_writes_stale_reads_and_falling_versions_are_refused() {
        let first = || put(0, "a;", written(5));
        refuses([first(), get(10, None)], "not linearizable");
        refuses(
            [first(), put(10, "b;", written(6)), get(20, Some(("a;", 5)))],
            "not linearizable",
        );
        refuses([first(), put(10, "b;", written(4))], "not linearizable");
    }

    #[test]
    fn a_write_takes_effect_once_and_a_refused_one_never() {
        let append = (0, 1, Job::append(&key("k"), "a;"), Ending::Unknown);
        refuses([append, get(10, Some(("a;a;", 2)))], "twice");
        let refused = put(0, "a;", Ending::NotDone(String::new()));
        refuses([refused, get(10, Some(("a;", 1)))], "certainly not done");
    }

    #[test]
    fn a_key_expires_on_time_and_never_comes_back() {
        let job = Job::put_expiring(&key("k"), "a;", Expiry::After(100));
        let (first, there) = (|| (0, 1, job.clone(), written(1)), Some(("a;", 1)));
        assert!(verdict([first(), get(98, there), get(102, None)]).is_ok());
        refuses([first(), get(50, None)], "not linearizable");
        refuses([first(), get(150, there)], "not linearizable");
        refuses(
            [first(), get(98, None), get(102, there)],
            "not linearizable",
        );
    }
}

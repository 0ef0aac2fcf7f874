//! Frees an attempt's locks, and then has its home forget it.
//!
//! Nothing here needs to succeed. Whatever is left becomes overdue in its group, whose leader begins
//! another resolution.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use skerry_client::Result;
use skerry_command::commit::{AttemptId, Overdue, Step, StepOutcome};
use skerry_router::{GroupId, Key};

use crate::outbox::{Outbox, Sender};
use crate::run::RunId;

/// How long records gather, so that one command forgets many.
const FORGET_AFTER: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ResolutionId(u64);

/// Why an attempt is being resolved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// This run's home has decided it. The run keeps its turn at its keys until they are free.
    Decided(RunId),
    /// It was given up before its home could commit it, so the home has no record.
    Abandoned,
    /// A group has found it overdue.
    Overdue,
}

struct Resolution {
    work: Overdue,
    cause: Cause,
    /// Whether `work` lists every lock of the attempt, and the home may have a record of it.
    ends_record: bool,
    unanswered: usize,
}

#[derive(Default)]
pub(crate) struct Resolutions {
    open: BTreeMap<ResolutionId, Resolution>,
    last_id: u64,
    /// The attempt and first key of each overdue one. A group reports them again and again.
    recovering: BTreeSet<(AttemptId, Option<Key>)>,
    /// The attempts with no lock left, by their homes' group, with a key in it.
    forgettable: BTreeMap<Option<GroupId>, (Key, Vec<AttemptId>)>,
    pub forget_at: Option<Duration>,
}

impl Resolutions {
    pub fn begin(&mut self, work: Overdue, cause: Cause, out: &mut Outbox) {
        if cause == Cause::Overdue {
            if !self.recovering.insert(name(&work)) {
                return;
            }
            out.counts.recoveries += 1;
        }
        self.last_id += 1;
        let id = ResolutionId(self.last_id);
        let mut resolution = Resolution {
            ends_record: work.verdict.is_some() && cause != Cause::Abandoned,
            work,
            cause,
            unanswered: 0,
        };
        resolution.send(id, 0..resolution.work.keys.len(), out);
        self.open.insert(id, resolution);
    }

    /// Takes the result of a step for `keys`. Gives the run whose keys are thereby free, if any.
    pub fn finish(
        &mut self,
        now: Duration,
        id: ResolutionId,
        keys: Range<usize>,
        result: Result<StepOutcome>,
        out: &mut Outbox,
    ) -> Option<RunId> {
        let resolution = self.open.get_mut(&id).expect("it awaits the step");
        resolution.unanswered -= 1;
        match result {
            Ok(StepOutcome::Verdict(verdict)) => {
                resolution.work.verdict = Some(verdict);
                resolution.send(id, keys, out);
            }
            Ok(StepOutcome::Resolved(count @ 1..)) => {
                resolution.send(id, keys.start + count as usize..keys.end, out);
            }
            // Without its record, a lock that is left would be taken for aborted.
            _ => resolution.ends_record = false,
        }
        if resolution.unanswered > 0 {
            return None;
        }

        let Resolution {
            work,
            cause,
            ends_record,
            ..
        } = self.open.remove(&id)?;
        if cause == Cause::Overdue {
            self.recovering.remove(&name(&work));
        }
        if ends_record {
            let batch = self.forgettable.entry(out.group_of(&work.home));
            batch
                .or_insert((work.home, Vec::new()))
                .1
                .push(work.attempt);
            self.forget_at.get_or_insert(now + FORGET_AFTER);
        }
        match cause {
            Cause::Decided(run) => Some(run),
            Cause::Abandoned | Cause::Overdue => None,
        }
    }

    pub fn forget_if_due(&mut self, now: Duration, out: &mut Outbox) {
        if self.forget_at.take_if(|due| *due <= now).is_some() {
            for (home, attempts) in std::mem::take(&mut self.forgettable).into_values() {
                out.send(Sender::Nobody, Step::Forget { home, attempts }, None);
            }
        }
    }
}

impl Resolution {
    /// Resolves some keys, or first asks how.
    fn send(&mut self, id: ResolutionId, mut range: Range<usize>, out: &mut Outbox) {
        let attempt = self.work.attempt;
        let Some(verdict) = self.work.verdict else {
            let home = self.work.home.clone();
            self.unanswered += 1;
            return out.send(
                Sender::Resolution(id, range),
                Step::Inquire { attempt, home },
                None,
            );
        };

        while !range.is_empty() {
            let batch =
                range.start..range.start + out.leading(self.work.keys[range.clone()].iter());
            range.start = batch.end;
            let step = Step::Resolve {
                attempt,
                verdict,
                keys: self.work.keys[batch.clone()].to_vec(),
            };
            self.unanswered += 1;
            out.send(Sender::Resolution(id, batch), step, None);
        }
    }
}

fn name(work: &Overdue) -> (AttemptId, Option<Key>) {
    (work.attempt, work.keys.first().cloned())
}

//! A group's share of a transaction across tags. [`skerry_command::commit`] describes the steps.

use skerry_command::commit::{
    AttemptId, Decide, Decision, PENDING_VERSION, Prepare, Step, StepOutcome, Verdict, Vote,
};
use skerry_command::{Action, Item, Outcome, Refusal, Response, Timestamp, Transaction, limits};
use skerry_router::Key;

use super::GroupState;
use super::apply::SlotContext;
use super::locks::{Edit, Lock, Record};
use crate::scope::{Changes, Scope, Visibility};
use crate::{Result, View};

/// A step takes no further part once its answers and changes have reached this size.
const STEP_BYTES: usize = limits::PAGE_BYTES;

impl GroupState {
    pub fn locks_and_records(&self) -> (usize, usize) {
        self.state.locks.counts()
    }

    /// Whether an action must wait for a lock. A read waits too, or a client could see one key as a
    /// transaction left it, and then another as it was before.
    pub(super) fn meets_lock(&self, action: &Action) -> bool {
        let locks = &self.state.locks;
        if locks.is_empty() {
            return false;
        }
        match action {
            Action::One(operation) => operation.keys().any(|key| locks.is_locked(key)),
            Action::Transaction(transaction) => self.has_locked_key(transaction),
            Action::Scan(scan) | Action::DeletePage(scan) => {
                scan.pin.is_none() && locks.first_in(scan) == Some(&scan.span.start)
            }
            Action::Control(_) | Action::Changes(_) => false,
            Action::Step(step) => {
                let waits = match &**step {
                    Step::Prepare(prepare) => prepare.waits && self.takes_locks(),
                    Step::Decide(decide) => !self.is_fenced(decide.attempt),
                    _ => true,
                };
                waits && self.meets_lock_at(step.parts(), 0)
            }
        }
    }

    fn meets_lock_at(&self, parts: &[Transaction], index: usize) -> bool {
        parts.get(index).is_some_and(|it| self.has_locked_key(it))
    }

    fn has_locked_key(&self, part: &Transaction) -> bool {
        part.keys().any(|key| self.state.locks.is_locked(key))
    }

    /// A backup pins only a group with no locks, so that it never holds half a transaction.
    fn takes_locks(&self) -> bool {
        !self.state.holds.is_holding() && !self.state.locks.is_draining(self.state.clock)
    }

    fn is_fenced(&self, attempt: AttemptId) -> bool {
        attempt.number <= self.state.locks.fence()
    }

    fn can_take(&self, part: &Transaction) -> bool {
        part.keys().all(|key| self.span().contains(key)) && !self.has_locked_key(part)
    }

    pub(super) fn step(&mut self, step: Step, turn: &mut SlotContext<'_>) -> Result<Response> {
        let outcome = match step {
            Step::Prepare(prepare) => self.prepare(&prepare, turn)?,
            Step::Decide(decide) if self.is_fenced(decide.attempt) => {
                return Ok(Err(Refusal::Held));
            }
            Step::Decide(decide) => StepOutcome::Remembered(self.decide(decide, turn)?),
            Step::Resolve {
                attempt,
                verdict,
                keys,
            } => self.resolve(attempt, verdict, keys, turn),
            Step::Inquire { attempt, .. } => {
                StepOutcome::Verdict(self.state.locks.verdict(attempt))
            }
            Step::Forget { attempts, .. } => {
                (attempts.into_iter()).for_each(|attempt| self.state.locks.forget(attempt));
                return Ok(Ok(Outcome::Done));
            }
            Step::Read(_) => unreachable!("not a write"),
        };
        Ok(Ok(Outcome::Step(Box::new(outcome))))
    }

    pub(super) fn read_parts(
        &self,
        parts: &[Transaction],
        rows: &dyn View,
        visibility: &mut Visibility,
    ) -> Result<Outcome> {
        let (mut votes, mut bytes) = (Vec::new(), 0);
        for part in parts {
            if bytes >= STEP_BYTES || !self.can_take(part) {
                break;
            }
            let (vote, _) = self.evaluate(part, rows, visibility)?;
            bytes += vote.size();
            votes.push(vote);
        }
        Ok(Outcome::Step(Box::new(StepOutcome::Voted {
            met_lock: self.meets_lock_at(parts, votes.len()),
            votes,
            time: self.state.time,
            written: 0,
        })))
    }

    /// What a part would answer, and the changes of each of its lists.
    fn evaluate(
        &self,
        part: &Transaction,
        rows: &dyn View,
        visibility: &mut Visibility,
    ) -> Result<(Vote, [Changes; 2])> {
        let mut scope = Scope::new(rows, &self.state.deletions, visibility);
        let holds = scope.conditions(&part.conditions)?;
        let then = scope.list(if holds { &part.then } else { &[] }, part.keep_going)?;
        let if_so = scope.changes;

        let mut scope = Scope::new(rows, &self.state.deletions, visibility);
        let otherwise = scope.list(&part.otherwise, part.keep_going)?;
        let vote = Vote {
            holds,
            then,
            otherwise,
        };
        Ok((vote, [if_so, scope.changes]))
    }

    /// The changes are worked out now and kept, so that a commit cannot fail.
    fn prepare(&mut self, prepare: &Prepare, turn: &mut SlotContext<'_>) -> Result<StepOutcome> {
        let (time, limits) = (self.state.time, turn.context.limits);
        let (mut votes, mut answered, mut written) = (Vec::new(), 0, 0);
        for part in &prepare.parts {
            let has_room =
                answered + written < STEP_BYTES && self.state.locks.bytes() < limits.lock_bytes;
            if !has_room || !self.takes_locks() || !self.can_take(part) {
                break;
            }
            let rows = self.buffer.over(turn.context.store);
            let (mut vote, changes) = self.evaluate(part, &rows, &mut self.visibility(time))?;

            // No stored key is as new as this command.
            for answer in vote.then.iter_mut().chain(&mut vote.otherwise).flatten() {
                answer.replace_version(time, PENDING_VERSION);
            }
            written += self.lock_part(prepare, part, changes, turn);
            answered += vote.size();
            votes.push(vote);
        }

        turn.spent += written;
        Ok(StepOutcome::Voted {
            met_lock: self.meets_lock_at(&prepare.parts, votes.len()),
            votes,
            time,
            written: written as u64,
        })
    }

    /// Locks even the keys that are absent, or only read. Gives the length of the values that it keeps.
    fn lock_part(
        &mut self,
        prepare: &Prepare,
        part: &Transaction,
        [mut then, mut otherwise]: [Changes; 2],
        turn: &SlotContext<'_>,
    ) -> usize {
        let edit = |changes: &mut Changes, key: &Key| match changes.remove(key) {
            None => Edit::Keep,
            Some(Some(item)) => Edit::Put(item),
            Some(None) => Edit::Delete,
        };
        let (locks, mut written) = (&mut self.state.locks, 0);
        for key in part.keys() {
            if !locks.is_locked(key) {
                let lock = Lock {
                    attempt: prepare.attempt,
                    home: prepare.home.clone(),
                    since: self.state.clock,
                    overtaken: prepare.overtaken,
                    then: edit(&mut then, key),
                    otherwise: edit(&mut otherwise, key),
                };
                written += lock.written();
                locks.lock(key.clone(), lock, turn.context.limits.lock_patience);
            }
        }
        written
    }

    fn decide(&mut self, decide: Decide, turn: &mut SlotContext<'_>) -> Result<Decision> {
        // Every key's version must rise, whichever group's time is ahead.
        let version = (self.state.time).max(Timestamp(decide.prepared_at.0.saturating_add(1)));
        self.state.time = version;

        let (part, rows) = (&decide.part, self.buffer.over(turn.context.store));
        let mut visibility = self.visibility(version);
        let mut scope = Scope::new(&rows, &self.state.deletions, &mut visibility);
        let succeeded = scope.conditions(&part.conditions)? && decide.others.holds;
        let operations = if succeeded {
            &part.then
        } else {
            &part.otherwise
        };
        let home = scope.list(operations, part.keep_going)?;
        let (changes, others) = (scope.changes, decide.others.into_branch(succeeded));

        let verdict = if home.is_ok() && others.is_ok() {
            self.commit(changes, turn);
            Verdict::Commit { succeeded, version }
        } else {
            Verdict::Abort
        };
        let record = Record {
            home: part.keys().next().cloned().unwrap_or_default(),
            since: self.state.clock,
            verdict,
            locked: decide.locked,
        };
        let patience = turn.context.limits.lock_patience;
        self.state.locks.record(decide.attempt, record, patience);
        Ok(Decision {
            succeeded,
            version,
            home,
            others,
        })
    }

    /// Adds the attempt's verdict to the response to a [`Decide`].
    ///
    /// A copy of the step may still be on its way. So a response either leaves the attempt open, and
    /// is a refusal that the client's core resends, or ends it for good.
    pub(super) fn pronounce(&mut self, attempt: AttemptId, response: Response) -> Response {
        let decision = match response {
            Err(Refusal::Locked | Refusal::Overloaded) => return response,
            // An earlier copy may have committed, unknown to the caller. One who hears `Forgotten`, and
            // has no doubts of its own, sends the transaction afresh.
            Err(Refusal::Forgotten) if self.state.locks.has_ended(attempt) => {
                Err(Refusal::Interrupted)
            }
            Err(refusal) => Err(refusal),
            Ok(outcome) => remembered(outcome).ok_or(skerry_command::Invalid::ReusedId.into()),
        };
        let verdict = self.state.locks.verdict(attempt);
        Ok(Outcome::Step(Box::new(StepOutcome::Decided {
            verdict,
            fence: self.state.locks.fence(),
            decision,
        })))
    }

    fn resolve(
        &mut self,
        attempt: AttemptId,
        verdict: Verdict,
        mut keys: Vec<Key>,
        turn: &mut SlotContext<'_>,
    ) -> StepOutcome {
        let owned = keys.iter().take_while(|key| self.span().contains(key));
        keys.truncate(owned.count());
        let resolved = StepOutcome::Resolved(keys.len() as u32);

        for key in keys {
            let lock = self.state.locks.unlock(&key, attempt);
            let (Some(lock), Verdict::Commit { succeeded, version }) = (lock, verdict) else {
                continue;
            };
            self.state.time = self.state.time.max(version);
            match if succeeded { lock.then } else { lock.otherwise } {
                Edit::Keep => {}
                Edit::Put(item) => self.store_item(key, Item { version, ..item }, turn),
                Edit::Delete => self.delete(key, turn),
            }
        }
        resolved
    }
}

/// The decision in an outcome, unless its request id was first used for another kind of write.
fn remembered(outcome: Outcome) -> Option<Decision> {
    let Outcome::Step(outcome) = outcome else {
        return None;
    };
    match *outcome {
        StepOutcome::Remembered(decision) => Some(decision),
        _ => None,
    }
}

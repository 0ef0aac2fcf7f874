//! The way of one transaction to its outcome.
//!
//! One that writes makes attempts: it prepares every part but the home, and has the home decide. One
//! that only reads takes two rounds and no locks: it reads every part, and then checks that none has
//! changed. All that it read was then there at once, between the two rounds.

use std::ops::Range;

use skerry_client::{Error, Result};
use skerry_command::commit::{
    AttemptId, Decide, Overdue, Prepare, Step, StepOutcome, Verdict, Vote,
};
use skerry_command::{
    Answer, Check, Condition, Failure, Refusal, RequestId, Response, Timestamp, Transaction, limits,
};
use skerry_router::Key;

use crate::outbox::{Outbox, Sender, unexpected};
use crate::plan::{Plan, sorted};

/// A step lists no further part once it has this size.
const BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunId(pub u64);

pub(crate) struct Run {
    id: RunId,
    pub plan: Plan,
    /// The user's, if it writes.
    request_id: Option<RequestId>,
    fingerprint: u64,
    /// The parts whose locks an attempt waits for, one step after another. It asks for the rest all at
    /// once, and gives up if any is locked. Those are then contended in the next attempt.
    contended: Vec<bool>,
    overtaken: u8,
    /// The length of the values that the present read or attempt has been given.
    pub read_bytes: usize,
    round: Round,
}

/// Steps that are sent for some parts, and what has come of them.
#[derive(Default)]
struct Round {
    phase: Phase,
    /// For each part that has been taken, with its group's time.
    votes: Vec<Option<(Vote, Timestamp)>>,
    /// The parts that a step has listed, and that may therefore be locked.
    sent: Vec<bool>,
    unanswered: usize,
    written_bytes: u64,
    /// Why it will come to nothing, once its steps have ended.
    setback: Option<Setback>,
}

#[derive(Default)]
enum Phase {
    #[default]
    Reading,
    /// With what was read.
    Checking(Vec<(Vote, Timestamp)>),
    Preparing(AttemptId),
    Deciding(AttemptId),
}

/// Why a round has no outcome.
pub(crate) enum Setback {
    /// Another may have one.
    Conflict,
    /// The caller is told.
    Refused(Refusal),
}

/// The end of a read or an attempt.
pub(crate) struct Ending {
    pub result: Result<Response, Setback>,
    /// The locks that it leaves, if their verdict is known.
    pub locks: Option<Overdue>,
}

impl Run {
    pub fn new(id: RunId, plan: Plan, request_id: Option<RequestId>, fingerprint: u64) -> Self {
        Self {
            id,
            contended: vec![false; plan.others().len()],
            plan,
            request_id,
            fingerprint,
            overtaken: 0,
            read_bytes: 0,
            round: Round::default(),
        }
    }

    pub fn read(&mut self, out: &mut Outbox) {
        self.begin(Phase::Reading, self.plan.parts.len());
        self.send_all(0..self.plan.parts.len(), out);
    }

    pub fn attempt(&mut self, out: &mut Outbox) {
        let others = 0..self.plan.others().len();
        // A lone step holds nothing while it waits.
        if self.batch(others.clone(), out) == others {
            self.contended.fill(true);
        }
        self.begin(Phase::Preparing(out.new_attempt()), others.len());
        self.prepare_more(out);
    }

    fn begin(&mut self, phase: Phase, parts: usize) {
        self.round = Round {
            phase,
            votes: vec![None; parts],
            sent: vec![false; parts],
            ..Round::default()
        };
    }

    /// Lets go of all that the last read or attempt was given.
    pub fn clear(&mut self) {
        (self.round, self.read_bytes) = (Round::default(), 0);
    }

    /// Sends what may go next, if any part is not yet prepared.
    fn prepare_more(&mut self, out: &mut Outbox) {
        if let Some(parts) = self.unprepared(true, 0) {
            return self.send(self.batch(parts, out), out);
        }
        let mut from = 0;
        while let Some(parts) = self.unprepared(false, from) {
            from = parts.end;
            self.send_all(parts, out);
        }
    }

    /// The first stretch of parts from `from` on that have no vote, and are `contended` or are not.
    fn unprepared(&self, contended: bool, from: usize) -> Option<Range<usize>> {
        let is_wanted =
            |&it: &usize| self.contended[it] == contended && self.round.votes[it].is_none();
        let count = self.contended.len();
        let start = (from..count).find(is_wanted)?;
        Some(start..start + (start..count).take_while(is_wanted).count())
    }

    /// The parts from the front of a range that make one step.
    fn batch(&self, range: Range<usize>, out: &Outbox) -> Range<usize> {
        let mut bytes = 0;
        let parts = self.plan.parts[range.clone()].iter().take_while(|part| {
            let is_first = bytes == 0;
            bytes += part.transaction.size();
            is_first || bytes <= BATCH_BYTES
        });
        range.start..range.start + out.leading(parts.map(|part| part.first_key()))
    }

    fn send_all(&mut self, mut range: Range<usize>, out: &mut Outbox) {
        while !range.is_empty() {
            let batch = self.batch(range.clone(), out);
            range.start = batch.end;
            self.send(batch, out);
        }
    }

    fn send(&mut self, range: Range<usize>, out: &mut Outbox) {
        let parts = self.plan.parts[range.clone()]
            .iter()
            .map(|it| &it.transaction);
        let step = match &self.round.phase {
            Phase::Reading => Step::Read(parts.cloned().collect()),
            Phase::Checking(read) => {
                let times = read[range.clone()].iter().map(|(_, time)| *time);
                Step::Read(
                    parts
                        .zip(times)
                        .map(|(it, time)| untouched(it, time))
                        .collect(),
                )
            }
            &Phase::Preparing(attempt) => Step::Prepare(Prepare {
                attempt,
                home: self.plan.home().first_key().split_point(),
                parts: parts.cloned().collect(),
                waits: self.contended[range.start],
                overtaken: self.overtaken,
            }),
            Phase::Deciding(_) => unreachable!("a decision lists no parts"),
        };
        self.round.sent[range.clone()].fill(true);
        self.round.unanswered += 1;
        out.send(Sender::Run(self.id, range), step, None);
    }

    /// Takes the result of the step that listed `parts`.
    pub fn finish(
        &mut self,
        parts: Range<usize>,
        result: Result<StepOutcome>,
        may_hold_values: bool,
        out: &mut Outbox,
    ) -> Option<Ending> {
        self.round.unanswered -= 1;
        if let Phase::Deciding(attempt) = self.round.phase {
            return Some(self.take_decision(attempt, result, out));
        }
        if let Err(setback) = self.take_votes(parts, result, may_hold_values, out) {
            // A refusal outranks a conflict, since another try would only meet it again.
            if !matches!(self.round.setback, Some(Setback::Refused(_))) {
                self.round.setback = Some(setback);
            }
        }

        if self.round.unanswered > 0 {
            return None;
        }
        match (self.round.setback.take(), &self.round.phase) {
            (Some(setback), _) => Some(self.give_up(setback)),
            (None, &Phase::Preparing(attempt)) => self.end_preparing(attempt, out),
            (None, _) => self.end_reading(out),
        }
    }

    fn take_votes(
        &mut self,
        parts: Range<usize>,
        result: Result<StepOutcome>,
        may_hold_values: bool,
        out: &mut Outbox,
    ) -> Result<(), Setback> {
        let StepOutcome::Voted {
            votes,
            time,
            written,
            met_lock,
        } = result.map_err(refused)?
        else {
            return Err(refused(unexpected()));
        };
        if votes.is_empty() {
            // After a backup's hold, taking every group in turn would only make the next attempt slow.
            if let (Phase::Preparing(_), true) = (&self.round.phase, met_lock) {
                self.contended[parts].fill(true);
            }
            return Err(Setback::Conflict);
        }

        let read = votes.iter().map(values_read).sum::<usize>();
        if read > 0 && !may_hold_values {
            return Err(Setback::Refused(Refusal::Overloaded));
        }
        let round = &mut self.round;
        self.read_bytes += read;
        round.written_bytes += written;
        if self.read_bytes > limits::RESPONSE_BYTES {
            return Err(too_large(Failure::ResponseTooLarge));
        }
        if round.written_bytes > limits::WRITTEN_BYTES as u64 {
            return Err(too_large(Failure::WriteTooLarge));
        }

        let rest = parts.end.min(parts.start + votes.len())..parts.end;
        for (place, vote) in round.votes[parts].iter_mut().zip(votes) {
            *place = Some((vote, time));
        }
        if round.setback.is_none() {
            self.send_rest(rest, out);
        }
        Ok(())
    }

    /// Sends the parts that a group has left. Contended ones go in their turn.
    fn send_rest(&mut self, rest: Range<usize>, out: &mut Outbox) {
        let is_preparing = matches!(self.round.phase, Phase::Preparing(_));
        if !is_preparing || self.contended.get(rest.start) == Some(&false) {
            self.send_all(rest, out);
        }
    }

    fn end_reading(&mut self, out: &mut Outbox) -> Option<Ending> {
        let round = std::mem::take(&mut self.round);
        let votes = Vec::from_iter(round.votes.into_iter().flatten());
        let Phase::Checking(read) = round.phase else {
            self.begin(Phase::Checking(votes), self.plan.parts.len());
            self.send_all(0..self.plan.parts.len(), out);
            return None;
        };
        if !votes.iter().all(|(vote, _)| vote.holds) {
            return Some(self.give_up(Setback::Conflict));
        }

        let vote = self
            .plan
            .tally(read.into_iter().map(|(vote, _)| vote).collect());
        let holds = vote.holds;
        out.counts.reads += 1;
        Some(Ending {
            result: Ok(Ok(self.plan.outcome(holds, vote.into_branch(holds)))),
            locks: None,
        })
    }

    fn end_preparing(&mut self, attempt: AttemptId, out: &mut Outbox) -> Option<Ending> {
        self.prepare_more(out);
        if self.round.unanswered > 0 {
            return None;
        }

        let (votes, times): (Vec<Vote>, Vec<Timestamp>) = std::mem::take(&mut self.round.votes)
            .into_iter()
            .flatten()
            .unzip();
        let step = Step::Decide(Decide {
            attempt,
            fingerprint: self.fingerprint,
            part: self.plan.home().transaction.clone(),
            others: self.plan.tally(votes),
            prepared_at: times.into_iter().max().unwrap_or_default(),
            locked: self.locked(),
        });
        // The home remembers the values that were read, for a retry.
        if self.read_bytes > 0 && step.size() > limits::REQUEST_BYTES {
            return Some(self.give_up(too_large(
                "the transaction and the values that it reads add up past the limit of 8 MiB; read \
                 those by themselves",
            )));
        }
        (self.round.phase, self.round.unanswered) = (Phase::Deciding(attempt), 1);
        out.send(Sender::Run(self.id, 0..0), step, self.request_id);
        None
    }

    fn take_decision(
        &mut self,
        attempt: AttemptId,
        result: Result<StepOutcome>,
        out: &mut Outbox,
    ) -> Ending {
        match result {
            Ok(StepOutcome::Decided {
                verdict,
                fence,
                decision,
            }) => {
                out.pass(fence);
                out.counts.commits += u64::from(verdict != Verdict::Abort);
                Ending {
                    result: match decision {
                        Err(Refusal::Held) => {
                            self.overtaken = self.overtaken.saturating_add(1);
                            Err(Setback::Conflict)
                        }
                        decision => Ok(decision.map(|it| self.plan.decided(it))),
                    },
                    locks: Some(self.locks(attempt, verdict)),
                }
            }
            // The home may yet commit it, so its locks must stay until the home has been asked.
            Ok(_) | Err(Error::OutcomeUnknown(_)) => Ending {
                result: Err(Setback::Refused(Refusal::Interrupted)),
                locks: None,
            },
            Err(error) => self.give_up(refused(error)),
        }
    }

    /// Ends a round that no home has committed, or ever will.
    fn give_up(&self, setback: Setback) -> Ending {
        let locks = match self.round.phase {
            Phase::Preparing(attempt) | Phase::Deciding(attempt) => {
                Some(self.locks(attempt, Verdict::Abort))
            }
            Phase::Reading | Phase::Checking(_) => None,
        };
        Ending {
            result: Err(setback),
            locks,
        }
    }

    fn locks(&self, attempt: AttemptId, verdict: Verdict) -> Overdue {
        Overdue {
            attempt,
            home: self.plan.home().first_key().clone(),
            keys: self.locked(),
            verdict: Some(verdict),
        }
    }

    fn locked(&self) -> Vec<Key> {
        let sent = self
            .plan
            .parts
            .iter()
            .zip(&self.round.sent)
            .filter(|(_, sent)| **sent);
        sorted(sent.flat_map(|(part, _)| part.transaction.keys()))
    }
}

/// A part whose conditions hold if no key of `part` has changed since `time`.
fn untouched(part: &Transaction, time: Timestamp) -> Transaction {
    let condition = |key| Condition {
        key,
        check: Check::UntouchedSince(time),
    };
    Transaction {
        conditions: sorted(part.keys()).into_iter().map(condition).collect(),
        ..Transaction::default()
    }
}

fn values_read(vote: &Vote) -> usize {
    let answers = vote.then.iter().chain(&vote.otherwise).flatten();
    let length = |answer: &Answer| match answer {
        Answer::Item(Some(item)) => item.value.len(),
        _ => 0,
    };
    answers.map(length).sum()
}

/// A refusal, and not an outcome, since an earlier copy of the request may have taken effect.
fn too_large(why: impl ToString) -> Setback {
    Setback::Refused(Refusal::Invalid(why.to_string()))
}

fn refused(error: Error) -> Setback {
    Setback::Refused(match error {
        Error::Full(_) => Refusal::Full,
        Error::NoNamespace(_) => Refusal::NoNamespace,
        Error::Invalid(text) => Refusal::Invalid(text),
        error => Refusal::Uncommitted(format!("for one of its keys, {}", error.cause())),
    })
}

//! The steps that are under way, and whose each one is.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use skerry_client::core::Submission;
use skerry_client::{Error, Result};
use skerry_command::commit::{AttemptId, Step, StepOutcome};
use skerry_command::{Action, Outcome, RequestId, Timestamp};
use skerry_router::{GroupId, Key, RouteTable};

use crate::resolution::ResolutionId;
use crate::run::RunId;

/// Names a step that the driver has been asked to run.
pub type StepId = usize;

/// What a coordinator has done since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Transactions that took effect, by either list.
    pub commits: u64,
    /// Reads that needed no lock.
    pub reads: u64,
    /// Attempts and reads that were begun again, because of a lock, a write or a backup.
    pub conflicts: u64,
    /// Transactions that it could not finish, whose callers may send them again.
    pub failures: u64,
    /// Times that it took over the work of a coordinator that was dead or slow.
    pub recoveries: u64,
}

/// Who waits for a step.
pub(crate) enum Sender {
    /// With the parts that the step lists.
    Run(RunId, Range<usize>),
    /// With the keys that the step lists.
    Resolution(ResolutionId, Range<usize>),
    Nobody,
}

pub(crate) struct Outbox {
    pub steps: Vec<(StepId, Submission)>,
    /// Only for batching. Steps reach their owners by the client's own routes.
    pub routes: RouteTable,
    pub counts: Counts,
    /// The cluster's clock, as last read.
    pub clock: Timestamp,
    last_attempt: AttemptId,
    senders: BTreeMap<StepId, Sender>,
    next_step: StepId,
    timeout: Duration,
}

impl Outbox {
    pub fn new(coordinator: u64, timeout: Duration) -> Self {
        Self {
            steps: Vec::new(),
            routes: RouteTable::default(),
            counts: Counts::default(),
            clock: Timestamp::default(),
            last_attempt: AttemptId {
                number: Timestamp::default(),
                coordinator,
            },
            senders: BTreeMap::new(),
            next_step: 0,
            timeout,
        }
    }

    pub fn new_attempt(&mut self) -> AttemptId {
        let number = &mut self.last_attempt.number;
        *number = self.clock.max(Timestamp(number.0.saturating_add(1)));
        self.last_attempt
    }

    /// Has later attempts pass a home's fence, even if this node's clock is behind it.
    pub fn pass(&mut self, fence: Timestamp) {
        self.last_attempt.number = self.last_attempt.number.max(fence);
    }

    /// Sends a step, under the user's request id if there is one.
    pub fn send(&mut self, sender: Sender, step: Step, id: Option<RequestId>) {
        let submission = Submission {
            id: id.map(Box::new),
            ..Submission::new(Action::Step(Box::new(step)), self.timeout)
        };
        self.next_step = self.next_step.wrapping_add(1);
        self.senders.insert(self.next_step, sender);
        self.steps.push((self.next_step, submission));
    }

    pub fn take_sender(&mut self, step: StepId) -> Sender {
        self.senders.remove(&step).expect("a step ends once")
    }

    pub fn is_idle(&self) -> bool {
        self.senders.is_empty()
    }

    pub fn group_of(&self, key: &Key) -> Option<GroupId> {
        self.routes.find(key).map(|route| route.group)
    }

    /// How many keys from the front seem to be in one group. There is at least one, if there are any.
    pub fn leading<'a>(&self, mut keys: impl Iterator<Item = &'a Key>) -> usize {
        let Some(first) = keys.next() else {
            return 0;
        };
        let span = self.routes.find(first).map(|route| &route.span);
        1 + keys
            .take_while(|key| span.is_none_or(|it| it.contains(key)))
            .count()
    }
}

pub(crate) fn step_outcome(result: Result<Outcome>) -> Result<StepOutcome> {
    match result? {
        Outcome::Step(outcome) => Ok(*outcome),
        _ => Err(unexpected()),
    }
}

pub(crate) fn unexpected() -> Error {
    Error::OutcomeUnknown("a group's answer does not fit the step".to_owned())
}

//! One request, from its submission to its end.

use std::time::Duration;

use skerry_command::history::LONGEST_WAIT;
use skerry_command::{Action, Call, ClientId, Invalid, Mode, Request, RequestId, Timestamp};
use skerry_router::{GroupId, NodeId};

use crate::{Error, Result};

/// A call's number is its request's sequence, then this many bits that count attempts.
const ATTEMPT_BITS: u32 = 16;

/// Covers a call's number, group and request id.
const CALL_OVERHEAD: usize = 72;

/// How long a node that answers pings may sit on a call before it is sent again, as it must be if
/// the node's disk has hung. It doubles each time, so that a busy node is not made busier.
const RESEND_AFTER: Duration = Duration::from_secs(2);

/// Who runs a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The group that owns the action's keys.
    Key,
    /// This group.
    Group(GroupId),
    /// This group's replica on this node, and no other.
    Replica(GroupId, NodeId),
}

/// What a caller asks for.
#[derive(Clone, Debug)]
pub struct Submission {
    /// What to do. It goes through the log unless it changes nothing.
    pub action: Action,
    /// Who does it.
    pub target: Target,
    /// Whether any replica may answer from what it has applied.
    pub stale: bool,
    /// The caller's own request id, in place of one of this client's.
    pub id: Option<Box<RequestId>>,
    /// How long to keep trying.
    pub timeout: Duration,
}

impl Submission {
    /// A linearizable request to the group that owns the action's keys.
    pub fn new(action: Action, timeout: Duration) -> Self {
        Self {
            action,
            target: Target::Key,
            stale: false,
            id: None,
            timeout,
        }
    }

    pub(super) fn validate(&self) -> Result<()> {
        self.action.validate()?;
        if self.stale && !self.action.is_read_only() {
            return Err(Invalid::WriteAsRead.into());
        }
        if self.target == Target::Key && self.action.routing_key().is_none() {
            let text = "the request has no key; name the group that should run it";
            return Err(Error::Invalid(text.to_owned()));
        }
        Ok(())
    }

    pub(super) fn named_node(&self) -> Option<NodeId> {
        match self.target {
            Target::Replica(_, node) => Some(node),
            Target::Key | Target::Group(_) => None,
        }
    }

    pub(super) fn seeks_leader(&self) -> bool {
        !self.stale && self.named_node().is_none()
    }
}

/// A call that has been sent and not answered.
#[derive(Clone, Copy, Debug)]
pub(super) struct Attempt {
    pub node: NodeId,
    pub since: Duration,
}

/// What last kept a request from ending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Queued,
    NoClock,
    NoRoute,
    NoLeader,
    Unreachable(NodeId),
    Overloaded,
    Held,
    Locked,
}

#[derive(Debug)]
pub(super) struct Pending<T> {
    pub submission: Submission,
    pub token: T,
    pub size: usize,
    pub deadline: Duration,
    /// The route that it was last dispatched by.
    pub group: GroupId,
    pub generation: u64,
    pub attempt: Option<Attempt>,
    pub cause: Cause,
    /// Why a node last could not commit it, if it is a transaction across tags.
    pub uncommitted: Option<Box<str>>,
    /// How many redirections it has followed since it last waited.
    pub hops: u8,
    pub pauses: u32,
    pub resends: u32,
    /// Some past attempt may have run. Only an outcome ends the doubt.
    pub in_doubt: bool,
    /// Fixed for as long as any attempt may have run.
    pub first_sent: Option<Timestamp>,
    writes: bool,
    attempts: u16,
}

impl<T> Pending<T> {
    pub fn new(now: Duration, submission: Submission, token: T) -> Self {
        let wait = LONGEST_WAIT * u32::from(submission.action.waits_after().is_some());
        Self {
            token,
            size: CALL_OVERHEAD + submission.action.size(),
            deadline: (now + wait).saturating_add(submission.timeout),
            group: GroupId::DIRECTORY,
            generation: 0,
            attempt: None,
            cause: Cause::Queued,
            uncommitted: None,
            hops: 0,
            pauses: 0,
            resends: 0,
            in_doubt: false,
            first_sent: None,
            writes: !submission.action.is_read_only(),
            attempts: 0,
            submission,
        }
    }

    /// About how much memory it holds.
    pub fn footprint(&self) -> usize {
        self.size + size_of::<Self>()
    }

    pub fn needs_clock(&self) -> bool {
        self.writes && self.submission.id.is_none()
    }

    /// Whether its group keeps it until there are changes.
    pub fn waits(&self) -> bool {
        self.submission.action.waits_after().is_some()
    }

    /// Has a read of changes that has been turned away ask for an answer at once, so that its timeout
    /// measures only how long its group is out of reach.
    pub fn stop_waiting(&mut self, now: Duration) {
        if let Action::Changes(read) = &mut self.submission.action
            && read.wait_after.take().is_some()
        {
            self.deadline = now.saturating_add(self.submission.timeout);
        }
    }

    pub fn may_have_run(&self) -> bool {
        self.writes && (self.in_doubt || self.attempt.is_some())
    }

    pub fn begin(&mut self, attempt: Attempt) {
        self.attempts = self.attempts.wrapping_add(1);
        self.attempt = Some(attempt);
    }

    /// Whether `number` from `node` answers the attempt that is under way.
    pub fn awaits(&self, node: NodeId, number: u64) -> bool {
        self.attempt.is_some_and(|attempt| attempt.node == node) && number as u16 == self.attempts
    }

    /// When it times out or is due for a resend, whichever is first.
    pub fn next_check(&self) -> Duration {
        let patience = RESEND_AFTER * (1 << self.resends.min(4));
        let wait = LONGEST_WAIT * u32::from(self.waits());
        let resend = self.attempt.map(|attempt| attempt.since + wait + patience);
        resend.map_or(self.deadline, |resend| resend.min(self.deadline))
    }

    pub fn call(
        &mut self,
        client: ClientId,
        sequence: u64,
        clock: Timestamp,
        finished_below: u64,
    ) -> Call {
        let mode = match &self.submission.id {
            _ if self.submission.stale => Mode::Stale,
            _ if !self.writes => Mode::Read,
            Some(id) => Mode::Write(**id),
            None => Mode::Write(RequestId {
                client,
                sequence,
                first_sent: *self.first_sent.get_or_insert(clock),
                finished_below,
            }),
        };
        Call {
            number: sequence << ATTEMPT_BITS | u64::from(self.attempts),
            group: self.group,
            request: Request {
                mode,
                action: self.submission.action.clone(),
            },
        }
    }
}

/// The sequence of the request that a call's number belongs to.
pub(super) fn sequence_of(number: u64) -> u64 {
    number >> ATTEMPT_BITS
}

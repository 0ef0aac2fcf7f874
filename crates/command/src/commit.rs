//! The steps of a transaction across tags, which only nodes send, and what groups answer.
//!
//! A transaction is cut into *parts*, one for each tag, since no split can part a tag. The part that
//! sorts first is its *home*. The others are prepared, then the home decides, and then the others are
//! resolved.
//!
//! A step that lists parts or keys goes to the owner of the first, which takes as many from the
//! front as it can and says how many. So the sender needs no exact routes.

use serde::{Deserialize, Serialize};
use skerry_router::Key;

use crate::{Answer, Failure, Refusal, Timestamp, Transaction};

/// Stands for the commit's version in answers that are made before it is known.
pub const PENDING_VERSION: Timestamp = Timestamp(0);

/// One try at committing a transaction. It takes each lock at most once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AttemptId {
    /// Rises with each attempt of one coordinator. It is near the cluster's time, so that a home's
    /// [fence](Step::Inquire) seldom stops a young attempt. Safety does not rest on that.
    pub number: Timestamp,
    /// Picked at random for each start of a node.
    pub coordinator: u64,
}

/// One step of one group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    /// Evaluates parts that change nothing, and locks nothing. Gives [`StepOutcome::Voted`].
    Read(Vec<Transaction>),
    /// Gives [`StepOutcome::Voted`].
    Prepare(Prepare),
    /// The commit point. It is sent under the user's request id, and gives [`StepOutcome::Decided`].
    Decide(Decide),
    /// Applies and frees the attempt's locks on these keys. Gives [`StepOutcome::Resolved`].
    Resolve {
        /// Whose locks they are.
        attempt: AttemptId,
        /// What the home has said.
        verdict: Verdict,
        /// In order.
        keys: Vec<Key>,
    },
    /// Asks the home how an attempt ended. If it has no record, it raises its *fence* to the attempt's
    /// number, and commits no attempt up to that ever after. Gives [`StepOutcome::Verdict`].
    Inquire {
        /// The attempt.
        attempt: AttemptId,
        /// A key in the home.
        home: Key,
    },
    /// Drops the records of attempts that have no lock left anywhere.
    Forget {
        /// A key in their homes' group.
        home: Key,
        /// The attempts.
        attempts: Vec<AttemptId>,
    },
}

/// Locks every key that some parts name, evaluates both their lists, and keeps the changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prepare {
    /// Who takes the locks.
    pub attempt: AttemptId,
    /// Where the attempt will be decided.
    pub home: Key,
    /// From the last in order to the first.
    pub parts: Vec<Transaction>,
    /// If the first part meets a lock, the step is refused, and so sent again. Otherwise it is blocked.
    pub waits: bool,
    /// How many earlier attempts were ended before their home could decide. Each doubles the time until
    /// the locks are overdue, up to a limit, so that a slow transaction can commit too.
    pub overtaken: u8,
}

/// Runs the home's part, and with it ends the attempt. The home thus takes no lock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decide {
    /// The attempt.
    pub attempt: AttemptId,
    /// A hash of the user's request, which is the same in every attempt.
    pub fingerprint: u64,
    /// The home's part.
    pub part: Transaction,
    /// The votes of all the other parts, as one.
    pub others: Vote,
    /// The latest time at which any of them was prepared. The version is later.
    pub prepared_at: Timestamp,
    /// The keys that they have locked, in order.
    pub locked: Vec<Key>,
}

/// The answers to a list of operations, or the position of one that failed, and why.
pub type Branch = Result<Vec<Answer>, (u32, Failure)>;

/// What a part would do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    /// Whether its conditions hold.
    pub holds: bool,
    /// Empty if they do not.
    pub then: Branch,
    /// In case any part's do not.
    pub otherwise: Branch,
}

/// What an attempt's locks are to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// Change nothing.
    Abort,
    /// Make the changes of one list.
    Commit {
        /// Whether that is `then`.
        succeeded: bool,
        /// The version of every key that is written.
        version: Timestamp,
    },
}

/// A transaction's outcome, as its home remembers it for retries.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    /// Whether every condition held.
    pub succeeded: bool,
    /// What stands for [`PENDING_VERSION`].
    pub version: Timestamp,
    /// What the home's part of the chosen list gave.
    pub home: Branch,
    /// What the other parts gave. Nothing has changed if either failed.
    pub others: Branch,
}

/// The result of a [`Step`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StepOutcome {
    /// The parts that were taken.
    Voted {
        /// One for each, from the front. There are none only if a prepare is blocked: by a lock, by a
        /// backup, or by the limit on a group's locks.
        votes: Vec<Vote>,
        /// The group's time.
        time: Timestamp,
        /// The length of the values that the locks hold.
        written: u64,
        /// Whether the first part that it left has a locked key.
        met_lock: bool,
    },
    /// The attempt is over, for good.
    Decided {
        /// For this attempt's locks.
        verdict: Verdict,
        /// The home's fence.
        fence: Timestamp,
        /// The transaction's outcome, perhaps from an earlier attempt. After [`Refusal::Held`], another
        /// attempt may give one.
        decision: Result<Decision, Refusal>,
    },
    /// What a session keeps of [`StepOutcome::Decided`].
    Remembered(Decision),
    /// So many keys from the front have no lock of the attempt.
    Resolved(u32),
    /// How an attempt ended. A commit that has been forgotten has no locks left, and looks aborted.
    Verdict(Verdict),
}

/// Work that a coordinator has left undone for too long. A group's leader takes it over.
#[derive(Clone, Debug, PartialEq)]
pub struct Overdue {
    /// The attempt.
    pub attempt: AttemptId,
    /// A key in its home.
    pub home: Key,
    /// The keys to resolve, in order.
    pub keys: Vec<Key>,
    /// Known if the group is the home. Otherwise it has the locks, and must inquire.
    pub verdict: Option<Verdict>,
}

/// The locks of one attempt in one group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeldLocks {
    /// The attempt.
    pub attempt: AttemptId,
    /// A key or a boundary in the group that decides it.
    pub home: Key,
    /// The first key that is locked.
    pub first: Key,
    /// How many are.
    pub keys: u32,
    /// For how many microseconds the oldest has been.
    pub age: u64,
}

/// Covers an attempt's id, and the tags and numbers of a step or its outcome.
const STEP_OVERHEAD: usize = 96;

impl Step {
    /// The key whose owner takes it.
    pub fn routing_key(&self) -> Option<&Key> {
        match self {
            Self::Read(_) | Self::Prepare(_) | Self::Decide(_) => {
                self.parts().first()?.keys().next()
            }
            Self::Resolve { keys, .. } => keys.first(),
            Self::Inquire { home, .. } | Self::Forget { home, .. } => Some(home),
        }
    }

    /// The parts that it evaluates.
    pub fn parts(&self) -> &[Transaction] {
        match self {
            Self::Read(parts) | Self::Prepare(Prepare { parts, .. }) => parts,
            Self::Decide(decide) => std::slice::from_ref(&decide.part),
            Self::Resolve { .. } | Self::Inquire { .. } | Self::Forget { .. } => &[],
        }
    }

    /// Whether it does no harm to run it again, at any later time. It then needs no request id.
    pub fn is_idempotent(&self) -> bool {
        !matches!(self, Self::Prepare(_) | Self::Decide(_))
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let key = |key: &Key| size_of::<u32>() + key.as_bytes().len();
        let rest = match self {
            Self::Read(_) => 0,
            Self::Prepare(Prepare { home, .. }) | Self::Inquire { home, .. } => key(home),
            Self::Decide(it) => it.others.size() + it.locked.iter().map(key).sum::<usize>(),
            Self::Resolve { keys, .. } => keys.iter().map(key).sum(),
            Self::Forget { home, attempts } => key(home) + 20 * attempts.len(),
        };
        STEP_OVERHEAD + rest + self.parts().iter().map(Transaction::size).sum::<usize>()
    }
}

impl Vote {
    /// The list that runs.
    pub fn into_branch(self, succeeded: bool) -> Branch {
        if succeeded { self.then } else { self.otherwise }
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        branch_size(&self.then) + branch_size(&self.otherwise)
    }
}

impl StepOutcome {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let decision = |it: &Decision| branch_size(&it.home) + branch_size(&it.others);
        let contents = match self {
            Self::Voted { votes, .. } => votes.iter().map(Vote::size).sum(),
            Self::Decided { decision: it, .. } => it.as_ref().map_or_else(Refusal::size, decision),
            Self::Remembered(it) => decision(it),
            Self::Resolved(_) | Self::Verdict(_) => 0,
        };
        STEP_OVERHEAD + contents
    }
}

fn branch_size(branch: &Branch) -> usize {
    size_of::<u32>() + branch.iter().flatten().map(Answer::size).sum::<usize>()
}

impl Answer {
    /// Gives a key of version `old` the version `new`.
    pub fn replace_version(&mut self, old: Timestamp, new: Timestamp) {
        let version = match self {
            Self::Item(Some(item)) => &mut item.version,
            Self::Metadata(Some(metadata)) => &mut metadata.version,
            Self::Written { version, .. }
            | Self::Number { version, .. }
            | Self::Unmet {
                version: Some(version),
            } => version,
            _ => return,
        };
        if *version == old {
            *version = new;
        }
    }
}

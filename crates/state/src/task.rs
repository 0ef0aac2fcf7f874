//! What the engine asks of the state, and what the state tells it.
//!
//! Tasks for one group run in the order given. Responses go straight to their tickets, not back
//! through the engine.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use skerry_command::commit::Overdue;
use skerry_command::{Action, Level, Ticket, Timestamp};
use skerry_paxos::Slot;
use skerry_router::{GroupId, Key, Roster, Route};

/// The slot at which a split's child starts. While it has applied no later one it is newborn: there
/// is no proof yet that a quorum holds it.
pub const BIRTH: Slot = Slot(1);

/// Work for the state.
#[derive(Clone, Debug)]
pub enum Task {
    /// Applies the slot after the last one applied.
    Apply {
        /// The group.
        group: GroupId,
        /// The slot.
        slot: Slot,
        /// Its chosen value.
        change: Change,
        /// Who waits for each command, in order. It is empty where the slot was not proposed.
        tickets: Vec<Option<Ticket>>,
    },
    /// Runs actions that change nothing, on all that the group has applied so far.
    Read {
        /// The group.
        group: GroupId,
        /// The cluster's clock. A key that has expired by it, but not by the group's time, makes
        /// a linearizable read come back as [`Report::NeedsLog`]. A stale read just hides the key.
        now: Timestamp,
        /// Whether the reads are stale ones.
        stale: bool,
        /// The reads, and who waits for each.
        reads: Vec<(Ticket, Action)>,
    },
    /// Makes a group at slot 0. Ends in [`Report::Opened`] or [`Report::Declined`].
    Create {
        /// Its first route.
        route: Route,
        /// The level that its founding route names.
        level: Level,
        /// What it starts with. Only the directory starts with anything.
        rows: Vec<(Key, Bytes)>,
    },
    /// Replaces a group's state with a staged snapshot, or makes the group from it, in one atomic
    /// step. Ends in [`Report::Opened`] or [`Report::Declined`]; until then the group gets no task.
    /// Each child in the header is opened with it or declined, unless it is here already.
    Install {
        /// What the snapshot holds, less the children that are not wanted.
        header: Header,
        /// Where it is staged. It is discarded either way.
        staged: StagedId,
        /// Whether the group is known to be here. If not, and a split has made it meanwhile, the
        /// snapshot is dropped, and the split's report stands for this task's.
        replaces: bool,
        /// Whether it may overlap other groups, which only format 2 can store.
        may_overlap: bool,
    },
    /// Throws a staged snapshot away.
    Discard(StagedId),
    /// Deletes a group and its keys. Ends in [`Report::Removed`].
    Remove(GroupId),
    /// Makes all that has been applied durable. Ends in [`Report::Synced`].
    Sync,
}

/// What a slot does.
#[derive(Clone, Debug)]
pub enum Change {
    /// Nothing.
    Noop,
    /// Runs the commands that a [`SlotWriter`](crate::SlotWriter) encoded.
    Commands(Bytes),
    /// Replaces the roster. The generation rises by as much as the roster's version does.
    Roster(Roster),
}

/// Names a snapshot that has been received whole and checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StagedId(pub u64);

/// The start of a snapshot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// The group's route at `slot`.
    pub route: Route,
    /// The last slot that the snapshot reflects.
    pub slot: Slot,
    /// The newborn children that come with it, in order of span.
    pub children: Vec<Route>,
}

/// A group whose state is durable.
#[derive(Clone, Debug, PartialEq)]
pub struct Opened {
    /// Its level at `applied`.
    pub level: Level,
    /// Its route at `applied`.
    pub route: Route,
    /// The last slot that the state reflects.
    pub applied: Slot,
    /// The slot at which this state came from a snapshot or a split, rather than from this node's
    /// log. Entries up to here are stale and must be trimmed. A split's child starts at 1, so
    /// nobody can rebuild it from its log alone; a created group starts at 0.
    pub base: Slot,
    /// The latest moment that the group has seen.
    pub time: Timestamp,
    /// By how many microseconds it takes that to be ahead of wall time.
    pub lead: u64,
    /// The revision of its setting for history.
    pub history_revision: u64,
    /// How much it holds.
    pub size: Size,
    /// When a sweep next has work.
    pub sweep_at: Option<Timestamp>,
}

/// An estimate of how much a group holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    /// How many keys.
    pub keys: u64,
    /// How many bytes of keys and values.
    pub bytes: u64,
    /// How many bytes of history. The replicated state counts them, so a tally does not.
    #[serde(skip)]
    pub history_bytes: u64,
}

/// One row of the directory, as it now stands.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    /// Its key.
    pub key: Key,
    /// Its value and version, unless it has been deleted.
    pub value: Option<(Bytes, Timestamp)>,
}

/// News of the directory's rows.
#[derive(Clone, Debug, PartialEq)]
pub struct DirectoryRows {
    /// These are all the rows there are, as after a start or a snapshot.
    pub complete: bool,
    /// The rows, in the order in which they changed.
    pub rows: Vec<Row>,
}

/// News for the engine.
#[derive(Clone, Debug)]
pub enum Report {
    /// So many more tasks have been run. It follows the reports that they caused at once.
    Ran {
        /// How many.
        tasks: u64,
        /// The latest time of any group.
        time: Timestamp,
    },
    /// A group was created, installed or split off, and is durable. A child is durable together
    /// with its parent's side of the split.
    Opened(Opened),
    /// A group was not created or installed: it would overlap another, or go back.
    Declined(GroupId),
    /// A group's keys are durably gone.
    Removed(GroupId),
    /// A slot changed a group's route. After a split, `child` will be reported as opened.
    Rerouted {
        /// The new route.
        route: Route,
        /// The half that a split gave away, unless a snapshot has brought it here already.
        child: Option<Route>,
    },
    /// A slot raised a group's level.
    Level(GroupId, Level),
    /// A slot raised a group's [lead](Opened::lead).
    Rewound(GroupId, u64),
    /// A slot gave a group the setting for history that has this revision.
    History(GroupId, u64),
    /// These groups are durable up to these slots, so their logs may be trimmed.
    Synced(Vec<(GroupId, Slot, Size)>),
    /// A group's next sweep has work at another time.
    SweepAt(GroupId, Option<Timestamp>),
    /// A sweep found locks or records that their coordinators have left for too long.
    Overdue(GroupId, Vec<Overdue>),
    /// A read met a key that has expired by the clock alone. It has not been answered.
    NeedsLog {
        /// The group.
        group: GroupId,
        /// Who waits.
        ticket: Ticket,
        /// The read.
        action: Action,
    },
    /// The directory changed.
    Directory(DirectoryRows),
}

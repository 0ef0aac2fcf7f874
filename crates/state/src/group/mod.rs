//! One group's state, and what applying a slot or serving a read does to it.

mod apply;
mod control;
mod deletions;
mod encoding;
mod format1;
mod history;
mod holds;
mod load;
mod locks;
mod read;
mod rewinds;
mod session_rows;
mod sessions;
mod steps;
mod sweep;

use std::sync::atomic::AtomicUsize;

use serde::{Deserialize, Serialize};
use skerry_command::{Action, Level, Response, Ticket, Timestamp};
use skerry_paxos::Slot;
use skerry_router::{GroupId, Key, Route, Span};

use crate::area::Area;
use crate::buffer::{Buffer, Frozen};
use crate::job::Question;
use crate::scope::Visibility;
use crate::{Limits, Opened, Report, Row, Size, Store};

pub(crate) use deletions::Deletions;
use history::{History, Tail};
use holds::Holds;
use load::Load;
pub(crate) use load::best_cut;
use locks::Locks;
pub(crate) use rewinds::Rewinds;
use sessions::Sessions;
use sweep::Sweeper;

/// All of a group but its rows. It is equal on every replica at one slot, travels in snapshots,
/// and is inherited by a split's child: whole, but for the locks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Replicated {
    /// What commands do depends on this, and never on the cluster's level or the node's release.
    pub level: Level,
    pub route: Route,
    pub applied: Slot,
    /// Rises with every command.
    pub time: Timestamp,
    /// The latest stamp. Requests are aged by this, since a restore may raise `time` far past it.
    clock: Timestamp,
    sessions: Sessions,
    deletions: Deletions,
    sweeper: Sweeper,
    holds: Holds,
    rewinds: Rewinds,
    locks: Locks,
    history: History,
}

impl Replicated {
    pub fn new(route: Route, level: Level) -> Self {
        Self {
            level,
            route,
            applied: Slot(0),
            time: Timestamp(0),
            clock: Timestamp(0),
            sessions: Sessions::default(),
            deletions: Deletions::default(),
            sweeper: Sweeper::default(),
            holds: Holds::default(),
            rewinds: Rewinds::default(),
            locks: Locks::default(),
            history: History::default(),
        }
    }

    /// The size of its history.
    pub fn history_bytes(&self) -> u64 {
        self.history.bytes
    }

    /// The latest moment that the group has seen. A slot with no commands moves only its clock.
    pub fn latest(&self) -> Timestamp {
        self.time.max(self.clock)
    }
}

/// A group's replica on this node.
pub(crate) struct GroupState {
    pub state: Replicated,
    /// See [`Opened::base`].
    pub base: Slot,
    pub buffer: Buffer,
    /// As of the last sync.
    pub size: Size,
    /// It takes no task until so many jobs have finished.
    pub opens_after: u64,
    /// The pins of `state` that this replica has the rows of. A restart loses them.
    pub pins: Vec<Pin>,
    /// A split's child has its parent's id and rows here, until a sync has copied the history.
    pub inherited: Option<(GroupId, Frozen)>,
    tail: Tail,
    load: Load,
    /// What the engine was last told.
    reported_sweep: Option<Timestamp>,
}

/// A group as it was at one command.
#[derive(Clone)]
pub(crate) struct Pin {
    id: u64,
    /// A split's child inherits its parent's pins.
    pub group: GroupId,
    pub rows: Frozen,
    pub span: Span,
    visibility: Visibility,
    /// The hash of all but the rows.
    pub seed: u128,
}

/// What the groups of a node share while they run.
pub(crate) struct Context<'a> {
    pub store: &'a dyn Store,
    pub limits: &'a Limits,
    /// The size of the responses made so far in this call of the machine.
    pub replied: &'a AtomicUsize,
    /// The memory of the pages that wait to be read.
    pub scanning: &'a AtomicUsize,
}

/// What running tasks leaves for the machine to do.
#[derive(Default)]
pub(crate) struct Effects {
    pub replies: Vec<(Ticket, Response)>,
    pub reports: Vec<Report>,
    /// Requests for a key that the group does not own.
    pub strays: Vec<(Ticket, Key)>,
    /// Reads that are too slow for this thread.
    pub questions: Vec<(Ticket, Question)>,
    pub directory: Vec<Row>,
    /// Each with its parent.
    pub children: Vec<(GroupId, GroupState)>,
    /// Keys that a group gave up, and that no other took.
    pub abandoned: Vec<(GroupId, Span)>,
    /// Groups with a new pin, whose memory a sync would free.
    pub pinned: Vec<GroupId>,
}

impl GroupState {
    pub fn new(mut state: Replicated, base: Slot, area: Area) -> Self {
        if state.level > Level::ONE {
            state.sessions.begin_storing();
        }
        Self {
            inherited: None,
            tail: Tail::new(state.time),
            state,
            base,
            buffer: Buffer::new(area),
            size: Size::default(),
            opens_after: 0,
            pins: Vec::new(),
            load: Load::default(),
            reported_sweep: None,
        }
    }

    /// The memory of all that no sync has been given yet.
    pub fn waiting_bytes(&self) -> usize {
        self.buffer.waiting_bytes() + self.state.sessions.unstored_bytes.unwrap_or(0)
    }

    pub fn id(&self) -> GroupId {
        self.state.route.group
    }

    pub fn span(&self) -> &Span {
        &self.state.route.span
    }

    pub fn area(&self) -> Area {
        self.buffer.area()
    }

    /// When its oldest lock was taken.
    pub fn oldest_lock(&self) -> Option<Timestamp> {
        self.state.locks.oldest()
    }

    /// What the engine is told when the group opens.
    pub fn announce(&mut self, limits: &Limits) -> Opened {
        self.reported_sweep = self.sweep_at(limits);
        Opened {
            level: self.state.level,
            route: self.state.route.clone(),
            applied: self.state.applied,
            base: self.base,
            time: self.state.latest(),
            lead: self.state.rewinds.lead,
            history_revision: self.state.history.setting.revision,
            size: self.size,
            sweep_at: self.reported_sweep,
        }
    }

    /// The group as it now stands.
    pub fn pin(&mut self, id: u64, store: &dyn Store) -> Pin {
        self.store_sessions();
        Pin {
            id,
            group: self.id(),
            rows: Frozen::new(&mut self.buffer, store.freeze()),
            span: self.span().clone(),
            visibility: self.visibility(self.state.time),
            seed: self.state.hash(),
        }
    }

    fn visibility(&self, now: Timestamp) -> Visibility {
        Visibility::new(self.state.time, now, &self.state.rewinds)
    }

    /// Any command ages the sessions, and ends a hold or a pin that is past its deadline. But an idle
    /// group has none.
    fn sweep_at(&self, limits: &Limits) -> Option<Timestamp> {
        let state = &self.state;
        let deadlines = [
            state.sweeper.due(&state.rewinds),
            state.holds.next_deadline(),
            state.sessions.next_clearing(limits),
            state.locks.next_review(),
            state.history.due(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// A key of the action that the group does not own.
    fn stray_key<'a>(&self, action: &'a Action) -> Option<&'a Key> {
        let is_stray = |key: &&Key| !self.span().contains(key);
        match action {
            Action::One(operation) => operation.keys().find(is_stray),
            Action::Transaction(transaction) => transaction.keys().find(is_stray),
            _ => action.routing_key().filter(is_stray),
        }
    }
}

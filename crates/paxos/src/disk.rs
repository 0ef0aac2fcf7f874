//! The line between memory and disk: records go out, and what depends on them waits here.

use std::collections::VecDeque;

use crate::{Message, Record, ReplicaId};

/// What the driver must do for a replica.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effects {
    /// Write these in order, and call [`Replica::synced`](crate::Replica::synced) as they become
    /// durable.
    pub records: Vec<Record>,
    /// Send these at once. A message that must wait for the disk appears here only after it has.
    pub messages: Vec<(ReplicaId, Message)>,
    /// The log cannot bring this replica up to date. Get the state of the one named, and call
    /// [`Replica::restore`](crate::Replica::restore).
    pub snapshot_from: Option<ReplicaId>,
}

/// How many records had been written at some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Written(u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Disk {
    written: Written,
    /// Never past `written`.
    synced: Written,
    /// In order of the count that each waits for.
    held: VecDeque<(Written, ReplicaId, Message)>,
}

impl Disk {
    pub(crate) fn write(&mut self, record: Record, out: &mut Effects) -> Written {
        out.records.push(record);
        self.written.0 += 1;
        self.written
    }

    pub(crate) fn is_synced(&self, written: Written) -> bool {
        written <= self.synced
    }

    /// Keeps a message until every record written so far is synced.
    pub(crate) fn hold(&mut self, to: ReplicaId, message: Message) {
        self.held.push_back((self.written, to, message));
    }

    pub(crate) fn sync(&mut self, records: u64) {
        self.synced.0 += records;
        assert!(
            self.synced <= self.written,
            "only written records can be synced"
        );
    }

    /// The next message whose wait is over.
    pub(crate) fn release(&mut self) -> Option<(ReplicaId, Message)> {
        let &(written, ..) = self.held.front()?;
        if !self.is_synced(written) {
            return None;
        }
        self.held.pop_front().map(|(_, to, message)| (to, message))
    }
}

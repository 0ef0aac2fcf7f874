//! What a turn leaves behind, and an account of what the log and the state have yet to finish.

use std::collections::{BTreeMap, VecDeque};

use skerry_command::{Refusal, Ticket};
use skerry_paxos::Time;
use skerry_router::{GroupId, Member, NodeId};
use skerry_state::{Change, Task};
use skerry_wal::Record;

use crate::group::space::Permit;
use crate::peers::envelope::{Body, GroupMessage};
use crate::peers::queue::SendQueue;
use crate::{Effects, Limits};

/// What a record or a task costs beside its values.
const OVERHEAD: usize = 32;

/// Who waits for some records to be synced.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Waiter {
    /// The group's replica that joined at this version.
    Replica(u32),
    /// The removal of the group's state.
    Removal,
    Nobody,
}

/// Consecutive records of one group.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Unsynced {
    pub(crate) group: GroupId,
    pub(crate) waiter: Waiter,
    pub(crate) records: u64,
    bytes: usize,
    pub(crate) since: Time,
}

#[derive(Debug, Default)]
pub(crate) struct Outbox {
    pub(crate) effects: Effects,
    queues: BTreeMap<NodeId, SendQueue>,
    /// When the tasks in `effects` go to the state, and their size.
    tasks_due: Option<Time>,
    tasks_bytes: usize,

    unsynced: VecDeque<Unsynced>,
    pub(crate) unsynced_bytes: usize,
    /// How many of the unsynced records the log has been given.
    in_log: u64,
    /// The size of each task that has not been run, and when it was given.
    unrun: VecDeque<(usize, Time, Option<Permit>)>,
    pub(crate) unrun_bytes: usize,
}

impl Outbox {
    pub(crate) fn write(
        &mut self,
        now: Time,
        group: GroupId,
        waiter: Waiter,
        records: impl IntoIterator<Item = Record>,
    ) {
        let mut unsynced = Unsynced {
            group,
            waiter,
            records: 0,
            bytes: 0,
            since: now,
        };
        for record in records {
            // A slot reaches the state while the log still holds it.
            if let Record::Retire(_) = record {
                self.tasks_due = Some(now);
            }
            unsynced.records += 1;
            unsynced.bytes += match &record {
                Record::Paxos(skerry_paxos::Record::Entry(_, entry)) => entry.value.size(),
                _ => OVERHEAD,
            };
            self.effects.records.push((group, record));
        }
        self.unsynced_bytes += unsynced.bytes;
        self.unsynced.push_back(unsynced);
    }

    /// Takes the oldest run of unsynced records, or the first `most` of it.
    pub(crate) fn take_synced(&mut self, most: u64) -> Unsynced {
        let oldest = self
            .unsynced
            .front_mut()
            .expect("only written records are synced");
        let taken = Unsynced {
            records: oldest.records.min(most),
            ..*oldest
        };

        self.in_log -= taken.records;
        oldest.records -= taken.records;
        if oldest.records == 0 {
            self.unsynced_bytes -= taken.bytes;
            self.unsynced.pop_front();
        }
        taken
    }

    /// Whether the log is writing a frame.
    pub(crate) fn is_log_busy(&self) -> bool {
        self.in_log > 0
    }

    pub(crate) fn unsynced_since(&self) -> Option<Time> {
        self.unsynced.front().map(|unsynced| unsynced.since)
    }

    /// Gives the state a task that holds so many bytes of values. A follower owes no replies, so it
    /// wakes the state only for many slots at once.
    pub(crate) fn give(
        &mut self,
        now: Time,
        task: Task,
        bytes: usize,
        permit: Option<Permit>,
        limits: &Limits,
    ) {
        self.tasks_bytes += bytes;
        let can_wait = self.tasks_bytes < limits.defer_bytes
            && permit.is_none()
            && matches!(&task, Task::Apply { group, change: Change::Commands(_), tickets, .. }
                if tickets.is_empty() && *group != GroupId::DIRECTORY);
        let due = if can_wait {
            now + limits.defer_for
        } else {
            now
        };
        self.tasks_due = Some(self.tasks_due.map_or(due, |it| it.min(due)));

        self.effects.tasks.push(task);
        self.unrun.push_back((OVERHEAD + bytes, now, permit));
        self.unrun_bytes += OVERHEAD + bytes;
    }

    pub(crate) fn ran(&mut self, tasks: u64) {
        for (bytes, ..) in self.unrun.drain(..tasks as usize) {
            self.unrun_bytes -= bytes;
        }
    }

    pub(crate) fn unrun_tasks(&self) -> u64 {
        self.unrun.len() as u64
    }

    pub(crate) fn unrun_since(&self) -> Option<Time> {
        self.unrun.front().map(|&(_, since, _)| since)
    }

    pub(crate) fn refuse(&mut self, tickets: impl IntoIterator<Item = Ticket>, refusal: &Refusal) {
        let replies = tickets
            .into_iter()
            .map(|ticket| (ticket, Err(refusal.clone())));
        self.effects.replies.extend(replies);
    }

    pub(crate) fn send(&mut self, now: Time, group: GroupId, from: Member, to: Member, body: Body) {
        self.queue(to.node)
            .send(now, GroupMessage::new(group, from, to, body));
    }

    pub(crate) fn queue(&mut self, node: NodeId) -> &mut SendQueue {
        self.queues.entry(node).or_default()
    }

    /// When something that has been deferred must go.
    pub(crate) fn deadline(&self) -> Option<Time> {
        let messages = self.queues.values().filter_map(|queue| queue.due);
        messages.chain(self.tasks_due).min()
    }

    pub(crate) fn forget(&mut self, node: NodeId) {
        self.queues.remove(&node);
    }

    pub(crate) fn drain_into(&mut self, now: Time, out: &mut Effects) {
        // A busy log could not begin them anyway. Handing them over in the turn that hears of its
        // sync lets the frame take that turn's records too, which would else wait for the next.
        if !self.is_log_busy() {
            self.in_log = self.effects.records.len() as u64;
            out.records.append(&mut self.effects.records);
        }
        out.envelopes.append(&mut self.effects.envelopes);
        if self.tasks_due.take_if(|due| *due <= now).is_some() {
            self.tasks_bytes = 0;
            out.tasks.append(&mut self.effects.tasks);
        }
        out.replies.append(&mut self.effects.replies);
        out.fetches.append(&mut self.effects.fetches);
        out.overdue.append(&mut self.effects.overdue);
    }
}

//! A group's reads, from their arrival until the state may run them.

use std::collections::VecDeque;

use skerry_command::{Action, Refusal, Ticket};
use skerry_paxos::{Ballot, ReadRound, Replica, Slot, Time};
use skerry_router::GroupId;
use skerry_state::Task;

use crate::host::Host;

/// The most reads of changes that wait in one group. Each node sends one at a time.
const MOST_WAITING: usize = 1024;

/// Reads that go through the same steps together.
#[derive(Debug, Default)]
struct Batch {
    reads: Vec<(Ticket, Action)>,
    /// Their share of the node's queue.
    bytes: usize,
}

impl Batch {
    fn run(self, group: GroupId, stale: bool, host: &mut Host) {
        let now = host.cluster_time().unwrap_or_default();
        host.queue_bytes -= self.bytes;
        host.outbox.give(
            host.time(),
            Task::Read {
                group,
                now,
                stale,
                reads: self.reads,
            },
            self.bytes,
            None,
            &host.limits,
        );
    }

    fn refuse(self, refusal: &Refusal, host: &mut Host) {
        host.queue_bytes -= self.bytes;
        host.outbox
            .refuse(self.reads.into_iter().map(|(ticket, _)| ticket), refusal);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Reads {
    stale: Batch,
    /// These need a round of confirmation that has not begun.
    arrived: Batch,
    confirming: VecDeque<(ReadRound, Batch)>,
    /// The ballot and the version of the membership that those rounds were begun under.
    leadership: Option<(Ballot, u32)>,
    /// These wait for their slot to be applied, whoever leads by then.
    confirmed: VecDeque<(Slot, Batch)>,
    /// Reads of changes, with their sizes. They are outside the node's queue, which they would
    /// otherwise never leave empty.
    waiting: Vec<(Ticket, Action, usize)>,
    pub(crate) waits_end: Option<Time>,
}

impl Reads {
    pub(crate) fn push(
        &mut self,
        ticket: Ticket,
        action: Action,
        stale: bool,
        bytes: usize,
        host: &mut Host,
    ) {
        let batch = if stale {
            &mut self.stale
        } else {
            &mut self.arrived
        };
        batch.reads.push((ticket, action));
        batch.bytes += bytes;
        host.queue_bytes += bytes;
    }

    /// Takes a read of changes that waits for a slot.
    pub(crate) fn wait(&mut self, ticket: Ticket, action: Action, bytes: usize, host: &mut Host) {
        if self.waiting.len() >= MOST_WAITING {
            return host.outbox.refuse([ticket], &Refusal::Overloaded);
        }
        self.waiting.push((ticket, action, bytes));

        // The waits of all of a node's groups end together, and so share their envelopes.
        let period = host.limits.quiet_period.as_micros() as u64;
        let end = (host.time().0 + period / 3).next_multiple_of(period);
        self.waits_end.get_or_insert(Time(end));
    }

    /// Lets the reads go on that need wait no longer. `applied` is absent unless this replica leads.
    pub(crate) fn end_waits(&mut self, applied: Option<Slot>, host: &mut Host) {
        let Some(end) = self.waits_end else {
            return;
        };
        for (ticket, action, bytes) in std::mem::take(&mut self.waiting) {
            // What is applied is chosen, so news needs no quorum. Silence does, or a leader that is
            // cut off would look idle.
            let has_news = applied.is_some_and(|slot| action.waits_after() != Some(slot.0));
            if has_news || applied.is_none() || end <= host.time() {
                self.push(ticket, action, has_news, bytes, host);
            } else {
                self.waiting.push((ticket, action, bytes));
            }
        }
        self.waits_end = Some(end).filter(|_| !self.waiting.is_empty());
    }

    /// Notes the present leadership, if any. A round ends with the one that began it.
    pub(crate) fn set_leadership(&mut self, leadership: Option<(Ballot, u32)>) {
        if std::mem::replace(&mut self.leadership, leadership) != leadership {
            for (_, mut batch) in self.confirming.drain(..) {
                self.arrived.reads.append(&mut batch.reads);
                self.arrived.bytes += batch.bytes;
            }
        }
    }

    /// Their share of the node's queue.
    pub(crate) fn queue_bytes(&self) -> usize {
        let confirming = self.confirming.iter().map(|(_, batch)| batch);
        let confirmed = self.confirmed.iter().map(|(_, batch)| batch);
        let batches = confirming
            .chain(confirmed)
            .chain([&self.stale, &self.arrived]);
        batches.map(|batch| batch.bytes).sum()
    }

    pub(crate) fn need_round(&self) -> bool {
        !self.arrived.reads.is_empty()
    }

    pub(crate) fn began(&mut self, round: ReadRound) {
        self.confirming
            .push_back((round, std::mem::take(&mut self.arrived)));
    }

    /// Hands the state the reads that are ready. It runs them after the slots that it has been given.
    pub(crate) fn run_ready(&mut self, group: GroupId, replica: &Replica, host: &mut Host) {
        while let Some(slot) = self
            .confirming
            .front()
            .and_then(|&(round, _)| replica.read_slot(round))
        {
            self.confirmed
                .extend(self.confirming.pop_front().map(|(_, batch)| (slot, batch)));
        }
        while let Some((_, batch)) = self
            .confirmed
            .pop_front_if(|(slot, _)| *slot <= replica.delivered())
        {
            batch.run(group, false, host);
        }
        if !self.stale.reads.is_empty() {
            std::mem::take(&mut self.stale).run(group, true, host);
        }
    }

    /// Refuses the reads that need a leader.
    pub(crate) fn refuse_arrived(&mut self, refusal: &Refusal, host: &mut Host) {
        std::mem::take(&mut self.arrived).refuse(refusal, host);
    }

    pub(crate) fn refuse_all(&mut self, refusal: &Refusal, host: &mut Host) {
        self.set_leadership(None);
        self.end_waits(None, host);
        self.refuse_arrived(refusal, host);
        std::mem::take(&mut self.stale).refuse(refusal, host);
        for (_, batch) in self.confirmed.drain(..) {
            batch.refuse(refusal, host);
        }
    }
}

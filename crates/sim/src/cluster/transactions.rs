//! Runs the real transaction coordinator on each node, with a client of its own.

use std::time::Duration;

use skerry_command::commit::{Overdue, StepOutcome, Verdict};
use skerry_command::{Action, Mode, Outcome, Refusal, Request, Ticket, Timestamp};
use skerry_router::{GroupId, NodeId};
use skerry_transaction::{Counts, StepId, TransactionCoordinator};

use super::clients::Asker;
use super::{Cluster, FaultPoint, Part, micros};

pub(super) struct RunningTransactions {
    coordinator: TransactionCoordinator<Ticket>,
    client: usize,
    /// How many calls it has yet to answer.
    callers: usize,
    /// The time of the directory that its routes came from.
    routes_of: Timestamp,
}

impl Cluster {
    /// What a node's transaction coordinator has done since the node started.
    pub fn transaction_counts(&self, node: NodeId) -> Counts {
        let running = self.process(node).and_then(|it| it.transactions.as_ref());
        running
            .map(|it| it.coordinator.counts())
            .unwrap_or_default()
    }

    /// How many locks a replica has, and how many records of attempts. None if its node is down.
    pub fn locks_and_records(&self, node: NodeId, group: GroupId) -> (usize, usize) {
        let process = self.process(node);
        process.map_or((0, 0), |it| it.machine.locks_and_records(group))
    }

    /// Whether a node has a transaction whose caller it has not answered.
    pub(crate) fn is_coordinating(&self, node: NodeId) -> bool {
        let running = self.process(node).and_then(|it| it.transactions.as_ref());
        running.is_some_and(|it| it.callers > 0)
    }

    /// Whether a node has nothing left to do for any transaction.
    pub(crate) fn is_done_with_transactions(&self, node: NodeId) -> bool {
        let running = self.process(node).and_then(|it| it.transactions.as_ref());
        running.is_none_or(|it| it.coordinator.is_idle())
    }

    /// A replica has come from a split or a snapshot.
    pub(super) fn note_opening(&mut self, node: NodeId, group: GroupId) {
        let (locks, records) = self.locks_and_records(node, group);
        if locks > 0 {
            self.reach("state: opened with a lock");
        }
        if records > 0 {
            self.reach("state: opened with a record");
        }
    }

    /// Does what a frontend does with a transaction that spans tags.
    pub(super) fn begin_transaction(&mut self, node: NodeId, ticket: Ticket, request: Request) {
        let Action::Transaction(transaction) = request.action else {
            unreachable!("only transactions are coordinated");
        };
        let id = match request.mode {
            Mode::Write(id) => Some(id),
            Mode::Read | Mode::Stale => None,
        };
        self.tell_transactions(node, |it, now| it.begin(now, *transaction, id, ticket));
        if let Some(running) = &mut self.running(node).transactions {
            running.callers += 1;
        }
    }

    pub(super) fn recover_transaction(&mut self, node: NodeId, overdue: Overdue) {
        self.trace(format_args!("node {node} takes over {overdue:?}"));
        self.reach(match overdue.verdict {
            Some(_) => "transaction: overdue record",
            None => "transaction: overdue lock",
        });
        self.tell_transactions(node, |it, _| it.recover(overdue));
    }

    pub(super) fn finish_step(
        &mut self,
        node: NodeId,
        step: StepId,
        result: skerry_client::Result<Outcome>,
    ) {
        self.reach(step_path(&result));
        self.fault_point(FaultPoint::Step, node);
        self.tell_transactions(node, |it, now| it.finish(now, step, result));
    }

    fn tell_transactions(
        &mut self,
        node: NodeId,
        input: impl FnOnce(&mut TransactionCoordinator<Ticket>, Duration),
    ) {
        if self.running(node).transactions.is_none() {
            let coordinator =
                TransactionCoordinator::new(self.random.u64(..), self.setup.transactions);
            let client = self.add_client_in(Some(node));
            self.running(node).transactions = Some(RunningTransactions {
                coordinator,
                client,
                callers: 0,
                routes_of: Timestamp::default(),
            });
        }
        let now = self.uptime(node);
        if let Some(running) = &mut self.running(node).transactions {
            input(&mut running.coordinator, now);
        }
        self.wake(node, Part::Transactions);
    }

    pub(super) fn run_transactions(&mut self, node: NodeId) {
        let (now, clock) = (self.uptime(node), self.cluster_clock(node));
        let process = self.running(node);
        let (Some(running), directory) = (&mut process.transactions, &process.directory) else {
            return;
        };
        if std::mem::replace(&mut running.routes_of, directory.time()) != directory.time() {
            running.coordinator.set_routes(directory.route_table());
        }
        let (client, effects) = (running.client, running.coordinator.flush(now, clock));
        running.callers -= effects.replies.len();

        if let Some(deadline) = running.coordinator.deadline() {
            let deadline = skerry_paxos::Time(micros(deadline).saturating_add(1));
            let next = self.node(node).clock.when(deadline);
            self.wake_at(node, Part::Transactions, next);
        }
        for (step, submission) in effects.steps {
            self.submit(client, submission, Asker::Step(step));
        }
        self.answer(node, effects.replies);
    }

    /// The coordinator's steps that are already on their way still arrive.
    pub(super) fn end_transactions(&mut self, node: NodeId) {
        if let Some(running) = self.process_mut(node).and_then(|it| it.transactions.take()) {
            self.clients.remove(running.client);
        }
    }
}

fn step_path(result: &skerry_client::Result<Outcome>) -> &'static str {
    let outcome = match result {
        Ok(Outcome::Step(outcome)) => outcome,
        Ok(_) => return "step: records forgotten",
        Err(error) if error.is_outcome_unknown() => return "step: unknown",
        Err(_) => return "step: not done",
    };
    match &**outcome {
        StepOutcome::Voted { votes, .. } if votes.is_empty() => "step: blocked",
        StepOutcome::Voted { .. } => "step: voted",
        StepOutcome::Decided {
            verdict, decision, ..
        } => match (verdict, decision) {
            (Verdict::Commit { .. }, Ok(_)) => "step: committed",
            (_, Ok(it)) if it.home.is_ok() && it.others.is_ok() => "step: committed before",
            (_, Ok(_)) => "step: failed",
            (_, Err(Refusal::Held)) => "step: fenced or held",
            (_, Err(_)) => "step: decision refused",
        },
        StepOutcome::Verdict(Verdict::Abort) => "step: found aborted",
        StepOutcome::Verdict(Verdict::Commit { .. }) => "step: found committed",
        StepOutcome::Resolved(_) => "step: resolved",
        StepOutcome::Remembered(_) => unreachable!("only a session holds this"),
    }
}

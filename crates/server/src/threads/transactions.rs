//! The task that drives this node's coordinator of transactions across tags.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use metrics::counter;
use skerry_client::Client;
use skerry_client::raw::Served;
use skerry_command::commit::Overdue;
use skerry_command::{Action, Call, Mode, Ticket};
use skerry_transaction::{Counts, Limits, StepId, TransactionCoordinator};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::Shared;
use crate::budget::Charge;
use crate::lifecycle::Lifecycle;

/// What reaches the coordinator.
pub enum TransactionWork {
    /// Transactions that span tags, and have passed the frontend's checks.
    Calls {
        stream: u64,
        calls: Vec<Call>,
        charge: Option<Charge>,
    },
    Overdue(Vec<Overdue>),
}

pub(super) struct Driver {
    coordinator: TransactionCoordinator<Ticket>,
    /// Its own. In the frontends' client, transactions could fill the room that their steps need.
    client: Client,
    lifecycle: Lifecycle,
    started: Instant,
}

impl Driver {
    pub fn new(client: Client, lifecycle: Lifecycle, memory: u64) -> Self {
        let id = getrandom::u64().expect("the operating system gives random bytes");
        Self {
            coordinator: TransactionCoordinator::new(id, Limits::for_memory(memory)),
            client,
            lifecycle,
            started: Instant::now(),
        }
    }

    pub async fn run(
        mut self,
        shared: Arc<Shared>,
        mut inbox: mpsc::UnboundedReceiver<TransactionWork>,
    ) {
        let (results, mut finished) =
            mpsc::unbounded_channel::<(StepId, skerry_client::Result<Served>)>();
        let (mut arrived, mut ended) = (Vec::new(), Vec::new());
        let (mut routes_of, mut busy) = (None, None);
        let mut timer = pin!(sleep_until(self.started));
        let count = meters();

        loop {
            tokio::select! {
                biased;
                _ = finished.recv_many(&mut ended, usize::MAX) => {}
                _ = inbox.recv_many(&mut arrived, usize::MAX) => {}
                () = &mut timer, if self.coordinator.deadline().is_some() => {}
            }
            arrived.extend(std::iter::from_fn(|| inbox.try_recv().ok()));

            let directory = shared.directory.get();
            if routes_of.replace(directory.time()) != Some(directory.time()) {
                self.coordinator.set_routes(directory.route_table());
            }
            drop(directory);

            let now = self.started.elapsed();
            for (step, result) in ended.drain(..) {
                self.coordinator
                    .finish(now, step, result.map(|(outcome, _)| outcome));
            }
            arrived.drain(..).for_each(|work| self.take(now, work));

            let mut effects = self.coordinator.flush(now, shared.clock.cluster());
            for (step, submission) in effects.steps {
                self.client.submit_to(submission, &results, step);
            }
            shared.replies.deliver(&mut effects.replies);
            count(self.coordinator.counts());

            // A node that stopped now would leave keys locked until their groups noticed.
            let has_work = !self.coordinator.is_idle();
            busy = has_work.then(|| busy.unwrap_or_else(|| self.lifecycle.busy()));
            if let Some(deadline) = self.coordinator.deadline().map(|it| self.started + it)
                && deadline != timer.deadline()
            {
                timer.as_mut().reset(deadline);
            }
        }
    }

    fn take(&mut self, now: Duration, work: TransactionWork) {
        match work {
            TransactionWork::Calls {
                stream,
                calls,
                charge: _charge,
            } => {
                for Call {
                    number, request, ..
                } in calls
                {
                    let Action::Transaction(transaction) = request.action else {
                        unreachable!("only transactions are coordinated");
                    };
                    let id = match request.mode {
                        Mode::Write(id) => Some(id),
                        Mode::Read | Mode::Stale => None,
                    };
                    (self.coordinator).begin(now, *transaction, id, Ticket { stream, number });
                }
            }
            TransactionWork::Overdue(overdue) => {
                overdue
                    .into_iter()
                    .for_each(|it| self.coordinator.recover(it));
            }
        }
    }
}

/// Registers the metrics, and gives what brings them up to date.
fn meters() -> impl Fn(Counts) {
    let ended = |outcome| counter!("skerry_transactions_total", "outcome" => outcome);
    let [commits, reads, failures] = ["committed", "read", "failed"].map(ended);
    let conflicts = counter!("skerry_transaction_conflicts_total");
    let recoveries = counter!("skerry_transaction_recoveries_total");
    move |counts| {
        commits.absolute(counts.commits);
        reads.absolute(counts.reads);
        failures.absolute(counts.failures);
        conflicts.absolute(counts.conflicts);
        recoveries.absolute(counts.recoveries);
    }
}

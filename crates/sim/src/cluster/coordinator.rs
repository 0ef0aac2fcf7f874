//! Runs the real coordinator on each node that takes itself for the directory's leader.

use std::time::Duration;

use skerry_client::core::{Submission, Target};
use skerry_paxos::Replica;
use skerry_placement::{
    Activity, Coordinator, Finished, Job, JobId, Order, OrderRefusal, Overview, View,
};
use skerry_router::{GroupId, NodeId};

use super::clients::Asker;
use super::{Cluster, Event, Part, micros};

use crate::check::Forcing;

const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct RunningCoordinator {
    coordinator: Coordinator,
    /// Its client, whose number also tells it from its node's earlier coordinators.
    client: usize,
}

/// A poll or an order, on its way to a node or back.
pub(super) struct CoordinatorCall {
    host: NodeId,
    client: usize,
    id: JobId,
    leg: Leg,
}

enum Leg {
    Out(Job),
    Back(Finished),
}

impl Cluster {
    /// Turns balancing and repair on or off.
    pub fn coordinate(&mut self, on: bool) {
        self.setup.coordinator = on;
        for node in self.up_nodes() {
            self.appoint_coordinator(node);
        }
    }

    /// What the coordinator on the directory's leader has lately done, and is waiting for.
    pub fn activity(&self) -> Option<Activity> {
        let host = self.leader(GroupId::DIRECTORY)?;
        let running = self.process(host)?.coordinator_task.as_ref()?;
        Some(running.coordinator.activity(self.uptime(host)))
    }

    /// Gives a node an order.
    pub fn order(&mut self, node: NodeId, order: Order) -> Result<(), OrderRefusal> {
        let now = self.clock_of(node);
        let chosen_before = self.replica(node, order.group()).map(Replica::chosen);
        let taken = self.running(node).engine.order(now, order.clone());
        self.trace(format_args!("node {node} is given {order:?}: {taken:?}"));
        self.wake(node, Part::Engine);

        match (&taken, order) {
            (Err(_), _) => self.reach("order: refused"),
            (Ok(()), Order::Handover { .. }) => self.reach("order: handover"),
            (Ok(()), Order::Change { .. }) => self.reach("order: change of roster"),
            (Ok(()), Order::Recover { group, .. } | Order::RecoverByOwnRoster { group, .. }) => {
                self.reach("order: recovery");
                let replica = self.replica(node, group).expect("it has taken the order");
                let forcing = Forcing {
                    known: chosen_before.unwrap_or_default(),
                    roster_slot: replica.chosen(),
                    version: replica.membership().version,
                };
                self.agreement.force(node, group, forcing);
            }
        }
        taken
    }

    /// Has a node that is up and has the directory poll the others, and answer an operator's
    /// question from what they say.
    pub fn look<T>(&self, host: NodeId, question: impl FnOnce(Overview) -> T) -> Option<T> {
        let directory = &self.process(host)?.directory;
        directory.cluster()?;

        let (now, mut view) = (self.uptime(host), View::default());
        for node in directory.node_ids() {
            if !self.can_talk(host, node) {
                view.miss(now, node);
                continue;
            }
            let mut more = true;
            while more {
                let report = self.poll(node, view.cursor(node));
                more = report.more;
                view.hear(now, report);
            }
        }

        let layout = &view.occasional_layout(now, self.cluster_clock(host), directory);
        Some(question(Overview {
            directory,
            view: &view,
            layout,
        }))
    }

    pub(super) fn appoint_coordinator(&mut self, node: NodeId) {
        if !self.setup.coordinator || !self.leads(node, GroupId::DIRECTORY) {
            self.dismiss_coordinator(node);
        } else if self.running(node).coordinator_task.is_none() {
            let (coordinator, client) = (Coordinator::new(), self.add_client_in(Some(node)));
            self.running(node).coordinator_task = Some(RunningCoordinator {
                coordinator,
                client,
            });
            self.wake(node, Part::Coordinator);
        }
    }

    pub(super) fn dismiss_coordinator(&mut self, node: NodeId) {
        if let Some(coordinator_task) = self
            .process_mut(node)
            .and_then(|process| process.coordinator_task.take())
        {
            self.clients.remove(coordinator_task.client);
        }
    }

    pub(super) fn run_coordinator(&mut self, host: NodeId) {
        let (now, clock) = (self.uptime(host), self.cluster_clock(host));
        let process = self.running(host);
        let Some(RunningCoordinator {
            coordinator,
            client,
        }) = &mut process.coordinator_task
        else {
            return;
        };
        let (client, jobs) = (*client, coordinator.advance(now, clock, &process.directory));
        let deadline = skerry_paxos::Time(micros(coordinator.deadline()).saturating_add(1));

        let next = self.node(host).clock.when(deadline);
        self.wake_at(host, Part::Coordinator, next);
        for (id, job) in jobs {
            if let Job::Write { group, action } | Job::Read { group, action } = job {
                let target = Target::Group(group);
                let submission = Submission {
                    target,
                    ..Submission::new(action, TIMEOUT)
                };
                self.submit(client, submission, Asker::Coordinator(id));
            } else {
                self.dispatch(CoordinatorCall {
                    host,
                    client,
                    id,
                    leg: Leg::Out(job),
                });
            }
        }
    }

    pub(super) fn run_coordinator_call(&mut self, coordinator_call: CoordinatorCall) {
        let CoordinatorCall {
            host,
            client,
            id,
            leg,
        } = coordinator_call;
        let finished = match leg {
            Leg::Back(finished) => {
                let coordinator_task = self
                    .process(host)
                    .and_then(|process| process.coordinator_task.as_ref());
                if coordinator_task
                    .is_some_and(|coordinator_task| coordinator_task.client == client)
                {
                    self.finish_coordinator_call(host, id, finished);
                }
                return;
            }
            Leg::Out(Job::Poll { node, cursor }) if self.can_talk(host, node) => {
                Finished::Report(Box::new(self.poll(node, cursor)))
            }
            Leg::Out(Job::Order { node, order }) if self.can_talk(host, node) => {
                Finished::Order(self.order(node, order))
            }
            Leg::Out(_) => Finished::Failed,
        };

        let is_lost = self.network.faults.breaks_link(&mut self.random);
        let leg = Leg::Back(if is_lost { Finished::Failed } else { finished });
        self.dispatch(CoordinatorCall {
            host,
            client,
            id,
            leg,
        });
    }

    pub(super) fn finish_coordinator_call(&mut self, host: NodeId, job: JobId, finished: Finished) {
        let now = self.uptime(host);
        if let Some(coordinator_task) = &mut self.running(host).coordinator_task {
            coordinator_task.coordinator.finish(now, job, finished);
            self.wake(host, Part::Coordinator);
        }
    }

    fn dispatch(&mut self, coordinator_call: CoordinatorCall) {
        let delay = self.latency();
        self.events
            .after(delay, Event::CoordinatorCall(Box::new(coordinator_call)));
    }

    pub(super) fn uptime(&self, node: NodeId) -> Duration {
        Duration::from_micros(self.clock_of(node).monotonic.0)
    }
}

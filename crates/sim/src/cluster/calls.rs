//! What passes between clients and nodes: calls, replies and routes.

use std::collections::BTreeMap;
use std::time::Duration;

use skerry_client::core::{Core, Limits, Submission, Target};
use skerry_command::wire::{Origin, Replies};
use skerry_command::{Call, ClientId, Level, Mode, Refusal, Reply, Request, Response, Ticket};
use skerry_engine::Input;
use skerry_placement::Finished;
use skerry_router::{GroupId, NodeId};

use super::clients::{Asker, BY_HAND, ClientEvent, Stream};
use super::{Cluster, Event};
use crate::job::{Ending, Job, JobId};

impl Cluster {
    /// Makes another client, and gives its number. Client 0 is always there.
    pub fn add_client(&mut self) -> usize {
        self.add_client_in(None)
    }

    /// Has client 0 begin a job.
    pub fn begin(&mut self, job: Job) -> JobId {
        self.begin_as(0, job)
    }

    /// Has a client begin a job.
    pub fn begin_as(&mut self, client: usize, job: Job) -> JobId {
        let id = self.clients.begin_job();
        self.trace(format_args!("client {client} begins {id:?} {job:?}"));

        let submission = Submission {
            target: job.group.map_or(Target::Key, Target::Group),
            stale: job.stale,
            ..Submission::new(job.action, job.timeout)
        };
        self.submit(client, submission, Asker::Story(id));
        id
    }

    /// How a job ended, if it has.
    pub fn ending(&self, job: JobId) -> Option<&Ending> {
        self.clients.ending(job)
    }

    /// Hands a node one attempt at a request, with no client to route or retry it.
    pub fn call(&mut self, node: NodeId, group: GroupId, request: Request) -> Ticket {
        let ticket = self.clients.ticket_by_hand();
        self.admit(node, ticket, group, request);
        ticket
    }

    /// The response to a [`Self::call`], if there has been one.
    pub fn response(&self, ticket: Ticket) -> Option<&Response> {
        self.clients.response(ticket)
    }

    /// While this is on, a client's stream breaks whenever `node` has a reply for it.
    pub fn lose_replies(&mut self, node: NodeId, on: bool) {
        match on {
            true => self.clients.muted.insert(node),
            false => self.clients.muted.remove(&node),
        };
    }

    pub(crate) fn take_ended(&mut self) -> Vec<JobId> {
        self.clients.take_ended()
    }

    pub(super) fn add_client_in(&mut self, host: Option<NodeId>) -> usize {
        self.add_client_with(host, self.setup.client)
    }

    pub(super) fn add_client_with(&mut self, host: Option<NodeId>, limits: Limits) -> usize {
        let id = ClientId(self.random.u128(..).to_be_bytes());
        let core = Core::new(id, self.random.u64(..), host, limits);
        self.clients.add(core, host)
    }

    pub(super) fn submit(&mut self, client: usize, submission: Submission, asker: Asker) {
        self.tell(client, |core, now| core.submit(now, submission, asker));
    }

    /// Sends a node's responses to those who wait for them.
    pub(super) fn answer(&mut self, node: NodeId, responses: Vec<(Ticket, Response)>) {
        let mut batches = BTreeMap::<u64, Vec<Reply>>::new();
        for (ticket, response) in responses {
            self.trace(format_args!("node {node} answers {ticket:?} {response:?}"));
            let was_owed = self.running(node).tickets.remove(&ticket).is_some();
            assert!(
                was_owed,
                "a call is answered once: {ticket:?} on node {node}"
            );
            if let Err(refusal) = &response {
                self.reach(refusal_path(refusal));
            }

            let Ticket { stream, number } = ticket;
            match stream {
                BY_HAND => self.clients.respond_by_hand(ticket, response),
                _ => batches
                    .entry(stream)
                    .or_default()
                    .push(Reply { number, response }),
            }
        }
        for (stream, replies) in batches {
            self.reply(node, stream, replies);
        }
    }

    pub(super) fn close_client_links(&mut self, node: NodeId) {
        for stream in self.clients.streams_to(node) {
            self.transmit(stream, ClientEvent::Closed(stream));
        }
    }

    pub(super) fn run_client_event(&mut self, event: ClientEvent) {
        match event {
            ClientEvent::Turn(client) => self.run_client(client),
            ClientEvent::Refresh(client) => self.refresh(client),
            ClientEvent::Calls(stream, calls) => self.take_calls(stream, calls),
            ClientEvent::Replies(stream, replies) => {
                if let Some(Stream { client, .. }) = self.clients.open_stream(stream) {
                    self.tell(client, |core, now| core.receive(now, replies));
                }
            }
            ClientEvent::Closed(stream) => {
                if let Some(Stream { client, node, .. }) = self.clients.open_stream(stream) {
                    self.clients.hang_up(client, node);
                    self.tell(client, |core, now| {
                        core.disconnected(now, node, "closed".into())
                    });
                }
            }
        }
    }

    /// Gives a client an input, and a turn soon after.
    fn tell(&mut self, client: usize, input: impl FnOnce(&mut Core<Asker>, Duration)) {
        let now = self.now();
        if let Some(core) = self.clients.core(client) {
            input(core, Duration::from_micros(now));
            let soon = now + self.random.u64(1..30);
            self.clients.wake(client, soon, &mut self.events);
        }
    }

    fn run_client(&mut self, client: usize) {
        let Some(effects) = self.clients.turn(client, &mut self.events) else {
            return;
        };
        let host = self.clients.host(client);
        for node in effects.close {
            self.clients.hang_up(client, node);
        }
        for (node, _) in effects.open {
            let run = self.process(node).map(|process| process.run);
            self.clients.dial(Stream { client, node, run });
        }
        for (node, calls) in effects.batches {
            if let Some(stream) = self.clients.stream_between(client, node) {
                self.transmit(stream, ClientEvent::Calls(stream, calls));
            }
        }
        if effects.refresh {
            let delay = self.latency();
            self.events
                .after(delay, Event::Client(ClientEvent::Refresh(client)));
        }
        for (asker, result) in effects.finished {
            self.conclude(host, asker, result.map(|(outcome, _)| outcome));
        }
    }

    fn conclude(
        &mut self,
        host: Option<NodeId>,
        asker: Asker,
        result: skerry_client::Result<skerry_command::Outcome>,
    ) {
        self.trace(format_args!("{asker:?} ends in {result:?}"));
        match asker {
            Asker::Story(job) => {
                let ending = match result {
                    Ok(outcome) => Ending::Done(outcome),
                    Err(error) if error.is_outcome_unknown() => Ending::Unknown,
                    Err(error) => Ending::NotDone(error.to_string()),
                };
                self.clients.end_job(job, ending);
            }
            Asker::Step(step) => {
                let host = host.expect("a coordinator's client runs in its node");
                self.finish_step(host, step, result);
            }
            Asker::Watch(read) => {
                let host = host.expect("a hub's client runs in its node");
                self.finish_read(host, read, result);
            }
            Asker::Coordinator(job) => {
                let host = host.expect("a coordinator's client runs in its node");
                self.finish_coordinator_call(
                    host,
                    job,
                    result.map_or(Finished::Failed, Finished::Outcome),
                );
            }
        }
    }

    fn refresh(&mut self, client: usize) {
        if self.clients.core(client).is_none() {
            return;
        }
        let (host, mut nodes) = (self.clients.host(client), self.up_nodes());
        nodes.retain(|&node| self.can_talk(host.unwrap_or(node), node));
        if let Some(node) = self.random.choice(nodes) {
            let topology = self.topology(node);
            self.tell(client, |core, now| core.learn(now, &topology));
        }
    }

    /// Calls may arrive long after their stream has broken, but never twice.
    fn transmit(&mut self, stream: u64, event: ClientEvent) {
        let Some(Stream { client, node, .. }) = self.clients.open_stream(stream) else {
            return;
        };
        let host = self.clients.host(client);
        if host.is_some_and(|host| !self.network.carries_both_ways(host, node)) {
            return;
        }

        let breaks = self.network.faults.breaks_link(&mut self.random);
        if breaks {
            let delay = self.latency();
            self.events
                .after(delay, Event::Client(ClientEvent::Closed(stream)));
        }
        if !breaks || self.random.bool() {
            let delay = self.latency();
            self.events.after(delay, Event::Client(event));
        }
    }

    fn take_calls(&mut self, stream: u64, calls: Vec<Call>) {
        let Stream { node, run, .. } = self.clients.stream(stream);
        if !run.is_some_and(|run| self.is_running(run)) {
            // A machine that is off may refuse the connection, or say nothing.
            if self.is_up(node) || self.random.bool() {
                self.transmit(stream, ClientEvent::Closed(stream));
            }
            return;
        }

        if calls.is_empty() && self.running(node).is_responsive() {
            self.reply(node, stream, Vec::new());
        }
        for Call {
            number,
            group,
            request,
        } in calls
        {
            self.admit(node, Ticket { stream, number }, group, request);
        }
    }

    fn admit(&mut self, node: NodeId, ticket: Ticket, group: GroupId, request: Request) {
        self.trace(format_args!(
            "node {node} takes {ticket:?} for group {group} {request:?}"
        ));
        assert_eq!(
            request.validate(),
            Ok(()),
            "a frontend would let the request in"
        );
        let frontier = self.agreement.frontier(group);
        let is_behind = self
            .replica(node, group)
            .is_some_and(|replica| replica.last() < frontier);
        if request.mode == Mode::Read && is_behind && self.leads(node, group) {
            self.reach("client: read at a replaced leader");
        }
        self.running(node).tickets.insert(ticket, frontier);
        if request.action.spans_tags() && self.running(node).directory.level() >= Level::TWO {
            return self.begin_transaction(node, ticket, request);
        }
        self.input(
            node,
            Input::Call {
                ticket,
                group,
                request,
            },
        );
    }

    fn reply(&mut self, node: NodeId, stream: u64, replies: Vec<Reply>) {
        if !replies.is_empty() && self.clients.muted.contains(&node) {
            return self.transmit(stream, ClientEvent::Closed(stream));
        }
        let (origin, clock) = (origin(node), self.cluster_clock(node));
        self.transmit(
            stream,
            ClientEvent::Replies(
                stream,
                Replies {
                    origin,
                    clock,
                    replies,
                },
            ),
        );
    }
}

pub(super) fn origin(node: NodeId) -> Origin {
    Origin { cluster: 1, node }
}

fn refusal_path(refusal: &Refusal) -> &'static str {
    match refusal {
        Refusal::NotLeader { .. } => "refusal: not leader",
        Refusal::WrongGroup(_) => "refusal: wrong group",
        Refusal::Overloaded => "refusal: overloaded",
        Refusal::Full => "refusal: full",
        Refusal::Held => "refusal: held",
        Refusal::Locked => "refusal: locked",
        Refusal::Uncommitted(_) => "refusal: uncommitted",
        Refusal::Interrupted => "refusal: interrupted",
        Refusal::Forgotten => "refusal: forgotten",
        Refusal::NoNamespace => "refusal: no namespace",
        Refusal::Invalid(_) | Refusal::Denied(_) => "refusal: invalid",
    }
}

//! The real client's core, many times over, and the streams that each has open.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::time::Duration;

use skerry_client::core::{Core, Effects};
use skerry_command::wire::Replies;
use skerry_command::{Call, Response, Ticket};
use skerry_router::NodeId;

use super::{Event, Events, Run, micros};
use crate::job::{Ending, JobId};

/// The stream of the calls that a story makes by hand.
pub(super) const BY_HAND: u64 = u64::MAX;

#[derive(Default)]
pub(super) struct Clients {
    /// A coordinator's client goes when it does.
    clients: Vec<Option<Client>>,
    streams: Vec<Stream>,
    endings: Vec<Option<Ending>>,
    ended: Vec<JobId>,
    responses: Vec<Option<Response>>,
    /// The nodes whose replies are lost.
    pub muted: BTreeSet<NodeId>,
}

struct Client {
    core: Core<Asker>,
    /// The node that it runs in, whose links it shares.
    host: Option<NodeId>,
    streams: BTreeMap<NodeId, u64>,
    due: u64,
}

#[derive(Debug)]
pub(super) enum Asker {
    Story(JobId),
    Coordinator(skerry_placement::JobId),
    Step(skerry_transaction::StepId),
    Watch(skerry_watch::ReadId),
}

#[derive(Clone, Copy)]
pub(super) struct Stream {
    pub client: usize,
    pub node: NodeId,
    /// The process at the other end, if there was one.
    pub run: Option<Run>,
}

pub(super) enum ClientEvent {
    Turn(usize),
    Refresh(usize),
    Calls(u64, Vec<Call>),
    Replies(u64, Replies),
    Closed(u64),
}

impl Clients {
    pub fn add(&mut self, core: Core<Asker>, host: Option<NodeId>) -> usize {
        let (streams, due) = (BTreeMap::new(), u64::MAX);
        self.clients.push(Some(Client {
            core,
            host,
            streams,
            due,
        }));
        self.clients.len() - 1
    }

    pub fn remove(&mut self, client: usize) {
        self.clients[client] = None;
    }

    pub fn core(&mut self, client: usize) -> Option<&mut Core<Asker>> {
        Some(&mut self.clients[client].as_mut()?.core)
    }

    pub fn host(&self, client: usize) -> Option<NodeId> {
        self.clients[client].as_ref()?.host
    }

    /// Gives a client a turn at `time`, unless it will have one earlier.
    pub fn wake(&mut self, number: usize, time: u64, events: &mut Events) {
        let time = time.max(events.now());
        if let Some(client) = &mut self.clients[number]
            && time < client.due
        {
            client.due = time;
            events.at(time, Event::Client(ClientEvent::Turn(number)));
        }
    }

    /// Runs a client's turn, if that is due now.
    pub fn turn(&mut self, number: usize, events: &mut Events) -> Option<Effects<Asker>> {
        let now = events.now();
        let client = self.clients[number].as_mut().filter(|it| it.due == now)?;
        client.due = u64::MAX;
        let mut effects = Effects::default();
        client.core.flush(Duration::from_micros(now), &mut effects);

        if let Some(deadline) = client.core.deadline() {
            // A deadline can fall between two microseconds.
            self.wake(number, micros(deadline).saturating_add(1), events);
        }
        Some(effects)
    }

    pub fn dial(&mut self, stream: Stream) {
        if let Some(client) = &mut self.clients[stream.client] {
            client
                .streams
                .insert(stream.node, self.streams.len() as u64);
            self.streams.push(stream);
        }
    }

    pub fn hang_up(&mut self, client: usize, node: NodeId) {
        if let Some(client) = &mut self.clients[client] {
            client.streams.remove(&node);
        }
    }

    pub fn stream(&self, id: u64) -> Stream {
        self.streams[id as usize]
    }

    /// A stream that its client has not closed.
    pub fn open_stream(&self, id: u64) -> Option<Stream> {
        Some(self.stream(id)).filter(|it| self.stream_between(it.client, it.node) == Some(id))
    }

    pub fn stream_between(&self, client: usize, node: NodeId) -> Option<u64> {
        self.clients[client].as_ref()?.streams.get(&node).copied()
    }

    pub fn streams_to(&self, node: NodeId) -> Vec<u64> {
        Vec::from_iter((0..self.clients.len()).filter_map(|it| self.stream_between(it, node)))
    }

    pub fn begin_job(&mut self) -> JobId {
        self.endings.push(None);
        JobId(self.endings.len() - 1)
    }

    pub fn end_job(&mut self, job: JobId, ending: Ending) {
        self.ended.push(job);
        self.endings[job.0] = Some(ending);
    }

    pub fn ending(&self, job: JobId) -> Option<&Ending> {
        self.endings[job.0].as_ref()
    }

    pub fn take_ended(&mut self) -> Vec<JobId> {
        take(&mut self.ended)
    }

    pub fn ticket_by_hand(&mut self) -> Ticket {
        let (stream, number) = (BY_HAND, self.responses.len() as u64);
        self.responses.push(None);
        Ticket { stream, number }
    }

    pub fn respond_by_hand(&mut self, ticket: Ticket, response: Response) {
        self.responses[ticket.number as usize] = Some(response);
    }

    pub fn response(&self, ticket: Ticket) -> Option<&Response> {
        self.responses[ticket.number as usize].as_ref()
    }
}

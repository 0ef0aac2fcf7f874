//! Keeps the order of one connection's commands on each key.
//!
//! Two writes in flight on one key can take effect in either order: a new leader may keep the
//! second and lose the first, which is then retried. So each lane has at most one request in
//! flight. What queues behind it goes next as one transaction, and so still shares an fsync.
//! There is a lane for each bucket, and they run side by side.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use skerry_client::raw::Response;
use skerry_client::{Client, Error};
use skerry_command::{Action, Answer, Operation, Outcome, Verb, limits};
use smallvec::SmallVec;

use crate::reply::Reply;
use crate::work;

const BUNDLE_BYTES: usize = 1 << 20;
/// A read's answer may be 4 MiB, so only as many are in flight as recent answers fit in this.
const READ_WINDOW_BYTES: usize = 1 << 20;
const MOST_READS: usize = 128;
const FIRST_READ_BYTES: usize = READ_WINDOW_BYTES / 16;

/// One atomic step of one command.
pub(crate) struct Piece {
    /// The command's number on its connection.
    pub command: u64,
    pub positions: SmallVec<[usize; 1]>,
    pub action: Action,
    /// It was in a bundle that read or wrote too much in all.
    pub goes_alone: bool,
}

/// Whose answers these are.
pub(crate) struct Address {
    pub command: u64,
    pub positions: SmallVec<[usize; 1]>,
    pub writes: bool,
}

/// What became of a piece: its answers, or the whole command's reply.
pub(crate) type Ending<'a> = Result<&'a mut dyn Iterator<Item = Answer>, Reply>;

struct Flight {
    bucket: u16,
    response: Response,
    reads_values: bool,
    addresses: SmallVec<[Address; 1]>,
    /// The actions of a bundle, in case they must be sent again one by one.
    bundled: Vec<Action>,
}

pub(crate) struct Lanes {
    /// What waits in each lane that is in flight or ready.
    queues: HashMap<u16, SmallVec<[Piece; 1]>>,
    /// Lanes with something waiting and nothing in flight.
    ready: VecDeque<u16>,
    /// Oldest first. Only the oldest is awaited, since replies must go in order anyway.
    flights: VecDeque<Flight>,
    reads_in_flight: usize,
    /// The size of recent reads' answers, leaning to the largest.
    read_bytes: usize,
}

impl Lanes {
    pub fn new() -> Self {
        Self {
            queues: HashMap::new(),
            ready: VecDeque::new(),
            flights: VecDeque::new(),
            reads_in_flight: 0,
            read_bytes: FIRST_READ_BYTES,
        }
    }

    pub fn has_flights(&self) -> bool {
        !self.flights.is_empty()
    }

    pub fn push(&mut self, piece: Piece) {
        let key = piece.action.routing_key();
        let bucket = key.and_then(|key| key.bucket()).unwrap_or(0);
        let queue = self.queues.entry(bucket).or_insert_with(|| {
            self.ready.push_back(bucket);
            SmallVec::new()
        });
        queue.push(piece);
    }

    /// Sends the next request of each lane that is ready.
    pub fn dispatch(&mut self, client: &Client) {
        let window = (READ_WINDOW_BYTES / self.read_bytes.max(1)).clamp(1, MOST_READS);
        while self.reads_in_flight < window
            && let Some(bucket) = self.ready.pop_front()
            && let Some(queue) = self.queues.get_mut(&bucket)
        {
            let count = bundle_length(queue);
            let flight = Flight::launch(bucket, queue.drain(..count), client);
            self.reads_in_flight += usize::from(flight.reads_values);
            self.flights.push_back(flight);
        }
    }

    /// Waits for the oldest request, and tells what became of each piece that has thereby ended.
    pub fn poll(
        &mut self,
        context: &mut Context<'_>,
        mut end: impl FnMut(Address, Ending<'_>),
    ) -> Poll<()> {
        let Some(oldest) = self.flights.front_mut() else {
            return Poll::Pending;
        };
        let result = ready!(Pin::new(&mut oldest.response).poll(context));
        let flight = self.flights.pop_front().expect("it has just been polled");
        let bucket = flight.bucket;

        if flight.reads_values {
            self.reads_in_flight -= 1;
            let size = result.as_ref().map_or(0, Outcome::size);
            self.read_bytes = size.max(self.read_bytes - self.read_bytes / 8);
        }
        match result {
            Ok(Outcome::Aborted { .. }) if !flight.bundled.is_empty() => self.unbundle(flight),
            Ok(outcome) => deliver(flight.addresses, outcome, &mut end),
            Err(error) => self.fail(flight, &error, &mut end),
        }

        if let Entry::Occupied(queue) = self.queues.entry(bucket) {
            if queue.get().is_empty() {
                queue.remove();
            } else {
                self.ready.push_front(bucket);
            }
        }
        Poll::Ready(())
    }

    /// An aborted bundle changed nothing, and each of its commands may well succeed by itself.
    fn unbundle(&mut self, flight: Flight) {
        let pieces = flight.addresses.into_iter().zip(flight.bundled);
        let pieces = pieces.map(|(address, action)| Piece {
            command: address.command,
            positions: address.positions,
            action,
            goes_alone: true,
        });
        self.queues
            .entry(flight.bucket)
            .or_default()
            .insert_many(0, pieces);
    }

    /// What waits behind a failed request is not sent: it could overtake a write that may yet run.
    fn fail(&mut self, flight: Flight, error: &Error, end: &mut impl FnMut(Address, Ending<'_>)) {
        let not_done = |cause: &str| Reply::from(Error::Unavailable(cause.to_owned()));
        for address in flight.addresses {
            let reply = match error {
                Error::OutcomeUnknown(cause) if !address.writes => not_done(cause),
                _ => error.clone().into(),
            };
            end(address, Err(reply));
        }
        for piece in self.queues.remove(&flight.bucket).unwrap_or_default() {
            let reply = not_done("an earlier command that it had to follow has failed");
            end(piece.split().0, Err(reply));
        }
    }
}

impl Piece {
    fn split(self) -> (Address, Action) {
        let address = Address {
            command: self.command,
            positions: self.positions,
            writes: !self.action.is_read_only(),
        };
        (address, self.action)
    }

    fn may_be_bundled(&self) -> bool {
        let has_conditions =
            matches!(&self.action, Action::Transaction(it) if !it.conditions.is_empty());
        !self.goes_alone && !has_conditions
    }
}

impl Flight {
    fn launch(bucket: u16, pieces: impl Iterator<Item = Piece>, client: &Client) -> Self {
        let (addresses, mut actions): (_, SmallVec<[Action; 1]>) = pieces.map(Piece::split).unzip();
        let action = if actions.len() == 1 {
            actions.remove(0)
        } else {
            let all = actions.iter().flat_map(operations).cloned();
            work::together(Vec::new(), all.collect())
        };

        let reads =
            |operation: &Operation| matches!(operation.verb, Verb::Get | Verb::GetRange { .. });
        Self {
            bucket,
            reads_values: operations(&action).iter().any(reads),
            response: client.run(action),
            addresses,
            bundled: actions.into_vec(),
        }
    }
}

fn operations(action: &Action) -> &[Operation] {
    match action {
        Action::One(operation) => std::slice::from_ref(operation),
        Action::Transaction(transaction) => &transaction.then,
        _ => &[],
    }
}

/// How many pieces from the front of a queue can go as one request.
fn bundle_length(queue: &[Piece]) -> usize {
    if queue.len() == 1 {
        return 1;
    }
    let family = queue[0].action.routing_key().map(|key| key.family());
    let (mut count, mut bytes) = (0, 0);

    let fitting = queue.iter().take_while(|piece| {
        count += piece.positions.len();
        bytes += piece.action.size();
        piece.may_be_bundled()
            && piece.action.routing_key().map(|key| key.family()) == family
            && count <= limits::OPERATIONS
            && bytes <= BUNDLE_BYTES
    });
    fitting.count().max(1)
}

fn deliver(
    addresses: SmallVec<[Address; 1]>,
    outcome: Outcome,
    end: &mut impl FnMut(Address, Ending<'_>),
) {
    let mut answers: Result<smallvec::IntoIter<[Answer; 1]>, Reply> = match outcome {
        Outcome::One(answer) => Ok(SmallVec::from_buf([answer]).into_iter()),
        Outcome::Transaction {
            succeeded: true,
            answers,
        } => Ok(SmallVec::from_vec(answers).into_iter()),
        Outcome::Transaction { .. } => Err(Reply::NullArray),
        Outcome::Aborted { failure, .. } => Err((&failure).into()),
        _ => Err(Reply::unknown_outcome(
            "the node's answer does not fit the command",
        )),
    };

    for address in addresses {
        let count = address.positions.len();
        match &mut answers {
            Ok(answers) => end(address, Ok(&mut answers.take(count))),
            Err(reply) => end(address, Err(reply.clone())),
        }
    }
}

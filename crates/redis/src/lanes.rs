//! Keeps the order of one connection's commands on each key.
//!
//! Two writes in flight on one key can take effect in either order: a new leader may keep the
//! second and lose the first, which is then retried. So each lane has at most one request in
//! flight. What queues behind it goes next as one transaction, and so still shares an fsync.
//! There is a lane for each bucket, and they run side by side.
//!
//! A wide command queues in the lane of each of its keys, and is sent once it heads them all. Every
//! lane is in the order of the commands, so no two can wait for each other. A script may touch
//! any key, so it waits for every lane to empty, and no command is taken until it has ended.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::task::{Context, Poll, ready};

use skerry_client::{Client, Error};
use skerry_command::{Action, Operation, Outcome, limits};
use skerry_router::Key;
use smallvec::SmallVec;

use crate::flight::{self, Address, Ending, Fallback, Flight, Landing, Piece, Wide};
use crate::plan;

const BUNDLE_BYTES: usize = 1 << 20;
/// A read's answer may be 4 MiB, so only as many are in flight as recent answers fit in this.
const READ_WINDOW_BYTES: usize = 1 << 20;
const MOST_READS: usize = 128;
const FIRST_READ_BYTES: usize = READ_WINDOW_BYTES / 16;

enum Queued {
    Piece(Piece),
    /// The number of a wide command.
    Wide(u64),
}

/// A wide command that has not been sent.
struct Waiting {
    wide: Wide,
    address: Address,
    buckets: Vec<u16>,
    /// In how many of those lanes it is not yet first. The others stand still.
    behind: usize,
}

pub(crate) struct Lanes {
    /// What waits in each lane that is in flight, ready, or standing still for a wide command.
    queues: HashMap<u16, SmallVec<[Queued; 1]>>,
    /// Lanes whose first entry can move.
    ready: VecDeque<u16>,
    waiting: HashMap<u64, Waiting>,
    /// A script that has not been started.
    exclusive: Option<(Address, Wide)>,
    /// A script has been taken, and has not ended.
    pub are_closed: bool,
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
            waiting: HashMap::new(),
            exclusive: None,
            are_closed: false,
            flights: VecDeque::new(),
            reads_in_flight: 0,
            read_bytes: FIRST_READ_BYTES,
        }
    }

    pub fn has_flights(&self) -> bool {
        !self.flights.is_empty()
    }

    pub fn push(&mut self, piece: Piece) {
        self.enqueue(lane_of(&piece.action), Queued::Piece(piece));
    }

    pub fn push_wide(&mut self, address: Address, wide: Wide) {
        let mut buckets: Vec<u16> = match &wide {
            Wide::Action {
                action: Action::Transaction(transaction),
                ..
            } => transaction.keys().map(lane).collect(),
            Wide::Program(program) if program.is_exclusive() => {
                (self.exclusive, self.are_closed) = (Some((address, wide)), true);
                return;
            }
            Wide::Program(program) => program.keys().map(lane).collect(),
            _ => unreachable!("only transactions and programs are wide"),
        };
        buckets.sort_unstable();
        buckets.dedup();

        let command = address.command;
        for &bucket in &buckets {
            self.enqueue(bucket, Queued::Wide(command));
        }
        let waiting = Waiting {
            wide,
            address,
            behind: buckets.len(),
            buckets,
        };
        self.waiting.insert(command, waiting);
    }

    fn enqueue(&mut self, bucket: u16, queued: Queued) {
        let queue = self.queues.entry(bucket).or_insert_with(|| {
            self.ready.push_back(bucket);
            SmallVec::new()
        });
        queue.push(queued);
    }

    /// Sends the next request of each lane that is ready.
    pub fn dispatch(&mut self, client: &Client) {
        let window = (READ_WINDOW_BYTES / self.read_bytes.max(1)).clamp(1, MOST_READS);
        while self.reads_in_flight < window
            && let Some(bucket) = self.ready.pop_front()
            && let Some(queue) = self.queues.get_mut(&bucket)
        {
            let flight = if let Queued::Wide(command) = queue[0] {
                queue.remove(0);
                let Some(it) = self.arrive(command) else {
                    continue;
                };
                Flight::of_wide(it.buckets, it.address, it.wide, client)
            } else {
                let count = bundle_length(queue);
                let pieces = queue.drain(..count).filter_map(Queued::into_piece);
                Flight::of_pieces(bucket, pieces, client)
            };
            self.launch(flight);
        }
        if self.queues.is_empty()
            && let Some((address, wide)) = self.exclusive.take()
        {
            self.launch(Flight::of_wide(Vec::new(), address, wide, client));
        }
    }

    fn launch(&mut self, flight: Flight) {
        self.reads_in_flight += usize::from(flight.reads_values);
        self.flights.push_back(flight);
    }

    /// Notes that a wide command heads one more lane, and gives it if that was the last.
    fn arrive(&mut self, command: u64) -> Option<Waiting> {
        let waiting = self.waiting.get_mut(&command)?;
        waiting.behind -= 1;
        (waiting.behind == 0).then(|| self.waiting.remove(&command))?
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
        let result = ready!(oldest.poll(context));
        let Flight {
            buckets,
            reads_values,
            mut addresses,
            fallback,
            ..
        } = self.flights.pop_front().expect("it has just been polled");

        if reads_values {
            self.reads_in_flight -= 1;
            let size = match &result {
                Ok(Landing::Outcome(outcome)) => outcome.size(),
                Ok(Landing::Reply(_, bytes)) => *bytes,
                Err(_) => 0,
            };
            self.read_bytes = size.max(self.read_bytes - self.read_bytes / 8);
        }
        match (result, fallback) {
            (Ok(Landing::Outcome(Outcome::Aborted { .. })), Fallback::Unbundle(actions)) => {
                self.unbundle(buckets[0], addresses, actions);
            }
            (
                Ok(Landing::Outcome(Outcome::Aborted { .. })) | Err(Error::Invalid(_)),
                Fallback::Divide(operations),
            ) => self.divide(addresses.remove(0), operations, &mut end),
            (Ok(landing), _) => flight::deliver(addresses, landing, &mut end),
            (Err(error), _) => self.fail(&buckets, addresses, &error, &mut end),
        }

        self.are_closed &= !buckets.is_empty();
        for bucket in buckets {
            if let Entry::Occupied(queue) = self.queues.entry(bucket) {
                if queue.get().is_empty() {
                    queue.remove();
                } else {
                    self.ready.push_front(bucket);
                }
            }
        }
        Poll::Ready(())
    }

    /// An aborted bundle changed nothing, and each of its commands may well succeed by itself.
    fn unbundle(&mut self, bucket: u16, addresses: SmallVec<[Address; 1]>, actions: Vec<Action>) {
        let pieces = addresses.into_iter().zip(actions).map(|(address, action)| {
            Queued::Piece(Piece {
                command: address.command,
                positions: address.positions,
                action,
                goes_alone: true,
            })
        });
        self.queues
            .entry(bucket)
            .or_default()
            .insert_many(0, pieces);
    }

    /// Puts a command that was refused as a whole back at the head of its lanes, tag by tag.
    fn divide(
        &mut self,
        address: Address,
        operations: Vec<Operation>,
        end: &mut impl FnMut(Address, Ending<'_>),
    ) {
        let (command, steps) = (address.command, plan::divide(operations));
        end(address, Ending::Divided(steps.len()));
        for (action, positions) in steps {
            let queue = self.queues.entry(lane_of(&action)).or_default();
            let piece = Piece {
                command,
                positions,
                action,
                goes_alone: false,
            };
            queue.insert(0, Queued::Piece(piece));
        }
    }

    /// What waits behind a failed request is not sent: it could overtake a write that may yet run.
    fn fail(
        &mut self,
        buckets: &[u16],
        addresses: SmallVec<[Address; 1]>,
        error: &Error,
        end: &mut impl FnMut(Address, Ending<'_>),
    ) {
        for address in addresses {
            let error = match error {
                Error::OutcomeUnknown(cause) if !address.writes => {
                    Error::Unavailable(cause.clone())
                }
                _ => error.clone(),
            };
            end(address, Ending::Reply(error.into()));
        }

        if !matches!(error, Error::OutcomeUnknown(_) | Error::Unavailable(_)) {
            // It was refused for good, as on a full disk, and the reads behind it can go on.
            return;
        }
        if let Some((_, script)) = &mut self.exclusive {
            *script = Wide::Stranded;
        }
        for bucket in buckets {
            let queue = self.queues.entry(*bucket).or_default();
            let count = queue.iter().map_while(Queued::piece).count();
            for piece in queue.drain(..count).filter_map(Queued::into_piece) {
                end(piece.split().0, Ending::Reply(flight::stranded().into()));
            }
            // It fails once it heads its other lanes too, and then so does what waits behind it.
            if let Some(Queued::Wide(command)) = queue.first()
                && let Some(waiting) = self.waiting.get_mut(command)
            {
                waiting.wide = Wide::Stranded;
            }
        }
    }
}

impl Queued {
    fn piece(&self) -> Option<&Piece> {
        match self {
            Self::Piece(piece) => Some(piece),
            Self::Wide(_) => None,
        }
    }

    fn into_piece(self) -> Option<Piece> {
        match self {
            Self::Piece(piece) => Some(piece),
            Self::Wide(_) => None,
        }
    }
}

fn lane(key: &Key) -> u16 {
    key.bucket().unwrap_or(0)
}

fn lane_of(action: &Action) -> u16 {
    action.routing_key().map_or(0, lane)
}

/// How many pieces from the front of a queue can go as one request.
fn bundle_length(queue: &[Queued]) -> usize {
    if queue.len() == 1 {
        return 1;
    }
    let (mut count, mut bytes, mut first) = (0, 0, None);
    let fitting = queue.iter().map_while(Queued::piece).take_while(|piece| {
        count += piece.positions.len();
        bytes += piece.action.size();
        let key = piece.action.routing_key();
        piece.may_be_bundled()
            && key.is_some_and(|key| key.is_inseparable_from(first.get_or_insert(key)))
            && count <= limits::OPERATIONS
            && bytes <= BUNDLE_BYTES
    });
    fitting.count().max(1)
}

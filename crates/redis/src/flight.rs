//! A request of one connection that is under way, and whose answers it will bring.

use std::pin::Pin;
use std::task::{Context, Poll};

use skerry_client::raw::Response;
use skerry_client::{Client, Error};
use skerry_command::{Action, Answer, Operation, Outcome, Verb};
use smallvec::{SmallVec, smallvec};
use tokio::task::JoinHandle;

use crate::optimistic::{Program, Ran};
use crate::plan;
use crate::reply::Reply;

/// One atomic step of one command, on one family of keys.
pub(crate) struct Piece {
    /// The command's number on its connection.
    pub command: u64,
    pub positions: SmallVec<[usize; 1]>,
    pub action: Action,
    /// It was in a bundle that read or wrote too much in all.
    pub goes_alone: bool,
}

/// A whole command that may need several lanes at once.
pub(crate) enum Wide {
    /// A transaction across tags, and whether it may run tag by tag if it is past a limit.
    Action {
        action: Action,
        is_divisible: bool,
    },
    Program(Box<Program>),
    /// It is not sent, as a command that it had to follow has failed.
    Stranded,
}

/// Whose answers these are.
pub(crate) struct Address {
    pub command: u64,
    pub positions: SmallVec<[usize; 1]>,
    pub writes: bool,
}

/// What became of a piece.
pub(crate) enum Ending<'a> {
    Answers(&'a mut dyn Iterator<Item = Answer>),
    /// The whole command's reply.
    Reply(Reply),
    /// It did nothing, and so many pieces take its place.
    Divided(usize),
}

pub(crate) struct Flight {
    /// The lanes that wait for it.
    pub buckets: SmallVec<[u16; 1]>,
    pub reads_values: bool,
    pub addresses: SmallVec<[Address; 1]>,
    pub fallback: Fallback,
    pending: Pending,
}

/// What to send instead, if a request turns out to be too large.
pub(crate) enum Fallback {
    None,
    /// The actions of a bundle, one by one.
    Unbundle(Vec<Action>),
    /// These operations, tag by tag.
    Divide(Vec<Operation>),
}

enum Pending {
    Action(Response),
    /// In a task of its own, since only a connection's oldest flight is polled.
    Program(JoinHandle<Ran>),
    Stranded,
}

pub(crate) enum Landing {
    Outcome(Outcome),
    /// A reply, and how many bytes it took to find it.
    Reply(Reply, usize),
}

impl Piece {
    pub fn split(self) -> (Address, Action) {
        let address = Address {
            command: self.command,
            positions: self.positions,
            writes: !self.action.is_read_only(),
        };
        (address, self.action)
    }

    pub fn may_be_bundled(&self) -> bool {
        let has_conditions =
            matches!(&self.action, Action::Transaction(it) if !it.conditions.is_empty());
        !self.goes_alone && !has_conditions
    }
}

impl Flight {
    /// Sends pieces of one family as one request.
    pub fn of_pieces(bucket: u16, pieces: impl Iterator<Item = Piece>, client: &Client) -> Self {
        let (addresses, mut actions): (_, SmallVec<[Action; 1]>) = pieces.map(Piece::split).unzip();
        let (action, fallback) = if actions.len() == 1 {
            (actions.remove(0), Fallback::None)
        } else {
            let all = actions.iter().flat_map(operations).cloned();
            let bundle = plan::together(Vec::new(), all.collect());
            (bundle, Fallback::Unbundle(actions.into_vec()))
        };
        Self {
            buckets: smallvec![bucket],
            reads_values: reads_values(&action),
            addresses,
            fallback,
            pending: Pending::Action(client.run(action)),
        }
    }

    pub fn of_wide(buckets: Vec<u16>, address: Address, wide: Wide, client: &Client) -> Self {
        let (reads_values, fallback) = match &wide {
            Wide::Action {
                action,
                is_divisible: true,
            } => (
                reads_values(action),
                Fallback::Divide(operations(action).to_vec()),
            ),
            Wide::Action { action, .. } => (reads_values(action), Fallback::None),
            Wide::Program(_) => (true, Fallback::None),
            Wide::Stranded => (false, Fallback::None),
        };
        let pending = match wide {
            Wide::Action { action, .. } => Pending::Action(client.run(action)),
            Wide::Program(it) => Pending::Program(tokio::spawn(it.run())),
            Wide::Stranded => Pending::Stranded,
        };
        Self {
            buckets: SmallVec::from_vec(buckets),
            reads_values,
            addresses: smallvec![address],
            fallback,
            pending,
        }
    }

    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Landing, Error>> {
        match &mut self.pending {
            Pending::Action(response) => Pin::new(response).poll(context).map_ok(Landing::Outcome),
            Pending::Program(task) => Pin::new(task).poll(context).map(|joined| {
                let stopped = |_| Error::OutcomeUnknown("the node is stopping".to_owned());
                let (reply, bytes) = joined.map_err(stopped)??;
                Ok(Landing::Reply(reply, bytes))
            }),
            Pending::Stranded => Poll::Ready(Err(stranded())),
        }
    }
}

pub(crate) fn stranded() -> Error {
    Error::Unavailable("an earlier command that it had to follow has failed".to_owned())
}

fn operations(action: &Action) -> &[Operation] {
    match action {
        Action::One(operation) => std::slice::from_ref(operation),
        Action::Transaction(transaction) => &transaction.then,
        _ => &[],
    }
}

fn reads_values(action: &Action) -> bool {
    let reads = |it: &Operation| matches!(it.verb, Verb::Get | Verb::GetRange { .. });
    operations(action).iter().any(reads)
}

/// Hands each address its share of what has come.
pub(crate) fn deliver(
    addresses: SmallVec<[Address; 1]>,
    landing: Landing,
    end: &mut impl FnMut(Address, Ending<'_>),
) {
    let mut answers: Result<smallvec::IntoIter<[Answer; 1]>, Reply> = match landing {
        Landing::Reply(reply, _) => Err(reply),
        Landing::Outcome(Outcome::One(answer)) => Ok(SmallVec::from_buf([answer]).into_iter()),
        Landing::Outcome(Outcome::Transaction { succeeded, answers }) => {
            match succeeded || !answers.is_empty() {
                true => Ok(SmallVec::from_vec(answers).into_iter()),
                false => Err(Reply::NullArray),
            }
        }
        Landing::Outcome(Outcome::Aborted { failure, .. }) => Err((&failure).into()),
        Landing::Outcome(_) => Err(plan::misfit().into()),
    };

    for address in addresses {
        let count = address.positions.len();
        match &mut answers {
            Ok(answers) => end(address, Ending::Answers(&mut answers.take(count))),
            Err(reply) => end(address, Ending::Reply(reply.clone())),
        }
    }
}

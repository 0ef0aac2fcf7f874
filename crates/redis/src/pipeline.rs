//! The commands of one connection that have not yet been answered, in the order of their replies.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use bytes::BytesMut;
use skerry_client::Client;
use skerry_command::Answer;
use smallvec::{SmallVec, smallvec};

use crate::Host;
use crate::flight::{Address, Ending, Piece, Wide};
use crate::lanes::Lanes;
use crate::optimistic::Program;
use crate::plan::Plan;
use crate::reply::{Protocol, Reply};
use crate::work::{Shape, Work};

/// The most that a connection holds of replies, and so the largest that one may be.
pub(crate) const REPLY_BYTES: usize = 64 << 20;
/// No more commands are taken while so many, or so many bytes of them, are unanswered.
const MOST_COMMANDS: usize = 1024;
const MOST_BYTES: usize = 8 << 20;

struct PendingCommand {
    protocol: Protocol,
    shape: Shape,
    answers: SmallVec<[Answer; 1]>,
    /// How many of its pieces have not ended.
    missing: usize,
    /// Takes the place of what the shape would make.
    reply: Option<Reply>,
    /// Some piece of it has changed data, or may have.
    has_written: bool,
    /// Of its request and its answers.
    bytes: usize,
}

pub(crate) struct Pipeline {
    commands: VecDeque<PendingCommand>,
    /// The number of the first of them.
    first: u64,
    bytes: usize,
    lanes: Lanes,
}

impl Pipeline {
    pub fn new() -> Self {
        Self {
            commands: VecDeque::new(),
            first: 0,
            bytes: 0,
            lanes: Lanes::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.commands.len() < MOST_COMMANDS && self.bytes < MOST_BYTES && !self.lanes.are_closed
    }

    pub fn has_flights(&self) -> bool {
        self.lanes.has_flights()
    }

    pub fn held(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, work: Work, protocol: Protocol, host: &dyn Host) {
        let (count, bytes) = (work.operations.len(), work.size());
        let watched = work.conditions.iter().map(|it| it.key.as_bytes().len());
        let bytes = bytes + watched.sum::<usize>();

        match work.into_plan(host) {
            (Err(refusal), _) => {
                let bytes = refusal.size();
                self.open(Shape::Fixed(refusal), 0, 0, bytes, protocol);
            }
            (Ok(Plan::Steps(steps)), shape) => {
                let command = self.open(shape, count, steps.len(), bytes, protocol);
                for (action, positions) in steps {
                    self.lanes.push(Piece {
                        command,
                        positions,
                        action,
                        goes_alone: false,
                    });
                }
            }
            (Ok(Plan::Wide(action, is_divisible)), shape) => {
                let address = Address {
                    command: self.open(shape, count, 1, bytes, protocol),
                    positions: (0..count).collect(),
                    writes: !action.is_read_only(),
                };
                let wide = Wide::Action {
                    action,
                    is_divisible,
                };
                self.lanes.push_wide(address, wide);
            }
        }
    }

    pub fn push_program(&mut self, program: Box<Program>, protocol: Protocol) {
        let address = Address {
            command: self.open(Shape::Fixed(Reply::Null), 0, 1, program.size(), protocol),
            positions: SmallVec::new(),
            writes: true,
        };
        self.lanes.push_wide(address, Wide::Program(program));
    }

    /// Gives the number of a new command, which waits for so many answers in so many pieces.
    fn open(
        &mut self,
        shape: Shape,
        answers: usize,
        pieces: usize,
        bytes: usize,
        protocol: Protocol,
    ) -> u64 {
        self.bytes += bytes;
        self.commands.push_back(PendingCommand {
            protocol,
            shape,
            answers: smallvec![Answer::Item(None); answers],
            missing: pieces,
            reply: None,
            has_written: false,
            bytes,
        });
        self.first + self.commands.len() as u64 - 1
    }

    pub fn dispatch(&mut self, client: &Client) {
        self.lanes.dispatch(client);
    }

    /// Takes in every response that has come. It is ready if there was any.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let mut end = |address: Address, ending: Ending<'_>| {
            let command = &mut self.commands[(address.command - self.first) as usize];
            self.bytes -= command.bytes;
            command.end_piece(&address, ending);
            self.bytes += command.bytes;
        };

        let first = self.lanes.poll(context, &mut end);
        while first.is_ready() && self.lanes.poll(context, &mut end).is_ready() {}
        first
    }

    /// Encodes the replies whose turn has come.
    pub fn write_replies(&mut self, out: &mut BytesMut) {
        while self
            .commands
            .front()
            .is_some_and(|first| first.missing == 0)
            && let Some(command) = self.commands.pop_front()
        {
            self.first += 1;
            self.bytes -= command.bytes;
            let protocol = command.protocol;
            command.into_reply().encode(protocol, out);
        }
    }
}

impl PendingCommand {
    fn end_piece(&mut self, address: &Address, ending: Ending<'_>) {
        self.missing -= 1;
        match ending {
            Ending::Answers(answers) => {
                self.has_written |= address.writes;
                for (&position, answer) in address.positions.iter().zip(answers) {
                    self.keep(position, answer);
                }
            }
            Ending::Reply(reply) if self.reply.as_ref().is_none_or(|_| is_unknown(&reply)) => {
                self.bytes += reply.size();
                self.reply = Some(reply);
            }
            Ending::Reply(_) => {}
            Ending::Divided(pieces) => self.missing += pieces,
        }
    }

    fn keep(&mut self, position: usize, answer: Answer) {
        if self.bytes + answer.size() <= REPLY_BYTES {
            self.bytes += answer.size();
            self.answers[position] = answer;
        } else {
            self.reply.get_or_insert_with(too_large);
        }
    }

    fn into_reply(self) -> Reply {
        match self.reply {
            None => self.shape.reply(&self.answers),
            Some(Reply::Error(cause)) if self.has_written => Reply::unknown_outcome(format_args!(
                "the command took effect on only some of its keys; the rest gave: {cause}"
            )),
            Some(reply) => reply,
        }
    }
}

fn is_unknown(reply: &Reply) -> bool {
    matches!(reply, Reply::Error(text) if text.starts_with("UNKNOWN"))
}

pub(crate) fn too_large() -> Reply {
    Reply::error(
        "the reply would be past the limit of 64 MiB; ask for fewer keys at a time, or use SCAN",
    )
}

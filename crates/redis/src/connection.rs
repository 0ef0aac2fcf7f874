//! One connection's task: it reads requests, keeps its pipeline moving, and writes replies.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::budget::{ALLOWANCE, Account};
use crate::frontend::Shared;
use crate::pipeline::{Pipeline, REPLY_BYTES};
use crate::reply::Reply;
use crate::session::{Finished, Next, Session};
use crate::work::Work;
use crate::{Authorizer, Parser};

/// The room made for each read.
const READ_BYTES: usize = 16 << 10;
/// How long a client may do nothing while it is in the way.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Connection<'a, G> {
    frontend: &'a Shared,
    account: Account<'a>,
    session: Session<G>,
    parser: Parser,
    pipeline: Pipeline,
    /// A command that must run by itself. It begins once the pipeline is empty.
    alone: Option<BoxFuture<'static, Finished<G>>>,
    input: BytesMut,
    output: BytesMut,
    /// TLS may still hold some of what has been written.
    needs_flush: bool,
    /// The client will send no more, but is owed replies to what it has sent.
    input_ended: bool,
    /// No further command will be taken.
    is_closing: bool,
}

impl<'a, G: Authorizer> Connection<'a, G> {
    pub fn new(frontend: &'a Arc<Shared>, id: u64, authorizer: G) -> Self {
        let session = Session::new(Arc::clone(frontend), id, authorizer);
        let mut parser = Parser::default();
        parser.is_stranger = session.is_stranger();
        Self {
            frontend,
            account: frontend.budget.open_account(),
            session,
            parser,
            pipeline: Pipeline::new(),
            alone: None,
            input: BytesMut::new(),
            output: BytesMut::new(),
            needs_flush: false,
            input_ended: false,
            is_closing: false,
        }
    }

    pub async fn run(
        mut self,
        socket: impl AsyncRead + AsyncWrite + Unpin,
        closing: impl Future<Output = ()>,
    ) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(socket);
        let mut closing = pin!(closing);
        loop {
            self.advance();
            if self.is_closing && !self.owes_replies() {
                return Ok(());
            }

            let wants_input = self.takes_commands() && !self.input_ended;
            let is_writing = !self.output.is_empty() || self.needs_flush;
            let runs_alone = self.alone.is_some() && self.pipeline.is_empty();
            let may_be_stalled = self.account.has_excess() || self.is_closing;

            tokio::select! {
                biased;
                () = poll_fn(|context| self.pipeline.poll(context)) => {}
                finished = await_some(&mut self.alone), if runs_alone => self.finish(finished),
                written = write(&mut writer, &mut self.output), if is_writing => self.wrote(written?),
                read = read(&mut reader, &mut self.input), if wants_input => self.input_ended = read? == 0,
                () = &mut closing, if !self.is_closing => self.is_closing = true,
                turn = self.frontend.budget.next_turn(), if !self.account.may_grow() => self.account.turn = turn,
                () = async { sleep(PATIENCE).await }, if may_be_stalled => self.check_stall(is_writing, wants_input)?,
            }
        }
    }

    /// Does all that can be done without waiting.
    fn advance(&mut self) {
        loop {
            self.pipeline.write_replies(&mut self.output);
            self.account.set(self.held());
            if !self.take_commands() {
                break;
            }
        }
        // Answers pile up if the client does not read them, so asking for more waits for that.
        if self.output.is_empty()
            || !(self.account.is_crowding() || self.output.len() >= REPLY_BYTES)
        {
            self.pipeline.dispatch(&self.frontend.client);
        }
    }

    fn held(&self) -> usize {
        let requests = self.input.len() + self.parser.held() + self.session.held();
        requests + self.pipeline.held() + self.output.len()
    }

    fn owes_replies(&self) -> bool {
        !self.pipeline.is_empty()
            || self.alone.is_some()
            || !self.output.is_empty()
            || self.needs_flush
    }

    /// Many clients write a whole pipeline before they read any reply, so input is still taken
    /// while a good deal of output waits.
    fn takes_commands(&self) -> bool {
        !self.is_closing
            && self.alone.is_none()
            && self.pipeline.has_room()
            && self.output.len() < REPLY_BYTES
            && self.account.may_grow()
    }

    /// Takes the whole requests that there is room for, and says whether there were any.
    fn take_commands(&mut self) -> bool {
        let mut took_any = false;
        while self.takes_commands() {
            let next = match self.parser.next(&mut self.input) {
                Ok(Some(request)) => self.session.handle(&request),
                Ok(None) => {
                    self.is_closing = self.input_ended;
                    break;
                }
                Err(error) => Next::Close(Reply::error(format_args!("Protocol error: {error}"))),
            };

            took_any = true;
            let (protocol, host) = (self.session.protocol, &*self.frontend.host);
            match next {
                Next::Run(work) => self.pipeline.push(work, protocol, host),
                Next::Program(program) => self.pipeline.push_program(program, protocol),
                Next::Alone(future) => self.alone = Some(future),
                Next::Close(reply) => {
                    self.pipeline.push(Work::done(reply), protocol, host);
                    self.is_closing = true;
                }
            }
        }
        took_any
    }

    fn finish(&mut self, finished: Finished<G>) {
        self.alone = None;
        let reply = self.session.finish(finished);
        reply.encode(self.session.protocol, &mut self.output);
        self.parser.is_stranger = self.session.is_stranger();
    }

    fn wrote(&mut self, needs_flush: bool) {
        self.needs_flush = needs_flush;
        if self.output.is_empty() && self.output.try_reclaim(ALLOWANCE) {
            self.output = BytesMut::new();
        }
    }

    /// Gives up on a client that has long done nothing, if it holds what others need or if it
    /// could otherwise wait for ever.
    fn check_stall(&self, is_writing: bool, wants_input: bool) -> io::Result<()> {
        let waits_for_request = wants_input && !self.pipeline.has_flights();
        let is_in_the_way = if is_writing {
            self.account.is_crowding()
                || self.output.len() >= REPLY_BYTES
                || (self.is_closing && !self.input_ended)
        } else {
            self.account.is_crowding() && waits_for_request
        };
        if is_in_the_way {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(())
    }
}

async fn await_some<T>(future: &mut Option<BoxFuture<'static, T>>) -> T {
    let poll = |context: &mut std::task::Context<'_>| {
        future
            .as_mut()
            .map_or(Poll::Pending, |future| future.as_mut().poll(context))
    };
    poll_fn(poll).await
}

async fn read(reader: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> io::Result<usize> {
    // A buffer that once held a large request is not kept for small ones.
    if input.is_empty() && input.try_reclaim(4 * READ_BYTES) {
        *input = BytesMut::new();
    }
    if input.capacity() - input.len() < READ_BYTES / 2 {
        input.reserve(READ_BYTES);
    }
    reader.read_buf(input).await
}

/// Writes some output, or flushes if there is none. Says whether a flush is still needed.
async fn write(writer: &mut (impl AsyncWrite + Unpin), output: &mut BytesMut) -> io::Result<bool> {
    if output.is_empty() {
        return writer.flush().await.map(|()| false);
    }
    match writer.write_buf(output).await? {
        0 => Err(io::ErrorKind::WriteZero.into()),
        _ => Ok(true),
    }
}

/// Closes a connection. Closing with input unread would reset it, and could lose the last reply.
pub(crate) async fn hang_up(mut socket: impl AsyncRead + AsyncWrite + Unpin, farewell: &[u8]) {
    let politely = async {
        socket.write_all(farewell).await?;
        socket.shutdown().await?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    // There is nobody left to tell of a failure.
    let _ = timeout(PATIENCE / 4, politely).await;
}

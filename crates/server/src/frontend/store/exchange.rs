//! The stream of batched calls. One task reads the batches, and gathers the replies as they come.
//!
//! It reads no further while too many calls are under way, or too many replies are unread.

use std::collections::VecDeque;

use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{self, BoxStream, FuturesUnordered, StreamExt};
use prost::Message;
use skerry_client::raw::Submission;
use skerry_command::wire::BATCH_BYTES;
use skerry_proto::v1;
use skerry_proto::v1::exchange_response::{Reply, reply::Kind};
use tokio::sync::mpsc;
use tonic::{Request, Status, Streaming};

use super::call::Asked;
use super::response::{self, Ended};
use super::room::Reservation;
use super::scope::Scope;
use super::{Service, batch};
use crate::access::{Caller, Right};
use crate::budget::{Budget, Charge};
use crate::frontend::grpc::{Hangup, READ_TIMEOUT};
use crate::net::outflow::{self, UNRESERVED};

const MOST_CALLS: usize = 4_096;
const MOST_CALL_BYTES: usize = 4 << 20;
/// What a stream may leave unread without drawing on the node's budget.
const ALLOWANCE: usize = 64 << 10;
/// Gets are held back while their values would probably take the unread replies past this.
const GET_BYTES: usize = 4 << 20;
/// Past this, a stream's large gets fail, so that it leaves some of the budget to others.
const MOST_UNSENT_BYTES: usize = 16 << 20;

type Responses = BoxStream<'static, Result<v1::ExchangeResponse, Status>>;
/// A message, and the room that it takes until it has been written.
type Charged = (Result<v1::ExchangeResponse, Status>, Vec<Charge>);
/// A write that returns values, and its tag. It begins when it is first polled.
type LargeWrite<'a> = BoxFuture<'a, (usize, Result<(Ended, Reservation), Status>)>;

pub fn open(
    service: Service,
    call: Request<Streaming<v1::ExchangeRequest>>,
) -> Result<Responses, Status> {
    let extensions = call.extensions();
    let (hangup, budget) = (extensions
        .get::<Hangup>()
        .cloned()
        .zip(extensions.get().cloned()))
    .ok_or_else(|| Status::internal("the stream has no connection"))?;
    let caller = Caller::of(&call);

    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        let (results, ended) = mpsc::unbounded_channel();
        let exchange = Exchange {
            caller,
            budget,
            results,
            calls: Vec::new(),
            free: Vec::new(),
            call_bytes: 0,
            held_gets: VecDeque::new(),
            gets: 0,
            likely_bytes: GET_BYTES / 4,
            held_writes: VecDeque::new(),
            writes: FuturesUnordered::new(),
            unsent: VecDeque::new(),
            unsent_bytes: 0,
        };
        if exchange
            .run(&service, call.into_inner(), ended, &sender)
            .await
            .is_err()
        {
            tracing::warn!("closing the connection of a client that does not read its replies");
            hangup.hang_up();
        }
    });
    let responses = stream::unfold((receiver, Vec::new()), |(mut receiver, written)| async {
        drop(written);
        let (message, charges) = receiver.recv().await?;
        Some((message, (receiver, charges)))
    });
    Ok(responses.boxed())
}

struct Exchange<'a> {
    caller: Caller,
    budget: Budget,
    results: mpsc::UnboundedSender<(usize, Ended)>,
    /// The calls under way, by their tags, and the tags that are not in use.
    calls: Vec<Option<UnderWay>>,
    free: Vec<usize>,
    call_bytes: usize,
    /// The reads that have not been submitted yet, and how many have and are not answered.
    held_gets: VecDeque<(Submission, usize)>,
    gets: usize,
    /// About the largest of the latest values.
    likely_bytes: usize,
    /// The writes that return values: those that have not begun, and those that have.
    held_writes: VecDeque<LargeWrite<'a>>,
    writes: FuturesUnordered<LargeWrite<'a>>,
    /// Each with its size.
    unsent: VecDeque<(Reply, usize, Option<Charge>)>,
    unsent_bytes: usize,
}

struct UnderWay {
    number: u64,
    asked: Asked,
    bytes: usize,
}

/// The client has stopped reading.
struct Unread;

impl<'a> Exchange<'a> {
    async fn run(
        mut self,
        service: &'a Service,
        mut batches: Streaming<v1::ExchangeRequest>,
        mut ended: mpsc::UnboundedReceiver<(usize, Ended)>,
        sender: &mpsc::Sender<Charged>,
    ) -> Result<(), Unread> {
        let mut checks = tokio::time::interval(READ_TIMEOUT);
        checks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut closing = std::pin::pin!(service.lifecycle.closing());
        let (mut results, mut ending, mut was_waiting) = (Vec::new(), None, false);

        while ending.is_none() || self.under_way() > 0 || !self.unsent.is_empty() {
            self.submit_held(service);
            tokio::select! {
                biased;
                room = sender.reserve(), if !self.unsent.is_empty() => {
                    let Ok(room) = room else { return Ok(()) };
                    room.send(self.take_replies());
                    was_waiting = false;
                }
                _ = ended.recv_many(&mut results, MOST_CALLS) => {
                    results.drain(..).for_each(|(tag, ended)| self.finish(tag, Ok(ended), None));
                }
                Some((tag, ran)) = self.writes.next(), if !self.writes.is_empty() => match ran {
                    Ok((ended, Reservation(room))) => self.finish(tag, Ok(ended), room),
                    Err(status) => self.finish(tag, Err(status), None),
                },
                () = &mut closing, if ending.is_none() => {
                    ending = Some(Err(Status::unavailable("this node is stopping; go to another")));
                }
                _ = checks.tick() => {
                    let is_waiting = sender.capacity() == 0;
                    if is_waiting && was_waiting {
                        return Err(Unread);
                    }
                    was_waiting = is_waiting;
                }
                batch = batches.message(), if ending.is_none() && self.has_room() => {
                    ending = match batch {
                        Ok(Some(batch)) => self.begin(service, batch).await.err().map(Err),
                        other => Some(other.map(drop)),
                    };
                }
            }
        }

        if let Some(Err(status)) = ending {
            let sent = sender.send((Err(status), Vec::new()));
            let _ = tokio::time::timeout(READ_TIMEOUT, sent)
                .await
                .map_err(|_| Unread)?;
        }
        Ok(())
    }

    fn under_way(&self) -> usize {
        self.calls.len() - self.free.len()
    }

    fn has_room(&self) -> bool {
        self.under_way() < MOST_CALLS
            && self.call_bytes < MOST_CALL_BYTES
            && self.unsent_bytes < ALLOWANCE
    }

    /// Rights are checked for each batch, since a stream may outlive them.
    async fn begin(
        &mut self,
        service: &'a Service,
        batch: v1::ExchangeRequest,
    ) -> Result<(), Status> {
        batch::check_count(batch.calls.len())?;
        let scope = Scope::unchecked(service, &batch.namespace).await;
        let permitted = |right| {
            let scope = scope.as_ref().map_err(Status::clone)?;
            scope.permit(&self.caller, right).map(|()| scope)
        };
        let (reader, writer) = (permitted(Right::Read), permitted(Right::Write));

        for mut call in batch.calls {
            let (number, asked) = (call.number, Asked::take(&mut call));
            let is_read = asked.only_reads();
            let scope = if is_read { &reader } else { &writer }
                .as_ref()
                .map_err(Status::clone);

            match scope.and_then(|&scope| Ok((asked.submission(scope, call)?, scope))) {
                Err(status) => self.reply(number, Err(status), None),
                Ok((submission, scope)) => {
                    let tag = self.admit(number, asked, submission.action.size());
                    if is_read {
                        self.held_gets.push_back((submission, tag));
                    } else if submission.action.writes_and_returns_values() {
                        let write = scope.clone().write_with_room(submission);
                        (self.held_writes).push_back(write.map(move |it| (tag, it)).boxed());
                    } else {
                        service.client.submit_to(submission, &self.results, tag);
                    }
                }
            }
        }
        Ok(())
    }

    /// Gives the call's tag.
    fn admit(&mut self, number: u64, asked: Asked, bytes: usize) -> usize {
        let tag = self.free.pop().unwrap_or_else(|| {
            self.calls.push(None);
            self.calls.len() - 1
        });
        self.calls[tag] = Some(UnderWay {
            number,
            asked,
            bytes,
        });
        self.call_bytes += bytes;
        tag
    }

    fn submit_held(&mut self, service: &Service) {
        while self.unsent_bytes + self.gets * self.likely_bytes < GET_BYTES
            && let Some((submission, tag)) = self.held_gets.pop_front()
        {
            self.gets += 1;
            service.client.submit_to(submission, &self.results, tag);
        }
        // Each may return so much with no room set aside.
        while self.unsent_bytes + self.writes.len() * UNRESERVED < GET_BYTES
            && let Some(write) = self.held_writes.pop_front()
        {
            self.writes.push(write);
        }
    }

    /// A status is for a write that found no room, and did not run.
    fn finish(&mut self, tag: usize, ended: Result<Ended, Status>, reserved: Option<Charge>) {
        let call = self.calls[tag].take().expect("a call ends once");
        self.free.push(tag);
        self.call_bytes -= call.bytes;
        let mut answer = ended.and_then(|ended| call.asked.reply(ended));

        let bytes = answer.as_ref().map_or(0, Kind::encoded_len);
        let is_read = call.asked.only_reads();
        if is_read {
            self.likely_bytes = bytes.max(self.likely_bytes - self.likely_bytes / 8);
            self.gets -= 1;
        }

        // A read can be asked again. A write cannot, so it needs room only if it is large.
        let needs_room = match is_read {
            true => answer.is_ok() && self.unsent_bytes + bytes > ALLOWANCE,
            false => bytes > UNRESERVED,
        };
        let mut charge = None;
        if needs_room {
            let may_take = !is_read || self.unsent_bytes < MOST_UNSENT_BYTES;
            let taken = may_take.then(|| self.budget.try_take(bytes));
            charge = taken.flatten().or(reserved);
            if charge.is_none() {
                answer = Err(match is_read {
                    true => outflow::no_room_for_read(),
                    false => outflow::no_room_for_write(),
                });
            }
        }
        self.reply(call.number, answer, charge);
    }

    fn reply(&mut self, number: u64, answer: Result<Kind, Status>, charge: Option<Charge>) {
        let kind = Some(answer.unwrap_or_else(|status| Kind::Failure(response::failure(&status))));
        let reply = Reply { number, kind };
        let size = reply.encoded_len();
        self.unsent_bytes += size;
        self.unsent.push_back((reply, size, charge));
    }

    fn take_replies(&mut self) -> Charged {
        let (mut replies, mut charges, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some((reply, size, charge)) = self.unsent.pop_front()
        {
            replies.push(reply);
            charges.extend(charge);
            bytes += size;
        }
        self.unsent_bytes -= bytes;
        (Ok(v1::ExchangeResponse { replies }), charges)
    }
}

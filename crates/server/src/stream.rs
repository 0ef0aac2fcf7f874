//! The way of calls into the engine, and of their replies out. A client's gRPC stream and the
//! embedded client both use it.

use std::future::poll_fn;
use std::sync::Arc;

use futures_util::stream::{self, Stream};
use metrics::{Counter, Histogram, counter, histogram};
use skerry_command::{Call, Mode, Refusal, Reply, wire};
use skerry_placement::Directory;

use crate::Node;
use crate::budget::Budget;
use crate::outbox::Outbox;
use crate::threads::Event;

/// What all of a node's streams share on the way in.
pub(crate) struct Admission {
    budget: Budget,
    reads: Counter,
    writes: Counter,
    batch_size: Histogram,
}

/// Takes calls. Each gets exactly one reply.
pub struct Calls {
    node: Node,
    outbox: Arc<Outbox>,
}

/// Gives replies, in any order. It ends once [`Calls`] is dropped and every call is answered.
pub struct Replies {
    node: Node,
    outbox: Arc<Outbox>,
}

impl Admission {
    /// Calls that the engine has not taken may add up to `bytes`.
    pub fn new(bytes: usize) -> Self {
        Self {
            budget: Budget::new(bytes),
            reads: counter!("skerry_requests_total", "kind" => "read"),
            writes: counter!("skerry_requests_total", "kind" => "write"),
            batch_size: histogram!("skerry_call_batch_size"),
        }
    }

    fn count(&self, calls: &[Call]) {
        let is_write = |call: &&Call| matches!(call.request.mode, Mode::Write(_));
        let writes = calls.iter().filter(is_write).count();
        self.writes.increment(writes as u64);
        self.reads.increment((calls.len() - writes) as u64);
        self.batch_size.record(calls.len() as f64);
    }
}

impl Node {
    /// Opens a stream of calls to this node's own replicas. Nothing on it is forwarded.
    pub fn open_stream(&self) -> (Calls, Replies) {
        let (node, outbox) = (self.clone(), self.outboxes().open());
        let calls = Calls {
            node: node.clone(),
            outbox: Arc::clone(&outbox),
        };
        (calls, Replies { node, outbox })
    }
}

impl Calls {
    /// Validates calls and hands them to the engine, or refuses them if its queue is full. An empty
    /// batch is a ping, which an empty batch of replies answers.
    pub fn submit(&self, calls: Vec<Call>) {
        self.submit_permitted(calls, |_| Ok(()));
    }

    /// As [`Calls::submit`], for the calls that `permit` passes.
    pub(crate) fn submit_permitted(
        &self,
        mut calls: Vec<Call>,
        permit: impl Fn(&Call) -> Result<(), Refusal>,
    ) {
        let Some(first) = calls.first() else {
            return self.outbox.ping();
        };
        self.outbox.expect(calls.len(), first.number);
        let admission = self.node.admission();
        admission.count(&calls);

        let bytes = calls.iter().map(Call::size).sum();
        let Some(charge) = admission.budget.try_take(bytes) else {
            let refuse = |call| refusal(call, Refusal::Overloaded);
            return self.outbox.push(calls.iter().map(refuse));
        };

        let (directory, mut refused) = (self.node.directory(), Vec::new());
        calls.retain(|call| {
            let verdict = check(call, &directory).and_then(|()| permit(call));
            let verdict = verdict.map_err(|why| refused.push(refusal(call, why)));
            verdict.is_ok()
        });
        if !refused.is_empty() {
            self.outbox.push(refused.into_iter());
        }

        self.node.engine().send(Event::Calls {
            stream: self.outbox.stream,
            calls,
            charge,
        });
    }

    pub(crate) fn outbox(&self) -> &Outbox {
        &self.outbox
    }
}

fn check(call: &Call, directory: &Directory) -> Result<(), Refusal> {
    let valid = call.request.validate();
    valid.map_err(|invalid| Refusal::Invalid(invalid.to_string()))?;

    match call.request.action.routing_key() {
        Some(key) if directory.is_dropped(key.namespace()) => Err(Refusal::NoNamespace),
        _ => Ok(()),
    }
}

fn refusal(call: &Call, why: Refusal) -> Reply {
    Reply {
        number: call.number,
        response: Err(why),
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        self.outbox.finish();
    }
}

impl Replies {
    /// The replies that have gathered since the last call.
    pub async fn next(&mut self) -> Option<Vec<Reply>> {
        poll_fn(|context| self.outbox.poll_batch(context)).await
    }

    /// Each batch with the node's name and clock, as a client takes it.
    pub(crate) fn stamped(self) -> impl Stream<Item = wire::Replies> {
        stream::poll_fn(move |context| {
            let stamp = |replies| self.stamp(replies);
            self.outbox.poll_batch(context).map(|it| it.map(stamp))
        })
    }

    fn stamp(&self, replies: Vec<Reply>) -> wire::Replies {
        wire::Replies {
            origin: self.node.origin(),
            clock: self.node.clock(),
            replies,
        }
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        self.node.outboxes().close(&self.outbox);
    }
}

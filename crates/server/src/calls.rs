//! The way of calls into the engine, and of their replies out. A client's gRPC stream and the
//! embedded client both use it.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, Stream};
use futures_util::{FutureExt, StreamExt};
use metrics::{Counter, Histogram, counter, histogram};
use skerry_client::Client;
use skerry_client::raw::{LocalNode, SendCalls};
use skerry_command::wire::Topology;
use skerry_command::{Call, Level, Mode, Refusal, Reply, wire};
use skerry_placement::Directory;
use skerry_router::NodeId;

use crate::budget::{Budget, Shares};
use crate::context::NodeContext;
use crate::peer::LocalPeer;
use crate::replies::ReplyQueue;
use crate::threads::{Event, TransactionWork};

/// This node's own replicas, as a client reaches them. Nothing is forwarded.
#[derive(Clone)]
pub struct LocalReplicas {
    local: Arc<LocalPeer>,
    admission: Arc<Admission>,
}

/// What all of a node's streams share on the way in.
struct Admission {
    budget: Budget,
    reads: Counter,
    writes: Counter,
    batch_size: Histogram,
}

/// Takes calls. Each gets exactly one reply.
pub struct Calls {
    replicas: LocalReplicas,
    queue: Arc<ReplyQueue>,
}

/// Gives replies, in any order. It ends once [`Calls`] is dropped and every call is answered.
pub struct Replies {
    local: Arc<LocalPeer>,
    queue: Arc<ReplyQueue>,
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

impl LocalReplicas {
    pub fn new(local: Arc<LocalPeer>) -> Self {
        let bytes = Shares::of(local.context.config.buffer_memory()).calls;
        let admission = Arc::new(Admission::new(bytes));
        Self { local, admission }
    }

    /// A client of the whole cluster, with every right: check the caller's before using it. It
    /// reaches these replicas with no socket, and the other nodes as a node.
    pub fn client(&self) -> Client {
        let NodeContext { config, dialer, .. } = &*self.local.context;
        Client::builder(config.join.clone())
            .cluster_id(Some(self.local.cluster_id()))
            .credentials(dialer.credentials.clone())
            .embedded_in(Arc::new(self.clone()))
            .memory((config.buffer_memory() / 16) as usize)
            .connect_lazily()
    }

    pub fn open_stream(&self) -> (Calls, Replies) {
        let (local, queue) = (Arc::clone(&self.local), self.local.threads.replies.open());
        let calls = Calls {
            replicas: self.clone(),
            queue: Arc::clone(&queue),
        };
        (calls, Replies { local, queue })
    }

    /// The directory's routes, overlaid with what this node's own replicas know. There are none while
    /// a joining node waits for the directory.
    pub async fn topology(&self) -> Topology {
        let local = &self.local;
        let mut routes = local.threads.engine.ask(|engine, _| engine.leaders()).await;
        let directory = local.directory();
        if directory.cluster().is_none() {
            routes.clear();
        }

        routes.sort_unstable_by_key(|(route, _)| route.group);
        let own = routes.len();
        for route in directory.routes() {
            let found = routes[..own].binary_search_by_key(&route.group, |(it, _)| it.group);
            if !found.is_ok_and(|index| routes[index].0.generation >= route.generation) {
                routes.push((route.clone(), directory.first_leader(route.group)));
            }
        }
        routes.retain(|(route, _)| !directory.is_dropped(route.span.namespace()));

        let namespaces = directory.namespaces();
        Topology {
            origin: local.origin,
            clock: local.threads.clock.cluster(),
            nodes: local.all_addresses(),
            namespaces: namespaces.map(|it| (it.name.clone(), it.id)).collect(),
            routes,
        }
    }
}

impl LocalNode for LocalReplicas {
    fn id(&self) -> NodeId {
        self.local.id()
    }

    fn topology(&self) -> BoxFuture<'_, Topology> {
        Self::topology(self).boxed()
    }

    fn open(&self) -> (SendCalls, BoxStream<'static, wire::Replies>) {
        let (calls, replies) = self.open_stream();
        let send = Box::new(move |batch| calls.submit(batch));
        (send, replies.stamped().boxed())
    }
}

impl Calls {
    /// Validates calls and hands them to the engine or the transaction coordinator, or refuses them if
    /// the queue is full. An empty batch is a ping, which an empty batch of replies answers.
    pub fn submit(&self, calls: Vec<Call>) {
        self.check_and_submit(calls, |_| Ok(()));
    }

    /// As [`Calls::submit`], for the calls that `permit` passes.
    pub(crate) fn check_and_submit(
        &self,
        mut calls: Vec<Call>,
        permit: impl Fn(&Call) -> Result<(), Refusal>,
    ) {
        let Some(first) = calls.first() else {
            return self.queue.ping();
        };
        // How long a watch waits for a change says nothing of the node's speed.
        let waits = first.request.action.waits_after().is_some();
        self.queue
            .expect(calls.len(), (!waits).then_some(first.number));
        let admission = &self.replicas.admission;
        admission.count(&calls);

        let bytes = calls.iter().map(Call::size).sum();
        let Some(mut charge) = admission.budget.try_take(bytes) else {
            let refuse = |call| refusal(call, Refusal::Overloaded);
            return self.queue.push(calls.iter().map(refuse));
        };

        let (directory, mut refused) = (self.replicas.local.directory(), Vec::new());
        calls.retain(|call| {
            let verdict = check(call, &directory).and_then(|()| permit(call));
            let verdict = verdict.map_err(|why| refused.push(refusal(call, why)));
            verdict.is_ok()
        });
        if !refused.is_empty() {
            self.queue.push(refused.into_iter());
        }

        let (threads, stream) = (&self.replicas.local.threads, self.queue.stream);
        let coordinates = directory.level() >= Level::TWO;
        let spanning = calls.extract_if(.., |it| coordinates && it.request.action.spans_tags());
        let spanning = Vec::from_iter(spanning);
        if !spanning.is_empty() {
            let bytes = spanning.iter().map(Call::size).sum::<usize>();
            let _ = threads.transactions.send(TransactionWork::Calls {
                stream,
                calls: spanning,
                charge: charge.split(bytes.min(charge.num_permits())),
            });
        }
        if !calls.is_empty() {
            threads.engine.send(Event::Calls {
                stream,
                calls,
                charge,
            });
        }
    }

    pub(crate) fn queue(&self) -> &ReplyQueue {
        &self.queue
    }
}

fn check(call: &Call, directory: &Directory) -> Result<(), Refusal> {
    call.request.validate()?;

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
        self.queue.finish();
    }
}

impl Replies {
    /// Each batch with the node's name and clock, as a client takes it.
    pub(crate) fn stamped(self) -> impl Stream<Item = wire::Replies> {
        stream::poll_fn(move |context| {
            let stamp = |replies| self.stamp(replies);
            self.queue.poll_batch(context).map(|it| it.map(stamp))
        })
    }

    fn stamp(&self, replies: Vec<Reply>) -> wire::Replies {
        wire::Replies {
            origin: self.local.origin,
            clock: self.local.threads.clock.cluster(),
            replies,
        }
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        self.local.threads.replies.close(&self.queue);
    }
}

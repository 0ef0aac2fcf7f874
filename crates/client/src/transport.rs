//! Carries batches, topologies and operators' requests between the client and nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;
use skerry_command::wire::{self, Origin, Replies, Topology};
use skerry_command::{Call, ClusterId};
use skerry_proto::native::Payload;
use skerry_proto::native::native_client::NativeClient;
use skerry_router::NodeId;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::answers::EndpointAnswers;
use crate::dial::{Dialer, NodeFailure};
use crate::watch::Connections;
use crate::{Error, Result};

/// How long a node has to give its topology before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(100);

/// How long the other endpoints have, once one has answered, to show that it is the odd one out.
const GRACE: Duration = Duration::from_millis(300);

/// How long a node that is starting or joining is waited for, and how often it is asked.
const STARTING_PATIENCE: Duration = Duration::from_secs(2);
const STARTING_PAUSE: Duration = Duration::from_millis(100);

/// Takes a batch of calls for a node, without waiting.
pub type SendCalls = Box<dyn Fn(Vec<Call>) + Send>;

/// The node that a client is embedded in, which it reaches with no socket.
pub trait LocalNode: Send + Sync + 'static {
    /// Its id.
    fn id(&self) -> NodeId;

    /// What it knows of where everything is.
    fn topology(&self) -> BoxFuture<'_, Topology>;

    /// Opens a link. An empty batch of calls must be answered with an empty batch of replies.
    fn open(&self) -> (SendCalls, BoxStream<'static, Replies>);
}

pub(crate) struct Transport {
    pub dialer: Dialer,
    pub local: Option<Arc<dyn LocalNode>>,
    pub watches: Connections,
    seeds: Vec<String>,
    /// The cluster that was named, or else that the seeds belonged to. No other is ever spoken to.
    cluster: OnceLock<ClusterId>,
    book: Mutex<AddressBook>,
}

#[derive(Default)]
struct AddressBook {
    /// The addresses in the last topology.
    nodes: Vec<String>,
    /// Where the next search begins, so that no one node's view is relied on.
    turn: usize,
    /// Connections whose last call went well. One is taken out while it is in use, so one that
    /// fails or hangs is never used again.
    spare: BTreeMap<String, Channel>,
}

impl Transport {
    pub fn new(
        dialer: Dialer,
        mut seeds: Vec<String>,
        cluster: Option<ClusterId>,
        local: Option<Arc<dyn LocalNode>>,
    ) -> Self {
        let mut seen = BTreeSet::new();
        seeds.retain(|seed| seen.insert(seed.clone()));
        Self {
            dialer,
            local,
            watches: Connections::default(),
            seeds,
            cluster: cluster.map_or_else(OnceLock::new, OnceLock::from),
            book: Mutex::default(),
        }
    }

    /// Opens a link. It has failed when its stream gives an error or ends.
    pub fn open(
        self: &Arc<Self>,
        node: NodeId,
        address: String,
    ) -> (SendCalls, BoxStream<'static, Result<Replies>>) {
        if let Some(local) = self.local.as_ref().filter(|local| local.id() == node) {
            let (send, replies) = local.open();
            return (send, replies.map(Ok).boxed());
        }

        // The core bounds what is in flight, and so what this channel holds.
        let (sender, calls) = mpsc::unbounded_channel();
        let send = Box::new(move |calls| drop(sender.send(calls)));
        let replies = Arc::clone(self).exchange(node, address, calls);
        (send, stream::once(replies).try_flatten().boxed())
    }

    async fn exchange(
        self: Arc<Self>,
        node: NodeId,
        address: String,
        calls: mpsc::UnboundedReceiver<Vec<Call>>,
    ) -> Result<BoxStream<'static, Result<Replies>>> {
        let calls = UnboundedReceiverStream::new(calls).map(|calls| Payload {
            version: wire::VERSION,
            bytes: wire::encode(&calls),
        });
        let connection = self.connection(&address).await;
        let mut service = service(connection.map_err(NodeFailure::into_error)?);
        let mut request = self.dialer.request(calls);
        let role = if self.local.is_some() {
            wire::NODE
        } else {
            wire::CLIENT
        };
        (request.metadata_mut()).insert(wire::ROLE, MetadataValue::from_static(role));
        let payloads = message(service.exchange(request).await)?;

        let read = move |payload: Result<Payload, Status>| {
            let payload = payload.map_err(|status| Error::from_status(&status))?;
            let replies: Replies = decode(&payload)?;
            self.check_cluster(replies.origin)?;
            if replies.origin.node != node {
                let text = format!("node {} is at that address now", replies.origin.node);
                return Err(Error::Unavailable(text));
            }
            Ok(replies)
        };
        Ok(payloads.map(read).boxed())
    }

    /// The topology of the node that the client is embedded in, or else of any other.
    pub async fn topology(&self, timeout: Duration) -> Result<Topology> {
        if let Some(local) = &self.local {
            let topology = local.topology().await;
            if !topology.routes.is_empty() {
                self.check_cluster(topology.origin)?;
                self.note_addresses(&topology);
                return Ok(topology);
            }
        }
        Ok(self.find_node(timeout).await?.1)
    }

    /// The address and topology of some node of the cluster.
    pub async fn find_node(&self, timeout: Duration) -> Result<(String, Topology)> {
        let addresses = self.addresses();
        let answers = match self.cluster() {
            Some(_) => self.ask(&addresses, HEAD_START, timeout, |_| true).await,
            None => {
                let is_settled = |answers: &EndpointAnswers| answers.majority().is_some();
                self.ask(&addresses, Duration::ZERO, timeout, is_settled)
                    .await
            }
        };

        let (address, topology) = answers?.swap_remove(0);
        self.check_cluster(topology.origin)?;
        self.note_addresses(&topology);
        Ok((address.to_owned(), topology))
    }

    /// The seeds that answer as nodes of the cluster.
    pub async fn own_endpoints(&self, timeout: Duration) -> Result<Vec<String>> {
        let answers = self.ask(&self.seeds, Duration::ZERO, timeout, |_| false);
        let answers = answers.await?.into_iter();
        Ok(answers.map(|(address, _)| address.to_owned()).collect())
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.cluster.get().copied()
    }

    /// Asks for topologies, each address `stagger` after the last, until the answers are `enough`.
    /// A node that is down or frozen delays that by [`GRACE`] at most.
    async fn ask<'a>(
        &self,
        addresses: &'a [String],
        stagger: Duration,
        timeout: Duration,
        enough: fn(&EndpointAnswers) -> bool,
    ) -> Result<Vec<(&'a str, Topology)>> {
        let mut deadline = deadline_after(timeout);
        let patience = deadline_after(STARTING_PATIENCE.min(timeout / 2));
        let mut answers = EndpointAnswers::new(addresses);
        let mut untried = addresses.iter();
        let mut asked = FuturesUnordered::new();

        while Instant::now() < deadline {
            let mut until = deadline;
            if let Some(address) = untried.next() {
                asked.push(async move { (address, self.topology_by(address, patience).await) });
                if stagger.is_zero() {
                    continue;
                }
                until = until.min(Instant::now() + stagger);
            }

            let (address, answer) = match timeout_at(until, asked.next()).await {
                Ok(Some(answered)) => answered,
                Ok(None) => break,
                Err(_) => continue,
            };
            let has_topology = answer.is_ok();
            // Another cluster may not know these credentials, so a denial is no last word either.
            if has_topology || matches!(answer, Err(NodeFailure::Other(Error::Denied(_)))) {
                deadline = deadline.min(Instant::now() + GRACE);
            }
            answers.note(address, answer);
            if has_topology && enough(&answers) {
                break;
            }
        }

        // A client that has connected keeps trying, since certificates are replaced as it runs.
        let is_new = self.local.is_none() && self.book().nodes.is_empty();
        match answers.tls_refusal() {
            Some(refusal) if is_new => Err(refusal),
            _ => answers.conclude(),
        }
    }

    /// Asks again, until `patience` ends, while the node takes connections but cannot yet answer.
    async fn topology_by(&self, address: &str, patience: Instant) -> Result<Topology, NodeFailure> {
        loop {
            match self.topology_at(address).await {
                Err(NodeFailure::Other(Error::OutcomeUnknown(_))) if Instant::now() < patience => {
                    tokio::time::sleep(STARTING_PAUSE).await;
                }
                ended => return ended,
            }
        }
    }

    async fn topology_at(&self, address: &str) -> Result<Topology, NodeFailure> {
        let channel = self.connection(address).await?;
        let topology = self.topology_over(address, channel.clone()).await?;
        self.book().spare.insert(address.to_owned(), channel);
        Ok(topology)
    }

    /// The topology of the node at the end of a connection, if that serves the client's cluster.
    pub async fn topology_over(
        &self,
        address: &str,
        channel: Channel,
    ) -> Result<Topology, NodeFailure> {
        let request = self.dialer.request(Payload {
            version: wire::VERSION,
            ..Payload::default()
        });
        let response = service(channel).routes(request).await;
        if let Err(status) = &response
            && let Some(failure) = self.dialer.diagnose(address, status).await
        {
            return Err(failure);
        }
        let topology: Topology = decode(&message(response)?)?;

        if self.cluster().is_some() {
            self.check_cluster(topology.origin)?;
        }
        if topology.routes.is_empty() {
            return Err(Error::Unavailable("it is still joining".to_owned()).into());
        }
        Ok(topology)
    }

    pub async fn call_at<R, T, Called>(
        &self,
        address: &str,
        timeout: Duration,
        message: R,
        call: impl FnOnce(Channel, Request<R>) -> Called,
    ) -> Result<T, Status>
    where
        Called: Future<Output = Result<Response<T>, Status>>,
    {
        let deadline = deadline_after(timeout);
        let silence = || format!("{address} has not answered within {timeout:?}");
        let connection = timeout_at(deadline, self.connection(address)).await;
        let connection = connection.map_err(|_| Status::aborted(silence()))?;
        let unsent = |failure| match failure {
            NodeFailure::Tls(mismatch) => {
                Status::unauthenticated(format!("cannot connect to {address}: {mismatch}"))
            }
            NodeFailure::Other(error) => Status::aborted(error.cause()),
        };
        let channel = connection.map_err(unsent)?;

        let mut request = self.dialer.request(message);
        request.set_timeout(deadline.saturating_duration_since(Instant::now()));
        let response = timeout_at(deadline, call(channel.clone(), request)).await;
        let response = response.map_err(|_| Status::deadline_exceeded(silence()))?;
        if let Err(status) = &response
            && let Ok(Some(failure)) =
                timeout_at(deadline, self.dialer.diagnose(address, status)).await
        {
            return Err(unsent(failure));
        }

        let response = response?;
        self.book().spare.insert(address.to_owned(), channel);
        Ok(response.into_inner())
    }

    async fn connection(&self, address: &str) -> Result<Channel, NodeFailure> {
        let spare = self.book().spare.remove(address);
        match spare {
            Some(channel) => Ok(channel),
            None => self.dialer.dial(address).await,
        }
    }

    fn check_cluster(&self, origin: Origin) -> Result<()> {
        let theirs = ClusterId(origin.cluster);
        match *self.cluster.get_or_init(|| theirs) {
            ours if ours == theirs => Ok(()),
            ours => Err(Error::Unavailable(format!(
                "it belongs to another cluster, {theirs}, and not to {ours}"
            ))),
        }
    }

    /// The seeds and the known nodes, beginning with a different one each time.
    fn addresses(&self) -> Vec<String> {
        let mut book = self.book();
        let mut addresses = self.seeds.clone();
        let others = book.nodes.iter().filter(|node| !self.seeds.contains(node));
        addresses.extend(others.cloned());

        let first = book.turn.checked_rem(addresses.len()).unwrap_or(0);
        addresses.rotate_left(first);
        book.turn += 1;
        addresses
    }

    fn note_addresses(&self, topology: &Topology) {
        let addresses = topology.nodes.iter().map(|(_, address)| address.clone());
        self.book().nodes = addresses.collect();
    }

    fn book(&self) -> MutexGuard<'_, AddressBook> {
        self.book.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn service(channel: Channel) -> NativeClient<Channel> {
    NativeClient::new(channel).max_decoding_message_size(wire::MAX_ANSWER_BYTES)
}

fn message<T>(response: Result<Response<T>, Status>) -> Result<T> {
    let response = response.map_err(|status| Error::from_status(&status))?;
    Ok(response.into_inner())
}

fn decode<T: DeserializeOwned>(payload: &Payload) -> Result<T> {
    let decoded = wire::decode(payload.version, &payload.bytes);
    decoded.map_err(|error| Error::Unavailable(error.to_string()))
}

/// A timeout may be `Duration::MAX`, which no instant can hold.
pub(crate) fn deadline_after(timeout: Duration) -> Instant {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);
    Instant::now() + timeout.min(YEAR)
}

//! The client as Skerry's own crates use it: any action, at any group. It may change in any release.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use skerry_command::wire::Topology;
use skerry_command::{Action, ClusterId, Outcome};
use skerry_router::{GroupId, NamespaceId, NodeId, RouteTable};
use tokio::sync::{mpsc, oneshot};
use tonic::transport::Channel;
use tonic::{Request, Status};

pub use crate::core::{Served, Submission, Target};
use crate::driver::{DriverMessage, Responder};
pub use crate::endpoint::{addresses, split_scheme};
pub use crate::error::root_cause;
pub use crate::transport::{LocalNode, SendCalls};
use crate::{Client, Error, Result};

/// With `CLUSTER/ID`, it names a watch's cluster and namespace in place of the request's field.
pub const NAMESPACE_HEADER: &str = "skerry-namespace-id";

/// The one denial that passes by itself. A watch outlasts it.
pub const TOO_MANY_LOGINS: &str =
    "too many logins have failed or are waiting; try again in a few seconds";

/// A request that is under way. Dropping it does not call the request off.
#[must_use = "the request's result is lost unless this is awaited"]
pub struct Response<T = Outcome> {
    receiver: oneshot::Receiver<Result<Served>>,
    read: fn(Outcome) -> Result<T>,
}

impl Response {
    fn refused(error: Error) -> Self {
        let (responder, receiver) = oneshot::channel();
        drop(responder.send(Err(error)));
        Self { receiver, read: Ok }
    }

    /// Gives the leader too.
    #[doc(hidden)]
    pub async fn served(self) -> Result<Served> {
        self.receiver.await.unwrap_or_else(|_| Err(stopped()))
    }

    pub(crate) fn read_with<T>(self, read: fn(Outcome) -> Result<T>) -> Response<T> {
        Response {
            receiver: self.receiver,
            read,
        }
    }
}

impl<T> Future for Response<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let received = ready!(Pin::new(&mut self.receiver).poll(context));
        let result = received.unwrap_or_else(|_| Err(stopped()));
        Poll::Ready(result.and_then(|(outcome, _)| (self.read)(outcome)))
    }
}

impl<T> fmt::Debug for Response<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Response").finish_non_exhaustive()
    }
}

pub(crate) const STOPPED: &str = "the runtime that the client was made in has shut down";

fn stopped() -> Error {
    Error::OutcomeUnknown(STOPPED.to_owned())
}

#[doc(hidden)]
impl Client {
    /// Starts a request at once. Requests to one group are first sent in the order submitted.
    pub fn submit(&self, submission: Submission) -> Response {
        let (responder, receiver) = oneshot::channel();
        self.tell_driver(DriverMessage::Submit(submission, Responder::Own(responder)));
        Response { receiver, read: Ok }
    }

    /// As [`Client::submit`], with the result sent to a queue, under a tag.
    pub fn submit_to(
        &self,
        submission: Submission,
        results: &mpsc::UnboundedSender<(usize, Result<Served>)>,
        tag: usize,
    ) {
        let responder = Responder::Shared(results.clone(), tag);
        self.tell_driver(DriverMessage::Submit(submission, responder));
    }

    /// Starts an action at the leader of the group that owns its keys.
    pub fn run(&self, action: Action) -> Response {
        self.submit(Submission::new(action, self.timeout))
    }

    /// As [`Client::run`], for what an application has put together.
    pub(crate) fn run_write(&self, action: Action) -> Response {
        match action.validate_for_application() {
            Ok(()) => self.run(action),
            Err(invalid) => Response::refused(invalid.into()),
        }
    }

    /// Starts a read at any replica of the group that owns its keys.
    pub fn run_stale(&self, action: Action) -> Response {
        self.submit(Submission {
            stale: true,
            ..Submission::new(action, self.timeout)
        })
    }

    /// Starts an action at the leader of a group.
    pub fn run_in(&self, group: GroupId, action: Action) -> Response {
        self.submit(Submission {
            target: Target::Group(group),
            ..Submission::new(action, self.timeout)
        })
    }

    /// Starts a stale read at one replica.
    pub fn run_at(&self, group: GroupId, node: NodeId, action: Action) -> Response {
        self.submit(Submission {
            target: Target::Replica(group, node),
            stale: true,
            ..Submission::new(action, self.timeout)
        })
    }

    /// The address of some node that is up, and those of the other nodes that it knows.
    pub async fn find_node(&self) -> Result<(String, Vec<String>)> {
        let (found, topology) = self.transport.find_node(self.timeout).await?;
        let addresses = topology.nodes.into_iter().map(|(_, address)| address);
        let others = addresses.filter(|address| *address != found).collect();
        Ok((found, others))
    }

    /// Makes one unary call of any service at an address, with the client's credentials and timeout.
    /// The status is `ABORTED` if it could not be sent, or `UNAUTHENTICATED` if TLS is the cause.
    pub async fn call_at<R, T, Called>(
        &self,
        address: &str,
        message: R,
        call: impl FnOnce(Channel, Request<R>) -> Called,
    ) -> Result<T, Status>
    where
        Called: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        (self.transport.call_at(address, self.timeout, message, call)).await
    }

    /// Fetches what one node now knows of where everything is, and learns from it.
    pub async fn topology(&self) -> Result<Arc<Topology>> {
        let topology = Arc::new(self.transport.topology(self.timeout).await?);
        self.tell_driver(DriverMessage::Learn(Arc::clone(&topology)));
        Ok(topology)
    }

    /// The endpoints that answer as nodes of the client's cluster.
    pub async fn own_endpoints(&self) -> Result<Vec<String>> {
        self.transport.own_endpoints(self.timeout).await
    }

    /// The id of the cluster that the client keeps to, once it has connected.
    pub fn cluster_id(&self) -> Option<ClusterId> {
        self.transport.cluster()
    }

    /// The newest routes that the client has heard of, those of dropped namespaces included.
    pub async fn routes(&self) -> Result<RouteTable> {
        let (responder, receiver) = oneshot::channel();
        self.tell_driver(DriverMessage::Routes(responder));
        let routes = receiver.await;
        routes.map_err(|_| Error::Unavailable(STOPPED.to_owned()))
    }

    /// The namespace that this handle works in.
    pub fn namespace_id(&self) -> NamespaceId {
        self.namespace
    }

    /// A handle on the same connections that works in another namespace.
    pub fn with_namespace_id(&self, namespace: NamespaceId) -> Self {
        Self {
            namespace,
            ..self.clone()
        }
    }

    /// How long this handle's requests keep trying.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(crate) fn tell_driver(&self, command: DriverMessage) {
        // If the driver is gone, so is the command's responder, which tells the caller.
        drop(self.commands.send(command));
    }
}

//! Serves `--listen`. Every request passes here before it reaches a service.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use skerry_admin::NOT_A_MEMBER;
use skerry_command::wire;
use skerry_tls::Holder;
use tokio::sync::Notify;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;

use crate::access::{Caller, Denied, Guard, Session};
use crate::budget::{Budget, Shares};
use crate::context::NodeContext;
use crate::lifecycle::Busy;
use crate::net::{
    Accepted, CONNECTION_WINDOW, ConnectionSlot, FRAME_BYTES, Intake, STREAM_WINDOW, WhenFull,
    outflow,
};
use crate::sync::lock;

const STREAMS: u32 = 1280;

/// How many of a connection's streams may be watches. Past [`STREAMS`], a client holds its calls back
/// in silence, so watches must never take them all.
pub const WATCHES: usize = 1000;

/// How many calls may be cancelled before the node has looked at them. Past it the connection is
/// closed, and all its other calls fail. Each call that times out while the node is paused counts.
const CANCELLED_STREAMS: usize = 16 * STREAMS as usize;
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// A client that reads none of its replies for this long loses its connection.
pub const READ_TIMEOUT: Duration = Duration::from_secs(10);

const TOO_MANY_CLIENTS: &str = "the node has as many clients as it can take; close the connections that are \
    not in use, or try another node";

/// Closes the connection that a request came on, which frees all that is buffered for it.
#[derive(Clone, Default)]
pub struct Hangup(Arc<Notify>);

impl Hangup {
    pub fn hang_up(&self) {
        self.0.notify_one();
    }
}

/// The room for watches on the connection that a request came on.
#[derive(Clone)]
pub struct WatchSlots(pub Budget);

/// Whom a request's method is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Audience {
    /// `skerry init`, which comes before there are any users.
    Founder,
    /// Nodes that may not be members yet.
    Applicants,
    Peers,
    /// The Rust client.
    Native,
    /// `skerry.v1`.
    Public,
    /// Anyone, even without credentials.
    Health,
    /// `skerry.admin.v1`.
    Operators,
    /// Reflection.
    Tools,
}

impl Audience {
    fn of(path: &str) -> Self {
        match path.split('/').nth(1).unwrap_or_default() {
            _ if path == "/skerry.admin.v1.Admin/Init" => Self::Founder,
            "skerry.peer.Bootstrap" => Self::Applicants,
            "skerry.peer.Peer" => Self::Peers,
            "skerry.native.Native" => Self::Native,
            "skerry.admin.v1.Admin" => Self::Operators,
            "grpc.health.v1.Health" => Self::Health,
            service if service.starts_with("skerry.v1.") => Self::Public,
            _ => Self::Tools,
        }
    }
}

/// The services behind `--listen`.
pub struct GrpcServer {
    context: Arc<NodeContext>,
    first_services: Routes,
    member: OnceLock<(Arc<Guard>, Routes)>,
    intake: Budget,
    outflow: Budget,
}

struct Connection {
    session: Session,
    hangup: Hangup,
    watches: WatchSlots,
    slot: Arc<ConnectionSlot>,
    /// A stopping node waits for its clients. It does not wait for its peers, whose links must
    /// last until the clients are done.
    busy: Mutex<Option<Busy>>,
}

impl GrpcServer {
    pub fn new(first_services: Routes, context: &Arc<NodeContext>) -> Arc<Self> {
        let shares = Shares::of(context.config.buffer_memory());
        Arc::new(Self {
            context: Arc::clone(context),
            first_services: first_services.prepare(),
            member: OnceLock::new(),
            intake: Budget::new(shares.intake),
            outflow: Budget::new(shares.replies),
        })
    }

    /// Begins to offer the services of a member.
    pub fn open(&self, guard: Arc<Guard>, services: Routes) {
        self.member.get_or_init(|| (guard, services.prepare()));
    }

    /// Serves one connection to its end.
    pub async fn serve(self: Arc<Self>, accepted: Accepted) {
        let connection = Arc::new(Connection {
            session: Session::new(accepted.caller, accepted.from),
            hangup: Hangup::default(),
            watches: WatchSlots(Budget::new(WATCHES)),
            slot: accepted.slot,
            busy: Mutex::new(Some(self.context.lifecycle.busy())),
        });
        let service = service_fn(|request| {
            let (server, connection) = (Arc::clone(&self), Arc::clone(&connection));
            async move {
                let response = server.pass(request, &connection).await;
                Ok::<_, Infallible>(response.unwrap_or_else(Status::into_http))
            }
        });

        let mut serving = pin!(
            http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .auto_date_header(false)
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .max_frame_size(FRAME_BYTES)
                .max_concurrent_streams(STREAMS)
                .max_pending_accept_reset_streams(CANCELLED_STREAMS)
                // Counted over a connection's whole life, so any limit is met in the end.
                .max_local_error_reset_streams(None)
                .keep_alive_interval(PING_INTERVAL)
                .keep_alive_timeout(PING_TIMEOUT)
                .serve_connection(TokioIo::new(accepted.socket), service)
        );
        tokio::select! {
            biased;
            _ = &mut serving => return,
            () = connection.hangup.0.notified() => return,
            () = self.context.lifecycle.closing() => {}
        }

        // The client is told to take new requests elsewhere, and gets the answers to its old ones.
        serving.as_mut().graceful_shutdown();
        tokio::select! {
            _ = serving => {}
            () = connection.hangup.0.notified() => {}
        }
    }

    async fn pass(
        &self,
        mut request: Request<Incoming>,
        connection: &Connection,
    ) -> Result<Response<Body>, Status> {
        let audience = Audience::of(request.uri().path());
        self.check_certificate(audience, connection.session.certified())?;
        connection.slot.touch();
        if matches!(audience, Audience::Founder | Audience::Applicants) {
            return Ok(call(&self.first_services, request).await);
        }

        let (guard, services) = self
            .member
            .get()
            .filter(|(guard, _)| {
                matches!(audience, Audience::Peers | Audience::Health) || guard.is_ready()
            })
            .ok_or_else(|| not_a_member(audience, request.uri().path()))?;
        let is_stream = matches!(audience, Audience::Native | Audience::Public)
            && request.uri().path().ends_with("/Exchange");
        let is_watch = request.uri().path() == "/skerry.v1.Store/Watch";
        let (caller, when_full) = match audience {
            Audience::Peers => {
                *lock(&connection.busy) = None;
                connection.slot.keep();
                return Ok(call(services, request).await);
            }
            Audience::Health => (Caller::default(), WhenFull::Refuse),
            _ => {
                let caller = connection.session.caller(guard, request.headers()).await;
                let caller = caller.map_err(|denied| match denied {
                    // A dead node's watchers all log in at once, and must not take this as final.
                    Denied::TooManyLogins if is_watch => Status::unavailable(denied.to_string()),
                    _ => denied.into(),
                })?;
                if is_stream
                    && audience == Audience::Native
                    && self.is_from_node(&request, connection)
                {
                    connection.slot.keep();
                    request.extensions_mut().insert(FromNode);
                } else if (is_stream || audience == Audience::Public)
                    && !connection.slot.claim_client_slot()
                {
                    return Err(Status::aborted(TOO_MANY_CLIENTS));
                }
                // A public stream may share its connection, whose window it would fill by waiting.
                match audience {
                    Audience::Native if is_stream => (caller, WhenFull::Wait),
                    _ => (caller, WhenFull::Refuse),
                }
            }
        };
        request.extensions_mut().insert(caller);
        if is_stream {
            request.extensions_mut().insert(self.outflow.clone());
            request.extensions_mut().insert(connection.hangup.clone());
        } else if is_watch {
            request.extensions_mut().insert(connection.watches.clone());
            request.extensions_mut().insert(connection.hangup.clone());
        }

        let held = Arc::default();
        let request = request.map(|body| Intake::new(body, &self.intake, when_full, &held));
        let response = call(services, request).await;
        match audience {
            Audience::Public if !is_stream => outflow::charge(response, &self.outflow).await,
            _ => Ok(response),
        }
    }

    fn is_from_node(&self, request: &Request<Incoming>, connection: &Connection) -> bool {
        match self.context.config.certs_dir {
            Some(_) => connection.session.certified().holder() == Some(&Holder::Node),
            None => (request.headers().get(wire::ROLE)).is_some_and(|role| role == wire::NODE),
        }
    }

    /// No user's certificate or password, and not even the administrator's, opens the protocols
    /// between nodes.
    fn check_certificate(&self, audience: Audience, caller: &Caller) -> Result<(), Status> {
        if self.context.config.certs_dir.is_none() {
            return Ok(());
        }
        match (audience, caller.holder()) {
            (_, Some(Holder::Node)) | (Audience::Founder, Some(Holder::Administrator)) => Ok(()),
            (Audience::Founder, _) => Err(Status::permission_denied(
                "only the administrator may initialise a cluster; give a --certs-dir with admin.crt",
            )),
            (Audience::Applicants | Audience::Peers, _) => Err(Status::permission_denied(
                "this service is for nodes, which prove themselves with a node certificate",
            )),
            _ => Ok(()),
        }
    }
}

/// Marks a stream that the client inside another node has opened.
#[derive(Clone, Copy)]
pub struct FromNode;

async fn call<B>(services: &Routes, request: Request<B>) -> Response<Body>
where
    Routes: tower::Service<Request<B>, Response = Response<Body>, Error = Infallible>,
{
    let Ok(response) = services.clone().oneshot(request).await;
    response
}

fn not_a_member(audience: Audience, path: &str) -> Status {
    match audience {
        // The operation may be going on all the same.
        _ if path == "/skerry.admin.v1.Admin/PollOperation" => Status::unavailable(NOT_A_MEMBER),
        // Only this status tells a public caller that its write was not done.
        Audience::Public | Audience::Operators => Status::aborted(NOT_A_MEMBER),
        _ => Status::unavailable(NOT_A_MEMBER),
    }
}

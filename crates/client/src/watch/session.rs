//! One watch, over as many streams as it takes.

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use skerry_command::{Scan, Timestamp, wire};
use skerry_proto::v1::store_client::StoreClient;
use skerry_proto::v1::watch_request::Begin;
use skerry_proto::v1::{self, WatchRequest, WatchResponse};
use skerry_router::Span;
use tokio::time::{sleep, timeout, timeout_at};
use tonic::{Code, Status, Streaming};

use super::connections::Connection;
use super::{Changes, Event, EventKind, OnInterruption};
use crate::entry::system_time;
use crate::raw::{NAMESPACE_HEADER, TOO_MANY_LOGINS};
use crate::transport::deadline_after;
use crate::{Client, Error, Result};

/// A node sends progress every 5 seconds. The connection's pings notice a frozen one well before this.
const SILENCE: Duration = Duration::from_secs(20);
/// The pause after a failed attempt doubles between these.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Session {
    client: Client,
    /// It holds the last token, once there is one.
    request: WatchRequest,
    on_interruption: Option<OnInterruption>,
    stream: Option<(Streaming<WatchResponse>, Arc<Connection>)>,
    /// The addresses that have failed it since it last had a batch that was not a stream's first.
    tried: Vec<String>,
    pause: Duration,
}

enum Failure {
    Final(Error),
    /// Another attempt may work.
    Passing(String),
}

impl Session {
    pub fn new(
        client: Client,
        request: WatchRequest,
        on_interruption: Option<OnInterruption>,
    ) -> Self {
        Self {
            client,
            request,
            on_interruption,
            stream: None,
            tried: Vec::new(),
            pause: FIRST_PAUSE,
        }
    }

    /// The first batch, within the client's timeout.
    pub async fn begin(&mut self) -> Result<Changes> {
        let deadline = deadline_after(self.client.timeout);
        let mut cause = "no node has begun the watch in time".to_owned();
        let opened = timeout_at(deadline, self.open(&mut cause)).await;
        opened.unwrap_or(Err(Error::Unavailable(cause)))
    }

    /// The next batch, however long it takes.
    pub async fn next(&mut self) -> Result<Changes> {
        let (stream, connection) = self.stream.as_mut().expect("the watch has begun");
        let mut cause = match receive(stream, connection).await {
            Ok(response) => {
                self.tried.clear();
                self.pause = FIRST_PAUSE;
                return self.take(response);
            }
            Err(Failure::Final(error)) => return Err(error),
            Err(Failure::Passing(cause)) => cause,
        };

        self.stream = None;
        if let Some(tell) = &self.on_interruption {
            tell(&cause);
        }
        self.back_off().await;
        // Boxed, so that a watch takes no room for it meanwhile.
        Box::pin(self.open(&mut cause)).await
    }

    /// Tries until some node gives a first batch, and keeps the last failure in `cause`.
    async fn open(&mut self, cause: &mut String) -> Result<Changes> {
        loop {
            match self.attempt().await {
                Ok(response) => return self.take(response),
                Err(Failure::Final(error)) => return Err(error),
                Err(Failure::Passing(why)) => *cause = why,
            }
            self.back_off().await;
        }
    }

    async fn back_off(&mut self) {
        sleep(self.pause.mul_f64(0.5 + fastrand::f64())).await;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
    }

    async fn attempt(&mut self) -> Result<WatchResponse, Failure> {
        let (transport, span) = (&self.client.transport, self.span());
        let chosen = transport.watches.choose(transport, &span, &mut self.tried);
        let connection = chosen.await.map_err(|error| match error {
            Error::Denied(text) if text.contains(TOO_MANY_LOGINS) => Failure::Passing(text),
            Error::Denied(_) | Error::Invalid(_) => Failure::Final(error),
            error => Failure::Passing(error.cause()),
        })?;
        let channel = connection.channel().await;
        let channel = channel.map_err(|error| broken(&connection, &error.cause()))?;

        let cluster = transport.cluster().expect("a node has been found");
        let namespace = format!("{cluster}/{}", self.client.namespace.0);
        let mut request = transport.dialer.request(self.request.clone());
        (request.metadata_mut()).insert(NAMESPACE_HEADER, namespace.parse().expect("it is ASCII"));

        let mut store = StoreClient::new(channel).max_decoding_message_size(wire::MAX_ANSWER_BYTES);
        let mut stream = heard(store.watch(request), &connection).await?.into_inner();
        let first = receive(&mut stream, &connection).await?;
        self.stream = Some((stream, connection));
        Ok(first)
    }

    fn span(&self) -> Span {
        let (namespace, request) = (self.client.namespace, &self.request);
        let end = request.end.as_deref();
        match &request.key {
            Some(key) => Scan::of_key(self.client.key(key)).span,
            None => Scan::new(namespace, &request.prefix, &request.start, end).span,
        }
    }

    fn take(&mut self, response: WatchResponse) -> Result<Changes> {
        self.request.begin = Some(Begin::Token(response.token.clone()));
        let events = response.events.into_iter().map(event);
        Ok(Changes {
            events: events.collect::<Result<_>>()?,
            token: response.token,
            is_listing: response.listing,
        })
    }
}

async fn receive(
    stream: &mut Streaming<WatchResponse>,
    connection: &Connection,
) -> Result<WatchResponse, Failure> {
    let response = heard(stream.message(), connection).await?;
    response.ok_or_else(|| broken(connection, "it closed the stream"))
}

/// Waits for a node's next word, and reads a status by the scheme of `Watch`.
async fn heard<T>(
    word: impl Future<Output = Result<T, Status>>,
    connection: &Connection,
) -> Result<T, Failure> {
    let word = timeout(SILENCE, word).await;
    let status = match word.map_err(|_| broken(connection, "it has gone silent"))? {
        Ok(word) => return Ok(word),
        Err(status) => status,
    };
    // A status with a source is not the node's own.
    if let Some(source) = status.source() {
        return Err(broken(connection, &crate::error::root_cause(source)));
    }

    let text = status.message().to_owned();
    Err(Failure::Final(match status.code() {
        Code::InvalidArgument => Error::Invalid(text),
        Code::OutOfRange => Error::HistoryLost(text),
        Code::FailedPrecondition => Error::NoHistory(text),
        Code::NotFound => Error::NoNamespace(text),
        Code::Unauthenticated | Code::PermissionDenied => Error::Denied(text),
        Code::Unimplemented => Error::NoHistory(format!(
            "the node at {} runs a release that has no watches; upgrade every node, and run \
             `skerry upgrade finalize`",
            connection.address
        )),
        _ => return Err(passing(connection, &text)),
    }))
}

fn broken(connection: &Connection, cause: &str) -> Failure {
    connection.retire();
    passing(connection, cause)
}

fn passing(connection: &Connection, cause: &str) -> Failure {
    Failure::Passing(format!("{} ({cause})", connection.address))
}

fn event(event: v1::Event) -> Result<Event> {
    let kind = match event.kind() {
        v1::event::Kind::Put => EventKind::Put,
        v1::event::Kind::Delete => EventKind::Delete,
        v1::event::Kind::Expire => EventKind::Expire,
        v1::event::Kind::Unspecified => {
            let text = "the node sent an event of an unknown kind; upgrade this client";
            return Err(Error::Invalid(text.to_owned()));
        }
    };
    Ok(Event {
        kind,
        key: event.key,
        value: event.value,
        version: event.version,
        expires_at: event.expires_at.map(Timestamp).map(system_time),
    })
}

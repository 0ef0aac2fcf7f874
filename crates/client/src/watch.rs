//! Follows the changes to keys, through the loss of any node.

mod connections;
mod session;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use skerry_proto::v1::WatchRequest;
use skerry_proto::v1::watch_request::Begin;

pub(crate) use self::connections::Connections;
use self::session::Session;
use crate::{Client, Error, Result};

/// Hears why a watch has been interrupted.
type OnInterruption = Arc<dyn Fn(&str) + Send + Sync>;

/// What to watch, from [`Client::watch`]. Awaiting it gives the [`Watch`] once that has begun, or an
/// error if it cannot begin within the client's timeout.
#[derive(Clone)]
#[must_use = "a watch begins only when this is awaited"]
pub struct WatchBuilder {
    client: Client,
    request: WatchRequest,
    initial: bool,
    token: Option<String>,
    on_interruption: Option<OnInterruption>,
}

/// A stream of every change to some keys, each exactly once. Changes to keys that share a tag come in
/// order, and nothing is promised of the order between tags.
///
/// It resumes by itself at any node, for as long as that takes. So an error is final, and the stream
/// ends after it. After [`Error::HistoryLost`], watch again with [`WatchBuilder::initial`].
///
/// The first batch has no events. A watch that is not read holds up no other, and no write.
#[must_use = "a watch ends when it is dropped"]
pub struct Watch(BoxStream<'static, Result<Changes>>);

/// One batch of a watch. With no events it is progress, which comes every few seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// A command's changes to one tag are never parted.
    pub events: Vec<Event>,
    /// Given to [`WatchBuilder::after`], it yields exactly the events that follow these.
    pub token: String,
    /// More of the [initial](WatchBuilder::initial) keys are to come.
    pub is_listing: bool,
}

/// One change to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// The key.
    pub key: Bytes,
    /// Empty unless it was a put.
    pub value: Bytes,
    /// A put's is that of [`Entry::version`](crate::Entry::version). It rises with each event of a key.
    pub version: u64,
    /// When a put's key expires, if ever.
    pub expires_at: Option<SystemTime>,
}

/// What happened to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    /// It was written, or its expiry was changed.
    Put,
    /// It was deleted.
    Delete,
    /// It had expired, and has now been swept away.
    Expire,
}

impl Client {
    /// Prepares a watch of every key of the namespace, from now on. Narrow it, and then await it.
    /// The namespace must keep a history, or the error is [`Error::NoHistory`].
    ///
    /// ```no_run
    /// # async fn example(client: skerry_client::Client) -> skerry_client::Result<()> {
    /// let mut watch = client.watch().prefix("config/").initial().await?;
    /// while let Some(changes) = watch.next().await {
    ///     for event in changes?.events {
    ///         println!("{:?} {:?}", event.kind, event.key);
    ///     }
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn watch(&self) -> WatchBuilder {
        WatchBuilder {
            client: self.clone(),
            request: WatchRequest::default(),
            initial: false,
            token: None,
            on_interruption: None,
        }
    }
}

impl WatchBuilder {
    /// Only this key. It does not go with a prefix or a range.
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.request.key = Some(Bytes::copy_from_slice(key.as_ref()));
        self
    }

    /// Only the keys that begin with `prefix`.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.request.prefix = Bytes::copy_from_slice(prefix.as_ref());
        self
    }

    /// Only the keys from this one on.
    pub fn from(mut self, key: impl AsRef<[u8]>) -> Self {
        self.request.start = Bytes::copy_from_slice(key.as_ref());
        self
    }

    /// Only the keys before this one.
    pub fn to(mut self, key: impl AsRef<[u8]>) -> Self {
        self.request.end = Some(Bytes::copy_from_slice(key.as_ref()));
        self
    }

    /// Begins with the present keys, as puts. Their changes follow with no gap and no repeat.
    pub fn initial(mut self) -> Self {
        self.initial = true;
        self
    }

    /// Goes on after the batch that had this token, in a watch of the same keys. That includes any
    /// initial keys which were still to come, so it does not go with [`WatchBuilder::initial`].
    pub fn after(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Has `tell` hear the cause each time that the watch loses its node. The next batch shows that it
    /// has resumed.
    pub fn on_interruption(mut self, tell: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.on_interruption = Some(Arc::new(tell));
        self
    }

    async fn begin(mut self) -> Result<Watch> {
        self.request.begin = match (self.initial, self.token) {
            (initial, None) => Some(Begin::Initial(initial)),
            (false, Some(token)) => Some(Begin::Token(token)),
            (true, Some(_)) => {
                let text = "both the initial keys and a token were asked for; give only the token, \
                            which goes on with any initial keys that were still to come";
                return Err(Error::Invalid(text.to_owned()));
            }
        };
        let mut session = Session::new(self.client, self.request, self.on_interruption);
        let first = session.begin().await?;

        let rest = stream::try_unfold(session, |mut session| async {
            Ok(Some((session.next().await?, session)))
        });
        Ok(Watch(stream::iter([Ok(first)]).chain(rest).fuse().boxed()))
    }
}

impl IntoFuture for WatchBuilder {
    type Output = Result<Watch>;
    type IntoFuture = BoxFuture<'static, Result<Watch>>;

    fn into_future(self) -> Self::IntoFuture {
        self.begin().boxed()
    }
}

impl Watch {
    /// The next batch, with no need to import a trait for streams. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<Result<Changes>> {
        self.0.next().await
    }
}

impl Stream for Watch {
    type Item = Result<Changes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for WatchBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("WatchBuilder")
            .field("request", &self.request)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Watch").finish_non_exhaustive()
    }
}

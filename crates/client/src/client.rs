//! The handle that applications hold, and its operations on single keys.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use skerry_command::{self as command, Action, Answer, ExpiryGuard, Operation, Outcome, Verb};
use skerry_router::{Key, NamespaceId};
use tokio::sync::mpsc;

use crate::driver::DriverMessage;
use crate::transport::Transport;
use crate::write::{read_appended, read_existed, read_incremented, read_version};
use crate::{
    Appended, Builder, Delete, Entry, Error, Expiry, Incremented, Metadata, Result, Write,
};

/// How often a name is looked up before it is taken not to exist, and the pause between. A node
/// hears of a new namespace a moment after it is made.
const LOOKUPS: u32 = 3;
const LOOKUP_PAUSE: Duration = Duration::from_millis(50);

/// A handle on one namespace of a cluster.
///
/// Clones are cheap and share their connections. Make one client and use it from many tasks: calls
/// that are under way together travel in one batch.
#[derive(Clone)]
pub struct Client {
    pub(crate) commands: mpsc::UnboundedSender<DriverMessage>,
    pub(crate) transport: Arc<Transport>,
    pub(crate) namespace: NamespaceId,
    pub(crate) timeout: Duration,
}

impl Client {
    /// Connects to the `default` namespace through any of these nodes, each given as `HOST:PORT`
    /// or `http://HOST:PORT`. A [builder](Client::builder) with credentials takes `https://`.
    pub async fn connect(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Result<Self> {
        Self::builder(endpoints).connect().await
    }

    /// Begins a client with other settings than [`Client::connect`]'s.
    pub fn builder(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        Builder::new(endpoints.into_iter().map(Into::into).collect())
    }

    /// A handle on another namespace. If that is dropped, the handle fails from then on, even if
    /// another namespace takes the name.
    pub async fn namespace(&self, name: &str) -> Result<Self> {
        for lookup in 0..LOOKUPS {
            if lookup > 0 {
                tokio::time::sleep(LOOKUP_PAUSE).await;
            }
            let topology = self.topology().await?;
            if let Some((_, id)) = topology.namespaces.iter().find(|(known, _)| known == name) {
                return Ok(self.with_namespace_id(*id));
            }
        }
        Err(Error::NoNamespace(format!(
            "there is no namespace {name:?}; see `skerry namespace list`, or create it"
        )))
    }

    /// The names of the namespaces, in order, as one node knows them.
    pub async fn namespaces(&self) -> Result<Vec<String>> {
        let topology = self.topology().await?;
        let names = topology.namespaces.iter().map(|(name, _)| name.clone());
        let mut names: Vec<String> = names.collect();
        names.sort();
        Ok(names)
    }

    /// A handle whose requests keep trying for this long.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout,
            ..self.clone()
        }
    }

    /// Reads a key. It sees every write that was acknowledged before it began.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = self.key(key);
        let outcome = self.run(one(key.clone(), Verb::Get)).await?;
        read_entry(key, outcome)
    }

    /// Reads a key from any replica. It needs no quorum, and may miss any number of recent writes.
    pub async fn get_stale(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = self.key(key);
        let outcome = self.run_stale(one(key.clone(), Verb::Get)).await?;
        read_entry(key, outcome)
    }

    /// Reads a key's version, length and expiry, but not its value.
    pub async fn metadata(&self, key: impl AsRef<[u8]>) -> Result<Option<Metadata>> {
        match self.run(one(self.key(key), Verb::Inspect)).await? {
            Outcome::One(Answer::Metadata(metadata)) => Ok(metadata.map(Metadata::new)),
            _ => Err(Error::unexpected()),
        }
    }

    /// Writes a key, and gives its new version. Unless told otherwise, it never expires.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Write<'_, u64> {
        Write::new(self, self.key(key), put(value.into()), read_version)
    }

    /// Deletes a key, and says whether it was there.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Delete<'_> {
        let verb = Verb::Delete { check: None };
        Delete(Write::new(self, self.key(key), verb, read_existed))
    }

    /// Adds to the end of a value, an absent one being empty. Unless told otherwise, the key keeps
    /// its expiry.
    pub fn append(&self, key: impl AsRef<[u8]>, suffix: impl Into<Bytes>) -> Write<'_, Appended> {
        Write::new(self, self.key(key), append(suffix.into()), read_appended)
    }

    /// Adds to a decimal 64-bit number, an absent one being 0. Unless told otherwise, the key keeps
    /// its expiry.
    pub fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Write<'_, Incremented> {
        Write::new(self, self.key(key), increment(by), read_incremented)
    }

    /// Changes when a key expires, and gives its new version. [`Expiry::Never`] clears the expiry.
    /// An absent key gives [`Error::ConditionFailed`].
    pub fn set_expiry(&self, key: impl AsRef<[u8]>, expiry: Expiry) -> Write<'_, u64> {
        Write::new(self, self.key(key), expire(expiry), read_version)
    }

    /// Reads any keys together, each by itself, and gives a result for each in order. To read them
    /// at one instant, use [`Client::get_atomic`].
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Vec<Result<Option<Entry>>> {
        let keys = keys.into_iter().map(|key| self.key(key));
        let started: Vec<_> = keys
            .map(|key| (self.run(one(key.clone(), Verb::Get)), key))
            .collect();

        let mut results = Vec::with_capacity(started.len());
        for (response, key) in started {
            results.push(response.await.and_then(|outcome| read_entry(key, outcome)));
        }
        results
    }

    /// Writes any keys together, each by itself, and gives a new version or an error for each in
    /// order. The writes are not ordered among themselves, so a repeat of a key is refused.
    pub async fn put_many(
        &self,
        pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl Into<Bytes>)>,
    ) -> Vec<Result<u64>> {
        let mut seen = HashSet::new();
        let pairs = pairs.into_iter();
        let started: Vec<_> = pairs
            .map(|(key, value)| {
                let key = self.key(key);
                let is_first = seen.insert(key.clone());
                is_first.then(|| self.run(one(key, put(value.into()))))
            })
            .collect();

        let mut results = Vec::with_capacity(started.len());
        for response in started {
            results.push(match response {
                Some(response) => response.await.and_then(read_version),
                None => Err(Error::Invalid(
                    "the key is earlier in the same batch; give each key once".to_owned(),
                )),
            });
        }
        results
    }

    pub(crate) fn key(&self, key: impl AsRef<[u8]>) -> Key {
        Key::new(self.namespace, key.as_ref())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Client")
            .field("namespace", &self.namespace.0)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

fn one(key: Key, verb: Verb) -> Action {
    Action::One(Operation { key, verb })
}

fn read_entry(key: Key, outcome: Outcome) -> Result<Option<Entry>> {
    match outcome {
        Outcome::One(Answer::Item(item)) => Ok(item.map(|item| Entry::new(key, item))),
        _ => Err(Error::unexpected()),
    }
}

pub(crate) fn put(value: Bytes) -> Verb {
    Verb::Put {
        value,
        expiry: command::Expiry::Never,
        check: None,
    }
}

pub(crate) fn append(suffix: Bytes) -> Verb {
    let expiry = command::Expiry::Keep;
    Verb::Append { suffix, expiry }
}

pub(crate) fn increment(by: i64) -> Verb {
    let expiry = command::Expiry::Keep;
    Verb::Increment { by, expiry }
}

pub(crate) fn expire(expiry: Expiry) -> Verb {
    Verb::Expire {
        expiry: expiry.into_command(),
        guard: ExpiryGuard::default(),
        check: None,
    }
}

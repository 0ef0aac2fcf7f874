//! What all the connections to one port share, and what the node that hosts them must provide.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bytes::BytesMut;
use skerry_client::Client;
use skerry_router::NamespaceId;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;

use crate::budget::{self, Budget};
use crate::connection::{self, Connection};
use crate::optimistic::{Threads, Turns};
use crate::reply::{Protocol, Reply};
use crate::script::ScriptCache;
use crate::{Database, Host};

/// What a command needs of its caller. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Only to be known.
    Login,
    /// The right to read a database.
    Read,
    /// The right to write it.
    Write,
}

/// Why a caller is turned away, in words for that caller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Denial {
    /// It has not proved who it is.
    Unknown(String),
    /// It lacks the right.
    Forbidden(String),
}

/// Who is at the other end of a connection, and what they may do.
pub trait Authorizer: Clone + Send + Sync + 'static {
    /// Asked before each command, so that a revoked right ends at once.
    fn permit(&self, access: Access, database: Database) -> Result<(), Denial>;

    /// The same connection as another user, or why not.
    fn log_in(
        &self,
        user: &str,
        password: &[u8],
    ) -> impl Future<Output = Result<Self, String>> + Send;
}

/// Serves the default namespace, and the other databases, to Redis clients.
#[derive(Clone)]
pub struct Frontend(Arc<Shared>);

pub(crate) struct Shared {
    pub client: Client,
    pub host: Box<dyn Host>,
    pub budget: Budget,
    pub turns: Turns,
    pub threads: Threads,
    pub scripts: ScriptCache,
    pub opened: Instant,
    pub most_connections: usize,
    slots: Semaphore,
    last_id: AtomicU64,
}

impl Shared {
    /// A database's namespace, if this node has heard of it.
    pub fn namespace(&self, database: Database) -> Option<NamespaceId> {
        match database {
            Database::FIRST => Some(NamespaceId::DEFAULT),
            _ => self.host.namespace(database),
        }
    }

    pub fn connections(&self) -> usize {
        self.most_connections - self.slots.available_permits()
    }
}

impl Frontend {
    /// A frontend whose connections hold about `memory` bytes of requests and replies at the most. It
    /// takes as many as that allows, up to `most_connections`.
    pub fn new(client: &Client, host: impl Host, memory: usize, most_connections: usize) -> Self {
        let most_connections = (memory / budget::ALLOWANCE).min(most_connections).max(1);
        Self(Arc::new(Shared {
            client: client.with_namespace_id(NamespaceId::DEFAULT),
            host: Box::new(host),
            budget: Budget::new(memory),
            turns: Turns::default(),
            threads: Threads::new(memory),
            scripts: ScriptCache::default(),
            opened: Instant::now(),
            most_connections,
            slots: Semaphore::new(most_connections),
            last_id: AtomicU64::new(0),
        }))
    }

    /// Whether the next connection would be turned away.
    pub fn is_full(&self) -> bool {
        self.0.slots.available_permits() == 0
    }

    /// Serves one connection to its end. Once `closing` resolves it takes no more commands, and
    /// ends when it has answered those that it has begun.
    pub async fn serve(
        &self,
        mut socket: impl AsyncRead + AsyncWrite + Unpin,
        authorizer: impl Authorizer,
        closing: impl Future<Output = ()>,
    ) {
        let mut farewell = BytesMut::new();
        if let Ok(_slot) = self.0.slots.try_acquire() {
            let id = self.0.last_id.fetch_add(1, Relaxed) + 1;
            let connection = Connection::new(&self.0, id, authorizer);
            if connection.run(&mut socket, closing).await.is_err() {
                return;
            }
        } else {
            Reply::error("max number of clients reached").encode(Protocol::Two, &mut farewell);
        }
        connection::hang_up(socket, &farewell).await;
    }
}

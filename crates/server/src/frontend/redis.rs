//! Serves `--redis`, with the same users and rights as every other frontend.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use skerry_client::{Client, Error};
use skerry_command::{Level, Timestamp};
use skerry_placement::{Directory, Namespace, Overview, REDIS_DATABASES};
use skerry_redis::{Access, Authorizer, Database, Denial, Frontend, Host};
use skerry_router::NamespaceId;

use crate::access::{Caller, Guard, Right, needs};
use crate::context::NodeContext;
use crate::control::ControlPlane;
use crate::net::Listener;

/// The share of the node's buffers that Redis connections may fill with requests and replies.
const MEMORY_DIVISOR: u64 = 8;

/// How long a command may wait for the directory, or for its database to be made.
const DIRECTORY_TIMEOUT: Duration = Duration::from_secs(6);

/// Serves the connections that come to `listener`, until this future is dropped.
pub async fn serve(
    context: Arc<NodeContext>,
    client: &Client,
    guard: Arc<Guard>,
    control: Arc<ControlPlane>,
    listener: Listener,
) {
    let share = context.config.buffer_memory() / MEMORY_DIVISOR;
    let slots = Arc::clone(&context.descriptors.redis);
    let share = usize::try_from(share).unwrap_or(usize::MAX);
    let creating = Default::default();
    let frontend = Frontend::new(
        client,
        Node { control, creating },
        share,
        slots.most_clients,
    );

    let accepting = listener.accept(slots, move |accepted| {
        let (context, guard, frontend) = (context.clone(), guard.clone(), frontend.clone());
        async move {
            let _busy = context.lifecycle.busy();
            // The frontend has a limit of its own, and tells a client that is past it.
            match frontend.is_full() {
                true => context.descriptors.redis.note_refusal(),
                false => accepted.slot.keep(),
            }
            let visitor = Visitor {
                guard,
                caller: accepted.caller,
                from: accepted.from,
            };
            frontend
                .serve(accepted.socket, visitor, context.lifecycle.closing())
                .await;
        }
    });
    accepting.await;
}

struct Node {
    control: Arc<ControlPlane>,
    /// Held while a database is made, since a whole pipeline may ask for it at once.
    creating: tokio::sync::Mutex<()>,
}

impl Host for Node {
    fn level(&self) -> Level {
        self.control.local.directory().level()
    }

    fn now(&self) -> Timestamp {
        let (clock, directory) = (
            &self.control.local.threads.clock,
            self.control.local.directory(),
        );
        match clock.cluster() {
            Some(time) => Timestamp(time.0.saturating_sub(directory.lead())),
            None => clock.now().wall,
        }
    }

    fn namespace(&self, database: Database) -> Option<NamespaceId> {
        let directory = self.control.local.directory();
        let namespace = namespace_of(&directory, database)?;
        namespace.unfinished.is_none().then_some(namespace.id)
    }

    fn catch_up(&self) -> BoxFuture<'_, Result<(), Error>> {
        let request = self.control.request(DIRECTORY_TIMEOUT);
        Box::pin(async move { request.catch_up().await.map_err(not_done) })
    }

    fn create(&self, database: Database) -> BoxFuture<'_, Result<NamespaceId, Error>> {
        let request = self.control.request(DIRECTORY_TIMEOUT);
        Box::pin(async move {
            let _turn = self.creating.lock().await;
            if let (None, Some(name)) = (self.namespace(database), name_of(database)) {
                request.create_database(name).await.map_err(not_done)?;
            }
            let dropped = || Error::Unavailable("the database has just been dropped".to_owned());
            self.namespace(database).ok_or_else(dropped)
        })
    }

    fn estimate_keys(&self, namespace: NamespaceId) -> BoxFuture<'_, u64> {
        let request = self.control.request(Duration::ZERO);
        let keys = move |it: Overview| it.layout.groups_of(namespace).map(|it| it.keys).sum();
        Box::pin(async move { request.with_overview(keys).await.unwrap_or(0) })
    }
}

/// `None` for the first database, which is the default namespace.
fn name_of(database: Database) -> Option<&'static str> {
    let index = usize::from(database.0).checked_sub(1)?;
    REDIS_DATABASES.get(index).copied()
}

fn namespace_of(directory: &Directory, database: Database) -> Option<&Namespace> {
    directory.namespace_named(name_of(database)?)
}

/// Whatever has become of a namespace, the command that wanted it has written nothing.
fn not_done(error: skerry_admin::Error) -> Error {
    match error.is_transient() {
        true => Error::Unavailable(error.to_string()),
        false => Error::Invalid(error.to_string()),
    }
}

#[derive(Clone)]
struct Visitor {
    guard: Arc<Guard>,
    caller: Caller,
    from: IpAddr,
}

impl Authorizer for Visitor {
    fn permit(&self, access: Access, database: Database) -> Result<(), Denial> {
        let permit = |right| match name_of(database) {
            None => self.guard.permit(&self.caller, right, NamespaceId::DEFAULT),
            // Until it is made, only a right in every namespace reaches it.
            Some(name) => {
                (self.guard).permit_need(&self.caller, |it| needs::in_namespace(it, right, name))
            }
        };
        let verdict = match access {
            Access::Login => self.guard.recognise(&self.caller),
            Access::Read => permit(Right::Read),
            Access::Write => permit(Right::Write),
        };
        verdict.map_err(|denied| {
            if denied.is_forbidden() {
                Denial::Forbidden(denied.to_string())
            } else {
                Denial::Unknown(denied.to_string())
            }
        })
    }

    async fn log_in(&self, user: &str, password: &[u8]) -> Result<Self, String> {
        let caller = self.guard.log_in(user, password, self.from).await;
        Ok(Self {
            caller: caller.map_err(|denied| denied.to_string())?,
            ..self.clone()
        })
    }
}

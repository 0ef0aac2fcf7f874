//! What a frontend needs to know of the node that it runs on.

use futures_util::future::BoxFuture;
use skerry_client::Error;
use skerry_command::{Level, Timestamp};
use skerry_router::NamespaceId;

use crate::Database;

/// The node that a frontend runs on.
pub trait Host: Send + Sync + 'static {
    /// The cluster's level, as far as the node has heard.
    fn level(&self) -> Level;

    /// The wall time by which keys expire.
    fn now(&self) -> Timestamp;

    /// The namespace of a database other than the first, if the node has heard that it is made.
    fn namespace(&self, database: Database) -> Option<NamespaceId>;

    /// Waits until the node has heard of every namespace that was made before this call.
    fn catch_up(&self) -> BoxFuture<'_, Result<(), Error>>;

    /// Makes a database's namespace, unless it exists. It never fails with an unknown outcome.
    fn create(&self, database: Database) -> BoxFuture<'_, Result<NamespaceId, Error>>;

    /// About how many keys a namespace holds, without reading them.
    fn estimate_keys(&self, namespace: NamespaceId) -> BoxFuture<'_, u64>;
}

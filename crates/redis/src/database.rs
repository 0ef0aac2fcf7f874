//! Redis's numbered databases, each of which is a namespace, and who is using which.

use std::sync::Arc;

use skerry_client::Error;
use skerry_router::NamespaceId;

use crate::commands::integer;
use crate::frontend::Shared;
use crate::reply::Reply;
use crate::{Access, Denial};

/// One of Redis's databases. The first is the default namespace, and each of the others is made at
/// its first write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Database(pub u8);

impl Database {
    /// The one that a connection begins in.
    pub const FIRST: Self = Self(0);
    pub(crate) const COUNT: u8 = 16;

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    pub(crate) fn parse(word: &[u8]) -> Result<Self, Reply> {
        let number = i32::try_from(integer(word)?).map_err(|_| {
            Reply::error("value is out of range, value must between -2147483648 and 2147483647")
        })?;
        let number = u8::try_from(number).ok().filter(|&it| it < Self::COUNT);
        let range = || Reply::error("DB index is out of range");
        number.map(Self).ok_or_else(range)
    }

    /// Answers a `SELECT` within an atomic step, which cannot leave its namespace.
    pub(crate) fn stay(self, word: &[u8]) -> Result<Reply, Reply> {
        match Self::parse(word)? == self {
            true => Ok(Reply::OK),
            false => Err(Reply::cross_database()),
        }
    }
}

/// Checks a caller's right in a database, as it stands at that moment.
pub(crate) type Rights = dyn Fn(Access, Database) -> Result<(), Denial> + Send + Sync;

/// What a command that runs apart from its connection needs to know of it.
#[derive(Clone)]
pub(crate) struct Caller {
    pub frontend: Arc<Shared>,
    pub database: Database,
    pub rights: Arc<Rights>,
}

impl Caller {
    pub fn permit(&self, access: Access) -> Result<(), Denial> {
        (self.rights)(access, self.database)
    }

    /// The namespace of its database, unless that has certainly not been made.
    pub async fn namespace(&self) -> Result<Option<NamespaceId>, Error> {
        if let Some(namespace) = self.frontend.namespace(self.database) {
            return Ok(Some(namespace));
        }
        // Another node may just have made it, and written there.
        self.frontend.host.catch_up().await?;
        Ok(self.frontend.namespace(self.database))
    }
}

//! `skerry lock list`: the keys that transactions across tags have locked.

use bytes::Bytes;
use skerry_proto::admin::v1;
use skerry_router::{GroupId, NodeId};

use crate::transport::method;
use crate::wire::Wire;
use crate::{Admin, Result};

/// The oldest locks.
#[derive(Clone, Debug)]
pub struct LockList {
    /// The oldest first.
    pub locks: Vec<WaitingLock>,
    /// The groups of which no replica answered.
    pub unchecked_groups: Vec<GroupId>,
}

impl LockList {
    /// The most that it holds. A group tells of as many, so these are the oldest of all.
    pub const MOST: usize = 100;
}

/// The locks of one transaction in one group.
#[derive(Clone, Debug)]
pub struct WaitingLock {
    /// Its namespace's name.
    pub namespace: String,
    /// The group that holds them.
    pub group: GroupId,
    /// The node that leads that group.
    pub leader: Option<NodeId>,
    /// The first key that is locked.
    pub first_key: Bytes,
    /// How many are.
    pub keys: u32,
    /// For how long they have been, if the replica's node knows the time.
    pub age_ms: Option<u64>,
    /// The group that decides the transaction, if a node that is up knows of it.
    pub deciding_group: Option<GroupId>,
    /// The node that leads that group.
    pub deciding_leader: Option<NodeId>,
}

impl Admin {
    /// The oldest locks of one namespace, or of all.
    pub async fn locks(&self, namespace: Option<&str>) -> Result<LockList> {
        let namespace = namespace.map(str::to_owned);
        let request = v1::ListLocksRequest { namespace };
        Ok(Wire::decode(self.ask(method!(list_locks), request).await?))
    }
}

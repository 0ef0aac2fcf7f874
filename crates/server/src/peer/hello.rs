//! The greeting on every call between peers. It keeps a node of another cluster, a wiped node at
//! an old address and a removed node from ever voting.

use serde::{Deserialize, Serialize};
use skerry_engine::PROTOCOL_VERSION;
use skerry_router::NodeId;
use tonic::metadata::MetadataValue;
use tonic::{Code, Request, Status};

use crate::Node;
use crate::bootstrap::ClusterId;

const HEADER: &str = "skerry-hello-bin";

/// Who calls, and whom it means to reach. It is JSON, so that any version can read it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub protocol: u32,
    pub cluster: ClusterId,
    pub from: NodeId,
    /// Where the caller can be reached.
    pub address: String,
    pub to: NodeId,
}

/// Why a caller is turned away. It travels in the details of a `FAILED_PRECONDITION`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Rejection {
    #[error("the nodes speak protocols {caller} and {callee}; upgrade the older one")]
    Protocol { caller: u32, callee: u32 },
    #[error(
        "the nodes belong to different clusters, {caller} and {callee}; correct the address, or \
         empty the data directory of the one that should join the other"
    )]
    Foreign {
        caller: ClusterId,
        callee: ClusterId,
    },
    #[error(
        "the address of node {wanted} now belongs to node {found}; start node {wanted} elsewhere, \
         or remove it"
    )]
    WrongNode { wanted: NodeId, found: NodeId },
    #[error(
        "node {0} has been removed from its cluster; empty its data directory to join it as a new \
         node"
    )]
    Removed(NodeId),
}

impl Hello {
    fn new(node: &Node, to: NodeId) -> Self {
        Self {
            protocol: PROTOCOL_VERSION,
            cluster: node.cluster_id(),
            from: node.id(),
            address: node.config().advertise.clone(),
            to,
        }
    }

    /// A request from `node` to the peer `to`.
    pub fn request<T>(node: &Node, to: NodeId, message: T) -> Request<T> {
        let hello = serde_json::to_vec(&Self::new(node, to)).expect("a hello is JSON");
        let mut request = Request::new(message);
        let value = MetadataValue::from_bytes(&hello);
        request.metadata_mut().insert_bin(HEADER, value);
        request
    }

    /// Checks a request's hello, and notes where its sender is.
    pub fn receive<T>(node: &Node, request: &Request<T>) -> Result<NodeId, Status> {
        let value = request.metadata().get_bin(HEADER);
        let hello = value
            .and_then(|value| serde_json::from_slice::<Self>(&value.to_bytes().ok()?).ok())
            .ok_or_else(|| Status::invalid_argument("this service is for the nodes themselves"))?;

        let is_removed = node.directory().is_removed(hello.from);
        hello.check(node.cluster_id(), node.id(), is_removed)?;
        node.book().learn(hello.from, &hello.address);
        Ok(hello.from)
    }

    fn check(&self, cluster: ClusterId, node: NodeId, is_removed: bool) -> Result<(), Rejection> {
        // Node ids mean nothing across clusters, so the cluster comes first.
        if self.cluster != cluster {
            let (caller, callee) = (self.cluster, cluster);
            return Err(Rejection::Foreign { caller, callee });
        }
        if is_removed {
            return Err(Rejection::Removed(self.from));
        }
        if self.protocol != PROTOCOL_VERSION {
            let (caller, callee) = (self.protocol, PROTOCOL_VERSION);
            return Err(Rejection::Protocol { caller, callee });
        }
        if self.to != node {
            let (wanted, found) = (self.to, node);
            return Err(Rejection::WrongNode { wanted, found });
        }
        Ok(())
    }
}

impl Rejection {
    pub fn within(status: &Status) -> Option<Self> {
        serde_json::from_slice(status.details()).ok()
    }
}

impl From<Rejection> for Status {
    fn from(rejection: Rejection) -> Self {
        let details = serde_json::to_vec(&rejection).expect("a rejection is JSON");
        let message = rejection.to_string();
        Self::with_details(Code::FailedPrecondition, message, details.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn g7_only_the_intended_node_of_the_same_cluster_takes_a_hello() {
        let (ours, theirs) = (ClusterId(1), ClusterId(2));
        let hello = Hello {
            protocol: PROTOCOL_VERSION,
            cluster: ours,
            from: NodeId(1),
            address: "a:1".into(),
            to: NodeId(2),
        };
        let rejection = |hello: &Hello, cluster, node, is_removed| {
            let refused = hello.check(cluster, NodeId(node), is_removed).err()?;
            Rejection::within(&refused.into())
        };

        assert_eq!(rejection(&hello, ours, 2, false), None);
        assert!(matches!(
            rejection(&hello, ours, 4, false),
            Some(Rejection::WrongNode { .. })
        ));
        assert_eq!(
            rejection(&hello, ours, 2, true),
            Some(Rejection::Removed(NodeId(1)))
        );
        // Another cluster's removed node 1 is not ours, and must not make ours stop.
        assert!(matches!(
            rejection(&hello, theirs, 2, true),
            Some(Rejection::Foreign { .. })
        ));

        let protocol = PROTOCOL_VERSION + 1;
        assert!(matches!(
            rejection(&Hello { protocol, ..hello }, ours, 2, false),
            Some(Rejection::Protocol { .. })
        ));
    }
}

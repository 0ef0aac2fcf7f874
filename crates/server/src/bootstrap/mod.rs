//! How an empty node becomes a member: `skerry init` founds a cluster with it, or it finds one
//! running and joins.
//!
//! A node accepts one genesis in its life, and `init` offers each new one to the node with the
//! lowest address first. So of two racing inits only one founds anything, and whatever happens to
//! the init after that, the other founders fetch the genesis from that node by themselves.

mod init;
mod join;
mod service;

use std::fmt;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use skerry_placement::Applicant;
use skerry_router::NodeId;
use tonic::Status;

pub use init::{Plan, Progress};
pub use join::{announce_address, become_member};
pub use service::{Seat, service};

use crate::data_dir::Membership;
use crate::json::encode;
use crate::net::Dialer;
use crate::proto::bootstrap_client::BootstrapClient;

const TIMEOUT: Duration = Duration::from_secs(2);

/// Tells a cluster from every other. It is picked at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct ClusterId(pub u128);

/// All that a cluster's first state follows from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Genesis {
    pub cluster: ClusterId,
    /// The first nodes, which have ids from 1 in this order.
    pub founders: Vec<Applicant>,
    pub plan: Plan,
}

/// What a node says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    pub protocol: u32,
    pub applicant: Applicant,
    pub membership: Option<Membership>,
}

impl Genesis {
    /// The id of the founder with this token.
    pub fn founder(&self, token: &str) -> Option<NodeId> {
        let mut founders = (1..).map(NodeId).zip(&self.founders);
        founders.find_map(|(id, founder)| (founder.token == token).then_some(id))
    }

    /// The directory's first route and rows.
    pub fn lay_out(&self) -> Result<skerry_placement::Genesis, skerry_placement::EditError> {
        skerry_placement::genesis(&self.founders, self.plan.groups, self.plan.replicas)
    }
}

impl Profile {
    pub fn is(&self, cluster: ClusterId, node: NodeId) -> bool {
        let membership = self.membership.as_ref();
        membership.is_some_and(|it| it.genesis.cluster == cluster && it.node == node)
    }
}

/// Asks every address at once who is there.
pub async fn identify_all<'a>(
    dialer: &Dialer,
    addresses: impl IntoIterator<Item = &'a String>,
) -> Vec<(&'a String, Result<Profile, Status>)> {
    let mut asking = Vec::new();
    for address in addresses {
        asking.push(async move {
            let call =
                |channel| async { BootstrapClient::new(channel).identify(encode(&())).await };
            (address, dialer.call(address, TIMEOUT, call).await)
        });
    }
    join_all(asking).await
}

impl fmt::Display for ClusterId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

impl From<ClusterId> for String {
    fn from(id: ClusterId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for ClusterId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}

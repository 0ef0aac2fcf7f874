//! An empty node's wait for a cluster, and a member's side of letting it in.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use skerry_engine::PROTOCOL_VERSION;
use skerry_placement::{Directory, EditError};
use skerry_router::NodeId;
use tonic::Status;

use super::{Profile, Seat, identify_all};
use crate::data_dir::Membership;
use crate::json::encode;
use crate::proto::bootstrap_client::BootstrapClient;
use crate::{EditFailure, Node, latch};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const JOIN_TIMEOUT: Duration = Duration::from_secs(15);

/// What a joining node needs to find its peers until it has the directory.
#[derive(Serialize, Deserialize)]
pub struct Welcome {
    membership: Membership,
    peers: BTreeMap<NodeId, String>,
}

/// Waits until the node is a member. It never forms a cluster by itself.
pub async fn become_member(seat: &Seat) -> Membership {
    let polling = async {
        let mut said = String::new();
        loop {
            if let Err(why) = look_for_cluster(seat).await
                && why != said
            {
                tracing::info!("waiting to become a member: {}", why.escape_debug());
                said = why;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    };

    tokio::select! {
        biased;
        membership = latch::filled(&seat.membership) => membership,
        never = polling => never,
    }
}

/// Asks the `--join` list once. The error says what the node is waiting for.
async fn look_for_cluster(seat: &Seat) -> Result<(), String> {
    let mut why = "run `skerry init` if this is a new cluster".to_owned();

    let others = seat
        .config
        .join
        .iter()
        .filter(|&it| *it != seat.config.advertise);
    let others: Vec<&String> = others.collect();
    for (address, profile) in identify_all(&seat.dialer, others).await {
        let genesis = match profile {
            Ok(Profile {
                membership: Some(membership),
                ..
            }) => membership.genesis,
            Ok(_) => continue,
            Err(status) => {
                why = format!("{why}; {address}: {}", status.message());
                continue;
            }
        };
        if genesis.founder(&seat.applicant.token).is_some() {
            seat.found(genesis).await;
            return Ok(());
        }

        let profile = encode(&seat.profile());
        let call = |channel| async { BootstrapClient::new(channel).join(profile).await };
        match seat.dialer.call(address, JOIN_TIMEOUT, call).await {
            Ok(Welcome { membership, peers }) => {
                seat.take(membership, Some(peers)).await;
                return Ok(());
            }
            Err(status) => why = format!("{address} cannot let it in: {}", status.message()),
        }
    }
    Err(why)
}

/// Gives an applicant its id. Asking again with the same token gives the same one.
pub async fn admit(seat: &Seat, profile: Profile) -> Result<Welcome, Status> {
    let (Some(node), Some(own)) = (seat.startup.node(), seat.profile().membership) else {
        return Err(Status::unavailable("it is not running as a member yet"));
    };
    if profile.protocol != PROTOCOL_VERSION {
        return Err(Status::failed_precondition(format!(
            "it speaks protocol {PROTOCOL_VERSION}, not {}; run the same version of Skerry",
            profile.protocol
        )));
    }
    let applicant = &profile.applicant;
    if let Some(present) = node_at(&node, &applicant.address).await {
        return Err(Status::failed_precondition(format!(
            "node {present} is running at {}; give the new node an --advertise address of its own",
            applicant.address
        )));
    }

    let mut id = None;
    let plan = |directory: &Directory| {
        let (given, transaction) = directory.join(applicant)?;
        id = Some(given);
        Ok::<_, EditError>(transaction)
    };
    let joined = node.edit(plan).await;
    joined.map_err(|failure| Status::unavailable(failure.to_string()))?;

    let id = id.expect("an edit that succeeds has been planned");
    tracing::info!(node = id.0, address = ?applicant.address, "let a new node in");
    Ok(Welcome {
        membership: Membership { node: id, ..own },
        peers: node.addresses().into_iter().collect(),
    })
}

/// The member that answers at `address`. Joining there would retire a node that is alive.
async fn node_at(node: &Node, address: &String) -> Option<NodeId> {
    let (_, profile) = identify_all(node.dialer(), [address]).await.pop()?;
    let membership = profile.ok()?.membership?;
    (membership.genesis.cluster == node.cluster_id()).then_some(membership.node)
}

/// Makes the directory show this node's present address and zone, however long that takes.
pub async fn announce_address(node: Node) {
    let config = node.config();
    let plan =
        |directory: &Directory| directory.set_address(node.id(), &config.advertise, &config.zone);

    // The copy may be behind at first, so each later change is checked too.
    let mut changes = node.watch_directory();
    loop {
        if let Err(EditFailure::Unavailable(cause)) = node.edit(plan).await {
            tracing::warn!(%cause, "cannot write this node's address to the directory yet");
            tokio::time::sleep(POLL_INTERVAL).await;
        } else if changes.changed().await.is_err() {
            return;
        }
    }
}

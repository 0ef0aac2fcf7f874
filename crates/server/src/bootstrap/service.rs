//! The service that a node offers from its first moment, member or not.

use std::collections::BTreeMap;
use std::sync::Arc;

use skerry_engine::PROTOCOL_VERSION;
use skerry_placement::Applicant;
use skerry_router::NodeId;
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use super::{Genesis, Profile, init, join};
use crate::data_dir::{DataDir, Membership};
use crate::error::Alarm;
use crate::json::{decode, encode};
use crate::lifecycle::Lifecycle;
use crate::net::Dialer;
use crate::proto::Payload;
use crate::proto::bootstrap_server::{Bootstrap, BootstrapServer};
use crate::{Config, Startup};

/// What a node has from its first moment, and its place in a cluster, which is taken at most once.
pub struct Seat {
    pub config: Config,
    pub data_dir: Arc<DataDir>,
    pub dialer: Dialer,
    pub startup: Startup,
    pub lifecycle: Lifecycle,
    pub alarm: Alarm,
    /// Follows the data directory's record, so that it can be read and awaited without the disk.
    pub membership: watch::Sender<Option<Membership>>,
    pub applicant: Applicant,
}

impl Seat {
    pub fn profile(&self) -> Profile {
        Profile {
            protocol: PROTOCOL_VERSION,
            applicant: self.applicant.clone(),
            membership: self.membership.borrow().clone(),
        }
    }

    /// Founds with `genesis`, if it names this data directory and the node is still free.
    pub async fn found(&self, genesis: Genesis) {
        if let Some(node) = genesis.founder(&self.applicant.token) {
            self.take(Membership { node, genesis }, None).await;
        }
    }

    /// Durably becomes a member, unless the node is one already.
    pub async fn take(&self, membership: Membership, peers: Option<BTreeMap<NodeId, String>>) {
        let data_dir = Arc::clone(&self.data_dir);
        let (current, alarm) = (self.membership.clone(), self.alarm.clone());

        // A cancelled call drops this future, but not the task.
        let taking = tokio::task::spawn_blocking(move || {
            let saved = peers.map_or(Ok(()), |peers| data_dir.save_peers(&peers));
            let identity = saved.and_then(|()| {
                data_dir.update(|identity| {
                    identity.membership.get_or_insert(membership);
                })
            });
            match identity {
                Ok(identity) => drop(current.send_replace(identity.membership)),
                Err(error) => alarm.raise(error),
            }
        });
        let _ = taking.await;
    }
}

pub fn service(seat: Arc<Seat>) -> BootstrapServer<Seat> {
    BootstrapServer::from_arc(seat)
}

#[tonic::async_trait]
impl Bootstrap for Seat {
    async fn identify(&self, _: Request<Payload>) -> Result<Response<Payload>, Status> {
        Ok(Response::new(encode(&self.profile())))
    }

    async fn found(&self, request: Request<Payload>) -> Result<Response<Payload>, Status> {
        let genesis: Genesis = decode(request.get_ref())?;
        let sound = genesis.lay_out();
        sound.map_err(|error| Status::invalid_argument(error.to_string()))?;

        Seat::found(self, genesis).await;
        Ok(Response::new(encode(&self.profile())))
    }

    async fn join(&self, request: Request<Payload>) -> Result<Response<Payload>, Status> {
        let welcome = join::admit(self, decode(request.get_ref())?).await?;
        Ok(Response::new(encode(&welcome)))
    }

    async fn init(&self, request: Request<Payload>) -> Result<Response<Payload>, Status> {
        let progress = init::advance(self, decode(request.get_ref())?).await?;
        Ok(Response::new(encode(&progress)))
    }
}

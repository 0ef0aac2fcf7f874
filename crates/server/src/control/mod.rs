//! The control path: operators' requests, which any node serves, the task that runs the coordinator,
//! and founding and joining.
//!
//! The decisions are in `skerry_placement`. This module polls the nodes for it, and makes its edits.

pub mod bootstrap;
mod commands;
mod coordinator;
mod databases;
mod edit;
mod locks;
mod queries;
mod recovery;
mod status_cache;
mod users;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use skerry_client::Client;
use skerry_placement::Coordinator;
use skerry_router::{GroupId, NodeId};
use tokio::time::Instant;

pub use coordinator::coordinate;
use status_cache::StatusCache;

use crate::peer::LocalPeer;

/// The longest that a request is served for, whatever its sender would wait.
const LONGEST: Duration = Duration::from_secs(60);

/// The pause between two looks at something that is about to change.
const PAUSE: Duration = Duration::from_millis(20);

/// What a node keeps between operators' requests.
pub struct ControlPlane {
    pub local: Arc<LocalPeer>,
    client: Client,
    status: tokio::sync::Mutex<StatusCache>,
    /// The coordinator, while this node leads the directory.
    coordinator: Mutex<Option<Coordinator>>,
    /// Held while this node takes the steps of a recovery.
    recovering: tokio::sync::Mutex<()>,
    /// The origin of the times that views and the coordinator are given.
    started: Instant,
}

/// The context of one request. `queries`, `locks`, `commands`, `edit` and `users` hold what it can do.
#[derive(Clone)]
pub struct RequestContext {
    control: Arc<ControlPlane>,
    deadline: Instant,
}

impl ControlPlane {
    pub fn new(local: Arc<LocalPeer>, client: Client) -> Arc<Self> {
        Arc::new(Self {
            local,
            client,
            status: Default::default(),
            coordinator: Mutex::default(),
            recovering: Default::default(),
            started: Instant::now(),
        })
    }

    /// Keeps part of `timeout` back, so that the sender hears why a request has run out of time.
    pub fn request(self: &Arc<Self>, timeout: Duration) -> RequestContext {
        RequestContext {
            control: Arc::clone(self),
            deadline: Instant::now() + timeout.min(LONGEST) * 4 / 5,
        }
    }

    /// The node that probably leads the directory.
    async fn directory_leader(&self) -> Option<NodeId> {
        let engine = &self.local.threads.engine;
        engine.ask(|it, _| it.leader(GroupId::DIRECTORY)).await
    }
}

impl RequestContext {
    /// This node.
    pub fn local(&self) -> &LocalPeer {
        &self.control.local
    }

    /// A client whose requests end by the deadline.
    pub fn client(&self) -> Client {
        let left = self.deadline.saturating_duration_since(Instant::now());
        self.control.client.with_timeout(left)
    }
}

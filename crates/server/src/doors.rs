//! What a member offers on top of its engine. Connections reach these with TLS done, and with
//! their caller known.

use tonic::service::Routes;

use crate::{Node, Startup};

/// The public gRPC services.
pub fn grpc(_node: &Node) -> Routes {
    Routes::default()
}

/// What `--http` serves, from before the node is a member.
pub fn http(_startup: Startup) -> axum::Router {
    axum::Router::new()
}

/// Starts the tasks that run beside the doors.
pub fn tasks(node: &Node) {
    tokio::spawn(crate::admin::coordinate(node.clone()));
}

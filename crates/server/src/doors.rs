//! What a member offers on top of its engine. Connections reach these with TLS done, and with
//! their caller known.

use std::net::IpAddr;

use tokio::io::{AsyncRead, AsyncWrite};
use tonic::service::Routes;

use crate::{Caller, Node, Startup};

/// The public gRPC services.
pub fn grpc(_node: &Node) -> Routes {
    Routes::default()
}

/// What `--http` serves, from before the node is a member.
pub fn http(_startup: Startup) -> axum::Router {
    axum::Router::new()
}

/// Starts the tasks that run beside the doors.
pub fn tasks(_node: &Node) {}

/// Serves one connection to `--redis`.
pub async fn redis(
    _node: Node,
    _socket: impl AsyncRead + AsyncWrite + Unpin + Send,
    _caller: Caller,
    _from: IpAddr,
) {
}

//! The one place where connections are made and requests get their credentials.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use skerry_tls::{Credentials, Mismatch};
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use crate::error::root_cause;
use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const WINDOW_BYTES: u32 = 8 << 20;
const FRAME_BYTES: u32 = 1 << 20;

/// Gives the address to dial in place of a node's own.
pub(crate) type Redirect = Arc<dyn Fn(&str) -> String + Send + Sync>;

/// Why one node has given no answer.
pub(crate) enum NodeFailure {
    /// Its use of TLS does not fit the credentials. The other nodes' may.
    Tls(Mismatch),
    Other(Error),
}

impl NodeFailure {
    pub fn into_error(self) -> Error {
        match self {
            Self::Tls(mismatch) => Error::Unavailable(mismatch.to_string()),
            Self::Other(error) => error,
        }
    }
}

impl From<Error> for NodeFailure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<Mismatch> for NodeFailure {
    fn from(mismatch: Mismatch) -> Self {
        match mismatch {
            Mismatch::NotGrpc => Self::Other(Error::Unavailable(mismatch.to_string())),
            _ => Self::Tls(mismatch),
        }
    }
}

/// How to reach a node.
#[derive(Clone, Default)]
pub(crate) struct Dialer {
    pub redirect: Option<Redirect>,
    pub credentials: Credentials,
}

impl Dialer {
    /// Checks an address without dialling it.
    pub fn endpoint(&self, address: &str) -> Result<Endpoint> {
        let endpoint = Endpoint::from_shared(format!("http://{address}")).ok();
        let is_plain = |endpoint: &Endpoint| {
            let authority = endpoint.uri().authority();
            authority.is_some_and(|authority| authority == address && authority.port().is_some())
                && !address.contains('@')
        };
        let Some(endpoint) = endpoint.filter(is_plain) else {
            return Err(Error::Invalid(format!(
                "{address:?} is not an address; write HOST:PORT, as in 127.0.0.1:7400 or [::1]:7400"
            )));
        };

        Ok(endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .max_frame_size(FRAME_BYTES)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES))
    }

    /// Opens a new connection.
    pub async fn dial(&self, address: &str) -> Result<Channel, NodeFailure> {
        self.dial_with(address, |endpoint| endpoint).await
    }

    /// Opens a new connection, with other settings than the usual.
    pub async fn dial_with(
        &self,
        address: &str,
        adjust: impl FnOnce(Endpoint) -> Endpoint,
    ) -> Result<Channel, NodeFailure> {
        let endpoint = adjust(self.endpoint(&self.redirected(address))?);
        let connected = self.credentials.connect(&endpoint).await;
        connected.map_err(|error| match Mismatch::within(&error) {
            Some(mismatch) => mismatch.into(),
            None => Error::Unavailable(root_cause(&error)).into(),
        })
    }

    /// Why a call broke, if the node could never have taken it.
    pub async fn diagnose(&self, address: &str, failure: &Status) -> Option<NodeFailure> {
        let address = self.redirected(address);
        Some(self.credentials.diagnose(&address, failure).await?.into())
    }

    fn redirected(&self, address: &str) -> String {
        let redirect = self.redirect.as_ref();
        redirect.map_or_else(|| address.to_owned(), |redirect| redirect(address))
    }

    /// Makes a message into a request that a node will take.
    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        self.credentials.request(message)
    }
}

impl fmt::Debug for Dialer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Dialer").finish_non_exhaustive()
    }
}

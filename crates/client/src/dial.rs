//! The one place where connections are made and requests get their credentials.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use skerry_tls::Credentials;
use tonic::transport::{Channel, Endpoint};

use crate::error::root_cause;
use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const WINDOW_BYTES: u32 = 8 << 20;
const FRAME_BYTES: u32 = 1 << 20;

/// Gives the address to dial in place of a node's own.
pub(crate) type Redirect = Arc<dyn Fn(&str) -> String + Send + Sync>;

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
    pub async fn dial(&self, address: &str) -> Result<Channel> {
        let endpoint = match &self.redirect {
            Some(redirect) => self.endpoint(&redirect(address))?,
            None => self.endpoint(address)?,
        };
        let connected = self.credentials.connect(&endpoint).await;
        connected.map_err(|error| Error::Unavailable(root_cause(&error)))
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

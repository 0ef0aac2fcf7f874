//! The command line's side of `skerry init` and `skerry user`.

use std::error::Error as _;
use std::time::Duration;

use skerry_tls::Credentials;
use tonic::{Code, Status};

use crate::error::with_causes;
use crate::json::encode;
use crate::net::Dialer;
use crate::proto::bootstrap_client::BootstrapClient;
use crate::proto::users_client::UsersClient;
use crate::{Plan, Progress, UserListing, UserRequest};

/// Sends an operator's requests. Each is safe to repeat.
pub struct Operator {
    dialer: Dialer,
    timeout: Duration,
}

/// Why a request got nowhere.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OperatorError {
    /// It cannot work as it stands.
    #[error("{0}")]
    Invalid(String),
    /// The caller may not do it.
    #[error("{0}")]
    Denied(String),
    /// The node could not be reached, or could not do it now.
    #[error("{0}")]
    Unavailable(String),
}

impl Operator {
    /// Each request may take as long as `timeout`.
    pub fn new(credentials: Credentials, timeout: Duration) -> Self {
        let dialer = Dialer { credentials };
        Self { dialer, timeout }
    }

    /// Asks the node at `address` to take initialisation as far as it can go now.
    pub async fn init(&self, address: &str, plan: Plan) -> Result<Progress, OperatorError> {
        let request = self.dialer.credentials.request(encode(&plan));
        let call = |channel| async { BootstrapClient::new(channel).init(request).await };
        Ok(self.dialer.call(address, self.timeout, call).await?)
    }

    /// Asks the node at `address` to change the users, and gives them as they then are.
    pub async fn users(
        &self,
        address: &str,
        request: &UserRequest,
    ) -> Result<Vec<UserListing>, OperatorError> {
        let request = self.dialer.credentials.request(encode(request));
        let call = |channel| async { UsersClient::new(channel).manage(request).await };
        Ok(self.dialer.call(address, self.timeout, call).await?)
    }
}

impl From<Status> for OperatorError {
    fn from(status: Status) -> Self {
        let message = status.source().map(with_causes);
        let message = message.unwrap_or_else(|| status.message().to_owned());
        match status.code() {
            Code::InvalidArgument => Self::Invalid(message),
            Code::Unauthenticated | Code::PermissionDenied => Self::Denied(message),
            _ => Self::Unavailable(message),
        }
    }
}

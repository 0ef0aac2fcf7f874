//! From the global flags to a client, and from the client's errors to exit statuses.

use skerry_admin::Admin;
use skerry_client::{Builder, Client};

use crate::error::{Error, Result};
use crate::globals::Globals;

impl Globals {
    /// Connects to the namespace that the flags name.
    pub async fn connect(&self) -> Result<Client> {
        Ok(self.builder()?.namespace(&self.namespace).connect().await?)
    }

    /// Connects for work on the whole cluster, whatever namespace the flags name.
    pub async fn connect_to_cluster(&self) -> Result<Client> {
        Ok(self.builder()?.connect().await?)
    }

    /// Connects for operators' requests.
    pub async fn admin(&self) -> Result<Admin> {
        Ok(Admin::new(self.connect_to_cluster().await?))
    }

    /// The endpoints, each as `HOST:PORT`.
    pub fn addresses(&self) -> Result<Vec<String>> {
        let uses_tls = self.certs_dir.is_some();
        Ok(skerry_client::raw::addresses(&self.endpoints, uses_tls)?)
    }

    /// The settings of a client.
    pub fn builder(&self) -> Result<Builder> {
        let builder = Client::builder(self.addresses()?).timeout(self.timeout);
        Ok(builder
            .cluster_id(self.cluster)
            .credentials(self.credentials()?))
    }
}

impl From<skerry_client::Error> for Error {
    fn from(error: skerry_client::Error) -> Self {
        use skerry_client::Error::{
            ConditionFailed, HistoryLost, Invalid, NoHistory, NoNamespace, OutcomeUnknown,
            Unsuitable,
        };

        match error {
            ConditionFailed { version: None } => Self::no(format_args!("{error}: there is no key")),
            ConditionFailed {
                version: Some(version),
            } => Self::no(format_args!("{error}: the key is at version {version}")),
            Invalid(_) | NoNamespace(_) | Unsuitable(_) | NoHistory(_) | HistoryLost(_) => {
                Self::usage(error)
            }
            OutcomeUnknown(_) => Self::unknown(error),
            _ => Self::not_done(error),
        }
    }
}

impl From<skerry_admin::Error> for Error {
    fn from(error: skerry_admin::Error) -> Self {
        use skerry_admin::Error::{Invalid, Refused, Unavailable, Unknown};

        match error {
            Invalid(text) => Self::usage(text),
            Refused(text) | Unavailable(text) => Self::not_done(text),
            Unknown(text) => Self::unknown(text),
        }
    }
}

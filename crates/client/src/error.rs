//! Why a request has no result, and whether it may have taken effect.

use skerry_command::{Failure, Invalid};
use tonic::{Code, Status};

/// The result of a request.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request has no result. A write has certainly changed nothing unless the error is
/// [`Error::OutcomeUnknown`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request is malformed or past a limit. Sending it again will not help.
    #[error("{0}")]
    Invalid(String),
    /// The namespace does not exist, or has been dropped.
    #[error("{0}")]
    NoNamespace(String),
    /// The credentials are wrong, lack the right, or do not fit the cluster's use of TLS.
    #[error("{0}")]
    Denied(String),
    /// The write's condition did not hold.
    #[error("the condition did not hold, so nothing changed")]
    ConditionFailed {
        /// The key's version, if it exists.
        version: Option<u64>,
    },
    /// The operation does not suit the stored value, like an increment of a word.
    #[error("{0}")]
    Unsuitable(String),
    /// The cluster could not serve the request in time. It is safe to send again.
    #[error("not done: {0}; check the cluster with `skerry status`, and try again")]
    Unavailable(String),
    /// The write would add data, and the cluster's disks are full. It is safe to send again.
    #[error("not done: {0}; delete keys or add room, as `skerry status` says")]
    Full(String),
    /// The write may have taken effect, or may yet. Sending it again could repeat it.
    #[error("outcome unknown: {0}; read the data to see whether the write took effect")]
    OutcomeUnknown(String),
    /// The namespace keeps no history, so it cannot be watched.
    #[error("{0}")]
    NoHistory(String),
    /// The history no longer holds all that a watch has yet to see, as when its token is too old.
    /// Watch again, and ask for the initial keys.
    #[error("{0}")]
    HistoryLost(String),
}

impl Error {
    /// Whether the write may have taken effect.
    pub fn is_outcome_unknown(&self) -> bool {
        matches!(self, Self::OutcomeUnknown(_))
    }

    /// The message without the verdict, for use within another.
    #[doc(hidden)]
    pub fn cause(self) -> String {
        match self {
            Self::Unavailable(cause) | Self::Full(cause) | Self::OutcomeUnknown(cause) => cause,
            other => other.to_string(),
        }
    }

    /// A node answered with something that the request cannot give.
    pub(crate) fn unexpected() -> Self {
        let cause = "the node's answer does not fit the request, so its version may differ";
        Self::OutcomeUnknown(cause.to_owned())
    }

    /// Reads a status by the scheme of `skerry.v1`.
    pub(crate) fn from_status(status: &Status) -> Self {
        let text = match std::error::Error::source(status) {
            Some(source) => root_cause(source),
            None => status.message().to_owned(),
        };
        match status.code() {
            Code::InvalidArgument | Code::OutOfRange => Self::Invalid(text),
            Code::NotFound => Self::NoNamespace(text),
            Code::FailedPrecondition => Self::Unsuitable(text),
            Code::Unauthenticated | Code::PermissionDenied => Self::Denied(text),
            Code::Aborted => Self::Unavailable(text),
            Code::Unimplemented => Self::Unavailable("it is not a Skerry node".to_owned()),
            _ => Self::OutcomeUnknown(text),
        }
    }
}

/// The innermost message of a chain of errors. The outer ones say only "transport error".
pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

#[doc(hidden)]
impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid.to_string())
    }
}

#[doc(hidden)]
impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Unsuitable(failure.to_string())
    }
}

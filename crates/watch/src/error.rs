//! Why a watch ends.

use skerry_client::Error;

/// Why a watch cannot begin or go on. Each text names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WatchError {
    /// The token is not one that a watch gave.
    #[error("the token is malformed or cut short; give one exactly as a watch gave it")]
    MalformedToken,
    /// The token is of another cluster.
    #[error("the token is of another cluster; {START_OVER}")]
    OtherCluster,
    /// The token is of another namespace, perhaps a dropped one of the same name.
    #[error("the token is of another namespace, or of one that has been dropped; {START_OVER}")]
    OtherNamespace,
    /// The token has no place for some of the keys.
    #[error("the token is of a watch of other keys; give the same key, prefix or range as then")]
    OtherKeys,
    /// Changes that the watcher has not seen have been trimmed.
    #[error(
        "changes that the watch has not seen have been trimmed from the history; {START_OVER}, and \
         keep more with `skerry namespace set --history`"
    )]
    Trimmed,
    /// The history does not reach back to the watcher.
    #[error("the history was off, or a backup was restored, since the watch's place; {START_OVER}")]
    Interrupted,
    /// Changes that the watcher has seen may have been lost.
    #[error("`skerry recover` may have lost changes that the watch has seen; {START_OVER}")]
    Recovered,
    /// The namespace keeps no history.
    #[error(
        "the namespace keeps no history; turn it on with `skerry namespace set NAME --history 1h`"
    )]
    NoHistory,
    /// The namespace is gone.
    #[error("the namespace has been dropped; create it, and watch from the start")]
    NoNamespace,
    /// The request can never work, as the text explains.
    #[error("{0}")]
    Invalid(String),
    /// The node has its limit of watchers, which is given.
    #[error(
        "this node has its limit of {0} watchers; use another node, watch a prefix in place of many \
         keys, or raise --memory"
    )]
    TooMany(usize),
    /// A group is out of this node's reach. The watch may be resumed, here or elsewhere.
    #[error("the watch has stalled, since {0}; resume it from its last token")]
    Unavailable(String),
}

const START_OVER: &str = "watch again with no token, and ask for the initial keys (--initial)";

impl From<Error> for WatchError {
    fn from(error: Error) -> Self {
        match error {
            Error::NoNamespace(_) => Self::NoNamespace,
            Error::Invalid(text) => Self::Invalid(text),
            error => Self::Unavailable(error.cause()),
        }
    }
}

impl WatchError {
    pub(crate) fn unexpected() -> Self {
        Self::Unavailable("a group's answer does not fit the read".to_owned())
    }
}

//! What a frontend needs to know of the node that it runs on.

use skerry_command::{Level, Timestamp};

/// The node that a frontend runs on.
pub trait Host: Send + Sync + 'static {
    /// The cluster's level, as far as the node has heard.
    fn level(&self) -> Level;

    /// The wall time by which keys expire.
    fn now(&self) -> Timestamp;
}

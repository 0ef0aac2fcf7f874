//! A group's whole state on its way to another node.
//!
//! A snapshot is a stream of fields, each a 32-bit length and then its bytes: the format, the
//! group's replicated state, and then the key and value of each row in order. The stream is cut
//! into chunks wherever they fill up, so no chunk is large even if a value is.

mod chunk;
mod receive;
mod send;

pub use receive::{ReceiveError, Receiver, Staged};
pub use send::Snapshot;

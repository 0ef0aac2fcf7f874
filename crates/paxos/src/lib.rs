//! One Multi-Paxos group, with no I/O and no clock.

mod ballot;
mod membership;
mod record;
mod time;

pub use ballot::{Ballot, ReplicaId, Slot};
pub use membership::{Membership, Quorums};
pub use record::{Durable, Entry, Record, Value};
pub use time::Time;

//! What can be asked of a group, and what it answers. Clients, the engine and the state share
//! these types.
//!
//! They are encoded with postcard, in the log and on the wire. An encoded enum names its variant by
//! position, so variants are only ever added at the end, and fields are never added. A new action
//! names the [`Level`] that it needs.
//!
//! This crate is internal to Skerry, and may change in any release.

#![warn(clippy::disallowed_methods, clippy::disallowed_types)]

mod action;
mod cluster;
pub mod commit;
pub mod cut;
pub mod history;
mod level;
pub mod limits;
mod outcome;
mod request;
mod scan;
mod shape;
mod time;
mod validate;
pub mod wire;

pub use action::{
    Action, Check, Condition, Control, Expiry, ExpiryGuard, Operation, Scan, Transaction, Verb,
};
pub use cluster::{ClusterId, NotAClusterId};
pub use level::Level;
pub use outcome::{Answer, Failure, Item, Metadata, Outcome, Page};
pub use request::{Call, ClientId, Mode, Refusal, Reply, Request, RequestId, Response, Ticket};
pub use time::Timestamp;
pub use validate::Invalid;

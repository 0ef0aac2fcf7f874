//! The Redis protocol, over the client's operations.
//!
//! A [`Frontend`] serves connections. Each one parses requests, turns each command into operations,
//! runs those through a pipeline that keeps the order of commands on one key, and writes the
//! replies in the order of the requests. What no group can evaluate, such as a script, is
//! evaluated at this node and committed optimistically.
//!
//! This crate is internal to Skerry, and may change in any release.

mod budget;
mod commands;
mod connection;
mod cursor;
mod database;
mod flight;
mod frontend;
mod glob;
mod host;
mod inline;
mod keyspace;
mod lanes;
mod optimistic;
mod pages;
mod pipeline;
mod plan;
mod reply;
mod request;
mod script;
mod session;
mod transaction;
mod walk;
mod work;

pub use database::Database;
pub use frontend::{Access, Authorizer, Denial, Frontend};
pub use host::Host;
pub use request::{Parser, ProtocolError};
#[cfg(fuzzing)]
pub use script::with_own_libraries;

//! Tests that run the `skerry` binary, and clusters of it on loopback.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

pub mod cluster;
pub mod ports;
pub mod program;

mod backup;
mod bench;
mod bootstrap;
mod budget;
mod client;
mod connections;
mod copies;
mod damage;
mod data;
mod dev;
mod durability;
mod etcd_habits;
mod fixtures;
mod foreign;
mod health;
mod import;
mod interrupted;
mod operating;
mod security;
mod starting;
mod stream;
mod transactions;
mod upgrade;
mod verdicts;
mod watch;

//! The frontend, over the real client and state, with the test in place of the network and the log.

#![cfg(test)]

mod across_tags;
mod commands;
mod databases;
mod harness;
mod limits;
mod order;
mod parser;
mod scripts;

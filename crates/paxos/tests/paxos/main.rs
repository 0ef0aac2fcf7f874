//! Stories about one group, each reaching its state through the messages of real replicas.

mod elections;
mod group;
mod handover;
mod host;
mod membership;
mod one_log;
mod one_slot;
mod quorums;
mod random;
mod upkeep;

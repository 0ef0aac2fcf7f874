//! Stories of whole clusters, and a fixed set of seeded runs.

mod cast;
mod leaders;
mod moves;
mod seeds;
mod splits;
mod storage;
mod stories;

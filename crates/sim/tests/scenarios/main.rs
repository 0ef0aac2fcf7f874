//! Stories of whole clusters, and a fixed set of seeded runs.

mod seeds;
mod stories;

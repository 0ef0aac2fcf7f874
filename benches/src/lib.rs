//! Inputs that the micro-benchmarks in `benches/` share. Run them with
//! `cargo bench -p skerry-benches`.
//!
//! This crate is internal to Skerry, and may change in any release.

use bytes::Bytes;
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Roster, Route, Span};

/// The size of a value, as in the harness's standard load.
pub const VALUE_BYTES: usize = 256;

/// A user's key of 16 bytes.
pub fn user_key(index: u64) -> String {
    format!("{index:016}")
}

/// The storage key of [`user_key`] in the default namespace.
pub fn key(index: u64) -> Key {
    Key::new(NamespaceId::DEFAULT, user_key(index).as_bytes())
}

/// Bytes that cannot be compressed, the same on every run.
pub fn noise(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes.into()
}

/// The first routes of a default namespace with so many groups, on three nodes.
pub fn routes(groups: u16) -> Vec<Route> {
    let route = |(group, span)| Route {
        group: GroupId(group),
        generation: 0,
        span,
        roster: Roster::founding(&[1, 2, 3].map(NodeId), &[]),
    };
    let spans = Span::partition(NamespaceId::DEFAULT, groups);
    (1..).zip(spans).map(route).collect()
}

//! Keys, spans and the route table, by example and by seeded properties.

mod keys;
mod spans;
mod table;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use skerry_router::{Key, NamespaceId};

const HASHED: NamespaceId = NamespaceId::DEFAULT;
const ORDERED: NamespaceId = NamespaceId(2);

fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn ordered(name: &str) -> Key {
    Key::new(ORDERED, name.as_bytes())
}

/// Short, and from so few bytes that braces and shared prefixes are common.
fn user_key() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop::sample::select(&b"\0a{}\xff"[..]), 0..7)
}

fn namespace() -> impl Strategy<Value = NamespaceId> {
    (1..5_u32).prop_map(NamespaceId)
}

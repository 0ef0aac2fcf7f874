//! The reads that walk a whole group.

use skerry_command::Outcome;
use skerry_router::{Key, Span};
use xxhash_rust::xxh3::Xxh3Default;

use crate::buffer::Frozen;
use crate::group::{Pin, best_cut};
use crate::row::{self, Kind};
use crate::{Result, View};

pub(crate) enum Question {
    Hash(Pin),
    /// Where a split would halve the data.
    Midpoint(Frozen, Span),
}

impl Question {
    pub fn answer(&self) -> Result<Outcome> {
        match self {
            Self::Hash(pin) => hash(pin).map(Outcome::Hash),
            Self::Midpoint(rows, span) => midpoint(rows, span).map(Outcome::Midpoint),
        }
    }
}

/// Covers all that a snapshot would hold.
pub(crate) fn hash(pin: &Pin) -> Result<u128> {
    let mut hasher = Xxh3Default::new();
    hasher.update(&pin.seed.to_le_bytes());

    for kind in Kind::SPANNED {
        for found in pin.rows.range(kind.of_span(&pin.span)) {
            let (key, value) = found?;
            for field in [&key[..], &value] {
                hasher.update(&(field.len() as u64).to_le_bytes());
                hasher.update(field);
            }
        }
    }
    Ok(hasher.digest128())
}

fn midpoint(rows: &Frozen, span: &Span) -> Result<Option<Key>> {
    let weights = || {
        rows.range(Kind::Data.of_span(span)).map(|found| {
            found.map(|(key, value)| (row::storage_key(&key), (key.len() + value.len()) as u64))
        })
    };
    let total = weights()
        .map(|weighted| Ok(weighted?.1))
        .sum::<Result<_>>()?;
    Ok(best_cut(span, total, weights())?.map(|(at, _)| at))
}

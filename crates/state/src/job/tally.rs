//! Keeps each group's size near the truth, though a put does not read what it replaces.
//!
//! A sync looks up a sample of its rows to learn how many of them replace others. Errors would
//! add up, so a group is counted afresh now and then, and a small one every time.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use skerry_router::{GroupId, Span};

use super::Part;
use crate::buffer::{self, Stack};
use crate::layer::Layer;
use crate::row::{self, Kind};
use crate::{Result, Size, View};

/// A sync looks up all of its rows up to this many, and about this many of any more.
const SAMPLE_ROWS: u64 = 64;
/// A group up to this size is cheap to count.
const SMALL: Size = Size {
    keys: 2_048,
    bytes: 4 << 20,
    history_bytes: 0,
};
/// A group is counted once estimates have covered so many times its number of keys.
const ESTIMATES_PER_COUNT: u64 = 8;

/// How a sync comes by a group's size.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Sizing {
    /// From its stored size and its edits.
    Update,
    /// Its span has changed. If it is too large to count at once, this stands in for a while.
    Guess(Size),
    /// It has been counted.
    Known(Size),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub size: Size,
    /// How many edits have been estimated since the last count.
    estimated: u64,
    /// The size is only a guess, so the next sync counts.
    pub is_guess: bool,
}

impl Size {
    pub(crate) fn add_row(&mut self, key: &[u8], value: &[u8]) {
        self.keys += 1;
        self.bytes += row::user_bytes(key, value);
    }

    fn is_small(self) -> bool {
        self.keys <= SMALL.keys && self.bytes <= SMALL.bytes
    }
}

impl Tally {
    pub fn read(store: &dyn View, group: GroupId) -> Result<Self> {
        let bytes = store.get(&Kind::Tally.of_group(group))?;
        bytes.map_or_else(|| Ok(Self::default()), |bytes| row::decode(&bytes, store))
    }

    pub fn exact(size: Size) -> Self {
        Self {
            size,
            ..Self::default()
        }
    }

    /// A group's tally once `layers` are in the store.
    pub fn after(store: &dyn View, part: &Part, layers: &[Arc<Layer>]) -> Result<Self> {
        let (span, rows) = (&part.span, Stack::new(layers, part.area, store));
        match part.sizing {
            Sizing::Known(size) => Ok(Self::exact(size)),
            Sizing::Guess(size) => {
                let counted = count(&rows, span, Size::is_small)?;
                let guess = Self {
                    is_guess: true,
                    ..Self::exact(size)
                };
                Ok(if counted.is_small() {
                    Self::exact(counted)
                } else {
                    guess
                })
            }
            Sizing::Update => {
                let mut tally = Self::read(store, part.group)?;
                tally.estimate(&Stack::new(&[], part.area, store), span, layers)?;
                if tally.needs_count() {
                    tally = Self::exact(count(&rows, span, |_| true)?);
                }
                Ok(tally)
            }
        }
    }

    fn needs_count(&self) -> bool {
        self.is_guess
            || (self.estimated > 0 && self.size.is_small())
            || self.estimated > ESTIMATES_PER_COUNT * self.size.keys
    }

    fn estimate(&mut self, store: &dyn View, span: &Span, layers: &[Arc<Layer>]) -> Result<()> {
        let most_edits: usize = layers.iter().map(|layer| layer.rows()).sum();
        let stride = (most_edits as u64).div_ceil(SAMPLE_ROWS).max(1);

        let (mut edits, mut sampled, mut replaced) = (0, 0, Size::default());
        for edit in buffer::bodies(layers, &Kind::Data.of_span(span)) {
            let (key, value) = edit?;
            if let Some(value) = value {
                self.size.keys += 1;
                self.size.bytes += row::user_key_bytes(&key) + value.len() as u64;
            }
            if edits % stride == 0 {
                sampled += 1;
                if let Some(old) = store.get(&key)? {
                    replaced.add_row(&key, &old);
                }
            }
            edits += 1;
        }

        let scaled = |amount: u64| amount.saturating_mul(edits) / sampled.max(1);
        self.size.keys = self.size.keys.saturating_sub(scaled(replaced.keys));
        self.size.bytes = self.size.bytes.saturating_sub(scaled(replaced.bytes));
        self.estimated += edits - sampled;
        Ok(())
    }
}

/// Counts a span's keys for as long as `go_on` holds.
fn count(rows: &dyn View, span: &Span, go_on: impl Fn(Size) -> bool) -> Result<Size> {
    let mut size = Size::default();
    for found in rows.range(Kind::Data.of_span(span)) {
        let (key, value) = found?;
        size.add_row(&key, &value);
        if !go_on(size) {
            break;
        }
    }
    Ok(size)
}

//! A sample of the keys that a replica has lately served, and where to cut a span in two.

use std::collections::{BTreeMap, VecDeque};

use skerry_command::Action;
use skerry_router::{Key, Span};
use xxhash_rust::xxh3::xxh3_64;

use crate::Result;

const SAMPLES: usize = 64;
/// Once the sample is full, one action in so many replaces its oldest key.
const ACTIONS_PER_SAMPLE: u64 = 32;
/// A split must take at least one part in so many off the busier half. One hot key or tag thus
/// causes no endless splitting.
const SMALLEST_SHARE: u64 = 5;

#[derive(Debug, Default)]
pub(super) struct Load {
    actions: u64,
    sample: VecDeque<Key>,
}

impl Load {
    pub fn note(&mut self, action: &Action) {
        self.actions += 1;
        // Hashed, so that a load that repeats itself is not always caught at the same point.
        let is_picked = xxh3_64(&self.actions.to_le_bytes()).is_multiple_of(ACTIONS_PER_SAMPLE);

        if (is_picked || self.sample.len() < SAMPLES)
            && let Some(key) = action.routing_key()
        {
            if self.sample.len() == SAMPLES {
                self.sample.pop_front();
            }
            self.sample.push_back(key.clone());
        }
    }

    pub fn midpoint(&self, span: &Span) -> Option<Key> {
        let mut counts = BTreeMap::new();
        for key in &self.sample {
            *counts.entry(key.clone()).or_insert(0) += 1;
        }

        let total = self.sample.len() as u64;
        let (at, lighter) = best_cut(span, total, counts.into_iter().map(Ok)).ok()??;
        (lighter * SMALLEST_SHARE >= total).then_some(at)
    }
}

/// The allowed split that best halves some weighted keys, given in order, and the weight of its
/// lighter half, which is never 0.
pub(crate) fn best_cut(
    span: &Span,
    total: u64,
    weights: impl Iterator<Item = Result<(Key, u64)>>,
) -> Result<Option<(Key, u64)>> {
    let mut best: Option<(Key, u64)> = None;
    let (mut before, mut previous) = (0, Key::default());

    for weighted in weights {
        let (key, weight) = weighted?;
        let at = key.split_point();
        let lighter = before.min(total.saturating_sub(before));
        let to_beat = best.as_ref().map_or(0, |(_, lighter)| *lighter);

        if lighter > to_beat && previous < at && span.split(&at).is_some() {
            best = Some((at, lighter));
        } else if lighter < to_beat {
            break;
        }
        before += weight;
        previous = key;
    }
    Ok(best)
}

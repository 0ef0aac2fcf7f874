//! Turns counters that are read at uneven times into smoothed rates.

use std::time::Duration;

use crate::Load;

/// How long it takes for the past to fade to about a third.
const SMOOTHING: Duration = Duration::from_secs(5);

/// One group's rates, as of the last time that its counters moved.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Meter {
    load: Load,
    at: Duration,
}

impl Meter {
    /// Notes that so many requests and bytes came in the `span` that ends `now`.
    pub(super) fn add(&mut self, now: Duration, span: Duration, requests: u64, bytes: u64) {
        let span = span.max(Duration::from_micros(1));
        let weight = (1.0 - fading(span)) / span.as_secs_f64();
        self.load = scale(self.load, fading(now.saturating_sub(self.at)));
        self.load.requests += requests as f64 * weight;
        self.load.bytes += bytes as f64 * weight;
        self.at = now;
    }

    /// Guesses that a split took half of the load away.
    pub(super) fn halve(&mut self) {
        self.load = scale(self.load, 0.5);
    }

    /// The rates. The time before the watch began is left out, not taken for idle.
    pub(super) fn read(&self, now: Duration, watched: Duration) -> Load {
        let seen = 1.0 - fading(watched.max(Duration::from_millis(100)));
        scale(self.load, fading(now.saturating_sub(self.at)) / seen)
    }
}

fn fading(age: Duration) -> f64 {
    (-age.as_secs_f64() / SMOOTHING.as_secs_f64()).exp()
}

fn scale(load: Load, factor: f64) -> Load {
    Load {
        requests: load.requests * factor,
        bytes: load.bytes * factor,
    }
}

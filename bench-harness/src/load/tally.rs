//! Counts and latencies, and the figures drawn from them.

use std::time::Duration;

use super::{Histograms, Latency};
use crate::workload::Kind;

/// What became of the requests that ended in some stretch of time.
#[derive(Clone, Default)]
pub struct Tally {
    /// The operations that succeeded. One request may hold several.
    pub operations: u64,
    /// The requests that failed or got a wrong answer. They are in no latency.
    pub errors: u64,
    pub first_error: Option<String>,
    /// The longest that any request took, failed ones too.
    pub longest_wait: Duration,
    /// How long the stretch was.
    pub elapsed: Duration,
    pub histograms: Histograms,
}

impl Tally {
    /// Notes a request, which gave either its kind and its number of operations, or an error.
    pub fn record(&mut self, waited: Duration, result: anyhow::Result<(Kind, u64)>) {
        self.longest_wait = self.longest_wait.max(waited);
        match result {
            Ok((kind, operations)) => {
                self.operations += operations;
                self.histograms.record(kind, waited);
            }
            Err(error) => self.record_error(&error),
        }
    }

    pub fn record_error(&mut self, error: &anyhow::Error) {
        self.errors += 1;
        self.first_error.get_or_insert_with(|| format!("{error:#}"));
    }

    /// Takes in a tally of another stretch.
    pub fn add(&mut self, other: &Self) {
        self.operations += other.operations;
        self.errors += other.errors;
        self.longest_wait = self.longest_wait.max(other.longest_wait);
        self.elapsed += other.elapsed;
        self.histograms.add(&other.histograms);
        if self.first_error.is_none() {
            self.first_error.clone_from(&other.first_error);
        }
    }

    /// Forgets all but the errors. A warm-up is not timed, but it may not hide a failure.
    pub fn only_errors(self) -> Self {
        Self {
            errors: self.errors,
            first_error: self.first_error,
            ..Self::default()
        }
    }

    /// Successful operations in a second.
    pub fn rate(&self) -> f64 {
        self.operations as f64 / self.elapsed.as_secs_f64().max(f64::MIN_POSITIVE)
    }

    /// Of reads and writes together. It is zero if none succeeded.
    pub fn latency(&self) -> Latency {
        self.histograms.all().latency().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_is_counted_and_never_timed_as_a_success() {
        let mut tally = Tally::default();
        tally.record(Duration::from_micros(700), Ok((Kind::Write, 1)));
        tally.record(Duration::from_secs(5), Err(anyhow::anyhow!("no quorum")));

        assert_eq!((tally.operations, tally.errors), (1, 1));
        assert_eq!(tally.latency().max, 700);
        assert_eq!(tally.longest_wait, Duration::from_secs(5));
        assert_eq!(tally.first_error.as_deref(), Some("no quorum"));
    }

    #[test]
    fn reads_and_writes_have_their_own_latencies_and_one_together() {
        let mut tally = Tally::default();
        tally.record(Duration::from_micros(100), Ok((Kind::Read, 1)));
        assert_eq!(tally.histograms.writes.latency(), None);
        tally.record(Duration::from_micros(900), Ok((Kind::Write, 1)));

        assert_eq!(tally.histograms.reads.latency().unwrap().max, 100);
        assert_eq!(tally.histograms.writes.latency().unwrap().p50, 900);
        assert_eq!((tally.latency().p50, tally.latency().max), (100, 900));
    }
}

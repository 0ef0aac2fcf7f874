//! Counts and latencies, and the figures drawn from them.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// What became of the requests that ended in some stretch of time.
#[derive(Clone)]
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
    micros: Histogram<u64>,
}

/// The latency of successful requests, in microseconds.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Latency {
    pub p50: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            operations: 0,
            errors: 0,
            first_error: None,
            longest_wait: Duration::ZERO,
            elapsed: Duration::ZERO,
            micros: Histogram::new(3).expect("three significant digits are allowed"),
        }
    }
}

impl Tally {
    /// Notes a request, which gave either its number of operations or an error.
    pub fn record(&mut self, waited: Duration, result: anyhow::Result<u64>) {
        self.longest_wait = self.longest_wait.max(waited);
        match result {
            Ok(operations) => {
                self.operations += operations;
                self.micros
                    .record(waited.as_micros() as u64)
                    .expect("the histogram grows to fit");
            }
            Err(error) => {
                self.errors += 1;
                self.first_error.get_or_insert_with(|| format!("{error:#}"));
            }
        }
    }

    /// Takes in a tally of another stretch.
    pub fn add(&mut self, other: &Self) {
        self.operations += other.operations;
        self.errors += other.errors;
        self.longest_wait = self.longest_wait.max(other.longest_wait);
        self.elapsed += other.elapsed;
        self.micros += &other.micros;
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

    pub fn latency(&self) -> Latency {
        Latency {
            p50: self.micros.value_at_quantile(0.5),
            p99: self.micros.value_at_quantile(0.99),
            p999: self.micros.value_at_quantile(0.999),
            max: self.micros.max(),
        }
    }

    /// Latency against the number of nines in the quantile, as far as the samples can tell.
    pub fn distribution(&self) -> Vec<(f64, u64)> {
        let most_nines = (self.micros.len() as f64).log10();
        (0..)
            .map(|step| f64::from(step) / 20.0)
            .take_while(|&nines| nines <= most_nines)
            .map(|nines| {
                let quantile = 1.0 - 10_f64.powf(-nines);
                (nines, self.micros.value_at_quantile(quantile))
            })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_is_counted_and_never_timed_as_a_success() {
        let mut tally = Tally::default();
        tally.record(Duration::from_micros(700), Ok(1));
        tally.record(Duration::from_secs(5), Err(anyhow::anyhow!("no quorum")));

        assert_eq!((tally.operations, tally.errors), (1, 1));
        assert_eq!(tally.latency().max, 700);
        assert_eq!(tally.longest_wait, Duration::from_secs(5));
        assert_eq!(tally.first_error.as_deref(), Some("no quorum"));
    }
}

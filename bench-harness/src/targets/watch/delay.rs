//! The time from a put's start to its event, in an open loop.
//!
//! The puts and the watchers have a thread and a client each. A put's value begins with its number,
//! which tells the watcher when it was due.

use std::pin::pin;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, stream};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::flags::OPEN_LOOP_IN_FLIGHT;
use crate::interrupt::{self, Interrupted};
use crate::load::{Histograms, Schedule};
use crate::measure::Spec;
use crate::store::{Deliveries, Delivery, Frontend, Store, Watched};
use crate::workload::{Dataset, Kind};

pub const RATE: u64 = 2_000;
/// An event that has not come this long after the last put has ended is missed.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub enum Watchers {
    OneOfThePrefix,
    OneForEachKey,
}

pub struct Delays {
    histograms: Histograms,
    /// The acknowledged puts whose events never came.
    pub missed: u64,
    /// The puts that failed.
    pub errors: u64,
}

/// When the event of each put came.
struct Arrivals {
    times: Vec<Option<Instant>>,
    /// Put n is of watcher n modulo this.
    watchers: usize,
}

impl Delays {
    /// In microseconds. It is not a number if no event came.
    pub fn p99(&self) -> f64 {
        let latency = self.histograms.writes.latency();
        latency.map_or(f64::NAN, |it| it.p99 as f64)
    }
}

pub fn measure(frontend: &Frontend, watchers: Watchers, spec: Spec) -> Result<Delays> {
    let dataset = Dataset::new(spec.value_size, false);
    let watched = match watchers {
        Watchers::OneOfThePrefix => vec![Watched::Prefix(dataset.prefix())],
        Watchers::OneForEachKey => (0..spec.keys)
            .map(|it| Watched::Key(dataset.key(it)))
            .collect(),
    };
    let puts_in = |duration: Duration| (duration.as_secs_f64() * RATE as f64) as usize;
    let puts = puts_in(spec.warm_up + spec.duration);
    let mut arrivals = Arrivals {
        times: vec![None; puts],
        watchers: watched.len(),
    };

    let runtime = interrupt::runtime()?;
    let store = runtime.block_on(frontend.for_bulk().connect())?;
    let deliveries = runtime.block_on(store.watch(&watched))?;
    let (sender, ended) = oneshot::channel();
    let starts = thread::scope(|scope| {
        scope.spawn(|| drop(sender.send(put_all(frontend, &dataset, spec.keys, puts))));
        runtime.block_on(async {
            tokio::select! {
                starts = arrivals.gather(deliveries, ended) => starts,
                () = interrupt::arrival() => bail!(Interrupted),
            }
        })
    })?;
    Ok(arrivals.delays(&starts, puts_in(spec.warm_up)))
}

/// Puts the keys in turn, and gives the time when each put was due, unless it failed.
fn put_all(
    frontend: &Frontend,
    dataset: &Dataset,
    keys: u64,
    puts: usize,
) -> Result<Vec<Option<Instant>>> {
    let runtime = interrupt::runtime()?;
    let store = runtime.block_on(frontend.connect())?;
    let schedule = Schedule::new(RATE);
    let put = async |(number, due): (usize, Option<Instant>)| {
        let index = number as u64 % keys;
        let mut value = dataset.value(index, 0).to_vec();
        value[..8].copy_from_slice(&(number as u64).to_le_bytes());
        let written = store.put(&dataset.key(index), value.into()).await;
        (number, due.filter(|_| written.is_ok()))
    };

    let mut starts = vec![None; puts];
    thread::scope(|scope| {
        scope.spawn(|| schedule.keep_time());
        let due = stream::iter(0..puts).then(async |number| (number, schedule.next().await));
        let ended = due.map(put).buffer_unordered(OPEN_LOOP_IN_FLIGHT);
        let ended = ended.take_until(interrupt::arrival());
        runtime.block_on(ended.for_each(|(number, due)| {
            starts[number] = due;
            std::future::ready(())
        }));
        schedule.close();
    });
    Ok(starts)
}

impl Arrivals {
    /// Takes events until the puts have `ended` and each has had its own. It gives the puts' starts.
    async fn gather(
        &mut self,
        mut deliveries: Deliveries,
        ended: oneshot::Receiver<Result<Vec<Option<Instant>>>>,
    ) -> Result<Vec<Option<Instant>>> {
        let mut ended = pin!(ended);
        let starts = loop {
            tokio::select! {
                starts = &mut ended => break starts??,
                delivery = deliveries.next() => self.note(delivery.context("the watch has ended")??)?,
            }
        };

        let the_rest = async {
            for number in (0..starts.len()).filter(|&number| starts[number].is_some()) {
                while self.times[number].is_none() {
                    self.note(deliveries.next().await.context("the watch has ended")??)?;
                }
            }
            anyhow::Ok(())
        };
        timeout(PATIENCE, the_rest).await.unwrap_or(Ok(()))?;
        Ok(starts)
    }

    fn note(&mut self, delivery: Delivery) -> Result<()> {
        let now = Instant::now();
        for value in delivery.values {
            let number = value
                .first_chunk()
                .map(|it| u64::from_le_bytes(*it) as usize);
            let number = number.filter(|&it| it < self.times.len());
            let number = number.context("an event is of no put")?;
            ensure!(
                number % self.watchers == delivery.watcher,
                "an event came to the watcher of another key"
            );
            ensure!(
                self.times[number].replace(now).is_none(),
                "an event came twice"
            );
        }
        Ok(())
    }

    /// The first puts are a warm-up. They are not timed, but their events must come too.
    fn delays(&self, starts: &[Option<Instant>], warm_up: usize) -> Delays {
        let mut delays = Delays {
            histograms: Histograms::default(),
            missed: 0,
            errors: 0,
        };
        for (number, times) in starts.iter().zip(&self.times).enumerate() {
            match times {
                (None, _) => delays.errors += 1,
                (_, None) => delays.missed += 1,
                _ if number < warm_up => {}
                (Some(start), Some(came)) => delays.histograms.record(Kind::Write, *came - *start),
            }
        }
        delays
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_that_is_missed_repeated_or_misdelivered_never_passes() {
        let start = Some(Instant::now());
        let mut arrivals = Arrivals {
            times: vec![None; 4],
            watchers: 2,
        };
        let mut deliver = |watcher, number: u64| {
            let values = vec![number.to_le_bytes().to_vec().into()];
            arrivals.note(Delivery { watcher, values })
        };

        deliver(1, 3).unwrap();
        for (watcher, number, cause) in [(1, 3, "twice"), (1, 2, "another key"), (0, 4, "no put")] {
            assert!(
                deliver(watcher, number)
                    .unwrap_err()
                    .to_string()
                    .contains(cause)
            );
        }

        let delays = arrivals.delays(&[start, None, start, start], 1);
        assert_eq!((delays.missed, delays.errors), (2, 1));
        assert!(delays.p99().is_finite());
        assert!(arrivals.delays(&[start; 4], 4).p99().is_nan());
    }
}

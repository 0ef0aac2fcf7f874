//! One caller of one client, on one family. All that it asks and hears goes into the history.

use std::time::Duration;

use skerry_command::{Check, Expiry, Verb};
use skerry_router::Key;

use super::paths;
use super::workload::{Application, Family};
use super::world::World;
use crate::check::Episode;
use crate::job::{Ending, Job, number, text};

pub struct User<'a> {
    pub world: &'a World,
    pub client: usize,
    pub family: &'a Family,
}

impl User<'_> {
    pub async fn read(&self, stale: bool) -> Ending {
        self.read_within(stale, self.patience()).await
    }

    /// Reads the whole family, with one answer for each key.
    pub async fn read_within(&self, stale: bool, timeout: Duration) -> Ending {
        let job = Job::get_all(&self.family.keys);
        let ending = self.record(Job { stale, ..job }.within(timeout)).await;

        if self.family.application == Application::Bank {
            let total: i64 = ending.items().filter_map(|item| number(&item.value)).sum();
            assert_eq!(total, 0, "the bank's total holds: {ending:?}");
        }
        ending
    }

    pub async fn run(&self, job: Job) -> Ending {
        self.record(job.within(self.patience())).await
    }

    /// One of the family's keys. Among several tags, the first few are hot.
    pub fn key(&self) -> Key {
        let keys = &self.family.keys;
        let is_hot = self.family.application.spans_tags() && self.world.one_in(3);
        let choices = if is_hot { &keys[..2] } else { keys };
        self.world.pick(choices).expect("a family has a key")
    }

    /// A put of a new mark.
    pub fn put(&self, expiry: Expiry, check: Option<Check>) -> Verb {
        let (value, check) = (text(&self.family.mark()), check.map(Box::new));
        Verb::Put {
            value,
            expiry,
            check,
        }
    }

    /// Microseconds. At least twice the tolerance, so that there are times at which the key must be
    /// there, and it cannot pass for one that expired at once.
    pub fn lifetime(&self) -> u64 {
        let tolerance = self.world.tolerance.borrow().late(self.world.now());
        2 * tolerance + self.world.a_while(1..4_000).as_micros() as u64
    }

    /// A user who gives up soon moves on to other keys and nodes while a fault still lasts.
    fn patience(&self) -> Duration {
        match self.world.one_in(4) {
            true => self.world.a_while(1..500),
            false => Duration::from_secs(3),
        }
    }

    /// Runs a job with the timeout that it has.
    pub async fn record(&self, job: Job) -> Ending {
        let (world, tolerance) = (self.world, &self.world.tolerance);
        let opening = tolerance.borrow_mut().open(&world.cluster());
        let ending = world.perform(self.client, job.clone()).await;
        let is_known = ending != Ending::Unknown;
        let window = (tolerance.borrow_mut()).close(&world.cluster(), opening, is_known);

        paths::count(&job, &ending, |path| world.reach(path));
        self.family.note_expiries(&ending);
        let episode = Episode {
            began: opening.began,
            ended: world.now(),
            job,
            ending: ending.clone(),
            window,
        };
        let shape = self.family.application.shape();
        (world.history.borrow_mut()).record(&self.family.key, shape, episode);
        ending
    }
}

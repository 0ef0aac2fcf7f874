//! Keys that expire within moments of each other, and reads that are timed to see them go.

use std::time::Duration;

use skerry_command::{
    Action, Check, Condition, Expiry, ExpiryGuard, Operation, Scan, Transaction, Verb,
};

use super::plan::Clocks;
use super::user::User;
use super::workload::Family;
use super::world::World;
use crate::job::Job;

/// The most microseconds that a user waits for a key to expire.
const LONGEST_AIM: u64 = 300_000;

impl User<'_> {
    /// Writes or renews some of the keys in one command, with equal, close and distant expiries.
    pub async fn grant_leases(&self) {
        let world = self.world;
        let (life, renews) = (self.lifetime(), world.one_in(4));
        let mut transaction = Transaction::default();
        for key in &self.family.keys {
            let expiry = Expiry::After(match world.below(6) {
                0 | 1 => life,
                2 => life + world.a_while(0..20).as_micros() as u64,
                3 => self.lifetime(),
                _ => continue,
            });
            let verb = match renews {
                true => Verb::Expire {
                    expiry,
                    guard: ExpiryGuard::default(),
                    check: None,
                },
                false => self.put(expiry, None),
            };
            let key = key.clone();
            transaction.then.push(Operation { key, verb });
        }
        if !transaction.then.is_empty() {
            self.run(Job::transaction(transaction)).await;
        }
        // Leases that were always renewed at once would never run out.
        world.pause(0..300).await;
    }

    /// Reads all the keys at one moment: as a page, or as a transaction of any verbs that read.
    pub async fn read_leases(&self, stale: bool) {
        let world = self.world;
        let job = match world.one_in(5) {
            true => Job::new(Action::Scan(Box::new(self.page()))),
            false => Job::transaction(Transaction {
                conditions: (world.pick(&self.family.keys).filter(|_| world.one_in(3)))
                    .map(|key| Condition {
                        key,
                        check: Check::Present,
                    })
                    .into_iter()
                    .collect(),
                then: self.reads(),
                otherwise: self.reads(),
                keep_going: false,
            }),
        };
        self.run(Job { stale, ..job }).await;
    }

    /// A page of the family's keys, or of those between two of them.
    pub fn page(&self) -> Scan {
        let (world, family) = (self.world, self.family);
        let bound = || world.pick(&family.keys).filter(|_| world.one_in(4));
        let (from, to) = (bound(), bound());
        let from = from.as_ref().map_or(&[][..], |from| from.user_key());
        let to = to.as_ref().map(|to| to.user_key()).filter(|&to| from < to);
        let mut scan = Scan {
            limit: 1 + world.below(5) as u32,
            keys_only: world.one_in(5),
            count_only: world.one_in(5),
            ..Scan::new(family.key.namespace(), family.key.user_key(), from, to)
        };
        // The first page may end with its group, short of all the keys.
        if family.application.spans_tags() {
            let start = Some(self.key()).filter(|key| scan.span.contains(key));
            scan.span.start = start.unwrap_or(scan.span.start);
        }
        scan
    }

    /// Any verb that reads.
    pub fn reading(&self) -> Verb {
        let position = || self.world.below(16) as i64 - 8;
        match self.world.below(8) {
            0 => Verb::Watch,
            1 | 2 => Verb::Inspect,
            3 | 4 => Verb::GetRange {
                first: position(),
                last: position(),
            },
            _ => Verb::Get,
        }
    }

    /// Sometimes waits until just before or after a key expires, if one is about to.
    pub async fn aim_at_an_expiry(&self) {
        let world = self.world;
        let now = world.tolerance.borrow().true_time(world.now());
        let next = self.family.expiries.borrow().range(now..).next().copied();
        if let Some(left) = next.map(|next| next.0 - now.0)
            && left <= LONGEST_AIM
            && world.one_in(2)
        {
            let late = world.tolerance.borrow().late(world.now());
            let wait = (left + world.below(3 * late)).saturating_sub(late);
            world.sleep(Duration::from_micros(wait)).await;
        }
    }

    fn reads(&self) -> Vec<Operation> {
        let keys = self.family.keys.iter().cloned();
        keys.map(|key| Operation {
            key,
            verb: self.reading(),
        })
        .collect()
    }
}

/// Waits until every key that was read with an expiry must be gone. Says whether there was one.
pub async fn outlive(world: &World, families: &[Family]) -> bool {
    let now = world.tolerance.borrow().true_time(world.now());
    let lasts = families
        .iter()
        .filter_map(|family| family.expiries.borrow().last().copied());
    let Some(last) = lasts.max().filter(|&last| last > now) else {
        return false;
    };
    if world.plan.clocks == Clocks::Wild {
        return false;
    }

    world.sleep(last.since(now)).await;
    let late = world.tolerance.borrow().late(world.now());
    world.sleep(Duration::from_micros(late + 1_000)).await;
    world.reach("calm: keys outlived");
    true
}

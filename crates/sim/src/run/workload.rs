//! Applications: registers, ledgers, counters, expiring keys, a bank and a lock.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use skerry_command::{
    Answer, Check, Condition, Expiry, Item, Operation, Timestamp, Transaction, Verb,
};
use skerry_router::Key;

use super::world::World;
use crate::check::{Episode, MARK_END};
use crate::job::{Ending, Job, number, text};

const ACCOUNTS: usize = 3;
/// The most writes of a family that are unknown or may yet be. The checker tries every order of them.
const MOST_DOUBTS: usize = 6;

/// One kind of use of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Application {
    Register,
    Ledger,
    Counter,
    Cache,
    Bank,
    Lock,
}

impl Application {
    pub const ALL: [Self; 6] = [
        Self::Register,
        Self::Ledger,
        Self::Counter,
        Self::Cache,
        Self::Bank,
        Self::Lock,
    ];
}

/// An application's keys, and what its users share.
pub struct Family {
    application: Application,
    /// The only key, or the start of each account's.
    pub key: Key,
    marks: Cell<u64>,
    /// How many users are writing it.
    writers: Cell<usize>,
    /// The highest fencing token that anybody has been given.
    token: Cell<Timestamp>,
}

/// One caller of one client, on one family.
pub struct User<'a> {
    pub world: &'a World,
    pub client: usize,
    pub family: &'a Family,
}

impl Family {
    pub fn new(application: Application, key: Key) -> Self {
        Self {
            application,
            key,
            marks: Cell::default(),
            writers: Cell::default(),
            token: Cell::default(),
        }
    }

    fn accounts(&self) -> [Key; ACCOUNTS] {
        std::array::from_fn(|account| {
            let name = [self.key.user_key(), &[b'a' + account as u8]].concat();
            Key::new(self.key.namespace(), &name)
        })
    }
}

/// Uses random families until the storm ends.
pub async fn work(world: Rc<World>, mut client: usize, families: Rc<[Family]>) {
    while world.stormy.get() {
        if world.plan.fresh_clients && world.one_in(6) {
            client = world.cluster().add_client();
        }
        let family = &families[world.below(families.len() as u64) as usize];
        let world = &*world;
        User {
            world,
            client,
            family,
        }
        .act()
        .await;

        // Bursts fill pipelines and batches. Lulls let groups fall asleep.
        if world.one_in(3) {
            world.pause(0..world.plan.longest_lull).await;
        }
    }
}

impl User<'_> {
    async fn act(&self) {
        let (world, key) = (self.world, &self.family.key);
        let writers = &self.family.writers;
        if world.one_in(3) || world.history.borrow().doubts(key) + writers.get() >= MOST_DOUBTS {
            self.read(world.one_in(5)).await;
            return;
        }

        writers.set(writers.get() + 1);
        match self.family.application {
            Application::Register => self.overwrite().await,
            Application::Ledger => drop(self.run(Job::append(key, &self.mark())).await),
            Application::Counter => {
                let by = 1 + world.below(1_000) as i64;
                self.run(Job::increment(key, by)).await;
            }
            Application::Cache => {
                let job = match world.one_in(4) {
                    true => Job::append(key, &self.mark()),
                    false => Job::put_expiring(key, &self.mark(), self.lifetime()),
                };
                self.run(job).await;
            }
            Application::Bank => self.transfer().await,
            Application::Lock => self.hold_lock().await,
        }
        writers.set(writers.get() - 1);
    }

    async fn read(&self, stale: bool) -> Ending {
        self.read_within(stale, self.patience()).await
    }

    /// Reads the whole family.
    pub async fn read_within(&self, stale: bool, timeout: Duration) -> Ending {
        if self.family.application != Application::Bank {
            let job = Job::get(&self.family.key);
            return self
                .record(Job {
                    stale,
                    timeout,
                    ..job
                })
                .await;
        }

        let get = |key| Operation {
            key,
            verb: Verb::Get,
        };
        let job = Job::transaction(Transaction {
            then: self.family.accounts().map(get).into(),
            ..Transaction::default()
        });
        let ending = self
            .record(Job {
                stale,
                timeout,
                ..job
            })
            .await;
        let total: i64 = ending.items().filter_map(|item| number(&item.value)).sum();
        assert_eq!(total, 0, "the bank's total holds: {ending:?}");
        ending
    }

    async fn overwrite(&self) {
        let verb = match self.world.below(6) {
            0 => Verb::Delete { check: None },
            1 | 2 => {
                let seen = self.read(false).await;
                self.put(Expiry::Never, Some(unchanged(seen.items().next())))
            }
            _ => self.put(Expiry::Never, None),
        };
        self.run(Job::one(&self.family.key, verb)).await;
    }

    /// Moves money between two accounts, if neither has changed since it was read.
    async fn transfer(&self) {
        let seen = self.read(false).await;
        let (from, amount) = (
            self.world.below(3) as usize,
            1 + self.world.below(99) as i64,
        );
        let accounts = self.family.accounts();

        let mut transaction = Transaction::default();
        for (account, change) in [(from, -amount), ((from + 1) % ACCOUNTS, amount)] {
            let Some(Answer::Item(item)) = seen.answers().get(account) else {
                return;
            };
            let balance = item.as_ref().and_then(|item| number(&item.value));
            let verb = Verb::Put {
                value: text(&(balance.unwrap_or(0) + change).to_string()),
                expiry: Expiry::Never,
                check: None,
            };
            let (key, check) = (accounts[account].clone(), unchanged(item.as_ref()));
            transaction.then.push(Operation {
                key: key.clone(),
                verb,
            });
            transaction.conditions.push(Condition { key, check });
        }
        if self.run(Job::transaction(transaction)).await.succeeded() {
            self.world.reach("workload: transfer");
        }
    }

    /// Takes the lock, and then renews it, releases it or lets it lapse.
    async fn hold_lock(&self) {
        let (key, earlier) = (&self.family.key, self.family.token.get());
        let take = self.put(self.lifetime(), Some(Check::Absent));
        let taken = self.run(Job::one(key, take)).await;
        let &[Answer::Written { version: token, .. }] = taken.answers() else {
            return;
        };
        assert!(
            token > earlier,
            "fencing tokens only rise: {token:?} after {earlier:?}"
        );
        self.family.token.set(self.family.token.get().max(token));
        self.world.reach("workload: lock taken");

        self.world.pause(0..300).await;
        let mine = Check::Version(token);
        let verb = match self.world.below(3) {
            0 => return,
            1 => self.put(self.lifetime(), Some(mine)),
            _ => Verb::Delete {
                check: Some(Box::new(mine)),
            },
        };
        if let [Answer::Unmet { .. }] = self.run(Job::one(key, verb)).await.answers() {
            self.world.reach("workload: lock lapsed");
        }
    }

    fn put(&self, expiry: Expiry, check: Option<Check>) -> Verb {
        let (value, check) = (text(&self.mark()), check.map(Box::new));
        Verb::Put {
            value,
            expiry,
            check,
        }
    }

    fn lifetime(&self) -> Expiry {
        Expiry::After(self.world.a_while(1..4_000).as_micros() as u64)
    }

    /// Text that no other write of this family holds.
    fn mark(&self) -> String {
        let mark = self.family.marks.replace(self.family.marks.get() + 1);
        format!("{mark}{}", char::from(MARK_END))
    }

    /// A user who gives up soon moves on to other keys and nodes while a fault still lasts.
    fn patience(&self) -> Duration {
        match self.world.one_in(4) {
            true => self.world.a_while(1..500),
            false => Duration::from_secs(3),
        }
    }

    async fn run(&self, job: Job) -> Ending {
        self.record(job.within(self.patience())).await
    }

    async fn record(&self, job: Job) -> Ending {
        let world = self.world;
        let began = world.now();
        let ending = world.perform(self.client, job.clone()).await;
        world.reach(match ending {
            Ending::Done(_) => "client: done",
            Ending::NotDone(_) => "client: not done",
            Ending::Unknown => "client: unknown",
        });

        let episode = Episode {
            began,
            ended: world.now(),
            job,
            ending: ending.clone(),
        };
        world.history.borrow_mut().record(&self.family.key, episode);
        ending
    }
}

fn unchanged(item: Option<&Item>) -> Check {
    item.map_or(Check::Absent, |item| Check::Version(item.version))
}

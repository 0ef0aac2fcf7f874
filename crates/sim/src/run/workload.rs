//! The applications, and the users who keep them busy. Registers, ledgers, counters, caches, the
//! bank and the lock are here; leases, journals and the mixed load have files of their own.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use skerry_command::{
    Answer, Check, Condition, Expiry, Item, Operation, Timestamp, Transaction, Verb,
};
use skerry_router::Key;

use super::user::User;
use super::world::World;
use crate::check::{Shape, mark};
use crate::job::{Ending, Job, number, text};

const ACCOUNTS: usize = 3;

/// One kind of use of a family of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Application {
    Register,
    Ledger,
    Counter,
    Cache,
    Bank,
    Lock,
    Leases,
    Mixed,
    /// The mixed load, on keys of several tags.
    Scattered,
    Journal,
}

impl Application {
    /// The mixed load has by far the most paths, so it is picked twice as often.
    pub const ALL: [Self; 11] = [
        Self::Register,
        Self::Ledger,
        Self::Counter,
        Self::Cache,
        Self::Bank,
        Self::Lock,
        Self::Leases,
        Self::Mixed,
        Self::Mixed,
        Self::Scattered,
        Self::Journal,
    ];

    pub fn shape(self) -> Shape {
        match self {
            Self::Scattered => Shape::Scattered,
            Self::Journal => Shape::Journal,
            _ => Shape::Tagged,
        }
    }

    pub fn spans_tags(self) -> bool {
        self.shape() != Shape::Tagged
    }

    /// The most writes of a family that are unknown or may yet be. The checker tries every order of
    /// them, and few orders of writes to several expiring keys come to the same.
    fn most_doubts(self) -> usize {
        match self {
            Self::Leases | Self::Mixed | Self::Scattered => 4,
            Self::Journal => usize::MAX,
            _ => 6,
        }
    }
}

/// An application's keys, and what its users share.
pub struct Family {
    pub application: Application,
    /// The only key, or the start of each.
    pub key: Key,
    pub keys: Vec<Key>,
    /// Each time at which a key has been read to expire.
    pub expiries: RefCell<BTreeSet<Timestamp>>,
    /// The keys that could not be read before a recovery, which may thus undo a write to them.
    pub stranded: RefCell<BTreeSet<Key>>,
    marks: Cell<u64>,
    /// How many users are writing it.
    writers: Cell<usize>,
    /// The highest fencing token that anybody has been given.
    token: Cell<Timestamp>,
}

impl Family {
    pub fn new(application: Application, key: Key) -> Self {
        let lettered = |count: usize| {
            let named = |letter| Key::new(key.namespace(), &[key.user_key(), &[letter]].concat());
            (b'a'..).take(count).map(named).collect()
        };
        // Two keys share a tag, so that a transaction may lock one and leave the other.
        let scattered = |count: usize| {
            let start = key.user_key().escape_ascii();
            let name = |letter| match letter {
                'b' | 'c' => format!("{start}b{{{start}}}{letter}"),
                _ => format!("{start}{letter}"),
            };
            let named = |letter| Key::new(key.namespace(), name(letter).as_bytes());
            ('a'..).take(count).map(named).collect()
        };
        Self {
            application,
            keys: match application {
                Application::Bank => lettered(ACCOUNTS),
                Application::Leases => lettered(4),
                Application::Mixed => lettered(3),
                Application::Scattered => scattered(5),
                Application::Journal => scattered(8),
                _ => vec![key.clone()],
            },
            key,
            expiries: RefCell::default(),
            stranded: RefCell::default(),
            marks: Cell::default(),
            writers: Cell::default(),
            token: Cell::default(),
        }
    }

    /// Text that no other write of this family holds.
    pub fn mark(&self) -> String {
        mark(self.marks.replace(self.marks.get() + 1))
    }

    pub fn note_expiries(&self, ending: &Ending) {
        let expiries = ending.items().filter_map(|item| item.expires_at);
        self.expiries.borrow_mut().extend(expiries);
    }
}

/// Uses random families until the storm ends.
pub async fn work(world: Rc<World>, mut client: usize, families: Rc<[Family]>) {
    while world.stormy.get() {
        if world.plan.fresh_clients && world.one_in(6) {
            client = world.cluster().add_client();
        }
        let family = world.below(families.len() as u64) as usize;
        let turn = |client| take_turn(Rc::clone(&world), client, Rc::clone(&families), family);
        // Locks last milliseconds, so users who came by chance would seldom meet one.
        if families[family].application.spans_tags() && world.one_in(6) {
            for _ in 0..=world.below(3) {
                world.spawn(turn(world.below(2) as usize * client));
            }
        }
        turn(client).await;

        // Bursts fill pipelines and batches. Lulls let groups fall asleep.
        if world.one_in(3) {
            world.pause(0..world.plan.longest_lull).await;
        }
    }
}

async fn take_turn(world: Rc<World>, client: usize, families: Rc<[Family]>, family: usize) {
    let (world, family) = (&*world, &families[family]);
    let user = User {
        world,
        client,
        family,
    };
    user.act().await;
}

impl User<'_> {
    async fn act(&self) {
        let (world, key) = (self.world, &self.family.key);
        let (application, writers) = (self.family.application, &self.family.writers);
        let doubts = world.history.borrow().doubts(key) + writers.get();
        if world.one_in(3) || doubts >= application.most_doubts() {
            self.aim_at_an_expiry().await;
            let stale = world.one_in(5);
            match application {
                _ if application.spans_tags() && world.one_in(2) => {
                    let get = Job::get(&self.key());
                    self.run(Job { stale, ..get }).await;
                }
                Application::Leases | Application::Mixed | Application::Scattered => {
                    self.read_leases(stale).await
                }
                _ => drop(self.read(stale).await),
            }
            return;
        }

        writers.set(writers.get() + 1);
        match application {
            Application::Register => self.overwrite().await,
            Application::Ledger => drop(self.run(Job::append(key, &self.family.mark())).await),
            Application::Counter => {
                let by = 1 + world.below(1_000) as i64;
                self.run(Job::increment(key, by)).await;
            }
            Application::Cache => {
                let job = match world.one_in(4) {
                    true => Job::append(key, &self.family.mark()),
                    false => {
                        Job::put_expiring(key, &self.family.mark(), Expiry::After(self.lifetime()))
                    }
                };
                self.run(job).await;
            }
            Application::Bank => self.transfer().await,
            Application::Lock => self.hold_lock().await,
            Application::Leases => self.grant_leases().await,
            Application::Mixed | Application::Scattered => self.improvise().await,
            Application::Journal => self.write_journal().await,
        }
        writers.set(writers.get() - 1);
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
        let accounts = &self.family.keys;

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
        let take = self.put(Expiry::After(self.lifetime()), Some(Check::Absent));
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
            1 => self.put(Expiry::After(self.lifetime()), Some(mine)),
            _ => Verb::Delete {
                check: Some(Box::new(mine)),
            },
        };
        if let [Answer::Unmet { .. }] = self.run(Job::one(key, verb)).await.answers() {
            self.world.reach("workload: lock lapsed");
        }
    }
}

fn unchanged(item: Option<&Item>) -> Check {
    item.map_or(Check::Absent, |item| Check::Version(item.version))
}

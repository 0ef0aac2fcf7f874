//! Every verb, check and kind of expiry, at random, alone and in transactions. Its values are marks,
//! integers and floating-point numbers, so that verbs often meet one that does not suit them.

use bytes::Bytes;
use skerry_command::{
    Action, Answer, Check, Condition, Expiry, ExpiryGuard, Item, Operation, Timestamp, Transaction,
    Verb, limits,
};
use skerry_router::Key;

use super::user::User;
use super::world::World;
use crate::job::{Job, text};

const NUMBERS: [&str; 6] = ["0", "-7", "007", "2.5", "", "9223372036854775807"];
const STEPS: [i64; 6] = [1, 1, 40, -3, i64::MAX, i64::MIN];
/// The model adds only quarters.
const FLOAT_STEPS: [&str; 7] = ["0.25", "0.5", "-1.75", "3", "-0.5", "inf", "many"];
/// No number and no mark has these letters, so a patch cannot make one.
const PATCHES: [&str; 4] = ["Q", "RS", "TUVW", ""];

/// Makes up one request from what its user has just read.
struct Composer<'a> {
    user: &'a User<'a>,
    world: &'a World,
    /// The keys that were there.
    seen: Vec<(Key, Item)>,
    /// The time of each key that is watched.
    watched: Vec<(Key, Timestamp)>,
}

impl User<'_> {
    /// Often reads or watches first, so that the checks of what follows have a chance to hold.
    pub async fn improvise(&self) {
        let (world, keys) = (self.world, &self.family.keys);
        let mut composer = Composer {
            user: self,
            world,
            seen: Vec::new(),
            watched: Vec::new(),
        };

        match world.below(4) {
            0 => {
                let read = self.read(false).await;
                for (key, answer) in keys.iter().zip(read.answers()) {
                    if let Answer::Item(Some(item)) = answer {
                        composer.seen.push((key.clone(), item.clone()));
                    }
                }
            }
            1 => {
                composer.watched = self.watch().await;
                match world.below(3) {
                    0 => drop(self.run(composer.job()).await),
                    1 => self.aim_at_an_expiry().await,
                    _ => {}
                }
            }
            _ => {}
        }
        self.run(composer.job()).await;
    }

    /// One watch covers a whole tag. Keys of several tags each need their own.
    async fn watch(&self) -> Vec<(Key, Timestamp)> {
        let watch = |key| Operation {
            key,
            verb: Verb::Watch,
        };
        let mut keys = self.family.keys.clone();
        let job = if self.family.application.spans_tags() {
            keys = Vec::from_iter((0..=self.world.below(3)).map(|_| self.key()));
            Job::transaction(Transaction {
                then: keys.iter().cloned().map(watch).collect(),
                ..Transaction::default()
            })
        } else {
            Job::one(&self.key(), Verb::Watch)
        };

        let ending = self.run(job).await;
        let times = ending.answers().iter().filter_map(|answer| match answer {
            Answer::Time(time) => Some(*time),
            _ => None,
        });
        keys.into_iter().zip(times.cycle()).collect()
    }
}

impl Composer<'_> {
    fn job(&self) -> Job {
        let world = self.world;
        let operations = |most: u64| (0..world.below(most + 1)).map(|_| self.operation());
        match world.below(16) {
            0 => Job::new(Action::DeletePage(Box::new(self.user.page()))),
            1..8 => Job::new(Action::One(self.operation())),
            _ => Job::transaction(Transaction {
                conditions: (0..world.below(3)).map(|_| self.condition()).collect(),
                then: operations(3).chain([self.operation()]).collect(),
                otherwise: operations(3).collect(),
                keep_going: world.one_in(2),
            }),
        }
    }

    fn condition(&self) -> Condition {
        let watched = self.world.pick(&self.watched);
        let key = watched.map_or_else(|| self.user.key(), |(key, _)| key);
        let check = self.check(&key);
        Condition { key, check }
    }

    fn operation(&self) -> Operation {
        let (world, key) = (self.world, self.user.key());
        let check = || world.one_in(2).then(|| Box::new(self.check(&key)));
        let verb = match world.below(20) {
            0..4 => Verb::Put {
                value: self.value(),
                expiry: self.expiry(),
                check: check(),
            },
            4 | 5 => Verb::Delete { check: check() },
            6 => Verb::Append {
                suffix: text(&self.user.family.mark()),
                expiry: self.expiry(),
            },
            7 | 8 => Verb::Increment {
                by: self.any(&STEPS),
                expiry: self.expiry(),
            },
            9..12 => Verb::Expire {
                expiry: self.expiry(),
                guard: ExpiryGuard {
                    has_expiry: self.any(&[None, None, None, Some(true), Some(false)]),
                    later: self.any(&[None, Some(true), Some(false)]),
                },
                check: check().filter(|_| world.one_in(2)),
            },
            12 => Verb::SetRange {
                offset: self.any(&[0, 1, 2, 5, 9, limits::VALUE_BYTES as u32 + 1]),
                patch: text(self.any(&PATCHES)),
            },
            13 | 14 => Verb::IncrementFloat {
                by: text(self.any(&FLOAT_STEPS)),
            },
            15 | 16 => Verb::Rename {
                to: self.key_beside(&key),
                replace: !world.one_in(3),
            },
            17 => Verb::PutAllIfAbsent {
                value: self.value(),
                others: (0..world.below(3))
                    .map(|_| (self.key_beside(&key), self.value()))
                    .collect(),
            },
            _ => self.user.reading(),
        };
        Operation { key, verb }
    }

    fn check(&self, key: &Key) -> Check {
        let world = self.world;
        let seen = self.seen.iter().find(|(seen, _)| seen == key);
        let watched = self.watched.iter().find(|(watched, _)| watched == key);
        match (watched, seen) {
            (Some((_, time)), _) => Check::UntouchedSince(*time),
            (_, Some((_, item))) if world.one_in(2) => Check::Version(item.version),
            (_, Some((_, item))) => Check::Value(item.value.clone()),
            _ => match world.below(8) {
                0 => Check::Value(text(self.any(&NUMBERS))),
                1..4 => Check::Absent,
                _ => Check::Present,
            },
        }
    }

    fn expiry(&self) -> Expiry {
        let world = self.world;
        let now = world.tolerance.borrow().true_time(world.now());
        // The very time of another expiry tells "later" from "no earlier".
        let seen = self.seen.iter().find_map(|(_, item)| item.expires_at);
        match (world.below(16), seen) {
            (0..4, Some(time)) => Expiry::At(time),
            (0..4, None) | (4, _) => Expiry::Never,
            (5..8, _) => Expiry::Keep,
            (8, _) => self.any(&[Expiry::After(0), Expiry::At(now - world.a_while(0..100))]),
            (9..11, _) => Expiry::At(Timestamp(now.0 + self.user.lifetime())),
            _ => Expiry::After(self.user.lifetime()),
        }
    }

    fn value(&self) -> Bytes {
        match self.world.one_in(2) {
            true => text(self.any(&NUMBERS)),
            false => text(&self.user.family.mark()),
        }
    }

    /// One operation keeps to one tag.
    fn key_beside(&self, key: &Key) -> Key {
        let mut keys = self.user.family.keys.clone();
        keys.retain(|other| other.is_inseparable_from(key));
        self.any(&keys)
    }

    fn any<T: Clone>(&self, choices: &[T]) -> T {
        self.world.pick(choices).expect("there is a choice")
    }
}

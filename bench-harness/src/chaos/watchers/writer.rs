//! The writes that the watchers must see: puts, transactions across groups, deletions and expiries.

use std::time::Duration;

use fastrand::Rng;
use skerry_client::{Answer, Client, Operation, Result, Transaction};

use super::Watchers;
use super::journal::Change;
use crate::chaos::team::pause_at_times;
use crate::lock;

const KEYS: usize = 8;
const TTL: Duration = Duration::from_millis(200);

/// The only client that writes its keys.
pub struct Writer<'a> {
    watchers: &'a Watchers,
    client: &'a Client,
    prefix: String,
    /// Each with whether it exists.
    keys: Vec<(String, bool)>,
    /// The last number that was used in a key or a value.
    serial: u64,
}

/// What one request does to each of its keys.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Request {
    Put,
    PutWithTtl,
    Delete,
}

impl<'a> Writer<'a> {
    pub fn new(watchers: &'a Watchers, number: usize) -> Self {
        Self {
            watchers,
            client: &watchers.clients[number],
            prefix: format!("{}{number}:", watchers.prefix),
            keys: Vec::new(),
            serial: 0,
        }
    }

    pub async fn work(mut self, mut random: Rng) {
        while !self.watchers.scene.is_over() {
            while self.keys.len() < KEYS {
                let serial = self.next_serial();
                let key = format!("{}{serial}", self.prefix);
                self.keys.push((key, false));
            }
            random.shuffle(&mut self.keys);

            let (request, keys) = match random.u8(..20) {
                0 => (Request::PutWithTtl, 1),
                1..4 if self.keys[0].1 => (Request::Delete, 1),
                4..8 => (Request::Put, 2),
                _ => (Request::Put, 1),
            };
            self.write(request, keys).await;
            pause_at_times(&mut random).await;
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Writes the first so many keys in one request.
    async fn write(&mut self, request: Request, count: usize) {
        let (watchers, value) = (self.watchers, self.next_serial().to_string());
        let changes = match request {
            Request::Put => vec![Change::Put(value.clone())],
            Request::PutWithTtl => vec![Change::Put(value.clone()), Change::Expire],
            Request::Delete => vec![Change::Delete],
        };
        let keys = Vec::from_iter(self.keys.drain(..count));
        for (key, _) in &keys {
            lock(&watchers.journal).begin(key, &changes);
        }

        match self.send(request, &keys, value).await {
            Ok(versions) => {
                for ((key, _), version) in keys.into_iter().zip(versions) {
                    watchers.count(|it| it.changes += changes.len() as u64);
                    let checked = lock(&watchers.journal).done(&key, changes.len(), version);
                    watchers.report(checked);
                    // A later put could come before the sweep, and the expiry would have no event.
                    if request != Request::PutWithTtl {
                        self.keys.push((key, request == Request::Put));
                    }
                }
            }
            // A later write could overtake it, so its keys are left for good.
            Err(error) if error.is_outcome_unknown() => {}
            Err(error) => {
                for (key, _) in &keys {
                    let checked = lock(&watchers.journal).not_done(key, changes.len());
                    watchers.report(checked);
                }
                self.keys.extend(keys);
                watchers.fail("a write", error).await;
            }
        }
    }

    /// Gives each key's new version, if it has one.
    async fn send(
        &self,
        request: Request,
        keys: &[(String, bool)],
        value: String,
    ) -> Result<Vec<Option<u64>>> {
        let version = match (request, keys) {
            (Request::Put, [(key, _)]) => Some(self.client.put(key, value).await?),
            (Request::PutWithTtl, [(key, _)]) => Some(self.client.put(key, value).ttl(TTL).await?),
            (Request::Delete, [(key, _)]) => self.client.delete(key).await.map(|_| None)?,
            _ => {
                let puts = keys
                    .iter()
                    .map(|(key, _)| Operation::put(key, value.clone()));
                let transaction = puts.fold(Transaction::new(), Transaction::then);
                let answers = self.client.transact(transaction).await?.answers;
                let version = |answer| match answer {
                    Answer::Written { version, .. } => Some(version),
                    _ => None,
                };
                return Ok(answers.into_iter().map(version).collect());
            }
        };
        Ok(vec![version])
    }
}

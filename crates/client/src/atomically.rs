//! Runs a closure of reads and writes as one transaction, and again if it meets a conflict.
//!
//! Reads go to the cluster at once, and writes wait here. One [`Transaction`] then makes the writes,
//! on the condition that every key read is still as it was. No key is locked while the closure runs.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

use crate::transport::deadline_after;
use crate::{Check, Client, Entry, Error, Expiry, Operation, Result, Transaction};

/// The pause after a conflict doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(64);

impl Client {
    /// Runs `body`, and commits its writes together if no key that it read has changed meanwhile.
    /// If one has, nothing is written, and `body` runs again after a pause.
    ///
    /// ```no_run
    /// use skerry_client::{Client, Error};
    ///
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let renamed = client
    ///     .atomically(async |transaction| {
    ///         let old = transaction.get("user/ada").await?;
    ///         let new = transaction.get("user/lovelace").await?;
    ///         let (Some(profile), None) = (old, new) else {
    ///             return Ok::<_, Error>(false);
    ///         };
    ///         transaction.put("user/lovelace", profile);
    ///         transaction.delete("user/ada");
    ///         Ok(true)
    ///     })
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// If `body` gives an error, which may be of your own type, nothing is written. Whatever it gives
    /// is returned only if all that it read was there at one instant. A run that is thrown away may
    /// have seen keys of different instants, so `body` should not panic on them, and should have no
    /// effects but through its argument.
    ///
    /// No run begins once the client's timeout has passed: the error is then [`Error::Unavailable`].
    /// A commit that fails in any other way, [`Error::OutcomeUnknown`] included, is never followed by
    /// another run. `body` may read 1,000 keys and write 1,000.
    pub async fn atomically<T, E, Run>(
        &self,
        mut body: impl FnMut(OpenTransaction) -> Run,
    ) -> Result<T, E>
    where
        Run: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let deadline = deadline_after(self.timeout);
        let (mut pause, mut runs) = (FIRST_PAUSE, 0_u64);
        loop {
            let shared = Arc::new(Mutex::new(Some(Footprint::default())));
            let transaction = OpenTransaction {
                client: self.clone(),
                footprint: Arc::clone(&shared),
            };
            let result = body(transaction).await;
            let ended = shared.lock().unwrap_or_else(PoisonError::into_inner).take();

            let mut footprint = ended.expect("a run ends once");
            if result.is_err() {
                footprint.writes.clear();
            }
            if footprint.commit(self).await? {
                return result;
            }

            runs += 1;
            sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
            pause = LONGEST_PAUSE.min(pause * 2);
            if Instant::now() >= deadline {
                let timeout = self.timeout;
                return Err(E::from(Error::Unavailable(format!(
                    "the transaction timed out after {timeout:?}: others changed the keys that it \
                     read in each of its runs, of which there were {runs}"
                ))));
            }
        }
    }
}

/// The reads and writes of one run of [`Client::atomically`]'s closure.
///
/// # Panics
///
/// Its methods panic if it is kept and used after that run, when a write could only be lost.
pub struct OpenTransaction {
    client: Client,
    /// Taken when the run ends.
    footprint: Arc<Mutex<Option<Footprint>>>,
}

impl OpenTransaction {
    /// Reads a key's value. It sees this run's writes, and otherwise gives the same each time.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = Bytes::copy_from_slice(key.as_ref());
        if let Some(known) = self.with(|it| it.value(&key)) {
            return Ok(known);
        }

        let found = self.client.get(&key).await?;
        Ok(self.with(|it| {
            // Of two reads that were under way together, only one can be checked.
            let entry = it.reads.entry(key).or_insert(found);
            entry.as_ref().map(|entry| entry.value.clone())
        }))
    }

    /// As [`OpenTransaction::get`] for each key, in one round trip.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        let mut reads = Vec::new();
        for key in keys {
            reads.push(self.get(Bytes::copy_from_slice(key.as_ref())));
        }
        try_join_all(reads).await
    }

    /// Writes a key at the commit. It never expires.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) {
        self.put_with_expiry(key, value, Expiry::Never);
    }

    /// Writes a key at the commit, and sets or keeps its expiry.
    pub fn put_with_expiry(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>, expiry: Expiry) {
        let (key, value) = (Bytes::copy_from_slice(key.as_ref()), value.into());
        self.with(|it| {
            // Only a key's last write is sent, so it must carry what the earlier ones left.
            let expiry = match (expiry, it.writes.get(&key)) {
                (Expiry::Keep, Some(Some((_, earlier)))) => *earlier,
                (Expiry::Keep, Some(None)) => Expiry::Never,
                _ => expiry,
            };
            it.writes.insert(key, Some((value, expiry)));
        });
    }

    /// Deletes a key at the commit.
    pub fn delete(&self, key: impl AsRef<[u8]>) {
        let key = Bytes::copy_from_slice(key.as_ref());
        self.with(|it| it.writes.insert(key, None));
    }

    fn with<T>(&self, work: impl FnOnce(&mut Footprint) -> T) -> T {
        let footprint = self.footprint.lock();
        let mut footprint = footprint.unwrap_or_else(PoisonError::into_inner);
        work((footprint.as_mut()).expect("a transaction is used only within its closure"))
    }
}

impl fmt::Debug for OpenTransaction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut described = formatter.debug_struct("OpenTransaction");
        described.finish_non_exhaustive()
    }
}

/// What one run has read, and what it will write. `None` is an absent key.
#[derive(Default)]
struct Footprint {
    reads: BTreeMap<Bytes, Option<Entry>>,
    writes: BTreeMap<Bytes, Option<(Bytes, Expiry)>>,
}

impl Footprint {
    /// A key's value as the run sees it, if the run has met the key.
    fn value(&self, key: &Bytes) -> Option<Option<Bytes>> {
        match self.writes.get(key) {
            Some(written) => Some(written.as_ref().map(|(value, _)| value.clone())),
            None => Some(self.reads.get(key)?.as_ref().map(|it| it.value.clone())),
        }
    }

    /// Says whether the reads still held. If they did not, certainly nothing was written.
    async fn commit(self, client: &Client) -> Result<bool> {
        // One read is of one instant already.
        if self.writes.is_empty() && self.reads.len() <= 1 {
            return Ok(true);
        }

        let mut transaction = Transaction::new();
        for (key, entry) in self.reads {
            let check = entry.map_or(Check::Absent, |it| Check::Version(it.version));
            transaction = transaction.when(key, check);
        }
        for (key, write) in self.writes {
            transaction = transaction.then(match write {
                Some((value, expiry)) => Operation::put(key, value).expiry(expiry),
                None => Operation::delete(key),
            });
        }
        Ok(client.transact(transaction).await?.succeeded)
    }
}

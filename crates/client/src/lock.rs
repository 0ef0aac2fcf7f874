//! A lock with a time to live and a fencing token.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep, timeout_at};

use crate::driver::random_id;
use crate::transport::deadline_after;
use crate::{Check, Client, Error, Expiry, Result};

const SHORTEST_TTL: Duration = Duration::from_millis(1);
/// A waiter looks at the lock this often at first, then less often, up to the longest pause.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// A shorter wait is over before a watch would have paid for itself.
const WATCH_AFTER: Duration = Duration::from_millis(20);
/// A waiter that watches still looks this often, since its watch may be between nodes.
const WATCHING_PAUSE: Duration = Duration::from_secs(1);

/// A held lock: a key that expires unless it is renewed.
///
/// A holder can be paused past its time to live, and wake believing that it still holds the lock.
/// So pass [`Lock::token`] to whatever the lock guards, and have that refuse a lower token than
/// the highest that it has seen.
///
/// Dropping the lock starts to release it, without waiting. If that is lost, the lock expires.
#[derive(Debug)]
#[must_use = "a lock is released when it is dropped"]
pub struct Lock {
    client: Client,
    key: Bytes,
    /// The key's value, which no other holder shares.
    holder: Bytes,
    ttl: Duration,
    token: u64,
    /// Counted from before the last successful write was sent, so it errs on the early side.
    good_until: Instant,
    may_be_held: bool,
}

impl Client {
    /// Takes the lock at `key`, waiting for as long as another holds it. Waiters are not served in
    /// order. To give up, drop the future, as `tokio::time::timeout` does.
    ///
    /// If the namespace keeps a history, a waiter is woken by a watch. Otherwise it polls.
    pub async fn lock(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<Lock> {
        let key = key.as_ref();
        let watch = stream::once(async {
            sleep(WATCH_AFTER).await;
            let watches = &self.transport.watches;
            if watches.lacks_history(self.namespace) {
                return std::future::pending().await;
            }
            let begun = self.watch().key(key).await;
            if let Err(Error::NoHistory(_)) = begun {
                watches.note_no_history(self.namespace);
            }
            begun
        });
        // Whatever ends the watch, the waiter goes on by polling.
        let mut changes = pin!(watch.try_flatten().chain(stream::pending()));
        let (mut pause, mut is_watching) = (FIRST_PAUSE, false);

        loop {
            if let Some(lock) = self.try_lock(key, ttl).await? {
                return Ok(lock);
            }
            // Waiting by reads keeps the waiters out of the log.
            let mut time_left = None;
            loop {
                // An expiry's event comes only with the sweep, so that is waited for by the clock.
                let wait = match is_watching {
                    true => {
                        (time_left.unwrap_or(WATCHING_PAUSE)).clamp(FIRST_PAUSE, WATCHING_PAUSE)
                    }
                    false => pause.mul_f64(0.5 + fastrand::f64()),
                };
                tokio::select! {
                    () = sleep(wait) => pause = LONGEST_PAUSE.min(pause * 2),
                    Some(batch) = changes.next() => is_watching = batch.is_ok(),
                }
                match self.metadata(key).await? {
                    Some(held) => time_left = held.ttl,
                    None => break,
                }
            }
        }
    }

    /// Takes the lock at `key`, unless another holds it.
    pub async fn try_lock(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<Option<Lock>> {
        if ttl < SHORTEST_TTL {
            let text = format!("a lock that lasts {ttl:?} is of no use; give it at least 1ms");
            return Err(Error::Invalid(text));
        }

        // It exists before the write, so that a caller who gives up half way releases it.
        let mut lock = Lock {
            client: self.clone(),
            key: Bytes::copy_from_slice(key.as_ref()),
            holder: format!("{:032x}", u128::from_be_bytes(random_id())).into(),
            ttl,
            token: 0,
            good_until: deadline_after(ttl),
            may_be_held: true,
        };
        let write = self.put(&lock.key, lock.holder.clone()).ttl(ttl);
        match write.only_if(Check::Absent).await {
            Ok(version) => {
                lock.token = version;
                Ok(Some(lock))
            }
            Err(error) => {
                lock.may_be_held = error.is_outcome_unknown();
                unless_condition_failed(error, None)
            }
        }
    }
}

impl Lock {
    /// The fencing token. Each holder of a key's lock has a higher one than every holder before.
    /// Renewal does not change it.
    pub fn token(&self) -> u64 {
        self.token
    }

    /// Starts the time to live afresh. Gives `false` if the lock has been lost.
    pub async fn renew(&mut self) -> Result<bool> {
        let good_until = deadline_after(self.ttl);
        let write = self.client.set_expiry(&self.key, Expiry::After(self.ttl));
        match write.only_if(self.is_ours()).await {
            Ok(_) => {
                self.good_until = good_until;
                Ok(true)
            }
            Err(error) => unless_condition_failed(error, false),
        }
    }

    /// Renews the lock three times in each time to live, and returns only when it is lost or may
    /// have expired. Race it against the guarded work with `tokio::select!`.
    pub async fn keep_alive(&mut self) {
        loop {
            let left = self.good_until.saturating_duration_since(Instant::now());
            sleep(left / 3).await;
            let renewal = timeout_at(self.good_until, self.renew()).await;
            if matches!(renewal, Ok(Ok(false))) || self.good_until <= Instant::now() {
                return;
            }
        }
    }

    /// Releases the lock. Gives `false` if it had been lost already.
    pub async fn release(mut self) -> Result<bool> {
        self.may_be_held = false;
        let delete = self.client.delete(&self.key).only_if(self.is_ours());
        delete
            .await
            .or_else(|error| unless_condition_failed(error, false))
    }

    fn is_ours(&self) -> Check {
        Check::Value(self.holder.clone())
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.may_be_held {
            let delete = self.client.delete(&self.key).only_if(self.is_ours());
            drop(delete.into_future());
        }
    }
}

fn unless_condition_failed<T>(error: Error, instead: T) -> Result<T> {
    match error {
        Error::ConditionFailed { .. } => Ok(instead),
        error => Err(error),
    }
}

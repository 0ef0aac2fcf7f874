//! Watchers of one prefix, whose events are checked against the writes under it.
//!
//! One keeps its watch throughout, and so relies on the client to reconnect. The other keeps dropping
//! its watch, and resumes from its token a while later, through any client.

mod journal;
mod writer;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future;
use serde::Serialize;
use skerry_client::{Changes, Client, Error, EventKind, Watch};
use tokio::time::sleep;

use journal::{Change, Journal};
use writer::Writer;

use super::caller::Failure;
use super::findings::Discrepancy;
use super::team::{AUDIT_PATIENCE, RETRY_PAUSE, Scene};
use crate::lock;
use crate::report::progress;

/// How long the second watcher keeps a watch, and then how long it stays away.
const STAY_MILLIS: std::ops::Range<u64> = 0..1500;

#[derive(Clone, Default, Serialize)]
pub struct Counts {
    /// The acknowledged changes to watched keys.
    pub changes: u64,
    /// Those of all the watchers together.
    pub events: u64,
    /// The watches that began from a token.
    pub resumes: u64,
}

pub struct Watchers {
    prefix: String,
    /// Each has a writer.
    clients: Vec<Client>,
    /// Whether the cluster may keep no history, in which case there is nothing to check.
    is_optional: bool,
    scene: Arc<Scene>,
    journal: Mutex<Journal>,
}

impl Watchers {
    pub fn new(prefix: String, clients: Vec<Client>, is_optional: bool, scene: Arc<Scene>) -> Self {
        Self {
            prefix,
            clients,
            is_optional,
            scene,
            journal: Mutex::default(),
        }
    }

    /// Works until the run is over and the watchers have caught up.
    pub async fn work(self, mut random: Rng) {
        let Some((steady, restless)) = self.begin().await else {
            return;
        };
        let writers = (0..self.clients.len()).map(|it| Writer::new(&self, it).work(random.fork()));
        let writers = future::join_all(writers);
        tokio::select! {
            () = self.follow(0, steady) => {}
            () = self.follow_restlessly(1, restless, random) => {}
            () = async { writers.await; self.audit().await; } => {}
        }

        if !lock(&self.scene.findings).has_violation() {
            let keys = lock(&self.journal).keys();
            // Only tidying: a key that stays does no harm.
            future::join_all(
                keys.iter()
                    .map(|key| self.clients[0].delete(key).into_future()),
            )
            .await;
        }
    }

    async fn begin(&self) -> Option<(Watch, Watch)> {
        let watch = |client: usize| self.clients[client].watch().prefix(&self.prefix);
        while !self.scene.is_over() {
            match future::try_join(watch(0).into_future(), watch(1).into_future()).await {
                Ok(watches) => return Some(watches),
                Err(error) if self.is_optional => {
                    progress(format!("note: this run has no watchers: {error}"));
                    break;
                }
                Err(error) => self.fail("a watch", error).await,
            }
        }
        None
    }

    /// Returns only after a violation.
    async fn follow(&self, watcher: usize, mut watch: Watch) {
        while self.take(watcher, watch.next().await).is_some() {}
    }

    /// Returns only after a violation.
    async fn follow_restlessly(&self, watcher: usize, mut watch: Watch, mut random: Rng) {
        loop {
            let until = Instant::now() + Duration::from_millis(random.u64(STAY_MILLIS));
            let token = loop {
                match self.take(watcher, watch.next().await) {
                    None => return,
                    Some(changes) if Instant::now() >= until => break changes.token,
                    Some(_) => {}
                }
            };
            drop(watch);
            sleep(Duration::from_millis(random.u64(STAY_MILLIS))).await;

            watch = loop {
                let client = &self.clients[random.usize(..self.clients.len())];
                match client
                    .watch()
                    .prefix(&self.prefix)
                    .after(token.clone())
                    .await
                {
                    Ok(watch) => break watch,
                    Err(error) => self.fail("a resumed watch", error).await,
                }
            };
            self.count(|it| it.resumes += 1);
        }
    }

    /// Checks a batch. No fault may end a watch, so an end is a violation, and gives nothing.
    fn take(&self, watcher: usize, next: Option<Result<Changes, Error>>) -> Option<Changes> {
        let changes = match next {
            Some(Ok(changes)) => changes,
            ended => {
                let cause = ended.and_then(Result::err).map(|it| it.to_string());
                let cause = cause.as_deref().unwrap_or("no cause was given");
                let summary = format!("the watch of watcher {watcher} ended: {cause}");
                lock(&self.scene.findings).violation(summary, &[]);
                return None;
            }
        };

        for event in &changes.events {
            let change = match event.kind {
                EventKind::Put => Change::Put(String::from_utf8_lossy(&event.value).into()),
                EventKind::Delete => Change::Delete,
                EventKind::Expire => Change::Expire,
            };
            let key = String::from_utf8_lossy(&event.key);
            let checked = lock(&self.journal).see(watcher, &key, &change, event.version);
            self.report(checked);
        }
        self.count(|it| it.events += changes.events.len() as u64);
        Some(changes)
    }

    /// Finds which writes of unknown outcome took effect, and waits for every change to be seen.
    async fn audit(&self) {
        let start = Instant::now();
        let has_violation = || lock(&self.scene.findings).has_violation();
        let keys = lock(&self.journal).keys();
        for key in keys {
            while lock(&self.journal).is_in_doubt(&key) && !has_violation() {
                match self.clients[0].get(&key).await {
                    Ok(entry) => {
                        let held = entry.map(|it| String::from_utf8_lossy(&it.value).into());
                        lock(&self.journal).settle(&key, held);
                        break;
                    }
                    Err(_) if start.elapsed() > AUDIT_PATIENCE => {
                        let summary = format!("{key} cannot be read after the faults");
                        lock(&self.scene.findings).violation(summary, &[]);
                    }
                    Err(error) => self.fail("a get", error).await,
                }
            }
        }

        let start = Instant::now();
        while !has_violation() {
            let checked = lock(&self.journal).check_all_seen();
            if checked.is_ok() || start.elapsed() > AUDIT_PATIENCE {
                return self.report(checked);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    fn report(&self, checked: Result<(), Discrepancy>) {
        if let Err(Discrepancy { summary, facts }) = checked {
            lock(&self.scene.findings).violation_shown_by(summary, facts);
        }
    }

    /// Reports an error that no fault excuses, and waits before the next request.
    async fn fail(&self, what: &str, error: Error) {
        if let Failure::Wrong(answer) = error.into() {
            let summary = format!("{what} under {} got a wrong answer: {answer}", self.prefix);
            lock(&self.scene.findings).violation(summary, &[]);
        }
        sleep(RETRY_PAUSE).await;
    }

    fn count(&self, add: impl FnOnce(&mut Counts)) {
        add(&mut lock(&self.scene.findings).watch);
    }
}

//! Watchers' events, against what the clients wrote and read. No row of history is looked at.

mod key;
mod trail;
mod writes;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use skerry_command::history::{Event, EventKind};
use skerry_command::{Action, Scan};
use skerry_router::{Key, NamespaceId, Span};
use skerry_watch::WatchError;

use self::key::KeyView;
pub use self::trail::Trail;
use self::writes::Write;
use crate::job::Ending;

macro_rules! require {
    ($holds:expr, $($violation:tt)+) => {
        match $holds {
            true => {}
            false => return Err(format!($($violation)+)),
        }
    };
}
use require;

/// The writes, the settings of history, and the watches that have ended.
#[derive(Debug, Default)]
pub struct EventLog {
    writes: BTreeMap<Key, Vec<Write>>,
    /// Deletions of pages, whose answers name no keys.
    purges: Vec<(Scan, Range<u64>)>,
    settings: BTreeMap<NamespaceId, Settings>,
    /// The spans of which a recovery has said that they may have lost writes, and since when.
    lost: Vec<Span>,
    lost_at: u64,
    trails: Vec<Trail>,
    failures: Vec<Failure>,
}

#[derive(Debug, Default)]
struct Settings {
    /// The periods in which every group certainly kept a history.
    on: Vec<Range<u64>>,
    /// From when a limit may have been within reach.
    tight_from: Option<u64>,
}

#[derive(Debug)]
struct Failure {
    error: WatchError,
    span: Span,
    /// When the watcher first asked, when it opened this watch, and when that failed.
    opened: u64,
    connection: Range<u64>,
}

/// What has happened.
impl EventLog {
    /// A job has ended.
    pub fn record(&mut self, period: Range<u64>, action: &Action, ending: &Ending) {
        if let Action::DeletePage(scan) = action
            && !matches!(ending, Ending::NotDone(_))
        {
            self.purges.push(((**scan).clone(), period.clone()));
        }
        for (key, write) in writes::of(period, action, ending) {
            self.writes.entry(key).or_default().push(write);
        }
    }

    /// Every group of a namespace has been seen to keep a history.
    pub fn turned_on(&mut self, namespace: NamespaceId, now: u64) {
        let on = &mut self.settings.entry(namespace).or_default().on;
        if on.last().is_none_or(|it| it.end < u64::MAX) {
            on.push(now..u64::MAX);
        }
    }

    /// An operator is about to turn it off.
    pub fn turning_off(&mut self, namespace: NamespaceId, now: u64) {
        if let Some(last) = self.settings.entry(namespace).or_default().on.last_mut() {
            last.end = last.end.min(now);
        }
    }

    /// An operator is about to set a limit that the run may reach.
    pub fn tightening(&mut self, namespace: NamespaceId, now: u64) {
        let settings = self.settings.entry(namespace).or_default();
        settings.tight_from.get_or_insert(now);
    }

    /// A recovery has ended, of nodes that were lost at a time.
    pub fn lose(&mut self, spans: &[Span], at: u64) {
        (self.lost, self.lost_at) = (spans.to_vec(), at);
        let is_lost = |key: &Key| spans.iter().any(|span| span.contains(key));
        for (key, writes) in &mut self.writes {
            for write in writes {
                let may_be_undecided = write.partners.iter().any(is_lost);
                write.is_certain &= !may_be_undecided && (write.period.end < at || !is_lost(key));
            }
        }
    }

    /// A watcher will go no further along a trail.
    pub fn leave(&mut self, trail: Trail) {
        self.trails.push(trail);
    }

    /// A watch has ended in an error.
    pub fn fail(&mut self, trail: &Trail, connection: Range<u64>, error: WatchError) {
        self.failures.push(Failure {
            error,
            span: trail.keys.span.clone(),
            opened: trail.opened,
            connection,
        });
    }
}

/// What must hold.
impl EventLog {
    /// Checks every trail that has been left, and every error.
    pub fn check(&self) -> Result<(), String> {
        let others = self.witnessed();
        for trail in &self.trails {
            self.check_trail(trail, &others, false)?;
        }
        match self.failures.iter().find(|it| !self.has_cause(it)) {
            Some(failure) => Err(format!("a watch ends only for its cause: {failure:?}")),
            None => Ok(()),
        }
    }

    /// Checks a trail that should hold every change up to the present.
    pub fn check_complete(&self, trail: &Trail) -> Result<(), String> {
        require!(trail.begun().is_some(), "a watch begins");
        require!(
            !(self.is_older_than_loss(trail) && self.has_lost(&trail.keys.span)),
            "a recovery ends every older watch: {:?}",
            trail.keys
        );
        self.check_trail(trail, &self.witnessed(), true)
    }

    fn check_trail(
        &self,
        trail: &Trail,
        others: &BTreeMap<&Key, Vec<&Event>>,
        is_complete: bool,
    ) -> Result<(), String> {
        let (tags, seen) = (trail.check_order()?, trail.by_key());
        let written = self.writes.keys().filter(|key| trail.watches(key));
        for key in BTreeSet::from_iter(written.chain(seen.keys().copied())) {
            let view = KeyView {
                trail,
                seen: seen.get(key).map_or(&[], |it| it),
                writes: &self.writes_of(key),
                tag_time: tags.get(key.family()).map(|it| it.event.time),
                is_complete,
            };
            let mut others = others.get(key).into_iter().flatten();
            let mut verdict = view.check_causes();
            if !self.is_lost(key) {
                verdict = verdict.and_then(|()| view.check_start());
            }
            if !self.is_lost(key) || self.is_older_than_loss(trail) {
                verdict = verdict
                    .and_then(|()| view.check_writes())
                    .and_then(|()| others.try_for_each(|it| view.check_against(it)));
            }
            verdict.map_err(|violation| {
                let (opened, begun, seen) = (trail.opened, trail.begun(), view.seen);
                format!("{violation}\n{key:?}, opened {opened}, begun {begun:?}: {seen:?}")
            })?;
        }
        Ok(())
    }

    fn writes_of(&self, key: &Key) -> Vec<Write> {
        let purges = self.purges.iter();
        let purges = purges.filter(|(it, _)| it.span.contains(key) && it.matches(key.user_key()));
        let deletions = purges.map(|(_, period)| Write {
            period: period.clone(),
            kind: Some(EventKind::Delete),
            ..Write::default()
        });
        let writes = self.writes.get(key).into_iter().flatten().cloned();
        writes.chain(deletions).collect()
    }

    /// One event of each version of each key, as the first watcher had it. Those that may have followed
    /// a recovery are left out.
    fn witnessed(&self) -> BTreeMap<&Key, Vec<&Event>> {
        let mut events = BTreeMap::<_, Vec<&Event>>::new();
        for (taken, batch) in self.trails.iter().flat_map(|it| &it.batches) {
            for event in &batch.events {
                if *taken < self.lost_at || !self.is_lost(&event.key) {
                    events.entry(&event.key).or_default().push(event);
                }
            }
        }
        for events in events.values_mut() {
            events.sort_by_key(|it| it.version);
            events.dedup_by_key(|it| it.version);
        }
        events
    }

    fn has_cause(&self, failure: &Failure) -> bool {
        let (span, at) = (&failure.span, failure.connection.end);
        let settings = self.settings.get(&span.namespace());
        let was_off_since = |since: u64| {
            let mut on = settings.into_iter().flat_map(|it| &it.on);
            !on.any(|it| it.start <= since && at <= it.end)
        };
        // A group that is recovered or founded again may have an older setting.
        let is_recovered = self.has_lost(span) && self.lost_at <= at;
        match failure.error {
            WatchError::NoHistory => is_recovered || was_off_since(failure.connection.start),
            WatchError::Interrupted => is_recovered || was_off_since(failure.opened),
            WatchError::Trimmed => {
                (settings.and_then(|it| it.tight_from)).is_some_and(|it| it <= at)
            }
            WatchError::Recovered => is_recovered,
            _ => false,
        }
    }

    fn is_lost(&self, key: &Key) -> bool {
        self.lost.iter().any(|span| span.contains(key))
    }

    fn has_lost(&self, span: &Span) -> bool {
        self.lost.iter().any(|lost| lost.overlaps(span))
    }

    fn is_older_than_loss(&self, trail: &Trail) -> bool {
        (trail.batches.first()).is_some_and(|(taken, _)| *taken < self.lost_at)
    }
}

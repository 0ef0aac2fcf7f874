//! One watcher's events of one key, against the writes of that key. Versions give the order.

use std::collections::BTreeSet;

use skerry_command::Timestamp;
use skerry_command::history::{Event, EventKind};

use super::trail::Seen;
use super::writes::Write;
use super::{Trail, require};

pub(super) struct KeyView<'a> {
    pub trail: &'a Trail,
    pub seen: &'a [Seen<'a>],
    pub writes: &'a [Write],
    /// The time of the last change that it has seen in the key's tag.
    pub tag_time: Option<Timestamp>,
    /// Whether it should have seen everything by now.
    pub is_complete: bool,
}

impl KeyView<'_> {
    /// Each event has a write of its own, which was made or may have been.
    pub fn check_causes(&self) -> Result<(), String> {
        let (known, vague): (Vec<&Write>, Vec<&Write>) =
            self.writes.iter().partition(|it| it.version.is_some());
        let mut left = vague.len();
        for seen in self.seen {
            let is_cause = |it: &&Write| it.explains(seen.event) && it.period.start <= seen.taken;
            if seen.event.kind != EventKind::Expire && !known.iter().any(is_cause) {
                require!(
                    left > 0 && vague.iter().any(is_cause),
                    "a watcher sees only what was done: {seen:?}"
                );
                left -= 1;
            }
        }
        Ok(())
    }

    /// Its first event is no older than its start allows.
    pub fn check_start(&self) -> Result<(), String> {
        let Some(first) = self.seen.first().map(|it| it.event) else {
            return Ok(());
        };
        for (version, write) in self.versions() {
            let is_too_old = match self.trail.is_initial {
                true => first.version < version,
                false => first.version <= version && write.is_local,
            };
            require!(
                !(is_too_old && write.period.end < self.trail.opened),
                "a watcher sees nothing from before its start: {first:?}, despite {write:?}"
            );
        }
        Ok(())
    }

    /// It has each change that came after its start, unless it has not come that far.
    pub fn check_writes(&self) -> Result<(), String> {
        for (version, write) in self.versions() {
            let is_after_start = self.began_before(write) || self.has_earlier(version);
            let is_passed =
                self.has_reached(version) || (write.is_local && self.tag_time >= Some(version));
            require!(
                !(is_after_start && is_passed) || self.has(|event| write.explains(event)),
                "a watcher misses no change: {write:?}"
            );
        }
        self.check_deletions()
    }

    /// It has what another watcher has had, if that lies among its own events.
    pub fn check_against(&self, other: &Event) -> Result<(), String> {
        let is_same = |event: &Event| {
            let time = other.time;
            *other
                == Event {
                    time,
                    ..event.clone()
                }
        };
        let is_owed = self.has_earlier(other.version) && self.has_reached(other.version);
        require!(
            !is_owed || self.has(|it| it.version == other.version && is_same(it)),
            "a watcher misses no change: another has seen {other:?}"
        );
        Ok(())
    }

    /// A deletion's answer has no version, so it is placed between the writes before and after it.
    fn check_deletions(&self) -> Result<(), String> {
        let mut owed = Vec::new();
        for deletion in self.writes {
            if deletion.is_certain && deletion.version.is_none() && self.began_before(deletion) {
                let (before, after) = (self.versions(), self.versions());
                let before = before.filter(|(_, it)| it.period.end < deletion.period.start);
                let after = after.filter(|(_, it)| deletion.period.end < it.period.start);
                let latest = after.map(|(version, _)| version).min();
                let earliest = before.map(|(version, _)| version).max();
                owed.push((latest.unwrap_or(Timestamp(u64::MAX)), earliest, deletion));
            }
        }
        owed.retain(|&(latest, ..)| self.has_reached(latest));
        owed.sort_by_key(|&(latest, ..)| latest);

        let events = self.seen.iter().map(|it| it.event);
        let deletions = events.filter(|it| it.kind == EventKind::Delete);
        let mut unclaimed = BTreeSet::from_iter(deletions.map(|it| it.version));
        for (latest, earliest, deletion) in owed {
            let found = unclaimed.iter().copied().find(|&it| Some(it) > earliest);
            require!(
                found.is_some_and(|it| it < latest && unclaimed.remove(&it)),
                "a watcher misses no change: {deletion:?}"
            );
        }
        Ok(())
    }

    fn versions(&self) -> impl Iterator<Item = (Timestamp, &Write)> {
        let certain = self.writes.iter().filter(|it| it.is_certain);
        certain.filter_map(|write| Some((write.version?, write)))
    }

    fn began_before(&self, write: &Write) -> bool {
        (self.trail.begun()).is_some_and(|begun| begun < write.period.start)
    }

    fn has(&self, is_it: impl Fn(&Event) -> bool) -> bool {
        self.seen.iter().any(|it| is_it(it.event))
    }

    fn has_earlier(&self, version: Timestamp) -> bool {
        (self.seen.first()).is_some_and(|it| it.event.version <= version)
    }

    fn has_reached(&self, version: Timestamp) -> bool {
        self.is_complete || (self.seen.last()).is_some_and(|it| it.event.version >= version)
    }
}

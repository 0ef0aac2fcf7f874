//! The changes that were made to each watched key, and how far each watcher has followed them.
//!
//! A key has one writer, which leaves it for good after a write of unknown outcome. So its changes
//! have one known order, and a watcher's next event of it can only be the next of those.

use std::collections::BTreeMap;

use crate::chaos::findings::Discrepancy;

pub const WATCHERS: usize = 2;
/// How many of a key's changes a counterexample shows before the one that is due.
const CONTEXT: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// No two puts have the same value.
    Put(String),
    Delete,
    Expire,
}

#[derive(Debug)]
struct Write {
    change: Change,
    /// Whether it is known to take effect, so that every watcher must see it.
    is_certain: bool,
    version: Option<u64>,
}

#[derive(Default)]
struct Record {
    writes: Vec<Write>,
    /// How many of them each watcher has seen.
    seen: [usize; WATCHERS],
}

#[derive(Default)]
pub struct Journal(BTreeMap<String, Record>);

impl Journal {
    pub fn keys(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    /// Notes the changes that a request will make to a key, before it is sent.
    pub fn begin(&mut self, key: &str, changes: &[Change]) {
        let writes = changes.iter().map(|change| Write {
            change: change.clone(),
            is_certain: false,
            version: None,
        });
        let record = self.0.entry(key.to_owned()).or_default();
        record.writes.extend(writes);
    }

    /// The request that made the last so many changes is acknowledged, with a put's version.
    pub fn done(
        &mut self,
        key: &str,
        count: usize,
        version: Option<u64>,
    ) -> Result<(), Discrepancy> {
        let record = self.0.get_mut(key).expect("the request has begun");
        let first = record.writes.len() - count;
        for write in &mut record.writes[first..] {
            write.is_certain = true;
        }
        version.map_or(Ok(()), |version| record.note_version(key, first, version))
    }

    /// It is certainly not done. Its changes are struck out, so an event of one fits nothing.
    pub fn not_done(&mut self, key: &str, count: usize) -> Result<(), Discrepancy> {
        let record = self.0.get_mut(key).expect("the request has begun");
        let first = record.writes.len() - count;
        if record.writes[first].is_certain {
            let summary = format!("a watcher saw a change to {key} that was then called not done");
            return Err(record.discrepancy(summary, first));
        }
        record.writes.truncate(first);
        Ok(())
    }

    /// Whether the key's last request has an unknown outcome that no event has settled.
    pub fn is_in_doubt(&self, key: &str) -> bool {
        self.0[key].writes.last().is_some_and(|it| !it.is_certain)
    }

    /// Learns from what a key holds whether a request of unknown outcome took effect.
    pub fn settle(&mut self, key: &str, held: Option<String>) {
        let record = self.0.get_mut(key).expect("the key has been written");
        let shown = held.map_or(Change::Delete, Change::Put);
        if let Some(last) = record.writes.last_mut() {
            last.is_certain |= last.change == shown;
        }
    }

    /// Checks a watcher's event.
    pub fn see(
        &mut self,
        watcher: usize,
        key: &str,
        change: &Change,
        version: u64,
    ) -> Result<(), Discrepancy> {
        let record = self.0.entry(key.to_owned()).or_default();
        let place = record.seen[watcher];
        if record
            .writes
            .get(place)
            .is_none_or(|due| due.change != *change)
        {
            let is_among = |writes: &[Write]| writes.iter().any(|it| it.change == *change);
            let what = match record.writes.split_at(place) {
                (_, later) if is_among(later) => "skipped a change to",
                (earlier, _) if is_among(earlier) => "saw a repeated change to",
                _ => "saw a change that was never made to",
            };
            let mut discrepancy =
                record.discrepancy(format!("watcher {watcher} {what} {key}"), place);
            discrepancy
                .facts
                .push(format!("the event: {change:?} at version {version}"));
            return Err(discrepancy);
        }

        record.seen[watcher] += 1;
        record.writes[place].is_certain = true;
        record.note_version(key, place, version)
    }

    /// Fails until every watcher has seen every change that is certain.
    pub fn check_all_seen(&self) -> Result<(), Discrepancy> {
        for (key, record) in &self.0 {
            for (watcher, &place) in record.seen.iter().enumerate() {
                if record.writes.get(place).is_some_and(|it| it.is_certain) {
                    let summary = format!("watcher {watcher} never saw a change to {key}");
                    return Err(record.discrepancy(summary, place));
                }
            }
        }
        Ok(())
    }
}

impl Record {
    /// The writer and the watchers must all be told one version, which is above the one before.
    fn note_version(&mut self, key: &str, place: usize, version: u64) -> Result<(), Discrepancy> {
        let earlier = place.checked_sub(1).and_then(|it| self.writes[it].version);
        let known = *self.writes[place].version.get_or_insert(version);
        if known != version || earlier >= Some(version) {
            let summary = format!("change {place} to {key} was given the wrong version {version}");
            return Err(self.discrepancy(summary, place));
        }
        Ok(())
    }

    fn discrepancy(&self, summary: String, place: usize) -> Discrepancy {
        let writes = self.writes.iter().enumerate();
        let near = writes.skip(place.saturating_sub(CONTEXT)).take(2 * CONTEXT);
        let facts = near.map(|(number, write)| {
            let fate = if write.is_certain {
                "done"
            } else {
                "maybe done"
            };
            let version = (write.version).map_or(String::new(), |it| format!(" at version {it}"));
            let mark = if number == place { "  <- due" } else { "" };
            format!("change {number}: {:?}, {fate}{version}{mark}", write.change)
        });
        let facts = facts.collect();
        Discrepancy { summary, facts }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(value: &str) -> Change {
        Change::Put(value.to_owned())
    }

    /// Key `k` has had `a` put at version 1 and `b` at version 2.
    fn journal() -> Journal {
        let mut journal = Journal::default();
        for (value, version) in [("a", 1), ("b", 2)] {
            journal.begin("k", &[put(value)]);
            journal.done("k", 1, Some(version)).unwrap();
        }
        journal
    }

    /// The same, and every watcher has seen both.
    fn followed() -> Journal {
        let mut journal = journal();
        for watcher in 0..WATCHERS {
            journal.see(watcher, "k", &put("a"), 1).unwrap();
            journal.see(watcher, "k", &put("b"), 2).unwrap();
        }
        journal.check_all_seen().unwrap();
        journal
    }

    #[track_caller]
    fn assert_caught(result: Result<(), Discrepancy>, summary: &str) {
        let discrepancy = result.unwrap_err();
        assert!(discrepancy.summary.contains(summary), "{discrepancy:?}");
        assert!(!discrepancy.facts.is_empty());
    }

    #[test]
    fn an_event_that_is_lost_repeated_or_invented_is_caught() {
        assert_caught(journal().see(0, "k", &put("b"), 2), "skipped");
        assert_caught(followed().see(0, "k", &put("b"), 2), "repeated");
        assert_caught(followed().see(0, "k", &Change::Delete, 3), "never made");
        assert_caught(followed().see(0, "other", &put("a"), 3), "never made");
    }

    #[test]
    fn a_keys_last_change_must_reach_every_watcher_and_so_must_its_expiry() {
        let mut journal = followed();
        journal.begin("k", &[put("c"), Change::Expire]);
        journal.done("k", 2, Some(3)).unwrap();
        for watcher in 0..WATCHERS {
            for (change, version) in [(put("c"), 3), (Change::Expire, 4)] {
                assert_caught(
                    journal.check_all_seen(),
                    &format!("watcher {watcher} never"),
                );
                journal.see(watcher, "k", &change, version).unwrap();
            }
        }
        journal.check_all_seen().unwrap();
    }

    #[test]
    fn a_write_of_unknown_outcome_is_owed_to_all_once_a_watcher_or_a_read_has_shown_it() {
        let in_doubt = || {
            let mut journal = followed();
            journal.begin("k", &[put("c")]);
            journal.settle("k", Some("b".to_owned()));
            journal.check_all_seen().unwrap();
            journal
        };

        let mut seen = in_doubt();
        seen.see(0, "k", &put("c"), 3).unwrap();
        assert_caught(seen.check_all_seen(), "watcher 1 never");

        let mut read = in_doubt();
        read.settle("k", Some("c".to_owned()));
        assert_caught(read.check_all_seen(), "watcher 0 never");
    }

    #[test]
    fn a_write_that_is_not_done_has_no_event_before_or_after() {
        let mut journal = followed();
        journal.begin("k", &[put("c")]);
        journal.not_done("k", 1).unwrap();
        assert_caught(journal.see(0, "k", &put("c"), 3), "never made");

        journal.begin("k", &[put("d")]);
        journal.see(0, "k", &put("d"), 3).unwrap();
        assert_caught(journal.not_done("k", 1), "called not done");
    }

    #[test]
    fn an_events_version_is_the_writes_and_rises() {
        assert_caught(journal().see(0, "k", &put("a"), 9), "wrong version");

        let mut journal = followed();
        journal.begin("k", &[Change::Delete]);
        assert_caught(journal.see(0, "k", &Change::Delete, 2), "wrong version");
    }
}

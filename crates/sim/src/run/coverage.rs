//! Proof that the rare paths ran. A sweep that never reaches one has shown nothing about it.

use std::collections::BTreeMap;

/// The simulator's own paths. The engine lists its own, even those that it never reached.
const REQUIRED: &[&str] = &[
    "across tags: failed",
    "across tags: otherwise",
    "across tags: read",
    "across tags: then",
    "backup: given up",
    "backup: journal held",
    "backup: key restored",
    "backup: taken",
    "balancer: moved for bytes",
    "balancer: moved for space",
    "balancer: saw a failover",
    "calm: keys outlived",
    "calm: served beside a group with no quorum",
    "changes: found by a search",
    "changes: page cut",
    "check: absent",
    "check: absent, unmet",
    "check: present",
    "check: present, unmet",
    "check: untouched",
    "check: untouched, unmet",
    "check: value",
    "check: value, unmet",
    "check: version",
    "check: version, unmet",
    "client: done",
    "client: not done",
    "client: read at a replaced leader",
    "client: unknown",
    "crash: unacknowledged records kept",
    "crash: unacknowledged state kept",
    "crash: unsynced records lost",
    "expiry: after",
    "expiry: at a past time",
    "expiry: at",
    "expiry: keep",
    "expiry: never",
    "failure: no such key",
    "failure: not a float",
    "failure: not a number",
    "failure: not finite",
    "failure: overflow",
    "failure: value too large",
    "level: group switched",
    "names: an old one asked for",
    "names: still taken",
    "operator: command refused",
    "operator: join",
    "operator: newcomer kept waiting",
    "operator: rebalance",
    "operator: removal",
    "operator: replicas lowered",
    "operator: replicas raised",
    "operator: unmounted node retired",
    "operator: wipe",
    "order: change of roster",
    "order: handover",
    "order: recovery",
    "order: refused",
    "page: deleted in part",
    "page: deleted",
    "page: read",
    "recovery: directory revived",
    "recovery: group revived",
    "recovery: key checked",
    "recovery: span founded again",
    "refusal: forgotten",
    "refusal: full",
    "refusal: held",
    "refusal: interrupted",
    "refusal: locked",
    "refusal: no namespace",
    "refusal: not leader",
    "refusal: overloaded",
    "refusal: uncommitted",
    "refusal: wrong group",
    "repair: begun",
    "repair: put off",
    "runs: copy refused",
    "snapshot: failed",
    "snapshot: staged",
    "state: opened with a lock",
    "state: opened with a record",
    "state: replica removed",
    "step: blocked",
    "step: committed before",
    "step: committed",
    "step: decision refused",
    "step: failed",
    "step: fenced or held",
    "step: found aborted",
    "step: found committed",
    "step: not done",
    "step: records forgotten",
    "step: unknown",
    "transaction: aborted midway",
    "transaction: kept going",
    "transaction: otherwise wrote",
    "transaction: overdue lock",
    "transaction: overdue record",
    "transaction: read expiring keys and absent ones",
    "upgrade: finalized in a storm",
    "upgrade: rollback locked out",
    "upgrade: rolled back",
    "verb: expire",
    "verb: expire, check met",
    "verb: expire, guard met",
    "verb: expire, guard unmet",
    "verb: get range",
    "verb: increment float",
    "verb: inspect",
    "verb: put all",
    "verb: put all, unmet",
    "verb: rename",
    "verb: rename, unmet",
    "verb: set range",
    "verb: watch",
    "watch: caught up in the calm",
    "watch: deletion",
    "watch: evicted",
    "watch: expiry",
    "watch: interrupted",
    "watch: no history",
    "watch: outbox full",
    "watch: progress",
    "watch: recovered",
    "watch: resumed for fewer keys",
    "watch: resumed from an older token",
    "watch: resumed while listing",
    "watch: too many",
    "watch: trimmed",
    "watch: unavailable",
    "workload: lock lapsed",
    "workload: lock taken",
    "workload: scan",
    "workload: transfer",
];

/// How often each path was reached, over any number of runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage(BTreeMap<&'static str, u64>);

impl Default for Coverage {
    fn default() -> Self {
        Self(REQUIRED.iter().map(|&path| (path, 0)).collect())
    }
}

impl Coverage {
    /// Adds counts.
    pub fn add(&mut self, counts: impl IntoIterator<Item = (&'static str, u64)>) {
        for (path, count) in counts {
            *self.0.entry(path).or_default() += count;
        }
    }

    /// Each path and its count, in order of name.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> + '_ {
        self.0.iter().map(|(&path, &count)| (path, count))
    }

    /// The paths that were never reached.
    pub fn missed(&self) -> Vec<&'static str> {
        self.counts()
            .filter(|&(_, count)| count == 0)
            .map(|(path, _)| path)
            .collect()
    }
}

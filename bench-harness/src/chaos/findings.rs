//! What a chaos run has seen so far.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::faults::Fault;
use super::history::{Event, Reply};
use super::{bank, watchers};
use crate::report::{Table, figure};

#[derive(Clone, Default, Serialize)]
pub struct Findings {
    /// The requests that were answered.
    pub operations: u64,
    /// Those among them that went through the Redis frontend.
    redis_operations: u64,
    /// The writes that may or may not have taken effect.
    unknown: u64,
    /// The requests that certainly had no effect.
    not_done: u64,
    longest_wait_us: u64,
    /// The histories that were found linearizable.
    pub histories: u64,
    /// The keys that were read once more after the faults.
    pub keys_audited: u64,
    /// The bank's requests, which are in none of the counts above.
    pub bank: bank::Counts,
    /// The watchers and their writers, which are in none of them either.
    pub watch: watchers::Counts,
    /// How often each fault was brought about.
    pub faults: BTreeMap<Fault, u64>,
    /// The first one.
    pub violation: Option<Violation>,
    /// For how long the load ran, if a signal ended it early.
    pub interrupted_after_seconds: Option<f64>,
    #[serde(skip)]
    pub time_is_up: bool,
}

#[derive(Clone, Serialize)]
pub struct Violation {
    summary: String,
    counterexample: Vec<String>,
}

/// A broken promise, and the facts that show it.
#[derive(Debug)]
pub struct Discrepancy {
    pub summary: String,
    pub facts: Vec<String>,
}

impl Findings {
    pub fn count(&mut self, reply: Option<&Reply>, through_redis: bool, waited: Duration) {
        self.longest_wait_us = self.longest_wait_us.max(waited.as_micros() as u64);
        match reply {
            None => self.not_done += 1,
            Some(Reply::Unknown) => self.unknown += 1,
            Some(_) => {
                self.operations += 1;
                self.redis_operations += u64::from(through_redis);
            }
        }
    }

    pub fn violation(&mut self, summary: String, events: &[Event]) {
        self.violation_shown_by(summary, events.iter().map(Event::to_string).collect());
    }

    pub fn violation_shown_by(&mut self, summary: String, counterexample: Vec<String>) {
        self.violation.get_or_insert(Violation {
            summary,
            counterexample,
        });
    }

    pub fn has_violation(&self) -> bool {
        self.violation.is_some()
    }

    /// Whether any request was answered, besides those of the audit.
    pub fn has_answers(&self) -> bool {
        self.operations > self.keys_audited
    }

    /// A run in which nothing was answered has proved nothing, and must not pass.
    pub fn demand_answers(&mut self) {
        if !self.has_answers() {
            self.violation("no request was answered during the run".to_owned(), &[]);
        }
    }

    pub fn is_over(&self) -> bool {
        self.time_is_up || self.has_violation()
    }

    pub fn text(&self) -> String {
        let count = |count: u64| [figure::number(count as f64)];
        let mut table = Table::new([
            "requests answered".to_owned(),
            figure::number(self.operations as f64),
        ]);
        table.named_row("  through the Redis frontend", count(self.redis_operations));
        table.named_row("requests not done", count(self.not_done));
        table.named_row("writes of unknown outcome", count(self.unknown));
        table.named_row(
            "longest wait",
            [figure::micros(self.longest_wait_us as f64)],
        );
        table.named_row("histories checked", count(self.histories));
        table.named_row("keys read again at the end", count(self.keys_audited));
        table.named_row("transfers acknowledged", count(self.bank.transfers));
        table.named_row("  with no tag", count(self.bank.untagged_transfers));
        table.named_row("transfers not done", count(self.bank.not_done));
        table.named_row("transfers of unknown outcome", count(self.bank.unknown));
        table.named_row(
            "atomic reads of all accounts",
            count(self.bank.atomic_reads),
        );
        table.named_row("plain reads of an account", count(self.bank.plain_reads));
        table.named_row("changes to watched keys", count(self.watch.changes));
        table.named_row("events checked", count(self.watch.events));
        table.named_row("watches resumed", count(self.watch.resumes));
        for (fault, &times) in &self.faults {
            table.named_row(&format!("fault: {fault}"), count(times));
        }

        let verdict = match &self.violation {
            None => "The history is linearizable.".to_owned(),
            Some(it) => [
                &[format!("VIOLATION: {}", it.summary)],
                &it.counterexample[..],
            ]
            .concat()
            .join("\n  "),
        };
        let cut = self
            .interrupted_after_seconds
            .map_or(String::new(), |seconds| {
                format!("Interrupted after {}.\n", figure::micros(seconds * 1e6))
            });
        format!("{table}\n{cut}{verdict}\n")
    }
}

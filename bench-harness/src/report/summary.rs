//! A measurement's figures: the few that a report opens with, and the table of them all.

use super::figure::{bytes, micros, number};
use super::{Headline, Table, figure};
use crate::load::Latency;
use crate::measure::Measurement;
use crate::rounds::Results;

type Read = fn(&Measurement) -> Option<f64>;
type AnyRead = Box<dyn Fn(&Measurement) -> Option<f64>>;
type Show = fn(f64) -> String;

/// A row of the table, which a measurement may have no figure for.
struct Row {
    name: String,
    read: AnyRead,
    show: Show,
}

const COUNTS: [(&str, Read, Show); 5] = [
    (
        "operations a second",
        |run| Some(run.ops_per_second),
        number,
    ),
    (
        "cut short after",
        |run| run.interrupted.then(|| run.seconds() * 1e6),
        micros,
    ),
    ("errors", |run| Some(run.errors as f64), number),
    (
        "due but never sent",
        |run| run.flags.rate.map(|_| run.unsent as f64),
        number,
    ),
    (
        "transfers of the least lucky caller",
        |run| Some(run.fewest_by_a_caller? as f64),
        number,
    ),
];

type Requests = (&'static str, fn(&Measurement) -> Option<Latency>);
const REQUESTS: [Requests; 3] = [
    ("latency", Measurement::latency),
    ("reads", |run| Some(run.latency_by_kind()?.0)),
    ("writes", |run| Some(run.latency_by_kind()?.1)),
];

type Percentile = (&'static str, fn(Latency) -> u64);
const PERCENTILES: [Percentile; 4] = [
    ("p50", |it| it.p50),
    ("p99", |it| it.p99),
    ("p99.9", |it| it.p999),
    ("longest", |it| it.max),
];

#[rustfmt::skip]
const COSTS: [(&str, Read, Show); 11] = [
    ("client's CPU for an operation", |run| Some(run.client_cpu_us_per_op), micros),
    ("nodes' CPU for an operation", |run| Some(run.resources?.cpu_us_per_op), micros),
    ("log fsyncs for an operation", |run| run.resources?.fsyncs_per_op, number),
    ("disk writes for an operation", |run| Some(run.resources?.disk_bytes_per_op), bytes),
    ("context switches for an operation", |run| run.resources?.context_switches_per_op, number),
    ("system calls for an operation", |run| run.resources?.syscalls_per_op, number),
    ("envelopes for an operation", |run| run.resources?.envelopes_per_op, number),
    ("messages for an operation", |run| run.resources?.messages_per_op, number),
    ("allocations for an operation", |run| run.resources?.allocations_per_op, number),
    ("bytes allocated for an operation", |run| run.resources?.allocated_bytes_per_op, bytes),
    ("peak memory of a node", |run| Some(run.resources?.peak_memory_bytes as f64), bytes),
];

fn rows() -> Vec<Row> {
    let plain = |(name, read, show): (&str, Read, Show)| Row {
        name: name.to_owned(),
        read: Box::new(read),
        show,
    };
    let mut rows = Vec::from(COUNTS.map(plain));
    for (requests, latency) in REQUESTS {
        rows.extend(PERCENTILES.map(|(percentile, of)| Row {
            name: format!("{requests}, {percentile}"),
            read: Box::new(move |run| Some(of(latency(run)?) as f64)),
            show: micros,
        }));
    }
    rows.extend(COSTS.map(plain));
    rows
}

/// Adds a row, unless all its cells are empty.
fn add(table: &mut Table, name: &str, cells: impl IntoIterator<Item = Option<String>>) {
    let cells = Vec::from_iter(cells);
    if cells.iter().any(Option::is_some) {
        table.named_row(name, cells.into_iter().map(Option::unwrap_or_default));
    }
}

/// A column for each variant.
pub fn table(all_results: &[Results]) -> Table {
    let names = all_results.iter().map(|results| results.name.as_str());
    let mut table = Table::new([""].into_iter().chain(names));
    for (place, row) in rows().iter().enumerate() {
        let figures = all_results.iter().map(|it| (row.read)(&it.median));
        add(&mut table, &row.name, figures.map(|it| it.map(row.show)));
        if place == 0 {
            add(
                &mut table,
                "slowest and fastest run",
                all_results.iter().map(Results::spread),
            );
        }
    }
    table
}

/// A column for each of two measurements, and one for the change between them.
pub fn changes(before: &Measurement, after: &Measurement) -> Table {
    let mut table = Table::new(["", "before", "after", "change"]);
    for row in rows() {
        let (old, new) = ((row.read)(before), (row.read)(after));
        let change = old.zip(new).map(|(old, new)| figure::change(old, new));
        add(
            &mut table,
            &row.name,
            [old.map(row.show), new.map(row.show), change],
        );
    }
    table
}

pub fn headlines(run: &Measurement) -> Vec<Headline> {
    let latencies = match (run.latency_by_kind(), run.latency()) {
        (Some((reads, writes)), _) => {
            vec![(reads.p99, "p99 of reads"), (writes.p99, "p99 of writes")]
        }
        (_, Some(all)) => vec![(all.p50, "p50 latency"), (all.p99, "p99 latency")],
        _ => Vec::new(),
    };
    let mut headlines = vec![Headline::new(
        number(run.ops_per_second),
        "operations a second",
    )];
    headlines
        .extend((latencies.iter()).map(|&(time, label)| Headline::new(micros(time as f64), label)));
    headlines.push(errors(run.errors));
    headlines
}

pub fn errors(count: u64) -> Headline {
    let label = if count == 1 {
        "failed request"
    } else {
        "failed requests"
    };
    Headline::new(number(count as f64), label)
}

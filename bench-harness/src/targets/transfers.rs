//! Transactions of two keys: across groups, within a tag, and on a few hot accounts.

use anyhow::Result;

use super::{Lab, Row};
use crate::cluster::{EtcdCluster, Shape};
use crate::measure::Spec;
use crate::report::figure;
use crate::rounds::{Results, Variant};
use crate::workload::Mix;

const HOT_ACCOUNTS: u64 = 10;

pub fn transfers(lab: &mut Lab) -> Result<()> {
    EtcdCluster::version()?;
    let puts = lab.spec();
    let transfers = Spec {
        workload: Mix::Transfer,
        ..puts
    };
    let hot = Spec {
        keys: HOT_ACCOUNTS,
        ..transfers
    };
    let skerry = |name, spec| Variant::skerry(name, Shape::default(), spec);
    let [ours, puts, etcd, hot] = lab.alternate([
        skerry("Skerry, transfers", transfers),
        skerry("Skerry, puts", puts),
        Variant::etcd(transfers),
        skerry("Skerry, hot accounts", hot),
    ])?;

    let row = Row::new("transfers across groups, against puts", "20% or more");
    lab.add(row.ratio(&ours, &puts, 0.2))?;
    let measure = "transfers across groups, against etcd's transactions of two puts";
    lab.add(Row::new(measure, "more").ratio(&ours, &etcd, 1_f64.next_up()))?;
    lab.add(progress_of_callers(&hot))
}

/// A caller that starves in any one run fails the row.
fn progress_of_callers(hot: &Results) -> Row {
    let fewest = hot.runs().iter().map(|run| run.fewest_by_a_caller);
    let fewest = fewest.min().flatten().unwrap_or(0);
    let (callers, rate) = (hot.median.flags.concurrency, hot.rate());
    let finding = format!(
        "the least lucky made {}, and the mean one {}, at {}/s in all",
        figure::number(fewest as f64),
        figure::number(rate * hot.median.seconds() / callers as f64),
        figure::number(rate),
    );
    let measure = format!("transfers by {callers} callers among {HOT_ACCOUNTS} accounts");
    Row::new(measure, "every caller makes progress")
        .result(finding, fewest > 0)
        .errors(hot.median.errors)
}

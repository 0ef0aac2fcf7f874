//! `skerry recover`: brings back groups whose quorum is lost for good.

use clap::Args;
use serde_json::json;
use skerry_placement::{OperatorCommand, RecoveryPlan};

use super::{joined, report};
use crate::confirm::Confirmation;
use crate::error::Result;
use crate::globals::Globals;
use crate::output;
use skerry_text::Table;
use skerry_text::units::count;

const TORN_TRANSACTIONS: &str = "A transaction across groups may be left half done: a recovered \
    group can lose its part while the other groups keep theirs. Check the keys that must agree.";

#[derive(Debug, Args)]
pub struct Recover {
    /// Show what may be lost, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Recover {
    pub async fn run(self, globals: &Globals) -> Result {
        let admin = globals.admin().await?;
        let plan = admin.plan_recovery().await?;
        let result = json!({
            "dry_run": self.dry_run,
            "lost_nodes": plan.lost_nodes,
            "spans": plan.spans,
        });
        if self.dry_run {
            return report(globals, &result, describe(&plan));
        }

        output::note(describe(&plan));
        let consequence = "Recovery cannot be undone, and may lose acknowledged writes.";
        self.confirmation.ask(consequence)?;
        super::run(&admin, OperatorCommand::Recover(plan.lost_nodes)).await?;

        let text = format!(
            "Recovered {}. The cluster now rebuilds replicas on the nodes that it has; add nodes \
             to replace the lost ones, then run `skerry verify`.",
            count(plan.spans.len() as u64, "span")
        );
        report(globals, &result, text)
    }
}

fn describe(plan: &RecoveryPlan) -> String {
    let mut table = Table::new([
        "GROUP",
        "NAMESPACE",
        "START",
        "END",
        "GOES ON FROM",
        "MAY LOSE",
    ]);
    for span in &plan.spans {
        let (source, loss) = match &span.survivor {
            Some(it) => (
                format!("node {}", it.node),
                format!("writes after slot {}", it.last_slot),
            ),
            None => ("nothing".to_owned(), "EVERY KEY".to_owned()),
        };
        let group = joined(span.survivor.as_ref().map(|it| it.group));
        let (start, end) = (span.start.to_string(), span.end.to_string());
        table.row([group, span.namespace.clone(), start, end, source, loss]);
    }

    let losses = format!("{table}\n{TORN_TRANSACTIONS}\n");
    if plan.lost_nodes.is_empty() {
        return losses;
    }
    format!(
        "{losses}\nThese nodes are removed for good: {}. Keep them off, or wipe their data \
         directories. One that meets the recovered cluster is fenced out, but lost nodes that meet \
         only each other can still form their old quorum and take writes.\n",
        joined(&plan.lost_nodes)
    )
}

//! `skerry recover`: brings back groups whose quorum is lost for good.

use clap::Args;
use serde_json::json;
use skerry_server::admin::{Command, Losses, Request};

use super::admin::Admin;
use super::{joined, report};
use crate::confirm::Confirmation;
use crate::error::Result;
use crate::globals::Globals;
use crate::output::{self, Table};
use crate::units::count;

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
        let admin = Admin::connect(globals).await?;
        let losses: Losses = admin.ask(Request::PlanRecovery).await?;
        let result = json!({
            "dry_run": self.dry_run,
            "lost_nodes": losses.lost_nodes,
            "spans": losses.spans,
        });
        if self.dry_run {
            return report(globals, &result, describe(&losses));
        }

        output::note(describe(&losses));
        let consequence = "Recovery cannot be undone, and may lose acknowledged writes.";
        self.confirmation.ask(consequence)?;
        admin.run(Command::Recover(losses.lost_nodes)).await?;

        let text = format!(
            "Recovered {}. The cluster now rebuilds replicas on the nodes that it has; add nodes \
             to replace the lost ones, then run `skerry verify`.",
            count(losses.spans.len() as u64, "span")
        );
        report(globals, &result, text)
    }
}

fn describe(losses: &Losses) -> String {
    let mut table = Table::new([
        "GROUP",
        "NAMESPACE",
        "START",
        "END",
        "GOES ON FROM",
        "MAY LOSE",
    ]);
    for span in &losses.spans {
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

    if losses.lost_nodes.is_empty() {
        return table.to_string();
    }
    format!(
        "{table}\nThese nodes are removed for good: {}. Keep them off, or wipe their data \
         directories. One that meets the recovered cluster is fenced out, but lost nodes that meet \
         only each other can still form their old quorum and take writes.\n",
        joined(&losses.lost_nodes)
    )
}

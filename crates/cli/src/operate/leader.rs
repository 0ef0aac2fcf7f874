//! `skerry leader`: transfer, rebalance, pin and unpin.

use std::time::Duration;

use clap::{Subcommand, ValueEnum};
use serde_json::json;
use skerry_placement::{BATCH, Measure};
use skerry_router::{GroupId, NodeId};
use skerry_server::admin::{Command, Rebalancing, Request};

use super::admin::Admin;
use super::{config, parse_group, parse_node, report};
use crate::error::{Error, Result};
use crate::globals::Globals;
use crate::output::Table;
use crate::units::count;

/// How often a rebalance plans afresh, for the groups that were not ready or have moved meanwhile.
const ROUNDS: usize = 8;

/// The time that a node spends watching the loads, on top of the timeout.
const WATCH: Duration = Duration::from_secs(3);

#[derive(Debug, Subcommand)]
pub enum Leader {
    /// Hand a group's leadership to one of its replicas, for the length of a cooldown
    Transfer {
        /// The group
        #[arg(value_parser = parse_group)]
        group: GroupId,
        /// Its next leader
        #[arg(long, value_name = "NODE", value_parser = parse_node)]
        to: NodeId,
    },
    /// Even the leaders out now, even if the balancer is paused
    Rebalance {
        /// What to even out
        #[arg(long, default_value = "count")]
        by: By,
        /// Print the moves, and make none
        #[arg(long)]
        dry_run: bool,
    },
    /// Keep a group's leadership on one node, whenever that node can lead
    Pin {
        /// The group
        #[arg(value_parser = parse_group)]
        group: GroupId,
        /// Its leader
        #[arg(long, value_name = "NODE", value_parser = parse_node)]
        to: NodeId,
    },
    /// Let the balancer move a group's leadership again
    Unpin {
        /// The group
        #[arg(value_parser = parse_group)]
        group: GroupId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum By {
    /// The number of groups that each node leads
    Count,
    /// Their rates of requests and bytes
    Load,
}

impl Leader {
    pub async fn run(self, globals: &Globals) -> Result {
        let admin = Admin::connect(globals).await?;
        match self {
            Self::Transfer { group, to } => {
                hand_over(&admin, Command::Transfer(group, to), vec![group]).await?;
                let cooldown = config::get(&admin, "balancer.cooldown").await?.value;
                let text = format!(
                    "Node {to} leads group {group}. The balancer leaves it there for a cooldown of \
                     {cooldown}; to keep it there, run `skerry leader pin {group} --to {to}`."
                );
                let result = json!({"group": group, "leader": to, "cooldown": cooldown});
                report(globals, &result, text)
            }
            Self::Rebalance { by, dry_run } => {
                let plan = rebalance(&admin, by, dry_run).await?;
                let result = json!({
                    "dry_run": dry_run,
                    "moves": plan.moves,
                    "before": plan.before,
                    "after": plan.after,
                });
                report(globals, &result, describe(&plan, by, dry_run))
            }
            Self::Pin { group, to } => {
                pin(&admin, group, to).await?;
                let result = json!({"group": group, "leader": to, "pinned_to": to});
                let text = format!("Group {group} is pinned to node {to}, which leads it.");
                report(globals, &result, text)
            }
            Self::Unpin { group } => {
                admin.run(Command::Unpin(group)).await?;
                let result = json!({"group": group, "pinned_to": null});
                report(globals, &result, format!("Group {group} is not pinned."))
            }
        }
    }
}

/// Sees handovers through. If they fail it withdraws the wish, which would else come true later.
async fn hand_over(admin: &Admin, command: Command, groups: Vec<GroupId>) -> Result {
    let effect = admin.begin(command).await?;
    let finished = admin.finish(&effect).await;
    if finished
        .as_ref()
        .is_err_and(|it| it.status() == crate::error::Status::NotDone)
    {
        let _ = admin.begin(Command::Release(groups)).await;
    }
    finished
}

/// The pin is stored before the leader moves, so a failure after that has not left things as they were.
async fn pin(admin: &Admin, group: GroupId, to: NodeId) -> Result {
    let effect = admin.begin(Command::Pin(group, to)).await?;
    admin.finish(&effect).await.map_err(|error| {
        Error::unknown(format_args!(
            "{error}. The pin stays; `skerry leader unpin {group}` removes it"
        ))
    })
}

async fn rebalance(admin: &Admin, by: By, dry_run: bool) -> Result<Rebalancing> {
    let mut plan = plan(admin, by).await?;
    if dry_run || plan.moves.is_empty() {
        return Ok(plan);
    }

    let mut moves = plan.moves.clone();
    if by == By::Load {
        // The busiest keep their cooldowns, or a balancer that goes by count could move them back.
        moves.retain(|it| plan.busiest.iter().all(|&(group, _)| group != it.group));
        let groups = plan.busiest.iter().map(|&(group, _)| group).collect();
        hand_over(admin, Command::Assign(plan.busiest.clone()), groups).await?;
    }

    for _ in 0..ROUNDS {
        for batch in moves.chunks(BATCH) {
            let groups: Vec<GroupId> = batch.iter().map(|it| it.group).collect();
            let leaders = batch.iter().map(|it| (it.group, it.to)).collect();
            hand_over(admin, Command::Assign(leaders), groups.clone()).await?;
            admin.run(Command::Release(groups)).await?;
        }
        if by == By::Load {
            return Ok(plan);
        }

        let next = self::plan(admin, by).await?;
        plan.after = next.before;
        if next.moves.is_empty() {
            return Ok(plan);
        }
        moves = next.moves;
        plan.moves.extend(moves.iter().cloned());
    }
    Err(Error::not_done(
        "leaders were moved, but something keeps moving them back; see `skerry balancer status`",
    ))
}

async fn plan(admin: &Admin, by: By) -> Result<Rebalancing> {
    if by == By::Count {
        return admin.ask(Request::PlanLeaders(Measure::Count)).await;
    }
    let timeout = admin.client.timeout().saturating_add(WATCH);
    let client = admin.client.with_timeout(timeout);
    let request = Request::PlanLeaders(Measure::Load);
    Admin { client }.ask(request).await
}

fn describe(plan: &Rebalancing, by: By, dry_run: bool) -> String {
    let mut moves = Table::new(["GROUP", "FROM", "TO", "REASON"]);
    for it in &plan.moves {
        let ids = [it.group.0, it.from.0.into(), it.to.0.into()].map(|id| id.to_string());
        moves.row(ids.iter().chain([&it.reason]));
    }

    let header = [
        "NODE",
        "LEADERS BEFORE",
        "LEADERS AFTER",
        "LOAD BEFORE",
        "LOAD AFTER",
    ];
    let columns = if by == By::Load { header.len() } else { 3 };
    let mut spread = Table::new(&header[..columns]);
    for (before, after) in plan.before.iter().zip(&plan.after) {
        let cells = [
            before.node.to_string(),
            before.leaders.to_string(),
            after.leaders.to_string(),
            before.load.to_string(),
            after.load.to_string(),
        ];
        spread.row(&cells[..columns]);
    }

    let leaders = count(plan.moves.len() as u64, "leader");
    match (plan.moves.is_empty(), dry_run) {
        (true, _) => format!("{spread}\nNo move would make the leaders more even."),
        (false, true) => format!("{moves}\n{spread}\nWould move {leaders}. Nothing was changed."),
        (false, false) => format!("{moves}\n{spread}\nMoved {leaders}."),
    }
}

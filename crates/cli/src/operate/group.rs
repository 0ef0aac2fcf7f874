//! `skerry group`: list, show, split and move.

use std::ffi::OsString;

use clap::Subcommand;
use skerry_placement::OperatorCommand;
use skerry_placement::{GroupDetail, GroupSummary};
use skerry_router::{GroupId, NodeId};

use super::scope::Scope;
use super::status::key_bytes;
use super::{joined, parse_group, parse_node, report};
use crate::error::Result;
use crate::globals::Globals;
use skerry_text::Table;
use skerry_text::units;

#[derive(Debug, Subcommand)]
pub enum GroupCommand {
    /// List the groups of every namespace, or of the one that -n names; sizes are estimates
    List(Scope),
    /// Show one group and its replicas; group 0 is the directory
    Show {
        /// The group
        #[arg(value_parser = parse_group)]
        id: GroupId,
    },
    /// Split a group in two, copying no data
    Split {
        /// The group
        #[arg(value_parser = parse_group)]
        id: GroupId,
        /// The new group's first key, or in a hashed namespace a key of its first bucket
        /// [default: where the data is halved]
        #[arg(long, value_name = "KEY")]
        at: Option<OsString>,
    },
    /// Move one of a group's replicas to another node
    Move {
        /// The group
        #[arg(value_parser = parse_group)]
        id: GroupId,
        /// The node that gives up its replica
        #[arg(long, value_name = "NODE", value_parser = parse_node)]
        from: NodeId,
        /// The node that gets one
        #[arg(long, value_name = "NODE", value_parser = parse_node)]
        to: NodeId,
    },
}

impl GroupCommand {
    pub async fn run(self, globals: &Globals) -> Result {
        let admin = globals.admin().await?;
        match self {
            Self::List(scope) => {
                let mut groups = admin.groups_with_load().await?;
                if scope.is_one_namespace {
                    groups.retain(|group| group.namespace == globals.namespace);
                }
                if scope.is_one_namespace && groups.is_empty() {
                    // An unknown name is an error.
                    admin.namespace(&globals.namespace).await?;
                }
                report(globals, &groups, table(&groups))
            }
            Self::Show { id } => {
                let group = admin.group(id).await?;
                report(globals, &group, describe(&group))
            }
            Self::Split { id, at } => {
                let at = at.map(key_bytes).transpose()?;
                let outcome = super::run(&admin, OperatorCommand::Split { group: id, at }).await?;
                let mut halves = vec![admin.group(id).await?.summary];
                if let Some(child) = outcome.new_group {
                    halves.push(admin.group(child).await?.summary);
                }
                report(globals, &halves, table(&halves))
            }
            Self::Move { id, from, to } => {
                super::run(
                    &admin,
                    OperatorCommand::MoveReplica {
                        group: id,
                        from,
                        to,
                    },
                )
                .await?;
                let group = admin.group(id).await?.summary;
                let nodes = joined(&group.replicas);
                let text = format!("Group {id} has its replicas on nodes {nodes}.");
                report(globals, &group, text)
            }
        }
    }
}

fn table(groups: &[GroupSummary]) -> Table {
    let mut table = Table::new([
        "GROUP",
        "NAMESPACE",
        "START",
        "END",
        "LEADER",
        "REPLICAS",
        "KEYS",
        "SIZE",
        "REQUESTS/S",
        "WRITTEN/S",
        "PINNED TO",
    ]);
    for group in groups {
        table.row([
            group.id.to_string(),
            group.namespace.clone(),
            group.start.to_string(),
            group.end.to_string(),
            joined(group.leader),
            joined(&group.replicas),
            group.keys.to_string(),
            units::size(group.bytes),
            format!("{:.0}", group.requests_per_second),
            units::size(group.bytes_per_second as u64),
            joined(group.pinned_to),
        ]);
    }
    table
}

fn describe(group: &GroupDetail) -> String {
    let summary = &group.summary;
    let mut facts = Table::new(["group".to_owned(), summary.id.to_string()]);
    let mut fact = |name: &str, value: String| facts.row([name, &value]);
    fact("namespace", summary.namespace.clone());
    fact("span", format!("{} to {}", summary.start, summary.end));
    fact("generation", group.generation.to_string());
    fact("leader", joined(summary.leader));
    if let Some(node) = summary.pinned_to {
        fact("pinned to", node.to_string());
    }
    if let Some(node) = group.preferred_leader {
        fact(
            "preferred leader",
            format!("{node}, until the cooldown ends"),
        );
    }
    let (keys, size) = (
        units::count(summary.keys, "key"),
        units::size(summary.bytes),
    );
    fact("size", format!("about {keys}, {size}"));
    let written = units::size(summary.bytes_per_second as u64);
    let requests = summary.requests_per_second;
    fact(
        "load",
        format!("{requests:.0} requests/s, {written}/s written"),
    );

    let mut members = Table::new(["NODE", "ROLE", "STATE", "CHOSEN"]);
    for member in &group.members {
        let state = match (member.up, member.caught_up) {
            (false, _) => "down",
            (true, true) => "caught up",
            (true, false) if summary.leader.is_none() => "up",
            (true, false) => "behind",
        };
        let (node, chosen) = (member.node.to_string(), joined(member.chosen));
        members.row([&node, &member.role, state, &chosen]);
    }
    format!("{facts}\n{members}")
}

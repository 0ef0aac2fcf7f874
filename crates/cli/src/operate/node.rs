//! `skerry node`: drain, undrain, weight and remove.

use clap::Subcommand;
use skerry_router::NodeId;
use skerry_server::admin::Command;

use super::admin::Admin;
use super::{parse_node, report};
use crate::error::Result;
use crate::globals::Globals;
use crate::units::count;

#[derive(Debug, Subcommand)]
pub enum Node {
    /// Move every leadership off a node, which keeps its replicas
    Drain {
        /// The node
        #[arg(value_parser = parse_node)]
        node: NodeId,
    },
    /// Let a node lead again, and call off its removal if that has not ended
    Undrain {
        /// The node
        #[arg(value_parser = parse_node)]
        node: NodeId,
    },
    /// Set a node's share of the leaders
    Weight {
        /// The node
        #[arg(value_parser = parse_node)]
        node: NodeId,
        /// From 0 to 1000; each node starts with 1
        #[arg(value_name = "W", allow_negative_numbers = true)]
        weight: String,
    },
    /// Move everything off a node, up or down, and retire it for good
    Remove {
        /// The node
        #[arg(value_parser = parse_node)]
        node: NodeId,
    },
}

impl Node {
    pub async fn run(self, globals: &Globals) -> Result {
        let (node, command, outcome) = match self {
            Self::Drain { node } => (node, Command::Drain(node), "is drained".to_owned()),
            Self::Undrain { node } => (node, Command::Undrain(node), "is not drained".to_owned()),
            Self::Weight { node, weight } => {
                let outcome = format!("has weight {weight}");
                (node, Command::Weight(node, weight), outcome)
            }
            Self::Remove { node } => (node, Command::Remove(node), "is removed".to_owned()),
        };
        let admin = Admin::connect(globals).await?;
        admin.run(command).await?;

        let nodes = admin.status().await?.nodes;
        let summary = nodes.into_iter().find(|summary| summary.id == node);
        let (leaders, replicas) = summary
            .as_ref()
            .map_or((0, 0), |it| (it.leaders, it.replicas));
        let text = format!(
            "Node {node} {outcome}. It leads {} and holds {}.",
            count(leaders as u64, "group"),
            count(replicas as u64, "replica")
        );
        report(globals, &summary, text)
    }
}

//! The commands that look at a cluster and change its shape.

mod balancer;
mod clock;
mod config;
mod group;
mod history;
mod interrupted;
mod leader;
mod lock;
mod namespace;
mod node;
mod recover;
mod scope;
mod status;
mod upgrade;
mod verify;
mod wait;

use std::fmt::Display;

use skerry_admin::{Admin, Outcome};
use skerry_placement::OperatorCommand;
use skerry_router::{GroupId, NodeId};

use crate::error::Result;
use crate::output::report;
use crate::{interrupt, progress};
pub use balancer::Balancer;
pub use clock::Clock;
pub use config::Config;
pub use group::GroupCommand;
pub use leader::Leader;
pub use lock::Lock;
pub use namespace::Namespace;
pub use node::Node;
pub use recover::Recover;
pub use status::{Locate, Status};
pub use upgrade::Upgrade;
pub use verify::Verify;
pub use wait::Wait;

/// Runs a command until its effect is real, and shows what it waits for meanwhile.
async fn run(admin: &Admin, command: OperatorCommand) -> Result<Outcome> {
    let way_on = interrupted::way_on(&command);
    interrupt::leaves(format_args!(
        "interrupted; the command may have begun\n{way_on}"
    ))?;

    let mut spinner = None;
    let show = |why: &str| {
        let spinner = spinner.get_or_insert_with(|| progress::spinner(""));
        spinner.set_message(skerry_text::printable(why.as_bytes()));
        // Only the first call can fail.
        let _ = interrupt::leaves(format_args!("interrupted while waiting: {why}\n{way_on}"));
    };
    let outcome = admin.run(command, show).await?;
    interrupt::leaves("interrupted, but the command had taken effect")?;
    Ok(outcome)
}

fn parse_group(text: &str) -> Result<GroupId, &'static str> {
    let id = text.parse().map(GroupId);
    id.map_err(|_| "a group is named by its number, as in `skerry group list`")
}

fn parse_node(text: &str) -> Result<NodeId, &'static str> {
    let id = text.parse().map(NodeId);
    id.map_err(|_| "a node is named by its number, as in `skerry status`")
}

/// Writes `1,2,3`, or a dash for nothing.
fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() {
        "-".to_owned()
    } else {
        items.join(",")
    }
}

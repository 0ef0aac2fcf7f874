//! `skerry namespace`: create, list and drop.

use clap::Subcommand;
use serde_json::json;
use skerry_client::Client;
use skerry_placement::{EditError, NamespaceSummary, NewNamespace};
use skerry_server::admin::{Command, Request};

use super::admin::Admin;
use super::report;
use crate::confirm::Confirmation;
use crate::error::{Error, Result};
use crate::globals::Globals;
use crate::output::Table;
use crate::units;

#[derive(Debug, Subcommand)]
pub enum Namespace {
    /// Create a keyspace with groups of its own
    Create {
        /// Up to 64 letters, digits, '_', '-' or '.'
        name: String,
        /// Keep keys in order, rather than spread them by hash
        #[arg(long)]
        ordered: bool,
        /// How many groups it starts with [default: 16, or 1 if ordered]
        #[arg(long, value_name = "N")]
        groups: Option<u32>,
        /// How many replicas each group has [default: as the default namespace]
        #[arg(long, value_name = "N")]
        replicas: Option<u32>,
    },
    /// List the namespaces; sizes are estimates
    List,
    /// Delete a namespace and every key in it
    Drop {
        /// The namespace
        name: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

impl Namespace {
    pub async fn run(self, globals: &Globals) -> Result {
        let admin = Admin::connect(globals).await?;
        match self {
            Self::Create {
                name,
                ordered,
                groups,
                replicas,
            } => {
                let groups = groups.unwrap_or(if ordered { 1 } else { 16 });
                let replicas = match replicas {
                    Some(replicas) => replicas,
                    None => find(&admin, "default").await?.replicas,
                };
                create_namespace(&admin.client, &name, ordered, groups, replicas).await?;

                let created = find(&admin, &name).await?;
                let groups = units::count(groups.into(), "group");
                let text = format!(
                    "Created the {} namespace {name}, with {groups}.",
                    created.kind
                );
                report(globals, &created, text)
            }
            Self::List => {
                let namespaces: Vec<NamespaceSummary> = admin.ask(Request::Namespaces).await?;
                report(globals, &namespaces, table(&namespaces))
            }
            Self::Drop { name, confirmation } => {
                let doomed = find(&admin, &name).await?;
                if name == "default" {
                    return Err(Error::usage(EditError::DefaultNamespace));
                }
                confirmation.ask(&format!(
                    "Dropping namespace {name} deletes all its keys (about {}) for good.",
                    doomed.keys
                ))?;
                admin.run(Command::DropNamespace(name.clone())).await?;
                let text = format!("Dropped namespace {name}.");
                report(globals, &json!({ "dropped": name }), text)
            }
        }
    }
}

/// Creates a namespace, and returns once all its groups serve.
pub async fn create_namespace(
    client: &Client,
    name: &str,
    ordered: bool,
    groups: u32,
    replicas: u32,
) -> Result {
    let new = NewNamespace {
        name: name.to_owned(),
        ordered,
        groups,
        replicas,
    };
    let client = client.clone();
    Admin { client }.run(Command::CreateNamespace(new)).await?;
    Ok(())
}

async fn find(admin: &Admin, name: &str) -> Result<NamespaceSummary> {
    let namespaces: Vec<NamespaceSummary> = admin.ask(Request::Namespaces).await?;
    let found = namespaces.into_iter().find(|it| it.name == name);
    found.ok_or_else(|| Error::usage(EditError::UnknownNamespace(name.to_owned())))
}

fn table(namespaces: &[NamespaceSummary]) -> Table {
    let mut table = Table::new(["NAME", "KIND", "GROUPS", "REPLICAS", "KEYS", "SIZE"]);
    for namespace in namespaces {
        table.row([
            namespace.name.clone(),
            namespace.kind.clone(),
            namespace.groups.to_string(),
            namespace.replicas.to_string(),
            namespace.keys.to_string(),
            units::size(namespace.bytes),
        ]);
    }
    table
}

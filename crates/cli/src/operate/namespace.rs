//! `skerry namespace`: create, list, set and drop.

use clap::{ArgGroup, Subcommand};
use serde_json::json;
use skerry_admin::Admin;
use skerry_placement::OperatorCommand;
use skerry_placement::{EditError, NamespaceSummary};

use super::history::{self, HistoryFlags};
use super::report;
use crate::confirm::Confirmation;
use crate::error::{Error, Result};
use crate::globals::Globals;
use crate::output;
use skerry_text::Table;
use skerry_text::units;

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
        #[command(flatten)]
        history: HistoryFlags,
    },
    /// List the namespaces; sizes are estimates
    List,
    /// Change a namespace while it serves
    #[command(group = ArgGroup::new("setting").required(true).multiple(true).args(["replicas", "history", "history_bytes"]))]
    Set {
        /// The namespace
        name: String,
        /// How many replicas each group has, from 1 to 7
        #[arg(long, value_name = "N")]
        replicas: Option<u32>,
        #[command(flatten)]
        history: HistoryFlags,
    },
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
        let admin = globals.admin().await?;
        match self {
            Self::Create {
                name,
                ordered,
                groups,
                replicas,
                history,
            } => {
                let retention = history.retention(None)?;
                let command = OperatorCommand::CreateNamespace {
                    name: name.clone(),
                    ordered,
                    groups,
                    replicas,
                };
                super::run(&admin, command).await?;
                if retention.is_some() {
                    let set = history::set(&admin, &name, retention).await;
                    set.map_err(|error| {
                        error
                            .context(format_args!(
                                "namespace {name} was created, but its history was not set"
                            ))
                            .remedy(format_args!(
                                "Set it with `skerry namespace set {name} --history DURATION`."
                            ))
                    })?;
                }

                let created = admin.namespace(&name).await?;
                let groups = units::count(created.groups as u64, "group");
                let text = format!(
                    "Created the {} namespace {name}, with {groups}.",
                    created.kind
                );
                report(globals, &created, text)
            }
            Self::List => {
                let namespaces = admin.namespaces().await?;
                report(globals, &namespaces, table(&namespaces))
            }
            Self::Set {
                name,
                replicas,
                history,
            } => {
                let mut done = Vec::new();
                // This comes first, since moving replicas may take hours.
                if history.are_given() {
                    let present = admin.namespace(&name).await?.history;
                    let retention = history.retention(present)?;
                    history::set(&admin, &name, retention).await?;
                    done.push(format!(
                        "Namespace {name} keeps {}.",
                        history::in_words(retention)
                    ));
                }
                if let Some(replicas) = replicas {
                    let set = set_replicas(&admin, &name, replicas).await;
                    let text = set.inspect_err(|_| done.iter().for_each(output::note))?;
                    done.push(text);
                }
                report(globals, &admin.namespace(&name).await?, done.join("\n"))
            }
            Self::Drop { name, confirmation } => {
                let doomed = admin.namespace(&name).await?;
                if name == "default" {
                    return Err(Error::usage(EditError::DefaultNamespace));
                }
                confirmation.ask(&format!(
                    "Dropping namespace {name} deletes all its keys (about {}) for good.",
                    doomed.keys
                ))?;
                super::run(&admin, OperatorCommand::DropNamespace(name.clone())).await?;
                let text = format!("Dropped namespace {name}.");
                report(globals, &json!({ "dropped": name }), text)
            }
        }
    }
}

/// Says what it has done.
async fn set_replicas(admin: &Admin, name: &str, replicas: u32) -> Result<String> {
    let command = OperatorCommand::SetReplicas {
        namespace: name.to_owned(),
        replicas,
    };
    super::run(admin, command).await?;

    if replicas < 3 {
        output::note("note: with fewer than 3 replicas, one failure stops a group");
    }
    let replicas = units::count(replicas.into(), "replica");
    Ok(format!("Namespace {name} has {replicas}."))
}

fn table(namespaces: &[NamespaceSummary]) -> Table {
    let mut table = Table::new([
        "NAME", "KIND", "GROUPS", "REPLICAS", "KEYS", "SIZE", "HISTORY",
    ]);
    for namespace in namespaces {
        table.row([
            namespace.name.clone(),
            namespace.kind.clone(),
            namespace.groups.to_string(),
            namespace.replicas.to_string(),
            namespace.keys.to_string(),
            units::size(namespace.bytes),
            history::in_brief(namespace.history),
        ]);
    }
    table
}

//! An operator's commands, and the first step of each.

use serde::{Deserialize, Serialize};
use skerry_command::history::Retention;
use skerry_command::{Level, Transaction};
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Route};

use super::checks::{check_drain, check_leader, check_move, check_pin, check_removal, find};
use super::clock::reset_clock;
use super::names::claim_name;
use super::{Postcondition, check_finalize, next_recovery_step, rebalance, replication, split};
use crate::{EditError, Measure, NewNamespace, Overview, WantedMove};

/// Most databases stay small, and the others split.
const DATABASE_GROUPS: u32 = 4;

/// A change that an operator asks for. Most only write a request into the directory, which the
/// coordinator then carries out, whatever becomes of the operator.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "`skerry.admin.v1` describes each")]
pub enum OperatorCommand {
    TransferLeader {
        group: GroupId,
        to: NodeId,
    },
    PinLeader {
        group: GroupId,
        to: NodeId,
    },
    UnpinLeader(GroupId),
    Rebalance(Measure),
    Drain(NodeId),
    Undrain(NodeId),
    SetWeight(NodeId, f64),
    RemoveNode(NodeId),
    SetSetting {
        name: String,
        value: String,
    },
    ResetSetting(String),
    MoveReplica {
        group: GroupId,
        from: NodeId,
        to: NodeId,
    },
    Split {
        group: GroupId,
        at: Option<Vec<u8>>,
    },
    CreateNamespace {
        name: String,
        ordered: bool,
        groups: Option<u32>,
        replicas: Option<u32>,
    },
    /// Makes the namespace of a Redis database, unless it exists.
    CreateDatabase {
        name: String,
        groups: Option<u32>,
        replicas: Option<u32>,
    },
    SetReplicas {
        namespace: String,
        replicas: u32,
    },
    SetHistory {
        namespace: String,
        retention: Option<Retention>,
    },
    DropNamespace(String),
    /// Gives up no nodes but these.
    Recover(Vec<NodeId>),
    Finalize,
    ResetClock,
}

/// What to do about a command now.
#[derive(Clone, Debug)]
pub enum CommandStep {
    /// Something is in its way. Make the edit, if there is one, and plan again.
    Wait(Wait, Option<Transaction>),
    /// Make this edit, and wait for the postcondition. If the edit's conditions fail, plan again.
    Edit(Transaction, Postcondition),
    /// Split the group of this route: at this key, or else at its midpoint.
    Split(Route, Option<Key>),
    /// Have these nodes lock older releases out, and then raise the level.
    Finalize(Vec<NodeId>),
    /// Take [each step](next_recovery_step) of a recovery that gives up these nodes.
    Recover(Vec<NodeId>),
}

/// What a command is waiting for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wait {
    /// The cause, in words that change when there is progress.
    pub why: String,
    /// Data is being copied, so a long wait is no sign of trouble.
    pub copying: bool,
}

/// Why a command cannot go ahead. Each text names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    /// It makes no sense.
    #[error("{0}")]
    Invalid(String),
    /// The cluster's state forbids it.
    #[error("{0}")]
    Refused(String),
    /// It may work in a moment, or at another node.
    #[error("{0}")]
    Unavailable(String),
}

/// Checks a command against the cluster as it stands, and says what to do.
pub fn plan_command(
    overview: Overview,
    command: &OperatorCommand,
) -> Result<CommandStep, CommandError> {
    use OperatorCommand as Command;

    let directory = overview.directory;
    // Where the directory objects too, its reason comes first, as the plainer one.
    let (edit, postcondition) = match *command {
        Command::TransferLeader { group, to } => {
            check_leader(overview, find(overview, group)?, to)?;
            check_pin(find(overview, group)?, |pin| pin == to)?;
            (
                directory.set_preferred_leaders(&[(group, to)]),
                Postcondition::Led(group, to),
            )
        }
        Command::PinLeader { group, to } => {
            check_leader(overview, find(overview, group)?, to)?;
            (
                directory.set_pin(group, Some(to)),
                Postcondition::Led(group, to),
            )
        }
        Command::UnpinLeader(group) => {
            find(overview, group)?;
            (directory.set_pin(group, None), Postcondition::Edited)
        }
        Command::Rebalance(measure) => rebalance::plan_rebalance(overview, measure),

        Command::Drain(node) => {
            let edit = directory.set_draining(node, true)?;
            check_drain(overview, node)?;
            (edit, Postcondition::Drained(node))
        }
        Command::Undrain(node) => (
            directory.set_draining(node, false)?,
            Postcondition::Balanced,
        ),
        Command::SetWeight(node, weight) => {
            let edit = directory.set_weight(node, weight)?;
            if weight == 0.0 {
                check_drain(overview, node)?;
            }
            (edit, Postcondition::Balanced)
        }
        Command::RemoveNode(node) if directory.is_removed(node) => {
            (directory.barrier(), Postcondition::Edited)
        }
        Command::RemoveNode(node) => {
            let edit = directory.begin_removal(node)?;
            check_removal(overview, node)?;
            (edit, Postcondition::Removed(node))
        }

        Command::MoveReplica { group, from, to } => {
            if let Some(wait) = check_move(overview, find(overview, group)?, from, to)? {
                return Ok(CommandStep::Wait(wait, None));
            }
            let done = false;
            let edit = directory.set_move(group, Some(WantedMove { from, to, done }));
            (edit, Postcondition::Moved { group, from, to })
        }
        Command::Split { group, ref at } => return split::plan(overview, group, at.as_deref()),

        Command::CreateNamespace {
            ref name,
            ordered,
            groups,
            replicas,
        } => {
            if let Some(step) = claim_name(overview.layout, directory, name)? {
                return Ok(step);
            }
            let default = directory.namespace(NamespaceId::DEFAULT);
            let (namespace, edit) = directory.create_namespace(&NewNamespace {
                name: name.clone(),
                ordered,
                groups: groups.unwrap_or(if ordered { 1 } else { 16 }),
                replicas: replicas.unwrap_or(default.ok_or(EditError::NotFounded)?.replicas),
            })?;
            (edit, Postcondition::Created(namespace))
        }
        Command::CreateDatabase {
            ref name,
            groups,
            replicas,
        } => {
            if let Some(step) = claim_name(overview.layout, directory, name)? {
                return Ok(step);
            }
            let default = directory.namespace(NamespaceId::DEFAULT);
            let (namespace, edit) = directory.create_database(&NewNamespace {
                name: name.clone(),
                ordered: false,
                groups: groups.unwrap_or(DATABASE_GROUPS),
                replicas: replicas.unwrap_or(default.ok_or(EditError::NotFounded)?.replicas),
            })?;
            (edit, Postcondition::Created(namespace))
        }
        Command::SetReplicas {
            ref namespace,
            replicas,
        } => replication::plan(overview, namespace, replicas)?,
        Command::SetHistory {
            ref namespace,
            retention,
        } => {
            let (namespace, revision, edit) = directory.set_history(namespace, retention)?;
            (edit, Postcondition::HistorySet(namespace, revision))
        }
        Command::DropNamespace(ref name) => {
            let (namespace, edit) = directory.drop_namespace(name)?;
            (edit, Postcondition::Freed(namespace))
        }

        Command::SetSetting {
            ref name,
            ref value,
        } => (directory.set_setting(name, value)?, Postcondition::Edited),
        Command::ResetSetting(ref name) => (directory.reset_setting(name)?, Postcondition::Edited),
        Command::ResetClock => (reset_clock(overview)?, Postcondition::Edited),
        Command::Finalize if directory.level() >= Level::LATEST => {
            (directory.barrier(), Postcondition::Finalized)
        }
        Command::Finalize => {
            let nodes = overview.upgrade_status().nodes;
            check_finalize(&nodes).map_err(|why| CommandError::Refused(why.to_string()))?;
            return Ok(CommandStep::Finalize(
                nodes.iter().map(|it| it.id).collect(),
            ));
        }
        Command::Recover(ref lost) => {
            next_recovery_step(overview, lost)?;
            return Ok(CommandStep::Recover(lost.clone()));
        }
    };
    Ok(CommandStep::Edit(edit, postcondition))
}

impl Wait {
    /// A wait during which no data is copied.
    pub fn new(why: impl ToString) -> Self {
        Self {
            why: why.to_string(),
            copying: false,
        }
    }
}

impl From<EditError> for CommandError {
    fn from(error: EditError) -> Self {
        let text = error.to_string();
        match error {
            EditError::NotFounded | EditError::NodesChanged | EditError::NameHeld(_) => {
                Self::Unavailable(text)
            }
            EditError::LastLeader(_)
            | EditError::TooFewNodes { .. }
            | EditError::TooManyReplicas { .. }
            | EditError::DatabaseBeforeFinalizing
            | EditError::NotFinalized(_) => Self::Refused(text),
            _ => Self::Invalid(text),
        }
    }
}

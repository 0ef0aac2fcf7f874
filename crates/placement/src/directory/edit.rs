//! Builds transactions that fail if the rows that they were planned from have changed.

use bytes::Bytes;
use serde::Serialize;
use skerry_command::{
    Answer, Check, Condition, Expiry, Operation, Outcome, Timestamp, Transaction, Verb,
};
use skerry_router::{BUCKETS, GroupId, Key, NodeId};

use super::genesis::MOST_REPLICAS;
use super::rows::{Row, encode};
use super::{Directory, Setting};

/// The most rows that one edit changes. With a condition for each, it stays within the limit of
/// 1,000 operations in a transaction.
pub const BATCH: usize = 400;

/// Why the directory cannot be changed as asked.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[expect(missing_docs, reason = "each message says it")]
pub enum EditError {
    #[error(
        "this node has no copy of the directory yet; run `skerry init`, or wait for it to join"
    )]
    NotFounded,
    #[error("a cluster needs at least one node; list them in --join")]
    NoNodes,
    #[error("the node at {0:?} is listed twice; list each node once in --join")]
    ListedTwice(String),
    #[error("{0} groups were asked for; choose from 1 to {BUCKETS}")]
    GroupCount(u32),
    #[error("{0} replicas were asked for; choose from 1 to {MOST_REPLICAS}")]
    ReplicaCount(u32),
    #[error("there is no node {0}; `skerry status` lists the nodes")]
    UnknownNode(NodeId),
    #[error("node {0} has been removed; wipe its data directory to join it as a new node")]
    Removed(NodeId),
    #[error("node {0} is the last that can lead; undrain, weight or add another node first")]
    LastLeader(NodeId),
    #[error("the weight {0} is out of range; choose a number from 0 to 1000")]
    Weight(f64),
    #[error(
        "removing node {node} would leave {left} nodes for the {wanted} replicas of namespace \
         {namespace:?}; add a node first, or lower them with `skerry namespace set`"
    )]
    TooFewNodes {
        node: NodeId,
        left: usize,
        wanted: u32,
        namespace: String,
    },
    #[error("{replicas} replicas need as many nodes, and the cluster has {nodes}; add nodes first")]
    TooManyReplicas { replicas: u32, nodes: usize },
    #[error("{0} while a node may still go back to 0.1.0; run `skerry upgrade finalize` first")]
    NotFinalized(&'static str),
    #[error(
        "the history is out of range; keep from 1 second to 365 days, and from 1 KiB to 256 MiB"
    )]
    Retention,
    #[error("a node has joined or left meanwhile; try again")]
    NodesChanged,
    #[error("there is no group {0}; `skerry group list` lists the groups")]
    UnknownGroup(GroupId),
    #[error("there is no namespace {0:?}; `skerry namespace list` lists them")]
    UnknownNamespace(String),
    #[error("namespace {0:?} already exists; choose another name, or drop it first")]
    DuplicateNamespace(String),
    #[error("the groups of the dropped namespace {0:?} may still serve; try again")]
    NameHeld(String),
    #[error("{0:?} cannot name a namespace; use 1 to 64 letters, digits, '_', '-' or '.'")]
    NamespaceName(String),
    #[error("{0:?} is not the namespace of a Redis database; those are redis:1 to redis:15")]
    DatabaseName(String),
    #[error(
        "Redis's databases 1 to 15 cannot be made while a node may still go back to 0.1.0; run \
         `skerry upgrade finalize` first"
    )]
    DatabaseBeforeFinalizing,
    #[error("the default namespace cannot be dropped; empty it with `skerry delete --prefix ''`")]
    DefaultNamespace,
    #[error("there is no setting {0:?}; `skerry config list` lists them")]
    UnknownSetting(String),
    #[error("{value:?} does not suit {name}; give {expected}")]
    SettingValue {
        name: &'static str,
        value: String,
        expected: &'static str,
    },
}

/// The version of an edit that was made; `None` if its conditions did not hold. A copy whose
/// [`Directory::time`] has reached it holds the edit.
pub fn edit_version(outcome: &Outcome) -> Option<Timestamp> {
    match outcome {
        Outcome::Transaction {
            succeeded: true,
            answers,
        } => match answers.last()? {
            Answer::Written { version, .. } => Some(*version),
            _ => None,
        },
        _ => None,
    }
}

/// A transaction in the making.
pub(super) struct Edit<'a> {
    directory: &'a Directory,
    transaction: Transaction,
}

impl Edit<'_> {
    /// Makes the edit depend on `row` being as the copy has it.
    pub(super) fn unchanged(&mut self, row: &Row) {
        let version = self.directory.versions.get(row);
        self.transaction.conditions.push(Condition {
            key: row.key(),
            check: version.map_or(Check::Absent, |&version| Check::Version(version)),
        });
    }

    /// Writes `row`, if it is as the copy has it.
    pub(super) fn replace(&mut self, row: &Row, value: &impl Serialize) {
        self.unchanged(row);
        self.write(row, Some(encode(value)));
    }

    /// Deletes `row`, if it is as the copy has it.
    pub(super) fn delete(&mut self, row: &Row) {
        self.unchanged(row);
        self.write(row, None);
    }

    /// Writes or deletes `row`, whatever it holds.
    pub(super) fn write(&mut self, row: &Row, value: Option<Bytes>) {
        let verb = value.map_or(Verb::Delete { check: None }, |value| Verb::Put {
            value,
            expiry: Expiry::Never,
            check: None,
        });
        let key = row.key();
        self.transaction.then.push(Operation { key, verb });
    }

    /// Every edit also writes the barrier, last. That write's version is in the outcome, and a
    /// copy whose [`Directory::time`] has reached it holds the whole edit, deletions included.
    pub(super) fn finish(mut self) -> Transaction {
        self.write(&Row::Barrier, Some(encode(&())));
        self.transaction
    }
}

impl Directory {
    pub(super) fn edit(&self) -> Edit<'_> {
        Edit {
            directory: self,
            transaction: Transaction::default(),
        }
    }

    /// Changes nothing. Like every edit, its last answer is a version for which a copy can wait.
    pub fn barrier(&self) -> Transaction {
        self.edit().finish()
    }

    /// The key that every edit writes last. Its version tells how far a replica has come.
    pub fn barrier_key() -> Key {
        Row::Barrier.key()
    }

    /// Changes a setting.
    pub fn set_setting(&self, name: &str, value: &str) -> Result<Transaction, EditError> {
        let setting = Setting::named(name)?;
        setting.write(&mut self.settings.clone(), value)?;

        let mut edit = self.edit();
        edit.write(&Row::Setting(name.to_owned()), Some(encode(&value)));
        Ok(edit.finish())
    }

    /// Gives a setting its default again.
    pub fn reset_setting(&self, name: &str) -> Result<Transaction, EditError> {
        Setting::named(name)?;
        let mut edit = self.edit();
        edit.write(&Row::Setting(name.to_owned()), None);
        Ok(edit.finish())
    }

    /// Adds to the cluster's [lead](Self::lead), if that is still as this copy has it.
    pub(crate) fn raise_lead(&self, micros: u64) -> Transaction {
        let mut edit = self.edit();
        edit.replace(&Row::Lead, &self.lead.saturating_add(micros));
        edit.finish()
    }

    /// Writes or deletes a user's row, if it is as this copy has it.
    pub fn set_user(&self, name: &str, value: Option<Bytes>) -> Transaction {
        let row = Row::User(name.to_owned());
        let mut edit = self.edit();
        edit.unchanged(&row);
        edit.write(&row, value);
        edit.finish()
    }
}

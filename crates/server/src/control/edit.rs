//! Changes the directory, from a copy that may be behind.

use futures_util::future::join_all;
use skerry_admin::{Error, Result};
use skerry_command::{Action, Answer, Operation, Outcome, Timestamp, Transaction, Verb};
use skerry_placement::{Directory, edit_version};
use skerry_router::{GroupId, NodeId};
use tokio::time::{sleep, timeout_at};

use super::{PAUSE, RequestContext};

impl RequestContext {
    /// Makes the edit that `plan` gives, if any, and plans again whenever another came between.
    /// Gives what else was planned, and a version of the directory that holds the edit.
    pub(super) async fn edit<T>(
        &self,
        mut plan: impl FnMut(&Directory) -> Result<(T, Option<Transaction>)>,
    ) -> Result<(T, Timestamp)> {
        loop {
            let (planned, edit) = plan(&self.local().directory())?;
            let version = match edit {
                Some(edit) => self.try_edit(edit).await?,
                None => Some(self.local().directory().time()),
            };
            if let Some(version) = version {
                return Ok((planned, version));
            }
            sleep(PAUSE).await;
            self.catch_up().await?;
        }
    }

    /// Makes an edit, and gives its version, unless the rows that it depends on have changed.
    pub(super) async fn try_edit(&self, edit: Transaction) -> Result<Option<Timestamp>> {
        let action = Action::Transaction(Box::new(edit));
        let outcome = self.client().run_in(GroupId::DIRECTORY, action).await?;
        Ok(edit_version(&outcome))
    }

    /// Waits until this node's copy holds every edit that has been acknowledged, so that no command
    /// is refused for what an old copy lacks.
    pub async fn catch_up(&self) -> Result<()> {
        let (key, verb) = (Directory::barrier_key(), Verb::Inspect);
        let inspect = Action::One(Operation { key, verb });
        let read = self.client().run_in(GroupId::DIRECTORY, inspect);
        let outcome = read.await.map_err(|_| {
            Error::Unavailable(
                "the directory has no quorum, so the cluster cannot be changed; bring its nodes \
                 back (`skerry status` names them), or see `skerry recover`"
                    .to_owned(),
            )
        })?;
        let version = match outcome {
            Outcome::One(Answer::Metadata(Some(metadata))) => metadata.version,
            _ => Timestamp::default(),
        };
        if self.wait_for_version(version).await {
            return Ok(());
        }
        let text = "the node's copy of the directory is behind; try again, or ask another node";
        Err(Error::Unavailable(text.to_owned()))
    }

    /// Waits for this node's copy to reach `version`. Says whether it did.
    pub(super) async fn wait_for_version(&self, version: Timestamp) -> bool {
        let received = self.local().threads.directory.until_it_has(version);
        timeout_at(self.deadline, received).await.is_ok()
    }

    /// Gives `nodes` a moment to apply the directory up to `version`, so that whichever of them the
    /// operator reaches next goes by it.
    pub(super) async fn wait_for_nodes(&self, version: Timestamp, nodes: Vec<NodeId>) {
        let waits = nodes
            .into_iter()
            .map(|node| self.local().catch_up(node, version));
        let _ = timeout_at(self.deadline, join_all(Vec::from_iter(waits))).await;
    }
}

//! Changes the directory from a copy that may be behind.

use skerry_command::{Action, Answer, Outcome, Transaction};
use skerry_placement::Directory;

use crate::Node;

/// Why the directory was not changed, or may not have been.
#[derive(Clone, Debug, thiserror::Error)]
pub enum EditFailure<E> {
    /// The plan refused.
    #[error("{0}")]
    Refused(E),
    /// The directory did not answer in time. The edit may still take effect.
    #[error("the directory cannot be changed now: {0}")]
    Unavailable(String),
}

impl Node {
    /// Runs the transaction that `plan` makes, if any, and plans again whenever the rows that it
    /// depends on have changed. It returns once this node's copy holds the edit.
    pub async fn edit<E>(
        &self,
        mut plan: impl FnMut(&Directory) -> Result<Option<Transaction>, E>,
    ) -> Result<(), EditFailure<E>> {
        let editing = async {
            loop {
                let planned = plan(&self.directory()).map_err(EditFailure::Refused)?;
                let Some(transaction) = planned else {
                    return Ok(());
                };
                if self.commit(transaction).await? {
                    return Ok(());
                }
                let barrier = self.directory().barrier();
                self.commit(barrier).await?;
            }
        };

        let late = || EditFailure::Unavailable("this node's copy is not keeping up".to_owned());
        let edited = tokio::time::timeout(2 * self.client().timeout(), editing).await;
        edited.unwrap_or_else(|_| Err(late()))
    }

    /// Whether the transaction's conditions held. If so, the copy has caught up with it.
    async fn commit<E>(&self, transaction: Transaction) -> Result<bool, EditFailure<E>> {
        let action = Action::Transaction(Box::new(transaction));
        let outcome = self.client().run(action).await;
        let outcome = outcome.map_err(|error| EditFailure::Unavailable(error.to_string()))?;

        let Outcome::Transaction {
            succeeded: true,
            answers,
        } = outcome
        else {
            return Ok(false);
        };
        if let Some(Answer::Written { version, .. }) = answers.last() {
            self.until_directory_has(*version).await;
        }
        Ok(true)
    }
}

//! Makes the namespace of a Redis database, when it is first needed.

use skerry_admin::operation::NextStep;
use skerry_admin::{Error, Result};
use skerry_placement::OperatorCommand;
use tokio::time::Instant;

use super::RequestContext;

impl RequestContext {
    /// Returns once the namespace serves, whoever has made it.
    pub async fn create_database(&self, name: &str) -> Result<()> {
        let mut step = NextStep::Begin(OperatorCommand::CreateDatabase {
            name: name.to_owned(),
            groups: None,
            replicas: None,
        });
        loop {
            let operation = self.advance(step).await?;
            if operation.done {
                return Ok(());
            }
            if Instant::now() >= self.deadline {
                return Err(Error::Unavailable(format!(
                    "the namespace {name} is not ready: {}",
                    operation.waiting_for
                )));
            }
            step = NextStep::from_token(&operation.token)?;
        }
    }
}

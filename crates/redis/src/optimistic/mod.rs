//! Runs the commands that no group can evaluate by itself, such as a `RENAME` across tags.
//!
//! This node reads the keys, evaluates the commands over a draft, and commits the draft's writes on
//! the condition that nothing it read has changed. It runs again only when that condition has
//! certainly failed, never after an unknown outcome, so the commands take effect at most once.

mod attempt;
mod draft;
mod threads;
mod turns;

use std::collections::BTreeSet;
use std::sync::Arc;

use skerry_client::Error;
use skerry_command::{Condition, Level, Operation};
use skerry_router::Key;
use tokio::time::{Instant, sleep, timeout_at};

pub(crate) use attempt::{Attempt, Stop};
use threads::Bounds;
pub(crate) use threads::Threads;
pub(crate) use turns::Turns;

use crate::frontend::Shared;
use crate::pipeline::REPLY_BYTES;
use crate::reply::Reply;
use crate::work::Work;

/// Commands that take effect together.
pub(crate) struct Program {
    pub commands: Vec<Work>,
    /// Of an `EXEC`, whose reply is an array. If any fails, nothing runs and the reply is null.
    pub watches: Option<Vec<Condition>>,
}

/// A program's reply, and how many bytes its last attempt held.
pub(crate) type Ran = Result<(Reply, usize), Error>;

impl Program {
    pub fn of(command: Work) -> Self {
        Self {
            commands: vec![command],
            watches: None,
        }
    }

    /// Every key that it names, repeats included.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        let watched = self.watches.iter().flatten().map(|it| &it.key);
        watched.chain(self.operations().flat_map(Operation::keys))
    }

    pub fn size(&self) -> usize {
        self.commands.iter().map(Work::size).sum()
    }

    fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.commands.iter().flat_map(|work| &work.operations)
    }

    pub async fn run(self, frontend: Arc<Shared>) -> Ran {
        if frontend.host.level() < Level::TWO && crate::work::are_separable(self.keys()) {
            return Ok((Reply::cross_slot(), 0));
        }
        let seconds = frontend.client.timeout().as_secs_f64();
        let refusal = match Arc::new(self).repeat(&frontend).await {
            Ok(done) => return Ok(done),
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::Refused(reply)) => reply,
            Err(Stop::OutOfTime) => Reply::error(format_args!(
                "it ran past the time limit of {seconds} seconds, and nothing was written; do less \
                 at a time"
            )),
            Err(Stop::OutOfMemory) => Reply::error(
                "it ran past the memory limit of 64 MiB, and nothing was written; do less at a time",
            ),
        };
        Ok((refusal, 0))
    }

    /// Makes attempts until one commits.
    async fn repeat(self: Arc<Self>, frontend: &Arc<Shared>) -> Result<(Reply, usize), Stop> {
        let patience = frontend.client.timeout();
        let mut deadline = Instant::now() + patience;
        let mut keys = BTreeSet::from_iter(self.operations().flat_map(draft::inputs).cloned());
        let (mut bounds, mut turn) = (Bounds::SHORT, None);
        loop {
            if turn.is_none() && !bounds.is_long && !keys.is_empty() {
                let taken = timeout_at(deadline, frontend.turns.take(keys.iter().cloned()));
                turn = Some(taken.await.map_err(|_| contended())?);
            }

            let began = Instant::now();
            let mut attempt = Attempt::new(frontend, bounds);
            attempt.read_ahead(&keys).await?;
            let program = Arc::clone(&self);
            let evaluated = frontend.threads.run(bounds, deadline, move || {
                let reply = program.evaluate(&mut attempt);
                (attempt, reply)
            });
            let (attempt, reply) = evaluated.await.map_err(Stop::Failed)?;

            let reply = match reply {
                Err(Stop::OutOfTime | Stop::OutOfMemory) if !bounds.is_long => {
                    (bounds, turn) = (Bounds::long(patience), None);
                    deadline = Instant::now() + patience;
                    continue;
                }
                reply => reply?,
            };
            if let Some(reply) = self.commit(&attempt, reply).await? {
                return Ok((reply, attempt.draft.bytes));
            }

            keys = attempt.draft.conditions().map(|it| it.key).collect();
            drop(attempt);
            if Instant::now() >= deadline {
                return Err(contended());
            }
            // Rivals that keep in step would have the same winner every time.
            sleep(began.elapsed().mul_f64(fastrand::f64())).await;
        }
    }

    fn evaluate(&self, attempt: &mut Attempt) -> Result<Reply, Stop> {
        attempt.start_clock();
        let (mut replies, mut bytes) = (Vec::new(), 0);
        for command in &self.commands {
            let reply = attempt.command(command)?;
            bytes += reply.size();
            if bytes > attempt.bounds.bytes.min(REPLY_BYTES) {
                return Err(Stop::OutOfMemory);
            }
            replies.push(reply);
        }
        Ok(match self.watches {
            Some(_) => Reply::Array(replies),
            None => replies.swap_remove(0),
        })
    }

    /// Gives the final reply, or `None` if something that the attempt read has certainly changed.
    async fn commit(&self, attempt: &Attempt, reply: Reply) -> Result<Option<Reply>, Stop> {
        let watches = self.watches.clone().unwrap_or_default();
        let writes = Vec::from_iter(attempt.draft.writes());
        let mut conditions = Vec::from_iter(attempt.draft.conditions());
        let is_settled = attempt.reads <= 1 || conditions.is_empty();
        if is_settled && writes.is_empty() && watches.is_empty() {
            return Ok(Some(reply));
        }

        conditions.extend_from_slice(&watches);
        if attempt.send(conditions, writes).await?.is_some() {
            return Ok(Some(reply));
        }
        let is_spoiled = !watches.is_empty() && attempt.send(watches, Vec::new()).await?.is_none();
        Ok(is_spoiled.then_some(Reply::NullArray))
    }
}

fn contended() -> Stop {
    let cause = "other clients kept changing the keys that it reads";
    Stop::Failed(Error::Unavailable(cause.to_owned()))
}

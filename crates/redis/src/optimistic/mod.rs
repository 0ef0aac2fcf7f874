//! Runs the commands that no group can evaluate by itself, such as scripts.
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
use skerry_command::{Answer, Condition, Level, Operation};
use skerry_router::{Key, NamespaceId};
use tokio::time::{Instant, sleep, timeout_at};

pub(crate) use attempt::{Attempt, Stop};
use threads::Bounds;
pub(crate) use threads::Threads;
pub(crate) use turns::Turns;

use crate::database::{Caller, Database};
use crate::pipeline::REPLY_BYTES;
use crate::plan;
use crate::reply::Reply;
use crate::work::Work;

/// Commands that take effect together.
pub(crate) struct Program {
    pub caller: Caller,
    /// Its database's, if the node knew of one when the commands came.
    pub namespace: Option<NamespaceId>,
    pub commands: Vec<Work>,
    /// Of an `EXEC`, whose reply is an array. If any fails, nothing runs and the reply is null.
    pub watches: Option<Vec<Condition>>,
}

/// A program's reply, and how many bytes its last attempt held.
pub(crate) type Ran = Result<(Reply, usize), Error>;

enum Verdict {
    Committed,
    WatchFailed,
    /// Something that the attempt read has changed, and it has certainly written nothing.
    Conflict,
}

impl Program {
    /// Whether it may touch keys that it does not name.
    pub fn is_exclusive(&self) -> bool {
        let mut procedures = self.commands.iter().flat_map(|work| &work.procedure);
        procedures.any(|procedure| procedure.is_exclusive)
    }

    fn is_read_only(&self) -> bool {
        self.commands.iter().all(|work| match &work.procedure {
            Some(procedure) => procedure.is_read_only,
            None => work.operations.iter().all(|it| it.verb.is_read_only()),
        })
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

    pub async fn run(self) -> Ran {
        let frontend = &self.caller.frontend;
        // Before level 2 the other databases are empty, so their keys are in no group.
        if frontend.host.level() < Level::TWO
            && self.caller.database == Database::FIRST
            && plan::are_separable(self.keys())
        {
            return Ok((Reply::cross_slot(), 0));
        }
        let seconds = frontend.client.timeout().as_secs_f64();
        let refusal = match Arc::new(self).repeat().await {
            Ok(done) => return Ok(done),
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::Refused(reply)) => reply,
            Err(Stop::OutOfTime) => Reply::error(format_args!(
                "the command ran past the time limit of {seconds} seconds, and nothing was \
                 written; do less at a time"
            )),
            Err(Stop::OutOfMemory) => Reply::error(
                "the command ran past the memory limit of 64 MiB, and nothing was written; do less \
                 at a time",
            ),
        };
        Ok((refusal, 0))
    }

    /// Makes attempts until one commits.
    async fn repeat(self: Arc<Self>) -> Result<(Reply, usize), Stop> {
        let frontend = &self.caller.frontend;
        let mut namespace = match self.namespace {
            None => self.caller.namespace().await.map_err(Stop::Failed)?,
            known => known,
        };
        let patience = frontend.client.timeout();
        let mut deadline = Instant::now() + patience;
        let mut keys = BTreeSet::from_iter(self.operations().flat_map(draft::inputs).cloned());
        let (mut bounds, mut turn) = (Bounds::SHORT, None);
        loop {
            if namespace.is_some() && !self.commands.iter().any(Work::needs_program_in_transaction)
            {
                match self
                    .send(&Attempt::new(&self.caller, namespace, bounds))
                    .await
                {
                    // An attempt can read in parts what is too large for one step.
                    Err(Stop::Refused(_))
                        if self.watches.is_none() && self.commands[0].is_divisible => {}
                    sent => return sent,
                }
            }
            if let Some(namespace) = namespace
                && turn.is_none()
                && !(bounds.is_long || keys.is_empty() || self.is_read_only())
            {
                let keys = keys.iter().map(|key| Key::new(namespace, key.user_key()));
                let taken = timeout_at(deadline, frontend.turns.take(keys));
                turn = Some(taken.await.map_err(|_| contended())?);
            }

            let began = Instant::now();
            let mut attempt = Attempt::new(&self.caller, namespace, bounds);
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
            if namespace.is_none() && attempt.draft.writes().next().is_some() {
                let made = frontend.host.create(self.caller.database).await;
                namespace = Some(made.map_err(Stop::Failed)?);
                deadline = Instant::now() + patience;
                continue;
            }
            // A database that has not been made has nothing that could have changed.
            let verdict = match namespace {
                Some(_) => self.commit(&attempt).await?,
                None => Verdict::Committed,
            };
            match verdict {
                Verdict::Committed => {
                    frontend.scripts.apply(&attempt.scripts);
                    return Ok((reply, attempt.draft.bytes));
                }
                Verdict::WatchFailed => return Ok((Reply::NullArray, attempt.draft.bytes)),
                Verdict::Conflict => {}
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
            attempt.check_bounds()?;
            let reply = attempt.command(command)?;
            bytes += reply.size();
            if bytes > attempt.bounds.bytes.min(REPLY_BYTES) {
                return Err(Stop::OutOfMemory);
            }
            replies.push(reply);
        }
        Ok(self.reply(replies))
    }

    /// Leaves commands that only lacked a namespace to their groups, where no rival can defeat them.
    async fn send(&self, attempt: &Attempt) -> Result<(Reply, usize), Stop> {
        let watches = self.watches.clone().unwrap_or_default();
        let sent = attempt.send(watches, self.operations().cloned().collect());
        let Some(answers) = sent.await? else {
            return Ok((Reply::NullArray, 0));
        };
        let mut rest = &answers[..];
        let each = self.commands.iter().map(|work| {
            let own = rest.split_off(..work.operations.len());
            work.shape.reply(own.unwrap_or_default())
        });
        Ok((
            self.reply(each.collect()),
            answers.iter().map(Answer::size).sum(),
        ))
    }

    fn reply(&self, mut replies: Vec<Reply>) -> Reply {
        match self.watches {
            Some(_) => Reply::Array(replies),
            None => replies.swap_remove(0),
        }
    }

    async fn commit(&self, attempt: &Attempt) -> Result<Verdict, Stop> {
        let watches = self.watches.clone().unwrap_or_default();
        let writes = Vec::from_iter(attempt.draft.writes());
        let mut conditions = Vec::from_iter(attempt.draft.conditions());
        let is_settled = attempt.reads <= 1 || conditions.is_empty();
        if is_settled && writes.is_empty() && watches.is_empty() {
            return Ok(Verdict::Committed);
        }

        conditions.extend_from_slice(&watches);
        if attempt.send(conditions, writes).await?.is_some() {
            return Ok(Verdict::Committed);
        }
        if !watches.is_empty() && attempt.send(watches, Vec::new()).await?.is_none() {
            return Ok(Verdict::WatchFailed);
        }
        Ok(Verdict::Conflict)
    }
}

fn contended() -> Stop {
    let cause = "other clients kept changing the keys that it reads";
    Stop::Failed(Error::Unavailable(cause.to_owned()))
}

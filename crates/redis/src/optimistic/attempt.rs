//! One evaluation of a program: it reads keys as they are needed, and writes only to its draft.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use skerry_client::{Client, Error};
use skerry_command::{Answer, Condition, Operation, Outcome, Verb};
use skerry_router::{Key, NamespaceId};
use tokio::runtime::Handle;

use super::draft::{Draft, inputs};
use super::threads::Bounds;
use crate::database::Caller;
use crate::plan;
use crate::reply::Reply;
use crate::script::CacheEdits;
use crate::work::{self, Work};

/// A run holds its thread while it waits for a read: until its deadline, or else for so long.
const LEAST_WAIT: Duration = Duration::from_millis(500);

/// Why an attempt ends with nothing to commit.
#[derive(Clone, Debug)]
pub(crate) enum Stop {
    /// It has run for too long, or read too often.
    OutOfTime,
    OutOfMemory,
    /// It can never be done, as this reply says.
    Refused(Reply),
    Failed(Error),
}

pub(crate) struct Attempt {
    pub caller: Caller,
    /// `None` for a database that has not been made, and so is empty.
    namespace: Option<NamespaceId>,
    pub draft: Draft,
    pub scripts: CacheEdits,
    pub bounds: Bounds,
    /// How many separate reads the draft holds. Only what came in one is sure to fit together.
    pub reads: usize,
    pub deadline: Instant,
    runtime: Handle,
}

impl Attempt {
    pub fn new(caller: &Caller, namespace: Option<NamespaceId>, bounds: Bounds) -> Self {
        Self {
            caller: caller.clone(),
            namespace,
            draft: Draft::new(caller.frontend.host.now()),
            scripts: CacheEdits::default(),
            bounds,
            reads: 0,
            deadline: Instant::now(),
            runtime: Handle::current(),
        }
    }

    /// Reads the keys that it is likely to need, if one request can. It then holds no thread while
    /// it waits for them.
    pub async fn read_ahead(&mut self, keys: &BTreeSet<Key>) -> Result<(), Stop> {
        let client = self.caller.frontend.client.clone();
        match self
            .read(&client, &Vec::from_iter(keys.iter().cloned()))
            .await
        {
            Err(Stop::Refused(_)) => Ok(()),
            read => read,
        }
    }

    pub fn start_clock(&mut self) {
        self.deadline = Instant::now() + self.bounds.time;
    }

    pub fn check_bounds(&self) -> Result<(), Stop> {
        if self.draft.bytes > self.bounds.bytes {
            Err(Stop::OutOfMemory)
        } else if self.reads > self.bounds.reads || Instant::now() > self.deadline {
            Err(Stop::OutOfTime)
        } else {
            Ok(())
        }
    }

    /// The reply to one command. It blocks while it reads.
    pub fn command(&mut self, work: &Work) -> Result<Reply, Stop> {
        if let Err(invalid) = work.check_keys() {
            return Ok(invalid.into());
        }
        match &work.procedure {
            Some(procedure) => (procedure.run)(self),
            None => Ok(work.shape.reply(&self.operations(&work.operations)?)),
        }
    }

    pub fn operation(&mut self, key: &Key, verb: Verb) -> Result<Answer, Stop> {
        let key = key.clone();
        Ok(self.operations(&[Operation { key, verb }])?.remove(0))
    }

    /// The answers to some operations. It blocks while it reads.
    fn operations(&mut self, operations: &[Operation]) -> Result<Vec<Answer>, Stop> {
        let unknown = operations.iter().flat_map(inputs);
        let unknown = BTreeSet::from_iter(unknown.filter(|key| !self.draft.knows(key)).cloned());
        self.read_in_parts(&Vec::from_iter(unknown))?;

        // An answer may keep alive a value that the draft has since replaced.
        let mut answered = 0;
        let answer = |operation| {
            let answer = self.draft.apply(operation);
            answered += answer.size();
            self.check_bounds()?;
            (answered <= self.bounds.bytes)
                .then_some(answer)
                .ok_or(Stop::OutOfMemory)
        };
        operations.iter().map(answer).collect()
    }

    /// Halves a read that is too large for one request.
    fn read_in_parts(&mut self, keys: &[Key]) -> Result<(), Stop> {
        if keys.is_empty() {
            return Ok(());
        }
        let began = Instant::now();
        let wait = (self.deadline - began).max(LEAST_WAIT);
        let client = self.caller.frontend.client.with_timeout(wait);
        let read = self.runtime.clone().block_on(self.read(&client, keys));
        if !self.bounds.is_long {
            // A slow group does not make a run a long one, unless it is as good as down.
            self.deadline += began.elapsed();
        }

        match read {
            Err(Stop::Refused(_)) if keys.len() > 1 => {
                let (first, second) = keys.split_at(keys.len() / 2);
                self.read_in_parts(first)?;
                self.read_in_parts(second)
            }
            Err(Stop::Failed(Error::Unavailable(_))) if !self.bounds.is_long => {
                Err(Stop::OutOfTime)
            }
            read => read.and_then(|()| self.check_bounds()),
        }
    }

    async fn read(&mut self, client: &Client, keys: &[Key]) -> Result<(), Stop> {
        if keys.is_empty() || self.namespace.is_none() {
            for key in keys {
                self.draft.learn(key.clone(), None);
            }
            return Ok(());
        }
        let gets = keys.iter().map(|key| Operation {
            key: key.clone(),
            verb: Verb::Get,
        });
        let answers = self.send_by(client, Vec::new(), gets.collect()).await?;
        let answers = answers.filter(|answers| answers.len() == keys.len());

        self.reads += 1;
        for (key, answer) in keys.iter().zip(answers.ok_or_else(misfit)?) {
            let Answer::Item(item) = answer else {
                return Err(misfit());
            };
            self.draft.learn(key.clone(), item);
        }
        Ok(())
    }

    /// Runs one transaction, and gives its answers unless a condition has failed.
    pub async fn send(
        &self,
        conditions: Vec<Condition>,
        operations: Vec<Operation>,
    ) -> Result<Option<Vec<Answer>>, Stop> {
        let client = &self.caller.frontend.client;
        self.send_by(client, conditions, operations).await
    }

    async fn send_by(
        &self,
        client: &Client,
        mut conditions: Vec<Condition>,
        mut operations: Vec<Operation>,
    ) -> Result<Option<Vec<Answer>>, Stop> {
        let namespace = self
            .namespace
            .expect("a database is made before it is used");
        work::move_keys(&mut conditions, &mut operations, namespace);
        let action = plan::together(conditions, operations);
        plan::check(&action, &*self.caller.frontend.host).map_err(Stop::Refused)?;

        let writes = !action.is_read_only();
        match client.run(action).await {
            Ok(Outcome::Transaction { succeeded, answers }) => Ok(succeeded.then_some(answers)),
            Ok(Outcome::Aborted { failure, .. }) => Err(Stop::Refused((&failure).into())),
            Ok(_) => Err(misfit()),
            Err(error @ Error::Invalid(_)) => Err(Stop::Refused(error.into())),
            Err(Error::OutcomeUnknown(cause)) if !writes => {
                Err(Stop::Failed(Error::Unavailable(cause)))
            }
            Err(error) => Err(Stop::Failed(error)),
        }
    }
}

fn misfit() -> Stop {
    Stop::Failed(plan::misfit())
}

//! `MULTI` and `WATCH`. A whole transaction becomes one atomic step.

use std::collections::BTreeMap;

use skerry_command::{
    Action, Answer, Check, Condition, Level, Operation, Outcome, Timestamp, Verb, limits,
};
use skerry_router::Key;

use crate::frontend::Shared;
use crate::optimistic::Program;
use crate::reply::Reply;
use crate::session::Next;
use crate::work::{self, Shape, Work};
use crate::{Access, Host};

/// So many groups' times are asked for at once.
const WATCHES_IN_FLIGHT: usize = 256;

/// The commands since `MULTI`.
#[derive(Default)]
pub(crate) struct Queue {
    commands: Vec<Work>,
    operations: usize,
    pub bytes: usize,
    /// The most that any of them needs. The right may be revoked before they run.
    pub access: Option<Access>,
    /// A command was refused, so none will run.
    is_spoiled: bool,
}

impl Queue {
    pub fn push(&mut self, work: Work, access: Option<Access>, host: &dyn Host) -> Reply {
        let bytes = self.bytes + work.size();
        let operations = self.operations + work.operations.len();
        let count = operations.max(self.commands.len() + 1);
        if count > limits::OPERATIONS
            && let Err(refusal) = work::check_count(count, host)
        {
            return self.refuse(refusal);
        }
        if bytes > limits::REQUEST_BYTES {
            return self.refuse(Reply::error(format_args!(
                "the transaction would have {bytes} bytes, past the limit of 8 MiB; send it in \
                 several parts"
            )));
        }

        (self.bytes, self.operations) = (bytes, operations);
        self.access = self.access.max(access);
        self.commands.push(work);
        Reply::Status("QUEUED")
    }

    pub fn refuse(&mut self, error: Reply) -> Reply {
        self.is_spoiled = true;
        error
    }

    pub fn execute<G>(self, watches: Watches) -> Result<Next<G>, Reply> {
        if self.is_spoiled {
            let message = "EXECABORT Transaction discarded because of previous errors.";
            return Err(Reply::Error(message.to_owned()));
        }
        let conditions = watches.into_conditions()?;

        if self.commands.iter().any(Work::has_wide_operation) {
            self.commands.iter().try_for_each(Work::check_keys)?;
            return Ok(Next::Program(Box::new(Program {
                commands: self.commands,
                watches: Some(conditions),
            })));
        }

        let (mut operations, mut shapes) = (Vec::new(), Vec::new());
        for work in self.commands {
            shapes.push((work.operations.len(), work.shape));
            operations.extend(work.operations);
        }
        Ok(Next::Run(Work {
            conditions,
            ..Work::new(operations, Shape::Each(shapes))
        }))
    }
}

/// The keys being watched.
#[derive(Default)]
pub(crate) struct Watches {
    /// Each with its group's time when it was first watched.
    keys: BTreeMap<Key, Timestamp>,
    /// What `EXEC` answers because a `WATCH` failed. It must not run as if nothing were watched.
    failure: Option<Reply>,
    pub bytes: usize,
}

impl Watches {
    /// Notes how a `WATCH` went, and gives its reply.
    pub fn add(&mut self, times: Result<Vec<(Key, Timestamp)>, Reply>, host: &dyn Host) -> Reply {
        match times.and_then(|times| self.try_add(times, host)) {
            Ok(()) => Reply::OK,
            Err(error) => self.failure.insert(error).clone(),
        }
    }

    fn try_add(&mut self, mut times: Vec<(Key, Timestamp)>, host: &dyn Host) -> Result<(), Reply> {
        times.retain(|(key, _)| !self.keys.contains_key(key));
        let keys = || times.iter().map(|(key, _)| key);
        if host.level() < Level::TWO && work::are_separable(self.keys.keys().take(1).chain(keys()))
        {
            return Err(Reply::cross_slot());
        }
        work::check_count(self.keys.len() + times.len(), host)?;
        let bytes = self.bytes + keys().map(|key| key.as_bytes().len()).sum::<usize>();
        if bytes > limits::REQUEST_BYTES {
            return Err(skerry_command::Invalid::RequestTooLarge(bytes).into());
        }

        self.bytes = bytes;
        self.keys.extend(times);
        Ok(())
    }

    fn into_conditions(self) -> Result<Vec<Condition>, Reply> {
        let conditions = self.keys.into_iter().map(|(key, since)| Condition {
            key,
            check: Check::UntouchedSince(since),
        });
        self.failure.map_or_else(|| Ok(conditions.collect()), Err)
    }
}

/// Each key once, with the time of its own group. One group's time says nothing of another's.
pub(crate) async fn watch(
    frontend: &Shared,
    mut keys: Vec<Key>,
) -> Result<Vec<(Key, Timestamp)>, Reply> {
    keys.sort();
    keys.dedup();
    work::check_count(keys.len(), &*frontend.host)?;
    keys.iter().try_for_each(work::check_key)?;

    // Naming each key settles whether it has expired before the watch begins.
    let operations = keys.iter().map(|key| Operation {
        key: key.clone(),
        verb: Verb::Watch,
    });
    let steps = work::divide(operations.collect());
    let mut times = Vec::with_capacity(keys.len());
    for steps in steps.chunks(WATCHES_IN_FLIGHT) {
        let start = |(action, _): &(Action, _)| frontend.client.run(action.clone());
        let responses = Vec::from_iter(steps.iter().map(start));
        for (response, (_, positions)) in responses.into_iter().zip(steps) {
            let time = time_of(response.await?).ok_or_else(work::misfit)?;
            times.extend(positions.iter().map(|&at| (keys[at].clone(), time)));
        }
    }
    Ok(times)
}

fn time_of(outcome: Outcome) -> Option<Timestamp> {
    let answer = match outcome {
        Outcome::One(answer) => answer,
        Outcome::Transaction { answers, .. } => answers.into_iter().next()?,
        _ => return None,
    };
    match answer {
        Answer::Time(time) => Some(time),
        _ => None,
    }
}

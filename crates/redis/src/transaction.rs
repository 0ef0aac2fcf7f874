//! `MULTI` and `WATCH`. A whole transaction becomes one atomic step.

use std::collections::BTreeMap;

use skerry_command::{
    Action, Answer, Check, Condition, Level, Operation, Outcome, Timestamp, Verb, limits,
};
use skerry_router::{Key, NamespaceId};

use crate::database::Caller;
use crate::plan;
use crate::reply::Reply;
use crate::work::Work;
use crate::{Access, Database, Host};

/// So many groups' times are asked for at once.
const WATCHES_IN_FLIGHT: usize = 256;

/// Keys, each with the time of its group, and their namespace if it has been made.
pub(crate) type Times = (Vec<(Key, Timestamp)>, Option<NamespaceId>);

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
            && let Err(refusal) = plan::check_count(count, host)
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

    /// What `EXEC` runs in a database, and on which conditions, or else its reply.
    pub fn end(
        self,
        watches: Watches,
        database: Database,
        namespace: Option<NamespaceId>,
    ) -> Result<(Vec<Work>, Vec<Condition>), Reply> {
        if self.is_spoiled {
            let message = "EXECABORT Transaction discarded because of previous errors.";
            return Err(Reply::Error(message.to_owned()));
        }
        Ok((self.commands, watches.into_conditions(database, namespace)?))
    }
}

/// The keys being watched.
#[derive(Default)]
pub(crate) struct Watches {
    /// Each with its group's time when it was first watched.
    keys: BTreeMap<Key, Timestamp>,
    database: Database,
    /// The first that the database has had while it was watched.
    namespace: Option<NamespaceId>,
    /// What `EXEC` answers because a `WATCH` failed. It must not run as if nothing were watched.
    failure: Option<Reply>,
    pub bytes: usize,
}

impl Watches {
    /// Notes how a `WATCH` went, and gives its reply.
    pub fn add(
        &mut self,
        times: Result<Times, Reply>,
        database: Database,
        host: &dyn Host,
    ) -> Reply {
        match times.and_then(|times| self.try_add(times, database, host)) {
            Ok(()) => Reply::OK,
            Err(error) => self.failure.insert(error).clone(),
        }
    }

    fn try_add(
        &mut self,
        (mut times, namespace): Times,
        database: Database,
        host: &dyn Host,
    ) -> Result<(), Reply> {
        self.check_database(database)?;
        times.retain(|(key, _)| !self.keys.contains_key(key));
        let keys = || times.iter().map(|(key, _)| key);
        if host.level() < Level::TWO && plan::are_separable(self.keys.keys().take(1).chain(keys()))
        {
            return Err(Reply::cross_slot());
        }
        plan::check_count(self.keys.len() + times.len(), host)?;
        let bytes = self.bytes + keys().map(|key| key.as_bytes().len()).sum::<usize>();
        if bytes > limits::REQUEST_BYTES {
            return Err(skerry_command::Invalid::RequestTooLarge(bytes).into());
        }

        (self.bytes, self.database) = (bytes, database);
        self.namespace = self.namespace.or(namespace);
        self.keys.extend(times);
        Ok(())
    }

    fn check_database(&self, database: Database) -> Result<(), Reply> {
        match self.keys.is_empty() || self.database == database {
            true => Ok(()),
            false => Err(Reply::cross_database()),
        }
    }

    fn into_conditions(
        self,
        database: Database,
        namespace: Option<NamespaceId>,
    ) -> Result<Vec<Condition>, Reply> {
        self.check_database(database)?;
        if self.namespace.is_some() && self.namespace != namespace {
            // The database has been dropped, and the keys with it.
            return Err(Reply::NullArray);
        }
        let conditions = self.keys.into_iter().map(|(key, since)| Condition {
            key,
            check: Check::UntouchedSince(since),
        });
        self.failure.map_or_else(|| Ok(conditions.collect()), Err)
    }
}

/// Each key once, with the time of its own group. One group's time says nothing of another's.
pub(crate) async fn watch(caller: &Caller, mut keys: Vec<Key>) -> Result<Times, Reply> {
    let frontend = &caller.frontend;
    keys.sort();
    keys.dedup();
    plan::check_count(keys.len(), &*frontend.host)?;
    keys.iter().try_for_each(plan::check_key)?;

    let Some(namespace) = caller.namespace().await? else {
        // Whatever comes to be in the database is later than this.
        let times = keys.into_iter().map(|key| (key, Timestamp(0)));
        return Ok((times.collect(), None));
    };
    // Naming each key settles whether it has expired before the watch begins.
    let operations = keys.iter().map(|key| Operation {
        key: Key::new(namespace, key.user_key()),
        verb: Verb::Watch,
    });
    let steps = plan::divide(operations.collect());
    let mut times = Vec::with_capacity(keys.len());
    for steps in steps.chunks(WATCHES_IN_FLIGHT) {
        let start = |(action, _): &(Action, _)| frontend.client.run(action.clone());
        let responses = Vec::from_iter(steps.iter().map(start));
        for (response, (_, positions)) in responses.into_iter().zip(steps) {
            let time = time_of(response.await?).ok_or_else(plan::misfit)?;
            times.extend(positions.iter().map(|&at| (keys[at].clone(), time)));
        }
    }
    Ok((times, Some(namespace)))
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

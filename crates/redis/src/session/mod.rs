//! What one connection has chosen and begun, and what each of its commands therefore does.

mod identity;

use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use skerry_command::Condition;
use skerry_router::NamespaceId;

use self::identity::Hello;
use crate::commands::{self, Arguments, CommandSpec, Kind, Own, about, is};
use crate::database::Caller;
use crate::frontend::Shared;
use crate::optimistic::Program;
use crate::reply::{Protocol, Reply};
use crate::transaction::{self, Queue, Times, Watches};
use crate::work::{self, Work};
use crate::{Access, Authorizer, Database, Denial, keyspace};

/// What a command asks of its connection.
pub(crate) enum Next<G> {
    Run(Work),
    Program(Box<Program>),
    /// Awaited once every earlier command has been answered, and before any later one begins.
    Alone(BoxFuture<'static, Finished<G>>),
    /// The last reply.
    Close(Reply),
}

/// What a command that ran alone leaves for [`Session::finish`].
pub(crate) enum Finished<G> {
    Reply(Reply),
    Watched(Result<Times, Reply>),
    LoggedIn(G, Option<Hello>),
}

pub(crate) struct Session<G> {
    frontend: Arc<Shared>,
    id: u64,
    /// Who the caller was before it sent any password.
    first_authorizer: G,
    authorizer: G,
    pub protocol: Protocol,
    name: Bytes,
    database: Database,
    queue: Option<Queue>,
    watches: Watches,
}

impl<G: Authorizer> Session<G> {
    pub fn new(frontend: Arc<Shared>, id: u64, authorizer: G) -> Self {
        Self {
            frontend,
            id,
            first_authorizer: authorizer.clone(),
            authorizer,
            protocol: Protocol::Two,
            name: Bytes::new(),
            database: Database::FIRST,
            queue: None,
            watches: Watches::default(),
        }
    }

    pub fn is_stranger(&self) -> bool {
        self.permit(Access::Login).is_err()
    }

    pub fn held(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.bytes) + self.watches.bytes
    }

    pub fn handle(&mut self, request: &[Bytes]) -> Next<G> {
        // A web page can make a browser post to this port, with commands in the body.
        if is(&request[0], "post") || is(&request[0], "host:") {
            return Next::Close(Reply::error(
                "this port speaks the Redis protocol, not HTTP",
            ));
        }

        let next = match self.admit(request) {
            Ok(command) => self.run(command, &request[1..]),
            Err(error) => Err(self.refuse(error)),
        };
        next.unwrap_or_else(|error| Next::Run(Work::done(error)))
    }

    pub fn finish(&mut self, finished: Finished<G>) -> Reply {
        match finished {
            Finished::Reply(reply) => reply,
            Finished::Watched(times) => {
                self.watches.add(times, self.database, &*self.frontend.host)
            }
            Finished::LoggedIn(authorizer, hello) => {
                self.authorizer = authorizer;
                hello.map_or(Reply::OK, |hello| self.greet(hello))
            }
        }
    }

    fn permit(&self, access: Access) -> Result<(), Denial> {
        self.authorizer.permit(access, self.database)
    }

    fn caller(&self) -> Caller {
        let authorizer = self.authorizer.clone();
        Caller {
            frontend: Arc::clone(&self.frontend),
            database: self.database,
            rights: Arc::new(move |access, database| authorizer.permit(access, database)),
        }
    }

    fn admit(&self, request: &[Bytes]) -> Result<&'static CommandSpec, Reply> {
        let command = commands::find(request)?;
        if let Some(access) = command.access {
            self.permit(access)?;
        }
        if self.queue.is_some() && !command.kind.fits_transaction() {
            return Err(Reply::error(format_args!(
                "Command not allowed inside a transaction; send {} before MULTI or after EXEC",
                command.name.to_uppercase()
            )));
        }
        Ok(command)
    }

    /// An error before a command is queued spoils its transaction. One in running it does not.
    fn refuse(&mut self, error: Reply) -> Reply {
        match &mut self.queue {
            Some(queue) => queue.refuse(error),
            None => error,
        }
    }

    fn run(&mut self, command: &CommandSpec, arguments: &Arguments) -> Result<Next<G>, Reply> {
        let work = match command.kind {
            Kind::Keys(plan) | Kind::Script(plan) => plan(arguments).unwrap_or_else(Work::done),
            Kind::About(tell) => {
                Work::done(tell(&self.frontend, arguments).unwrap_or_else(|error| error))
            }
            Kind::Own(Own::Unwatch) if self.queue.is_some() => Work::done(Reply::OK),
            Kind::Own(Own::Select) if self.queue.is_some() => {
                match self.database.stay(&arguments[0]) {
                    Err(error) if error == Reply::cross_database() => {
                        return Err(self.refuse(error));
                    }
                    reply => Work::done(reply.unwrap_or_else(|error| error)),
                }
            }
            Kind::Own(Own::Info)
                if self.queue.is_some() || !about::wants(arguments, "keyspace") =>
            {
                Work::done(about::info(&self.frontend, arguments, None))
            }
            Kind::Own(own) => return self.run_own(own, arguments),
            Kind::Walk(plan) => {
                let walk = plan(arguments)?.run(self.caller());
                return Ok(Next::Alone(Box::pin(async { Finished::Reply(walk.await) })));
            }
        };
        match &mut self.queue {
            Some(queue) => {
                let reply = queue.push(work, command.access, &*self.frontend.host);
                Ok(Next::Run(Work::done(reply)))
            }
            None if work.needs_program() => {
                self.program(self.frontend.namespace(self.database), vec![work], None)
            }
            None if self.database == Database::FIRST || work.operations.is_empty() => {
                Ok(Next::Run(work))
            }
            None => match self.frontend.namespace(self.database) {
                Some(namespace) => Ok(Next::Run(work.moved_to(namespace))),
                None => self.program(None, vec![work], None),
            },
        }
    }

    fn execute(&mut self) -> Result<Next<G>, Reply> {
        let (queue, watches) = self.end_transaction("EXEC")?;
        if let Some(access) = queue.access {
            self.permit(access)?;
        }
        let namespace = self.frontend.namespace(self.database);
        let (commands, conditions) = queue.end(watches, self.database, namespace)?;
        let has_keys =
            !conditions.is_empty() || commands.iter().any(|it| !it.operations.is_empty());

        match namespace {
            _ if commands.iter().any(Work::needs_program_in_transaction) => {}
            Some(it) => return Ok(Next::Run(Work::merge(commands, conditions).moved_to(it))),
            None if !has_keys => return Ok(Next::Run(Work::merge(commands, conditions))),
            None => {}
        }
        self.program(namespace, commands, Some(conditions))
    }

    /// Has commands evaluated at this node. That also makes their database, if they write to it.
    fn program(
        &self,
        namespace: Option<NamespaceId>,
        commands: Vec<Work>,
        watches: Option<Vec<Condition>>,
    ) -> Result<Next<G>, Reply> {
        commands.iter().try_for_each(Work::check_keys)?;
        Ok(Next::Program(Box::new(Program {
            caller: self.caller(),
            namespace,
            commands,
            watches,
        })))
    }

    fn run_own(&mut self, own: Own, arguments: &Arguments) -> Result<Next<G>, Reply> {
        let reply = match own {
            Own::Multi if self.queue.is_some() => Reply::error("MULTI calls can not be nested"),
            Own::Multi => {
                self.queue = Some(Queue::default());
                Reply::OK
            }
            Own::Exec => return self.execute(),
            // It needs no right, since some clients ignore a refusal and go on in the first database.
            Own::Select => {
                self.database = Database::parse(&arguments[0])?;
                Reply::OK
            }
            Own::Info => return Ok(self.info(arguments)),
            Own::Discard => self.end_transaction("DISCARD").map(|_| Reply::OK)?,
            Own::Watch if self.queue.is_some() => Reply::error("WATCH inside MULTI is not allowed"),
            Own::Watch => return Ok(self.watch(arguments)),
            Own::Unwatch => {
                self.watches = Watches::default();
                Reply::OK
            }
            Own::Auth => return self.authenticate(arguments),
            Own::Hello => return self.hello(arguments),
            Own::Client => self.client(arguments)?,
            Own::Reset => {
                *self = Self::new(
                    Arc::clone(&self.frontend),
                    self.id,
                    self.first_authorizer.clone(),
                );
                Reply::Status("RESET")
            }
            Own::Quit => return Ok(Next::Close(Reply::OK)),
        };
        Ok(Next::Run(Work::done(reply)))
    }

    fn end_transaction(&mut self, command: &str) -> Result<(Queue, Watches), Reply> {
        let queue = self.queue.take();
        let queue = queue.ok_or_else(|| Reply::error(format_args!("{command} without MULTI")))?;
        Ok((queue, mem::take(&mut self.watches)))
    }

    fn watch(&self, names: &Arguments) -> Next<G> {
        let keys = names.iter().map(|name| work::key(name)).collect();
        let caller = self.caller();
        Next::Alone(Box::pin(async move {
            Finished::Watched(transaction::watch(&caller, keys).await)
        }))
    }

    fn info(&self, sections: &Arguments) -> Next<G> {
        let (caller, sections) = (self.caller(), sections.to_vec());
        Next::Alone(Box::pin(async move {
            let keyspace = keyspace::lines(&caller).await;
            Finished::Reply(about::info(&caller.frontend, &sections, Some(keyspace)))
        }))
    }
}

//! What one connection has chosen and begun, and what each of its commands therefore does.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use skerry_command::Timestamp;
use skerry_router::Key;

use crate::commands::{self, Arguments, CommandSpec, Kind, Own, about, is};
use crate::frontend::Shared;
use crate::optimistic::Program;
use crate::reply::{Protocol, Reply, shown};
use crate::transaction::{self, Queue, Watches};
use crate::work::{self, Work};
use crate::{Access, Authorizer, request};

const NAME_BYTES: usize = 1024;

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
    Watched(Result<Vec<(Key, Timestamp)>, Reply>),
    LoggedIn(G, Option<Hello>),
}

/// What `HELLO` changes, once its password has been checked.
#[derive(Default)]
pub(crate) struct Hello {
    protocol: Option<Protocol>,
    name: Option<Bytes>,
}

pub(crate) struct Session<G> {
    frontend: Arc<Shared>,
    id: u64,
    /// Who the caller was before it sent any password.
    first_authorizer: G,
    authorizer: G,
    pub protocol: Protocol,
    name: Bytes,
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
            queue: None,
            watches: Watches::default(),
        }
    }

    pub fn is_stranger(&self) -> bool {
        self.authorizer.permit(Access::Login).is_err()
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
            Finished::Watched(times) => self.watches.add(times, &*self.frontend.host),
            Finished::LoggedIn(authorizer, hello) => {
                self.authorizer = authorizer;
                hello.map_or(Reply::OK, |hello| self.greet(hello))
            }
        }
    }

    fn admit(&self, request: &[Bytes]) -> Result<&'static CommandSpec, Reply> {
        let command = commands::find(request)?;
        if let Some(access) = command.access {
            self.authorizer.permit(access)?;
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
            Kind::Keys(plan) => plan(arguments).unwrap_or_else(Work::done),
            Kind::About(tell) => {
                Work::done(tell(&self.frontend, arguments).unwrap_or_else(|error| error))
            }
            Kind::Own(Own::Unwatch) if self.queue.is_some() => Work::done(Reply::OK),
            Kind::Own(own) => return self.run_own(own, arguments),
            Kind::Walk(plan) => {
                let walk = plan(arguments)?.run(Arc::clone(&self.frontend));
                return Ok(Next::Alone(Box::pin(async { Finished::Reply(walk.await) })));
            }
        };
        Ok(match &mut self.queue {
            Some(queue) => {
                let reply = queue.push(work, command.access, &*self.frontend.host);
                Next::Run(Work::done(reply))
            }
            None if work.needs_program() => {
                work.check_keys()?;
                Next::Program(Box::new(Program::of(work)))
            }
            None => Next::Run(work),
        })
    }

    fn run_own(&mut self, own: Own, arguments: &Arguments) -> Result<Next<G>, Reply> {
        let reply = match own {
            Own::Multi if self.queue.is_some() => Reply::error("MULTI calls can not be nested"),
            Own::Multi => {
                self.queue = Some(Queue::default());
                Reply::OK
            }
            Own::Exec => {
                let (queue, watches) = self.end_transaction("EXEC")?;
                if let Some(access) = queue.access {
                    self.authorizer.permit(access)?;
                }
                return queue.execute(watches);
            }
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
        let frontend = Arc::clone(&self.frontend);
        Next::Alone(Box::pin(async move {
            Finished::Watched(transaction::watch(&frontend, keys).await)
        }))
    }

    fn authenticate(&self, arguments: &Arguments) -> Result<Next<G>, Reply> {
        match arguments {
            [password] => Ok(self.log_in(b"default", password, None)),
            [user, password] => Ok(self.log_in(user, password, None)),
            _ => Err(Reply::syntax_error()),
        }
    }

    fn log_in(&self, user: &[u8], password: &Bytes, hello: Option<Hello>) -> Next<G> {
        let user = String::from_utf8_lossy(user).into_owned();
        let (authorizer, password) = (self.authorizer.clone(), password.clone());
        Next::Alone(Box::pin(async move {
            match authorizer.log_in(&user, &password).await {
                Ok(authorizer) => Finished::LoggedIn(authorizer, hello),
                Err(why) => Finished::Reply(Reply::Error(format!("WRONGPASS {why}"))),
            }
        }))
    }

    fn hello(&mut self, mut arguments: &Arguments) -> Result<Next<G>, Reply> {
        let mut hello = Hello::default();
        if let Some(version) = arguments.split_off_first() {
            hello.protocol = Some(protocol(version)?);
        }

        let mut login = None;
        while let [option, rest @ ..] = arguments {
            arguments = match rest {
                [user, password, rest @ ..] if is(option, "auth") => {
                    login = Some((user, password));
                    rest
                }
                [name, rest @ ..] if is(option, "setname") => {
                    hello.name = Some(client_name(name)?);
                    rest
                }
                _ => {
                    let message = format!("Syntax error in HELLO option '{}'", shown(option));
                    return Err(Reply::error(message));
                }
            };
        }

        if let Some((user, password)) = login {
            return Ok(self.log_in(user, password, Some(hello)));
        }
        self.authorizer.permit(Access::Login)?;
        Ok(Next::Run(Work::done(self.greet(hello))))
    }

    fn greet(&mut self, hello: Hello) -> Reply {
        self.protocol = hello.protocol.unwrap_or(self.protocol);
        if let Some(name) = hello.name {
            self.name = name;
        }
        Reply::Map(vec![
            ("server", Reply::string("skerry")),
            ("version", Reply::string(about::REDIS_VERSION)),
            ("proto", Reply::Integer(self.protocol as i64)),
            ("id", Reply::count(self.id)),
            ("mode", Reply::string("standalone")),
            ("role", Reply::string("master")),
            ("modules", Reply::Array(Vec::new())),
        ])
    }

    fn client(&mut self, arguments: &Arguments) -> Result<Reply, Reply> {
        let subcommand = arguments[0].to_ascii_lowercase();
        Ok(match (&subcommand[..], &arguments[1..]) {
            (b"id", []) => Reply::count(self.id),
            (b"getname", []) if self.name.is_empty() => Reply::Null,
            (b"getname", []) => Reply::String(self.name.clone()),
            (b"setname", [name]) => {
                self.name = client_name(name)?;
                Reply::OK
            }
            (b"setinfo", [_, _]) => Reply::OK,
            (b"info", []) => Reply::Text(format!(
                "id={} name={} db=0 resp={}\n",
                self.id,
                String::from_utf8_lossy(&self.name),
                self.protocol as u8
            )),
            (b"id" | b"getname" | b"setname" | b"setinfo" | b"info", _) => {
                Reply::wrong_arity(&format!("client|{}", shown(&subcommand)))
            }
            _ => about::unknown_subcommand(&arguments[0], "ID, GETNAME, SETNAME, SETINFO or INFO"),
        })
    }
}

fn protocol(version: &[u8]) -> Result<Protocol, Reply> {
    match request::integer(version) {
        Some(2) => Ok(Protocol::Two),
        Some(3) => Ok(Protocol::Three),
        Some(_) => Err(Reply::Error(
            "NOPROTO unsupported protocol version".to_owned(),
        )),
        None => Err(Reply::error(
            "Protocol version is not an integer or out of range",
        )),
    }
}

fn client_name(name: &[u8]) -> Result<Bytes, Reply> {
    if name.len() > NAME_BYTES {
        Err(Reply::error(
            "Client names cannot be longer than 1024 bytes.",
        ))
    } else if name.iter().all(u8::is_ascii_graphic) {
        Ok(Bytes::copy_from_slice(name))
    } else {
        Err(Reply::error(
            "Client names cannot contain spaces, newlines or special characters.",
        ))
    }
}

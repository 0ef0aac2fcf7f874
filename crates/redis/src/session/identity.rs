//! The commands by which a client says who it is: `AUTH`, `HELLO` and `CLIENT`.

use bytes::Bytes;

use super::{Finished, Next, Session};
use crate::commands::{Arguments, about, is};
use crate::reply::{Protocol, Reply, shown};
use crate::work::Work;
use crate::{Access, Authorizer, request};

const NAME_BYTES: usize = 1024;

/// What `HELLO` changes, once its password has been checked.
#[derive(Default)]
pub(crate) struct Hello {
    protocol: Option<Protocol>,
    name: Option<Bytes>,
}

impl<G: Authorizer> Session<G> {
    pub(super) fn authenticate(&self, arguments: &Arguments) -> Result<Next<G>, Reply> {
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

    pub(super) fn hello(&mut self, mut arguments: &Arguments) -> Result<Next<G>, Reply> {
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
        self.permit(Access::Login)?;
        Ok(Next::Run(Work::done(self.greet(hello))))
    }

    pub(super) fn greet(&mut self, hello: Hello) -> Reply {
        self.protocol = hello.protocol.unwrap_or(self.protocol);
        if let Some(name) = hello.name {
            self.name = name;
        }
        Reply::map([
            ("server", Reply::string("skerry")),
            ("version", Reply::string(about::REDIS_VERSION)),
            ("proto", Reply::Integer(self.protocol as i64)),
            ("id", Reply::count(self.id)),
            ("mode", Reply::string("standalone")),
            ("role", Reply::string("master")),
            ("modules", Reply::Array(Vec::new())),
        ])
    }

    pub(super) fn client(&mut self, arguments: &Arguments) -> Result<Reply, Reply> {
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
                "id={} name={} db={} resp={}\n",
                self.id,
                String::from_utf8_lossy(&self.name),
                self.database.0,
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

//! The table `redis`, through which a script runs commands.

use std::cell::{Cell, RefCell};

use bytes::Bytes;
use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};
use skerry_command::{Invalid, limits};

use super::guard::Guard;
use super::{cache, convert, number};
use crate::Access;
use crate::commands::{self, Kind, Own, about};
use crate::optimistic::{Attempt, Stop};
use crate::reply::Reply;

/// The error reply of a command, on its way up through a script.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct CommandError(pub String);

pub(super) struct Calls<'a> {
    pub attempt: RefCell<&'a mut Attempt>,
    pub guard: &'a Guard,
    pub is_read_only: bool,
    pub speaks_resp3: Cell<bool>,
}

impl Calls<'_> {
    /// `redis.call`, which raises an error reply.
    pub fn call(&self, lua: &Lua, words: MultiValue) -> Result<Value> {
        match self.reply(words)? {
            Reply::Error(text) => Err(Error::external(CommandError(text))),
            reply => convert::to_lua(lua, &reply, self.speaks_resp3.get()),
        }
    }

    /// `redis.pcall`, which returns one.
    pub fn pcall(&self, lua: &Lua, words: MultiValue) -> Result<Value> {
        convert::to_lua(lua, &self.reply(words)?, self.speaks_resp3.get())
    }

    pub fn set_protocol(&self, version: Option<f64>) -> Result<()> {
        if version != Some(2.0) && version != Some(3.0) {
            return Err(refusal("RESP version must be 2 or 3."));
        }
        self.speaks_resp3.set(version == Some(3.0));
        Ok(())
    }

    fn reply(&self, words: MultiValue) -> Result<Reply> {
        let mut attempt = self.attempt.borrow_mut();
        let reply = match request(words) {
            Ok(request) => self.run(&request, &mut attempt),
            Err(refusal) => Ok(refusal),
        };
        self.guard.deadline.set(attempt.deadline);
        reply.map_err(|stop| self.guard.stop(stop))
    }

    fn run(&self, request: &[Bytes], attempt: &mut Attempt) -> std::result::Result<Reply, Stop> {
        let refuse = |why| Ok(Reply::error(why));
        let Some(command) = commands::named(&request[0]) else {
            return refuse("Unknown Redis command called from script");
        };
        if !command.takes(request.len()) {
            return refuse("Wrong number of args calling Redis command from script");
        }
        if self.is_read_only && command.access == Some(Access::Write) {
            return refuse("Write commands are not allowed from read-only scripts.");
        }
        if let Some(Err(denial)) = command.access.map(|it| attempt.caller.permit(it)) {
            return Ok(denial.into());
        }

        let (caller, arguments) = (&attempt.caller, &request[1..]);
        let reply = match command.kind {
            Kind::Keys(plan) => match plan(arguments) {
                Ok(work) => return attempt.command(&work),
                Err(error) => Err(error),
            },
            Kind::About(tell) => tell(&caller.frontend, arguments),
            Kind::Own(Own::Info) => Ok(about::info(&caller.frontend, arguments, None)),
            Kind::Own(Own::Select) => caller.database.stay(&arguments[0]),
            Kind::Walk(_) => Err(Reply::error(
                "This Redis command is not allowed from script, since a walk over all keys is not \
                 atomic; pass the keys to the script",
            )),
            Kind::Own(_) | Kind::Script(_) => {
                return refuse("This Redis command is not allowed from script");
            }
        };
        Ok(reply.unwrap_or_else(|error| error))
    }
}

/// The words of a command, within the limits of a request.
fn request(words: MultiValue) -> std::result::Result<Vec<Bytes>, Reply> {
    if words.is_empty() {
        let why = "Please specify at least one argument for this redis lib call";
        return Err(Reply::error(why));
    }
    let mut size = 0;
    let word = |value: Value| {
        let word = match (&value, number::of_value(&value)) {
            (Value::String(text), _) => match text.as_bytes().len() {
                ..=limits::VALUE_BYTES => Bytes::copy_from_slice(&text.as_bytes()),
                length => return Err(Invalid::ValueTooLarge(length).into()),
            },
            (_, Some(number)) => number::print(number, 17).into(),
            _ => {
                let why = "Lua redis lib command arguments must be strings or integers";
                return Err(Reply::error(why));
            }
        };
        size += word.len();
        match size {
            ..=limits::REQUEST_BYTES => Ok(word),
            _ => Err(Invalid::RequestTooLarge(size).into()),
        }
    };
    words.into_iter().map(word).collect()
}

fn refusal(why: &str) -> Error {
    Error::external(CommandError(format!("ERR {why}")))
}

/// The parts of `redis` that need no keys.
pub(super) fn helpers(lua: &Lua) -> Result<Table> {
    let redis = lua.create_table_from([
        ("LOG_DEBUG", 0),
        ("LOG_VERBOSE", 1),
        ("LOG_NOTICE", 2),
        ("LOG_WARNING", 3),
        ("REDIS_VERSION_NUM", 0x07_00_00),
    ])?;
    redis.set("REDIS_VERSION", about::REDIS_VERSION)?;

    let sha1hex = |_: &Lua, text: LuaString| Ok(cache::digest(&text.as_bytes()));
    redis.set("sha1hex", lua.create_function(sha1hex)?)?;
    redis.set("error_reply", lua.create_function(error_reply)?)?;
    let status_reply = |lua: &Lua, text| match text {
        Value::String(text) => convert::field(lua, "ok", text.as_bytes()),
        _ => wrong_argument(lua),
    };
    redis.set("status_reply", lua.create_function(status_reply)?)?;

    // A script may run several times, and a user must not be able to fill the node's log.
    redis.set("log", lua.create_function(|_, ()| Ok(()))?)?;
    // Only a script's effects are ever replicated.
    redis.set("replicate_commands", lua.create_function(|_, ()| Ok(true))?)?;
    Ok(redis)
}

/// The first word of a text is its code, unless it is the only one.
fn error_reply(lua: &Lua, text: Value) -> Result<Value> {
    let Value::String(text) = text else {
        return wrong_argument(lua);
    };
    let text = text.to_string_lossy();
    let text = text.strip_prefix('-').unwrap_or(&text);
    let (code, message) = text.split_once(' ').unwrap_or(("ERR", text));
    let message = message.trim_matches(['\r', '\n']);
    convert::field(lua, "err", format!("{code} {message}"))
}

fn wrong_argument(lua: &Lua) -> Result<Value> {
    convert::field(lua, "err", "ERR wrong number or type of arguments")
}

//! The table of commands.

pub(crate) mod about;
mod bits;
mod expiry;
mod keys;
mod strings;

use bytes::Bytes;

use crate::frontend::Shared;
use crate::reply::{Reply, SHOWN_BYTES, shown};
use crate::walk::{self, Walk};
use crate::work::Work;
use crate::{Access, request, script};

/// The words of a request after its command's name.
pub(crate) type Arguments = [Bytes];

/// An error here is one that Redis finds only when the command runs.
type Plan = fn(&Arguments) -> Result<Work, Reply>;

pub(crate) struct CommandSpec {
    pub name: &'static str,
    /// How many words it has, with its name. A negative number is the least, as in Redis.
    arity: i8,
    /// `None` for what a caller may send before it has logged in.
    pub access: Option<Access>,
    /// The position of its first key and of its last, and the distance between keys.
    keys: [i8; 3],
    pub kind: Kind,
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// It becomes operations on the keys that it names.
    Keys(Plan),
    /// It runs or stores a script, which checks the right for each of its own commands.
    Script(Plan),
    /// It walks over all keys.
    Walk(fn(&Arguments) -> Result<Walk, Reply>),
    /// It is answered on the spot.
    About(fn(&Shared, &Arguments) -> Result<Reply, Reply>),
    /// It changes its connection, or depends on it.
    Own(Own),
}

#[derive(Clone, Copy)]
pub(crate) enum Own {
    Auth,
    Client,
    Discard,
    Exec,
    Hello,
    Info,
    Multi,
    Quit,
    Reset,
    Select,
    Unwatch,
    Watch,
}

impl CommandSpec {
    /// Whether it may have so many words, with its name.
    pub fn takes(&self, words: usize) -> bool {
        let least = usize::from(self.arity.unsigned_abs());
        words == least || (self.arity < 0 && words > least)
    }
}

impl Kind {
    pub fn fits_transaction(self) -> bool {
        !matches!(
            self,
            Self::Walk(_) | Self::Own(Own::Auth | Own::Client | Own::Hello)
        )
    }
}

const NONE: [i8; 3] = [0, 0, 0];
const FIRST: [i8; 3] = [1, 1, 1];
const SECOND: [i8; 3] = [2, 2, 1];
const FIRST_TWO: [i8; 3] = [1, 2, 1];
const ALL: [i8; 3] = [1, -1, 1];
const EVERY_OTHER: [i8; 3] = [1, -1, 2];

const ANYONE: Option<Access> = None;
const LOGIN: Option<Access> = Some(Access::Login);
const READ: Option<Access> = Some(Access::Read);
const WRITE: Option<Access> = Some(Access::Write);

const fn command(
    name: &'static str,
    arity: i8,
    access: Option<Access>,
    keys: [i8; 3],
    kind: Kind,
) -> CommandSpec {
    CommandSpec {
        name,
        arity,
        access,
        keys,
        kind,
    }
}

/// In order of name.
#[rustfmt::skip]
static COMMANDS: [CommandSpec; 71] = [
    command("append",       3, WRITE,  FIRST,       Kind::Keys(strings::append)),
    command("auth",        -2, ANYONE, NONE,        Kind::Own(Own::Auth)),
    command("bitcount",    -2, READ,   FIRST,       Kind::Keys(bits::bitcount)),
    command("bitpos",      -3, READ,   FIRST,       Kind::Keys(bits::bitpos)),
    command("client",      -2, LOGIN,  NONE,        Kind::Own(Own::Client)),
    command("command",     -1, LOGIN,  NONE,        Kind::About(about::command)),
    command("config",      -2, LOGIN,  NONE,        Kind::About(about::config)),
    command("copy",        -3, WRITE,  FIRST_TWO,   Kind::Keys(keys::copy)),
    command("dbsize",       1, READ,   NONE,        Kind::Walk(|_| Ok(Walk::Count))),
    command("decr",         2, WRITE,  FIRST,       Kind::Keys(strings::decr)),
    command("decrby",       3, WRITE,  FIRST,       Kind::Keys(strings::decrby)),
    command("del",         -2, WRITE,  ALL,         Kind::Keys(keys::del)),
    command("discard",      1, LOGIN,  NONE,        Kind::Own(Own::Discard)),
    command("echo",         2, LOGIN,  NONE,        Kind::About(about::echo)),
    command("eval",        -3, READ,   NONE,        Kind::Script(script::eval)),
    command("eval_ro",     -3, READ,   NONE,        Kind::Script(script::eval_ro)),
    command("evalsha",     -3, READ,   NONE,        Kind::Script(script::evalsha)),
    command("evalsha_ro",  -3, READ,   NONE,        Kind::Script(script::evalsha_ro)),
    command("exec",         1, LOGIN,  NONE,        Kind::Own(Own::Exec)),
    command("exists",      -2, READ,   ALL,         Kind::Keys(keys::exists)),
    command("expire",      -3, WRITE,  FIRST,       Kind::Keys(expiry::expire)),
    command("expireat",    -3, WRITE,  FIRST,       Kind::Keys(expiry::expireat)),
    command("expiretime",   2, READ,   FIRST,       Kind::Keys(expiry::expiretime)),
    command("flushall",    -1, WRITE,  NONE,        Kind::Walk(walk::flushall)),
    command("flushdb",     -1, WRITE,  NONE,        Kind::Walk(walk::flushdb)),
    command("get",          2, READ,   FIRST,       Kind::Keys(strings::get)),
    command("getbit",       3, READ,   FIRST,       Kind::Keys(bits::getbit)),
    command("getdel",       2, WRITE,  FIRST,       Kind::Keys(strings::getdel)),
    command("getex",       -2, WRITE,  FIRST,       Kind::Keys(strings::getex)),
    command("getrange",     4, READ,   FIRST,       Kind::Keys(strings::getrange)),
    command("getset",       3, WRITE,  FIRST,       Kind::Keys(strings::getset)),
    command("hello",       -1, ANYONE, NONE,        Kind::Own(Own::Hello)),
    command("incr",         2, WRITE,  FIRST,       Kind::Keys(strings::incr)),
    command("incrby",       3, WRITE,  FIRST,       Kind::Keys(strings::incrby)),
    command("incrbyfloat",  3, WRITE,  FIRST,       Kind::Keys(strings::incrbyfloat)),
    command("info",        -1, LOGIN,  NONE,        Kind::Own(Own::Info)),
    command("keys",         2, READ,   NONE,        Kind::Walk(walk::keys)),
    command("memory",      -2, READ,   SECOND,      Kind::Keys(keys::memory)),
    command("mget",        -2, READ,   ALL,         Kind::Keys(strings::mget)),
    command("mset",        -3, WRITE,  EVERY_OTHER, Kind::Keys(strings::mset)),
    command("msetnx",      -3, WRITE,  EVERY_OTHER, Kind::Keys(strings::msetnx)),
    command("multi",        1, LOGIN,  NONE,        Kind::Own(Own::Multi)),
    command("persist",      2, WRITE,  FIRST,       Kind::Keys(expiry::persist)),
    command("pexpire",     -3, WRITE,  FIRST,       Kind::Keys(expiry::pexpire)),
    command("pexpireat",   -3, WRITE,  FIRST,       Kind::Keys(expiry::pexpireat)),
    command("pexpiretime",  2, READ,   FIRST,       Kind::Keys(expiry::pexpiretime)),
    command("ping",        -1, LOGIN,  NONE,        Kind::About(about::ping)),
    command("psetex",       4, WRITE,  FIRST,       Kind::Keys(strings::psetex)),
    command("pttl",         2, READ,   FIRST,       Kind::Keys(expiry::pttl)),
    command("quit",        -1, ANYONE, NONE,        Kind::Own(Own::Quit)),
    command("randomkey",    1, READ,   NONE,        Kind::Walk(|_| Ok(Walk::Random))),
    command("rename",       3, WRITE,  FIRST_TWO,   Kind::Keys(keys::rename)),
    command("renamenx",     3, WRITE,  FIRST_TWO,   Kind::Keys(keys::renamenx)),
    command("reset",        1, ANYONE, NONE,        Kind::Own(Own::Reset)),
    command("scan",        -2, READ,   NONE,        Kind::Walk(walk::scan)),
    command("script",      -2, READ,   NONE,        Kind::Script(script::script)),
    command("select",       2, LOGIN,  NONE,        Kind::Own(Own::Select)),
    command("set",         -3, WRITE,  FIRST,       Kind::Keys(strings::set)),
    command("setbit",       4, WRITE,  FIRST,       Kind::Keys(bits::setbit)),
    command("setex",        4, WRITE,  FIRST,       Kind::Keys(strings::setex)),
    command("setnx",        3, WRITE,  FIRST,       Kind::Keys(strings::setnx)),
    command("setrange",     4, WRITE,  FIRST,       Kind::Keys(strings::setrange)),
    command("strlen",       2, READ,   FIRST,       Kind::Keys(strings::strlen)),
    command("substr",       4, READ,   FIRST,       Kind::Keys(strings::getrange)),
    command("time",         1, LOGIN,  NONE,        Kind::About(about::time)),
    command("touch",       -2, READ,   ALL,         Kind::Keys(keys::exists)),
    command("ttl",          2, READ,   FIRST,       Kind::Keys(expiry::ttl)),
    command("type",         2, READ,   FIRST,       Kind::Keys(keys::type_of)),
    command("unlink",      -2, WRITE,  ALL,         Kind::Keys(keys::del)),
    command("unwatch",      1, LOGIN,  NONE,        Kind::Own(Own::Unwatch)),
    command("watch",       -2, READ,   ALL,         Kind::Own(Own::Watch)),
];

/// The command that a request names, if it has the right number of words.
pub(crate) fn find(request: &[Bytes]) -> Result<&'static CommandSpec, Reply> {
    let command = named(&request[0]).ok_or_else(|| unknown(request))?;
    if command.takes(request.len()) {
        Ok(command)
    } else {
        Err(Reply::wrong_arity(command.name))
    }
}

pub(crate) fn named(name: &[u8]) -> Option<&'static CommandSpec> {
    let lowercase = || name.iter().map(u8::to_ascii_lowercase);
    let index = COMMANDS.binary_search_by(|command| command.name.bytes().cmp(lowercase()));
    index.ok().map(|index| &COMMANDS[index])
}

fn unknown(request: &[Bytes]) -> Reply {
    let mut arguments = String::new();
    for argument in &request[1..] {
        let Some(room @ 1..) = SHOWN_BYTES.checked_sub(arguments.len()) else {
            break;
        };
        arguments += &format!("'{}' ", shown(&argument[..argument.len().min(room)]));
    }
    Reply::error(format_args!(
        "unknown command '{}', with args beginning with: {arguments}",
        shown(&request[0])
    ))
}

/// Whether a word is this keyword, in any case.
pub(crate) fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

pub(crate) fn integer(word: &[u8]) -> Result<i64, Reply> {
    request::integer(word).ok_or_else(Reply::not_an_integer)
}

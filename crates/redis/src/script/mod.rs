//! `EVAL` and `SCRIPT`. A script runs at this node as part of an optimistic run, each time in a new
//! interpreter, so nothing of one script is left for the next.

mod cache;
mod calls;
mod convert;
mod guard;
mod json;
mod matcher;
mod number;
mod patterns;
mod sandbox;

use bytes::Bytes;

pub(crate) use cache::{CacheEdits, ScriptCache};

use crate::Access;
use crate::commands::about::unknown_subcommand;
use crate::commands::{Arguments, integer, is};
use crate::optimistic::{Attempt, Stop};
use crate::reply::{Reply, shown};
use crate::work::{Procedure, Work, key};

/// The longest script. Compiling cannot be interrupted.
const SOURCE_BYTES: usize = 1 << 20;
/// Lua keeps the jumps of these in lists, and takes quadratic time to compile a long one.
const JUMP_WORDS: [&[u8]; 4] = [b"and", b"or", b"elseif", b"break"];
const MOST_JUMP_WORDS: usize = 10_000;

/// One call of a script.
struct Call {
    /// The script's text, or its digest.
    script: Bytes,
    is_digest: bool,
    is_read_only: bool,
    keys: Vec<Bytes>,
    arguments: Vec<Bytes>,
}

pub(crate) fn eval(arguments: &Arguments) -> Result<Work, Reply> {
    plan(arguments, false, false)
}

pub(crate) fn eval_ro(arguments: &Arguments) -> Result<Work, Reply> {
    plan(arguments, false, true)
}

pub(crate) fn evalsha(arguments: &Arguments) -> Result<Work, Reply> {
    plan(arguments, true, false)
}

pub(crate) fn evalsha_ro(arguments: &Arguments) -> Result<Work, Reply> {
    plan(arguments, true, true)
}

fn plan(words: &Arguments, is_digest: bool, is_read_only: bool) -> Result<Work, Reply> {
    let count = usize::try_from(integer(&words[1])?);
    let count = count.map_err(|_| Reply::error("Number of keys can't be negative"))?;
    let (keys, arguments) = words[2..]
        .split_at_checked(count)
        .ok_or_else(|| Reply::error("Number of keys can't be greater than number of args"))?;

    let call = Call {
        script: words[0].clone(),
        is_digest,
        is_read_only,
        keys: keys.to_vec(),
        arguments: arguments.to_vec(),
    };
    let procedure = Procedure {
        is_read_only,
        ..exclusive(words, move |attempt| call.run(attempt))
    };
    Ok(Work::of_procedure(keys.iter().map(|it| key(it)), procedure))
}

pub(crate) fn script(arguments: &Arguments) -> Result<Work, Reply> {
    let words = arguments.to_vec();
    let procedure = exclusive(arguments, move |attempt| subcommand(&words, attempt));
    Ok(Work::of_procedure([], procedure))
}

/// An interpreter with this crate's `cjson` and patterns, which stop at `deadline`.
#[cfg(fuzzing)]
pub fn with_own_libraries(deadline: std::time::Instant) -> mlua::Result<mlua::Lua> {
    let (lua, guard) = (
        mlua::Lua::new(),
        guard::Guard::new(deadline, 1 << 20).into(),
    );
    patterns::replace(&lua, &guard)?;
    lua.globals().set("cjson", json::library(&lua, &guard)?)?;
    Ok(lua)
}

/// A script may touch any key, and needs the cache as the commands before it have left it.
fn exclusive(
    words: &Arguments,
    run: impl Fn(&mut Attempt) -> Result<Reply, Stop> + Send + Sync + 'static,
) -> Procedure {
    Procedure {
        is_exclusive: true,
        bytes: words.iter().map(|it| size_of::<Bytes>() + it.len()).sum(),
        ..Procedure::new(run)
    }
}

fn subcommand(words: &Arguments, attempt: &mut Attempt) -> Result<Reply, Stop> {
    let name = words[0].to_ascii_lowercase();
    let cache = &attempt.caller.frontend.scripts;
    Ok(match (&name[..], &words[1..]) {
        (b"load", [source]) => match Script::new(source) {
            Ok(script) => sandbox::load(&script, attempt)?,
            Err(refusal) => refusal,
        },
        (b"exists", digests @ [_, ..]) => {
            let exists = |digest: &Bytes| Reply::flag(attempt.scripts.get(cache, digest).is_some());
            Reply::Array(digests.iter().map(exists).collect())
        }
        (b"flush", modes) => match (modes, attempt.caller.permit(Access::Write)) {
            (_, Err(denial)) => denial.into(),
            ([_, _, ..], _) => flush_error(),
            ([mode], _) if !is(mode, "sync") && !is(mode, "async") => flush_error(),
            _ => {
                attempt.scripts.clear();
                Reply::OK
            }
        },
        (b"kill", []) => Reply::Error("NOTBUSY No scripts in execution right now.".to_owned()),
        (b"load" | b"exists" | b"kill", _) => {
            Reply::wrong_arity(&format!("script|{}", shown(&name)))
        }
        _ => unknown_subcommand(&words[0], "LOAD, EXISTS or FLUSH"),
    })
}

fn flush_error() -> Reply {
    Reply::error("SCRIPT FLUSH only support SYNC|ASYNC option")
}

impl Call {
    fn run(&self, attempt: &mut Attempt) -> Result<Reply, Stop> {
        let source = match self.is_digest {
            true => (attempt.scripts).get(&attempt.caller.frontend.scripts, &self.script),
            false => Some(self.script.clone()),
        };
        let missing = || Reply::Error("NOSCRIPT No matching script. Please use EVAL.".to_owned());
        match source.ok_or_else(missing).and_then(|it| Script::new(&it)) {
            Ok(script) => sandbox::run(&script, self, attempt),
            Err(refusal) => Ok(refusal),
        }
    }
}

/// A script's text, and what its first line declares.
struct Script {
    source: Bytes,
    digest: String,
    /// Where its Lua begins.
    start: usize,
    is_read_only: bool,
}

impl Script {
    fn new(source: &Bytes) -> Result<Self, Reply> {
        if source.len() > SOURCE_BYTES {
            return Err(Reply::error(format_args!(
                "the script is {} bytes, past the limit of 1 MiB; pass data as arguments",
                source.len()
            )));
        }
        let words = source.split(|byte| !byte.is_ascii_alphabetic());
        if words.filter(|it| JUMP_WORDS.contains(it)).count() > MOST_JUMP_WORDS {
            return Err(Reply::error(
                "the script is past the limit of 10,000 of the words and, or, elseif and break; \
                 pass data as arguments",
            ));
        }
        let mut script = Self {
            source: source.clone(),
            digest: cache::digest(source),
            start: 0,
            is_read_only: false,
        };
        if source.starts_with(b"#!") {
            script.read_shebang()?;
        }
        Ok(script)
    }

    fn read_shebang(&mut self) -> Result<(), Reply> {
        let end = self.source.iter().position(|&byte| byte == b'\n');
        self.start = end.ok_or_else(|| Reply::error("Invalid script shebang"))?;
        let line = String::from_utf8_lossy(&self.source[..self.start]);
        let refuse = |what: &str, word: &str| {
            Reply::error(format_args!("{what}: {}", shown(word.as_bytes())))
        };

        let mut words = line.split_whitespace();
        if let Some(engine) = words.next().filter(|&it| it != "#!lua") {
            return Err(refuse("Unexpected engine in script shebang", engine));
        }
        for word in words {
            let flags = word.strip_prefix("flags=");
            let flags = flags.ok_or_else(|| refuse("Unknown lua shebang option", word))?;
            for flag in flags.split_terminator(',') {
                match flag {
                    "no-writes" => self.is_read_only = true,
                    "allow-oom" | "allow-stale" | "no-cluster" | "allow-cross-slot-keys" => {}
                    _ => return Err(refuse("Unexpected flag in script shebang", flag)),
                }
            }
        }
        Ok(())
    }
}

//! Makes an interpreter that can reach nothing but its own keys, and runs one script in it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::LazyLock;

use bytes::Bytes;
use mlua::chunk::ChunkMode;
use mlua::{Error, Function, HookTriggers, Lua, LuaOptions, Result, StdLib, Table, Value, VmState};

use super::calls::{self, Calls, CommandError};
use super::guard::{self, Guard, SOURCE_NAME, raise};
use super::{Call, Script, convert, json, patterns};
use crate::optimistic::{Attempt, Stop};
use crate::reply::Reply;

/// One instruction can copy megabytes, so the clock is read often.
const INSTRUCTIONS_PER_CHECK: u32 = 100;
/// What Lua raises when its allocator refuses.
const NO_MEMORY: &[u8] = b"not enough memory";

/// Compiling it takes longer than most scripts do.
static LIBRARY: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let lua = Lua::new();
    let chunk = lua.load(include_str!("library.lua")).set_name("=library");
    let compiled = chunk.into_function().expect("the library is valid Lua");
    compiled.dump(false)
});

/// Checks that a script compiles, and remembers it.
pub(super) fn load(script: &Script, attempt: &mut Attempt) -> std::result::Result<Reply, Stop> {
    let guard = Guard::new(attempt.deadline, attempt.bounds.bytes);
    let loaded = interpreter(attempt).and_then(|lua| compile(&lua, script, attempt).map(drop));
    conclude(
        loaded.map(|()| Reply::string(script.digest.clone())),
        &guard,
    )
}

/// Gives a script's reply. If that is an error, the writes before it stand, as in Redis.
pub(super) fn run(
    script: &Script,
    call: &Call,
    attempt: &mut Attempt,
) -> std::result::Result<Reply, Stop> {
    let guard = Rc::new(Guard::new(attempt.deadline, attempt.bounds.bytes));
    conclude(interpret(script, call, attempt, &guard), &guard)
}

fn conclude(result: Result<Reply>, guard: &Guard) -> std::result::Result<Reply, Stop> {
    match (guard.stopped(), result) {
        (Some(stop), _) => Err(stop),
        (None, Ok(reply)) => Ok(reply),
        (None, Err(error)) => match cause(&error) {
            Error::MemoryError(_) => Err(Stop::OutOfMemory),
            Error::SyntaxError { message, .. } => Ok(Reply::error(format_args!(
                "Error compiling script (new function): {message}"
            ))),
            other => Err(Stop::Refused(Reply::error(format_args!(
                "the script could not be run, and nothing was written: {other}"
            )))),
        },
    }
}

fn interpreter(attempt: &Attempt) -> Result<Lua> {
    let libraries = StdLib::TABLE | StdLib::STRING | StdLib::MATH;
    let lua = Lua::new_with(libraries, LuaOptions::new())?;
    lua.set_memory_limit(attempt.bounds.bytes)?;
    Ok(lua)
}

fn compile(lua: &Lua, script: &Script, attempt: &mut Attempt) -> Result<Function> {
    let chunk = lua
        .load(&script.source[script.start..])
        .set_name(SOURCE_NAME);
    // Lua trusts bytecode, so made-up bytecode could read and write any memory.
    let function = chunk.set_mode(ChunkMode::Text).into_function()?;
    attempt.scripts.insert(&script.digest, &script.source);
    Ok(function)
}

fn interpret(
    script: &Script,
    call: &Call,
    attempt: &mut Attempt,
    guard: &Rc<Guard>,
) -> Result<Reply> {
    let lua = interpreter(attempt)?;
    let function = compile(&lua, script, attempt)?;
    let calls = Calls {
        attempt: RefCell::new(attempt),
        guard,
        is_read_only: call.is_read_only || script.is_read_only,
        speaks_resp3: Cell::new(false),
    };
    let line = Cell::new(None);

    lua.scope(|scope| {
        let redis = calls::helpers(&lua)?;
        let call_command = |lua: &Lua, words| calls.call(lua, words);
        redis.set("call", scope.create_function(call_command)?)?;
        let try_command = |lua: &Lua, words| calls.pcall(lua, words);
        redis.set("pcall", scope.create_function(try_command)?)?;
        let choose = |_: &Lua, version| calls.set_protocol(version);
        redis.set("setresp", scope.create_function(choose)?)?;
        function.set_environment(environment(&lua, redis, call, guard)?)?;

        let hooked = Rc::clone(guard);
        let often = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK);
        lua.set_global_hook(often, move |_, _| {
            hooked.check().map(|()| VmState::Continue)
        })?;
        let locate = scope.create_function(|lua, problem: Value| {
            line.set(guard::line(lua));
            Ok(problem)
        })?;

        let xpcall: Function = lua.globals().get("xpcall")?;
        match xpcall.call((function, locate))? {
            (true, value) => convert::to_reply(value, calls.speaks_resp3.get(), guard),
            (false, problem) => failure(&lua, caught(&lua, problem, guard)?, script, line.get()),
        }
    })
}

/// A script's global variables.
fn environment(lua: &Lua, redis: Table, call: &Call, guard: &Rc<Guard>) -> Result<Table> {
    let list = |words: &[Bytes]| {
        let list = lua.create_table_with_capacity(words.len(), 0)?;
        let mut words = words.iter();
        words.try_for_each(|word| list.raw_push(lua.create_string(word)?))?;
        Ok::<_, Error>(list)
    };
    let given = lua.create_table_from([
        ("KEYS", list(&call.keys)?),
        ("ARGV", list(&call.arguments)?),
        ("redis", redis),
        ("cjson", json::library(lua, guard)?),
    ])?;
    replace_random(lua)?;
    let next_match = patterns::replace(lua, guard)?;

    let own = Rc::clone(guard);
    let caught = lua.create_function(move |lua, problem| caught(lua, problem, &own))?;
    let library = lua.load(&LIBRARY[..]).set_mode(ChunkMode::Binary);
    library.call((given, caught, next_match))
}

/// Lua's own generator is the process's, so one script could seed another's.
fn replace_random(lua: &Lua) -> Result<()> {
    let math: Table = lua.globals().get("math")?;
    let generator = Rc::new(RefCell::new(fastrand::Rng::new()));

    let seeded = Rc::clone(&generator);
    let seed = move |_: &Lua, seed: f64| {
        seeded.borrow_mut().seed(seed.to_bits());
        Ok(())
    };
    math.set("randomseed", lua.create_function(seed)?)?;

    let random = move |lua: &Lua, bounds: (Option<f64>, Option<f64>)| {
        let range = match bounds {
            (None, _) => return Ok(generator.borrow_mut().f64()),
            (Some(most), None) => 1..=most as i64,
            (Some(least), Some(most)) => least as i64..=most as i64,
        };
        if range.is_empty() {
            return Err(raise(lua, "bad argument to 'random' (interval is empty)"));
        }
        Ok(generator.borrow_mut().i64(range) as f64)
    };
    math.set("random", lua.create_function(random)?)
}

/// An error as the script would see it in Redis, unless it is one that ends the script.
fn caught(lua: &Lua, problem: Value, guard: &Guard) -> Result<Value> {
    guard.check()?;
    let error = match &problem {
        Value::String(text) if *text.as_bytes() == *NO_MEMORY => {
            return Err(guard.stop(Stop::OutOfMemory));
        }
        Value::Error(error) => guard.discard(lua, error).map(|()| cause(error))?,
        _ => return Ok(problem),
    };
    let text = match (error, error.downcast_ref()) {
        (_, Some(CommandError(text))) => return convert::field(lua, "err", text),
        (Error::MemoryError(_), _) => return Err(guard.stop(Stop::OutOfMemory)),
        // It has a traceback if it has come through a function of Rust's.
        (Error::RuntimeError(text), _) => match text.split_once("\nstack traceback:") {
            Some((text, _)) => text.to_owned(),
            None => text.clone(),
        },
        (other, _) => other.to_string(),
    };
    lua.create_string(text).map(Value::String)
}

fn cause(mut error: &Error) -> &Error {
    while let Error::CallbackError { cause, .. } = error {
        error = cause;
    }
    match error {
        Error::BadArgument { cause, .. } if matches!(**cause, Error::MemoryError(_)) => cause,
        _ => error,
    }
}

/// The reply of a script that has raised an error.
fn failure(lua: &Lua, problem: Value, script: &Script, line: Option<usize>) -> Result<Reply> {
    let text = match problem {
        Value::Table(table) => match table.raw_get("err")? {
            Value::String(text) => text.to_string_lossy(),
            _ => "ERR unknown error".to_owned(),
        },
        other => {
            let tostring: Function = lua.globals().get("tostring")?;
            let text: mlua::LuaString = tostring.call(other)?;
            format!("ERR {}", text.to_string_lossy())
        }
    };
    let digest = &script.digest;
    Ok(Reply::Error(match line {
        Some(line) => format!("{text} script: {digest}, on {SOURCE_NAME}:{line}."),
        None => format!("{text} script: {digest}"),
    }))
}

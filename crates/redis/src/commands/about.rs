//! The commands that clients and tools send to learn what they have connected to.

use skerry_command::limits;

use super::{Arguments, COMMANDS, CommandSpec, Kind, is, named};
use crate::frontend::Shared;
use crate::glob::Glob;
use crate::reply::{Reply, shown};
use crate::{Access, Database};

/// The release of Redis whose commands these are. Clients choose what to send by it.
pub const REDIS_VERSION: &str = "7.0.0";

/// The most patterns or names that one request may ask about.
const MOST_QUESTIONS: usize = 256;

pub fn ping(_: &Shared, arguments: &Arguments) -> Result<Reply, Reply> {
    match arguments {
        [] => Ok(Reply::Status("PONG")),
        [message] => Ok(Reply::String(message.clone())),
        _ => Err(Reply::wrong_arity("ping")),
    }
}

pub fn echo(_: &Shared, arguments: &Arguments) -> Result<Reply, Reply> {
    Ok(Reply::String(arguments[0].clone()))
}

pub fn time(frontend: &Shared, _: &Arguments) -> Result<Reply, Reply> {
    let micros = frontend.host.now().0;
    let parts = [micros / 1_000_000, micros % 1_000_000];
    Ok(Reply::Array(
        parts.map(|it| Reply::string(it.to_string())).into(),
    ))
}

/// Whether the arguments of an `INFO` ask for a section.
pub fn wants(wanted: &Arguments, section: &str) -> bool {
    let is_named = |name: &str| wanted.iter().any(|word| is(word, name));
    wanted.is_empty()
        || [section, "all", "default", "everything"]
            .into_iter()
            .any(is_named)
}

pub fn info(frontend: &Shared, wanted: &Arguments, keyspace: Option<Vec<String>>) -> Reply {
    let server = format!(
        "redis_version:{REDIS_VERSION}\r\nskerry_version:{}\r\nredis_mode:standalone\r\n\
         process_id:{}\r\nuptime_in_seconds:{}",
        env!("CARGO_PKG_VERSION"),
        std::process::id(),
        frontend.opened.elapsed().as_secs()
    );
    let clients = format!(
        "connected_clients:{}\r\nmaxclients:{}",
        frontend.connections(),
        frontend.most_connections
    );
    let sections = [
        ("Server", server.as_str()),
        ("Clients", &clients),
        ("Memory", "maxmemory:0\r\nmaxmemory_policy:noeviction"),
        ("Persistence", "loading:0"),
        ("Replication", "role:master"),
        ("Cluster", "cluster_enabled:0"),
    ];

    let chosen = sections.iter().filter(|(name, _)| wants(wanted, name));
    let texts = chosen.map(|(name, lines)| format!("# {name}\r\n{lines}\r\n"));
    let keyspace = keyspace.map(|lines| {
        let lines = lines.iter().flat_map(|line| [line, "\r\n"]);
        format!("# Keyspace\r\n{}", String::from_iter(lines))
    });
    Reply::Text(Vec::from_iter(texts.chain(keyspace)).join("\r\n"))
}

pub fn config(frontend: &Shared, arguments: &Arguments) -> Result<Reply, Reply> {
    let patterns = match arguments {
        [get] if is(get, "get") => return Err(Reply::wrong_arity("config|get")),
        [get, patterns @ ..] if is(get, "get") => few(patterns)?,
        _ => return Err(unknown_subcommand(&arguments[0], "GET, or `skerry config`")),
    };
    let mut unmatched = vec![
        ("appendfsync", "always".to_owned()),
        ("appendonly", "yes".to_owned()),
        ("databases", Database::COUNT.to_string()),
        ("maxclients", frontend.most_connections.to_string()),
        ("maxmemory", "0".to_owned()),
        ("maxmemory-policy", "noeviction".to_owned()),
        ("proto-max-bulk-len", limits::VALUE_BYTES.to_string()),
        ("save", String::new()),
        ("timeout", "0".to_owned()),
    ];

    let mut settings = Vec::new();
    for pattern in patterns {
        let pattern = Glob::new(&pattern.to_ascii_lowercase())?;
        let matched = unmatched.extract_if(.., |(name, _)| pattern.matches(name.as_bytes()));
        settings.extend(matched.map(|(name, value)| (name, Reply::string(value))));
    }
    Ok(Reply::map(settings))
}

pub fn command(_: &Shared, arguments: &Arguments) -> Result<Reply, Reply> {
    let each = |tell: fn(&CommandSpec) -> Reply| Reply::Array(COMMANDS.iter().map(tell).collect());
    Ok(match arguments {
        [] => each(describe),
        [word] if is(word, "info") => each(describe),
        [word] if is(word, "count") => Reply::count(COMMANDS.len()),
        [word] if is(word, "list") => each(|command| Reply::string(command.name)),
        [word, ..] if is(word, "docs") => Reply::Map(Vec::new()),
        [word, names @ ..] if is(word, "info") => {
            let found = few(names)?
                .iter()
                .map(|name| named(name).map_or(Reply::Null, describe));
            Reply::Array(found.collect())
        }
        [word, ..] => unknown_subcommand(word, "COUNT, LIST, INFO or DOCS"),
    })
}

fn describe(command: &CommandSpec) -> Reply {
    let flags = match command.access {
        _ if matches!(command.kind, Kind::Script(_)) => vec![Reply::Status("noscript")],
        None => vec![Reply::Status("no_auth")],
        Some(Access::Login) => Vec::new(),
        Some(Access::Read) => vec![Reply::Status("readonly")],
        Some(Access::Write) => vec![Reply::Status("write")],
    };
    let mut fields = vec![
        Reply::string(command.name),
        Reply::count(command.arity),
        Reply::Array(flags),
    ];
    fields.extend(command.keys.map(Reply::count));

    // Its categories, tips, key specifications and subcommands.
    fields.extend(std::iter::repeat_n(Reply::Array(Vec::new()), 4));
    Reply::Array(fields)
}

fn few(words: &Arguments) -> Result<&Arguments, Reply> {
    match words.len() {
        ..=MOST_QUESTIONS => Ok(words),
        count => Err(Reply::error(format_args!(
            "{count} names are past the limit of {MOST_QUESTIONS}; ask about fewer at a time"
        ))),
    }
}

pub fn unknown_subcommand(word: &[u8], known: &str) -> Reply {
    Reply::error(format_args!(
        "unknown subcommand '{}'. Try {known}.",
        shown(word)
    ))
}

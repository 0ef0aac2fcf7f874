//! The commands that walk over every group, a page at a time. None of them is atomic.

use bytes::Bytes;
use skerry_client::Error;
use skerry_command::{Action, limits};
use skerry_router::{BUCKETS, Key, NamespaceId};

use crate::commands::{Arguments, integer, is};
use crate::database::Caller;
use crate::frontend::Shared;
use crate::glob::Glob;
use crate::pages::Pages;
use crate::pipeline::{REPLY_BYTES, too_large};
use crate::reply::Reply;
use crate::{Access, Database, cursor};

/// `RANDOMKEY` picks among so many keys that follow a random place.
const RANDOM_CHOICES: u32 = 64;

pub(crate) enum Walk {
    Scan {
        cursor: u64,
        count: u32,
        pattern: Glob,
        wants_strings: bool,
    },
    Keys(Glob),
    Count,
    Random,
    Flush,
    FlushAll,
}

pub(crate) fn scan(arguments: &Arguments) -> Result<Walk, Reply> {
    let cursor = str::from_utf8(&arguments[0])
        .ok()
        .and_then(|text| text.parse().ok());
    let cursor = cursor.ok_or_else(|| Reply::error("invalid cursor"))?;

    let (mut count, mut pattern, mut wants_strings) = (10, &b"*"[..], true);
    for option in arguments[1..].chunks(2) {
        match option {
            [name, value] if is(name, "match") => pattern = value,
            [name, value] if is(name, "type") => wants_strings = is(value, "string"),
            [name, value] if is(name, "count") && integer(value)? > 0 => {
                count = integer(value)?.min(limits::PAGE_ITEMS.into()) as u32;
            }
            _ => return Err(Reply::syntax_error()),
        }
    }
    let pattern = Glob::new(pattern)?;
    Ok(Walk::Scan {
        cursor,
        count,
        pattern,
        wants_strings,
    })
}

pub(crate) fn keys(arguments: &Arguments) -> Result<Walk, Reply> {
    Glob::new(&arguments[0]).map(Walk::Keys)
}

pub(crate) fn flushdb(arguments: &Arguments) -> Result<Walk, Reply> {
    check_mode(arguments).map(|()| Walk::Flush)
}

pub(crate) fn flushall(arguments: &Arguments) -> Result<Walk, Reply> {
    check_mode(arguments).map(|()| Walk::FlushAll)
}

fn check_mode(arguments: &Arguments) -> Result<(), Reply> {
    match arguments {
        [] => Ok(()),
        [mode] if is(mode, "sync") || is(mode, "async") => Ok(()),
        _ => Err(Reply::syntax_error()),
    }
}

impl Walk {
    pub async fn run(self, caller: Caller) -> Reply {
        let result = match self {
            Self::FlushAll => flush_all(&caller).await,
            _ => self.run_in_database(&caller).await,
        };
        result.unwrap_or_else(Reply::from)
    }

    async fn run_in_database(self, caller: &Caller) -> Result<Reply, Error> {
        let Some(namespace) = caller.namespace().await? else {
            return Ok(self.of_nothing());
        };
        let pages = |prefix: &[u8]| Pages::new(&caller.frontend, namespace, prefix);
        match &self {
            Self::Scan {
                wants_strings: false,
                ..
            } => Ok(self.of_nothing()),
            Self::Scan {
                cursor,
                count,
                pattern,
                ..
            } => {
                let (keys, next) = cursor::advance(pages(&pattern.prefix), *cursor, *count).await?;
                Ok(scan_reply(next, matching(keys, pattern).collect()))
            }
            Self::Keys(pattern) => all_keys(pages(&pattern.prefix), pattern).await,
            Self::Count => count_keys(pages(b"")).await,
            Self::Random => random_key(pages(b"")).await,
            Self::Flush | Self::FlushAll => delete_all(&caller.frontend, &[namespace]).await,
        }
    }

    /// Its reply if there are no keys.
    fn of_nothing(&self) -> Reply {
        match self {
            Self::Scan { .. } => scan_reply(0, Vec::new()),
            Self::Keys(_) => Reply::Array(Vec::new()),
            Self::Count => Reply::Integer(0),
            Self::Random => Reply::Null,
            Self::Flush | Self::FlushAll => Reply::OK,
        }
    }
}

fn scan_reply(cursor: u64, names: Vec<Reply>) -> Reply {
    Reply::Array(vec![Reply::string(cursor.to_string()), Reply::Array(names)])
}

fn matching(keys: impl IntoIterator<Item = Key>, pattern: &Glob) -> impl Iterator<Item = Reply> {
    let keys = keys
        .into_iter()
        .filter(|key| pattern.matches(key.user_key()));
    keys.map(|key| Reply::String(Bytes::copy_from_slice(key.user_key())))
}

async fn all_keys(mut pages: Pages<'_>, pattern: &Glob) -> Result<Reply, Error> {
    let (mut names, mut bytes) = (Vec::new(), 0);
    while let Some(page) = pages.next(Action::Scan).await? {
        for name in matching(page.items.into_iter().map(|(key, _)| key), pattern) {
            bytes += name.size();
            names.push(name);
        }
        if bytes > REPLY_BYTES {
            return Ok(too_large());
        }
    }
    Ok(Reply::Array(names))
}

async fn count_keys(mut pages: Pages<'_>) -> Result<Reply, Error> {
    pages.scan.count_only = true;
    let mut count = 0;
    while let Some(page) = pages.next(Action::Scan).await? {
        count += page.count;
    }
    Ok(Reply::count(count))
}

async fn random_key(mut before: Pages<'_>) -> Result<Reply, Error> {
    let place = Key::bucket_start(before.scan.span.namespace(), fastrand::u16(..BUCKETS));
    before.scan.limit = RANDOM_CHOICES;
    let mut after = before.clone();
    after.skip_to(place.clone());
    before.scan.span.end = place;

    for mut pages in [after, before] {
        while let Some(page) = pages.next(Action::Scan).await? {
            if let Some((key, _)) = fastrand::choice(page.items) {
                return Ok(Reply::String(Bytes::copy_from_slice(key.user_key())));
            }
        }
    }
    Ok(Reply::Null)
}

/// Empties every database, or none if the caller may not write one of them.
async fn flush_all(caller: &Caller) -> Result<Reply, Error> {
    let frontend = &*caller.frontend;
    // A node that has not heard of a database may not have heard of level 2 either.
    frontend.host.catch_up().await?;
    let mut namespaces = Vec::new();
    for database in Database::all() {
        if let Some(namespace) = frontend.namespace(database) {
            if let Err(denial) = (caller.rights)(Access::Write, database) {
                return Ok(denial.into());
            }
            namespaces.push(namespace);
        }
    }
    delete_all(frontend, &namespaces).await
}

async fn delete_all(frontend: &Shared, namespaces: &[NamespaceId]) -> Result<Reply, Error> {
    let mut deleted = 0;
    for &namespace in namespaces {
        let mut pages = Pages::new(frontend, namespace, b"");
        while let Some(page) = pages.next(Action::DeletePage).await.transpose() {
            match page {
                Ok(page) => deleted += page.count,
                Err(error) if deleted == 0 => return Err(error),
                Err(error) => {
                    return Ok(Reply::unknown_outcome(format_args!(
                        "only {deleted} keys are known to be deleted; the rest gave: {error}"
                    )));
                }
            }
        }
    }
    Ok(Reply::OK)
}

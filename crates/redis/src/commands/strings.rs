//! The commands on values.

use bytes::Bytes;
use skerry_command::{Answer, Check, Expiry, Failure, Operation, Verb, limits};

use super::expiry::{self, Unit};
use super::{Arguments, integer, is};
use crate::reply::Reply;
use crate::work::{Shape, Work, key};

pub fn get(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(Work::on(&arguments[0], [Verb::Get], value))
}

pub fn mget(arguments: &Arguments) -> Result<Work, Reply> {
    let values = |answers: &[Answer]| Reply::Array(answers.chunks(1).map(value).collect());
    Ok(Work::on_each(arguments, &Verb::Get, values))
}

pub fn getdel(arguments: &Arguments) -> Result<Work, Reply> {
    let verbs = [Verb::Get, Verb::Delete { check: None }];
    Ok(Work::on(&arguments[0], verbs, value))
}

pub fn getset(arguments: &Arguments) -> Result<Work, Reply> {
    let verbs = [Verb::Get, put(&arguments[1], Expiry::Never, None)];
    Ok(Work::on(&arguments[0], verbs, value))
}

pub fn getex(arguments: &Arguments) -> Result<Work, Reply> {
    let options = Options::parse(&arguments[1..], &["persist"])?;
    let change = match options.expiry("getex") {
        Ok(Some(Expiry::Never)) => expiry::clear(),
        Ok(Some(expiry)) => expiry::change(expiry),
        Ok(None) => return get(arguments),
        // Redis looks for the key before it looks at the time.
        Err(error) => {
            let (key, verb) = (key(&arguments[0]), Verb::Inspect);
            return Ok(Work::new(
                [Operation { key, verb }],
                Shape::IfPresent(error),
            ));
        }
    };
    Ok(Work::on(&arguments[0], [Verb::Get, change], value))
}

pub fn set(arguments: &Arguments) -> Result<Work, Reply> {
    let options = Options::parse(&arguments[2..], &["nx", "xx", "get", "keepttl"])?;
    let expiry = options.expiry("set")?.unwrap_or(Expiry::Never);
    let check = options.condition.map(|name| match name {
        "nx" => Check::Absent,
        _ => Check::Present,
    });

    let put = put(&arguments[1], expiry, check);
    Ok(if options.gives_old_value {
        Work::on(&arguments[0], [Verb::Get, put], value)
    } else {
        Work::on(&arguments[0], [put], ok_if_written)
    })
}

pub fn setnx(arguments: &Arguments) -> Result<Work, Reply> {
    let put = put(&arguments[1], Expiry::Never, Some(Check::Absent));
    Ok(Work::on(&arguments[0], [put], was_written))
}

pub fn setex(arguments: &Arguments) -> Result<Work, Reply> {
    set_expiring(arguments, Unit::SECONDS, "setex")
}

pub fn psetex(arguments: &Arguments) -> Result<Work, Reply> {
    set_expiring(arguments, Unit::MILLISECONDS, "psetex")
}

fn set_expiring(arguments: &Arguments, unit: Unit, command: &str) -> Result<Work, Reply> {
    let put = put(&arguments[2], unit.positive(&arguments[1], command)?, None);
    Ok(Work::on(&arguments[0], [put], ok_if_written))
}

pub fn mset(arguments: &Arguments) -> Result<Work, Reply> {
    let puts = pairs(arguments, "mset")?
        .iter()
        .map(|[name, value]| Operation {
            key: key(name),
            verb: put(value, Expiry::Never, None),
        });
    Ok(Work::new(puts, Shape::Fixed(Reply::OK)))
}

pub fn msetnx(arguments: &Arguments) -> Result<Work, Reply> {
    let others = pairs(arguments, "msetnx")?[1..].iter();
    let verb = Verb::PutAllIfAbsent {
        value: arguments[1].clone(),
        others: others
            .map(|[name, value]| (key(name), value.clone()))
            .collect(),
    };
    Ok(Work::on(&arguments[0], [verb], was_written))
}

fn pairs<'a>(arguments: &'a Arguments, command: &str) -> Result<&'a [[Bytes; 2]], Reply> {
    match arguments.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Reply::wrong_arity(command)),
    }
}

pub fn append(arguments: &Arguments) -> Result<Work, Reply> {
    let verb = Verb::Append {
        suffix: arguments[1].clone(),
        expiry: Expiry::Keep,
    };
    Ok(Work::on(&arguments[0], [verb], length))
}

pub fn strlen(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(Work::on(&arguments[0], [Verb::Inspect], length))
}

pub fn getrange(arguments: &Arguments) -> Result<Work, Reply> {
    let (first, last) = (integer(&arguments[1])?, integer(&arguments[2])?);
    let part = |answers: &[Answer]| match value(answers) {
        Reply::Null => Reply::string(""),
        part => part,
    };
    Ok(Work::on(
        &arguments[0],
        [Verb::GetRange { first, last }],
        part,
    ))
}

pub fn setrange(arguments: &Arguments) -> Result<Work, Reply> {
    let offset = u64::try_from(integer(&arguments[1])?);
    let offset = offset.map_err(|_| Reply::error("offset is out of range"))?;
    let patch = arguments[2].clone();
    if patch.is_empty() {
        return strlen(arguments);
    }

    let size = offset + patch.len() as u64;
    if size > limits::VALUE_BYTES as u64 {
        return Err((&Failure::ValueTooLarge { size }).into());
    }
    let offset = offset as u32;
    Ok(Work::on(
        &arguments[0],
        [Verb::SetRange { offset, patch }],
        length,
    ))
}

pub fn incr(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(increment(&arguments[0], 1))
}

pub fn decr(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(increment(&arguments[0], -1))
}

pub fn incrby(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(increment(&arguments[0], integer(&arguments[1])?))
}

pub fn decrby(arguments: &Arguments) -> Result<Work, Reply> {
    let by = integer(&arguments[1])?.checked_neg();
    let by = by.ok_or_else(|| Reply::error("decrement would overflow"))?;
    Ok(increment(&arguments[0], by))
}

fn increment(name: &[u8], by: i64) -> Work {
    let expiry = Expiry::Keep;
    Work::on(
        name,
        [Verb::Increment { by, expiry }],
        |answers| match answers {
            [Answer::Number { value, .. }] => Reply::Integer(*value),
            _ => Reply::Null,
        },
    )
}

pub fn incrbyfloat(arguments: &Arguments) -> Result<Work, Reply> {
    let by = arguments[1].clone();
    Ok(Work::on(
        &arguments[0],
        [Verb::IncrementFloat { by }],
        value,
    ))
}

fn put(value: &Bytes, expiry: Expiry, check: Option<Check>) -> Verb {
    Verb::Put {
        value: value.clone(),
        expiry,
        check: check.map(Box::new),
    }
}

fn value(answers: &[Answer]) -> Reply {
    match answers {
        [Answer::Item(Some(item)), ..] => Reply::String(item.value.clone()),
        _ => Reply::Null,
    }
}

fn length(answers: &[Answer]) -> Reply {
    Reply::count(match answers {
        [Answer::Written { length, .. }] => *length,
        [Answer::Metadata(Some(metadata))] => metadata.length,
        _ => 0,
    })
}

pub fn was_written(answers: &[Answer]) -> Reply {
    Reply::flag(matches!(answers, [Answer::Written { .. }]))
}

pub fn ok_if_written(answers: &[Answer]) -> Reply {
    match answers {
        [Answer::Written { .. }] => Reply::OK,
        _ => Reply::Null,
    }
}

/// The options of `SET` and `GETEX`. One may be repeated, but not contradicted.
#[derive(Default)]
struct Options<'a> {
    condition: Option<&'static str>,
    gives_old_value: bool,
    lifetime: Option<&'static str>,
    time: &'a [u8],
}

impl<'a> Options<'a> {
    const TIMED: [&'static str; 4] = ["ex", "px", "exat", "pxat"];

    fn parse(mut words: &'a Arguments, flags: &[&'static str]) -> Result<Self, Reply> {
        let mut options = Self::default();
        while let Some(word) = words.split_off_first() {
            let name = flags.iter().chain(&Self::TIMED).find(|name| is(word, name));
            let name = *name.ok_or_else(Reply::syntax_error)?;
            if Self::TIMED.contains(&name) {
                options.time = words.split_off_first().ok_or_else(Reply::syntax_error)?;
            }

            let earlier = match name {
                "get" => {
                    options.gives_old_value = true;
                    None
                }
                "nx" | "xx" => options.condition.replace(name),
                _ => options.lifetime.replace(name),
            };
            if earlier.is_some_and(|earlier| earlier != name) {
                return Err(Reply::syntax_error());
            }
        }
        Ok(options)
    }

    fn expiry(&self, command: &str) -> Result<Option<Expiry>, Reply> {
        let unit = match self.lifetime {
            None => return Ok(None),
            Some("keepttl") => return Ok(Some(Expiry::Keep)),
            Some("persist") => return Ok(Some(Expiry::Never)),
            Some("ex") => Unit::SECONDS,
            Some("px") => Unit::MILLISECONDS,
            Some("exat") => Unit::UNIX_SECONDS,
            Some(_) => Unit::UNIX_MILLISECONDS,
        };
        unit.positive(self.time, command).map(Some)
    }
}

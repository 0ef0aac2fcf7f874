//! The commands on keys, whatever they hold.

use skerry_command::{Answer, Check, Operation, Verb};

use super::about::unknown_subcommand;
use super::strings::{ok_if_written, was_written};
use super::{Arguments, integer, is};
use crate::Database;
use crate::reply::Reply;
use crate::work::{Procedure, Shape, Work, key};

/// What a row takes beside its key and value: its kind, namespace, bucket, flags and version.
const ROW_OVERHEAD: usize = 16;

pub fn del(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(Work::on_each(
        arguments,
        &Verb::Delete { check: None },
        found,
    ))
}

pub fn exists(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(Work::on_each(arguments, &Verb::Inspect, found))
}

fn found(answers: &[Answer]) -> Reply {
    let existed = |answer: &&Answer| {
        matches!(
            answer,
            Answer::Deleted { existed: true } | Answer::Metadata(Some(_))
        )
    };
    Reply::count(answers.iter().filter(existed).count())
}

pub fn type_of(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(Work::on(
        &arguments[0],
        [Verb::Inspect],
        |answers| match answers {
            [Answer::Metadata(Some(_))] => Reply::Status("string"),
            _ => Reply::Status("none"),
        },
    ))
}

pub fn rename(arguments: &Arguments) -> Result<Work, Reply> {
    let (to, replace) = (key(&arguments[1]), true);
    Ok(Work::on(
        &arguments[0],
        [Verb::Rename { to, replace }],
        ok_if_written,
    ))
}

pub fn renamenx(arguments: &Arguments) -> Result<Work, Reply> {
    let (to, replace) = (key(&arguments[1]), false);
    Ok(Work::on(
        &arguments[0],
        [Verb::Rename { to, replace }],
        was_written,
    ))
}

pub fn copy(arguments: &Arguments) -> Result<Work, Reply> {
    let (mut replaces, mut database, mut options) = (false, None, &arguments[2..]);
    while let [option, rest @ ..] = options {
        options = match rest {
            _ if is(option, "replace") => {
                replaces = true;
                rest
            }
            [number, rest @ ..] if is(option, "db") => {
                database = Some(Database::parse(number)?);
                rest
            }
            _ => return Err(Reply::syntax_error()),
        };
    }

    let (source, target) = (key(&arguments[0]), key(&arguments[1]));
    let keys = [source.clone(), target.clone()];
    let procedure = Procedure::new(move |attempt| {
        if database.is_some_and(|it| it != attempt.caller.database) {
            return Ok(Reply::cross_database());
        }
        if source == target {
            return Ok(Reply::error("source and destination objects are the same"));
        }
        let Answer::Item(Some(item)) = attempt.operation(&source, Verb::Get)? else {
            return Ok(Reply::flag(false));
        };
        let put = Verb::Put {
            value: item.value,
            expiry: attempt.draft.expiry(&source),
            check: (!replaces).then(|| Box::new(Check::Absent)),
        };
        Ok(was_written(&[attempt.operation(&target, put)?]))
    });
    Ok(Work::of_procedure(keys, procedure))
}

pub fn memory(arguments: &Arguments) -> Result<Work, Reply> {
    let name = match arguments {
        [word, ..] if !is(word, "usage") => return Err(unknown_subcommand(word, "USAGE")),
        [_] => return Err(Reply::wrong_arity("memory|usage")),
        [_, name] => name,
        [_, name, option, count] if is(option, "samples") && integer(count)? >= 0 => name,
        _ => return Err(Reply::syntax_error()),
    };
    let beside = ROW_OVERHEAD + name.len();
    let usage = Shape::With(Box::new(move |answers| match answers {
        [Answer::Metadata(Some(it))] => Reply::count(beside + it.length as usize),
        _ => Reply::Null,
    }));
    let (key, verb) = (key(name), Verb::Inspect);
    Ok(Work::new([Operation { key, verb }], usage))
}

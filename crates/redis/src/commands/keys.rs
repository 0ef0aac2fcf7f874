//! The commands on keys, whatever they hold.

use skerry_command::{Answer, Verb};

use super::Arguments;
use super::strings::{ok_if_written, was_written};
use crate::reply::Reply;
use crate::work::{Work, key};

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

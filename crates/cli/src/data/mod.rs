//! The commands that read and write keys.

mod expiry;
mod json;
mod key;
mod resume;
mod scan;
mod selection;
mod transaction;
mod walk;
mod watch;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bytes::Bytes;
use clap::builder::{OsStringValueParser, TypedValueParser};

pub use self::expiry::{Expire, Persist, Ttl};
pub use self::key::{Append, Delete, Get, Increment, Put};
pub use self::scan::{Export, Scan};
pub use self::transaction::Transaction;
pub use self::watch::Watch;
use crate::error::Error;
use skerry_text::quoted;

/// Takes an argument's bytes, which need not be UTF-8.
fn any_bytes() -> impl TypedValueParser<Value = Bytes> {
    OsStringValueParser::new().map(|argument: OsString| argument.into_vec().into())
}

fn no_such_key(key: &[u8]) -> Error {
    Error::no(format_args!("there is no key {}", quoted(key)))
}

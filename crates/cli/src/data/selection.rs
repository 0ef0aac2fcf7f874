//! One key or every key with a prefix, for `get`, `delete` and `watch`. etcd's users write the flag
//! after the key as often as before it.

use bytes::Bytes;
use clap::{ArgGroup, Args};

use super::any_bytes;
use crate::error::{Error, Result};

/// `KEY`, `--prefix P` or `P --prefix`.
#[derive(Debug, Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true).args(["key", "prefix"]))]
pub struct Selection {
    /// The key
    #[arg(value_parser = any_bytes(), allow_negative_numbers = true)]
    key: Option<Bytes>,

    /// Every key that begins with P; or, with no P, that begins with KEY
    #[arg(long, value_name = "P", value_parser = any_bytes())]
    prefix: Option<Option<Bytes>>,
}

/// What a [`Selection`] names.
#[derive(Debug)]
pub enum Selected {
    /// One key.
    Key(Bytes),
    /// Every key that begins with this.
    Prefix(Bytes),
}

impl Selection {
    /// As [`select`].
    pub fn checked(self) -> Result<Selected> {
        select(self.key, self.prefix)
    }
}

/// Refuses a key together with a prefix, and a prefix that is missing.
pub fn select(key: Option<Bytes>, prefix: Option<Option<Bytes>>) -> Result<Selected> {
    match (key, prefix) {
        (Some(key), None) => Ok(Selected::Key(key)),
        (Some(prefix), Some(None)) | (None, Some(Some(prefix))) => Ok(Selected::Prefix(prefix)),
        (Some(_), Some(Some(_))) => Err(Error::usage(
            "both a key and --prefix P were given; give only one",
        )),
        // An unset shell variable must not come to mean every key.
        (None, _) => Err(Error::usage(
            "--prefix has no value; give one, or --prefix '' for every key",
        )),
    }
}

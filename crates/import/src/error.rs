//! Why reading stops early.

use std::fmt::Display;
use std::io;

/// The result of reading, or of one of its steps.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Why not every row was given.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The file or the flags are at fault. The message names the place, the cause and the remedy.
    #[error("{0}")]
    Input(String),
    /// The sink could not take a row.
    #[error("{0}")]
    Sink(String),
}

impl Error {
    pub(crate) fn input(message: impl Display) -> Self {
        Self::Input(message.to_string())
    }

    pub(crate) fn unreadable(cause: io::Error) -> Self {
        Self::input(format_args!("cannot read it: {cause}"))
    }
}

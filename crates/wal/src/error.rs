//! Why the log cannot be used. Every one of these stops the node.

use std::io;

use thiserror::Error;

/// A failure of the log, with the file that it happened in.
#[derive(Debug, Error)]
#[error("the log {file} {fault}")]
pub struct LogError {
    /// The file's path.
    pub file: String,
    /// What went wrong.
    pub fault: Fault,
}

/// What went wrong, and what to do about it.
#[derive(Debug, Error)]
pub enum Fault {
    /// The file is not there.
    #[error(
        "is missing. Without it this node would forget its promises: \
         empty the data directory and start again, to join as a new node"
    )]
    Missing,
    /// A new log was asked for where there is one already.
    #[error("exists already. Use an empty data directory for a new node")]
    Exists,
    /// Another process has the file open.
    #[error("is in use by another process. Stop it, or use another data directory")]
    Locked,
    /// The file does not hold what was written to it.
    #[error(
        "is damaged ({0}). Check the disk, then empty the data directory and start again, \
         to join as a new node"
    )]
    Damaged(String),
    /// The operating system refused a read, a write or a sync.
    #[error("cannot be read or written ({0}). Check the disk and its free space, then start again")]
    Io(io::Error),
    /// An earlier commit failed, so what the disk holds is unknown.
    #[error("has failed before, and takes no more writes. Start the node again")]
    Failed,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Io(error),
        }
    }
}

//! `skerry backup` and `skerry restore`.

mod cut;
mod format;
mod keyspace;
mod restore;
mod save;

pub use self::format::MAGIC;
pub use self::restore::Restore;
pub use self::save::Backup;

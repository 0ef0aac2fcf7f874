//! `skerry backup` and `skerry restore`.

mod cut;
mod format;
mod keyspace;
mod save;

pub use self::format::MAGIC;
pub use self::save::Backup;

//! The unique marks that workloads write into values, which show a write that ran twice or should
//! not have run, even to a stale read.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use skerry_command::Verb;

use super::history::Episode;
use crate::job::Ending;

/// The text of a mark. With both ends set off, cutting a value or patching it with letters can
/// spoil a mark but never make another.
pub fn mark(number: u64) -> String {
    format!("#{number};")
}

/// Every mark that is read was written by a job that may have run, once.
pub fn check(episodes: &[Episode]) -> Result<(), String> {
    let mut writers = BTreeMap::new();
    for episode in episodes {
        let operations = episode.job.operations();
        let written = operations.flat_map(|operation| values(&operation.verb));
        writers.extend(written.flat_map(marks).map(|mark| (mark, episode)));
    }

    for (reader, item) in episodes
        .iter()
        .flat_map(|e| e.ending.items().map(move |item| (e, item)))
    {
        let mut seen = BTreeSet::new();
        for mark in marks(&item.value) {
            let problem = match writers.get(mark) {
                _ if !seen.insert(mark) => "took effect twice",
                Some(writer) if matches!(writer.ending, Ending::NotDone(_)) => {
                    "was certainly not done, and took effect"
                }
                Some(writer) if writer.began <= reader.ended => continue,
                _ => "was read before anybody wrote it",
            };
            return Err(format!(
                "the write of #{}; {problem}: {reader:?}",
                mark.escape_ascii()
            ));
        }
    }
    Ok(())
}

fn values(verb: &Verb) -> impl Iterator<Item = &Bytes> {
    let (own, others) = match verb {
        Verb::Put { value, .. } | Verb::Append { suffix: value, .. } => (Some(value), &[][..]),
        Verb::PutAllIfAbsent { value, others } => (Some(value), &others[..]),
        _ => (None, &[][..]),
    };
    own.into_iter().chain(others.iter().map(|(_, value)| value))
}

/// The digits of each whole mark.
pub(super) fn marks(value: &Bytes) -> impl Iterator<Item = &[u8]> {
    let pieces = value.split(|&byte| byte == b'#').skip(1);
    pieces.filter_map(|piece| {
        let end = piece.iter().position(|byte| !byte.is_ascii_digit())?;
        (piece[end] == b';').then(|| &piece[..end])
    })
}

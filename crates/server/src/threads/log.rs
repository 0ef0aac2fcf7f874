//! The log's thread. A frame is whatever arrived during the last fsync, so no timer delays a lone
//! write and a busy node shares each fsync among many.

use std::sync::atomic::Ordering;
use std::time::Instant;

use crossbeam_channel::Receiver;
use skerry_engine::Input;
use skerry_router::GroupId;
use skerry_wal::{FRAME_BYTES, Log, Record, RedbFrames};

use super::Shared;
use crate::Error;

pub(super) type Records = Vec<(GroupId, Record)>;

/// Commits records until the engine has gone, and gives the last frame.
pub(super) fn run(
    mut log: Log<RedbFrames>,
    arriving: &Receiver<Records>,
    shared: &Shared,
) -> Result<u64, Error> {
    let fsyncs = metrics::counter!("skerry_log_fsyncs_total");
    let fsync_time = metrics::histogram!("skerry_log_sync_seconds");
    let frame_size = metrics::histogram!("skerry_log_frame_bytes");
    let held_bytes = metrics::gauge!("skerry_log_bytes");
    held_bytes.set(log.held_bytes() as f64);

    let mut waiting = Records::new();
    loop {
        if waiting.is_empty() {
            let Ok(records) = arriving.recv() else {
                return Ok(log.last_frame());
            };
            waiting = records;
        }
        waiting.extend(arriving.try_iter().flatten());

        let (count, bytes) = next_frame(&waiting);
        let (began, last_frame) = (Instant::now(), log.last_frame());
        log.commit(&waiting[..count])?;
        shared
            .synced_frame
            .store(log.last_frame(), Ordering::Release);
        let records = count as u64;
        shared.engine.input(Input::Logged { records });

        fsyncs.increment(log.last_frame() - last_frame);
        fsync_time.record(began.elapsed());
        frame_size.record(bytes as f64);
        held_bytes.set(log.held_bytes() as f64);
        shared
            .disk
            .log_bytes
            .store(log.held_bytes(), Ordering::Relaxed);
        waiting.drain(..count);
    }
}

/// How many of `records` go into the next frame, and about how large they are. One that is too
/// large for a frame goes alone.
fn next_frame(records: &[(GroupId, Record)]) -> (usize, usize) {
    let (mut count, mut bytes) = (0, 0);
    for (_, record) in records {
        let size = match record {
            Record::Paxos(skerry_paxos::Record::Entry(_, entry)) => entry.value.size(),
            _ => 32,
        };
        if count > 0 && bytes + size > FRAME_BYTES {
            break;
        }
        (count, bytes) = (count + 1, bytes + size);
    }
    (count, bytes)
}

#[cfg(test)]
mod tests {
    use skerry_paxos::{Ballot, Entry, Slot, Value};

    use super::*;

    #[test]
    fn a_frame_ends_before_the_record_that_does_not_fit() {
        let count = |sizes: &[usize]| {
            let record = |&size| {
                let entry = Entry {
                    ballot: Ballot::ZERO,
                    value: Value::Command(vec![0; size].into()),
                };
                let record = skerry_paxos::Record::Entry(Slot(1), entry);
                (GroupId(1), Record::Paxos(record))
            };
            next_frame(&Records::from_iter(sizes.iter().map(record))).0
        };
        assert_eq!(count(&[1 << 20, 1 << 20, 1 << 20, 100]), 4);
        assert_eq!(count(&[2 << 20, 2 << 20, 100]), 1);
        assert_eq!(count(&[5 << 20, 100]), 1);
    }
}

//! The log's frames and the records in them, through recovery.

#![no_main]

use skerry_wal::{Log, MemoryFrames};
use xxhash_rust::xxh3::xxh3_64;

/// The first frame, with the checksum that a fuzzer would never find.
fn seal(records: &[u8]) -> Vec<u8> {
    let (number, oldest) = (1_u64.to_le_bytes(), 1_u64.to_le_bytes());
    let sealed = [&number[..], &oldest, records].concat();
    [&xxh3_64(&sealed).to_le_bytes()[..], &sealed].concat()
}

fn recover(frame: Vec<u8>) -> bool {
    Log::recover(MemoryFrames([(1, frame)].into())).is_ok()
}

libfuzzer_sys::fuzz_target!(
    init: assert!(recover(seal(&[])), "this target seals frames as the log does"),
    |bytes: &[u8]| {
        recover(bytes.to_vec());
        recover(seal(bytes));
    }
);

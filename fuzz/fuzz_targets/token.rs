//! A watch's token. The input changes a real one, which then gets a right checksum. A watch that opens
//! with it reads a real group.

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use skerry_command::Scan;
use skerry_fuzz::{NAMESPACE, State};
use skerry_watch::{Hub, Limits, Start};
use xxhash_rust::xxh3::xxh3_64;

const CHECKSUM_BYTES: usize = 4;

static REAL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let token = watch(&Start::Initial).expect("a watch begins");
    let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(token).unwrap();
    bytes.truncate(bytes.len() - CHECKSUM_BYTES);
    bytes
});

fn seal(bytes: &[u8]) -> Start {
    let checksum = (xxh3_64(bytes) as u32).to_be_bytes();
    Start::After(BASE64_URL_SAFE_NO_PAD.encode([bytes, &checksum].concat()))
}

/// The first token that a watch gives.
fn watch(start: &Start) -> Option<String> {
    let mut hub = Hub::new(1, 1, Limits::for_memory(1 << 30));
    let watcher = hub.open(Scan::new(NAMESPACE, b"", b"", None), start).ok()?;

    let mut state = State::create();
    state.put(b"a");
    for _ in 0..4 {
        for (read, submission) in hub.flush(Duration::ZERO).reads {
            let response = state.read(submission.action, false);
            hub.finish(read, Ok(response.expect("a group serves a hub's reads")));
        }
    }
    Some(hub.take(Duration::ZERO, watcher)?.ok()?.token)
}

libfuzzer_sys::fuzz_target!(
    init: assert!(watch(&seal(&REAL)).is_some(), "this target seals tokens as a node does"),
    |bytes: &[u8]| {
        let mut changed = REAL.clone();
        changed.resize(changed.len().max(bytes.len()), 0);
        for (byte, change) in changed.iter_mut().rev().zip(bytes) {
            *byte ^= change;
        }
        watch(&seal(&changed));
        watch(&Start::After(String::from_utf8_lossy(bytes).into_owned()));
    }
);

//! A snapshot as its receiver sees it. The input changes a real one, so even the first tries get
//! past its header.

#![no_main]

use std::sync::LazyLock;

use skerry_command::commit::{AttemptId, Prepare, Step};
use skerry_command::{Action, Expiry, Operation, Transaction, Verb};
use skerry_fuzz::{GROUP, NAMESPACE, NOW, State};
use skerry_router::Key;
use skerry_state::{Command, MemoryStore, Receiver};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// What follows a chunk's payload: whether it is the last, and its checksum.
const TRAILER_BYTES: usize = 9;

static PAYLOAD: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut state = State::create();
    state.put(b"a");
    let key = Key::new(NAMESPACE, b"b");
    let (by, expiry) = (1, Expiry::Never);
    let verb = Verb::Increment { by, expiry };
    let prepare = Step::Prepare(Prepare {
        attempt: AttemptId {
            number: NOW,
            coordinator: 1,
        },
        home: Key::new(NAMESPACE, b"a"),
        parts: vec![Transaction {
            then: vec![Operation { key, verb }],
            ..Transaction::default()
        }],
        waits: false,
        overtaken: 0,
    });
    let action = Action::Step(Box::new(prepare));
    state.write(&Command { id: None, action });

    let mut snapshot = state.machine.snapshot(GROUP).unwrap();
    let chunk = snapshot.next_chunk().unwrap().unwrap();
    chunk[..chunk.len() - TRAILER_BYTES].to_vec()
});

fn seal(payload: &[u8]) -> Vec<u8> {
    let sealed = [payload, &[1]].concat();
    [&sealed[..], &xxh3_64_with_seed(&sealed, 0).to_be_bytes()].concat()
}

fn receive(chunk: &[u8]) -> bool {
    let mut receiver = Receiver::new(&MemoryStore::new()).unwrap();
    receiver.push(chunk).is_ok() && receiver.finish().is_ok()
}

libfuzzer_sys::fuzz_target!(
    init: assert!(receive(&seal(&PAYLOAD)), "this target seals chunks as a sender does"),
    |bytes: &[u8]| {
        let mut changed = PAYLOAD.clone();
        changed.resize(changed.len().max(bytes.len()), 0);
        for (byte, change) in changed.iter_mut().rev().zip(bytes) {
            *byte ^= change;
        }
        receive(&seal(&changed));
        receive(&seal(bytes));
        receive(bytes);
    }
);

//! The stream between the Rust client and a node. A request that passes validation is also run.

#![no_main]

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use skerry_command::wire::{self, Replies, Topology, VERSION};
use skerry_command::{Call, Mode, Request};
use skerry_fuzz::State;
use skerry_state::{Command, Task};

fn round_trip<T: Debug + DeserializeOwned + PartialEq + Serialize>(bytes: &[u8]) -> Option<T> {
    let value: T = wire::decode(VERSION, bytes).ok()?;
    let encoded = wire::encode(&value);
    assert_eq!(encoded.len(), wire::encoded_size(&value));
    assert_eq!(wire::decode(VERSION, &encoded).as_ref(), Ok(&value));
    Some(value)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    round_trip::<Replies>(bytes);
    round_trip::<Topology>(bytes);

    let calls = round_trip::<Vec<Call>>(bytes).unwrap_or_default();
    let mut state = None;
    for Call { request, .. } in calls {
        if request.validate().is_ok() {
            let state = state.get_or_insert_with(State::create);
            let Request { mode, action } = request;
            match mode {
                Mode::Write(id) => state.write(&Command {
                    id: Some(id),
                    action,
                }),
                Mode::Read => drop(state.read(action, false)),
                Mode::Stale => drop(state.read(action, true)),
            }
        }
    }
    if let Some(mut state) = state {
        state.run(Task::Sync);
    }
});

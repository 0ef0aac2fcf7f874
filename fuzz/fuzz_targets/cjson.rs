//! The JSON of scripts. It must take all that `serde_json` takes, and read what it writes.

#![no_main]

use std::time::{Duration, Instant};

use mlua::{Function, LuaString, Table, Value};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let lua = skerry_redis::with_own_libraries(Instant::now() + Duration::from_secs(60)).unwrap();
    let cjson: Table = lua.globals().get("cjson").unwrap();
    let decode: Function = cjson.get("decode").unwrap();
    let encode: Function = cjson.get("encode").unwrap();

    let decoded = decode.call::<Value>(lua.create_string(bytes).unwrap());
    let encoded = decoded.and_then(|value| encode.call::<LuaString>(value));
    let expected = serde_json::from_slice::<serde_json::Value>(bytes);
    assert!(encoded.is_ok() || expected.is_err(), "{encoded:?}");

    if let Ok(text) = encoded {
        if let Ok(serde_json::Value::String(expected)) = expected {
            let written: String = serde_json::from_slice(&text.as_bytes()).unwrap();
            assert_eq!(written, expected);
        }
        decode.call::<Value>(text).unwrap();
    }
});

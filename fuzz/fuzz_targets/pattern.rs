//! The patterns of scripts. They must match as in Lua's own library. The input's lines are a pattern, a
//! text and a replacement.

#![no_main]

use std::time::{Duration, Instant};

use mlua::{Lua, LuaString};

/// Some patterns take for ever, and Lua's own matcher cannot be stopped.
const PATIENCE: Duration = Duration::from_millis(200);

const RESULTS: &str = r#"
local pattern, text, replacement = ...
local function shown(succeeded, ...)
  return succeeded and table.concat({ ... }, "|") or "an error"
end
return table.concat({
  shown(pcall(string.find, text, pattern)),
  shown(pcall(string.match, text, pattern, -3)),
  shown(pcall(string.gsub, text, pattern, replacement)),
}, "\n")
"#;

fn results(lua: &Lua, bytes: &[u8]) -> String {
    let mut lines = bytes.splitn(3, |&byte| byte == b'\n');
    let mut line = || lua.create_string(lines.next().unwrap_or_default()).unwrap();
    let results: LuaString = lua.load(RESULTS).call((line(), line(), line())).unwrap();
    results.as_bytes().escape_ascii().to_string()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let deadline = Instant::now() + PATIENCE;
    let own = results(&skerry_redis::with_own_libraries(deadline).unwrap(), bytes);
    // Lua's own takes a zero byte for the end of a pattern.
    if Instant::now() < deadline && !bytes.contains(&0) {
        assert_eq!(own, results(&Lua::new(), bytes));
    }
});

//! The functions of Lua's `string` that take a pattern, over a matcher that keeps to the limits.

use std::ops::Range;
use std::rc::Rc;

use mlua::{Function, Lua, LuaString, MultiValue, Result, Table, Value};

use super::guard::{Buffer, Guard, raise};
use super::matcher::{Capture, Matcher};

/// A pattern with none of these is plain text.
const SPECIALS: &[u8] = b"^$*+?.([%-";

/// Replaces `find`, `match` and `gsub`, and gives the step that `gmatch` is made from.
pub(super) fn replace(lua: &Lua, guard: &Rc<Guard>) -> Result<Function> {
    let string: Table = lua.globals().get("string")?;
    let own = Rc::clone(guard);
    let function = lua.create_function(move |lua, arguments| find(lua, &own, arguments))?;
    string.set("find", function)?;
    let own = Rc::clone(guard);
    let function = lua.create_function(move |lua, arguments| first_match(lua, &own, arguments))?;
    string.set("match", function)?;
    let own = Rc::clone(guard);
    let function = lua.create_function(move |lua, arguments| substitute(lua, &own, arguments))?;
    string.set("gsub", function)?;

    let own = Rc::clone(guard);
    lua.create_function(move |lua, arguments| next_match(lua, &own, arguments))
}

fn find(
    lua: &Lua,
    guard: &Guard,
    (text, pattern, from, is_plain): (LuaString, LuaString, Option<f64>, bool),
) -> Result<MultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let (mut matcher, from) = (Matcher::new(lua, guard, &text), offset(from, text.len()));
    guard.step(pattern.len())?;

    let found = if is_plain || !pattern.iter().any(|byte| SPECIALS.contains(byte)) {
        let skipped = memchr::memmem::find(&text[from..], &pattern);
        guard.step(skipped.unwrap_or(text.len()))?;
        skipped.map(|skipped| from + skipped..from + skipped + pattern.len())
    } else {
        matcher.search(anchored(&pattern), from)?
    };
    let Some(found) = found else {
        return lua.pack_multi(Value::Nil);
    };
    lua.pack_multi((found.start + 1, found.end, matcher.values(None)?))
}

fn first_match(
    lua: &Lua,
    guard: &Guard,
    (text, pattern, from): (LuaString, LuaString, Option<f64>),
) -> Result<MultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(lua, guard, &text);
    match matcher.search(anchored(&pattern), offset(from, text.len()))? {
        Some(found) => matcher.values(Some(found)),
        None => lua.pack_multi(Value::Nil),
    }
}

/// Gives where to go on and then the captures, or nothing.
fn next_match(
    lua: &Lua,
    guard: &Guard,
    (text, pattern, from): (LuaString, LuaString, usize),
) -> Result<MultiValue> {
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let mut matcher = Matcher::new(lua, guard, &text);
    let Some(found) = matcher.search((&pattern, false), from)? else {
        return Ok(MultiValue::new());
    };
    let next = found.end + usize::from(found.is_empty());
    lua.pack_multi((next, matcher.values(Some(found))?))
}

fn substitute(
    lua: &Lua,
    guard: &Guard,
    (text, pattern, with, most): (LuaString, LuaString, Value, Option<f64>),
) -> Result<(LuaString, i64)> {
    let with = match with {
        Value::Function(_) | Value::Table(_) => with,
        other => Value::String(lua.coerce_string(other)?.ok_or_else(|| {
            raise(
                lua,
                "bad argument #3 to 'gsub' (string/function/table expected)",
            )
        })?),
    };
    let (text, pattern) = (text.as_bytes(), pattern.as_bytes());
    let (mut matcher, pattern) = (Matcher::new(lua, guard, &text), anchored(&pattern));
    let most = most.map_or(i64::MAX, |most| most as i64);
    let most = if pattern.1 { most.min(1) } else { most };

    let mut out = Buffer::new(guard);
    let (mut count, mut copied, mut from) = (0, 0, 0);
    while count < most
        && let Some(found) = matcher.search(pattern, from)?
    {
        out.push(&text[copied..found.start])?;
        (count, copied) = (count + 1, found.end);
        from = found.end + usize::from(found.is_empty());
        matcher.push_replacement(&with, found, &mut out)?;
    }
    out.push(&text[copied..])?;
    Ok((lua.create_string(&out.bytes)?, count))
}

/// A pattern without its `^`, and whether it had one.
fn anchored(pattern: &[u8]) -> (&[u8], bool) {
    let rest = pattern.strip_prefix(b"^");
    (rest.unwrap_or(pattern), rest.is_some())
}

/// Lua's positions count from 1, and negative ones from the end.
fn offset(position: Option<f64>, length: usize) -> usize {
    match position.map_or(1, |position| position as i64) {
        back @ ..0 => length.saturating_sub(back.unsigned_abs() as usize),
        ahead => (ahead as usize).saturating_sub(1).min(length),
    }
}

impl<'a> Matcher<'a> {
    fn new(lua: &'a Lua, guard: &'a Guard, text: &'a [u8]) -> Self {
        Self {
            lua,
            guard,
            text,
            captures: Vec::new(),
        }
    }

    fn search(
        &mut self,
        (pattern, is_anchored): (&[u8], bool),
        from: usize,
    ) -> Result<Option<Range<usize>>> {
        let starts = (from..=self.text.len()).take(if is_anchored { 1 } else { usize::MAX });
        for start in starts {
            if let Some(end) = self.match_at(pattern, start)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// The captures, or the `whole` match if there are none.
    fn values(&self, whole: Option<Range<usize>>) -> Result<MultiValue> {
        let whole = whole
            .filter(|_| self.captures.is_empty())
            .map(Capture::Text);
        let captures = self.captures.iter().chain(&whole);
        captures.map(|capture| self.value(capture)).collect()
    }

    fn value(&self, capture: &Capture) -> Result<Value> {
        match capture {
            Capture::Open(_) => Err(raise(self.lua, "unfinished capture")),
            Capture::Position(at) => self.lua.pack(at + 1),
            Capture::Text(range) => {
                let text = self.lua.create_string(&self.text[range.clone()]);
                text.map(Value::String)
            }
        }
    }

    fn push_replacement(&self, with: &Value, found: Range<usize>, out: &mut Buffer) -> Result<()> {
        let values = || self.values(Some(found.clone()));
        let replacement: Value = match with {
            Value::String(template) => return self.expand(&template.as_bytes(), found, out),
            Value::Table(table) => table.get(values()?.pop_front())?,
            Value::Function(function) => function.call(values()?)?,
            _ => unreachable!("anything else has been refused"),
        };
        if matches!(replacement, Value::Nil | Value::Boolean(false)) {
            return out.push(&self.text[found]);
        }
        let kind = replacement.type_name();
        let invalid = || raise(self.lua, format!("invalid replacement value (a {kind})"));
        let text = self.lua.coerce_string(replacement)?.ok_or_else(invalid)?;
        out.push(text.as_bytes())
    }

    fn expand(&self, mut template: &[u8], found: Range<usize>, out: &mut Buffer) -> Result<()> {
        while let Some(&byte) = template.split_off_first() {
            if byte != b'%' {
                out.push([byte])?;
                continue;
            }
            match template.split_off_first().copied().unwrap_or(0) {
                b'0' => out.push(&self.text[found.clone()])?,
                b'1' if self.captures.is_empty() => out.push(&self.text[found.clone()])?,
                digit @ b'1'..=b'9' => match self.captures.get(usize::from(digit - b'1')) {
                    Some(Capture::Text(range)) => out.push(&self.text[range.clone()])?,
                    Some(Capture::Position(at)) => out.push((at + 1).to_string())?,
                    Some(Capture::Open(_)) => return Err(raise(self.lua, "unfinished capture")),
                    None => return Err(raise(self.lua, "invalid capture index")),
                },
                other => out.push([other])?,
            }
        }
        Ok(())
    }
}

//! `cjson.encode`

use mlua::{Error, Lua, LuaString, Result, Table, Value};

use super::MOST_DEPTH;
use crate::script::guard::{Buffer, Guard, raise};
use crate::script::number;

const DIGITS: usize = 14;
/// A longer array must be at least half full.
const LONGEST_SPARSE: f64 = 10.0;

pub(super) fn encode(lua: &Lua, guard: &Guard, value: Value) -> Result<LuaString> {
    let out = Buffer::new(guard);
    let mut encoder = Encoder { lua, guard, out };
    encoder.value(&value, 0)?;
    lua.create_string(&encoder.out.bytes)
}

struct Encoder<'a> {
    lua: &'a Lua,
    guard: &'a Guard,
    out: Buffer<'a>,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match value {
            _ if value.is_nil() || value.is_null() => self.out.push("null"),
            Value::Boolean(truth) => self.out.push(truth.to_string()),
            Value::String(text) => self.string(&text.as_bytes()),
            Value::Table(_) if depth == MOST_DEPTH => {
                let message = format!("Cannot serialise, excessive nesting ({})", depth + 1);
                Err(raise(self.lua, message))
            }
            Value::Table(table) => match self.array_length(table)? {
                0 => self.object(table, depth + 1),
                length => self.array(table, length, depth + 1),
            },
            _ => self.number(value, "type not supported"),
        }
    }

    fn number(&mut self, value: &Value, otherwise: &str) -> Result<()> {
        match number::of_value(value) {
            Some(number) if number.is_finite() => self.out.push(number::print(number, DIGITS)),
            Some(_) => Err(self.refusal("number", "must not be NaN or Inf")),
            None => Err(self.refusal(value.type_name(), otherwise)),
        }
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.out.push("\"")?;
        for &byte in text {
            match byte {
                b'"' | b'\\' | b'/' => self.out.push([b'\\', byte]),
                0x08 => self.out.push("\\b"),
                b'\t' => self.out.push("\\t"),
                b'\n' => self.out.push("\\n"),
                0x0c => self.out.push("\\f"),
                b'\r' => self.out.push("\\r"),
                _ if byte.is_ascii_control() => self.out.push(format!("\\u{byte:04x}")),
                _ => self.out.push([byte]),
            }?;
        }
        self.out.push("\"")
    }

    /// Its highest key if all are whole and positive, or else 0.
    fn array_length(&self, table: &Table) -> Result<usize> {
        let (mut highest, mut count) = (0.0, 0.0);
        for pair in table.pairs::<Value, Value>() {
            self.guard.step(1)?;
            match number::of_value(&pair?.0) {
                Some(key) if key >= 1.0 && key.fract() == 0.0 => highest = key.max(highest),
                _ => return Ok(0),
            }
            count += 1.0;
        }
        if highest > LONGEST_SPARSE.max(2.0 * count) {
            return Err(self.refusal("table", "excessively sparse array"));
        }
        Ok(highest as usize)
    }

    fn array(&mut self, table: &Table, length: usize, depth: usize) -> Result<()> {
        for index in 1..=length {
            self.out.push(if index == 1 { "[" } else { "," })?;
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.out.push("]")
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.out.push("{")?;
        for (index, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            self.out.push(if index == 0 { "" } else { "," })?;
            if let Value::String(name) = &key {
                self.string(&name.as_bytes())?;
            } else {
                self.out.push("\"")?;
                self.number(&key, "table key must be a number or string")?;
                self.out.push("\"")?;
            }
            self.out.push(":")?;
            self.value(&value, depth)?;
        }
        self.out.push("}")
    }

    fn refusal(&self, kind: &str, why: &str) -> Error {
        raise(self.lua, format!("Cannot serialise {kind}: {why}"))
    }
}

//! Turns replies into Lua's values and back, by Redis's rules.

use bytes::Bytes;
use mlua::{Lua, LuaString, Result, Table, Value};

use super::guard::Guard;
use super::number;
use crate::reply::Reply;

/// A table may hold itself.
const MOST_DEPTH: usize = 128;

/// A table of one string, such as `{ok = "OK"}`.
pub(super) fn field(lua: &Lua, name: &str, text: impl AsRef<[u8]>) -> Result<Value> {
    let table = lua.create_table_from([(name, lua.create_string(text)?)]);
    table.map(Value::Table)
}

pub(super) fn to_lua(lua: &Lua, reply: &Reply, speaks_resp3: bool) -> Result<Value> {
    let string = |text: &[u8]| lua.create_string(text).map(Value::String);
    match reply {
        Reply::Status(text) => field(lua, "ok", text),
        Reply::Error(text) => field(lua, "err", text),
        Reply::Integer(number) => Ok(Value::Number(*number as f64)),
        Reply::String(bytes) => string(bytes),
        Reply::Text(text) => string(text.as_bytes()),
        Reply::Null | Reply::NullArray if speaks_resp3 => Ok(Value::Nil),
        Reply::Null | Reply::NullArray => Ok(Value::Boolean(false)),
        Reply::Array(items) => {
            let list = lua.create_table_with_capacity(items.len(), 0)?;
            for (index, item) in (1..).zip(items) {
                list.raw_set(index, to_lua(lua, item, speaks_resp3)?)?;
            }
            Ok(Value::Table(list))
        }
        Reply::Map(pairs) => {
            let flat = pairs
                .iter()
                .flat_map(|(name, it)| [name.clone(), it.clone()]);
            to_lua(lua, &Reply::Array(flat.collect()), speaks_resp3)
        }
        Reply::Line(_)
        | Reply::Boolean(_)
        | Reply::Double(_)
        | Reply::BigNumber(_)
        | Reply::Set(_) => unreachable!("only a script gives these, and none can call another"),
    }
}

pub(super) fn to_reply(value: Value, speaks_resp3: bool, guard: &Guard) -> Result<Reply> {
    let converter = Converter {
        speaks_resp3,
        guard,
    };
    converter.value(value, 0)
}

struct Converter<'a> {
    speaks_resp3: bool,
    guard: &'a Guard,
}

impl Converter<'_> {
    fn value(&self, value: Value, depth: usize) -> Result<Reply> {
        self.guard.take(size_of::<Reply>())?;
        Ok(match value {
            Value::String(text) => {
                self.guard.take(text.as_bytes().len())?;
                Reply::String(Bytes::copy_from_slice(&text.as_bytes()))
            }
            Value::Boolean(truth) if self.speaks_resp3 => Reply::Boolean(truth),
            Value::Boolean(true) => Reply::Integer(1),
            Value::Table(_) if depth == MOST_DEPTH => Reply::error("reached lua stack limit"),
            Value::Table(table) => self.table(&table, depth + 1)?,
            other => number::of_value(&other).map_or(Reply::Null, truncated),
        })
    }

    fn table(&self, table: &Table, depth: usize) -> Result<Reply> {
        if let Value::String(text) = table.raw_get("err")? {
            return Ok(Reply::Error(self.line(&text)?));
        }
        if let Value::String(text) = table.raw_get("ok")? {
            return Ok(Reply::Line(self.line(&text)?));
        }
        if let Some(number) = number::of_value(&table.raw_get("double")?) {
            return Ok(Reply::Double(number::print(number, 17)));
        }
        if let Value::String(text) = table.raw_get("big_number")? {
            return Ok(Reply::BigNumber(self.line(&text)?));
        }
        if let Value::Table(map) = table.raw_get("map")? {
            let pair = |pair: Result<(Value, Value)>| {
                let (name, value) = pair?;
                Ok((self.value(name, depth)?, self.value(value, depth)?))
            };
            return map.pairs().map(pair).collect::<Result<_>>().map(Reply::Map);
        }
        if let Value::Table(set) = table.raw_get("set")? {
            let member = |pair: Result<(Value, Value)>| self.value(pair?.0, depth);
            let members = set.pairs().map(member);
            return members.collect::<Result<_>>().map(Reply::Set);
        }

        let items = table.sequence_values().map(|item| self.value(item?, depth));
        items.collect::<Result<_>>().map(Reply::Array)
    }

    fn line(&self, text: &LuaString) -> Result<String> {
        self.guard.take(text.as_bytes().len())?;
        Ok(text.to_string_lossy())
    }
}

/// A number that does not fit becomes the least integer, as in Redis on x86-64.
fn truncated(number: f64) -> Reply {
    let fits = number.abs() < -(i64::MIN as f64);
    Reply::Integer(if fits { number as i64 } else { i64::MIN })
}

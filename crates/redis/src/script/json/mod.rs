//! The table `cjson`, with the defaults and the errors that it has in Redis. Its strings are any
//! bytes, not only UTF-8, which is why no library for JSON serves.

mod decode;
mod encode;

use std::rc::Rc;

use mlua::{Lua, LuaString, Result, Table, Value};

use super::guard::Guard;

const MOST_DEPTH: usize = 1_000;

pub(super) fn library(lua: &Lua, guard: &Rc<Guard>) -> Result<Table> {
    let cjson = lua.create_table_from([("null", Value::NULL)])?;
    let own = Rc::clone(guard);
    let encode = move |lua: &Lua, value| encode::encode(lua, &own, value);
    cjson.set("encode", lua.create_function(encode)?)?;
    let own = Rc::clone(guard);
    let decode = move |lua: &Lua, text: LuaString| decode::decode(lua, &own, &text.as_bytes());
    cjson.set("decode", lua.create_function(decode)?)?;
    Ok(cjson)
}

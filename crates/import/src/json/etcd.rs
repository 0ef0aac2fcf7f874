//! The output of `etcdctl get --prefix "" -w json`: one object of any size.

use std::io::Read;

use serde_json::value::RawValue;
use skerry_command::Expiry;
use skerry_text::{quoted, units};

use super::object::Object;
use super::piece::Piece;
use super::stream::Stream;
use crate::error::Result;
use crate::notes::Notes;
use crate::{Position, Row, Sink, check_key, check_value};

const DUMP: &str = "the object that etcdctl get -w json prints";

/// What a dump says beside its keys and values. It leaves out whatever is empty or zero.
#[derive(Default)]
struct Dump {
    is_recognised: bool,
    pairs: u64,
    leased: u64,
    has_values: bool,
    has_revisions: bool,
    has_more: bool,
    count: u64,
}

/// Gives each pair of the dump to `sink`.
pub fn read(stream: &mut Stream<impl Read>, sink: Sink<'_>, notes: &mut Notes) -> Result {
    if stream.peek()? != Some(b'{') {
        return Err(stream.expected(DUMP));
    }

    let mut dump = Dump::default();
    stream.each(|stream| {
        let (name, _) = stream.name()?;
        dump.is_recognised |= name == "header" || name == "kvs";
        if name == "kvs" {
            return match stream.peek()? {
                Some(b'[') => stream.each(|stream| dump.pair(&stream.value()?, sink, notes)),
                _ => Err(stream.expected("an array of key-value pairs")),
            };
        }

        let piece = stream.value()?;
        let field = piece.parse::<&RawValue>(&piece.text)?.get();
        match name.as_str() {
            "header" => {}
            "more" => dump.has_more = field == "true",
            "count" => dump.count = field.trim_matches('"').parse().unwrap_or(0),
            _ => notes.ignore_plainly(&name),
        }
        Ok(())
    })?;

    if !dump.is_recognised {
        return Err(Position::START.error(
            "there is no \"header\" or \"kvs\", so this is not etcd's JSON; check --format",
        ));
    }
    if stream.peek()?.is_some() {
        return Err(stream.expected(&format!("nothing after {DUMP}; import each dump alone")));
    }
    dump.report(notes);
    Ok(())
}

impl Dump {
    fn pair(&mut self, piece: &Piece, sink: Sink<'_>, notes: &mut Notes) -> Result {
        let object = Object::parse(piece, &piece.text)?;
        let not_base64 = |what| format!("the {what} is not base64, as etcdctl would write it");

        let Some(field) = object.field("key")? else {
            return Err(piece.start.error("the pair has no \"key\"; check --format"));
        };
        let key = object.base64(field)?;
        let key = key.ok_or_else(|| piece.error(field, not_base64("key")))?;
        let at_key = |field, cause| piece.error(field, format!("at key {}, {cause}", quoted(&key)));
        check_key(&key).map_err(|cause| at_key(field, cause))?;

        let mut value = Vec::new();
        if let Some(field) = object.field("value")? {
            let decoded = object.base64(field)?;
            value = decoded.ok_or_else(|| at_key(field, not_base64("value")))?;
            check_value(&value).map_err(|cause| at_key(field, cause))?;
        }

        for (name, field) in object.fields() {
            match name.trim().to_ascii_lowercase().as_str() {
                "key" | "value" => {}
                "lease" => self.leased += u64::from(!["0", "\"0\"", "null"].contains(&field)),
                "create_revision" | "mod_revision" | "version" => self.has_revisions = true,
                _ => notes.ignore_plainly(name),
            }
        }
        self.pairs += 1;
        self.has_values |= !value.is_empty();
        sink(Row {
            key: &key,
            value: &value,
            expiry: Expiry::Never,
        })
    }

    fn report(&self, notes: &mut Notes) {
        if self.leased > 0 {
            let keys = units::count(self.leased, "key");
            notes.push(format!(
                "{keys} had a lease in etcd, whose time left is not in the dump, so it was ignored"
            ));
        }
        if self.has_more || self.count > self.pairs {
            notes.push(
                "etcd has more keys than this dump; take it without --limit or --count-only for all",
            );
        }
        if self.pairs > 0 && !self.has_values {
            notes.push("every value is empty, as in a dump that was taken with --keys-only");
        }
        if self.has_revisions {
            notes.push("ignored etcd's revisions and versions; keys get new versions");
        }
    }
}

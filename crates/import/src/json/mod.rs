//! JSON: rows one after another or in arrays, a map of keys to values, or a dump of etcd.

mod etcd;
mod extent;
mod object;
mod piece;
mod stream;

use std::io::Read;

use serde_json::value::RawValue;
use skerry_command::Expiry;
use skerry_text::quoted;

use self::object::{Names, Object};
use self::piece::Piece;
use self::stream::Stream;
use super::notes::{Notes, Remark};
use super::source::Source;
use super::{Format, Options, Position, Row, Sink, check_key, check_value, is_named};
use crate::error::{Error, Result};

const A_ROW: &str = r#"an object such as {"key": "a", "value": "1"}"#;
const OR_A_MAP: &str = "; if each field's name is a key, pass --format map";

/// Gives each row of the JSON to `sink`.
pub fn read(
    source: Source<impl Read>,
    format: Format,
    options: &Options,
    sink: Sink<'_>,
    notes: &mut Notes,
) -> Result {
    let mut stream = Stream::new(source);
    match format {
        Format::Etcd => etcd::read(&mut stream, sink, notes)?,
        _ => Reader::new(format, options, sink, notes).read(&mut stream)?,
    }
    stream.charset.report(notes);
    Ok(())
}

struct Reader<'a> {
    format: Format,
    options: &'a Options,
    key: Names<'a>,
    value: Names<'a>,
    expiry: Option<&'a str>,
    sink: Sink<'a>,
    notes: &'a mut Notes,
    rows: u64,
    has_seen_expiry: bool,
}

impl<'a> Reader<'a> {
    fn new(format: Format, options: &'a Options, sink: Sink<'a>, notes: &'a mut Notes) -> Self {
        let (key, value) = options.columns();
        let usual = Some("expires_at").filter(|it| !is_named(key, it) && !is_named(value, it));
        Self {
            format,
            options,
            key: Names::new(key, "--key-column"),
            value: Names::new(value, "--value-column"),
            expiry: options.expiry.column().map(|it| it.0).or(usual),
            sink,
            notes,
            rows: 0,
            has_seen_expiry: false,
        }
    }

    fn read(mut self, stream: &mut Stream<impl Read>) -> Result {
        let may_be_a_map = self.format == Format::Json && !self.options.describes_columns();
        if may_be_a_map && stream.peek()? == Some(b'{') {
            self.row_or_map(stream)?;
        }

        while let Some(opening) = stream.peek()? {
            match opening {
                b'[' => stream.each(|stream| self.object(stream))?,
                b'{' => self.object(stream)?,
                b',' => return Err(stream.expected("no comma between rows outside an array")),
                _ => return Err(stream.expected(&format!("{A_ROW}; or check --format"))),
            }
        }

        match self.options.expiry.column() {
            Some((name, flag)) if self.rows > 0 && !self.has_seen_expiry => Err(Error::input(
                format_args!("no row has a field \"{name}\"; check {flag}"),
            )),
            _ => Ok(()),
        }
    }

    /// An object is a map if it stands alone, and has neither of a row's fields or is too large.
    fn row_or_map(&mut self, stream: &mut Stream<impl Read>) -> Result {
        if let Some(piece) = stream.object_of_a_rows_size()? {
            let object = Object::parse(&piece, &piece.text)?;
            let is_alone = stream.peek()?.is_none();
            if !is_alone || object.has(&self.key) || object.has(&self.value) {
                self.row(&object)?;
                if is_alone && self.notes.has_ignored() {
                    let note = format!("read the object as one row{OR_A_MAP}");
                    self.notes.push(note);
                }
                return Ok(());
            }
            for (name, field) in object.fields() {
                self.entry(name, None, &piece, field)?;
            }
        } else {
            self.map(stream)?;
            if stream.peek()?.is_some() {
                let wanted = "nothing after a map; pass --format map if more maps follow, or \
                              --format jsonl if these are rows";
                return Err(stream.expected(wanted));
            }
        }

        if self.rows > 0 {
            self.notes.push(
                "read the object as a map, whose names are keys; if it is one row, name its \
                 fields with --key-column and --value-column",
            );
        }
        Ok(())
    }

    fn object(&mut self, stream: &mut Stream<impl Read>) -> Result {
        if stream.peek()? != Some(b'{') {
            return Err(stream.expected(&format!("{A_ROW}, as each row must be")));
        }
        if self.format == Format::Map {
            return self.map(stream);
        }
        let piece = stream.value()?;
        self.row(&Object::parse(&piece, &piece.text)?)
    }

    fn row(&mut self, object: &Object<'_>) -> Result {
        let piece = object.piece;
        let otherwise = match self.rows {
            0 if object.fields().any(|it| it.0 == "kvs") => "; for etcd's JSON, pass --format etcd",
            0 if object.has(&self.key) && object.fields().any(|it| it.0 == "version") => {
                "; a scan with --keys-only has no values"
            }
            0 => OR_A_MAP,
            _ => "",
        };

        let (key_field, key) = object.bytes(&self.key, otherwise)?;
        if key_field.starts_with(['n', '[', '{']) {
            let cause = "a key cannot be null, an array or an object; give a string";
            return Err(piece.error(key_field, cause));
        }
        check_key(&key).map_err(|cause| piece.error(key_field, cause))?;

        let (value_field, value) = object.bytes(&self.value, otherwise)?;
        check_value(&value).map_err(|cause| piece.error(value_field, cause))?;

        let expiry_field = self.expiry.map_or(Ok(None), |name| object.field(name))?;
        self.has_seen_expiry |= expiry_field.is_some();
        let expiry = match expiry_field {
            None | Some("null") => Expiry::Never,
            Some(field) => {
                let (text, position) = (piece.content(field)?, piece.position(field));
                let expiry = self.options.expiry.parse(&text, position.line, self.notes);
                expiry.map_err(|cause| position.error(cause))?
            }
        };

        if value_field == "null" {
            let line = piece.position(value_field).line;
            self.notes.remark(Remark::NullValue, line);
        }
        let used = [Some(key_field), Some(value_field), expiry_field];
        object.ignore_all_but(&used, self.notes);
        self.give(&key, &value, expiry)
    }

    fn map(&mut self, stream: &mut Stream<impl Read>) -> Result {
        stream.each(|stream| {
            let (name, position) = stream.name()?;
            let piece = stream.value()?;
            let field: &RawValue = piece.parse(&piece.text)?;
            self.entry(&name, Some(position), &piece, field.get())
        })
    }

    /// One name of a map, `at` a place if that is known, and the `field` of `piece` that it names.
    fn entry(&mut self, key: &str, at: Option<Position>, piece: &Piece, field: &str) -> Result {
        if self.format != Format::Map && self.holds_rows(piece, field) {
            let etcd = if key == "kvs" {
                ", or --format etcd"
            } else {
                ""
            };
            return Err(piece.error(
                field,
                format_args!(
                    "the field {} holds an array of rows; give that array alone, or pass \
                     --format map to store it as one value{etcd}",
                    quoted(key.as_bytes())
                ),
            ));
        }

        let position = || at.unwrap_or_else(|| piece.position(field));
        check_key(key.as_bytes()).map_err(|cause| position().error(cause))?;
        let value = piece.content(field)?;
        check_value(value.as_bytes()).map_err(|cause| piece.error(field, cause))?;
        if field == "null" {
            self.notes
                .remark_with(Remark::NullValue, || position().line);
        }
        self.give(key.as_bytes(), value.as_bytes(), Expiry::Never)
    }

    /// Whether `field` is an array that begins with a row, as in the reply of many an API.
    fn holds_rows(&self, piece: &Piece, field: &str) -> bool {
        let inside = field.strip_prefix('[').unwrap_or_default();
        let mut elements = serde_json::Deserializer::from_str(inside).into_iter::<&RawValue>();
        let first = elements.next().and_then(Result::ok).map(RawValue::get);
        first
            .filter(|first| first.starts_with('{'))
            .and_then(|first| Object::parse(piece, first).ok())
            .is_some_and(|first| first.has(&self.key))
    }

    fn give(&mut self, key: &[u8], value: &[u8], expiry: Expiry) -> Result {
        self.rows += 1;
        (self.sink)(Row { key, value, expiry })
    }
}

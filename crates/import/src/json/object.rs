//! The fields of one JSON object, found by name in any letter case.

use std::borrow::Cow;
use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::piece::Piece;
use crate::error::Result;
use crate::is_named;
use crate::notes::{self, Notes};

/// The two fields that may hold a key, or a value, and the flag that chooses them.
pub struct Names<'a> {
    text: &'a str,
    base64: String,
    flag: &'static str,
}

impl<'a> Names<'a> {
    /// `text`, and its twin for bytes that are not UTF-8.
    pub fn new(text: &'a str, flag: &'static str) -> Self {
        let base64 = format!("{text}_base64");
        Self { text, base64, flag }
    }
}

/// An object's fields, each as the slice of the piece that holds it.
pub struct Object<'a> {
    /// All of its text.
    pub piece: &'a Piece,
    fields: Vec<(String, &'a RawValue)>,
}

impl<'a> Object<'a> {
    /// Parses `part`, which is a slice of `piece`.
    pub fn parse(piece: &'a Piece, part: &'a str) -> Result<Self> {
        let Fields(fields) = piece.parse(part)?;
        Ok(Self { piece, fields })
    }

    /// Each name with its JSON, in order.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &'a str)> {
        self.fields.iter().map(|it| (it.0.as_str(), it.1.get()))
    }

    /// Whether a field has one of these names.
    pub fn has(&self, names: &Names<'_>) -> bool {
        let is_wanted = |name| is_named(name, names.text) || is_named(name, &names.base64);
        self.fields().any(|(name, _)| is_wanted(name))
    }

    /// The JSON of the only field with this name.
    pub fn field(&self, wanted: &str) -> Result<Option<&'a str>> {
        let mut found = self.fields().filter(|it| is_named(it.0, wanted));
        match (found.next(), found.next()) {
            (_, Some((_, second))) => Err(self.piece.error(
                second,
                format_args!("two fields are called \"{wanted}\"; remove one"),
            )),
            (first, None) => Ok(first.map(|(_, field)| field)),
        }
    }

    /// The field with one of these names, and the bytes that it stands for. If there is none, the
    /// error ends with `otherwise`.
    pub fn bytes(&self, names: &Names<'_>, otherwise: &str) -> Result<(&'a str, Cow<'a, [u8]>)> {
        let Names { text, base64, flag } = names;
        match (self.field(text)?, self.field(base64)?) {
            (Some(field), None) => Ok(match self.piece.content(field)? {
                Cow::Borrowed(text) => (field, text.as_bytes().into()),
                Cow::Owned(text) => (field, text.into_bytes().into()),
            }),
            (None, Some(field)) => {
                let bytes = self.base64(field)?.ok_or_else(|| {
                    let cause = format!("\"{base64}\" is not base64; put text in \"{text}\"");
                    self.piece.error(field, cause)
                })?;
                Ok((field, bytes.into()))
            }
            (Some(_), Some(field)) => Err(self.piece.error(
                field,
                format_args!("there is both \"{text}\" and \"{base64}\"; remove one"),
            )),
            (None, None) => Err(self.piece.start.error(format_args!(
                "there is no \"{text}\" among the fields [{}]; add it, or name another with \
                 {flag}{otherwise}",
                notes::list(self.fields().map(|(name, _)| name))
            ))),
        }
    }

    /// The bytes of a field, if it is a string of base64.
    pub fn base64(&self, field: &'a str) -> Result<Option<Vec<u8>>> {
        let decoded = BASE64_STANDARD.decode(self.piece.content(field)?.as_bytes());
        Ok(decoded.ok().filter(|_| field.starts_with('"')))
    }

    /// Notes every field that holds something and is not among the `used`.
    pub fn ignore_all_but(&self, used: &[Option<&str>], notes: &mut Notes) {
        for (name, field) in self.fields() {
            let is_used = used.iter().flatten().any(|&it| std::ptr::eq(it, field));
            if !is_used && field != "null" {
                notes.ignore(name, field.trim_matches('"'));
            }
        }
    }
}

/// Keeps every field, where a map would hide one of two with the same name.
struct Fields<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Deserialize<'a> for Fields<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(FieldsVisitor).map(Self)
    }
}

struct FieldsVisitor;

impl<'a> Visitor<'a> for FieldsVisitor {
    type Value = Vec<(String, &'a RawValue)>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

//! Keys and values in JSON: as text if they are UTF-8, and otherwise as base64 under another name.

use std::time::{SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use skerry_client::{Entry, Event, EventKind};

#[derive(Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum KeyField<'a> {
    Key(&'a str),
    KeyBase64(String),
}

impl<'a> KeyField<'a> {
    fn new(key: &'a [u8]) -> Self {
        str::from_utf8(key).map_or_else(|_| Self::KeyBase64(BASE64_STANDARD.encode(key)), Self::Key)
    }
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum ValueField<'a> {
    Value(&'a str),
    ValueBase64(String),
    #[serde(rename = "value")]
    Null(()),
}

impl<'a> ValueField<'a> {
    fn new(value: &'a [u8]) -> Self {
        let encoded = |_| Self::ValueBase64(BASE64_STANDARD.encode(value));
        str::from_utf8(value).map_or_else(encoded, Self::Value)
    }
}

/// A key and what it holds.
#[derive(Debug, Serialize)]
pub struct Row<'a> {
    #[serde(flatten)]
    key: KeyField<'a>,
    #[serde(flatten)]
    value: Option<ValueField<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<u64>,
    /// Left out, null, or a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Option<u64>>,
}

impl<'a> Row<'a> {
    /// Every field.
    pub fn whole(entry: &'a Entry) -> Self {
        Self {
            key: KeyField::new(&entry.key),
            value: Some(ValueField::new(&entry.value)),
            version: Some(entry.version),
            expires_at: Some(entry.expires_at.map(micros)),
        }
    }

    /// All but the value.
    pub fn without_value(entry: &'a Entry) -> Self {
        Self {
            value: None,
            ..Self::whole(entry)
        }
    }

    /// Only what an import brings back, so that equal data gives equal exports.
    pub fn exported(entry: &'a Entry) -> Self {
        Self {
            version: None,
            expires_at: entry.expires_at.map(micros).map(Some),
            ..Self::whole(entry)
        }
    }
}

/// One line of `watch`.
#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum WatchLine<'a> {
    Put(Row<'a>),
    Delete(Row<'a>),
    Expire(Row<'a>),
    Progress { token: &'a str },
}

impl<'a> WatchLine<'a> {
    /// Only a put has a value that is not null.
    pub fn of(event: &'a Event) -> Self {
        let row = |value| Row {
            key: KeyField::new(&event.key),
            value: Some(value),
            version: Some(event.version),
            expires_at: Some(event.expires_at.map(micros)),
        };
        match event.kind {
            EventKind::Put => Self::Put(row(ValueField::new(&event.value))),
            EventKind::Delete => Self::Delete(row(ValueField::Null(()))),
            EventKind::Expire => Self::Expire(row(ValueField::Null(()))),
        }
    }
}

/// A time as JSON gives it: microseconds since the Unix epoch, like a version.
pub fn micros(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since_epoch.as_micros()).unwrap_or(u64::MAX)
}

//! Keys and values in JSON: as text if they are UTF-8, and otherwise as base64 under another name.

use std::time::{SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use skerry_client::Entry;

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
        let encoded = |_| ValueField::ValueBase64(BASE64_STANDARD.encode(&entry.value));
        Self {
            key: KeyField::new(&entry.key),
            value: Some(str::from_utf8(&entry.value).map_or_else(encoded, ValueField::Value)),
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

/// A time as JSON gives it: microseconds since the Unix epoch, like a version.
pub fn micros(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since_epoch.as_micros()).unwrap_or(u64::MAX)
}

//! `txn`: a transaction written in JSON.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use clap::Args;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use skerry_client::{Answer, Check, Expiry, Operation};

use super::json::Row;
use crate::error::{Context, Error, Result};
use crate::globals::Globals;
use crate::output;
use skerry_text::units;
use skerry_text::{Table, printable};

/// The largest request fits, even with every byte escaped.
const MAX_DOCUMENT_BYTES: u64 = 64 << 20;

/// The arguments of `skerry txn`.
#[derive(Debug, Args)]
#[command(after_help = r#"Example:
  {"conditions": [{"key": "{ann}name", "exists": false}],
   "then": [{"op": "put", "key": "{ann}name", "value": "Ann", "ttl": "1h"},
            {"op": "incr", "key": "{ann}visits", "by": 1}],
   "else": [{"op": "get", "key": "{ann}name"}]}

A condition has one of "exists", "version" and "value".
An "op" is get, put, delete, append, incr, expire or persist.
With only gets, it reads its keys at one instant and changes nothing.
Any keys will do, but it is cheapest if they share a {tag}."#)]
pub struct Transaction {
    /// The JSON to read [default: standard input]
    file: Option<PathBuf>,
}

impl Transaction {
    /// Runs the transaction, and prints what each operation gave.
    pub async fn run(self, globals: &Globals) -> Result {
        let text = self.read().or_usage("cannot read the transaction")?;
        let (document, transaction) = parse(&text)
            .or_usage("the transaction is malformed (`skerry txn --help` shows the form)")?;
        let result = globals.connect().await?.transact(transaction).await?;

        if globals.json() {
            let results: Vec<_> = result.answers.iter().map(answer_as_json).collect();
            output::json(&json!({ "succeeded": result.succeeded, "results": results }))?;
        } else if result.succeeded {
            print_table(&document.then, &result.answers)?;
        } else {
            print_table(&document.otherwise, &result.answers)?;
        }

        let failed = || Error::no("a condition did not hold, so \"else\" ran in place of \"then\"");
        result.succeeded.then_some(()).ok_or_else(failed)
    }

    fn read(&self) -> io::Result<String> {
        let input: Box<dyn Read> = match self.file.as_deref().filter(|&it| it != Path::new("-")) {
            Some(path) => Box::new(File::open(path)?),
            None => {
                if io::stdin().is_terminal() {
                    output::note("Type the transaction, then Ctrl-D:");
                }
                Box::new(io::stdin())
            }
        };

        let mut bytes = Vec::new();
        if input.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_DOCUMENT_BYTES {
            return Err(io::Error::other("its JSON is past the limit of 64 MiB"));
        }
        // A byte-order mark overrides the encoding given here.
        match encoding_rs::UTF_8.decode(&bytes) {
            (text, _, false) => Ok(text.into_owned()),
            (_, _, true) => Err(io::Error::other("it is not UTF-8; save it as that")),
        }
    }
}

/// An unknown field is refused: a misspelt "conditions" would make the writes unconditional.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an object")]
struct Document {
    conditions: Vec<Condition>,
    then: Vec<Step>,
    #[serde(rename = "else")]
    otherwise: Vec<Step>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Condition {
    key: Option<Box<RawValue>>,
    key_base64: Option<String>,
    exists: Option<bool>,
    version: Option<u64>,
    value: Option<Box<RawValue>>,
    value_base64: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Step {
    op: Verb,
    key: Option<Box<RawValue>>,
    key_base64: Option<String>,
    value: Option<Box<RawValue>>,
    value_base64: Option<String>,
    by: Option<i64>,
    ttl: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Verb {
    Get,
    Put,
    Delete,
    Append,
    Incr,
    Expire,
    Persist,
}

fn parse(text: &str) -> Result<(Document, skerry_client::Transaction), String> {
    let document: Document = serde_json::from_str(text).map_err(|error| error.to_string())?;
    let place = |list, index: usize| move |cause| format!("item {} of {list:?} {cause}", index + 1);

    let mut transaction = skerry_client::Transaction::new();
    for (index, condition) in document.conditions.iter().enumerate() {
        let (key, check) = condition.read().map_err(place("conditions", index))?;
        transaction = transaction.when(key, check);
    }
    for (index, step) in document.then.iter().enumerate() {
        transaction = transaction.then(step.read().map_err(place("then", index))?);
    }
    for (index, step) in document.otherwise.iter().enumerate() {
        transaction = transaction.otherwise(step.read().map_err(place("else", index))?);
    }
    Ok((document, transaction))
}

impl Condition {
    fn read(&self) -> Result<(Bytes, Check), String> {
        let key = bytes("key", &self.key, &self.key_base64)?.ok_or("needs a \"key\"")?;
        let value = bytes("value", &self.value, &self.value_base64)?;
        let check = match (self.exists, self.version, value) {
            (Some(true), None, None) => Check::Present,
            (Some(false), None, None) => Check::Absent,
            (None, Some(version), None) => Check::Version(version),
            (None, None, Some(value)) => Check::Value(value),
            _ => return Err(r#"needs exactly one of "exists", "version" and "value""#.into()),
        };
        Ok((key, check))
    }
}

impl Step {
    fn key(&self) -> Result<Bytes, String> {
        Ok(bytes("key", &self.key, &self.key_base64)?.ok_or("needs a \"key\"")?)
    }

    fn read(&self) -> Result<Operation, String> {
        let key = self.key()?;
        let value = bytes("value", &self.value, &self.value_base64)?;
        let ttl = self.ttl.as_deref().map(units::parse_positive_duration);
        let ttl = ttl.transpose();
        let ttl = ttl.map_err(|remedy| format!("has a bad \"ttl\"; {remedy}"))?;

        let operation = match (self.op, value, self.by, ttl) {
            (Verb::Get, None, None, None) => Operation::get(key),
            (Verb::Put, Some(value), None, _) => Operation::put(key, value),
            (Verb::Delete, None, None, None) => Operation::delete(key),
            (Verb::Append, Some(value), None, _) => Operation::append(key, value),
            (Verb::Incr, None, by, _) => Operation::increment(key, by.unwrap_or(1)),
            (Verb::Expire, None, None, Some(ttl)) => Operation::set_expiry(key, Expiry::After(ttl)),
            (Verb::Persist, None, None, None) => Operation::set_expiry(key, Expiry::Never),
            (verb, ..) => return Err(format!("takes a \"key\" and {}", verb.fields())),
        };
        Ok(match ttl {
            Some(ttl) => operation.ttl(ttl),
            None => operation,
        })
    }
}

impl Verb {
    fn fields(self) -> &'static str {
        match self {
            Self::Get | Self::Delete | Self::Persist => "nothing else",
            Self::Put | Self::Append => r#"a "value", and may take a "ttl""#,
            Self::Incr => r#"no "value", but may take "by" and a "ttl""#,
            Self::Expire => r#"a "ttl", and nothing else"#,
        }
    }
}

/// As in an import, JSON that is not a string stands for its own text.
fn bytes(
    name: &str,
    json: &Option<Box<RawValue>>,
    base64: &Option<String>,
) -> Result<Option<Bytes>, String> {
    let bytes = match (json.as_deref().map(RawValue::get), base64) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => return Err(format!("has both \"{name}\" and \"{name}_base64\"")),
        (Some(text), None) if !text.starts_with('"') => Ok(text.into()),
        (Some(string), None) => serde_json::from_str(string)
            .map(String::into_bytes)
            .map_err(|_| format!("has half a surrogate pair in \"{name}\"")),
        (None, Some(encoded)) => BASE64_STANDARD
            .decode(encoded)
            .map_err(|_| format!("has a \"{name}_base64\" that is not base64")),
    };
    Ok(Some(bytes?.into()))
}

fn answer_as_json(answer: &Answer) -> Value {
    match answer {
        Answer::Entry(entry) => json!(entry.as_ref().map(Row::whole)),
        Answer::Written { version, length } => json!({ "version": version, "length": length }),
        Answer::Deleted { existed } => json!({ "deleted": u8::from(*existed) }),
        Answer::Incremented { version, value } => json!({ "version": version, "value": value }),
        _ => Value::Null,
    }
}

fn print_table(steps: &[Step], answers: &[Answer]) -> Result {
    let mut table = Table::new(["OP", "KEY", "VERSION", "RESULT"]);
    for (step, answer) in steps.iter().zip(answers) {
        let (version, result) = match answer {
            Answer::Entry(Some(entry)) => (Some(entry.version), printable(&entry.value)),
            Answer::Written { version, .. } => (Some(*version), "OK".to_owned()),
            Answer::Incremented { version, value } => (Some(*version), value.to_string()),
            Answer::Deleted { existed: true } => (None, "deleted".to_owned()),
            _ => (None, "no such key".to_owned()),
        };
        table.row([
            format!("{:?}", step.op).to_lowercase(),
            printable(&step.key().unwrap_or_default()),
            version.map_or("-".to_owned(), |version| version.to_string()),
            result,
        ]);
    }
    output::bytes(table.to_string().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_that_could_be_misread_is_refused() {
        for (text, cause) in [
            (r#"{"condition":[]}"#, "unknown field `condition`"),
            (r#"{"conditions":[{"key":"a"}]}"#, "exactly one"),
            (
                r#"{"conditions":[{"key":"a","exists":true,"version":1}]}"#,
                "exactly one",
            ),
            (r#"{"then":[{"op":"set","key":"a"}]}"#, "unknown variant"),
            (r#"{"then":[{"op":"get"}]}"#, "needs a \"key\""),
            (r#"{"else":[{"op":"put","key":"a"}]}"#, "item 1 of \"else\""),
            (r#"{"then":[{"op":"incr","key":"a","value":5}]}"#, "\"by\""),
            (r#"{"then":[{"op":"expire","key":"a","ttl":"5"}]}"#, "unit"),
            (r#"{"then":[{"op":"get","key_base64":"?"}]}"#, "not base64"),
            ("{\n\"then\": [}", "line 2 column 10"),
        ] {
            let message = parse(text).unwrap_err();
            assert!(message.contains(cause), "{text}: {message}");
        }
    }
}

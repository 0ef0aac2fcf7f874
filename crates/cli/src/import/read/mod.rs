//! Turns a user's file into rows, in one pass and in bounded memory.
//!
//! [`source`] undoes the encoding, [`lines`] the line endings, and there is a reader for each
//! format above them.

mod cells;
mod etcd;
mod header;
mod json_lines;
mod lines;
mod nesting;
mod source;
mod table;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::io::Read;
use std::path::Path;

use clap::{Args, ValueEnum};
use encoding_rs::Encoding;
use skerry_command::{Timestamp, limits};

use self::lines::Lines;
use self::source::Source;
use crate::error::{Error, Result};

/// The longest line, row or JSON string. The largest value fits, even with every byte escaped.
const MAX_LINE_BYTES: usize = 32 << 20;

/// The flags that settle what a file leaves open.
#[derive(Clone, Debug, Default, Args)]
pub struct Options {
    /// The file's format [default: by its extension, or else its content]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,

    /// The column or JSON field that holds keys: a name, or a column's number [default: key]
    #[arg(long, value_name = "COLUMN")]
    key_column: Option<String>,

    /// The column or JSON field that holds values [default: value]
    #[arg(long, value_name = "COLUMN")]
    value_column: Option<String>,

    /// The table has no header; keys are in column 1 and values in 2, unless told otherwise
    #[arg(long)]
    no_header: bool,

    /// Quotes in the table are ordinary characters
    #[arg(long)]
    no_quoting: bool,

    /// Remove the spaces around the table's cells, but not those inside quotes
    #[arg(long)]
    trim: bool,

    /// What separates cells: one character, or "tab" [default: what the header uses]
    #[arg(long, value_name = "CHARACTER", value_parser = parse_delimiter)]
    delimiter: Option<char>,

    /// The file's encoding, such as utf-8, utf-16le or windows-1250 [default: detected]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Format {
    #[value(alias = "ndjson")]
    Jsonl,
    Csv,
    Tsv,
    Etcd,
}

/// A key and its value, both within their limits.
#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The value.
    pub value: &'a [u8],
    /// When it expires, if the file says.
    pub expires_at: Option<Timestamp>,
}

/// Takes each row, in the file's order.
pub type Sink<'a> = &'a mut dyn FnMut(Row<'_>) -> Result;

/// Gives every row of `input` to `sink`. Returns what it assumed on the way, for the user to check.
pub fn read(
    input: impl Read,
    name: &Path,
    options: &Options,
    sink: Sink<'_>,
) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    let source = Source::open(input, options.encoding, &mut notes)?;
    let format = match options.format.or_else(|| format_of_name(name)) {
        Some(format) => format,
        None => format_of_content(source.start())?,
    };
    options.check_suits(format)?;

    if format == Format::Etcd {
        etcd::read(source, sink, &mut notes)?;
        return Ok(notes);
    }

    let mut lines = Lines::new(source);
    match format {
        Format::Jsonl => json_lines::read(&mut lines, options, sink)?,
        _ => table::read(&mut lines, format, options, sink, &mut notes)?,
    }
    notes.extend(lines.assumption());
    Ok(notes)
}

impl Options {
    fn check_suits(&self, format: Format) -> Result {
        let for_tables = self.no_header || self.no_quoting || self.trim || self.delimiter.is_some();
        let names_columns = self.key_column.is_some() || self.value_column.is_some();
        match format {
            Format::Jsonl | Format::Etcd if for_tables => Err(Error::usage(
                "--no-header, --no-quoting, --trim and --delimiter are for tables, and this is \
                 JSON; leave them out, or pass --format csv",
            )),
            Format::Etcd if names_columns => Err(Error::usage(
                "etcd's JSON has no columns to choose; leave out --key-column and --value-column",
            )),
            _ => Ok(()),
        }
    }
}

fn format_of_name(name: &Path) -> Option<Format> {
    match name.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "jsonl" | "ndjson" => Some(Format::Jsonl),
        "csv" => Some(Format::Csv),
        "tsv" | "tab" => Some(Format::Tsv),
        _ => None,
    }
}

fn format_of_content(start: &[u8]) -> Result<Format> {
    let mut dense = String::from_utf8_lossy(start).into_owned();
    dense.retain(|letter| !letter.is_whitespace());
    let opens_with = |openings: &[&str]| openings.iter().any(|it| dense.starts_with(it));

    let has_pairs = opens_with(&[r#"{"header":{"#, r#"{"count":"#]) && dense.contains(r#""kvs":["#);
    if has_pairs || opens_with(&[r#"{"header":{"cluster_id":"#, r#"{"kvs":["#]) {
        Ok(Format::Etcd)
    } else if opens_with(&[r#"{""#, "{}"]) {
        Ok(Format::Jsonl)
    } else if opens_with(&["[{"]) {
        Err(Position::START.error(json_lines::ARRAY))
    } else {
        Ok(Format::Csv)
    }
}

fn parse_delimiter(text: &str) -> Result<char, &'static str> {
    match (text, text.parse()) {
        ("tab" | "\\t", _) => Ok('\t'),
        (_, Ok(letter)) if !matches!(letter, '"' | '\r' | '\n') => Ok(letter),
        _ => Err("give one character other than a quote, or \"tab\""),
    }
}

fn parse_encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("give an encoding such as utf-8, utf-16le, windows-1252 or shift_jis")
}

/// A place in the file as an editor shows it: both count from 1, and columns count characters.
#[derive(Clone, Copy, Debug)]
struct Position {
    line: u64,
    column: usize,
}

impl Position {
    const START: Self = Self { line: 1, column: 1 };

    /// The place in `line` that follows the UTF-8 text `before`.
    fn after(line: u64, before: &[u8]) -> Self {
        let starts_a_character = |byte: &&u8| **byte & 0xc0 != 0x80;
        let column = 1 + before.iter().filter(starts_a_character).count();
        Self { line, column }
    }

    fn error(self, cause: impl Display) -> Error {
        let Self { line, column } = self;
        Error::usage(format_args!("line {line}, column {column}: {cause}"))
    }
}

fn check_key(key: &[u8]) -> Result<(), String> {
    match key.len() {
        ..=limits::KEY_BYTES => Ok(()),
        size => Err(format!(
            "the key is {size} bytes, past the limit of 8 KiB; shorten it"
        )),
    }
}

fn check_value(value: &[u8]) -> Result<(), String> {
    match value.len() {
        ..=limits::VALUE_BYTES => Ok(()),
        size => Err(format!(
            "the value is {size} bytes, past the limit of 4 MiB; spread it over several keys"
        )),
    }
}

/// Whether a header or field is called `wanted`, whatever its letter case and the space around it.
fn is_named(name: &str, wanted: &str) -> bool {
    let (name, wanted) = (name.trim(), wanted.trim());
    name.eq_ignore_ascii_case(wanted)
        || (!name.is_ascii() && name.to_lowercase() == wanted.to_lowercase())
}

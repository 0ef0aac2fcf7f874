//! Turns a user's file into rows, in one pass and in bounded memory.
//!
//! `source` and `charset` undo the encoding, and `table` and `json` read the formats. Whatever they
//! guess, drop or ignore goes into the `notes`.
//!
//! This crate is internal to Skerry, and may change in any release.

mod cells;
mod charset;
mod doubts;
mod error;
mod expiry;
mod header;
mod json;
mod lines;
mod notes;
mod source;
mod table;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::io::Read;
use std::path::Path;

use clap::{Args, ValueEnum};
use encoding_rs::Encoding;
use skerry_command::{Expiry, limits};

pub use self::error::{Error, Result};
use self::expiry::ExpiryOptions;
pub use self::expiry::LATEST_DATE;
use self::lines::Lines;
use self::notes::Notes;
use self::source::Source;

/// The longest line or row. The largest value fits, even with every byte escaped.
const MAX_ROW_BYTES: usize = 32 << 20;
/// The most cells in a row, as in a spreadsheet.
const MAX_CELLS: usize = 16_384;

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

    #[command(flatten)]
    expiry: ExpiryOptions,

    /// The table has no header; keys are in column 1 and values in 2, unless told otherwise
    #[arg(long)]
    no_header: bool,

    /// Quotes in the table are ordinary characters
    #[arg(long)]
    no_quoting: bool,

    /// In the table, \" is a quote, \\ a backslash, and \n, \r and \t are LF, CR and tab
    #[arg(long)]
    backslash_escapes: bool,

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
    Json,
    Map,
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
    /// When it expires: never, unless the file says.
    pub expiry: Expiry,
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
    let mut notes = Notes::default();
    let source = Source::open(input, options.encoding, &mut notes)?;
    let format = match options.format.or_else(|| format_of_name(name)) {
        Some(Format::Json) | None => format_of_content(source.start(), name, options),
        Some(format) => format,
    };
    options.check_suits(format)?;

    let is_fenced = source.start().starts_with(b"```");
    let explain = |error: Error| match error {
        Error::Input(cause) if is_fenced => Error::input(format_args!(
            "{cause}\nThe input is in a Markdown code fence; remove the lines of ```."
        )),
        error => error,
    };
    if let Format::Csv | Format::Tsv = format {
        let mut lines = Lines::new(source);
        table::read(&mut lines, format, options, sink, &mut notes).map_err(explain)?;
        lines.charset.report(&mut notes);
        Ok(notes.finish("column"))
    } else {
        json::read(source, format, options, sink, &mut notes).map_err(explain)?;
        Ok(notes.finish("field"))
    }
}

impl Options {
    /// The columns of the keys and of the values.
    fn columns(&self) -> (&str, &str) {
        (
            self.key_column.as_deref().unwrap_or("key"),
            self.value_column.as_deref().unwrap_or("value"),
        )
    }

    fn describes_columns(&self) -> bool {
        let expiry = self.expiry.column().is_some() || self.expiry.describes_times();
        self.key_column.is_some() || self.value_column.is_some() || expiry
    }

    fn describes_a_table(&self) -> bool {
        let punctuation = self.no_quoting || self.backslash_escapes || self.delimiter.is_some();
        self.no_header || self.trim || punctuation
    }

    /// A flag that would do nothing is refused.
    fn check_suits(&self, format: Format) -> Result {
        let is_table = matches!(format, Format::Csv | Format::Tsv);
        let cause = match format {
            _ if !is_table && self.describes_a_table() => {
                "--no-header, --no-quoting, --backslash-escapes, --trim and --delimiter are for \
                 tables, and this is JSON; leave them out, or pass --format csv"
            }
            Format::Etcd | Format::Map if self.describes_columns() => {
                "a map or etcd's JSON has no columns to choose; leave out --key-column, \
                 --value-column, --expiry-column, --ttl-column, --time-unit and --utc-offset"
            }
            _ if is_table && self.expiry.describes_times() && self.expiry.column().is_none() => {
                "--time-unit and --utc-offset describe a column; name it with --expiry-column or \
                 --ttl-column"
            }
            _ => return Ok(()),
        };
        Err(Error::input(cause))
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

fn format_of_content(start: &[u8], name: &Path, options: &Options) -> Format {
    let mut dense = String::from_utf8_lossy(start).into_owned();
    dense.retain(|letter| !letter.is_whitespace());
    let opens_with = |openings: &[&str]| openings.iter().any(|it| dense.starts_with(it));

    let has_pairs = opens_with(&[r#"{"header":{"#, r#"{"count":"#]) && dense.contains(r#""kvs":["#);
    let is_named_json = name
        .extension()
        .is_some_and(|it| it.eq_ignore_ascii_case("json"));
    let is_json = options.format == Some(Format::Json) || opens_with(&[r#"{""#, "{}", "[{"]);
    // The first cell of a table may open like these too.
    let may_be_json = opens_with(&["[]", r#"[[""#, r#"[""#, "{'"])
        || (is_named_json && opens_with(&["{", "[", "/"]));

    if has_pairs || opens_with(&[r#"{"header":{"cluster_id":"#, r#"{"kvs":["#]) {
        Format::Etcd
    } else if is_json || (may_be_json && !options.describes_a_table()) {
        Format::Json
    } else {
        Format::Csv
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
    const START: Self = Self::start_of(1);

    const fn start_of(line: u64) -> Self {
        Self { line, column: 1 }
    }

    /// The place that follows the UTF-8 `text`, which begins here.
    fn after(mut self, text: &[u8]) -> Self {
        let mut last_line = text;
        for end in memchr::memchr2_iter(b'\n', b'\r', text) {
            self = Self::start_of(self.line + u64::from(!text[end..].starts_with(b"\r\n")));
            last_line = &text[end + 1..];
        }
        let starts_a_character = |byte: &&u8| **byte & 0xc0 != 0x80;
        self.column += last_line.iter().filter(starts_a_character).count();
        self
    }

    fn error(self, cause: impl Display) -> Error {
        let Self { line, column } = self;
        Error::input(format_args!("line {line}, column {column}: {cause}"))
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

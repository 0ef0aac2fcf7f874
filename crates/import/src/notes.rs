//! What an import guessed, dropped or ignored, gathered in bounded memory for the user to check.

use std::collections::BTreeMap;

use skerry_text::{quoted, units};

use super::expiry;

/// The most names that a message lists.
const MAX_NAMES: usize = 12;

/// Something that may be true of any number of rows, and is said once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remark {
    RowsInCell,
    QuotesRemoved,
    QuotesKept,
    EscapedQuoteKept,
    ControlUnescaped,
    UnknownEscape,
    LoneReturn,
    HeaderAsRow,
    EmptyRow,
    Padded,
    EmptyKey,
    NullValue,
    NoExpiry,
    DateAlone,
    FarExpiry,
}

impl Remark {
    /// What precedes the place, and what follows it.
    fn text(self) -> (&'static str, &'static str) {
        match self {
            Self::RowsInCell => (
                "lines that look like rows were read as part of a quoted cell",
                "; if that quote is an ordinary character, import again with --no-quoting",
            ),
            Self::QuotesRemoved => (
                "quotes around cells are removed",
                "; --no-quoting keeps them",
            ),
            Self::QuotesKept => ("quotes around keys are kept as part of them", ""),
            Self::EscapedQuoteKept => (
                "a cell with \\\" in it keeps its quotes and backslashes",
                "; if \\\" stands for a quote, pass --backslash-escapes",
            ),
            Self::ControlUnescaped => ("\\n, \\r and \\t are read as LF, CR and tab", ""),
            Self::UnknownEscape => ("a backslash that begins no known escape is kept", ""),
            Self::LoneReturn => (
                "a CR with no LF ends a row",
                "; put quotes around a cell that holds one",
            ),
            Self::HeaderAsRow => (
                "a row that looks like a header is imported as data",
                "; if it is a header, remove it",
            ),
            Self::EmptyRow => ("rows of empty cells are skipped", ""),
            Self::Padded => ("spaces around cells are kept", "; --trim removes them"),
            Self::EmptyKey => ("a row with no key", ", is stored under the empty key"),
            Self::NullValue => ("a value of null is stored as the text \"null\"", ""),
            Self::NoExpiry => ("an expiry of 0 or -1 is taken to mean none", ""),
            Self::DateAlone => ("a date with no time expires as that day begins", ""),
            Self::FarExpiry => (
                "a key expires after the year 9999",
                "; if the number counts nanoseconds, pass --time-unit ns",
            ),
        }
    }
}

/// The notes on one input.
#[derive(Debug, Default)]
pub struct Notes {
    said: Vec<String>,
    /// The first line that each is true of, and how often it was.
    remarks: BTreeMap<Remark, (u64, u64)>,
    ignored: Vec<String>,
    ignored_more: bool,
    /// Kept apart, so that many other names cannot crowd these out. Each has its flag.
    ignored_expiries: Vec<(String, &'static str)>,
}

impl Notes {
    /// Says something of the whole input.
    pub fn push(&mut self, note: impl Into<String>) {
        self.said.push(note.into());
    }

    /// Says something of one line.
    pub fn remark(&mut self, remark: Remark, line: u64) {
        self.remark_with(remark, || line);
    }

    /// The same, where the line takes long to find.
    pub fn remark_with(&mut self, remark: Remark, line: impl FnOnce() -> u64) {
        let first = || (line(), 0);
        self.remarks.entry(remark).or_insert_with(first).1 += 1;
    }

    /// Says that the column or field `name`, which holds `content`, was not imported.
    pub fn ignore(&mut self, name: &str, content: &str) {
        self.ignore_with(name, |name| expiry::flag_for(name, content));
    }

    /// The same, where no flag could make it the expiry.
    pub fn ignore_plainly(&mut self, name: &str) {
        self.ignore_with(name, |_| None);
    }

    fn ignore_with(&mut self, name: &str, flag: impl FnOnce(&str) -> Option<&'static str>) {
        // A name may be as long as a row, and a message shows only its start.
        let end = name.char_indices().nth(100).map_or(name.len(), |it| it.0);
        let name = &name[..end];
        if self.ignored.iter().any(|it| it == name)
            || self.ignored_expiries.iter().any(|it| it.0 == name)
        {
            return;
        }

        match flag(name) {
            Some(flag) if self.ignored_expiries.len() < MAX_NAMES => {
                self.ignored_expiries.push((name.to_owned(), flag));
            }
            _ if self.ignored.len() < MAX_NAMES => self.ignored.push(name.to_owned()),
            _ => self.ignored_more = true,
        }
    }

    /// Whether any column or field was not imported.
    pub fn has_ignored(&self) -> bool {
        !self.ignored.is_empty() || !self.ignored_expiries.is_empty()
    }

    /// Every note. `noun` is what the format calls the parts of a row.
    pub fn finish(mut self, noun: &str) -> Vec<String> {
        for (remark, (line, times)) in self.remarks {
            let (before, after) = remark.text();
            let others = match times {
                1 => String::new(),
                _ => format!(" and in {}", units::count(times - 1, "other place")),
            };
            let note = format!("{before}, as on line {line}{others}{after}");
            self.said.push(note);
        }

        for (name, flag) in self.ignored_expiries {
            let shown = quoted(name.as_bytes());
            let is_word = name.chars().all(|it| it.is_alphanumeric() || it == '_');
            let argument = if is_word { &name } else { &shown };
            self.said.push(format!(
                "ignored the {noun} {shown}; {flag} {argument} makes it the expiry"
            ));
        }

        if !self.ignored.is_empty() {
            let plural = if self.ignored.len() == 1 { "" } else { "s" };
            let names = list(self.ignored.iter().map(String::as_str));
            let more = if self.ignored_more { " and more" } else { "" };
            let note = format!("ignored the {noun}{plural} {names}{more}");
            self.said.push(note);
        }
        self.said
    }
}

/// The first few names, each in quotes.
pub fn list<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let names = names.take(MAX_NAMES).map(|name| quoted(name.as_bytes()));
    names.collect::<Vec<_>>().join(", ")
}

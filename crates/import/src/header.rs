//! Works out, from a table's first lines, its delimiter, its header, and the columns to import.

use super::cells::{BACKSLASH_REMEDY, Cell, Dialect, Splitter, filled};
use super::lines::Line;
use super::notes::{self, Notes, Remark};
use super::{Format, Options, is_named};
use crate::error::{Error, Result};
use skerry_text::quoted;
use skerry_text::units;

/// The most lines with text in them that may stand above a header.
const MAX_TITLE_LINES: usize = 20;

/// How to read a table's rows.
#[derive(Debug)]
pub struct Layout {
    /// Its punctuation.
    pub dialect: Dialect,
    /// How many of the first lines come before the data.
    pub skip: usize,
    /// The index of the keys' column.
    pub key: usize,
    /// The index of the values' column.
    pub value: usize,
    /// The index of the expiries' column.
    pub expiry: Option<usize>,
    /// How many cells a row may fill.
    pub width: usize,
    /// The header's cells, if there is one.
    pub header: Vec<Cell>,
    /// How the first row ends.
    pub ending: &'static str,
}

/// One way to read the lines `start..end` as a row.
struct Candidate {
    dialect: Dialect,
    start: usize,
    end: usize,
    ending: &'static str,
    cells: Vec<Cell>,
}

/// Gives `None` if there is nothing in `head` to read.
pub fn find(
    head: &[Line],
    format: Format,
    options: &Options,
    notes: &mut Notes,
) -> Result<Option<Layout>> {
    let declared = head.first().and_then(declared_delimiter);
    let delimiters = match (options.delimiter.or(declared), format) {
        (Some(delimiter), _) => vec![delimiter],
        (None, Format::Tsv) if options.no_header => vec!['\t'],
        (None, _) => vec![',', ';', '\t', '|'],
    };
    let is_empty = |line: &Line| {
        let is_filler = |it: char| it.is_whitespace() || it == '"' || delimiters.contains(&it);
        line.text.chars().all(is_filler)
    };
    let starts: Vec<usize> = (usize::from(declared.is_some())..head.len())
        .filter(|&start| !is_empty(&head[start]))
        .take(MAX_TITLE_LINES + 1)
        .collect();
    let mut skip_to = |end: usize| {
        let above = &head[usize::from(declared.is_some())..end];
        for line in above
            .iter()
            .filter(|it| !it.text.is_empty() && is_empty(it))
        {
            notes.remark(Remark::EmptyRow, line.number);
        }
    };
    let Some(&first) = starts.first() else {
        skip_to(head.len());
        return Ok(None);
    };

    let readings = |start| {
        let read = move |&delimiter| Candidate::read(head, start, delimiter, options);
        delimiters.iter().map(read)
    };
    if options.no_header {
        skip_to(first);
        let layout = without_header(readings(first).collect(), options)?;
        let delimiter = layout.dialect.delimiter;
        if delimiter != delimiters[0] {
            notes.push(format!(
                "assumed that {delimiter:?} separates cells; --delimiter names another"
            ));
        }
        return Ok(Some(layout));
    }

    let candidates = || starts.iter().flat_map(|&start| readings(start)).flatten();
    let header = choose(candidates(), options).ok_or_else(|| {
        let cause = "the quotes in the header do not pair up; repair them, or pass --no-quoting";
        head[first].position(0).error(cause)
    })?;
    let header = look_below(header, candidates(), options)?;
    skip_to(header.start);

    let titles = starts.iter().filter(|&&start| start < header.start).count();
    if titles > 0 {
        let (titles, line) = (
            units::count(titles as u64, "line"),
            head[header.start].number,
        );
        notes.push(format!("skipped {titles} above the header on line {line}"));
    }
    header.layout(options, notes).map(Some)
}

/// Excel's `sep=;`, which it may have quoted or padded on saving the file again.
fn declared_delimiter(line: &Line) -> Option<char> {
    let (name, rest) = line.text.trim_start_matches('"').split_once('=')?;
    let mut letters = rest.chars();
    let delimiter = letters.next().filter(|&letter| letter != '"')?;
    let is_padding = |letter| letter == delimiter || letter == '"' || letter == ' ';
    (is_named(name, "sep") && letters.all(is_padding)).then_some(delimiter)
}

/// The first row that names both columns. Failing that, the first that looks like a header.
fn choose(candidates: impl Iterator<Item = Candidate>, options: &Options) -> Option<Candidate> {
    let mut likeliest: Option<Candidate> = None;
    for candidate in candidates {
        let has = |column| !candidate.columns(column).is_empty();
        let (key, value) = options.columns();
        let is_by_name = |column: &str| column.parse::<usize>().is_err();
        if has(key) && has(value) && (is_by_name(key) || is_by_name(value)) {
            return Some(candidate);
        }

        let is_better = likeliest.as_ref().is_none_or(|best| {
            let is_settled = best.start != candidate.start && filled(&best.cells) > 1;
            !is_settled && filled(&candidate.cells) > filled(&best.cells)
        });
        if is_better {
            likeliest = Some(candidate);
        }
    }
    likeliest
}

/// A title with a comma in it looks like a header that lacks the key's column.
fn look_below(
    header: Candidate,
    mut candidates: impl Iterator<Item = Candidate>,
    options: &Options,
) -> Result<Candidate> {
    let (key, _) = options.columns();
    let has_key = |row: &Candidate| !row.columns(key).is_empty();
    if has_key(&header) {
        return Ok(header);
    }

    match candidates.find(|row| has_key(row) && filled(&row.cells) > 1) {
        None => Ok(header),
        Some(below) if options.key_column.is_some() => Ok(below),
        // It may as well be a row of data whose key is "key".
        Some(below) => Err(header.cells[0].position.error(format_args!(
            "there is no \"key\" among the columns; name one with --key-column, pass --no-header \
             if this line is data, or `--key-column key` if it is a title above line {}",
            below.cells[0].position.line
        ))),
    }
}

fn without_header(readings: Vec<Result<Candidate>>, options: &Options) -> Result<Layout> {
    let index = |column: Option<&str>, default: usize| {
        let number = column.map_or(Ok(default), |it| it.trim().parse());
        let index = number.ok().and_then(|it| it.checked_sub(1));
        index.ok_or_else(|| Error::input("with --no-header, give columns as numbers from 1"))
    };

    let splits = |reading: &&Candidate| reading.cells.len() > 1;
    let mut splitting = readings.iter().flatten().filter(splits);
    let row = match (splitting.next(), splitting.next()) {
        (Some(row), None) => row,
        (None, _) => readings[0].as_ref().map_err(Error::clone)?,
        (Some(one), Some(other)) => {
            return Err(one.cells[0].position.error(format_args!(
                "cells may be separated by {:?} or by {:?}; say which with --delimiter",
                one.dialect.delimiter, other.dialect.delimiter
            )));
        }
    };

    let width = row.cells.len();
    let expiry = options
        .expiry
        .column()
        .map(|(column, flag)| match index(Some(column), 0)? {
            index if index < width => Ok(index),
            _ => Err(row.cells[0].position.error(format_args!(
                "the first row has no cell {column}; check {flag}"
            ))),
        });
    Ok(Layout {
        dialect: row.dialect,
        skip: row.start,
        key: index(options.key_column.as_deref(), 1)?,
        value: index(options.value_column.as_deref(), 2)?,
        expiry: expiry.transpose()?,
        width,
        header: Vec::new(),
        ending: row.ending,
    })
}

impl Candidate {
    fn read(head: &[Line], start: usize, delimiter: char, options: &Options) -> Result<Self> {
        let dialect = Dialect {
            delimiter,
            quoting: !options.no_quoting,
            trim: options.trim,
            escapes: options.backslash_escapes,
            header_is_quoted: false,
        };
        let mut splitter = Splitter::new(dialect);
        for (index, line) in head.iter().enumerate().skip(start) {
            if let Some(cells) = splitter.push(line)? {
                return Ok(Self {
                    dialect,
                    start,
                    end: index + 1,
                    ending: line.ending,
                    cells,
                });
            }
        }
        let cause = match head[start].text.contains("\\\"") && !dialect.escapes {
            true => format!("a quote on this line is not closed; {BACKSLASH_REMEDY}"),
            false => "a quote on this line is not closed; close it, or pass --no-quoting".into(),
        };
        Err(head[start].position(0).error(cause))
    }

    /// The columns with this name, or else the one with this number.
    fn columns(&self, column: &str) -> Vec<usize> {
        let all = 0..self.cells.len();
        let named: Vec<_> = all
            .clone()
            .filter(|&it| is_named(self.cells[it].name(), column))
            .collect();
        match column.trim().parse::<usize>() {
            Ok(number) if named.is_empty() => all.filter(|index| index + 1 == number).collect(),
            _ => named,
        }
    }

    fn layout(self, options: &Options, notes: &mut Notes) -> Result<Layout> {
        let (key_column, value) = options.columns();
        let key = self.column(key_column, "--key-column", notes)?;
        let expiry = options.expiry.column();
        let expiry = expiry
            .map(|(column, flag)| self.column(column, flag, notes))
            .transpose()?;

        let mut others = (0..self.cells.len()).filter(|&it| it != key && Some(it) != expiry);
        let is_unnamed = options.value_column.is_none() && self.columns(value).is_empty();
        let value = match (others.next(), others.next()) {
            (Some(only), None) if is_unnamed => {
                let name = quoted(self.cells[only].text.trim().as_bytes());
                notes.push(format!("took values from {name}, the only other column"));
                only
            }
            _ => self.column(value, "--value-column", notes)?,
        };

        // Columns that were chosen by number leave nothing to show that the line is not data.
        let is_called = |index: usize, name: &str| {
            name.trim().parse::<usize>().is_err() && is_named(self.cells[index].name(), name)
        };
        let is_certain = is_called(key, key_column) || is_called(key, "key");
        if !is_certain && !is_called(value, options.columns().1) {
            let line = self.cells[0].position.line;
            notes.push(format!(
                "took line {line} as the header; pass --no-header if it is data"
            ));
        }

        let is_quoted = |cell: &Cell| cell.is_quoted || cell.text.is_empty();
        Ok(Layout {
            dialect: Dialect {
                header_is_quoted: self.cells.iter().all(is_quoted),
                ..self.dialect
            },
            skip: self.end,
            key,
            value,
            expiry,
            width: self.cells.len(),
            header: self.cells,
            ending: self.ending,
        })
    }

    fn column(&self, column: &str, flag: &str, notes: &mut Notes) -> Result<usize> {
        match self.columns(column)[..] {
            [index] => {
                let is_another = |it| it != index + 1 && (1..=self.cells.len()).contains(&it);
                if column.trim().parse().is_ok_and(is_another) {
                    notes.push(format!(
                        "took {flag} {column} as the name of column {}, not as a number",
                        index + 1
                    ));
                }
                Ok(index)
            }
            [first, second, ..] => Err(self.cells[second].position.error(format_args!(
                "columns {} and {} are both called \"{column}\"; choose by number with {flag}",
                first + 1,
                second + 1
            ))),
            [] => {
                let names = notes::list(self.cells.iter().map(|cell| cell.text.trim()));
                Err(self.cells[0].position.error(format_args!(
                    "there is no \"{column}\" among the columns [{names}]; name one with {flag}, or \
                     pass --no-header if this line is data"
                )))
            }
        }
    }
}

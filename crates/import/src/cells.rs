//! Splits lines into the cells of a table's row.
//!
//! CSV libraries forgive a stray quote by running rows together, which would store the wrong
//! data without a word. This refuses, and knows where.

use super::lines::Line;
use super::notes::Remark;
use super::{MAX_CELLS, MAX_ROW_BYTES, Position};
use crate::error::Result;

/// What to say where a backslash seems to keep a quote or a delimiter from ending its cell.
pub const BACKSLASH_REMEDY: &str =
    "if a backslash escapes the character after it, pass --backslash-escapes";

/// How a table is punctuated.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    /// What separates cells.
    pub delimiter: char,
    /// Whether a cell that opens with a quote runs to the closing one.
    pub quoting: bool,
    /// Whether spaces around a cell are no part of it.
    pub trim: bool,
    /// Whether a backslash begins an escape.
    pub escapes: bool,
    /// Whether every name in the header is in quotes, which shows that they are no accident.
    pub header_is_quoted: bool,
}

/// One cell's text, without its quotes.
#[derive(Debug)]
pub struct Cell {
    /// The text.
    pub text: String,
    /// Where the cell begins.
    pub position: Position,
    /// Whether quotes were taken off it.
    pub is_quoted: bool,
    /// What there is to say of its escapes.
    pub remark: Option<Remark>,
}

impl Cell {
    fn new(position: Position, is_quoted: bool) -> Self {
        Self {
            text: String::new(),
            position,
            is_quoted,
            remark: None,
        }
    }

    /// The text as the name of a column.
    pub fn name(&self) -> &str {
        // A space or a byte-order mark before a quote keeps it from being read as one.
        let text = self.text.trim_start_matches('\u{feff}');
        text.trim().trim_matches('"')
    }
}

/// Gathers one row after another.
#[derive(Debug)]
pub struct Splitter {
    dialect: Dialect,
    cells: Vec<Cell>,
    /// A quoted cell that an earlier line left open.
    open: Option<Cell>,
    row_bytes: usize,
}

impl Splitter {
    /// Starts between rows.
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            cells: Vec::new(),
            open: None,
            row_bytes: 0,
        }
    }

    /// Takes the next line, and gives the row if it ends there.
    pub fn push(&mut self, line: &Line) -> Result<Option<Vec<Cell>>> {
        self.row_bytes += line.text.len() + line.ending.len();
        if let Some(open) = self
            .open
            .as_ref()
            .filter(|_| self.row_bytes > MAX_ROW_BYTES)
        {
            return Err(open.position.error(format_args!(
                "this quote is not closed within a row's limit of 32 MiB; {}",
                self.remedy(open)
            )));
        }

        let mut rest = line.text.as_str();
        let mut position = line.position(0);
        loop {
            let Some(after) = self.cell(line, rest, position)? else {
                return Ok(None);
            };
            let Some(next) = after.strip_prefix(self.dialect.delimiter) else {
                self.row_bytes = 0;
                return Ok(Some(std::mem::take(&mut self.cells)));
            };

            position.column += rest[..rest.len() - next.len()].chars().count();
            rest = next;
            if self.cells.len() == MAX_CELLS {
                let cause = "the row has more cells than the limit of 16,384; check --delimiter";
                return Err(position.error(cause));
            }
        }
    }

    /// Checks that the file did not end inside a cell.
    pub fn finish(self) -> Result {
        self.open.as_ref().map_or(Ok(()), |open| {
            let cause = format!("this quote is never closed; {}", self.remedy(open));
            Err(open.position.error(cause))
        })
    }

    /// What to do about a quoted cell that does not end as it should.
    fn remedy(&self, cell: &Cell) -> &'static str {
        let has_escape = cell.text.ends_with('\\') || cell.text.contains("\\\"");
        if has_escape && !self.dialect.escapes {
            BACKSLASH_REMEDY
        } else if self.dialect.header_is_quoted {
            // With --no-quoting, every key of this file would keep its quotes.
            "double each quote inside a quoted cell"
        } else {
            "double each quote inside a quoted cell, or pass --no-quoting"
        }
    }

    /// Reads the cell at the start of `rest`. Gives what follows it, unless it is still open.
    fn cell<'a>(
        &mut self,
        line: &Line,
        rest: &'a str,
        position: Position,
    ) -> Result<Option<&'a str>> {
        let delimiter = self.dialect.delimiter;
        let is_padding = |letter| letter == ' ' && letter != delimiter;
        let rest = match self.dialect.trim && self.open.is_none() {
            true => rest.trim_start_matches(is_padding),
            false => rest,
        };

        let (mut cell, inside) = match (self.open.take(), rest.strip_prefix('"')) {
            (Some(open), _) => (open, rest),
            (None, Some(inside)) if self.dialect.quoting => (Cell::new(position, true), inside),
            (None, _) => return Ok(Some(self.plain_cell(rest, position))),
        };

        let Some(after) = self.unquote(inside, &mut cell) else {
            cell.text += line.ending;
            self.open = Some(cell);
            return Ok(None);
        };

        let after = after.trim_start_matches(is_padding);
        if after.is_empty() || after.starts_with(delimiter) {
            self.cells.push(cell);
            Ok(Some(after))
        } else if delimiter == '\t' && cell.position.line == line.number {
            // Many programs write TSV with no quoting, and only they would write this.
            Ok(Some(self.plain_cell(rest, position)))
        } else {
            let opened = cell.position.line;
            let position = line.position(line.text.len() - after.len());
            Err(position.error(format_args!(
                "text follows the end of a quoted cell begun on line {opened}; {}",
                self.remedy(&cell)
            )))
        }
    }

    fn plain_cell<'a>(&mut self, rest: &'a str, position: Position) -> &'a str {
        let mut cell = Cell::new(position, false);
        let after = self.copy_until(self.dialect.delimiter, rest, &mut cell);
        if self.dialect.trim {
            cell.text.truncate(cell.text.trim_end_matches(' ').len());
        }
        self.cells.push(cell);
        after
    }

    /// Adds what precedes the closing quote to `cell`, and gives what follows it, if there is one.
    fn unquote<'a>(&self, mut inside: &'a str, cell: &mut Cell) -> Option<&'a str> {
        loop {
            let after = self.copy_until('"', inside, cell).strip_prefix('"')?;
            let Some(after_doubled) = after.strip_prefix('"') else {
                return Some(after);
            };
            cell.text.push('"');
            inside = after_doubled;
        }
    }

    /// Adds to `cell` what precedes the first `end` that is not escaped, and gives the rest.
    fn copy_until<'a>(&self, end: char, mut rest: &'a str, cell: &mut Cell) -> &'a str {
        loop {
            let stop = match self.dialect.escapes {
                true => rest.find([end, '\\']),
                false => rest.find(end),
            };
            let (text, after) = rest.split_at(stop.unwrap_or(rest.len()));
            cell.text += text;
            let Some(escaped) = after.strip_prefix('\\').filter(|_| end != '\\') else {
                return after;
            };

            let mut letters = escaped.chars();
            let (letter, remark) = match letters.next() {
                Some(letter) if ['"', '\\', self.dialect.delimiter].contains(&letter) => {
                    (letter, None)
                }
                Some('n') => ('\n', Some(Remark::ControlUnescaped)),
                Some('r') => ('\r', Some(Remark::ControlUnescaped)),
                Some('t') => ('\t', Some(Remark::ControlUnescaped)),
                _ => {
                    letters = escaped.chars();
                    ('\\', Some(Remark::UnknownEscape))
                }
            };
            cell.text.push(letter);
            cell.remark = cell.remark.max(remark);
            rest = letters.as_str();
        }
    }
}

/// How many cells hold more than space.
pub fn filled(cells: &[Cell]) -> usize {
    cells.iter().filter(|it| !it.text.trim().is_empty()).count()
}

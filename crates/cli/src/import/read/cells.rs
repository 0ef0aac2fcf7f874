//! Splits lines into the cells of a table's row.
//!
//! CSV libraries forgive a stray quote by running rows together, which would store the wrong
//! data without a word. This refuses, and knows where.

use super::lines::Line;
use super::{MAX_LINE_BYTES, Position};
use crate::error::Result;

/// The most cells in a row, as in a spreadsheet.
const MAX_CELLS: usize = 16_384;

const QUOTING_REMEDY: &str = "double each quote inside a quoted cell, or pass --no-quoting";

/// How a table is punctuated.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    /// What separates cells.
    pub delimiter: char,
    /// Whether a cell that opens with a quote runs to the closing one.
    pub quoting: bool,
    /// Whether spaces around a cell are no part of it.
    pub trim: bool,
    /// How the file's rows end. The same ending inside a cell is read as LF, so that a file gives
    /// the same values after its line endings have been converted.
    pub ending: &'static str,
}

/// One cell's text, without its quotes.
#[derive(Debug)]
pub struct Cell {
    /// The text.
    pub text: String,
    /// Where the cell begins.
    pub position: Position,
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
            .filter(|_| self.row_bytes > MAX_LINE_BYTES)
        {
            return Err(open.position.error(format_args!(
                "this quote is not closed within a row's limit of 32 MiB; {QUOTING_REMEDY}"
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
        self.open.map_or(Ok(()), |open| {
            let cause = format_args!("this quote is never closed; {QUOTING_REMEDY}");
            Err(open.position.error(cause))
        })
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

        let text = String::new();
        let (mut cell, inside) = match (self.open.take(), rest.strip_prefix('"')) {
            (Some(open), _) => (open, rest),
            (None, Some(inside)) if self.dialect.quoting => (Cell { text, position }, inside),
            (None, _) => return Ok(Some(self.plain_cell(rest, position))),
        };

        let Some(after) = unquote(inside, &mut cell.text) else {
            let is_native = line.ending == self.dialect.ending;
            cell.text += if is_native { "\n" } else { line.ending };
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
                "text follows the end of a quoted cell begun on line {opened}; {QUOTING_REMEDY}"
            )))
        }
    }

    fn plain_cell<'a>(&mut self, rest: &'a str, position: Position) -> &'a str {
        let end = rest.find(self.dialect.delimiter).unwrap_or(rest.len());
        let (text, after) = rest.split_at(end);
        let text = match self.dialect.trim {
            true => text.trim_end_matches(' ').to_owned(),
            false => text.to_owned(),
        };
        self.cells.push(Cell { text, position });
        after
    }
}

/// Adds what precedes the closing quote to `text`, and gives what follows it, if there is one.
fn unquote<'a>(mut inside: &'a str, text: &mut String) -> Option<&'a str> {
    while let Some((before, after)) = inside.split_once('"') {
        text.push_str(before);
        let Some(after_doubled) = after.strip_prefix('"') else {
            return Some(after);
        };
        text.push('"');
        inside = after_doubled;
    }
    text.push_str(inside);
    None
}

/// How many cells hold more than space.
pub fn filled(cells: &[Cell]) -> usize {
    cells.iter().filter(|it| !it.text.trim().is_empty()).count()
}

//! CSV and TSV. Cells are text, and are stored as they were typed.

use skerry_command::Expiry;

use super::cells::{BACKSLASH_REMEDY, Cell, Splitter, filled};
use super::header::{self, Layout};
use super::lines::Line;
use super::notes::{Notes, Remark};
use super::{Format, Options, Row, Sink, check_key, check_value, doubts};
use crate::error::Result;

/// How much of a file's start is searched for its header.
const HEAD_LINES: usize = 200;
const HEAD_BYTES: usize = 1 << 20;

/// Gives each row below the header to `sink`.
pub fn read(
    mut lines: impl Iterator<Item = Result<Line>>,
    format: Format,
    options: &Options,
    sink: Sink<'_>,
    notes: &mut Notes,
) -> Result {
    let (head, layout) = loop {
        let head = read_head(&mut lines)?;
        if head.is_empty() {
            return Ok(());
        }
        if let Some(layout) = header::find(&head, format, options, notes)? {
            break (head, layout);
        }
    };
    doubts::about_quotes(&layout.header, &layout, notes);

    let mut splitter = Splitter::new(layout.dialect);
    for line in head.into_iter().skip(layout.skip).map(Ok).chain(lines) {
        let line = line?;
        let Some(cells) = splitter.push(&line)? else {
            continue;
        };
        if filled(&cells) > 0 {
            sink(row(&cells, &layout, options, notes)?)?;
            doubts::about_row(&cells, &line, &layout, notes);
        } else if !line.text.is_empty() {
            notes.remark(Remark::EmptyRow, line.number);
        }
    }
    splitter.finish()
}

fn read_head(lines: &mut impl Iterator<Item = Result<Line>>) -> Result<Vec<Line>> {
    let mut head = Vec::new();
    let mut bytes = 0;
    while head.len() < HEAD_LINES
        && bytes < HEAD_BYTES
        && let Some(line) = lines.next().transpose()?
    {
        bytes += line.text.len();
        head.push(line);
    }
    Ok(head)
}

fn row<'a>(
    cells: &'a [Cell],
    layout: &Layout,
    options: &Options,
    notes: &mut Notes,
) -> Result<Row<'a>> {
    let delimiter = layout.dialect.delimiter;
    let mut surplus = cells.iter().skip(layout.width);
    if let Some(cell) = surplus.find(|cell| !cell.text.trim().is_empty()) {
        let is_escape = |cell: &Cell| !layout.dialect.escapes && cell.text.ends_with('\\');
        let remedy = match cells[..cells.len() - 1].iter().any(is_escape) {
            true => BACKSLASH_REMEDY.to_owned(),
            false => format!("put quotes around a cell that holds {delimiter:?}"),
        };
        return Err(cell.position.error(format_args!(
            "the row has {} cells, but the table has {} columns; {remedy}",
            cells.len(),
            layout.width
        )));
    }

    let cell = |index: usize, what: &str| {
        cells.get(index).ok_or_else(|| {
            cells[cells.len() - 1].position.error(format_args!(
                "the row ends after this cell, but its {what} should be in cell {}; add it, \
                 after a {delimiter:?}, or remove the row",
                index + 1
            ))
        })
    };
    let (key, value) = (cell(layout.key, "key")?, cell(layout.value, "value")?);
    check_key(key.text.as_bytes()).map_err(|cause| key.position.error(cause))?;
    check_value(value.text.as_bytes()).map_err(|cause| value.position.error(cause))?;

    let expiry = match layout.expiry.and_then(|index| cells.get(index)) {
        None => Expiry::Never,
        Some(Cell { text, position, .. }) => {
            let expiry = options.expiry.parse(text, position.line, notes);
            expiry.map_err(|cause| position.error(cause))?
        }
    };
    Ok(Row {
        key: key.text.as_bytes(),
        value: value.text.as_bytes(),
        expiry,
    })
}

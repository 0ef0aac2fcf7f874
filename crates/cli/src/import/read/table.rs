//! CSV and TSV. Cells are text, and are stored as they were typed.

use super::cells::{Cell, Splitter, filled};
use super::header::{self, Layout};
use super::lines::Line;
use super::{Format, Options, Row, Sink, check_key, check_value};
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
    notes: &mut Vec<String>,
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

    let mut splitter = Splitter::new(layout.dialect);
    let (mut first_padded, mut first_keyless) = (None, None);
    for line in head.into_iter().skip(layout.skip).map(Ok).chain(lines) {
        if let Some(cells) = splitter.push(&line?)?.filter(|cells| filled(cells) > 0) {
            sink(row(&cells, &layout)?)?;
            let mut imported = [&cells[layout.key], &cells[layout.value]].into_iter();
            first_padded = first_padded.or_else(|| imported.find_map(padded_line));
            let key = &cells[layout.key];
            first_keyless = first_keyless.or(key.text.is_empty().then_some(key.position.line));
        }
    }

    if let Some(line) = first_padded.filter(|_| !options.trim) {
        notes.push(format!(
            "spaces around cells are kept, as on line {line}; --trim removes them"
        ));
    }
    if let Some(line) = first_keyless {
        notes.push(format!(
            "a row with no key, as on line {line}, is stored under the empty key"
        ));
    }
    splitter.finish()
}

fn padded_line(cell: &Cell) -> Option<u64> {
    (cell.text.starts_with(' ') || cell.text.ends_with(' ')).then_some(cell.position.line)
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

fn row<'a>(cells: &'a [Cell], layout: &Layout) -> Result<Row<'a>> {
    let delimiter = layout.dialect.delimiter;
    let mut surplus = cells.iter().skip(layout.width);
    if let Some(cell) = surplus.find(|cell| !cell.text.trim().is_empty()) {
        return Err(cell.position.error(format_args!(
            "the row has {} cells, but the table has {} columns; put quotes around a cell that \
             holds {delimiter:?}",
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

    Ok(Row {
        key: key.text.as_bytes(),
        value: value.text.as_bytes(),
        expires_at: None,
    })
}

//! Notes where a table's row may not mean what was read from it, and what was left out of it.

use super::cells::Cell;
use super::header::Layout;
use super::is_named;
use super::lines::Line;
use super::notes::{Notes, Remark};

/// Looks over a row that was imported, and which ends on `last`.
pub fn about_row(cells: &[Cell], last: &Line, layout: &Layout, notes: &mut Notes) {
    about_quotes(cells, layout, notes);
    let (key, value) = (&cells[layout.key], &cells[layout.value]);
    let dialect = layout.dialect;
    let mut remark_if = |is_so: bool, remark| {
        if is_so {
            notes.remark(remark, key.position.line);
        }
    };

    let either = |test: fn(&Cell) -> bool| test(key) || test(value);
    let is_padded = either(|cell| cell.text.starts_with(' ') || cell.text.ends_with(' '));
    remark_if(is_padded && !dialect.trim, Remark::Padded);
    remark_if(key.text.is_empty(), Remark::EmptyKey);
    remark_if(keeps_its_quotes(key), Remark::QuotesKept);
    remark_if(is_header(cells, layout), Remark::HeaderAsRow);

    let has_escape = either(|cell| keeps_its_quotes(cell) && cell.text.contains("\\\""));
    let could_unescape = dialect.quoting && !dialect.escapes;
    remark_if(has_escape && could_unescape, Remark::EscapedQuoteKept);
    let is_lone_return = last.ending == "\r" && layout.ending != "\r";
    remark_if(is_lone_return, Remark::LoneReturn);

    for (index, cell) in cells.iter().enumerate() {
        if index == layout.key || index == layout.value {
            if let Some(remark) = cell.remark {
                notes.remark(remark, cell.position.line);
            }
        } else if Some(index) != layout.expiry && !cell.text.trim().is_empty() {
            match layout.header.get(index).map(Cell::name) {
                None | Some("") => notes.ignore_plainly(&(index + 1).to_string()),
                Some(name) => notes.ignore(name, &cell.text),
            }
        }
    }
}

/// A program that writes no quoting may still begin one cell with a quote and end another with one.
pub fn about_quotes(cells: &[Cell], layout: &Layout, notes: &mut Notes) {
    if layout.dialect.header_is_quoted {
        return;
    }

    let delimiter = layout.dialect.delimiter;
    for cell in cells.iter().filter(|cell| cell.is_quoted) {
        let lines = cell.text.split(['\r', '\n']).skip(1);
        let further_lines = lines.filter(|line| !line.is_empty()).count();
        let delimiters = cell.text.matches(delimiter).count();

        // Text of several lines often holds commas, but seldom tabs.
        let has_rows = match delimiters.checked_div(layout.width - 1) {
            None => true,
            Some(_) if delimiter == '\t' => delimiters > 0,
            Some(rows) => rows == further_lines && !cell.text.contains('"'),
        };
        if further_lines > 0 && has_rows {
            notes.remark(Remark::RowsInCell, cell.position.line);
        } else if delimiter == '\t' {
            notes.remark(Remark::QuotesRemoved, cell.position.line);
        }
    }
}

fn keeps_its_quotes(cell: &Cell) -> bool {
    let inside = cell.text.strip_prefix('"');
    !cell.is_quoted && inside.is_some_and(|inside| inside.ends_with('"'))
}

/// Files that were joined end to end have a header at each seam.
fn is_header(cells: &[Cell], layout: &Layout) -> bool {
    let repeats = |index: usize, usual| {
        let name = layout.header.get(index).map_or(usual, Cell::name);
        is_named(cells[index].name(), name)
    };
    repeats(layout.key, "key") && repeats(layout.value, "value")
}

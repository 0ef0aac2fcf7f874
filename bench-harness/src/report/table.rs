//! A table of text, for a terminal or a page.

use std::fmt;

use super::escape;

/// Its first row is the header.
#[derive(Clone)]
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(header: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let mut table = Self(Vec::new());
        table.row(header);
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Into<String>>) {
        self.0.push(cells.into_iter().map(Into::into).collect());
    }

    /// Adds a row of a name and then cells.
    pub fn named_row(&mut self, name: &str, cells: impl IntoIterator<Item = String>) {
        self.row([name.to_owned()].into_iter().chain(cells));
    }

    pub fn html(&self) -> String {
        let rows = self.0.iter().enumerate().map(|(position, row)| {
            let tag = if position == 0 { "th" } else { "td" };
            let cell = |text: &String| format!("<{tag}>{}</{tag}>", escape(text));
            format!("<tr>{}</tr>\n", row.iter().map(cell).collect::<String>())
        });
        format!("<table>\n{}</table>\n", rows.collect::<String>())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            let cells = self.0.iter().filter_map(|row| row.get(column));
            cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
        };
        for row in &self.0 {
            let cells = row.iter().enumerate();
            let line: String = cells
                .map(|(column, cell)| format!("{cell:<0$}   ", width(column)))
                .collect();
            writeln!(formatter, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

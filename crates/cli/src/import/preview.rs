//! The first rows as they were read, which a dry run shows.

use std::fmt::{self, Display};
use std::time::{Duration, UNIX_EPOCH};

use skerry_command::Expiry;
use skerry_import::{LATEST_DATE, Row};
use skerry_text::{quoted, units};

const SHOWN_ROWS: usize = 10;

/// A line for each of the first rows.
#[derive(Debug, Default)]
pub struct Preview {
    lines: Vec<String>,
    more: u64,
}

impl Preview {
    /// Takes the next row.
    pub fn push(&mut self, row: Row<'_>) {
        if self.lines.len() == SHOWN_ROWS {
            self.more += 1;
            return;
        }

        let expiry = match row.expiry {
            Expiry::Never | Expiry::Keep => String::new(),
            Expiry::After(micros) => {
                let ttl = units::duration(Duration::from_micros(micros));
                format!(", expires after {ttl}")
            }
            Expiry::At(time) if time > LATEST_DATE => ", expires after the year 9999".into(),
            Expiry::At(time) => {
                let time = UNIX_EPOCH + Duration::from_micros(time.0);
                format!(", expires at {}", humantime::format_rfc3339_seconds(time))
            }
        };
        let (key, value) = (quoted(row.key), quoted(row.value));
        self.lines.push(format!("{key} = {value}{expiry}"));
    }
}

impl Display for Preview {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for line in &self.lines {
            writeln!(formatter, "{line}")?;
        }
        match self.more {
            0 => Ok(()),
            more => writeln!(formatter, "and {}", units::count(more, "more row")),
        }
    }
}

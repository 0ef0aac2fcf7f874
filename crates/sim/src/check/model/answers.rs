//! Holds what a client heard against what the model would have said.

use skerry_command::{Answer, Failure, Item, Metadata};

use super::Cell;
use super::attempt::Attempt;
use super::timeline::Moment;

/// An [`Answer`] whose times may not be known yet.
pub(super) enum Expected {
    Item(Option<Cell>),
    Metadata(Option<Cell>),
    Written { version: Moment, length: usize },
    Deleted(bool),
    Number(i64),
    Unmet(Option<Moment>),
    Time,
}

impl Attempt<'_> {
    /// Whether an operation can have given `answer`. The times in that are known from then on.
    pub fn gave(&mut self, expected: &Result<Expected, Failure>, answer: &Answer) -> bool {
        let expected = match expected {
            Ok(expected) => expected,
            Err(failure) => return matches!(answer, Answer::Failed(said) if said == failure),
        };
        match (expected, answer) {
            (Expected::Item(None), Answer::Item(None))
            | (Expected::Metadata(None), Answer::Metadata(None)) => true,
            (Expected::Item(Some(cell)), Answer::Item(Some(item))) => self.shows(cell, item),
            (Expected::Metadata(Some(cell)), Answer::Metadata(Some(metadata))) => {
                self.describes(cell, metadata)
            }
            (
                &Expected::Written { version, length },
                &Answer::Written {
                    version: said,
                    length: said_length,
                },
            ) => length == said_length as usize && self.was(Some(version), Some(said)),
            (Expected::Deleted(was_there), Answer::Deleted { existed }) => was_there == existed,
            (Expected::Number(sum), Answer::Number { version, value }) => {
                sum == value && self.was(Some(self.version), Some(*version))
            }
            (Expected::Unmet(moment), Answer::Unmet { version }) => self.was(*moment, *version),
            (Expected::Time, Answer::Time(time)) => {
                let told = self.as_told(self.time);
                self.was(Some(told), Some(*time))
            }
            _ => false,
        }
    }

    pub fn shows(&mut self, cell: &Cell, item: &Item) -> bool {
        cell.value == item.value
            && self.was(Some(cell.version), Some(item.version))
            && self.was(cell.expires, item.expires_at)
    }

    fn describes(&mut self, cell: &Cell, metadata: &Metadata) -> bool {
        let told = self.as_told(self.clock);
        let runs_out = metadata.time_to_live.map(|left| told.plus(left));
        cell.value.len() == metadata.length as usize
            && self.was(Some(cell.version), Some(metadata.version))
            && self.was(cell.expires, metadata.expires_at)
            && self.was(runs_out, metadata.expires_at)
    }
}

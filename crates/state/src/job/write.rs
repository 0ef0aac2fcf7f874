//! The one way that the store changes: a sync, a removal or an installation, as a single
//! ingestion. A crash leaves all of it or none.

use std::collections::BTreeMap;
use std::iter;
use std::sync::Arc;

use bytes::Bytes;
use skerry_paxos::Slot;
use skerry_router::{GroupId, NamespaceId, Span};

use super::{Sizing, Tally};
use crate::buffer::{self, Layer};
use crate::row::{self, Kind};
use crate::{DirectoryRows, Edits, Opened, Result, Row, Staged, Store, View, merge};

#[derive(Default)]
pub(crate) struct Write {
    pub parts: Vec<Part>,
    /// Groups whose own rows go.
    pub removed: Vec<GroupId>,
    /// Spans whose rows go, whether they are stored or among the parts.
    pub cleared: Vec<Span>,
    /// Rows that are written even within `cleared`.
    pub staged: Option<Staged>,
    pub log_mark: u64,
    /// The engine asked for it, and so expects a report even if there are no parts.
    pub requested: bool,
}

/// One group's share of a write.
pub(crate) struct Part {
    pub group: GroupId,
    pub span: Span,
    pub applied: Slot,
    /// The value of the group's row.
    pub state: Bytes,
    /// After a split they hold the child's rows too.
    pub layers: Vec<Arc<Layer>>,
    pub sizing: Sizing,
    /// What to report, if this write makes the group.
    pub opened: Option<Opened>,
}

pub(crate) struct Written {
    pub parts: Vec<(Part, Tally)>,
    pub removed: Vec<GroupId>,
    /// The store just after the write.
    pub frozen: Arc<dyn View>,
    /// Every row of the directory, if this write made it.
    pub directory: Option<DirectoryRows>,
    pub requested: bool,
}

impl Write {
    pub fn run(mut self, store: &dyn Store) -> Result<Written> {
        self.parts
            .sort_by(|one, other| one.span.start.cmp(&other.span.start));
        self.cleared
            .sort_by(|one, other| one.start.cmp(&other.start));

        let tallies = self.tallies(store)?;
        if !self.parts.is_empty() || !self.removed.is_empty() {
            let mut staged = self.staged.take();
            let mut edits = self.spanned_edits(store);
            if let Some(staged) = &mut staged {
                edits = merge::overlay(merge::writing(staged.rows()?), edits);
            }
            store.ingest(Box::new(self.own_edits(&tallies).chain(edits)))?;
        }

        let mut opened = self.parts.iter().filter(|part| part.opened.is_some());
        let makes_directory = opened.any(|part| part.group == GroupId::DIRECTORY);
        Ok(Written {
            parts: self.parts.into_iter().zip(tallies).collect(),
            removed: self.removed,
            frozen: store.freeze(),
            directory: makes_directory.then(|| directory_rows(store)).transpose()?,
            requested: self.requested,
        })
    }

    fn tallies(&self, store: &dyn View) -> Result<Vec<Tally>> {
        // The rows of a new child are still in the layers of its parent.
        let divided = |part: &&Part| matches!(part.sizing, Sizing::Guess(_));
        let parents = self.parts.iter().filter(divided);
        let shared: Vec<_> = parents.flat_map(|part| part.layers.clone()).collect();

        let tally = |part: &Part| {
            let layers = if divided(&part) {
                &shared
            } else {
                &part.layers
            };
            Tally::after(store, part.group, &part.span, layers, part.sizing)
        };
        self.parts.iter().map(tally).collect()
    }

    /// The edits to the marker and to the rows of the groups themselves.
    fn own_edits(&self, tallies: &[Tally]) -> Edits<'static> {
        let (marker, mark) = row::marker(self.log_mark);
        let mut edits = BTreeMap::from([(marker, Some(mark))]);

        for &group in &self.removed {
            edits.insert(Kind::Group.of_group(group), None);
            edits.insert(Kind::Tally.of_group(group), None);
        }
        for (part, tally) in self.parts.iter().zip(tallies) {
            edits.insert(Kind::Group.of_group(part.group), Some(part.state.clone()));
            edits.insert(Kind::Tally.of_group(part.group), Some(row::encode(tally)));
        }
        Box::new(edits.into_iter().map(Ok))
    }

    /// The edits to data and expiry rows. No two parts have layers that overlap.
    fn spanned_edits<'a>(&'a self, store: &'a dyn View) -> Edits<'a> {
        let buffered = Kind::SPANNED.into_iter().flat_map(move |kind| {
            let parts = self.parts.iter();
            parts.flat_map(move |part| buffer::edits(&part.layers, &kind.all()))
        });
        if self.cleared.is_empty() {
            return Box::new(buffered);
        }

        let is_cleared = |key: &[u8]| self.cleared.iter().any(|span| row::is_within(key, span));
        let kept = buffered.filter(move |edit| !matches!(edit, Ok((key, _)) if is_cleared(key)));
        merge::overlay(Box::new(kept), self.clearing_edits(store))
    }

    fn clearing_edits<'a>(&'a self, store: &'a dyn View) -> Edits<'a> {
        // The spans may overlap, as a replica's old span and its snapshot's do.
        let mut disjoint: Vec<Span> = Vec::new();
        for span in &self.cleared {
            match disjoint.last_mut() {
                Some(last) if span.start <= last.end => {
                    last.end = (&last.end).max(&span.end).clone();
                }
                _ => disjoint.push(span.clone()),
            }
        }

        let spans = Kind::SPANNED.into_iter().zip(iter::repeat(disjoint));
        let ranges =
            spans.flat_map(|(kind, spans)| spans.into_iter().map(move |span| kind.of_span(&span)));
        Box::new(ranges.flat_map(move |range| merge::deleting(store.range(range))))
    }
}

/// Every stored row of the directory.
pub(crate) fn directory_rows(store: &dyn View) -> Result<DirectoryRows> {
    let span = Span::of_namespace(NamespaceId::DIRECTORY);
    let rows = store.range(Kind::Data.of_span(&span)).map(|found| {
        let (key, value) = found?;
        let item = row::decode_item(value, store)?;
        Ok(Row {
            key: row::storage_key(&key),
            value: Some((item.value, item.version)),
        })
    });
    Ok(DirectoryRows {
        complete: true,
        rows: rows.collect::<Result<_>>()?,
    })
}

//! The one way that the store changes: a sync, a removal or an installation, as a single
//! ingestion. A crash leaves all of it or none.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use skerry_paxos::Slot;
use skerry_router::{GroupId, NamespaceId, Span};

use super::{Sizing, Tally};
use crate::area::Area;
use crate::buffer::{self, Frozen};
use crate::layer::Layer;
use crate::row::{self, Kind};
use crate::{DirectoryRows, Edits, Opened, Result, Row, RowKey, Staged, Store, View, merge};

#[derive(Default)]
pub(crate) struct Write {
    pub parts: Vec<Part>,
    /// Groups whose own rows go.
    pub removed: Vec<GroupId>,
    /// Spans whose rows go, whether they are stored or among the parts.
    pub cleared: Vec<(Area, Span)>,
    /// Groups whose stored sessions and history go.
    pub evicted: Vec<(Area, GroupId)>,
    /// Rows that are written even within `cleared`.
    pub staged: Option<(Area, Staged)>,
    pub log_mark: u64,
    /// The engine asked for it, and so expects a report even if there are no parts.
    pub requested: bool,
}

/// One group's share of a write.
pub(crate) struct Part {
    pub group: GroupId,
    pub area: Area,
    pub span: Span,
    pub applied: Slot,
    /// The value of the group's row.
    pub state: Bytes,
    /// After a split they hold the child's rows too.
    pub layers: Vec<Arc<Layer>>,
    /// The id and the rows of the parent whose history it starts with.
    pub inherited: Option<(GroupId, Frozen)>,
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

        let tallies = self.tallies(store)?;
        if !self.parts.is_empty() || !self.removed.is_empty() {
            let mut staged = self.staged.take();
            while let Err(error) = self.ingest(store, &tallies, &mut staged) {
                if !error.is_disk_full() {
                    return Err(error);
                }
                store.make_room();
            }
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

    fn ingest(
        &self,
        store: &dyn Store,
        tallies: &[Tally],
        staged: &mut Option<(Area, Staged)>,
    ) -> Result<()> {
        let areas = BTreeSet::from_iter(self.parts.iter().map(|part| part.area));
        let edits_of = |area: Area| area.place(self.buffered_edits(area));
        let mut edits: Edits<'_> = Box::new(areas.into_iter().flat_map(edits_of));
        if let Some((area, staged)) = staged {
            edits = merge::overlay(area.place(merge::writing(staged.rows()?)), edits);
        }
        let edits = Box::new(self.own_edits(tallies).chain(edits));
        store.ingest(&self.cleared_ranges(), edits)
    }

    fn tallies(&self, store: &dyn View) -> Result<Vec<Tally>> {
        // The rows of a new child are still in the layers of its parent.
        let divided = |part: &&Part| matches!(part.sizing, Sizing::Guess(_));
        let mut shared: BTreeMap<Area, Vec<Arc<Layer>>> = BTreeMap::new();
        for part in self.parts.iter().filter(divided) {
            let layers = part.layers.iter().cloned();
            shared.entry(part.area).or_default().extend(layers);
        }

        let tally = |part: &Part| {
            let layers = if divided(&part) {
                &shared[&part.area]
            } else {
                &part.layers
            };
            Tally::after(store, part, layers)
        };
        self.parts.iter().map(tally).collect()
    }

    /// The edits to the marker and to the rows of the groups themselves.
    fn own_edits(&self, tallies: &[Tally]) -> Edits<'static> {
        let (marker, mark) = row::marker(self.log_mark);
        let mut edits = BTreeMap::from([(marker, Some(mark))]);

        for &group in &self.removed {
            edits.insert(Kind::GroupState.of_group(group), None);
            edits.insert(Kind::Tally.of_group(group), None);
        }
        for (part, tally) in self.parts.iter().zip(tallies) {
            edits.insert(
                Kind::GroupState.of_group(part.group),
                Some(part.state.clone()),
            );
            edits.insert(Kind::Tally.of_group(part.group), Some(row::encode(tally)));
        }
        Box::new(edits.into_iter().map(Ok))
    }

    /// The edits to an area's rows. No two of its parts have layers that overlap.
    fn buffered_edits(&self, area: Area) -> Edits<'_> {
        let parts = move || self.parts.iter().filter(move |part| part.area == area);
        let of_kind = |kind: Kind| move |part| layered(part, kind);
        let mut spanned: Edits<'_> =
            Box::new((Kind::SPANNED.into_iter()).flat_map(move |it| parts().flat_map(of_kind(it))));

        let cleared = Vec::from_iter(self.cleared.iter().filter(|it| it.0 == area));
        if !cleared.is_empty() {
            let is_cleared = move |key: &[u8]| cleared.iter().any(|it| row::is_within(key, &it.1));
            spanned =
                Box::new(spanned.filter(move |it| !matches!(it, Ok((key, _)) if is_cleared(key))));
        }

        let mut by_id = Vec::from_iter(parts());
        by_id.sort_by_key(|part| part.group);
        let sessions = by_id.clone().into_iter().flat_map(of_kind(Kind::Session));
        Box::new(
            spanned
                .chain(sessions)
                .chain(by_id.into_iter().flat_map(history)),
        )
    }

    /// The keys that go from the store, in order.
    fn cleared_ranges(&self) -> Vec<Range<RowKey>> {
        let spanned = self
            .cleared
            .iter()
            .flat_map(|(area, span)| Kind::SPANNED.map(|kind| area.range(kind.of_span(span))));
        let evicted = self.evicted.iter();
        let own = evicted.flat_map(|&(area, group)| {
            [row::session_keys(group), row::all_history_keys(group)].map(|keys| area.range(keys))
        });
        let mut ranges = Vec::from_iter(spanned.chain(own).filter(|it| !it.is_empty()));
        ranges.sort_by(|one, other| one.start.cmp(&other.start));

        // They may overlap, as a replica's old span and its snapshot's do.
        ranges.dedup_by(|next, last| {
            let adjoins = next.start <= last.end;
            if adjoins && last.end < next.end {
                last.end = next.end.clone();
            }
            adjoins
        });
        ranges
    }
}

fn layered(part: &Part, kind: Kind) -> Edits<'_> {
    buffer::edits(&part.layers, &kind.all())
}

/// A new child has applied nothing, so it has no history but its parent's.
fn history(part: &Part) -> Edits<'_> {
    let Some((parent, rows)) = &part.inherited else {
        return layered(part, Kind::History);
    };
    let copy = |(key, value): (RowKey, Bytes)| {
        (
            row::history_key(part.group, row::history_time(&key)),
            Some(value),
        )
    };
    Box::new(
        rows.range(row::all_history_keys(*parent))
            .map(move |it| it.map(copy)),
    )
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

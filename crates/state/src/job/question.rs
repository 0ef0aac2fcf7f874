//! The reads that may be slow, and so are not made by the thread that applies.

use std::ops::Range;

use skerry_command::history::{Changes, ReadChanges};
use skerry_command::{Action, Outcome, Scan};
use skerry_router::{GroupId, Key, Span};
use xxhash_rust::xxh3::Xxh3Default;

use crate::buffer::Frozen;
use crate::group::{Pin, best_cut};
use crate::layer::ROW_OVERHEAD;
use crate::row::{self, Kind};
use crate::scope::Visibility;
use crate::{Result, RowKey, View, changes, scan};

/// The memory of a page that waits to be read, for which so many buffered edits have been copied.
pub(crate) fn page_charge(copied: usize) -> usize {
    const PAGE_OVERHEAD: usize = 1024;
    PAGE_OVERHEAD + copied * ROW_OVERHEAD
}

pub(crate) enum Question {
    Hash(Pin),
    /// Where a split would halve the data.
    Midpoint(Frozen, Span),
    Page(PageRead),
    Changes(ChangesRead),
}

pub(crate) struct PageRead {
    pub group: GroupId,
    pub rows: Frozen,
    /// The keys that `rows` can answer for.
    pub span: Span,
    pub scan: Box<Scan>,
    pub most_rows: usize,
    pub visibility: Visibility,
    pub stale: bool,
    /// The memory that it holds.
    pub charge: usize,
}

/// A page of changes that begins before the newest rows.
pub(crate) struct ChangesRead {
    pub rows: Frozen,
    pub range: Range<RowKey>,
    pub read: Box<ReadChanges>,
    /// It has no events yet.
    pub page: Changes,
    pub page_bytes: usize,
    pub copied: usize,
}

pub(crate) enum Answer {
    Outcome(Outcome),
    /// See [`Report::NeedsLog`](crate::Report::NeedsLog).
    NeedsLog(GroupId, Action),
}

impl Question {
    pub fn charge(&self) -> usize {
        match self {
            Self::Page(read) => read.charge,
            Self::Changes(read) => page_charge(read.copied),
            Self::Hash(_) | Self::Midpoint(..) => 0,
        }
    }

    pub fn answer(self) -> Result<Answer> {
        Ok(Answer::Outcome(match self {
            Self::Hash(pin) => Outcome::Hash(hash(&pin)?),
            Self::Midpoint(rows, span) => Outcome::Midpoint(midpoint(&rows, &span)?),
            Self::Page(read) => return read.answer(),
            Self::Changes(mut it) => {
                let rows = it.rows.range(it.range);
                changes::fill(&mut it.page, &it.read, rows, &it.rows, it.page_bytes)?;
                Outcome::Changes(Box::new(it.page))
            }
        }))
    }
}

impl PageRead {
    fn answer(mut self) -> Result<Answer> {
        let (rows, scan) = (&self.rows, &self.scan);
        let entries = rows.entries(scan::rows_of(&self.span, scan));
        let page = scan::page(
            entries,
            rows,
            &self.span,
            scan,
            self.most_rows,
            &mut self.visibility,
        )?;
        Ok(match self.visibility.ahead_of_log && !self.stale {
            true => Answer::NeedsLog(self.group, Action::Scan(self.scan)),
            false => Answer::Outcome(Outcome::Page(Box::new(page))),
        })
    }
}

/// Covers all that a snapshot would hold.
pub(crate) fn hash(pin: &Pin) -> Result<u128> {
    let mut hasher = Xxh3Default::new();
    hasher.update(&pin.seed.to_le_bytes());

    let spanned = Kind::SPANNED.map(|kind| kind.of_span(&pin.span));
    let own = [
        row::session_keys(pin.group),
        row::all_history_keys(pin.group),
    ];
    for range in spanned.into_iter().chain(own) {
        for found in pin.rows.range(range) {
            let (key, value) = found?;
            for field in [&key[..], &value] {
                hasher.update(&(field.len() as u64).to_le_bytes());
                hasher.update(field);
            }
        }
    }
    Ok(hasher.digest128())
}

fn midpoint(rows: &Frozen, span: &Span) -> Result<Option<Key>> {
    let weights = || {
        rows.range(Kind::Data.of_span(span)).map(|found| {
            found.map(|(key, value)| (row::storage_key(&key), (key.len() + value.len()) as u64))
        })
    };
    let total = weights()
        .map(|weighted| Ok(weighted?.1))
        .sum::<Result<_>>()?;
    Ok(best_cut(span, total, weights())?.map(|(at, _)| at))
}

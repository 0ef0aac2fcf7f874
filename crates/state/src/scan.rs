//! Reads one page of a walk, looking at a bounded number of rows.

use bytes::Bytes;
use skerry_command::{Page, Scan, limits};
use skerry_router::{Key, Span};

use crate::row::{self, Kind};
use crate::scope::Visibility;
use crate::{Result, View};

/// A page ends after looking at this much, whether or not it kept any of it.
const EXAMINED_BYTES: usize = 16 << 20;
/// What an item takes beside its key and value.
const ITEM_OVERHEAD: usize = 32;

/// The first page of `scan`, which must begin within `owned`.
pub(crate) fn page(
    rows: &dyn View,
    owned: &Span,
    scan: &Scan,
    most_rows: usize,
    visibility: &mut Visibility,
) -> Result<Page> {
    let goes_on = owned.end < scan.span.end;
    let end = if goes_on { &owned.end } else { &scan.span.end };
    let mut page = Page {
        resume: goes_on.then(|| end.clone()),
        time: visibility.time,
        ..Page::default()
    };

    let (mut examined_bytes, mut kept_bytes) = (0, 0);
    let range = Kind::Data.of_key(&scan.span.start)..Kind::Data.of_key(end);
    for (examined, found) in rows.range(range).enumerate() {
        let (key, value) = found?;
        let key = row::storage_key(&key);

        let is_full = page.count >= u64::from(scan.limit)
            || page.items.len() >= limits::PAGE_ITEMS as usize
            || kept_bytes >= limits::PAGE_BYTES
            || examined >= most_rows
            || examined_bytes >= EXAMINED_BYTES;
        if is_full {
            page.resume = Some(key);
            break;
        }

        examined_bytes += key.as_bytes().len() + value.len();
        kept_bytes += consider(&mut page, scan, key, value, rows, visibility)?;
    }
    Ok(page)
}

/// Adds a row to the page if it belongs there, and gives how much the page grew.
fn consider(
    page: &mut Page,
    scan: &Scan,
    key: Key,
    value: Bytes,
    rows: &dyn View,
    visibility: &mut Visibility,
) -> Result<usize> {
    let mut item = row::decode_item(value, rows)?;
    if !scan.matches(key.user_key()) || !visibility.shows(&item) {
        return Ok(0);
    }

    page.count += 1;
    if scan.count_only {
        return Ok(0);
    }
    if scan.keys_only {
        item.value = Bytes::new();
    }
    let size = ITEM_OVERHEAD + key.as_bytes().len() + item.value.len();
    page.items.push((key, item));
    Ok(size)
}

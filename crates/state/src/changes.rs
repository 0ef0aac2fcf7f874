//! The events in a history row, and reading one page of them.

use bytes::Bytes;
use skerry_command::Timestamp;
use skerry_command::history::{Changes, Event, EventKind, ReadChanges};
use skerry_router::Key;

use crate::{Result, Rows, View, row};

/// A page ends after looking at this much, whether or not it kept any of it.
const EXAMINED_BYTES: usize = 4 << 20;

/// An [`Event`] where it lies in a row, so that one which no watcher wants is not copied.
type Stored<'a> = (
    Timestamp,
    &'a [u8],
    EventKind,
    &'a [u8],
    Timestamp,
    Option<Timestamp>,
);

/// Adds an event to a row in the making.
pub(crate) fn append(row: &mut Vec<u8>, event: &Event) {
    if row.is_empty() {
        row.extend_from_slice(&row::encode(&()));
    }
    postcard::to_io(event, row).expect("writing to memory cannot fail");
}

/// Each event of a row. `None` stands for bytes that cannot be read.
fn events_in(row: &[u8]) -> impl Iterator<Item = Option<Stored<'_>>> {
    let mut rest = row.get(1..).unwrap_or_default();
    std::iter::from_fn(move || {
        let bytes = Some(std::mem::take(&mut rest)).filter(|it| !it.is_empty())?;
        Some(postcard::take_from_bytes(bytes).ok().map(|(event, after)| {
            rest = after;
            event
        }))
    })
}

pub(crate) fn is_readable(row: &[u8]) -> bool {
    row::try_decode::<()>(row).is_some() && events_in(row).all(|event| event.is_some())
}

/// Fills a page that has no events from `rows`, which are those after the read's time. The page's own
/// time is lowered if they do not all fit in `page_bytes`.
pub(crate) fn fill(
    page: &mut Changes,
    read: &ReadChanges,
    rows: Rows<'_>,
    source: &dyn View,
    page_bytes: usize,
) -> Result<()> {
    let Some(span) = page.span.intersection(&read.keys.span) else {
        return Ok(());
    };
    let bounds = span.start.as_bytes()..span.end.as_bytes();

    let (mut examined, mut kept) = (0, 0);
    for found in rows {
        let (row_key, row) = found?;
        for stored in events_in(&row) {
            let (time, key, kind, value, version, expires_at) =
                stored.ok_or_else(|| row::unreadable(source))?;
            // After a split, each half's rows still hold the other's events.
            if Some(time) <= read.after || !bounds.contains(&key) {
                continue;
            }
            let key = Key::from_bytes(Bytes::copy_from_slice(key));
            if read.keys.matches(key.user_key()) {
                let event = Event {
                    time,
                    key,
                    kind,
                    value: Bytes::copy_from_slice(value),
                    version,
                    expires_at,
                };
                kept += event.size();
                page.events.push(event);
            }
        }

        examined += row.len();
        if kept >= page_bytes || examined >= EXAMINED_BYTES {
            (page.time, page.slot) = (row::history_time(&row_key), None);
            break;
        }
    }
    Ok(())
}

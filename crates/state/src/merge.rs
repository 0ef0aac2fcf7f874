//! Lays sorted runs of edits over one another.

use std::cmp::Ordering;
use std::iter::{self, Peekable};

use crate::{Edits, Rows};

/// Every edit of both runs in order. Where both edit a row, `newer` wins.
pub(crate) fn overlay<'a>(newer: Edits<'a>, older: Edits<'a>) -> Edits<'a> {
    let (mut newer, mut older) = (newer.peekable(), older.peekable());
    Box::new(iter::from_fn(move || match order(&mut newer, &mut older) {
        Ordering::Less => newer.next(),
        Ordering::Greater => older.next(),
        Ordering::Equal => {
            older.next();
            newer.next()
        }
    }))
}

/// Which run comes next. An error comes at once, so that no row hides behind it.
fn order(newer: &mut Peekable<Edits<'_>>, older: &mut Peekable<Edits<'_>>) -> Ordering {
    match (newer.peek(), older.peek()) {
        (Some(Ok((new, _))), Some(Ok((old, _)))) => new.cmp(old),
        (Some(Err(_)), _) | (_, None) => Ordering::Less,
        (_, Some(Err(_))) | (None, _) => Ordering::Greater,
    }
}

/// The edits that would write these rows.
pub(crate) fn writing(rows: Rows<'_>) -> Edits<'_> {
    Box::new(rows.map(|row| row.map(|(key, value)| (key, Some(value)))))
}

/// The edits that would delete these rows.
pub(crate) fn deleting(rows: Rows<'_>) -> Edits<'_> {
    Box::new(rows.map(|row| row.map(|(key, _)| (key, None))))
}

/// The rows that these edits leave.
pub(crate) fn surviving(edits: Edits<'_>) -> Rows<'_> {
    Box::new(edits.filter_map(|edit| match edit {
        Ok((key, value)) => value.map(|value| Ok((key, value))),
        Err(error) => Some(Err(error)),
    }))
}

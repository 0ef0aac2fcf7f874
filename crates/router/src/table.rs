//! A cache of routes that never goes back.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use crate::{Key, Route, Span};

/// For each key, the newest route seen that holds it.
///
/// A newer route hides only the part of an older one that it overlaps. After half of a split has
/// been heard of, the other half thus still leads to the parent's nodes, which know more.
#[derive(Clone, Debug, Default)]
pub struct RouteTable {
    /// By first key. Pieces never overlap.
    pieces: BTreeMap<Key, Piece>,
}

#[derive(Clone, Debug)]
struct Piece {
    end: Key,
    route: Arc<Route>,
}

impl RouteTable {
    /// The newest route known for `key`.
    pub fn find(&self, key: &Key) -> Option<&Arc<Route>> {
        let (_, piece) = self.pieces.range::<Key, _>(..=key).next_back()?;
        (*key < piece.end).then_some(&piece.route)
    }

    /// The known parts of the keyspace in order, each with its newest route.
    pub fn iter(&self) -> impl Iterator<Item = (Span, &Arc<Route>)> {
        self.pieces.iter().map(|(start, piece)| {
            (
                Span {
                    start: start.clone(),
                    end: piece.end.clone(),
                },
                &piece.route,
            )
        })
    }

    /// Takes `route` for the keys that have no route as new. Says whether there were any.
    pub fn learn(&mut self, route: Route) -> bool {
        let Span { start, end } = route.span.clone();
        if start >= end {
            return false;
        }
        let route = Arc::new(route);

        let mut taken = Vec::new();
        let mut from = start.clone();
        for (piece_start, piece) in self.overlapping(&start, &end) {
            if piece.route.generation >= route.generation {
                taken.push(Span {
                    start: from,
                    end: piece_start.clone(),
                });
                from = piece.end.clone();
            }
        }
        taken.push(Span { start: from, end });
        taken.retain(|span| !span.is_empty());

        for span in &taken {
            self.forget(span);
            let piece = Piece {
                end: span.end.clone(),
                route: Arc::clone(&route),
            };
            self.pieces.insert(span.start.clone(), piece);
        }
        !taken.is_empty()
    }

    /// Forgets what is known of `span`, as when its namespace is dropped.
    pub fn forget(&mut self, span: &Span) {
        if span.is_empty() {
            return;
        }
        let overlapping = self.overlapping(&span.start, &span.end);
        let cut: Vec<(Key, Piece)> = overlapping
            .map(|(start, piece)| (start.clone(), piece.clone()))
            .collect();

        for (start, piece) in cut {
            self.pieces.remove(&start);
            if start < span.start {
                let before = Piece {
                    end: span.start.clone(),
                    route: Arc::clone(&piece.route),
                };
                self.pieces.insert(start, before);
            }
            if span.end < piece.end {
                self.pieces.insert(span.end.clone(), piece);
            }
        }
    }

    fn overlapping<'a>(
        &'a self,
        start: &'a Key,
        end: &'a Key,
    ) -> impl Iterator<Item = (&'a Key, &'a Piece)> {
        let first = self.pieces.range::<Key, _>(..=start).next_back();
        let rest = self
            .pieces
            .range::<Key, _>((Bound::Excluded(start), Bound::Excluded(end)));
        first
            .filter(|(_, piece)| *start < piece.end)
            .into_iter()
            .chain(rest)
    }
}

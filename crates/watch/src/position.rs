//! How far a watcher has come in each span, and that as a token.
//!
//! It names no group, slot or node, so it holds across failovers, moves, splits and restarts.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use skerry_command::{Scan, Timestamp};
use skerry_router::{Key, Span};
use xxhash_rust::xxh3::xxh3_64;

use crate::WatchError;

const TOKEN_FORMAT: u8 = 1;
const CHECKSUM_BYTES: usize = 4;

/// A place in one group's history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    /// Every change up to this time has been seen.
    pub time: Timestamp,
    /// Rises when the group is recovered, after which its times may mean other changes.
    pub epoch: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    /// Each holds from its key up to the next. The first is at the start of the watched span.
    places: BTreeMap<Key, Place>,
    end: Key,
    /// The first key whose present value has yet to be listed.
    pub unlisted: Option<Key>,
}

/// The format, the cluster, the filter, the end, the first unlisted key, and each place: how many bytes
/// its key shares with the one before, the rest of its key, its time less the one before, and its epoch.
type Token = (
    u8,
    u128,
    Filter,
    Key,
    Option<Key>,
    Vec<(usize, Vec<u8>, i64, u64)>,
);

/// A watch's prefix and bounds. In a hashed namespace its span does not show them.
type Filter = (Vec<u8>, Vec<u8>, Option<Vec<u8>>);

fn filter_of(keys: &Scan) -> Filter {
    match keys.span.namespace().is_hashed() {
        true => (
            keys.prefix.to_vec(),
            keys.from.to_vec(),
            keys.to.as_deref().map(Vec::from),
        ),
        false => Filter::default(),
    }
}

/// Whether a filter passes all of some keys. Otherwise their watcher would lack the initial ones.
fn passes((prefix, from, to): &Filter, keys: &Scan) -> bool {
    let (first, end) = match keys.only_key() {
        Some(key) => (key.user_key(), Some(keys.span.end.user_key())),
        None => (&keys.from[..], keys.to.as_deref()),
    };
    let shared = keys.only_key().map_or(&keys.prefix[..], Key::user_key);
    // Every key that has the prefix comes before a bound that is above it and does not begin with it.
    let ends_by =
        |to: &[u8]| end.is_some_and(|end| end <= to) || (shared < to && !to.starts_with(shared));
    shared.starts_with(prefix)
        && &from[..] <= first.max(shared)
        && to.as_deref().is_none_or(ends_by)
}

impl Position {
    /// A position before all time.
    pub fn new(span: &Span) -> Self {
        Self {
            places: BTreeMap::from([(span.start.clone(), Place::default())]),
            end: span.end.clone(),
            unlisted: None,
        }
    }

    pub fn at(&self, key: &Key) -> Place {
        let holder = self.places.range::<Key, _>(..=key).next_back();
        *holder.expect("the key is watched").1
    }

    /// The places within a span that holds some key.
    pub fn within(&self, span: &Span) -> impl Iterator<Item = Place> {
        let inside = self.places.range::<Key, _>(&span.start..&span.end);
        inside
            .map(|(_, place)| *place)
            .chain([self.at(&span.start)])
    }

    /// Moves every place within a span on to `to`, unless it is further.
    pub fn advance(&mut self, span: &Span, to: Place) {
        for bound in [&span.start, &span.end] {
            if *bound < self.end && !self.places.contains_key(bound) {
                self.places.insert(bound.clone(), self.at(bound));
            }
        }

        let (mut previous, mut needless) = (None, Vec::new());
        for (start, place) in self.places.range_mut::<Key, _>(&span.start..&span.end) {
            if place.time < to.time {
                *place = to;
            }
            if previous.replace(*place) == Some(*place) {
                needless.push(start.clone());
            }
        }
        for start in needless {
            self.places.remove(&start);
        }
    }

    pub fn token(&self, cluster: u128, keys: &Scan) -> String {
        let mut before: (&[u8], Timestamp) = (&[], Timestamp(0));
        let places = self.places.iter().map(|(start, place)| {
            let (key, time) = std::mem::replace(&mut before, (start.as_bytes(), place.time));
            let shared = key
                .iter()
                .zip(start.as_bytes())
                .take_while(|(a, b)| a == b)
                .count();
            let step = place.time.0.wrapping_sub(time.0).cast_signed();
            (
                shared,
                start.as_bytes()[shared..].to_vec(),
                step,
                place.epoch,
            )
        });
        let (end, unlisted) = (self.end.clone(), self.unlisted.clone());
        let token: Token = (
            TOKEN_FORMAT,
            cluster,
            filter_of(keys),
            end,
            unlisted,
            places.collect(),
        );

        let mut bytes = postcard::to_stdvec(&token).expect("writing to memory cannot fail");
        bytes.extend(checksum(&bytes));
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    /// The position that a token gives a watch of some keys.
    pub fn from_token(token: &str, cluster: u128, keys: &Scan) -> Result<Self, WatchError> {
        let span = &keys.span;
        let (its_cluster, filter, whole) = decode(token).ok_or(WatchError::MalformedToken)?;
        let (start, _) = whole
            .places
            .first_key_value()
            .ok_or(WatchError::MalformedToken)?;
        if its_cluster != cluster {
            return Err(WatchError::OtherCluster);
        }
        if start.namespace() != span.namespace() {
            return Err(WatchError::OtherNamespace);
        }
        if span.start < *start || whole.end < span.end || !passes(&filter, keys) {
            return Err(WatchError::OtherKeys);
        }

        let first = (span.start.clone(), whole.at(&span.start));
        let inside = whole
            .places
            .into_iter()
            .filter(|(start, _)| span.contains(start));
        let unlisted = whole.unlisted.map(|key| key.max(span.start.clone()));
        Ok(Self {
            places: inside.chain([first]).collect(),
            end: span.end.clone(),
            unlisted: unlisted.filter(|key| *key < span.end),
        })
    }
}

fn decode(token: &str) -> Option<(u128, Filter, Position)> {
    /// Shared bytes take no room in a token, so a short one could otherwise make much of itself.
    const MOST_KEY_BYTES: usize = 4 << 20;

    let bytes = BASE64_URL_SAFE_NO_PAD.decode(token).ok()?;
    let (bytes, _) = (bytes.split_last_chunk()).filter(|(bytes, sum)| checksum(bytes) == **sum)?;
    let (TOKEN_FORMAT, cluster, filter, end, unlisted, steps): Token =
        postcard::from_bytes(bytes).ok()?
    else {
        return None;
    };

    let (mut places, mut key_bytes) = (BTreeMap::new(), 0);
    let (mut before, mut time) = (Key::default(), Timestamp(0));
    for (shared, rest, step, epoch) in steps {
        let start = Key::from_bytes([before.as_bytes().get(..shared)?, &rest].concat().into());
        key_bytes += start.as_bytes().len();
        if start <= before || key_bytes > MOST_KEY_BYTES {
            return None;
        }
        (before, time) = (start.clone(), Timestamp(time.0.wrapping_add_signed(step)));
        places.insert(start, Place { time, epoch });
    }
    let position = Position {
        places,
        end,
        unlisted,
    };
    Some((cluster, filter, position))
}

/// Catches a token that was cut short or mistyped. It is no signature: a token gives no right.
fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    (xxh3_64(bytes) as u32).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use skerry_router::NamespaceId;

    use super::*;

    const NAMESPACE: NamespaceId = NamespaceId(2);

    fn span(start: u8, end: u8) -> Span {
        let [start, end] = [start, end].map(|it| Key::new(NAMESPACE, &[b'k', it]));
        Span { start, end }
    }

    fn keys(start: u8, end: u8) -> Scan {
        Scan::of_span(span(start, end))
    }

    #[test]
    fn in_a_hashed_namespace_a_token_serves_fewer_keys_and_never_more() {
        let hashed = NamespaceId::DEFAULT;
        let of = |prefix: &str, to: Option<&str>| {
            Scan::new(hashed, prefix.as_bytes(), b"", to.map(str::as_bytes))
        };
        let one = |key: &str| Scan::of_key(Key::new(hashed, key.as_bytes()));
        let old = of("a/", Some("a/m"));
        let token = Position::new(&old.span).token(7, &old);
        let serves = |keys: &Scan| Position::from_token(&token, 7, keys).is_ok();

        assert!(
            [
                old.clone(),
                of("a/b", None),
                of("a/", Some("a/c")),
                one("a/b")
            ]
            .iter()
            .all(serves)
        );
        assert!(
            ![
                of("", None),
                of("a/", None),
                of("b/", Some("a/m")),
                one("a/m")
            ]
            .iter()
            .any(serves)
        );
    }

    #[test]
    fn each_key_keeps_its_furthest_place_and_a_token_keeps_them_all() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut position, mut model) = (Position::new(&span(0, 16)), [0; 16]);
            for _ in 0..20 {
                let (start, time) = (random.u8(..16), random.u64(1..12));
                let end = random.u8(start + 1..=16);
                let (time, epoch) = (Timestamp(time), 0);
                position.advance(&span(start, end), Place { time, epoch });
                let moved = &mut model[usize::from(start)..usize::from(end)];
                moved.iter_mut().for_each(|it| *it = time.0.max(*it));
            }

            let token = position.token(7, &keys(0, 16));
            assert_eq!(Position::from_token(&token, 7, &keys(0, 16)), Ok(position));
            let part = Position::from_token(&token, 7, &keys(3, 9)).unwrap();
            for key in 3..9 {
                assert_eq!(
                    part.at(&span(key, 16).start).time.0,
                    model[usize::from(key)]
                );
            }
        }
    }

    #[test]
    fn a_token_of_anything_else_is_refused_with_its_cause() {
        let token = Position::new(&span(2, 8)).token(7, &keys(2, 8));
        let error = |token, cluster, span| {
            Position::from_token(token, cluster, &Scan::of_span(span)).unwrap_err()
        };
        assert_eq!(error(&token, 8, span(2, 8)), WatchError::OtherCluster);
        assert_eq!(error(&token, 7, span(1, 8)), WatchError::OtherKeys);
        assert_eq!(error(&token, 7, span(2, 9)), WatchError::OtherKeys);
        let elsewhere = Span::of_namespace(NamespaceId::DEFAULT);
        assert_eq!(error(&token, 7, elsewhere), WatchError::OtherNamespace);
        for length in 0..token.len() {
            assert_eq!(
                error(&token[..length], 7, span(2, 8)),
                WatchError::MalformedToken
            );
        }
    }
}

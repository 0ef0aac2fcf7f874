//! Goes on with a `SCAN` from a cursor, which means the same at every node and across any split.
//!
//! A cursor's low 14 bits are a bucket. No number could name a key within one, so a bucket that is
//! too large for one reply is returned in order of its keys' hashes, and the bits above say which
//! hash is next. Each such reply reads the whole bucket, so it holds a good share of it.

use skerry_client::Error;
use skerry_command::{Action, limits};
use skerry_router::{BUCKETS, Key};
use xxhash_rust::xxh3::xxh3_64;

use crate::pages::Pages;

const HASHES: u64 = 1 << 16;
/// A reply has up to so many keys more than were asked for, to end between two buckets.
const EXTRA_KEYS: usize = 1_000;
/// It has more if they are no more than this share of a bucket's hashes,
const LEAST_SHARE: u64 = HASHES / 16;
/// unless they would take more than this.
const MOST_BYTES: usize = 16 << 20;

/// About `count` keys from `cursor` on, and the next cursor, which is 0 at the end.
pub(crate) async fn advance(
    mut pages: Pages<'_>,
    cursor: u64,
    count: u32,
) -> Result<(Vec<Key>, u64), Error> {
    let (namespace, buckets) = (pages.scan.span.namespace(), u64::from(BUCKETS));
    pages.skip_to(Key::bucket_start(namespace, (cursor % buckets) as u16));
    let bucket = pages.scan.span.start.bucket().unwrap_or(0);
    let next_bucket = Key::bucket_start(namespace, bucket + 1);
    // 0.1.0 puts a larger, random number there. Its bucket is begun again, so no key is missed.
    let first_hash = Some(cursor / buckets).filter(|&it| it < HASHES);
    let mut share = Share::new(first_hash.unwrap_or(0), count);

    if share.first == 0 {
        let found = pages.take(count).await?.into_iter().map(|(key, _)| key);
        if pages.is_over {
            return Ok((found.collect(), 0));
        }
        if pages.scan.span.start >= next_bucket {
            let end = pages.scan.span.start.split_point();
            let found = found.filter(|key| *key < end).collect();
            return Ok((found, cursor_at(&end)));
        }
        share.extend(found);
    }

    let is_last = pages.scan.span.end <= next_bucket;
    pages.scan.span.end = pages.scan.span.end.min(next_bucket.clone());
    pages.scan.limit = limits::PAGE_ITEMS;
    while let Some(page) = pages.next(Action::Scan).await? {
        share.extend(page.items.into_iter().map(|(key, _)| key));
    }
    let cursor = match share.end {
        HASHES if is_last => 0,
        HASHES => cursor_at(&next_bucket),
        end => end * buckets + u64::from(bucket),
    };
    Ok((share.keys, cursor))
}

fn cursor_at(boundary: &Key) -> u64 {
    boundary.bucket().map_or(0, |it| (it % BUCKETS).into())
}

/// The keys of one bucket whose hashes lie in a range, which narrows while they are too many.
struct Share {
    first: u64,
    end: u64,
    wanted: usize,
    keys: Vec<Key>,
    bytes: usize,
}

impl Share {
    fn new(first: u64, count: u32) -> Self {
        Self {
            first,
            end: HASHES,
            wanted: count as usize + EXTRA_KEYS,
            keys: Vec::new(),
            bytes: 0,
        }
    }

    fn extend(&mut self, keys: impl Iterator<Item = Key>) {
        for key in keys {
            if (self.first..self.end).contains(&hash(&key)) {
                self.bytes += size(&key);
                // A copy, since a slice of a page would keep the whole page in memory.
                self.keys
                    .push(Key::from_bytes(key.as_bytes().to_vec().into()));
                self.narrow();
            }
        }
    }

    fn narrow(&mut self) {
        loop {
            let width = self.end - self.first;
            self.end = self.first
                + if self.keys.len() > self.wanted && width > LEAST_SHARE {
                    (width / 2).max(LEAST_SHARE)
                } else if self.bytes > MOST_BYTES && width > 1 {
                    width / 2
                } else {
                    return;
                };
            self.keys.retain(|key| hash(key) < self.end);
            self.bytes = self.keys.iter().map(size).sum();
        }
    }
}

fn hash(key: &Key) -> u64 {
    xxh3_64(key.user_key()) % HASHES
}

fn size(key: &Key) -> usize {
    size_of::<Key>() + key.as_bytes().len()
}

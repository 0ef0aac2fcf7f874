//! The bytes of one frame: a header, then items until the end.

use serde::{Deserialize, Serialize};
use skerry_router::GroupId;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Fault, Record};

/// The checksum, the frame's number and the oldest frame's number: little-endian, 8 bytes each.
pub(crate) const HEADER_BYTES: usize = 24;

/// One record in a frame. `R` is a record, or a reference to one.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Item<R = Record> {
    pub group: GroupId,
    /// Copied forward from a deleted frame, and so older than its place in the log suggests.
    pub carried: bool,
    pub record: R,
}

impl Item {
    pub fn by_reference(&self) -> Item<&Record> {
        Item {
            group: self.group,
            carried: self.carried,
            record: &self.record,
        }
    }
}

/// Builds frames, one after another, in one buffer.
#[derive(Debug, Default)]
pub(crate) struct Builder {
    buffer: Vec<u8>,
}

impl Builder {
    /// One huge frame must not keep its memory for ever.
    const KEPT_CAPACITY: usize = 4 << 20;

    pub fn begin(&mut self) {
        self.buffer.clear();
        self.buffer.shrink_to(Self::KEPT_CAPACITY);
        self.buffer.resize(HEADER_BYTES, 0);
    }

    /// Adds an item, and says how many bytes it took.
    pub fn push(&mut self, item: &Item<&Record>) -> u64 {
        let before = self.buffer.len();
        postcard::to_io(item, &mut self.buffer).expect("a record can be encoded into memory");
        (self.buffer.len() - before) as u64
    }

    pub fn bytes(&self) -> u64 {
        self.buffer.len() as u64
    }

    pub fn finish(&mut self, number: u64, oldest: u64) -> &[u8] {
        self.buffer[8..16].copy_from_slice(&number.to_le_bytes());
        self.buffer[16..24].copy_from_slice(&oldest.to_le_bytes());
        let checksum = xxh3_64(&self.buffer[8..]);
        self.buffer[..8].copy_from_slice(&checksum.to_le_bytes());
        &self.buffer
    }
}

/// A frame whose checksum and number are right.
#[derive(Debug)]
pub(crate) struct Reader<'a> {
    number: u64,
    /// The oldest frame that the log held once this one was written.
    pub oldest: u64,
    items: &'a [u8],
}

impl<'a> Reader<'a> {
    /// Checks the bytes that were found in row `number`.
    pub fn new(number: u64, frame: &'a [u8]) -> Result<Self, Fault> {
        let ([checksum, written_as, oldest, ..], _) = frame.as_chunks::<8>() else {
            return Err(damaged(number, "is cut short"));
        };
        if u64::from_le_bytes(*checksum) != xxh3_64(&frame[8..]) {
            return Err(damaged(number, "fails its checksum"));
        }
        if u64::from_le_bytes(*written_as) != number {
            return Err(damaged(number, "holds another frame's bytes"));
        }

        Ok(Self {
            number,
            oldest: u64::from_le_bytes(*oldest),
            items: &frame[HEADER_BYTES..],
        })
    }

    /// The next item, and how many bytes it took.
    pub fn next_item(&mut self) -> Result<Option<(Item, u64)>, Fault> {
        if self.items.is_empty() {
            return Ok(None);
        }
        let (item, rest) = postcard::take_from_bytes(self.items)
            .map_err(|_| damaged(self.number, "holds an unreadable record"))?;
        let size = self.items.len() - rest.len();
        self.items = rest;
        Ok(Some((item, size as u64)))
    }
}

pub(crate) fn damaged(number: u64, how: &str) -> Fault {
    Fault::Damaged(format!("frame {number} {how}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn garbage_under_a_valid_checksum_never_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for _ in 0..5_000 {
            let mut builder = Builder::default();
            builder.begin();
            for _ in 0..random.usize(..40) {
                let bound = if random.bool() { 3 } else { u8::MAX };
                builder.buffer.push(random.u8(..=bound));
            }

            let mut reader = Reader::new(1, builder.finish(1, 1)).unwrap();
            let mut items = std::iter::from_fn(|| reader.next_item().transpose());
            refused += usize::from(items.any(|item| item.is_err()));
        }
        assert!(refused > 1_000);
    }
}

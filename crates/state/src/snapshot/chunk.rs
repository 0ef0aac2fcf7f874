//! A chunk is a payload, a byte that says whether it is the last, and a checksum of both. Each
//! checksum is seeded with the one before, so a lost, repeated or foreign chunk fails it too.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// How far a sequence of chunks has come.
#[derive(Debug, Default)]
pub(super) struct Chain {
    checksum: u64,
    pub ended: bool,
}

impl Chain {
    pub fn seal(&mut self, payload: &[u8], last: bool) -> Bytes {
        let mut chunk = Vec::with_capacity(payload.len() + 1 + size_of::<u64>());
        chunk.extend_from_slice(payload);
        chunk.push(u8::from(last));

        self.checksum = xxh3_64_with_seed(&chunk, self.checksum);
        self.ended = last;
        chunk.extend_from_slice(&self.checksum.to_be_bytes());
        chunk.into()
    }

    /// The payload of `chunk`, if it is the next one.
    pub fn open<'a>(&mut self, chunk: &'a [u8]) -> Option<&'a [u8]> {
        let (sealed, checksum) = chunk.split_last_chunk()?;
        let (&last, payload) = sealed.split_last()?;
        let checksum = u64::from_be_bytes(*checksum);
        if self.ended || checksum != xxh3_64_with_seed(sealed, self.checksum) {
            return None;
        }

        (self.checksum, self.ended) = (checksum, last != 0);
        Some(payload)
    }
}

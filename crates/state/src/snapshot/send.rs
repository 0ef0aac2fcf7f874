//! Reads a snapshot out, a chunk at a time.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::chunk::Chain;
use crate::buffer::Frozen;
use crate::group::Replicated;
use crate::row::{self, Kind};
use crate::{Result, RowKey, View};

/// A group's state at one slot, and that of its newborn children. It may be read on any thread,
/// while the groups go on.
pub struct Snapshot {
    /// Until the header has been made of them.
    family: Vec<Replicated>,
    /// The rows of each group.
    rows: Vec<Frozen>,
    /// In order, each with its place in `rows`.
    unread: VecDeque<(usize, Range<RowKey>)>,
    /// Read, but not yet in a chunk.
    pending: BytesMut,
    bytes: u64,
    chunk_bytes: usize,
    chain: Chain,
}

impl Snapshot {
    /// `family` is the group, then its children in order of span.
    pub(crate) fn new(
        family: Vec<Replicated>,
        rows: Vec<Frozen>,
        bytes: u64,
        chunk_bytes: usize,
    ) -> Self {
        let states = &family;
        let ranges = |kind: Kind| {
            states
                .iter()
                .map(move |state| kind.of_span(&state.route.span))
                .enumerate()
        };
        let histories = states
            .iter()
            .map(|it| row::all_history_keys(it.route.group));
        let mut histories = Vec::from_iter(histories.enumerate());
        histories.sort_by(|(_, one), (_, other)| one.start.cmp(&other.start));
        Self {
            rows,
            unread: Kind::SPANNED
                .into_iter()
                .flat_map(ranges)
                .chain(histories)
                .collect(),
            family,
            pending: BytesMut::new(),
            bytes,
            chunk_bytes: chunk_bytes.max(1),
            chain: Chain::default(),
        }
    }

    /// About how many bytes of keys and values it holds.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The next chunk, until there are no more. It reads the disk.
    pub fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        if self.chain.ended {
            return Ok(None);
        }
        self.fill()?;

        let length = self.pending.len().min(self.chunk_bytes);
        let last = self.unread.is_empty() && length == self.pending.len();
        let chunk = self.chain.seal(&self.pending[..length], last);
        self.pending.advance(length);
        Ok(Some(chunk))
    }

    fn fill(&mut self) -> Result<()> {
        if !self.family.is_empty() {
            let mut family = std::mem::take(&mut self.family);
            for (state, rows) in family.iter_mut().zip(&self.rows) {
                state.gather_sessions(rows)?;
            }
            let (format, header) = Replicated::encode_family(&family);
            put_field(&mut self.pending, &[format]);
            put_field(&mut self.pending, &header);
        }

        while self.pending.len() < self.chunk_bytes
            && let Some((group, range)) = self.unread.pop_front()
        {
            for found in self.rows[group].range(range.clone()) {
                let (mut key, value) = found?;
                put_field(&mut self.pending, &key);
                put_field(&mut self.pending, &value);

                if self.pending.len() >= self.chunk_bytes {
                    key.push(0);
                    self.unread.push_front((group, key..range.end));
                    break;
                }
            }
        }
        Ok(())
    }
}

fn put_field(stream: &mut BytesMut, field: &[u8]) {
    stream.put_u32(u32::try_from(field.len()).expect("rows and sessions are bounded"));
    stream.put_slice(field);
}

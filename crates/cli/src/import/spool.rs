//! Keeps checked rows on disk until they are written, and drops each that a later one replaces.
//!
//! It is a merge sort, so its memory does not grow with the input. Since each key comes out once,
//! the writes can all be in flight together. Rows are ordered by a hash of the key first, which
//! spreads consecutive writes over the groups of any namespace.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use bytes::{Buf, BufMut};
use skerry_command::{Expiry, Timestamp};
use skerry_import::Row;
use tempfile::SpooledTempFile;
use xxhash_rust::xxh3::xxh3_64;

/// How much is sorted in memory at a time.
const RUN_BYTES: usize = 2 << 20;
/// How many runs are merged into one.
const FAN_IN: usize = 64;
const BUFFER_BYTES: usize = 16 << 10;

/// The lengths of the key and the value, then how and when it expires. The key and the value
/// follow.
const HEADER_BYTES: usize = 4 + 4 + 1 + 8;

/// Rows on their way in.
pub struct Spool {
    run_bytes: usize,
    /// The newest rows, encoded.
    buffer: Vec<u8>,
    /// The hash and the offset of each row in `buffer`.
    index: Vec<(u64, usize)>,
    /// Sorted files, oldest first, each with the number of merges that made it.
    runs: Vec<(SpooledTempFile, u32)>,
}

impl Spool {
    /// An empty spool. Its files have no names, so they vanish however the process ends.
    pub fn new() -> Self {
        Self {
            run_bytes: RUN_BYTES,
            buffer: Vec::new(),
            index: Vec::new(),
            runs: Vec::new(),
        }
    }

    /// Adds a row, which replaces any earlier one with its key.
    pub fn push(&mut self, row: Row<'_>) -> io::Result<()> {
        self.index.push((xxh3_64(row.key), self.buffer.len()));
        encode(row, &mut self.buffer)?;
        if self.buffer.len() >= self.run_bytes {
            self.spill(new_run(0))?;
        }
        Ok(())
    }

    /// The last row of each key.
    pub fn finish(mut self) -> io::Result<Merge> {
        // The last run stays in memory, so a small input needs no disk.
        self.spill(new_run(self.run_bytes))?;
        Merge::new(self.runs.into_iter().map(|(file, _)| file))
    }

    fn spill(&mut self, mut run: BufWriter<SpooledTempFile>) -> io::Result<()> {
        let row = |offset: usize| decode(&self.buffer[offset..]);
        self.index.sort_unstable_by(|one, other| {
            let newest_first = |offset| (row(offset).key, Reverse(offset));
            let by_key = || newest_first(one.1).cmp(&newest_first(other.1));
            one.0.cmp(&other.0).then_with(by_key)
        });
        self.index
            .dedup_by(|one, other| one.0 == other.0 && row(one.1).key == row(other.1).key);

        for (_, offset) in self.index.drain(..) {
            encode(row(offset), &mut run)?;
        }
        self.buffer.clear();
        self.runs.push((run.into_inner()?, 0));
        self.compact()
    }

    /// Merges runs of one size as they fill up, like the carries of a counter.
    fn compact(&mut self) -> io::Result<()> {
        while let Some(first) = self.runs.len().checked_sub(FAN_IN) {
            let merges = self.runs[first].1;
            if merges != self.runs[first + FAN_IN - 1].1 {
                break;
            }

            let mut merge = Merge::new(self.runs.drain(first..).map(|(file, _)| file))?;
            let mut run = new_run(0);
            while let Some(row) = merge.next_row()? {
                encode(row, &mut run)?;
            }
            self.runs.push((run.into_inner()?, merges + 1));
        }
        Ok(())
    }
}

/// A run that moves to a file once it is longer than `in_memory`.
fn new_run(in_memory: usize) -> BufWriter<SpooledTempFile> {
    BufWriter::with_capacity(64 << 10, SpooledTempFile::new(in_memory))
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Header {
    key_length: usize,
    value_length: usize,
    expiry_kind: u8,
    expiry_micros: u64,
}

impl Header {
    fn decode(mut bytes: &[u8]) -> Self {
        let (key_length, value_length) = (bytes.get_u32() as usize, bytes.get_u32() as usize);
        Self {
            key_length,
            value_length,
            expiry_kind: bytes.get_u8(),
            expiry_micros: bytes.get_u64(),
        }
    }

    fn expiry(self) -> Expiry {
        match self.expiry_kind {
            0 => Expiry::Never,
            1 => Expiry::Keep,
            2 => Expiry::After(self.expiry_micros),
            _ => Expiry::At(Timestamp(self.expiry_micros)),
        }
    }
}

fn encode(row: Row<'_>, out: &mut impl Write) -> io::Result<()> {
    let mut header = [0; HEADER_BYTES];
    let mut fields = &mut header[..];
    fields.put_u32(row.key.len() as u32);
    fields.put_u32(row.value.len() as u32);
    let (kind, micros) = match row.expiry {
        Expiry::Never => (0, 0),
        Expiry::Keep => (1, 0),
        Expiry::After(micros) => (2, micros),
        Expiry::At(time) => (3, time.0),
    };
    fields.put_u8(kind);
    fields.put_u64(micros);

    out.write_all(&header)?;
    out.write_all(row.key)?;
    out.write_all(row.value)
}

fn decode(bytes: &[u8]) -> Row<'_> {
    let header = Header::decode(bytes);
    let (key, rest) = bytes[HEADER_BYTES..].split_at(header.key_length);
    Row {
        key,
        value: &rest[..header.value_length],
        expiry: header.expiry(),
    }
}

/// A run's next row, whose value is still unread. Of two with one key, the newer sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    hash: u64,
    key: Vec<u8>,
    run: Reverse<usize>,
    header: Header,
}

/// Rows on their way out.
pub struct Merge {
    runs: Vec<BufReader<SpooledTempFile>>,
    heads: BinaryHeap<Reverse<Head>>,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl Merge {
    fn new(files: impl Iterator<Item = SpooledTempFile>) -> io::Result<Self> {
        let mut merge = Self {
            runs: Vec::new(),
            heads: BinaryHeap::new(),
            key: Vec::new(),
            value: Vec::new(),
        };
        for (run, mut file) in files.enumerate() {
            file.rewind()?;
            merge
                .runs
                .push(BufReader::with_capacity(BUFFER_BYTES, file));
            merge.advance(run)?;
        }
        Ok(merge)
    }

    /// The last row of the next key.
    pub fn next_row(&mut self) -> io::Result<Option<Row<'_>>> {
        let Some(Reverse(newest)) = self.heads.pop() else {
            return Ok(None);
        };
        self.key = newest.key;
        self.value.resize(newest.header.value_length, 0);
        self.runs[newest.run.0].read_exact(&mut self.value)?;
        self.advance(newest.run.0)?;

        while self.heads.peek().is_some_and(|it| it.0.key == self.key)
            && let Some(Reverse(older)) = self.heads.pop()
        {
            self.runs[older.run.0].seek_relative(older.header.value_length as i64)?;
            self.advance(older.run.0)?;
        }

        Ok(Some(Row {
            key: &self.key,
            value: &self.value,
            expiry: newest.header.expiry(),
        }))
    }

    fn advance(&mut self, run: usize) -> io::Result<()> {
        let file = &mut self.runs[run];
        if file.fill_buf()?.is_empty() {
            return Ok(());
        }

        let mut header = [0; HEADER_BYTES];
        file.read_exact(&mut header)?;
        let header = Header::decode(&header);
        let mut key = vec![0; header.key_length];
        file.read_exact(&mut key)?;

        self.heads.push(Reverse(Head {
            hash: xxh3_64(&key),
            key,
            run: Reverse(run),
            header,
        }));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn each_key_comes_out_once_with_its_last_row_however_many_runs_it_spans() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut spool = Spool::new();
        spool.run_bytes = 1000;
        let mut expected = BTreeMap::new();
        for number in 0..10_000 {
            let key = "k".repeat(random.usize(..30)) + &"j".repeat(random.usize(..30));
            let value = number.to_string().repeat(random.usize(..3));
            let expiries = [
                Expiry::Never,
                Expiry::After(number),
                Expiry::At(Timestamp(number)),
            ];
            let expiry = random.choice(expiries).unwrap();
            let row = Row {
                key: key.as_bytes(),
                value: value.as_bytes(),
                expiry,
            };
            spool.push(row).unwrap();
            expected.insert(key.into_bytes(), (value.into_bytes(), expiry));
        }
        assert!(spool.runs[0].1 > 0, "runs were merged on the way");

        let mut merge = spool.finish().unwrap();
        while let Some(row) = merge.next_row().unwrap() {
            let found = (row.value.to_vec(), row.expiry);
            assert_eq!(expected.remove(row.key), Some(found));
        }
        assert!(expected.is_empty());
    }
}

//! The backup file: a header, then blocks whose checksums form a chain, then a block that ends it.
//! `docs/formats/backup.md` gives the layout.

use std::io::{self, ErrorKind, Read, Write};

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use skerry_command::history::Retention;
use skerry_command::{Item, Timestamp, limits};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::{Context, Error, Result};

/// The first bytes of every backup.
pub const MAGIC: &[u8] = b"\x89SKERRY\n";
const VERSION: u32 = 1;

const NAMESPACE: u8 = 1;
const ITEMS: u8 = 2;
const END: u8 = 3;

/// A block's kind and the length of its payload.
const BLOCK_HEADER_BYTES: usize = 1 + 4;
/// A block of items ends with the one that takes it past this.
const TARGET_BLOCK_BYTES: usize = 256 << 10;
const MAX_BLOCK_BYTES: usize = 8 << 20;

/// What it takes to make a namespace again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Namespace {
    /// Its name.
    pub name: String,
    /// Whether its keys are kept in order.
    pub ordered: bool,
    /// How many groups it had.
    pub groups: u32,
    /// How many replicas each was to have.
    pub replicas: u32,
    /// How much history it was to keep. The history itself is not saved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<Retention>,
}

/// What is known once every key has been written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct End {
    /// How many keys the file holds.
    pub keys: u64,
    /// No version up to the cut was later than this, not even a deleted key's.
    pub time: Timestamp,
}

/// One block of the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Block {
    /// The items that follow, up to the next namespace, are in this one.
    Namespace(Namespace),
    /// Users' keys and what they hold.
    Items(Vec<(Bytes, Item)>),
    /// The file is whole.
    End(End),
}

/// Writes a backup.
pub struct Writer<W> {
    out: W,
    checksum: u64,
    items: Vec<u8>,
    keys: u64,
}

impl<W: Write> Writer<W> {
    /// Writes the header.
    pub fn new(mut out: W) -> io::Result<Self> {
        let header = [MAGIC, &VERSION.to_le_bytes()].concat();
        out.write_all(&header)?;
        Ok(Self {
            out,
            checksum: xxh3_64(&header),
            items: Vec::new(),
            keys: 0,
        })
    }

    /// Begins a namespace.
    pub fn namespace(&mut self, namespace: &Namespace) -> io::Result<()> {
        self.flush_items()?;
        self.block(NAMESPACE, &serde_json::to_vec(namespace)?)
    }

    /// Adds a key to the namespace last begun.
    pub fn item(&mut self, key: &[u8], item: &Item) -> io::Result<()> {
        self.items.put_u32_le(key.len() as u32);
        self.items.put_u32_le(item.value.len() as u32);
        self.items.put_u64_le(item.version.0);
        self.items.put_u64_le(item.expires_at.unwrap_or_default().0);
        self.items.put_slice(key);
        self.items.put_slice(&item.value);
        self.keys += 1;

        if self.items.len() >= TARGET_BLOCK_BYTES {
            self.flush_items()?;
        }
        Ok(())
    }

    /// Ends the file.
    pub fn finish(mut self, time: Timestamp) -> io::Result<End> {
        self.flush_items()?;
        let keys = self.keys;
        let end = End { keys, time };
        self.block(END, &serde_json::to_vec(&end)?)?;
        self.out.flush()?;
        Ok(end)
    }

    fn flush_items(&mut self) -> io::Result<()> {
        match std::mem::take(&mut self.items) {
            items if items.is_empty() => Ok(()),
            items => self.block(ITEMS, &items),
        }
    }

    fn block(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        let mut block = Vec::with_capacity(BLOCK_HEADER_BYTES + payload.len() + 8);
        block.put_u8(kind);
        block.put_u32_le(payload.len() as u32);
        block.put_slice(payload);
        self.checksum = xxh3_64_with_seed(&block, self.checksum);
        block.put_u64_le(self.checksum);
        self.out.write_all(&block)
    }
}

/// Reads a backup, and gives out nothing that it has not checked.
pub struct Reader<R> {
    input: R,
    checksum: u64,
    offset: u64,
    in_namespace: bool,
    keys: u64,
}

impl<R: Read> Reader<R> {
    /// Checks the header.
    pub fn new(mut input: R) -> Result<Self> {
        let mut header = Vec::new();
        let length = MAGIC.len() as u64 + 4;
        let read = input.by_ref().take(length).read_to_end(&mut header);
        read.or_invalid("cannot read it")?;

        match header.strip_prefix(MAGIC).map(|mut it| it.try_get_u32_le()) {
            Some(Ok(VERSION)) => Ok(Self {
                input,
                checksum: xxh3_64(&header),
                offset: length,
                in_namespace: false,
                keys: 0,
            }),
            Some(Ok(version)) => Err(Error::Invalid(format!(
                "it has format version {version}, and this program reads version {VERSION}; \
                 it is damaged, or needs a newer skerry"
            ))),
            Some(Err(_)) => Err(shortened()),
            None => Err(Error::Invalid(
                "it is not a backup, or its start is damaged; give a file that skerry backup \
                 wrote, or use skerry import"
                    .to_owned(),
            )),
        }
    }

    /// How many bytes have been read and found good.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next block. There is none after [`Block::End`].
    pub fn block(&mut self) -> Result<Block> {
        let mut bytes = vec![0; BLOCK_HEADER_BYTES];
        self.fill(&mut bytes)?;
        let (kind, length) = (bytes[0], (&bytes[1..]).get_u32_le() as usize);
        if length > MAX_BLOCK_BYTES {
            return Err(self.damaged("is too long"));
        }

        bytes.resize(BLOCK_HEADER_BYTES + length, 0);
        self.fill(&mut bytes[BLOCK_HEADER_BYTES..])?;
        let mut stored = [0; 8];
        self.fill(&mut stored)?;
        self.checksum = xxh3_64_with_seed(&bytes, self.checksum);
        if self.checksum != u64::from_le_bytes(stored) {
            return Err(self.damaged("fails its checksum"));
        }

        let block = self.decode(kind, Bytes::from(bytes).slice(BLOCK_HEADER_BYTES..));
        let block = block.ok_or_else(|| self.damaged("is malformed"))?;
        if kind == END && self.input.read(&mut [0]).or_invalid("cannot read it")? > 0 {
            return Err(self.damaged("should be the last, but more follows"));
        }
        self.offset += (BLOCK_HEADER_BYTES + length + stored.len()) as u64;
        Ok(block)
    }

    fn decode(&mut self, kind: u8, mut payload: Bytes) -> Option<Block> {
        match kind {
            NAMESPACE => {
                self.in_namespace = true;
                serde_json::from_slice(&payload).ok().map(Block::Namespace)
            }
            ITEMS if self.in_namespace => {
                let mut items = Vec::new();
                while !payload.is_empty() {
                    items.push(decode_item(&mut payload)?);
                }
                self.keys += items.len() as u64;
                Some(Block::Items(items))
            }
            END => {
                let end: End = serde_json::from_slice(&payload).ok()?;
                (end.keys == self.keys).then_some(Block::End(end))
            }
            _ => None,
        }
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        match self.input.read_exact(buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(shortened()),
            read => read.or_invalid("cannot read it"),
        }
    }

    fn damaged(&self, how: &str) -> Error {
        Error::Invalid(format!(
            "it is damaged: the block at byte {} {how}; use another copy",
            self.offset
        ))
    }
}

fn shortened() -> Error {
    Error::Invalid("it ends too soon, so it was cut short or damaged; use another copy".to_owned())
}

fn decode_item(payload: &mut Bytes) -> Option<(Bytes, Item)> {
    let key_length = payload.try_get_u32_le().ok()? as usize;
    let value_length = payload.try_get_u32_le().ok()? as usize;
    let version = Timestamp(payload.try_get_u64_le().ok()?);
    let expires_at = payload.try_get_u64_le().ok()?;

    let fits = key_length <= limits::KEY_BYTES
        && value_length <= limits::VALUE_BYTES
        && key_length + value_length <= payload.len();
    fits.then(|| {
        let key = payload.split_to(key_length);
        let item = Item {
            value: payload.split_to(value_length),
            version,
            expires_at: (expires_at != 0).then_some(Timestamp(expires_at)),
        };
        (key, item)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn namespace() -> Namespace {
        Namespace {
            name: "default".to_owned(),
            ordered: false,
            groups: 4,
            replicas: 3,
            history: None,
        }
    }

    fn items(count: usize, longest: usize) -> Vec<(Bytes, Item)> {
        let mut random = fastrand::Rng::with_seed(4);
        let mut item = || {
            let mut bytes = || {
                (0..random.usize(..longest))
                    .map(|_| random.u8(..))
                    .collect()
            };
            let (key, value): (Bytes, Bytes) = (bytes(), bytes());
            let item = Item {
                value,
                version: Timestamp(random.u64(..)),
                expires_at: random.bool().then(|| Timestamp(random.u64(1..))),
            };
            (key, item)
        };
        (0..count).map(|_| item()).collect()
    }

    fn write(items: &[(Bytes, Item)]) -> Vec<u8> {
        let mut file = Vec::new();
        let mut writer = Writer::new(&mut file).unwrap();
        writer.namespace(&namespace()).unwrap();
        for (key, item) in items {
            writer.item(key, item).unwrap();
        }
        writer.finish(Timestamp(9)).unwrap();
        file
    }

    /// Every block, with the offset of its end.
    fn read(file: &[u8]) -> Result<Vec<(Block, usize)>> {
        let mut reader = Reader::new(file)?;
        let mut blocks = Vec::new();
        while !matches!(blocks.last(), Some((Block::End(_), _))) {
            blocks.push((reader.block()?, reader.offset() as usize));
        }
        Ok(blocks)
    }

    #[test]
    fn what_is_written_is_read() {
        let items = items(1500, 500);
        let blocks = read(&write(&items)).unwrap();
        assert!(blocks.len() > 3, "the items span several blocks");

        let mut found = Vec::new();
        for (block, _) in blocks {
            match block {
                Block::Namespace(read) => assert_eq!(read, namespace()),
                Block::Items(more) => found.extend(more),
                Block::End(end) => assert_eq!((end.keys, end.time), (1500, Timestamp(9))),
            }
        }
        assert_eq!(found, items);
    }

    #[test]
    fn any_flipped_bit_any_shortening_and_any_addition_is_refused() {
        let file = write(&items(3, 8));
        for index in 0..file.len() {
            assert!(read(&file[..index]).is_err());
            for bit in 0..8 {
                let mut damaged = file.clone();
                damaged[index] ^= 1 << bit;
                assert!(read(&damaged).is_err(), "byte {index}, bit {bit}");
            }
        }
        assert!(read(&[&file[..], b"\n"].concat()).is_err());
    }

    #[test]
    fn whole_blocks_cannot_change_places() {
        let file = write(&items(1500, 500));
        let ends: Vec<_> = read(&file).unwrap().iter().map(|it| it.1).collect();
        let (first, second) = (&file[ends[0]..ends[1]], &file[ends[1]..ends[2]]);
        let swapped = [&file[..ends[0]], second, first, &file[ends[2]..]].concat();
        assert!(read(&swapped).unwrap_err().to_string().contains("checksum"));
    }

    #[test]
    fn a_newer_format_is_named() {
        let mut file = write(&[]);
        file[MAGIC.len()] = 2;
        assert!(read(&file).unwrap_err().to_string().contains("version 2"));
    }

    #[test]
    fn garbage_under_a_good_checksum_is_refused_without_a_panic() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..2000 {
            let length = random.usize(..60);
            let payload: Vec<_> = (0..length).map(|_| random.u8(..16) / 15).collect();
            let mut file = Vec::new();
            let mut writer = Writer::new(&mut file).unwrap();
            writer.namespace(&namespace()).unwrap();
            writer.block(random.u8(..5), &payload).unwrap();
            assert!(read(&file).is_err());
        }
    }
}

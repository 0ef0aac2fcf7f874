//! Stages a snapshot in a file, and checks all of it before the old state is touched.

use std::io::{self, BufReader, Read, Seek, Write};
use std::iter;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use skerry_command::Timestamp;
use skerry_router::Span;
use xxhash_rust::xxh3::Xxh3Default;

use super::chunk::Chain;
use crate::group::Replicated;
use crate::row::{self, Kind};
use crate::{Error, Header, Result, RowKey, Rows, Scratch, Size, Store, changes};

/// Well above any row, or a group's sessions and locks. It bounds what a declared length can allocate.
const FIELD_BYTES: usize = 256 << 20;
/// The store takes no longer key, with the prefix of its area.
const KEY_BYTES: usize = u16::MAX as usize - 1;

/// Why a snapshot was not staged.
#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    /// What came is no whole snapshot. Nothing has changed, and another may be fetched.
    #[error("the snapshot {0}; it will have to be fetched again")]
    Invalid(&'static str),
    /// This node's disk failed.
    #[error(transparent)]
    Store(#[from] Error),
}

/// Takes in the chunks of one snapshot. Dropping it frees its file.
pub struct Receiver {
    file: Box<dyn Scratch>,
    path: PathBuf,
    chain: Chain,
    /// Of all that has been written to the file.
    hasher: Box<Xxh3Default>,
    length: u64,
}

/// A snapshot that has been received whole and checked. Dropping it frees its file.
pub struct Staged {
    received: Receiver,
    /// The group, then its newborn children, in order of span.
    pub(crate) family: Vec<(Replicated, Size)>,
}

impl Receiver {
    /// Begins with an empty file beside the store's own.
    pub fn new(store: &impl Store) -> Result<Self> {
        Ok(Self {
            file: store.scratch()?,
            path: store.path().to_owned(),
            chain: Chain::default(),
            hasher: Box::default(),
            length: 0,
        })
    }

    /// Checks the next chunk, and writes it to the file.
    pub fn push(&mut self, chunk: &[u8]) -> Result<(), ReceiveError> {
        let damaged = ReceiveError::Invalid("has a chunk that is damaged or out of order");
        let payload = self.chain.open(chunk).ok_or(damaged)?;

        self.hasher.update(payload);
        self.length += payload.len() as u64;
        let written = self.file.write_all(payload);
        Ok(written.map_err(|cause| Error::io(&self.path, cause))?)
    }

    /// Reads the file back, and checks that it holds one family's state and nothing else.
    pub fn finish(mut self) -> Result<Staged, ReceiveError> {
        require(self.chain.ended, "is cut short")?;
        let mut fields = self.fields()?;
        let states = fields.family()?.into_iter();
        let mut family: Vec<_> = states.map(|state| (state, Size::default())).collect();

        let mut previous = RowKey::new();
        while let Some((key, value)) = fields.row()? {
            require(previous < key, "has rows out of order")?;
            let owner = family
                .iter_mut()
                .find(|(state, _)| row::belongs_to(&key, &state.route));
            let Some((_, size)) = owner.filter(|_| key.len() <= KEY_BYTES) else {
                return Err(ReceiveError::Invalid("has a row outside its span"));
            };

            let is_readable = if key[0] == Kind::Data as u8 {
                size.add_row(&key, &value);
                row::decode_head(&value).is_some()
            } else if key[0] == Kind::History as u8 {
                changes::is_readable(&value)
            } else {
                row::try_decode::<Timestamp>(&value).is_some()
            };
            require(is_readable, "has a row of no known kind")?;
            previous = key;
        }

        Ok(Staged {
            received: self,
            family,
        })
    }

    fn fields(&mut self) -> Result<Fields<'_>> {
        let rewound = self.file.rewind();
        rewound.map_err(|cause| Error::io(&self.path, cause))?;
        Ok(Fields {
            file: BufReader::with_capacity(1 << 16, &mut self.file),
            path: &self.path,
            left: self.length,
            hasher: Box::default(),
            expected: self.hasher.digest(),
        })
    }
}

impl Staged {
    /// What it holds.
    pub fn header(&self) -> Header {
        let (state, _) = &self.family[0];
        let children = self.family[1..].iter();
        Header {
            route: state.route.clone(),
            slot: state.applied,
            children: children.map(|(child, _)| child.route.clone()).collect(),
        }
    }

    /// The spans of the groups that are left in its family.
    pub(crate) fn spans(&self) -> Vec<Span> {
        let family = self.family.iter();
        family.map(|(state, _)| state.route.span.clone()).collect()
    }

    /// The rows of those groups. They end in an error if the file has changed since it was
    /// written.
    pub(crate) fn rows(&mut self) -> Result<Rows<'_>> {
        let routes = Vec::from_iter(self.family.iter().map(|(state, _)| state.route.clone()));
        let mut fields = self.received.fields()?;
        let path = fields.path;
        let damaged = move |error| match error {
            ReceiveError::Store(error) => error,
            ReceiveError::Invalid(_) => changed_on_disk(path),
        };
        fields.family().map_err(damaged)?;

        // The checksum comes only at the end, and the store must not be given rows out of order.
        let mut previous = RowKey::new();
        let rows = iter::from_fn(move || fields.row().map_err(damaged).transpose());
        let is_kept = move |key: &[u8]| routes.iter().any(|route| row::belongs_to(key, route));
        let rows = rows.filter(move |found| !matches!(found, Ok((key, _)) if !is_kept(key)));
        Ok(Box::new(rows.map(move |found| {
            let (key, value) = found?;
            if key <= previous || key.len() > KEY_BYTES || key[0] < Kind::Data as u8 {
                return Err(changed_on_disk(path));
            }
            previous.clone_from(&key);
            Ok((key, value))
        })))
    }
}

/// Reads a staged stream from its start.
struct Fields<'a> {
    file: BufReader<&'a mut Box<dyn Scratch>>,
    path: &'a Path,
    left: u64,
    hasher: Box<Xxh3Default>,
    expected: u64,
}

impl Fields<'_> {
    fn family(&mut self) -> Result<Vec<Replicated>, ReceiveError> {
        let is_whole = |family: &Vec<Replicated>| {
            let adjoin = |pair: &[Replicated]| pair[0].route.span.end == pair[1].route.span.start;
            !family.is_empty()
                && family.iter().all(|state| !state.route.span.is_empty())
                && family.windows(2).all(adjoin)
        };
        let family = Replicated::decode_family(&self.field()?, &self.field()?).filter(is_whole);
        family.ok_or(ReceiveError::Invalid(
            "has an unreadable header, or is of a later format",
        ))
    }

    fn row(&mut self) -> Result<Option<(RowKey, Bytes)>, ReceiveError> {
        if self.left > 0 {
            let key = RowKey::from_slice(&self.field()?);
            Ok(Some((key, self.field()?.into())))
        } else if self.hasher.digest() == self.expected {
            Ok(None)
        } else {
            Err(changed_on_disk(self.path).into())
        }
    }

    fn field(&mut self) -> Result<Vec<u8>, ReceiveError> {
        let mut length = [0; 4];
        self.read(&mut length)?;
        let length = u32::from_be_bytes(length) as usize;
        let fits = length <= FIELD_BYTES && length as u64 <= self.left;
        require(fits, "has a field that is too long")?;

        let mut field = vec![0; length];
        self.read(&mut field)?;
        Ok(field)
    }

    fn read(&mut self, bytes: &mut [u8]) -> Result<(), ReceiveError> {
        let left = self.left.checked_sub(bytes.len() as u64);
        self.left = left.ok_or(ReceiveError::Invalid("ends within a row"))?;

        let failed = |cause: io::Error| Error::io(self.path, cause);
        self.file.read_exact(bytes).map_err(failed)?;
        self.hasher.update(bytes);
        Ok(())
    }
}

fn changed_on_disk(path: &Path) -> Error {
    Error::damaged(path, "a staged snapshot changed on the disk")
}

fn require(holds: bool, fault: &'static str) -> Result<(), ReceiveError> {
    holds.then_some(()).ok_or(ReceiveError::Invalid(fault))
}

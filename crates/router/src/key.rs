//! Storage keys: the namespace, then the bucket if the namespace is hashed, then the user's key.
//! One order thus serves both kinds of namespace.

use std::borrow::Borrow;
use std::fmt;

use bytes::Bytes;
use crc::{CRC_16_XMODEM, Crc, Table};
use serde::{Deserialize, Serialize};

/// How many buckets a hashed namespace has.
pub const BUCKETS: u16 = 16_384;

const NAMESPACE_BYTES: usize = 4;
const BUCKET_BYTES: usize = 2;

/// A namespace. Odd ids are hashed and even ones ordered, so a storage key explains itself.
/// An id is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NamespaceId(pub u32);

impl NamespaceId {
    /// The directory's own rows.
    pub const DIRECTORY: Self = Self(0);
    /// The namespace called `default`.
    pub const DEFAULT: Self = Self(1);

    /// Whether keys are spread by bucket, rather than kept in order.
    pub fn is_hashed(self) -> bool {
        self.0 % 2 == 1
    }
}

/// The non-empty part of a user's key between its first `{` and the next `}`.
pub fn tag(key: &[u8]) -> Option<&[u8]> {
    tag_bounds(key).map(|(open, close)| &key[open + 1..close])
}

fn tag_bounds(key: &[u8]) -> Option<(usize, usize)> {
    let open = key.iter().position(|&byte| byte == b'{')?;
    let close = open + key[open..].iter().position(|&byte| byte == b'}')?;
    (close > open + 1).then_some((open, close))
}

/// The bucket of a user's key, as in Redis Cluster.
pub fn bucket(key: &[u8]) -> u16 {
    static XMODEM: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);
    XMODEM.checksum(tag(key).unwrap_or(key)) % BUCKETS
}

/// A storage key, or a boundary between storage keys.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(Bytes);

impl Key {
    /// The storage key of a user's key.
    pub fn new(namespace: NamespaceId, key: &[u8]) -> Self {
        let prefix = NAMESPACE_BYTES
            + if namespace.is_hashed() {
                BUCKET_BYTES
            } else {
                0
            };
        let mut bytes = Vec::with_capacity(prefix + key.len());
        bytes.extend_from_slice(&namespace.0.to_be_bytes());
        if namespace.is_hashed() {
            bytes.extend_from_slice(&bucket(key).to_be_bytes());
        }
        bytes.extend_from_slice(key);
        Self(bytes.into())
    }

    /// The boundary before every key of a namespace.
    pub fn namespace_start(namespace: NamespaceId) -> Self {
        Self(Bytes::copy_from_slice(&namespace.0.to_be_bytes()))
    }

    /// The boundary before every key of a bucket.
    pub fn bucket_start(namespace: NamespaceId, bucket: u16) -> Self {
        Self(
            [&namespace.0.to_be_bytes()[..], &bucket.to_be_bytes()]
                .concat()
                .into(),
        )
    }

    /// Takes bytes that came from [`Key::as_bytes`].
    pub fn from_bytes(bytes: Bytes) -> Self {
        Self(bytes)
    }

    /// The whole storage key.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The whole storage key, without a copy.
    pub fn into_bytes(self) -> Bytes {
        self.0
    }

    /// The namespace. Bytes too short to name one sort into the directory's.
    pub fn namespace(&self) -> NamespaceId {
        NamespaceId(
            self.0
                .first_chunk()
                .map_or(0, |bytes| u32::from_be_bytes(*bytes)),
        )
    }

    /// The bucket, in a hashed namespace.
    pub fn bucket(&self) -> Option<u16> {
        let bytes = self.0.get(NAMESPACE_BYTES..)?.first_chunk()?;
        self.namespace()
            .is_hashed()
            .then_some(u16::from_be_bytes(*bytes))
    }

    /// The key as the user gave it.
    pub fn user_key(&self) -> &[u8] {
        &self.0[self.prefix_length().min(self.0.len())..]
    }

    /// Whether [`Key::new`] could have made this. A node checks it before it takes a client's key.
    pub fn is_well_formed(&self) -> bool {
        self.0.len() >= self.prefix_length()
            && self
                .bucket()
                .is_none_or(|stored| stored == bucket(self.user_key()))
    }

    /// The first boundary after this key.
    pub fn successor(&self) -> Self {
        Self([self.as_bytes(), &[0]].concat().into())
    }

    /// The last boundary, at or before this key, at which a group may split.
    pub fn split_point(&self) -> Self {
        let length = if self.namespace().is_hashed() {
            self.prefix_length()
        } else {
            self.prefix_length() + self.family().len()
        };
        Self(self.0.slice(..length.min(self.0.len())))
    }

    /// Whether no split can ever part two keys, so that one group can always change both.
    pub fn is_inseparable_from(&self, other: &Self) -> bool {
        let namespace = self.namespace();
        namespace == other.namespace()
            && (namespace == NamespaceId::DIRECTORY || self.family() == other.family())
    }

    /// The part of the user's key that inseparable keys share.
    pub fn family(&self) -> &[u8] {
        let key = self.user_key();
        match tag_bounds(key) {
            Some((open, close)) if self.namespace().is_hashed() => &key[open + 1..close],
            Some((_, close)) => &key[..=close],
            None => key,
        }
    }

    fn prefix_length(&self) -> usize {
        NAMESPACE_BYTES
            + if self.namespace().is_hashed() {
                BUCKET_BYTES
            } else {
                0
            }
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/", self.namespace().0)?;
        if let Some(bucket) = self.bucket() {
            write!(formatter, "{bucket}/")?;
        }
        write!(formatter, "{}", self.user_key().escape_ascii())
    }
}

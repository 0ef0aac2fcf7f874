//! Half-open ranges of storage keys.

use serde::{Deserialize, Serialize};

use crate::{BUCKETS, Key, NamespaceId};

/// The storage keys from `start` up to, but not including, `end`. It lies within one namespace.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Span {
    /// The first key inside.
    pub start: Key,
    /// The first key past it.
    pub end: Key,
}

impl Span {
    /// Every key of a namespace.
    pub fn of_namespace(namespace: NamespaceId) -> Self {
        Self {
            start: Key::namespace_start(namespace),
            end: Key::namespace_start(NamespaceId(namespace.0.saturating_add(1))),
        }
    }

    /// Cuts a new namespace into `count` spans: by bucket if it is hashed, and otherwise by the
    /// first two bytes of the key. `count` is from 1 to [`BUCKETS`].
    pub fn partition(namespace: NamespaceId, count: u16) -> Vec<Self> {
        assert!(
            (1..=BUCKETS).contains(&count),
            "a span holds at least one bucket"
        );
        let boundary = |index: u16| {
            let share = |whole: u32| (whole * u32::from(index) / u32::from(count)) as u16;
            if namespace.is_hashed() {
                Key::bucket_start(namespace, share(u32::from(BUCKETS)))
            } else {
                Key::new(namespace, &share(1 << 16).to_be_bytes())
            }
        };

        let whole = Self::of_namespace(namespace);
        let mut bounds = vec![whole.start];
        bounds.extend((1..count).map(boundary));
        bounds.push(whole.end);

        let span = |pair: &[Key]| Self {
            start: pair[0].clone(),
            end: pair[1].clone(),
        };
        bounds.windows(2).map(span).collect()
    }

    /// The namespace that it lies in.
    pub fn namespace(&self) -> NamespaceId {
        self.start.namespace()
    }

    /// Whether it holds no key.
    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    /// Whether it holds `key`.
    pub fn contains(&self, key: &Key) -> bool {
        self.start <= *key && *key < self.end
    }

    /// Whether it holds every key of `other`.
    pub fn covers(&self, other: &Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// Whether some key is in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        (&self.start).max(&other.start) < (&self.end).min(&other.end)
    }

    /// The keys that are in both, if any.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        self.overlaps(other).then(|| Self {
            start: (&self.start).max(&other.start).clone(),
            end: (&self.end).min(&other.end).clone(),
        })
    }

    /// The two halves, if `at` is strictly inside and parts no inseparable keys.
    pub fn split(&self, at: &Key) -> Option<(Self, Self)> {
        let first_bucket = at.bucket() == Some(0);
        let allowed = self.namespace() != NamespaceId::DIRECTORY
            && self.start < *at
            && *at < self.end
            && at.split_point() == *at
            && (!at.namespace().is_hashed() || at.bucket().is_some_and(|bucket| bucket < BUCKETS))
            && !first_bucket;

        allowed.then(|| {
            let left = Self {
                start: self.start.clone(),
                end: at.clone(),
            };
            let right = Self {
                start: at.clone(),
                end: self.end.clone(),
            };
            (left, right)
        })
    }
}

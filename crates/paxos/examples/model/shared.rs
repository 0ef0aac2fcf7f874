//! One copy of each distinct value. Millions of states are made of a few thousand replicas and
//! messages, so a state holds only handles to them, which are cheap to copy, compare and hash.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

/// A value and its number. Two handles from one [`Pool`] are equal exactly if their values are.
pub struct Shared<T: 'static>(&'static (u32, T));

pub struct Pool<T: 'static>(HashMap<&'static T, Shared<T>>);

impl<T: Eq + Hash> Pool<T> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    /// The handle of `value`, which lives until the program ends.
    pub fn share(&mut self, value: T) -> Shared<T> {
        if let Some(&shared) = self.0.get(&value) {
            return shared;
        }
        let numbered: &'static _ = Box::leak(Box::new((self.0.len() as u32, value)));
        self.0.insert(&numbered.1, Shared(numbered));
        Shared(numbered)
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.1
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Shared<T> {}

impl<T> PartialEq for Shared<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.0 == other.0.0
    }
}

impl<T> Eq for Shared<T> {}

impl<T> PartialOrd for Shared<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Ord for Shared<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.0.cmp(&other.0.0)
    }
}

impl<T> Hash for Shared<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.0.hash(hasher);
    }
}

impl<T: fmt::Debug> fmt::Debug for Shared<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.1.fmt(formatter)
    }
}

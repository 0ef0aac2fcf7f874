//! The scripts that this node knows by digest. When it is full, it forgets the least recently used:
//! clients answer `NOSCRIPT` by sending the script again.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use ring::digest::SHA1_FOR_LEGACY_USE_ONLY;

const CACHE_BYTES: usize = 16 << 20;
/// What a script takes beside its text.
const OVERHEAD: usize = 256;

#[derive(Default)]
pub(crate) struct ScriptCache(Mutex<Scripts>);

#[derive(Default)]
struct Scripts {
    /// Each one's text, and the number of its last use.
    by_digest: HashMap<String, (Bytes, u64)>,
    by_use: BTreeMap<u64, String>,
    uses: u64,
    bytes: usize,
}

/// SHA-1, in hexadecimal.
pub(super) fn digest(text: &[u8]) -> String {
    let digest = ring::digest::digest(&SHA1_FOR_LEGACY_USE_ONLY, text);
    let digits = digest.as_ref().iter().map(|byte| format!("{byte:02x}"));
    digits.collect()
}

/// What a run does to the cache. Like its writes, that is kept aside until it commits.
#[derive(Default)]
pub(crate) struct CacheEdits {
    clears: bool,
    added: HashMap<String, Bytes>,
}

impl CacheEdits {
    pub(super) fn get(&self, cache: &ScriptCache, digest: &[u8]) -> Option<Bytes> {
        let digest = str::from_utf8(digest).ok()?.to_ascii_lowercase();
        match self.added.get(&digest) {
            Some(source) => Some(source.clone()),
            None if self.clears => None,
            None => cache.get(digest),
        }
    }

    pub(super) fn insert(&mut self, digest: &str, source: &Bytes) {
        self.added.insert(digest.to_owned(), source.clone());
    }

    pub(super) fn clear(&mut self) {
        self.clears = true;
        self.added.clear();
    }
}

impl ScriptCache {
    pub fn apply(&self, edits: &CacheEdits) {
        if edits.clears {
            *self.lock() = Scripts::default();
        }
        for (digest, source) in &edits.added {
            self.insert(digest, source);
        }
    }

    fn get(&self, digest: String) -> Option<Bytes> {
        let mut scripts = self.lock();
        let source = scripts.remove(&digest)?;
        scripts.add(digest, source.clone());
        Some(source)
    }

    fn insert(&self, digest: &str, source: &[u8]) {
        let mut scripts = self.lock();
        // A copy, since a slice of a request would keep its whole buffer in memory.
        let known = scripts.remove(digest);
        let source = known.unwrap_or_else(|| Bytes::copy_from_slice(source));
        scripts.add(digest.to_owned(), source);

        while scripts.bytes > CACHE_BYTES
            && let Some((_, oldest)) = scripts.by_use.pop_first()
        {
            scripts.remove(&oldest);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Scripts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Scripts {
    fn add(&mut self, digest: String, source: Bytes) {
        self.uses += 1;
        self.bytes += OVERHEAD + source.len();
        self.by_use.insert(self.uses, digest.clone());
        self.by_digest.insert(digest, (source, self.uses));
    }

    fn remove(&mut self, digest: &str) -> Option<Bytes> {
        let (source, used) = self.by_digest.remove(digest)?;
        self.by_use.remove(&used);
        self.bytes -= OVERHEAD + source.len();
        Some(source)
    }
}

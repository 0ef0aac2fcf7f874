//! What a run has read, and the writes that it keeps aside until it commits.

use std::collections::BTreeMap;

use bytes::Bytes;
use skerry_command::{
    Answer, Check, Condition, Expiry, ExpiryGuard, Item, Operation, Timestamp, Verb,
};
use skerry_router::Key;

pub(crate) struct Draft {
    entries: BTreeMap<Key, Entry>,
    /// As in Redis, time stands still during a run.
    now: Timestamp,
    /// About how much memory it takes.
    pub bytes: usize,
}

#[derive(Default)]
struct Entry {
    /// What its group held, if it has been read.
    stored: Option<Option<Item>>,
    /// What the run has made of it.
    item: Option<Item>,
    /// An expiry that the run gave in microseconds from now. It counts from the commit.
    lifetime: Option<u64>,
    /// The run depends on `stored`. A key may have been read ahead in vain.
    is_used: bool,
    is_changed: bool,
}

impl Draft {
    pub fn new(now: Timestamp) -> Self {
        Self {
            entries: BTreeMap::new(),
            now,
            bytes: 0,
        }
    }

    pub fn knows(&self, key: &Key) -> bool {
        self.entries.contains_key(key)
    }

    /// Takes in what was read of a key that it does not know.
    pub fn learn(&mut self, key: Key, item: Option<Item>) {
        self.bytes += length(item.as_ref());
        let entry = self.entry(key);
        entry.item.clone_from(&item);
        entry.stored = Some(item);
    }

    /// Runs an operation whose [`inputs`] it knows.
    pub fn apply(&mut self, operation: &Operation) -> Answer {
        for key in inputs(operation) {
            let entry = self.entries.get_mut(key).expect("inputs are read first");
            entry.is_used |= !entry.is_changed;
        }
        let item = |key| Some((key, self.entries[key].item.as_ref()?));
        let items: Vec<_> = inputs(operation).filter_map(item).collect();
        let (answer, changes) = skerry_state::evaluate(operation, &items, self.now);

        let lifetime = match stated_expiry(&operation.verb) {
            Expiry::After(micros) => Some(micros),
            Expiry::Keep => self.entries.get(&operation.key).and_then(|it| it.lifetime),
            Expiry::Never | Expiry::At(_) => None,
        };
        for (key, item) in changes {
            self.bytes += length(item.as_ref());
            let entry = self.entry(key);
            entry.lifetime = item.as_ref().and(lifetime);
            let old = std::mem::replace(&mut entry.item, item);
            if std::mem::replace(&mut entry.is_changed, true) {
                self.bytes -= length(old.as_ref());
            }
        }
        answer
    }

    /// What a write must say to give another key the expiry of this one.
    pub fn expiry(&self, key: &Key) -> Expiry {
        self.entries.get(key).map_or(Expiry::Never, Entry::expiry)
    }

    /// That nothing on which the run depends has changed.
    pub fn conditions(&self) -> impl Iterator<Item = Condition> {
        let used = self.entries.iter().filter(|(_, entry)| entry.is_used);
        used.map(|(key, entry)| Condition {
            key: key.clone(),
            check: (entry.stored_item()).map_or(Check::Absent, |it| Check::Version(it.version)),
        })
    }

    /// One operation for each key that the run has changed.
    pub fn writes(&self) -> impl Iterator<Item = Operation> {
        let changed = self.entries.iter().filter(|(_, entry)| entry.is_changed);
        changed.map(|(key, entry)| Operation {
            key: key.clone(),
            verb: entry.write(),
        })
    }

    fn entry(&mut self, key: Key) -> &mut Entry {
        self.entries.entry(key).or_insert_with_key(|key| {
            self.bytes += size_of::<Entry>() + key.as_bytes().len();
            Entry::default()
        })
    }
}

impl Entry {
    /// What the commit is sure to find there, if that is an item.
    fn stored_item(&self) -> Option<&Item> {
        self.stored.as_ref()?.as_ref().filter(|_| self.is_used)
    }

    fn expiry(&self) -> Expiry {
        match (
            self.lifetime,
            self.item.as_ref().and_then(|it| it.expires_at),
        ) {
            (Some(micros), _) => Expiry::After(micros),
            (None, at) => at.map_or(Expiry::Never, Expiry::At),
        }
    }

    /// Only a put is refused while the disks are full, so it is avoided where it can be.
    fn write(&self) -> Verb {
        let (expiry, check) = (self.expiry(), None);
        match (self.stored_item(), &self.item) {
            (Some(_), None) => Verb::Delete { check },
            (Some(old), Some(new)) if old.value == new.value => Verb::Expire {
                expiry,
                guard: ExpiryGuard::default(),
                check,
            },
            (_, Some(new)) => Verb::Put {
                value: new.value.clone(),
                expiry,
                check,
            },
            // The key came and went. Deleting it might find nothing, and `WATCH` would not notice.
            (None, None) => Verb::Put {
                value: Bytes::new(),
                expiry: Expiry::At(Timestamp(0)),
                check,
            },
        }
    }
}

/// The keys on whose items an operation depends.
pub(crate) fn inputs(operation: &Operation) -> impl Iterator<Item = &Key> {
    let count = match operation.verb {
        Verb::Put {
            expiry,
            check: None,
            ..
        } if expiry != Expiry::Keep => 0,
        Verb::Rename { replace: true, .. } => 1,
        _ => usize::MAX,
    };
    operation.keys().take(count)
}

fn stated_expiry(verb: &Verb) -> Expiry {
    match *verb {
        Verb::Put { expiry, .. }
        | Verb::Append { expiry, .. }
        | Verb::Increment { expiry, .. }
        | Verb::Expire { expiry, .. } => expiry,
        Verb::PutAllIfAbsent { .. } => Expiry::Never,
        _ => Expiry::Keep,
    }
}

fn length(item: Option<&Item>) -> usize {
    item.map_or(0, |item| item.value.len())
}

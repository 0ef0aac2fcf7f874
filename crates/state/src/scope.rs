//! What the verbs do. A scope runs operations over a group's rows and gathers their changes
//! without making them, so a transaction that aborts has nothing to undo.

use std::collections::BTreeMap;

use bytes::Bytes;
use skerry_command::commit::Branch;
use skerry_command::{
    Answer, Check, Condition, Expiry, ExpiryGuard, Failure, Item, Metadata, Operation, Outcome,
    Timestamp, Transaction, Verb, limits,
};
use skerry_router::Key;

use crate::group::{Deletions, Rewinds};
use crate::row::{self, Kind};
use crate::{Result, View, float};

/// The new item of each changed key. `None` deletes.
pub(crate) type Changes = BTreeMap<Key, Option<Item>>;

/// Decides which keys have expired.
#[derive(Clone)]
pub(crate) struct Visibility {
    /// The group's time, which is also the version of whatever is written.
    pub time: Timestamp,
    /// Later than `time` only for a read outside the log.
    now: Timestamp,
    rewinds: Rewinds,
    /// A key was hidden that the group does not yet know to have expired.
    pub ahead_of_log: bool,
}

impl Visibility {
    pub fn new(time: Timestamp, now: Timestamp, rewinds: &Rewinds) -> Self {
        Self {
            time,
            now: now.max(time),
            rewinds: rewinds.clone(),
            ahead_of_log: false,
        }
    }

    pub fn shows(&mut self, item: &Item) -> bool {
        let expired = self.rewinds.end_of(item).filter(|&end| end <= self.now);
        self.ahead_of_log |= expired.is_some_and(|end| end > self.time);
        expired.is_none()
    }

    /// When a key that is written now expires.
    pub fn expires_at(&self, expiry: Expiry, old: Option<&Item>) -> Option<Timestamp> {
        match expiry {
            Expiry::Never => None,
            Expiry::Keep => old.and_then(|item| item.expires_at),
            Expiry::After(micros) => {
                let wall = self.rewinds.wall(self.time);
                Some(Timestamp(wall.0.saturating_add(micros)))
            }
            Expiry::At(at) => Some(at),
        }
    }
}

pub(crate) struct Scope<'a> {
    rows: &'a dyn View,
    deletions: &'a Deletions,
    pub visibility: &'a mut Visibility,
    pub changes: Changes,
    /// The length of the values in `changes`.
    written: usize,
}

impl<'a> Scope<'a> {
    pub fn new(
        rows: &'a dyn View,
        deletions: &'a Deletions,
        visibility: &'a mut Visibility,
    ) -> Self {
        Self {
            rows,
            deletions,
            visibility,
            changes: Changes::new(),
            written: 0,
        }
    }

    pub fn transaction(&mut self, transaction: &Transaction) -> Result<Outcome> {
        let succeeded = self.conditions(&transaction.conditions)?;
        let operations = if succeeded {
            &transaction.then
        } else {
            &transaction.otherwise
        };
        Ok(match self.list(operations, transaction.keep_going)? {
            Ok(answers) => Outcome::Transaction { succeeded, answers },
            Err((index, failure)) => Outcome::Aborted { index, failure },
        })
    }

    /// Whether they all hold.
    pub fn conditions(&mut self, conditions: &[Condition]) -> Result<bool> {
        let mut all_hold = true;
        for condition in conditions {
            let item = self.get(&condition.key)?;
            all_hold &= self.holds(&condition.check, &condition.key, item.as_ref())?;
        }
        Ok(all_hold)
    }

    /// Runs operations in order. If the list fails, it leaves no changes.
    pub fn list(&mut self, operations: &[Operation], keep_going: bool) -> Result<Branch> {
        let mut answers = Vec::with_capacity(operations.len());
        let mut read = 0;
        for (index, operation) in (0..).zip(operations) {
            let answer = self.operation(operation)?;
            if let Answer::Item(Some(item)) = &answer {
                read += item.value.len();
            }

            let failure = match answer {
                _ if read > limits::RESPONSE_BYTES => Failure::ResponseTooLarge,
                _ if self.written > limits::WRITTEN_BYTES => Failure::WriteTooLarge,
                Answer::Failed(failure) if !keep_going => failure,
                _ => {
                    answers.push(answer);
                    continue;
                }
            };
            self.changes.clear();
            return Ok(Err((index, failure)));
        }
        Ok(Ok(answers))
    }

    pub fn operation(&mut self, Operation { key, verb }: &Operation) -> Result<Answer> {
        let old = match verb {
            Verb::Put {
                expiry,
                check: None,
                ..
            } if *expiry != Expiry::Keep => None,
            _ => self.get(key)?,
        };
        let old = old.as_ref();
        if let Some(check) = verb.check()
            && !self.holds(check, key, old)?
        {
            return Ok(unmet(old));
        }

        let answer = match verb {
            Verb::Get => Ok(Answer::Item(old.cloned())),
            Verb::GetRange { first, last } => {
                Ok(Answer::Item(old.map(|item| part(item, *first, *last))))
            }
            Verb::Inspect => Ok(Answer::Metadata(old.map(|item| self.metadata(item)))),
            Verb::Watch => Ok(Answer::Time(self.visibility.time)),
            Verb::Put { value, expiry, .. } => Ok(self.put(key, value.clone(), *expiry, old)),
            Verb::Delete { .. } => Ok(self.delete(key, old)),
            Verb::Append { suffix, expiry } => patched(old, value_of(old).len(), suffix)
                .map(|value| self.put(key, value, *expiry, old)),
            Verb::SetRange { offset, patch } => patched(old, *offset as usize, patch)
                .map(|value| self.put(key, value, Expiry::Keep, old)),
            Verb::Increment { by, expiry } => self.increment(key, *by, *expiry, old),
            Verb::IncrementFloat { by } => self.increment_float(key, by, old),
            Verb::Expire { expiry, guard, .. } => Ok(self.expire(key, *expiry, *guard, old)),
            Verb::Rename { to, replace } => return self.rename(key, to, *replace, old),
            Verb::PutAllIfAbsent { value, others } => return self.put_all(key, value, others, old),
        };
        Ok(answer.unwrap_or_else(Answer::Failed))
    }

    fn get(&mut self, key: &Key) -> Result<Option<Item>> {
        if let Some(changed) = self.changes.get(key) {
            return Ok(changed.clone());
        }
        Ok(self.stored(key)?.filter(|item| self.visibility.shows(item)))
    }

    /// The key's row, even if it has expired.
    fn stored(&self, key: &Key) -> Result<Option<Item>> {
        let bytes = self.rows.get(&Kind::Data.of_key(key))?;
        bytes
            .map(|bytes| row::decode_item(bytes, self.rows))
            .transpose()
    }

    fn holds(&self, check: &Check, key: &Key, item: Option<&Item>) -> Result<bool> {
        Ok(match (check, item) {
            (Check::UntouchedSince(since), Some(item)) => item.version <= *since,
            (Check::UntouchedSince(since), None) => self.was_absent_since(key, *since)?,
            (Check::Absent, None) | (Check::Present, Some(_)) => true,
            (Check::Version(version), Some(item)) => item.version == *version,
            (Check::Value(value), Some(item)) => item.value == *value,
            (Check::Absent, Some(_)) | (_, None) => false,
        })
    }

    fn was_absent_since(&self, key: &Key, since: Timestamp) -> Result<bool> {
        let expired = self
            .stored(key)?
            .and_then(|it| self.visibility.rewinds.end_of(&it));
        Ok(!self.changes.contains_key(key)
            && expired.is_none_or(|at| at <= since)
            && !self.deletions.may_hold(key, since))
    }

    fn metadata(&self, item: &Item) -> Metadata {
        let left = |at: Timestamp| at.0.saturating_sub(self.visibility.now.0);
        Metadata {
            length: item.value.len() as u32,
            version: item.version,
            expires_at: item.expires_at,
            time_to_live: self.visibility.rewinds.end_of(item).map(left),
        }
    }

    pub fn change(&mut self, key: &Key, item: Option<Item>) {
        self.written += value_of(item.as_ref()).len();
        let replaced = self.changes.insert(key.clone(), item).flatten();
        self.written -= value_of(replaced.as_ref()).len();
    }

    fn put(&mut self, key: &Key, value: Bytes, expiry: Expiry, old: Option<&Item>) -> Answer {
        let (version, length) = (self.visibility.time, value.len() as u32);
        let item = Item {
            value,
            version,
            expires_at: self.visibility.expires_at(expiry, old),
        };

        let lives = self.visibility.shows(&item);
        self.change(key, lives.then_some(item));
        Answer::Written { version, length }
    }

    fn delete(&mut self, key: &Key, old: Option<&Item>) -> Answer {
        let existed = old.is_some();
        if existed {
            self.change(key, None);
        }
        Answer::Deleted { existed }
    }

    fn increment(
        &mut self,
        key: &Key,
        by: i64,
        expiry: Expiry,
        old: Option<&Item>,
    ) -> Result<Answer, Failure> {
        let number = old.map_or(Some(0), |item| parse_integer(&item.value));
        let number = number.ok_or(Failure::NotANumber)?;
        let value = number.checked_add(by).ok_or(Failure::Overflow)?;

        self.put(key, value.to_string().into(), expiry, old);
        let version = self.visibility.time;
        Ok(Answer::Number { version, value })
    }

    fn increment_float(
        &mut self,
        key: &Key,
        by: &[u8],
        old: Option<&Item>,
    ) -> Result<Answer, Failure> {
        let sum = float::add(old.map_or(b"0", |item| &item.value), by)?;
        self.put(key, sum.into(), Expiry::Keep, old);
        Ok(Answer::Item(self.changes[key].clone()))
    }

    fn expire(
        &mut self,
        key: &Key,
        expiry: Expiry,
        guard: ExpiryGuard,
        old: Option<&Item>,
    ) -> Answer {
        let new = self.visibility.expires_at(expiry, old);
        match old {
            Some(item) if allows(guard, item.expires_at, new) => {
                self.put(key, item.value.clone(), expiry, old)
            }
            _ => unmet(old),
        }
    }

    fn rename(&mut self, key: &Key, to: &Key, replace: bool, old: Option<&Item>) -> Result<Answer> {
        let Some(item) = old else {
            return Ok(Answer::Failed(Failure::NoSuchKey));
        };
        if !replace && let Some(target) = self.get(to)? {
            return Ok(unmet(Some(&target)));
        }
        if key == to {
            let (version, length) = (item.version, item.value.len() as u32);
            return Ok(Answer::Written { version, length });
        }

        self.change(key, None);
        Ok(self.put(to, item.value.clone(), Expiry::Keep, old))
    }

    fn put_all(
        &mut self,
        key: &Key,
        value: &Bytes,
        others: &[(Key, Bytes)],
        old: Option<&Item>,
    ) -> Result<Answer> {
        if old.is_some() {
            return Ok(unmet(old));
        }
        for (other, _) in others {
            if let Some(item) = self.get(other)? {
                return Ok(unmet(Some(&item)));
            }
        }

        let answer = self.put(key, value.clone(), Expiry::Never, None);
        for (other, value) in others {
            self.put(other, value.clone(), Expiry::Never, None);
        }
        Ok(answer)
    }
}

fn unmet(item: Option<&Item>) -> Answer {
    Answer::Unmet {
        version: item.map(|item| item.version),
    }
}

fn value_of(item: Option<&Item>) -> &[u8] {
    item.map_or(&[], |item| &item.value)
}

fn allows(guard: ExpiryGuard, old: Option<Timestamp>, new: Option<Timestamp>) -> bool {
    let rank = |expiry: Option<Timestamp>| (expiry.is_none(), expiry);
    let moves = |later| {
        if later {
            rank(new) > rank(old)
        } else {
            rank(new) < rank(old)
        }
    };
    guard.has_expiry.is_none_or(|has| has == old.is_some()) && guard.later.is_none_or(moves)
}

/// Only the one way of writing each number counts, so `007` and `+7` are text.
fn parse_integer(text: &[u8]) -> Option<i64> {
    let canonical = matches!(text, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    canonical.then(|| str::from_utf8(text).ok()?.parse().ok())?
}

fn patched(old: Option<&Item>, offset: usize, patch: &[u8]) -> Result<Bytes, Failure> {
    let old = value_of(old);
    let end = offset + patch.len();
    let length = old.len().max(end);
    if length > limits::VALUE_BYTES {
        let size = length as u64;
        return Err(Failure::ValueTooLarge { size });
    }

    let mut value = Vec::with_capacity(length);
    value.extend_from_slice(old);
    value.resize(length, 0);
    value[offset..end].copy_from_slice(patch);
    Ok(value.into())
}

/// The bytes from `first` to `last`, with Redis's treatment of positions outside the value.
fn part(item: &Item, first: i64, last: i64) -> Item {
    let length = item.value.len() as i64;
    let position = |index: i64| if index < 0 { length + index } else { index }.max(0);
    let (start, end) = (position(first), position(last).min(length - 1) + 1);

    let backwards = first < 0 && last < first;
    let value = if backwards || start >= end {
        Bytes::new()
    } else {
        // A copy, since a remembered slice would keep the whole value in memory.
        Bytes::copy_from_slice(&item.value[start as usize..end as usize])
    };
    Item { value, ..*item }
}

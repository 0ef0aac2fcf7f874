//! What each verb and each check does to the model.

use bytes::Bytes;
use skerry_command::{Check, Expiry, ExpiryGuard, Failure, Operation, Verb};
use skerry_router::Key;

use super::answers::Expected;
use super::attempt::Attempt;
use super::timeline::Moment;
use super::{Cell, Entry, values};
use crate::job::text;

impl Attempt<'_> {
    /// Runs one operation. One that fails changes nothing.
    pub fn operate(&mut self, Operation { key, verb }: &Operation) -> Result<Expected, Failure> {
        self.visit(key);
        // A guess at whether the old value had expired would only double the states.
        if let Verb::Put {
            value,
            expiry,
            check: None,
        } = verb
            && *expiry != Expiry::Keep
        {
            return Ok(self.write(key, value.clone(), self.deadline(*expiry, None)));
        }

        let old = self.find(key);
        let unmet = Expected::Unmet(old.as_ref().map(|cell| cell.version));
        if let Verb::Put { check, .. } | Verb::Delete { check } | Verb::Expire { check, .. } = verb
            && check.as_ref().is_some_and(|check| !self.meets(key, check))
        {
            return Ok(unmet);
        }

        let kept = old.as_ref().and_then(|cell| cell.expires);
        let value_or = |absent: &'static [u8]| old.as_ref().map_or(absent, |cell| &cell.value[..]);
        Ok(match verb {
            Verb::Get => Expected::Item(old),
            Verb::Inspect => Expected::Metadata(old),
            Verb::Watch => Expected::Time,
            Verb::GetRange { first, last } => Expected::Item(old.map(|cell| Cell {
                value: values::range(&cell.value, *first, *last),
                ..cell
            })),
            Verb::Put { value, expiry, .. } => {
                self.write(key, value.clone(), self.deadline(*expiry, kept))
            }
            Verb::Delete { .. } => {
                if old.is_some() {
                    self.delete(key);
                }
                Expected::Deleted(old.is_some())
            }
            Verb::Append { suffix, expiry } => {
                let value = values::overlay(value_or(b""), value_or(b"").len(), suffix)?;
                self.write(key, value, self.deadline(*expiry, kept))
            }
            Verb::SetRange { offset, patch } => {
                let value = values::overlay(value_or(b""), *offset as usize, patch)?;
                self.write(key, value, kept)
            }
            Verb::Increment { by, expiry } => {
                let sum = values::integer_sum(value_or(b"0"), *by)?;
                self.write(key, text(&sum.to_string()), self.deadline(*expiry, kept));
                Expected::Number(sum)
            }
            Verb::IncrementFloat { by } => {
                self.write(key, values::float_sum(value_or(b"0"), by)?, kept);
                Expected::Item(self.find(key))
            }
            Verb::Expire { expiry, guard, .. } => {
                let expires = self.deadline(*expiry, kept);
                match old {
                    Some(cell) if self.passes(*guard, kept, expires) => {
                        self.write(key, cell.value, expires)
                    }
                    _ => unmet,
                }
            }
            Verb::Rename { to, replace } => {
                self.rename(key, old.ok_or(Failure::NoSuchKey)?, to, *replace)
            }
            Verb::PutAllIfAbsent { value, others } => self.put_all(key, value, others),
        })
    }

    pub fn meets(&mut self, key: &Key, check: &Check) -> bool {
        let cell = self.find(key);
        match check {
            Check::Absent => cell.is_none(),
            Check::Present => cell.is_some(),
            Check::Value(value) => cell.is_some_and(|cell| cell.value == value),
            Check::Version(version) => cell.is_some_and(|cell| {
                let version = Moment::at(*version);
                self.is_by(cell.version, version) && self.is_by(version, cell.version)
            }),
            Check::UntouchedSince(since) => {
                let touched =
                    (self.family.entries.get(key)).map_or_else(Moment::default, Entry::touched);
                let may_doubt = cell.is_none() && self.step.may_have_forgotten;
                self.is_by(touched, Moment::at(*since)) && !(may_doubt && self.guesses.guess())
            }
        }
    }

    /// When a key expires that is written now, and was to expire at `kept`.
    fn deadline(&self, expiry: Expiry, kept: Option<Moment>) -> Option<Moment> {
        match expiry {
            Expiry::Never => None,
            Expiry::Keep => kept,
            Expiry::After(life) => Some(self.time.plus(life)),
            Expiry::At(time) => Some(Moment::at(time)),
        }
    }

    fn write(&mut self, key: &Key, value: Bytes, expires: Option<Moment>) -> Expected {
        let (version, length) = (self.version, value.len());
        let cell = Cell {
            value,
            version,
            expires,
        };
        match expires.is_some_and(|expires| self.is_by(expires, self.time)) {
            true => self.delete(key),
            false => self.set(key, Entry::Held(cell)),
        }
        Expected::Written { version, length }
    }

    fn passes(&mut self, guard: ExpiryGuard, old: Option<Moment>, new: Option<Moment>) -> bool {
        if guard.has_expiry == Some(old.is_none()) {
            return false;
        }
        let (sooner, later) = match guard.later {
            None => return true,
            Some(true) => (old, new),
            Some(false) => (new, old),
        };
        sooner.is_some_and(|sooner| later.is_none_or(|later| !self.is_by(later, sooner)))
    }

    fn rename(&mut self, from: &Key, cell: Cell, to: &Key, replace: bool) -> Expected {
        match (!replace).then(|| self.find(to)).flatten() {
            Some(obstacle) => Expected::Unmet(Some(obstacle.version)),
            None if from == to => Expected::Written {
                version: cell.version,
                length: cell.value.len(),
            },
            None => {
                self.delete(from);
                self.write(to, cell.value, cell.expires)
            }
        }
    }

    fn put_all(&mut self, key: &Key, value: &Bytes, others: &[(Key, Bytes)]) -> Expected {
        let mut keys = [key].into_iter().chain(others.iter().map(|(key, _)| key));
        if let Some(obstacle) = keys.find_map(|key| self.find(key)) {
            return Expected::Unmet(Some(obstacle.version));
        }
        let written = self.write(key, value.clone(), None);
        for (key, value) in others {
            self.write(key, value.clone(), None);
        }
        written
    }
}

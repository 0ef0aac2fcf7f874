//! What one copy of the data would do, written apart from the real state so that the two do not
//! share their bugs. It covers one family of inseparable keys, and the verbs that workloads use.

use std::collections::BTreeMap;

use bytes::Bytes;
use skerry_command::{Action, Answer, Check, Expiry, Operation, Outcome, Timestamp, Verb};
use skerry_router::Key;

use crate::job::{number, text};

/// One operation of a history, in simulated microseconds.
#[derive(Clone, Debug)]
pub struct Step {
    pub began: u64,
    /// `u64::MAX` if the outcome is unknown: it may take effect at any later time, or never.
    pub ended: u64,
    pub action: Action,
    pub outcome: Option<Outcome>,
    /// How early or late a key may expire. `u64::MAX` if the clocks promise nothing.
    pub clock_error: u64,
}

/// One state that the keys may be in.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Family {
    cells: BTreeMap<Key, Cell>,
    /// The highest version seen of each key, even a deleted one. Later ones must be higher.
    floors: BTreeMap<Key, Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Cell {
    value: Bytes,
    /// Not known after a write whose outcome was lost, until somebody reads it.
    version: Option<Timestamp>,
    /// The earliest and the latest moment at which it may expire.
    expires: Option<(u64, u64)>,
}

impl Family {
    /// The states that can follow this one, if `step` runs now and gives its outcome.
    pub fn after(&self, step: &Step) -> Vec<Self> {
        let mut states = vec![self.clone()];
        for (key, cell) in &self.cells {
            let Some((earliest, latest)) = cell.expires else {
                continue;
            };
            let mut expired = states.clone();
            expired.retain_mut(|state| state.cells.remove(key).is_some() && step.ended >= earliest);
            states.retain(|_| step.began <= latest);
            states.append(&mut expired);
        }
        states.retain_mut(|state| state.run(step));
        states
    }

    fn run(&mut self, step: &Step) -> bool {
        match (&step.action, &step.outcome) {
            (Action::One(operation), None) => self.operate(step, operation, None),
            (Action::One(operation), Some(Outcome::One(answer))) => {
                self.operate(step, operation, Some(answer))
            }
            (Action::Transaction(transaction), outcome) => {
                let mut conditions = transaction.conditions.iter();
                let met = conditions.all(|condition| self.meets(&condition.key, &condition.check));
                let list = if met {
                    &transaction.then
                } else {
                    &transaction.otherwise
                };
                match outcome {
                    None => list
                        .iter()
                        .all(|operation| self.operate(step, operation, None)),
                    Some(Outcome::Transaction { succeeded, answers }) => {
                        let mut pairs = list.iter().zip(answers);
                        *succeeded == met
                            && answers.len() == list.len()
                            && pairs.all(|(operation, answer)| {
                                self.operate(step, operation, Some(answer))
                            })
                    }
                    Some(_) => false,
                }
            }
            _ => false,
        }
    }

    /// Runs one operation, and says whether it could have given `answer`.
    fn operate(&mut self, step: &Step, operation: &Operation, answer: Option<&Answer>) -> bool {
        let Operation { key, verb } = operation;
        if !self.permits(key, verb) {
            return match answer {
                Some(&Answer::Unmet { version }) => self.shows(key, version),
                other => other.is_none(),
            };
        }

        let old = self.cells.get(key).map(|cell| cell.value.clone());
        let (value, expiry) = match verb {
            Verb::Get => {
                let Some(Answer::Item(item)) = answer else {
                    return answer.is_none();
                };
                let item = item.as_ref();
                return item.map(|item| &item.value) == old.as_ref()
                    && self.shows(key, item.map(|item| item.version));
            }
            Verb::Delete { .. } => {
                let existed = self.cells.remove(key).is_some();
                return answer.is_none_or(|answer| *answer == Answer::Deleted { existed });
            }
            Verb::Put { value, expiry, .. } => (value.clone(), expiry),
            Verb::Append { suffix, expiry } => (
                [old.unwrap_or_default(), suffix.clone()].concat().into(),
                expiry,
            ),
            Verb::Increment { by, expiry } => {
                let old = old.map_or(Some(0), |old| number(&old));
                let old = old.expect("workloads increment only numbers");
                (text(&(old + by).to_string()), expiry)
            }
            other => panic!("the model does not cover {other:?}"),
        };
        self.write(key, value.clone(), step, *expiry);

        match answer {
            None => true,
            Some(&Answer::Written { version, length }) => {
                length as usize == value.len() && self.shows(key, Some(version))
            }
            Some(&Answer::Number {
                version,
                value: sum,
            }) => number(&value) == Some(sum) && self.shows(key, Some(version)),
            Some(_) => false,
        }
    }

    fn write(&mut self, key: &Key, value: Bytes, step: &Step, expiry: Expiry) {
        let expires = match expiry {
            Expiry::Never => None,
            Expiry::Keep => self.cells.get(key).and_then(|cell| cell.expires),
            Expiry::After(life) => Some((
                (step.began + life).saturating_sub(step.clock_error),
                (step.ended.saturating_add(life)).saturating_add(step.clock_error),
            )),
            Expiry::At(_) => Some((0, u64::MAX)),
        };
        let version = None;
        self.cells.insert(
            key.clone(),
            Cell {
                value,
                version,
                expires,
            },
        );
    }

    fn permits(&self, key: &Key, verb: &Verb) -> bool {
        match verb {
            Verb::Put { check, .. } | Verb::Delete { check } => {
                check.as_ref().is_none_or(|check| self.meets(key, check))
            }
            _ => true,
        }
    }

    /// A version in a check was read earlier, so it cannot be one that nobody has seen yet.
    fn meets(&self, key: &Key, check: &Check) -> bool {
        let cell = self.cells.get(key);
        match check {
            Check::Absent => cell.is_none(),
            Check::Present => cell.is_some(),
            Check::Version(version) => cell.is_some_and(|cell| cell.version == Some(*version)),
            Check::Value(value) => cell.is_some_and(|cell| cell.value == value),
            Check::UntouchedSince(_) => panic!("the model does not cover watches"),
        }
    }

    /// Whether the key can be at `seen`, which is `None` for an absent key. From then on it is.
    fn shows(&mut self, key: &Key, seen: Option<Timestamp>) -> bool {
        let (Some(cell), Some(seen)) = (self.cells.get_mut(key), seen) else {
            return !self.cells.contains_key(key) && seen.is_none();
        };
        match cell.version.replace(seen) {
            Some(known) => known == seen,
            None => self.floors.insert(key.clone(), seen) < Some(seen),
        }
    }
}

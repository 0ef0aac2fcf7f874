//! Cuts a transaction into parts, and puts their answers together again.
//!
//! Every coordinator cuts a transaction in the same way, so any can make sense of a [`Decision`].

use skerry_command::commit::{Branch, Decision, PENDING_VERSION, Vote};
use skerry_command::{Answer, Condition, Operation, Outcome, Transaction};
use skerry_router::Key;

/// A transaction's parts, from the last in order to the first, which is the home. Locks are waited
/// for only in this order, so no two transactions wait for each other.
pub(crate) struct Plan {
    pub parts: Vec<Part>,
}

/// What a transaction does within one tag.
pub(crate) struct Part {
    pub transaction: Transaction,
    /// The position of each operation in the whole transaction's list: `otherwise`, then `then`.
    positions: [Vec<u32>; 2],
}

enum Piece {
    Condition(Condition),
    /// With whether it is in `then`, and where.
    Operation(Operation, bool, u32),
}

impl Piece {
    fn key(&self) -> &Key {
        match self {
            Self::Condition(Condition { key, .. }) | Self::Operation(Operation { key, .. }, ..) => {
                key
            }
        }
    }
}

impl Part {
    pub fn first_key(&self) -> &Key {
        let first = self.transaction.keys().next();
        first.expect("a part is made for a key")
    }
}

impl Plan {
    pub fn new(transaction: Transaction) -> Self {
        let list = |operations: Vec<Operation>, is_then| {
            let numbered = operations.into_iter().zip(0..);
            numbered.map(move |(it, position)| Piece::Operation(it, is_then, position))
        };
        let conditions = transaction.conditions.into_iter().map(Piece::Condition);
        let operations = list(transaction.then, true).chain(list(transaction.otherwise, false));
        let mut pieces = Vec::from_iter(conditions.chain(operations));
        pieces.sort_by(|one, other| rank(other.key()).cmp(&rank(one.key())));

        let mut parts: Vec<Part> = Vec::new();
        for piece in pieces {
            if (parts.last()).is_none_or(|it| !it.first_key().is_inseparable_from(piece.key())) {
                parts.push(Part {
                    transaction: Transaction {
                        keep_going: transaction.keep_going,
                        ..Transaction::default()
                    },
                    positions: Default::default(),
                });
            }
            let part = parts.last_mut().expect("there is a part for the key");
            match piece {
                Piece::Condition(condition) => part.transaction.conditions.push(condition),
                Piece::Operation(operation, is_then, position) => {
                    part.positions[usize::from(is_then)].push(position);
                    match is_then {
                        true => part.transaction.then.push(operation),
                        false => part.transaction.otherwise.push(operation),
                    }
                }
            }
        }
        Self { parts }
    }

    /// Every key, once.
    pub fn keys(&self) -> Vec<Key> {
        sorted(self.parts.iter().flat_map(|part| part.transaction.keys()))
    }

    pub fn home(&self) -> &Part {
        self.parts.last().expect("a transaction names a key")
    }

    /// The parts that are prepared.
    pub fn others(&self) -> &[Part] {
        &self.parts[..self.parts.len() - 1]
    }

    /// The votes of the first so many parts as one. Its failures have the whole list's positions.
    pub fn tally(&self, votes: Vec<Vote>) -> Vote {
        let holds = votes.iter().all(|vote| vote.holds);
        let (mut then, mut otherwise) = (Ok(Vec::new()), Ok(Vec::new()));
        for (part, vote) in self.parts.iter().zip(votes) {
            if holds {
                then = join(then, locate(vote.then, &part.positions[1]));
            }
            otherwise = join(otherwise, locate(vote.otherwise, &part.positions[0]));
        }
        Vote {
            holds,
            then,
            otherwise,
        }
    }

    /// The outcome that the home has decided.
    pub fn decided(&self, decision: Decision) -> Outcome {
        let positions = &self.home().positions[usize::from(decision.succeeded)];
        let mut all = join(decision.others, locate(decision.home, positions));
        for answer in all.iter_mut().flatten() {
            answer.replace_version(PENDING_VERSION, decision.version);
        }
        self.outcome(decision.succeeded, all)
    }

    /// The outcome of a list, from the answers of all parts in their order.
    pub fn outcome(&self, succeeded: bool, all: Branch) -> Outcome {
        let answers = match all {
            Ok(answers) => answers,
            Err((index, failure)) => return Outcome::Aborted { index, failure },
        };
        let positions =
            (self.parts.iter()).flat_map(|part| &part.positions[usize::from(succeeded)]);
        let mut placed: Vec<(&u32, Answer)> = positions.zip(answers).collect();
        placed.sort_unstable_by_key(|(position, _)| *position);
        let answers = placed.into_iter().map(|(_, answer)| answer).collect();
        Outcome::Transaction { succeeded, answers }
    }
}

/// Orders tags as spans are ordered, and keeps each tag's keys together.
fn rank(key: &Key) -> (Option<u16>, &[u8]) {
    (key.bucket(), key.family())
}

/// Some keys, each once, in order.
pub(crate) fn sorted<'a>(keys: impl Iterator<Item = &'a Key>) -> Vec<Key> {
    let mut keys = Vec::from_iter(keys.cloned());
    keys.sort_unstable();
    keys.dedup();
    keys
}

fn locate(branch: Branch, positions: &[u32]) -> Branch {
    let position = |index: u32| positions.get(index as usize).copied().unwrap_or(index);
    branch.map_err(|(index, failure)| (position(index), failure))
}

/// Both lists of answers, or the failure that comes first.
fn join(one: Branch, other: Branch) -> Branch {
    match (one, other) {
        (Ok(mut one), Ok(other)) => {
            one.extend(other);
            Ok(one)
        }
        (Err(one), Err(other)) => Err(std::cmp::min_by_key(one, other, |it| it.0)),
        (Err(failure), Ok(_)) | (Ok(_), Err(failure)) => Err(failure),
    }
}

//! A command as operations, and how their answers make its reply.

use skerry_command::{Action, Answer, Condition, Operation, Transaction, Verb};
use skerry_router::{Key, NamespaceId};
use smallvec::{SmallVec, smallvec};

use crate::reply::Reply;

/// The storage key of a Redis key.
pub(crate) fn key(name: &[u8]) -> Key {
    Key::new(NamespaceId::DEFAULT, name)
}

pub(crate) struct Work {
    pub operations: SmallVec<[Operation; 1]>,
    /// If any fails, nothing runs and the reply is null.
    pub conditions: Vec<Condition>,
    /// Whether the operations may run apart, each family of keys in a step of its own.
    pub is_divisible: bool,
    pub shape: Shape,
}

/// How a reply is made from the answers to some operations.
pub(crate) enum Shape {
    Fixed(Reply),
    /// Of answers none of which has failed.
    Of(fn(&[Answer]) -> Reply),
    /// Null, unless the key exists.
    IfPresent(Reply),
    /// An array, each element made from the next so many answers.
    Each(Vec<(usize, Shape)>),
}

impl Work {
    /// One atomic step.
    pub fn new(operations: impl IntoIterator<Item = Operation>, shape: Shape) -> Self {
        Self {
            operations: operations.into_iter().collect(),
            conditions: Vec::new(),
            is_divisible: false,
            shape,
        }
    }

    /// Some verbs on one key.
    pub fn on<const N: usize>(
        name: &[u8],
        verbs: [Verb; N],
        reply: fn(&[Answer]) -> Reply,
    ) -> Self {
        let keys = std::iter::repeat_n(key(name), N);
        let operations = keys.zip(verbs).map(|(key, verb)| Operation { key, verb });
        Self::new(operations, Shape::Of(reply))
    }

    /// One verb on each of some keys, which need have nothing in common.
    pub fn on_each(names: &[bytes::Bytes], verb: &Verb, reply: fn(&[Answer]) -> Reply) -> Self {
        let operations = names.iter().map(|name| Operation {
            key: key(name),
            verb: verb.clone(),
        });
        Self {
            is_divisible: true,
            ..Self::new(operations, Shape::Of(reply))
        }
    }

    pub fn done(reply: Reply) -> Self {
        Self::new([], Shape::Fixed(reply))
    }

    /// Its atomic steps, each with the positions of its operations, and its shape.
    pub fn into_steps(mut self) -> (SmallVec<[Step; 1]>, Shape) {
        let count = self.operations.len();
        let steps = if count == 0 && self.conditions.is_empty() {
            SmallVec::new()
        } else if count == 1 && self.conditions.is_empty() {
            smallvec![(Action::One(self.operations.remove(0)), smallvec![0])]
        } else if self.is_divisible {
            divide(self.operations.into_vec())
        } else {
            let action = together(self.conditions, self.operations.into_vec());
            smallvec![(action, (0..count).collect())]
        };
        (steps, self.shape)
    }
}

/// An action, and where among its command's answers its own belong.
pub(crate) type Step = (Action, SmallVec<[usize; 1]>);

/// As in Redis, an operation that fails leaves the others in effect.
pub(crate) fn together(conditions: Vec<Condition>, then: Vec<Operation>) -> Action {
    Action::Transaction(Box::new(Transaction {
        conditions,
        then,
        otherwise: Vec::new(),
        keep_going: true,
    }))
}

fn divide(operations: Vec<Operation>) -> SmallVec<[Step; 1]> {
    let mut numbered: Vec<_> = operations.into_iter().enumerate().collect();
    numbered.sort_by(|(_, one), (_, other)| one.key.family().cmp(other.key.family()));

    let families =
        numbered.chunk_by(|(_, one), (_, other)| one.key.is_inseparable_from(&other.key));
    let steps = families.map(|family| match family {
        [(position, operation)] => (Action::One(operation.clone()), smallvec![*position]),
        _ => {
            let (positions, operations) = family.iter().cloned().unzip();
            (together(Vec::new(), operations), positions)
        }
    });
    steps.collect()
}

impl Shape {
    pub fn reply(self, mut answers: &[Answer]) -> Reply {
        match self {
            Self::Fixed(reply) => reply,
            Self::Of(make) => {
                let failure = answers.iter().find_map(|answer| match answer {
                    Answer::Failed(failure) => Some(failure.into()),
                    _ => None,
                });
                failure.unwrap_or_else(|| make(answers))
            }
            Self::IfPresent(reply) => match answers {
                [Answer::Metadata(Some(_))] => reply,
                _ => Reply::Null,
            },
            Self::Each(shapes) => {
                let each = |(count, shape): (usize, Self)| {
                    shape.reply(answers.split_off(..count).unwrap_or_default())
                };
                Reply::Array(shapes.into_iter().map(each).collect())
            }
        }
    }
}

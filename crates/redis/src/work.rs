//! A command as operations, and how their answers make its reply.

use skerry_command::{Answer, Condition, Invalid, Operation, Verb};
use skerry_router::{Key, NamespaceId};
use smallvec::SmallVec;

use crate::optimistic::{Attempt, Stop};
use crate::plan::{check_key, is_wide};
use crate::reply::Reply;

/// The storage key of a Redis key in the first database. It is moved to any other as it is sent.
pub(crate) fn key(name: &[u8]) -> Key {
    Key::new(NamespaceId::DEFAULT, name)
}

pub(crate) fn move_keys(
    conditions: &mut [Condition],
    operations: &mut [Operation],
    namespace: NamespaceId,
) {
    let move_key = |key: &mut Key| {
        if key.namespace() != namespace {
            *key = Key::new(namespace, key.user_key());
        }
    };
    conditions.iter_mut().for_each(|it| move_key(&mut it.key));
    for operation in operations {
        move_key(&mut operation.key);
        match &mut operation.verb {
            Verb::Rename { to, .. } => move_key(to),
            Verb::PutAllIfAbsent { others, .. } => {
                others.iter_mut().for_each(|it| move_key(&mut it.0));
            }
            _ => {}
        }
    }
}

pub(crate) struct Work {
    pub operations: SmallVec<[Operation; 1]>,
    /// If any fails, nothing runs and the reply is null.
    pub conditions: Vec<Condition>,
    /// Whether the operations may run apart, each family of keys in a step of its own, if they
    /// cannot run together.
    pub is_divisible: bool,
    pub shape: Shape,
    /// If there is one, it gives the reply, and the operations only name what it is likely to read.
    pub procedure: Option<Box<Procedure>>,
}

/// A command whose operations depend on what it reads. It may be run several times.
pub(crate) struct Procedure {
    pub run: Box<Run>,
    /// It may touch any key, so nothing else of its connection runs meanwhile.
    pub is_exclusive: bool,
    pub is_read_only: bool,
    /// How much memory it holds.
    pub bytes: usize,
}

type Run = dyn Fn(&mut Attempt) -> Result<Reply, Stop> + Send + Sync;
type Make = dyn Fn(&[Answer]) -> Reply + Send + Sync;

impl Procedure {
    pub fn new(run: impl Fn(&mut Attempt) -> Result<Reply, Stop> + Send + Sync + 'static) -> Self {
        Self {
            run: Box::new(run),
            is_exclusive: false,
            is_read_only: false,
            bytes: 0,
        }
    }
}

/// How a reply is made from the answers to some operations.
pub(crate) enum Shape {
    Fixed(Reply),
    /// Of answers none of which has failed.
    Of(fn(&[Answer]) -> Reply),
    /// Of the answers to reads, and of the command's own arguments.
    With(Box<Make>),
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
            procedure: None,
        }
    }

    pub fn of_procedure(keys: impl IntoIterator<Item = Key>, procedure: Procedure) -> Self {
        let gets = keys.into_iter().map(|key| Operation {
            key,
            verb: Verb::Get,
        });
        Self {
            procedure: Some(Box::new(procedure)),
            ..Self::new(gets, Shape::Fixed(Reply::Null))
        }
    }

    /// The commands of an `EXEC` as one.
    pub fn merge(commands: Vec<Self>, conditions: Vec<Condition>) -> Self {
        let (mut operations, mut shapes) = (Vec::new(), Vec::new());
        for work in commands {
            shapes.push((work.operations.len(), work.shape));
            operations.extend(work.operations);
        }
        Self {
            conditions,
            ..Self::new(operations, Shape::Each(shapes))
        }
    }

    pub fn moved_to(mut self, namespace: NamespaceId) -> Self {
        move_keys(&mut self.conditions, &mut self.operations, namespace);
        self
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

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        let held = self.procedure.as_ref().map_or(0, |it| it.bytes);
        held + self.shape.size() + self.operations.iter().map(Operation::size).sum::<usize>()
    }

    /// Whether a transaction that holds it must be evaluated at this node.
    pub fn needs_program_in_transaction(&self) -> bool {
        self.procedure.is_some() || self.operations.iter().any(is_wide)
    }

    /// Whether it must be evaluated at this node, even outside a transaction.
    pub fn needs_program(&self) -> bool {
        self.procedure.is_some()
            || matches!(&self.operations[..], [it] if matches!(it.verb, Verb::Rename { .. }) && is_wide(it))
    }

    /// Refuses a key that no group would take.
    pub fn check_keys(&self) -> Result<(), Invalid> {
        let mut keys = self.operations.iter().flat_map(Operation::keys);
        keys.try_for_each(check_key)
    }
}

impl Shape {
    /// How much memory the replies within it take.
    pub fn size(&self) -> usize {
        match self {
            Self::Fixed(reply) | Self::IfPresent(reply) => reply.size(),
            Self::Of(_) | Self::With(_) => 0,
            Self::Each(shapes) => shapes.iter().map(|(_, shape)| shape.size()).sum(),
        }
    }

    pub fn reply(&self, mut answers: &[Answer]) -> Reply {
        match self {
            Self::Fixed(reply) => reply.clone(),
            Self::Of(make) => {
                let failure = answers.iter().find_map(|answer| match answer {
                    Answer::Failed(failure) => Some(failure.into()),
                    _ => None,
                });
                failure.unwrap_or_else(|| make(answers))
            }
            Self::With(make) => make(answers),
            Self::IfPresent(reply) => match answers {
                [Answer::Metadata(Some(_))] => reply.clone(),
                _ => Reply::Null,
            },
            Self::Each(shapes) => {
                let each = |(count, shape): &(usize, Self)| {
                    shape.reply(answers.split_off(..*count).unwrap_or_default())
                };
                Reply::Array(shapes.iter().map(each).collect())
            }
        }
    }
}

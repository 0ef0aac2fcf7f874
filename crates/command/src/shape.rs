//! What can be told of an action without running it: its keys, whether it writes, and its size.
//!
//! Sizes are close to the encoded ones, and are what queues and batches are bounded by.

use skerry_router::{Key, Route};

use crate::commit::Step;
use crate::{
    Action, Answer, Call, Check, Control, Level, Operation, Outcome, Refusal, Reply, Request, Scan,
    Transaction, Verb, limits,
};

/// Covers the tags, lengths and numbers around one operation or answer.
const ITEM_OVERHEAD: usize = 32;
/// Covers a call's number, group and request id.
const CALL_OVERHEAD: usize = 72;

impl Action {
    /// The key whose group runs this action. A control has none: its caller names the group.
    pub fn routing_key(&self) -> Option<&Key> {
        match self {
            Self::One(operation) => Some(&operation.key),
            Self::Transaction(transaction) => transaction.keys().next(),
            Self::Scan(scan) | Self::DeletePage(scan) => Some(&scan.span.start),
            Self::Control(_) => None,
            Self::Step(step) => step.routing_key(),
            Self::Changes(read) => Some(&read.keys.span.start),
        }
    }

    /// Whether it changes nothing, so that it need not go through the log.
    pub fn is_read_only(&self) -> bool {
        match self {
            Self::One(operation) => operation.verb.is_read_only(),
            Self::Transaction(transaction) => transaction
                .operations()
                .all(|operation| operation.verb.is_read_only()),
            Self::Scan(_) | Self::Changes(_) => true,
            Self::DeletePage(_) => false,
            Self::Control(control) => matches!(
                **control,
                Control::Midpoint { .. } | Control::Hash { .. } | Control::Locks
            ),
            Self::Step(step) => matches!(**step, Step::Read(_)),
        }
    }

    /// Whether it is a transaction that no one group can run, so that a node must coordinate it.
    pub fn spans_tags(&self) -> bool {
        matches!(self, Self::Transaction(transaction) if transaction.spans_tags())
    }

    /// Whether only a node may send it.
    pub fn is_internal(&self) -> bool {
        matches!(self, Self::Step(_) | Self::Changes(_))
    }

    /// The slot after which it waits for another, if it is a read of changes that does.
    pub fn waits_after(&self) -> Option<u64> {
        match self {
            Self::Changes(read) => read.wait_after,
            _ => None,
        }
    }

    /// Whether it is a write that reads values too. Its outcome may then be large, however small
    /// it is itself, and cannot be had again by running it twice.
    pub fn writes_and_returns_values(&self) -> bool {
        let reads = |it: &Transaction| it.keys_read().next().is_some();
        self.transactions().iter().any(reads) && !self.is_read_only()
    }

    /// The transaction, or the parts of one, that it evaluates.
    pub(crate) fn transactions(&self) -> &[Transaction] {
        match self {
            Self::Transaction(transaction) => std::slice::from_ref(transaction),
            Self::Step(step) => step.parts(),
            _ => &[],
        }
    }

    /// Whether it may leave more data than it found, and so must wait while disks are full.
    pub fn adds_data(&self) -> bool {
        self.has_verb(Verb::adds_data)
    }

    /// Whether it may write far more than it brings, since it writes a stored value afresh or pads one.
    pub fn copies_values(&self) -> bool {
        self.has_verb(Verb::copies_value)
    }

    fn has_verb(&self, wanted: impl Fn(&Verb) -> bool) -> bool {
        match self {
            Self::One(operation) => wanted(&operation.verb),
            _ => (self.transactions().iter())
                .flat_map(Transaction::operations)
                .any(|it| wanted(&it.verb)),
        }
    }

    /// The level that the cluster must be at. A node of an earlier release would vote for the
    /// action, and then stop when it came to apply it.
    pub fn level(&self) -> Level {
        match self {
            Self::Control(control) => match **control {
                Control::RaiseLevel(level) => level.max(Level::TWO),
                Control::Rewind(_) | Control::Locks | Control::SetHistory(_) => Level::TWO,
                _ => Level::ONE,
            },
            Self::Transaction(it) if it.longest_list() > limits::OPERATIONS => Level::TWO,
            Self::Step(_) | Self::Changes(_) => Level::TWO,
            _ => Level::ONE,
        }
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        match self {
            Self::One(operation) => operation.size(),
            Self::Transaction(transaction) => transaction.size(),
            Self::Step(step) => step.size(),
            Self::Scan(scan) | Self::DeletePage(scan) => scan.size(),
            Self::Changes(read) => ITEM_OVERHEAD + read.keys.size(),
            Self::Control(control) => {
                let keys = control.boundaries().map(|key| key.as_bytes().len());
                ITEM_OVERHEAD + keys.sum::<usize>()
            }
        }
    }
}

impl Scan {
    fn size(&self) -> usize {
        let span = self.span.start.as_bytes().len() + self.span.end.as_bytes().len();
        let to = self.to.as_ref().map_or(0, |to| to.len());
        ITEM_OVERHEAD + span + self.prefix.len() + self.from.len() + to
    }
}

impl Control {
    pub(crate) fn boundaries(&self) -> impl Iterator<Item = &Key> {
        let keys = match self {
            Self::Split { at, .. } => [Some(at), None],
            Self::Narrow(span) => [Some(&span.start), Some(&span.end)],
            _ => [None, None],
        };
        keys.into_iter().flatten()
    }
}

impl Transaction {
    /// The operations of both lists.
    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.then.iter().chain(&self.otherwise)
    }

    /// The keys whose values its outcome may hold, repeats included.
    pub fn keys_read(&self) -> impl Iterator<Item = &Key> {
        let reads = |it: &&Operation| matches!(it.verb, Verb::Get | Verb::GetRange { .. });
        self.operations().filter(reads).map(|read| &read.key)
    }

    /// Every key that it names, repeats included.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        let conditions = self.conditions.iter().map(|condition| &condition.key);
        conditions.chain(self.operations().flat_map(Operation::keys))
    }

    /// Whether a split could part two of its keys.
    pub fn spans_tags(&self) -> bool {
        self.separable_keys().is_some()
    }

    /// Two keys that a split could part.
    pub(crate) fn separable_keys(&self) -> Option<(&Key, &Key)> {
        let mut keys = self.keys();
        let first = keys.next()?;
        Some((first, keys.find(|key| !key.is_inseparable_from(first))?))
    }

    /// How many operations it has in all, or how many conditions if they are more.
    fn longest_list(&self) -> usize {
        (self.conditions.len()).max(self.then.len() + self.otherwise.len())
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let conditions = self.conditions.iter().map(|condition| {
            ITEM_OVERHEAD + condition.key.as_bytes().len() + condition.check.size()
        });
        let operations = self.operations().map(Operation::size);
        ITEM_OVERHEAD + conditions.chain(operations).sum::<usize>()
    }
}

impl Operation {
    /// Its key, then any others that its verb names.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        let (to, others) = match &self.verb {
            Verb::Rename { to, .. } => (Some(to), &[][..]),
            Verb::PutAllIfAbsent { others, .. } => (None, &others[..]),
            _ => (None, &[][..]),
        };
        let others = others.iter().map(|(key, _)| key);
        [&self.key].into_iter().chain(to).chain(others)
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let others = match &self.verb {
            Verb::Rename { to, .. } => to.as_bytes().len(),
            Verb::PutAllIfAbsent { others, .. } => others
                .iter()
                .map(|(key, value)| ITEM_OVERHEAD + key.as_bytes().len() + value.len())
                .sum(),
            _ => 0,
        };
        let check = self.verb.check().map_or(0, Check::size);
        ITEM_OVERHEAD + self.key.as_bytes().len() + self.verb.payload().len() + check + others
    }
}

impl Verb {
    /// Whether it changes nothing.
    pub fn is_read_only(&self) -> bool {
        matches!(
            self,
            Self::Get | Self::Inspect | Self::GetRange { .. } | Self::Watch
        )
    }

    fn adds_data(&self) -> bool {
        let only_changes = matches!(
            self,
            Self::Delete { .. } | Self::Expire { .. } | Self::Rename { .. }
        );
        !self.is_read_only() && !only_changes
    }

    fn copies_value(&self) -> bool {
        matches!(
            self,
            Self::Append { .. } | Self::SetRange { .. } | Self::Expire { .. } | Self::Rename { .. }
        )
    }

    /// The bytes that it brings for its own key.
    pub(crate) fn payload(&self) -> &[u8] {
        match self {
            Self::Put { value: bytes, .. }
            | Self::PutAllIfAbsent { value: bytes, .. }
            | Self::Append { suffix: bytes, .. }
            | Self::SetRange { patch: bytes, .. }
            | Self::IncrementFloat { by: bytes } => bytes,
            _ => &[],
        }
    }

    /// What must hold of the key for it to run.
    pub fn check(&self) -> Option<&Check> {
        match self {
            Self::Put { check, .. } | Self::Delete { check } | Self::Expire { check, .. } => {
                check.as_deref()
            }
            _ => None,
        }
    }
}

impl Check {
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Value(value) => value.len(),
            _ => 0,
        }
    }
}

impl Request {
    /// About how many bytes it takes, within a call.
    pub fn size(&self) -> usize {
        CALL_OVERHEAD + self.action.size()
    }
}

impl Call {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        self.request.size()
    }
}

impl Answer {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        match self {
            Self::Item(Some(item)) => ITEM_OVERHEAD + item.value.len(),
            _ => ITEM_OVERHEAD,
        }
    }
}

impl Outcome {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let key_size = |key: &Option<Key>| key.as_ref().map_or(0, |key| key.as_bytes().len());
        let contents = match self {
            Self::One(answer) => return answer.size(),
            Self::Transaction { answers, .. } => answers.iter().map(Answer::size).sum(),
            Self::Page(page) => {
                let items = page.items.iter();
                let sizes = items
                    .map(|(key, item)| ITEM_OVERHEAD + key.as_bytes().len() + item.value.len());
                sizes.sum::<usize>() + key_size(&page.resume)
            }
            Self::Routes(routes) => routes_size(routes),
            Self::Midpoint(key) => key_size(key),
            Self::Step(outcome) => outcome.size(),
            Self::Changes(changes) => changes.size(),
            Self::Locks(locks) => (locks.iter())
                .map(|it| 2 * ITEM_OVERHEAD + it.home.as_bytes().len() + it.first.as_bytes().len())
                .sum(),
            Self::Aborted { .. }
            | Self::Done
            | Self::Released { .. }
            | Self::Hash(_)
            | Self::NoPin => 0,
        };
        ITEM_OVERHEAD + contents
    }
}

impl Refusal {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let contents = match self {
            Self::WrongGroup(routes) => routes_size(routes),
            Self::Invalid(text) | Self::Denied(text) | Self::Uncommitted(text) => text.len(),
            _ => 0,
        };
        ITEM_OVERHEAD + contents
    }
}

impl Reply {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let response = self.response.as_ref();
        size_of::<u64>() + response.map_or_else(Refusal::size, Outcome::size)
    }
}

fn routes_size(routes: &[Route]) -> usize {
    let size = |route: &Route| {
        let span = route.span.start.as_bytes().len() + route.span.end.as_bytes().len();
        ITEM_OVERHEAD + span + 10 * route.roster.members().count()
    };
    routes.iter().map(size).sum()
}

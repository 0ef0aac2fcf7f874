//! Turns a command's operations into requests that the cluster will take at its level.

use skerry_client::Error;
use skerry_command::{
    Action, Check, Condition, Expiry, Invalid, Level, Operation, Transaction, Verb, limits,
};
use skerry_router::Key;
use smallvec::{SmallVec, smallvec};

use crate::Host;
use crate::reply::Reply;
use crate::work::{Shape, Work};

/// The requests that a command becomes.
pub(crate) enum Plan {
    /// Each on one family of keys.
    Steps(SmallVec<[Step; 1]>),
    /// One transaction across tags, and whether it is divisible.
    Wide(Action, bool),
}

impl Work {
    /// How it is sent, or else its reply; and its shape.
    pub fn into_plan(mut self, host: &dyn Host) -> (Result<Plan, Reply>, Shape) {
        let count = self.operations.len();
        let action = match (count, self.conditions.len()) {
            (0, 0) => return (Ok(Plan::Steps(SmallVec::new())), self.shape),
            (1, 0) => alone(self.operations.remove(0)),
            _ => together(self.conditions, self.operations.into_vec()),
        };

        let is_wide = matches!(&action, Action::Transaction(it) if it.spans_tags());
        let plan = match (check(&action, host), action) {
            (Ok(()), action) if is_wide => Ok(Plan::Wide(action, self.is_divisible)),
            (Ok(()), action) => Ok(Plan::Steps(smallvec![(action, (0..count).collect())])),
            (Err(_), Action::Transaction(whole)) if self.is_divisible => {
                // One bad key must neither spoil a bundle nor leave its own command half done.
                let steps = divide(whole.then);
                let checked = steps.iter().try_for_each(|(step, _)| check(step, host));
                checked.map(|()| Plan::Steps(steps))
            }
            (Err(refusal), _) => Err(refusal),
        };
        (plan, self.shape)
    }
}

/// Refuses what the cluster would, at its level.
pub(crate) fn check(action: &Action, host: &dyn Host) -> Result<(), Reply> {
    if let Action::Transaction(it) = action {
        let count = (it.then.len() + it.otherwise.len()).max(it.conditions.len());
        if it.spans_tags() && host.level() < Level::TWO {
            return Err(Reply::cross_slot());
        }
        if count > limits::OPERATIONS {
            check_count(count, host)?;
        }
    }
    Ok(action.validate()?)
}

/// Refuses more operations, or conditions, than one transaction may have.
pub(crate) fn check_count(count: usize, host: &dyn Host) -> Result<(), Reply> {
    let (limit, remedy) = match host.level() < Level::TWO {
        true => (limits::OPERATIONS, ", or run `skerry upgrade finalize`"),
        false => (limits::BULK_OPERATIONS, ""),
    };
    if count <= limit {
        return Ok(());
    }
    Err(Reply::error(format_args!(
        "the transaction would have {count} operations or watched keys, past the limit of {limit}; \
         send it in several parts{remedy}"
    )))
}

pub(crate) fn check_key(key: &Key) -> Result<(), Invalid> {
    match key.user_key().len() {
        ..=limits::KEY_BYTES => Ok(()),
        length => Err(Invalid::KeyTooLarge(length)),
    }
}

pub(crate) fn are_separable<'a>(mut keys: impl Iterator<Item = &'a Key>) -> bool {
    let first = keys.next();
    first.is_some_and(|first| keys.any(|key| !key.is_inseparable_from(first)))
}

/// Whether no one group can evaluate it.
pub(crate) fn is_wide(operation: &Operation) -> bool {
    match &operation.verb {
        Verb::PutAllIfAbsent { others, .. } if others.len() >= limits::OPERATIONS => true,
        Verb::PutAllIfAbsent { .. } | Verb::Rename { .. } => are_separable(operation.keys()),
        _ => false,
    }
}

/// A wide `MSETNX` becomes conditions and puts, whose first answer is a write only if all are.
fn alone(operation: Operation) -> Action {
    let Verb::PutAllIfAbsent { value, others } = &operation.verb else {
        return Action::One(operation);
    };
    if !is_wide(&operation) {
        return Action::One(operation);
    }

    let first = (operation.key.clone(), value.clone());
    let each = [first].into_iter().chain(others.iter().cloned());
    let each = each.map(|(key, value)| {
        let absent = Condition {
            key: key.clone(),
            check: Check::Absent,
        };
        let (expiry, check) = (Expiry::Never, None);
        let verb = Verb::Put {
            value,
            expiry,
            check,
        };
        (absent, Operation { key, verb })
    });
    let (conditions, then) = each.unzip();
    let (key, verb) = (operation.key, Verb::Inspect);
    Action::Transaction(Box::new(Transaction {
        conditions,
        then,
        otherwise: vec![Operation { key, verb }],
        keep_going: true,
    }))
}

pub(crate) fn misfit() -> Error {
    Error::OutcomeUnknown("the node's answer does not fit the command".to_owned())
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

/// One step for each family of keys.
pub(crate) fn divide(operations: Vec<Operation>) -> SmallVec<[Step; 1]> {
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

//! The checks that every frontend makes before a group sees a request.

use skerry_router::{Key, Span};

use crate::commit::Step;
use crate::{
    Action, Control, Expiry, Level, Mode, Operation, Refusal, Request, Scan, Timestamp,
    Transaction, Verb, limits,
};

/// A boundary may be a namespace, a bucket, the longest key and one byte more.
const BOUNDARY_BYTES: usize = limits::KEY_BYTES + 7;
/// What a step may add to the request that it is a part of.
const STEP_ALLOWANCE: usize = 64 << 10;
/// How much of a key an error message repeats.
const SHOWN_BYTES: usize = 64;

/// Why a request can never run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    /// A key is past its limit.
    #[error("the key is {0} bytes, past the limit of 8 KiB (8192 bytes); use a shorter key")]
    KeyTooLarge(usize),
    /// A value is past its limit.
    #[error(
        "the value is {0} bytes, past the limit of 4 MiB (4194304 bytes); spread it over several keys"
    )]
    ValueTooLarge(usize),
    /// The whole request is past its limit.
    #[error(
        "the request is {0} bytes, past the limit of 8 MiB (8388608 bytes); send it in several parts"
    )]
    RequestTooLarge(usize),
    /// A transaction is past its limit.
    #[error("the transaction has {0} operations, past the limit of {1}; send it in several parts")]
    TooManyOperations(usize, usize),
    /// A transaction is past its limit.
    #[error("the transaction has {0} conditions, past the limit of {1}; send it in several parts")]
    TooManyConditions(usize, usize),
    /// A transaction names no key, so it has no group.
    #[error("the transaction is empty; give it a condition or an operation")]
    EmptyTransaction,
    /// A transaction leaves its namespace.
    #[error(
        "the keys \"{0}\" and \"{1}\" are in different namespaces, so they cannot change together; \
         keep a transaction within one namespace"
    )]
    TwoNamespaces(String, String),
    /// A transaction spans tags before the cluster can coordinate one.
    #[error(
        "the keys \"{0}\" and \"{1}\" can change together only once every node is upgraded and \
         `skerry upgrade finalize` has been run; until then give both the same tag, which is the \
         part between the first {{ and the next }}"
    )]
    NotFinalized(String, String),
    /// A split could part two keys of one operation.
    #[error(
        "the keys \"{0}\" and \"{1}\" may come to live in different groups, so they cannot change \
         together; give both the same tag, which is the part between the first {{ and the next }}, \
         as in {{user7}}name and {{user7}}mail (in an ordered namespace, what comes before the tag \
         must be equal too)"
    )]
    Separable(String, String),
    /// A key is not one that [`Key::new`] could have made.
    #[error("a storage key is cut short or in the wrong bucket; build keys with a Skerry client")]
    MalformedKey,
    /// A span runs backwards or leaves its namespace.
    #[error("the span runs backwards or leaves its namespace; begin the scan again")]
    MalformedSpan,
    /// A page of no keys would never end the walk.
    #[error("the page limit is 0; ask for at least one key")]
    EmptyPage,
    /// A pin is only for reading.
    #[error("pinned data cannot be deleted; leave the pin out")]
    DeleteFromPin,
    /// A hold would stop writes for too long.
    #[error("the hold is {0} microseconds, past the limit of 60 seconds; ask for a shorter one")]
    HoldTooLong(u64),
    /// The cluster has not been raised to the level that the request needs.
    #[error(
        "the request needs cluster level {needed}, and the cluster is at level {present}; upgrade \
         every node, and run `skerry upgrade finalize`"
    )]
    NeedsLevel {
        /// The request's level.
        needed: Level,
        /// The cluster's.
        present: Level,
    },
    /// An expiry can only be a time in another unit.
    #[error(
        "the expiry is {time} microseconds since 1970, which looks like a time in {unit}; give it \
         in microseconds"
    )]
    ExpiryUnit {
        /// The time given.
        time: u64,
        /// The unit that would make sense of it.
        unit: &'static str,
    },
    /// A group remembers another write under the same id.
    #[error("the request id was used for another write; give each write its own")]
    ReusedId,
    /// A write came without a request id.
    #[error("the request changes data but was sent as a read; send it as a write")]
    WriteAsRead,
}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid.to_string())
    }
}

impl Request {
    /// Checks the action, and that the mode suits it.
    pub fn validate(&self) -> Result<(), Invalid> {
        let is_write = matches!(self.mode, Mode::Write(_));
        require(is_write || self.action.is_read_only(), Invalid::WriteAsRead)?;
        self.action.validate()
    }
}

impl Action {
    /// Checks the limits, that keys are well formed, and that no split can part an operation.
    pub fn validate(&self) -> Result<(), Invalid> {
        match self {
            Self::One(operation) => validate_operation(operation)?,
            Self::Transaction(transaction) => validate_transaction(transaction)?,
            Self::Scan(scan) => validate_scan(scan)?,
            Self::Changes(read) => validate_scan(&read.keys)?,
            Self::DeletePage(scan) => {
                require(scan.pin.is_none(), Invalid::DeleteFromPin)?;
                validate_scan(scan)?;
            }
            Self::Control(control) => validate_control(control)?,
            Self::Step(step) => return validate_step(step),
        }
        at_most(self.size(), limits::REQUEST_BYTES, Invalid::RequestTooLarge)
    }

    /// What every frontend but Redis asks besides. It refuses a long transaction, and an expiry whose
    /// time can only be in the wrong unit, and would delete its key at once or keep it for ever.
    pub fn validate_for_application(&self) -> Result<(), Invalid> {
        match self {
            Self::One(operation) => validate_expiry_unit(operation),
            Self::Transaction(it) => {
                validate_counts(it, limits::OPERATIONS)?;
                it.operations().try_for_each(validate_expiry_unit)
            }
            _ => Ok(()),
        }
    }
}

impl Transaction {
    /// Checks that one group can run it, as it must in a cluster that is not finalized.
    pub fn validate_one_tag(&self) -> Result<(), Invalid> {
        match self.separable_keys() {
            Some((one, other)) => Err(Invalid::NotFinalized(shown(one), shown(other))),
            None => Ok(()),
        }
    }
}

fn validate_expiry_unit(operation: &Operation) -> Result<(), Invalid> {
    let (Verb::Put { expiry, .. }
    | Verb::Append { expiry, .. }
    | Verb::Increment { expiry, .. }
    | Verb::Expire { expiry, .. }) = operation.verb
    else {
        return Ok(());
    };
    let Expiry::At(Timestamp(time)) = expiry else {
        return Ok(());
    };

    let unit = match time {
        // As microseconds, these fall between 1970 and 1973. In their units, they are after 2001.
        1_000_000_000..1_000_000_000_000 => "seconds",
        1_000_000_000_000..100_000_000_000_000 => "milliseconds",
        // From 2020 to 2099. Larger ones, such as `i64::MAX`, are ways to say "never".
        1_577_836_800_000_000_000..4_102_444_800_000_000_000 => "nanoseconds",
        _ => return Ok(()),
    };
    Err(Invalid::ExpiryUnit { time, unit })
}

fn validate_counts(transaction: &Transaction, most: usize) -> Result<(), Invalid> {
    let operations = transaction.then.len() + transaction.otherwise.len();
    require(
        operations <= most,
        Invalid::TooManyOperations(operations, most),
    )?;
    let conditions = transaction.conditions.len();
    require(
        conditions <= most,
        Invalid::TooManyConditions(conditions, most),
    )
}

fn validate_transaction(transaction: &Transaction) -> Result<(), Invalid> {
    validate_counts(transaction, limits::BULK_OPERATIONS)?;
    for condition in &transaction.conditions {
        validate_key(&condition.key)?;
        validate_value(condition.check.size())?;
    }
    transaction.operations().try_for_each(validate_operation)?;

    // Rights are checked in the first key's namespace only.
    let mut keys = transaction.keys();
    let first = keys.next().ok_or(Invalid::EmptyTransaction)?;
    match keys.find(|key| key.namespace() != first.namespace()) {
        Some(other) => Err(Invalid::TwoNamespaces(shown(first), shown(other))),
        None => Ok(()),
    }
}

/// The transaction has been checked whole, by the node that coordinates it.
fn validate_step(step: &Step) -> Result<(), Invalid> {
    let has_keys = |part: &Transaction| part.keys().next().is_some();
    let is_routable = step.routing_key().is_some() && step.parts().iter().all(has_keys);
    require(is_routable, Invalid::EmptyTransaction)?;
    if let Some((one, other)) = step.parts().iter().find_map(Transaction::separable_keys) {
        return Err(Invalid::Separable(shown(one), shown(other)));
    }
    let most = limits::REQUEST_BYTES + STEP_ALLOWANCE;
    at_most(step.size(), most, Invalid::RequestTooLarge)
}

fn validate_operation(operation: &Operation) -> Result<(), Invalid> {
    validate_key(&operation.key)?;
    for key in operation.keys().skip(1) {
        validate_key(key)?;
        if !key.is_inseparable_from(&operation.key) {
            return Err(Invalid::Separable(shown(&operation.key), shown(key)));
        }
    }
    validate_value(operation.verb.payload().len())?;
    if let Some(check) = operation.verb.check() {
        validate_value(check.size())?;
    }
    if let Verb::PutAllIfAbsent { others, .. } = &operation.verb {
        let (count, most) = (others.len() + 1, limits::OPERATIONS);
        require(count <= most, Invalid::TooManyOperations(count, most))?;
        for (_, value) in others {
            validate_value(value.len())?;
        }
    }
    Ok(())
}

fn validate_key(key: &Key) -> Result<(), Invalid> {
    let length = key.user_key().len();
    at_most(length, limits::KEY_BYTES, Invalid::KeyTooLarge)?;
    require(key.is_well_formed(), Invalid::MalformedKey)
}

fn validate_value(length: usize) -> Result<(), Invalid> {
    at_most(length, limits::VALUE_BYTES, Invalid::ValueTooLarge)
}

fn validate_scan(scan: &Scan) -> Result<(), Invalid> {
    require(scan.limit > 0, Invalid::EmptyPage)?;

    // A caller goes on after the longest key by adding a zero to it.
    let from = scan.from.strip_suffix(&[0]).unwrap_or(&scan.from);
    for bound in [&scan.prefix, from, scan.to.as_deref().unwrap_or_default()] {
        at_most(bound.len(), limits::KEY_BYTES, Invalid::KeyTooLarge)?;
    }
    validate_span(&scan.span)
}

fn validate_span(span: &Span) -> Result<(), Invalid> {
    validate_boundary(&span.start)?;
    validate_boundary(&span.end)?;
    let inside = Span::of_namespace(span.namespace()).covers(span);
    require(inside && span.start <= span.end, Invalid::MalformedSpan)
}

fn validate_boundary(key: &Key) -> Result<(), Invalid> {
    let too_large = Invalid::KeyTooLarge(key.user_key().len());
    require(key.as_bytes().len() <= BOUNDARY_BYTES, too_large)
}

fn validate_control(control: &Control) -> Result<(), Invalid> {
    match control {
        Control::Narrow(span) => validate_span(span),
        &Control::Hold { micros, .. } => {
            require(micros <= limits::HOLD_MICROS, Invalid::HoldTooLong(micros))
        }
        _ => control.boundaries().try_for_each(validate_boundary),
    }
}

fn at_most(size: usize, limit: usize, invalid: fn(usize) -> Invalid) -> Result<(), Invalid> {
    require(size <= limit, invalid(size))
}

fn require(holds: bool, invalid: Invalid) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(invalid) }
}

/// A key as one line of printable text.
fn shown(key: &Key) -> String {
    let key = key.user_key();
    match key.split_at_checked(SHOWN_BYTES) {
        Some((head, [_, ..])) => format!("{}...", head.escape_ascii()),
        _ => key.escape_ascii().to_string(),
    }
}

//! One call of a stream: the request that it makes, and the reply that it gets.

use skerry_client::raw::Submission;
use skerry_command::Action;
use skerry_proto::v1::exchange_request::Call;
use skerry_proto::v1::exchange_response::reply::Kind;
use skerry_proto::v1::{self, operation::Verb};
use tonic::Status;

use super::request;
use super::response::{self, Ended};
use super::scope::Scope;

/// What a call asks for, which is kept to make sense of its outcome.
pub enum Asked {
    Operation(v1::Operation),
    Transaction(Box<v1::TransactionRequest>),
}

impl Asked {
    /// Takes it out of the call.
    pub fn take(call: &mut Call) -> Self {
        match call.transaction.take() {
            None => Self::Operation(call.operation.take().unwrap_or_default()),
            Some(it) => Self::Transaction(Box::new(v1::TransactionRequest {
                conditions: it.conditions,
                then: it.then,
                otherwise: it.otherwise,
                ..Default::default()
            })),
        }
    }

    pub fn only_reads(&self) -> bool {
        match self {
            Self::Operation(operation) => matches!(operation.verb, Some(Verb::Get(_))),
            Self::Transaction(transaction) => request::only_reads(transaction),
        }
    }

    /// `call` is the rest of the call that it was taken from.
    pub fn submission(&self, scope: &Scope<'_>, call: Call) -> Result<Submission, Status> {
        match self {
            Self::Operation(operation) => one(scope, operation.clone(), call),
            Self::Transaction(_) if call.operation.is_some() || call.check.is_some() => {
                Err(Status::invalid_argument(
                    "a call with a transaction takes no operation or check; put them within it",
                ))
            }
            Self::Transaction(_) if call.stale => Err(not_stale()),
            Self::Transaction(transaction) => {
                let transaction = request::transaction(scope.namespace, transaction)?;
                scope.writing(Action::Transaction(Box::new(transaction)), call.request_id)
            }
        }
    }

    pub fn reply(&self, ended: Ended) -> Result<Kind, Status> {
        match self {
            Self::Operation(it) => response::step(it, response::answer(ended)?).map(Kind::Answer),
            Self::Transaction(it) => response::transaction(it, ended).map(Kind::Transaction),
        }
    }
}

fn one(scope: &Scope<'_>, operation: v1::Operation, call: Call) -> Result<Submission, Status> {
    let action = Action::One(request::operation(scope.namespace, operation, call.check)?);
    match (action.is_read_only(), call.request_id, call.stale) {
        (true, None, stale) => Ok(scope.reading(action, stale)),
        (false, id, false) => scope.writing(action, id),
        (true, Some(_), _) => Err(Status::invalid_argument(
            "a get takes no request_id; leave it out",
        )),
        (false, _, true) => Err(not_stale()),
    }
}

fn not_stale() -> Status {
    Status::invalid_argument("only a get can be stale; leave that out")
}

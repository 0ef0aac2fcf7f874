//! Sets room aside for a write's large response, before the write runs. A read can be refused when
//! its response turns out too large. A write cannot, so it waits its turn instead.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::join_all;
use skerry_command::{Action, Answer, Operation, Outcome, Transaction, Verb, limits};
use skerry_router::Key;
use tonic::{Response, Status};

use super::response;
use super::scope::Scope;
use crate::budget::{Budget, Charge};
use crate::net::outflow::{OfWrite, UNRESERVED};

/// More than one answer, or one put's outcome, takes beside its key and its value.
const ANSWER_BYTES: usize = 256;

/// The room that the responses of writes share.
#[derive(Clone)]
pub struct Room {
    /// For the worst cases of transactions. It is apart, so that a few small ones that wait for a
    /// leader cannot keep other groups' writes waiting.
    guessed: Budget,
    measured: Budget,
}

/// What one write has set aside.
pub struct Reservation(pub Option<Charge>);

impl Room {
    pub fn new(bytes: usize) -> Self {
        Self {
            guessed: Budget::new(bytes / 2),
            measured: Budget::new(bytes / 2),
        }
    }

    pub async fn for_batch(
        &self,
        scope: &mut Scope<'_>,
        puts: usize,
    ) -> Result<Reservation, Status> {
        self.reserve(scope, puts * ANSWER_BYTES).await
    }

    pub async fn for_transaction(
        &self,
        scope: &mut Scope<'_>,
        action: &Action,
    ) -> Result<Reservation, Status> {
        let (Action::Transaction(transaction), true) = (action, action.writes_and_returns_values())
        else {
            return Ok(Reservation(None));
        };

        // Room for the worst case is usually free. Only if it is not are the values measured.
        let worst = transaction.keys_read().count() * limits::VALUE_BYTES;
        if let Some(charge) = self.guessed.try_take(worst.min(limits::RESPONSE_BYTES)) {
            return Ok(Reservation(Some(charge)));
        }
        let stored = stored_bytes(scope, transaction).await?;
        let read = BTreeSet::from_iter(transaction.keys_read());
        let on_read_keys = transaction.operations().filter(|it| read.contains(&it.key));
        let bytes = stored + on_read_keys.map(Operation::size).sum::<usize>();
        self.reserve(scope, bytes.min(limits::RESPONSE_BYTES)).await
    }

    async fn reserve(&self, scope: &mut Scope<'_>, bytes: usize) -> Result<Reservation, Status> {
        if bytes <= UNRESERVED {
            return Ok(Reservation(None));
        }
        let charge = scope.within_deadline(self.measured.take(bytes)).await;
        charge.map(|it| Reservation(Some(it))).ok_or_else(|| {
            Status::aborted(
                "too many large responses are waiting to be read; send it again after a pause",
            )
        })
    }
}

impl Reservation {
    /// The response, which keeps the room until it has been sent.
    pub fn fill<T>(self, message: T) -> Response<T> {
        let mut response = Response::new(message);
        let room = OfWrite(self.0.map(Arc::new));
        response.extensions_mut().insert(room);
        response
    }
}

/// About how long the values are that a transaction reads.
async fn stored_bytes(scope: &mut Scope<'_>, transaction: &Transaction) -> Result<usize, Status> {
    let inspect = |key: &Key| {
        let (key, verb) = (key.clone(), Verb::Inspect);
        scope.read(Action::One(Operation { key, verb }), true)
    };
    let inspected = join_all(Vec::from_iter(transaction.keys_read().map(inspect)));
    let late = || Status::aborted("no replica of the keys answers; send it again after a pause");

    let mut bytes = 0;
    for ended in scope.within_deadline(inspected).await.ok_or_else(late)? {
        if let Outcome::One(Answer::Metadata(Some(found))) = ended.map_err(response::status)?.0 {
            bytes += found.length as usize;
        }
    }
    Ok(bytes)
}

//! What one call may do: in which namespace, for how long, and under which request id.

use std::time::{Duration, Instant};

use skerry_client::raw::Submission;
use skerry_command::{Action, ClientId, Operation, RequestId, Timestamp, Verb};
use skerry_proto::v1;
use skerry_router::{Key, NamespaceId};
use tonic::{Request, Status};

use super::Service;
use super::response::Ended;
use super::room::Reservation;
use crate::access::{Caller, Right};
use crate::directory::DirectoryCopy;
use crate::frontend::deadline::timeout_of;

/// How long a call with no deadline keeps trying.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// A request outlives a call that is cancelled, so no deadline keeps it for longer than this.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);
/// How long an unknown name is waited for. A node hears of a new namespace a moment late.
const NAMESPACE_WAIT: Duration = Duration::from_millis(100);
/// How far a caller's idea of the cluster's clock may run ahead.
const CLOCK_LEEWAY: Duration = Duration::from_secs(60);
/// How much of an unknown name an error repeats.
const SHOWN_CHARACTERS: usize = 64;

/// A call whose caller has the right to make it.
#[derive(Clone)]
pub struct Scope<'a> {
    service: &'a Service,
    pub namespace: NamespaceId,
    timeout: Duration,
}

impl<'a> Scope<'a> {
    pub async fn open<T: Sync>(
        service: &'a Service,
        call: &Request<T>,
        namespace: &str,
        right: Right,
    ) -> Result<Self, Status> {
        // Giving up a little early tells the caller "not done", where its own timer cannot.
        let timeout = timeout_of(call).map(|it| LONGEST_TIMEOUT.min(it - it / 10));
        let scope = Self::unchecked(service, namespace).await?;
        scope.permit(&Caller::of(call), right)?;
        Ok(Self {
            timeout: timeout.unwrap_or(scope.timeout),
            ..scope
        })
    }

    /// For calls that each need their own right. Ask [`Self::permit`] before any is submitted.
    pub async fn unchecked(service: &'a Service, namespace: &str) -> Result<Self, Status> {
        let namespace = match namespace {
            "" => NamespaceId::DEFAULT,
            name => find_namespace(&service.threads.directory, name).await?,
        };
        Ok(Self {
            service,
            namespace,
            timeout: DEFAULT_TIMEOUT,
        })
    }

    pub fn permit(&self, caller: &Caller, right: Right) -> Result<(), Status> {
        Ok(self.service.guard.permit(caller, right, self.namespace)?)
    }

    pub fn one(&self, key: &[u8], verb: Verb) -> Action {
        let key = Key::new(self.namespace, key);
        Action::One(Operation { key, verb })
    }

    pub fn read(&self, action: Action, stale: bool) -> impl Future<Output = Ended> + use<> {
        self.service
            .client
            .submit(self.reading(action, stale))
            .served()
    }

    pub fn write(
        &self,
        action: Action,
        id: Option<v1::RequestId>,
    ) -> Result<impl Future<Output = Ended> + use<>, Status> {
        Ok(self
            .service
            .client
            .submit(self.writing(action, id)?)
            .served())
    }

    pub fn reading(&self, action: Action, stale: bool) -> Submission {
        Submission {
            stale,
            ..Submission::new(action, self.timeout)
        }
    }

    pub fn writing(&self, action: Action, id: Option<v1::RequestId>) -> Result<Submission, Status> {
        let valid = action.validate_for_application();
        valid.map_err(|invalid| Status::invalid_argument(invalid.to_string()))?;

        let id = id.map(|id| request_id(&id, clock(self.service)?));
        Ok(Submission {
            id: id.transpose()?.map(Box::new),
            ..Submission::new(action, self.timeout)
        })
    }

    /// Runs a write that returns values, once there is room for them. It gives that room too.
    pub async fn write_with_room(
        mut self,
        mut submission: Submission,
    ) -> Result<(Ended, Reservation), Status> {
        let Service { room, client, .. } = self.service;
        let room = room.for_transaction(&mut self, &submission.action).await?;
        submission.timeout = self.timeout;
        Ok((client.submit(submission).served().await, room))
    }

    /// Waits for something that must come before the request, for up to half of the time left.
    pub async fn within_deadline<T>(&mut self, wait: impl Future<Output = T>) -> Option<T> {
        let began = Instant::now();
        let ended = tokio::time::timeout(self.timeout / 2, wait).await;
        self.timeout = self.timeout.saturating_sub(began.elapsed());
        ended.ok()
    }
}

pub fn clock(service: &Service) -> Result<Timestamp, Status> {
    service.threads.clock.cluster().ok_or_else(|| {
        Status::aborted("too few nodes are up to agree on the time; send it again after a pause")
    })
}

async fn find_namespace(directory: &DirectoryCopy, name: &str) -> Result<NamespaceId, Status> {
    let known = || Some(directory.get().namespace_named(name)?.id);
    if let Some(namespace) = known() {
        return Ok(namespace);
    }

    tokio::time::sleep(NAMESPACE_WAIT).await;
    known().ok_or_else(|| {
        if directory.get().cluster().is_none() {
            return Status::aborted("this node is still joining; send it again after a pause");
        }
        let name: String = name.chars().take(SHOWN_CHARACTERS).collect();
        Status::not_found(format!(
            "there is no namespace {name:?}; see `skerry namespace list`, or create it"
        ))
    })
}

fn request_id(id: &v1::RequestId, now: Timestamp) -> Result<RequestId, Status> {
    let Ok(client) = id.client[..].try_into() else {
        return Err(Status::invalid_argument(format!(
            "request_id.client is {} bytes; give 16 random ones",
            id.client.len()
        )));
    };
    if id.first_sent == 0 || Timestamp(id.first_sent) > now + CLOCK_LEEWAY {
        return Err(Status::invalid_argument(format!(
            "request_id.first_sent is {}, and the cluster's time is {}; take it from GetTime",
            id.first_sent, now.0
        )));
    }
    if id.finished_below > id.sequence {
        return Err(Status::invalid_argument(
            "request_id.finished_below is past its sequence, so the write could never run; lower it",
        ));
    }

    Ok(RequestId {
        client: ClientId(client),
        sequence: id.sequence,
        first_sent: Timestamp(id.first_sent),
        finished_below: id.finished_below,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_id_that_could_never_work_is_refused() {
        let now = Timestamp(1 << 50);
        let good = v1::RequestId {
            client: vec![7; 16].into(),
            sequence: 5,
            first_sent: now.0,
            finished_below: 5,
        };
        assert!(request_id(&good, now).is_ok());

        let spoilers: [fn(&mut v1::RequestId); 4] = [
            |id| id.client.truncate(15),
            |id| id.first_sent = 0,
            |id| id.first_sent *= 1000,
            |id| id.finished_below = 6,
        ];
        for spoil in spoilers {
            let mut id = good.clone();
            spoil(&mut id);
            let status = request_id(&id, now).unwrap_err();
            assert_eq!(status.code(), tonic::Code::InvalidArgument);
        }
    }
}

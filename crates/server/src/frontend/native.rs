//! The Rust client's service: batches of calls, and routes.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use skerry_command::wire::{self, DecodeError, Topology};
use skerry_command::{Call, Refusal};
use skerry_proto::native::native_server::{Native, NativeServer};
use skerry_proto::native::{Json, Payload};
use skerry_router::Span;
use tokio::sync::oneshot;
use tonic::{Request, Response, Status, Streaming};

use super::grpc::{FromNode, Hangup, READ_TIMEOUT};
use super::level1;
use crate::access::{Caller, Denied, Guard, Right};
use crate::calls::{Calls, LocalReplicas};
use crate::control::ControlPlane;
use crate::lifecycle::Lifecycle;
use crate::replies::ReplyQueue;

const ONLY_FOR_NODES: &str =
    "only a node may send this request; send a whole transaction, or open a watch";

pub fn service(
    replicas: LocalReplicas,
    guard: Arc<Guard>,
    control: Arc<ControlPlane>,
    lifecycle: Lifecycle,
) -> NativeServer<Service> {
    let service = Service {
        replicas,
        guard,
        control,
        lifecycle,
    };
    NativeServer::new(service).max_decoding_message_size(wire::MAX_CALLS_BYTES)
}

pub struct Service {
    replicas: LocalReplicas,
    guard: Arc<Guard>,
    control: Arc<ControlPlane>,
    lifecycle: Lifecycle,
}

#[tonic::async_trait]
impl Native for Service {
    type ExchangeStream = BoxStream<'static, Result<Payload, Status>>;

    async fn exchange(
        &self,
        request: Request<Streaming<Payload>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let (calls, replies) = self.replicas.open_stream();
        let is_level_one = !request.metadata().contains_key(wire::ROLE);
        let (failure, failed) = oneshot::channel();
        let (guard, lifecycle) = (Arc::clone(&self.guard), self.lifecycle.clone());
        tokio::spawn(async move {
            if let Err(status) = take_calls(&guard, &lifecycle, request, calls).await {
                let _ = failure.send(status);
            }
        });

        let payloads = replies.stamped().map(move |mut batch| {
            if is_level_one {
                let responses = batch.replies.iter_mut().map(|reply| &mut reply.response);
                for refusal in responses.filter_map(|response| response.as_mut().err()) {
                    *refusal = refusal.clone().at_level_one();
                }
            }
            Ok(payload(&batch))
        });
        let ending = stream::once(failed).filter_map(|status| async { status.ok().map(Err) });
        Ok(Response::new(payloads.chain(ending).boxed()))
    }

    async fn routes(&self, request: Request<Payload>) -> Result<Response<Payload>, Status> {
        let version = request.get_ref().version;
        if version != wire::VERSION {
            return Err(undecodable(DecodeError::Version(version)));
        }
        let mut topology = self.replicas.topology().await;
        conceal(&self.guard, &Caller::of(&request), &mut topology)?;
        Ok(Response::new(payload(&topology)))
    }

    async fn admin(&self, request: Request<Json>) -> Result<Response<Json>, Status> {
        let caller = Caller::of(&request);
        let text =
            level1::serve(&self.control, &self.guard, &caller, &request.get_ref().text).await?;
        Ok(Response::new(Json { text }))
    }
}

/// Reads a stream's calls until it ends or the node stops taking requests. The calls that a client has
/// sent after that get no reply, and it sends them to another node under the same ids.
async fn take_calls(
    guard: &Guard,
    lifecycle: &Lifecycle,
    request: Request<Streaming<Payload>>,
    calls: Calls,
) -> Result<(), Status> {
    let caller = Caller::of(&request);
    let hangup = request.extensions().get::<Hangup>().cloned();
    let is_from_node = request.extensions().get::<FromNode>().is_some();
    let mut batches = request.into_inner();

    let reading = async {
        while let Some(payload) = batches.message().await? {
            let batch: Vec<Call> =
                wire::decode(payload.version, &payload.bytes).map_err(undecodable)?;
            let permit = guard.permit_calls(&caller);
            calls.check_and_submit(batch, move |call| match call.request.action.is_internal() {
                true if !is_from_node => Err(Refusal::Denied(ONLY_FOR_NODES.to_owned())),
                _ => permit(call),
            });
            calls.queue().room().await;
        }
        Ok(())
    };

    tokio::select! {
        biased;
        ended = pin!(reading) => ended,
        () = lifecycle.closing() => Ok(()),
        () = goes_unread(calls.queue()) => {
            tracing::warn!("closing the connection of a client that does not read its replies");
            hangup.iter().for_each(Hangup::hang_up);
            Ok(())
        }
    }
}

async fn goes_unread(queue: &ReplyQueue) {
    let mut before = None;
    loop {
        tokio::time::sleep(READ_TIMEOUT).await;
        let now = queue.waiting_after();
        if now.is_some() && now == before {
            return;
        }
        before = now;
    }
}

/// The bounds of groups are made of keys. So a namespace that the caller may not read is shown as
/// one group, which is enough to bring its calls to a node that will say why they are refused.
fn conceal(guard: &Guard, caller: &Caller, topology: &mut Topology) -> Result<(), Denied> {
    let rights = guard.rights(caller)?;
    let mut concealed = BTreeSet::new();
    topology.routes.retain_mut(|(route, _)| {
        let namespace = route.span.namespace();
        if rights.include(Right::Read, namespace) {
            return true;
        }
        route.span = Span::of_namespace(namespace);
        route.generation = 0;
        concealed.insert(namespace)
    });
    Ok(())
}

fn payload(value: &impl serde::Serialize) -> Payload {
    Payload {
        version: wire::VERSION,
        bytes: wire::encode(value),
    }
}

fn undecodable(error: DecodeError) -> Status {
    Status::invalid_argument(error.to_string())
}

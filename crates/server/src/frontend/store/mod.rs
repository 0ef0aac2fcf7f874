//! `skerry.v1`: calls from any language. Each becomes a request of the node's embedded
//! client, which batches it with the others and takes it to the right leader.

mod batch;
mod call;
mod exchange;
mod request;
mod response;
mod room;
mod routes;
mod scope;
mod watch;

use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use skerry_client::Client;
use skerry_command::{Action, Verb, limits};
use skerry_proto::v1;
use skerry_proto::v1::store_server::{Store, StoreServer};
use tonic::{Request, Response, Status, Streaming};

use self::room::Room;
use self::scope::Scope;
use self::watch::Watches;
use crate::access::{Guard, Right};
use crate::budget::Shares;
use crate::calls::LocalReplicas;
use crate::lifecycle::Lifecycle;
use crate::net::outflow::OwnBody;
use crate::threads;

/// Protobuf's own framing may take a legal request a little past the limit on its contents.
const MESSAGE_BYTES: usize = limits::REQUEST_BYTES + (64 << 10);

/// How many empty pages a scan passes over before it hands one to its caller.
const EMPTY_PAGES: usize = 64;

type Reply<T> = Result<Response<T>, Status>;

/// `memory` is what the node's buffers may take in all.
pub fn service(
    client: Client,
    replicas: LocalReplicas,
    guard: Arc<Guard>,
    threads: Arc<threads::Shared>,
    lifecycle: Lifecycle,
    memory: u64,
) -> StoreServer<Service> {
    let room = Room::new(Shares::of(memory).write_responses);
    let (own_client, directory) = (replicas.client(), threads.directory.clone());
    let watches = Watches::start(own_client, directory, lifecycle.clone(), memory);
    let service = Service {
        client,
        replicas,
        guard,
        threads,
        lifecycle,
        room,
        watches,
    };
    StoreServer::new(service).max_decoding_message_size(MESSAGE_BYTES)
}

#[derive(Clone)]
pub struct Service {
    client: Client,
    replicas: LocalReplicas,
    lifecycle: Lifecycle,
    guard: Arc<Guard>,
    threads: Arc<threads::Shared>,
    room: Room,
    watches: Arc<Watches>,
}

impl Service {
    async fn reader<T: Sync>(&self, call: &Request<T>, name: &str) -> Result<Scope<'_>, Status> {
        Scope::open(self, call, name, Right::Read).await
    }

    async fn writer<T: Sync>(&self, call: &Request<T>, name: &str) -> Result<Scope<'_>, Status> {
        Scope::open(self, call, name, Right::Write).await
    }
}

#[tonic::async_trait]
impl Store for Service {
    type ExchangeStream = BoxStream<'static, Result<v1::ExchangeResponse, Status>>;
    type WatchStream = stream::Empty<Result<v1::WatchResponse, Status>>;

    async fn get(&self, call: Request<v1::GetRequest>) -> Reply<v1::GetResponse> {
        let scope = self.reader(&call, &call.get_ref().namespace).await?;
        let get = call.into_inner();
        let outcome = scope.read(scope.one(&get.key, Verb::Get), get.stale).await;
        response::get(get.key, response::answer(outcome)?).map(Response::new)
    }

    async fn put(&self, call: Request<v1::PutRequest>) -> Reply<v1::PutResponse> {
        let scope = self.writer(&call, &call.get_ref().namespace).await?;
        let put = call.into_inner();
        let verb = request::put(put.value, put.expiry, put.check)?;
        let outcome = scope.write(scope.one(&put.key, verb), put.request_id)?;
        response::put(response::answer(outcome.await)?).map(Response::new)
    }

    async fn delete(&self, call: Request<v1::DeleteRequest>) -> Reply<v1::DeleteResponse> {
        let scope = self.writer(&call, &call.get_ref().namespace).await?;
        let delete = call.into_inner();
        let verb = request::delete(delete.check)?;
        let outcome = scope.write(scope.one(&delete.key, verb), delete.request_id)?;
        response::delete(response::answer(outcome.await)?).map(Response::new)
    }

    async fn append(&self, call: Request<v1::AppendRequest>) -> Reply<v1::AppendResponse> {
        let scope = self.writer(&call, &call.get_ref().namespace).await?;
        let append = call.into_inner();
        let verb = request::append(append.suffix, append.expiry)?;
        let outcome = scope.write(scope.one(&append.key, verb), append.request_id)?;
        response::append(response::answer(outcome.await)?).map(Response::new)
    }

    async fn increment(&self, call: Request<v1::IncrementRequest>) -> Reply<v1::IncrementResponse> {
        let scope = self.writer(&call, &call.get_ref().namespace).await?;
        let increment = call.into_inner();
        let verb = request::increment(increment.by, increment.expiry)?;
        let outcome = scope.write(scope.one(&increment.key, verb), increment.request_id)?;
        response::increment(response::answer(outcome.await)?).map(Response::new)
    }

    async fn get_expiry(
        &self,
        call: Request<v1::GetExpiryRequest>,
    ) -> Reply<v1::GetExpiryResponse> {
        let scope = self.reader(&call, &call.get_ref().namespace).await?;
        let outcome = scope.read(scope.one(&call.get_ref().key, Verb::Inspect), false);
        response::get_expiry(response::answer(outcome.await)?).map(Response::new)
    }

    async fn set_expiry(
        &self,
        call: Request<v1::SetExpiryRequest>,
    ) -> Reply<v1::SetExpiryResponse> {
        let scope = self.writer(&call, &call.get_ref().namespace).await?;
        let set = call.into_inner();
        let verb = request::set_expiry(set.expiry, set.check)?;
        let outcome = scope.write(scope.one(&set.key, verb), set.request_id)?;
        response::set_expiry(response::answer(outcome.await)?).map(Response::new)
    }

    async fn scan(&self, call: Request<v1::ScanRequest>) -> Reply<v1::ScanResponse> {
        let scope = self.reader(&call, &call.get_ref().namespace).await?;
        let stale = call.get_ref().stale;
        let mut scan = request::scan(scope.namespace, call.get_ref())?;

        let mut passed = 0;
        loop {
            let (page, leader) =
                response::page(scope.read(Action::Scan(scan.clone()), stale).await)?;
            match &page.resume {
                Some(resume) if page.count == 0 && passed < EMPTY_PAGES => {
                    scan.span.start = resume.clone();
                    passed += 1;
                }
                _ => return Ok(Response::new(response::scan((page, leader)))),
            }
        }
    }

    async fn transaction(
        &self,
        call: Request<v1::TransactionRequest>,
    ) -> Reply<v1::TransactionResponse> {
        let request = call.get_ref();
        let only_reads = request::only_reads(request);
        let mut scope = if only_reads {
            self.reader(&call, &request.namespace).await?
        } else {
            self.writer(&call, &request.namespace).await?
        };

        let transaction = request::transaction(scope.namespace, request)?;
        let action = Action::Transaction(Box::new(transaction));
        let room = self.room.for_transaction(&mut scope, &action).await?;
        let outcome = scope.write(action, request.request_id.clone())?.await;
        let response = response::transaction(request, outcome)?;
        Ok(match only_reads {
            true => Response::new(response),
            false => room.fill(response),
        })
    }

    async fn batch_get(&self, call: Request<v1::BatchGetRequest>) -> Reply<v1::BatchGetResponse> {
        let scope = self.reader(&call, &call.get_ref().namespace).await?;
        batch::get(&scope, call.get_ref()).await.map(Response::new)
    }

    async fn batch_put(&self, call: Request<v1::BatchPutRequest>) -> Reply<v1::BatchPutResponse> {
        let mut scope = self.writer(&call, &call.get_ref().namespace).await?;
        let puts = call.into_inner().puts;
        batch::check_puts(&puts)?;
        let room = self.room.for_batch(&mut scope, puts.len()).await?;
        Ok(room.fill(batch::put(&scope, puts).await))
    }

    async fn delete_prefix(
        &self,
        call: Request<v1::DeletePrefixRequest>,
    ) -> Reply<v1::DeletePrefixResponse> {
        let scope = self.writer(&call, &call.get_ref().namespace).await?;
        let delete = call.into_inner();
        let scan = request::delete_prefix(scope.namespace, &delete)?;
        let outcome = scope.write(Action::DeletePage(scan), delete.request_id)?;

        let (page, leader) = response::page(outcome.await)?;
        Ok(Response::new(v1::DeletePrefixResponse {
            deleted: page.count,
            next_page_token: response::page_token(page.resume),
            leader,
        }))
    }

    async fn get_time(&self, _: Request<v1::GetTimeRequest>) -> Reply<v1::GetTimeResponse> {
        let time = scope::clock(self)?.0;
        Ok(Response::new(v1::GetTimeResponse { time }))
    }

    async fn get_routes(
        &self,
        call: Request<v1::GetRoutesRequest>,
    ) -> Reply<v1::GetRoutesResponse> {
        let scope = self.reader(&call, &call.get_ref().namespace).await?;
        routes::of(scope.namespace, self.replicas.topology().await).map(Response::new)
    }

    async fn exchange(
        &self,
        call: Request<Streaming<v1::ExchangeRequest>>,
    ) -> Reply<Self::ExchangeStream> {
        exchange::open(self.clone(), call).map(Response::new)
    }

    async fn watch(&self, call: Request<v1::WatchRequest>) -> Reply<Self::WatchStream> {
        let body = watch::open(self, call).await?;
        let mut response = Response::new(stream::empty());
        response.extensions_mut().insert(OwnBody::new(body));
        Ok(response)
    }
}

//! Skerry through the stream of `skerry.v1`: batches that go straight to the leaders, with a request
//! id on each write. Nothing is retried.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::{future, stream};
use skerry_proto::v1::exchange_request::Call;
use skerry_proto::v1::exchange_response::reply::Kind;
use skerry_proto::v1::store_client::StoreClient;
use skerry_proto::v1::{ExchangeRequest, GetTimeRequest, Operation, RequestId, answer, operation};
use tokio::sync::{mpsc, oneshot};
use tonic::transport::Channel;

use super::routes::Routes;
use super::{Store, Unary};
use crate::access::Access;
use crate::lock;
use crate::workload::Key;

const BATCH_CALLS: usize = 1_000;
const BATCH_BYTES: usize = 1 << 20;

pub struct Stream {
    routes: Routes<mpsc::UnboundedSender<Call>>,
    waiting: Arc<Mutex<Waiting>>,
    client: Bytes,
    /// A reading of the cluster's clock, and when it came.
    clock: (u64, Instant),
    /// For scans and transactions, which the stream does not carry.
    unary: Unary,
}

#[derive(Default)]
struct Waiting {
    last: u64,
    calls: BTreeMap<u64, oneshot::Sender<Option<Kind>>>,
    /// Why a stream has ended.
    failure: Option<String>,
}

impl Stream {
    pub async fn connect(access: &Access) -> Result<Self> {
        let unary = Unary::connect(access).await?;
        let waiting = Arc::<Mutex<Waiting>>::default();
        let open = |channel| {
            let (sender, calls) = mpsc::unbounded_channel();
            let (access, waiting) = (access.clone(), Arc::clone(&waiting));
            tokio::spawn(async move {
                let ended = exchange(channel, &access, calls, &waiting).await;
                let mut waiting = lock(&waiting);
                waiting.failure = ended.err().map(|error| error.to_string());
                waiting.calls.clear();
            });
            sender
        };
        let time = unary
            .node()
            .get_time(access.credentials.request(GetTimeRequest {}))
            .await?
            .get_ref()
            .time;
        Ok(Self {
            clock: (time, Instant::now()),
            routes: Routes::fetch(unary.node(), access, open).await?,
            client: Bytes::copy_from_slice(&fastrand::u128(..).to_le_bytes()),
            waiting,
            unary,
        })
    }

    async fn run(&self, key: &Key, verb: operation::Verb) -> Result<answer::Verb> {
        let (sender, reply) = oneshot::channel();
        let (number, finished_below) = {
            let mut waiting = lock(&self.waiting);
            let number = waiting.last + 1;
            waiting.last = number;
            waiting.calls.insert(number, sender);
            (number, *waiting.calls.keys().next().unwrap_or(&number))
        };
        let request_id = (!matches!(verb, operation::Verb::Get(_))).then(|| RequestId {
            client: self.client.clone(),
            sequence: number,
            first_sent: self.clock.0 + self.clock.1.elapsed().as_micros() as u64,
            finished_below,
        });

        let (route, node) = self.routes.find(key);
        let (key, verb) = (Bytes::copy_from_slice(key), Some(verb));
        let operation = Some(Operation { key, verb });
        if node
            .send(Call {
                number,
                operation,
                request_id,
                ..Call::default()
            })
            .is_err()
        {
            lock(&self.waiting).calls.remove(&number);
        }

        let answer = match reply.await {
            Ok(Some(Kind::Answer(answer))) => answer.verb.context("an answer is empty")?,
            Ok(Some(Kind::Failure(failure))) => bail!(failure.message),
            _ => bail!("a stream has ended: {:?}", lock(&self.waiting).failure),
        };
        match &answer {
            answer::Verb::Put(put) => self.routes.learn(route, put.leader),
            answer::Verb::Get(get) => self.routes.learn(route, get.leader),
            _ => {}
        }
        Ok(answer)
    }
}

async fn exchange(
    channel: Channel,
    access: &Access,
    calls: mpsc::UnboundedReceiver<Call>,
    waiting: &Mutex<Waiting>,
) -> Result<()> {
    let namespace = access.namespace.clone();
    let batches = stream::unfold((calls, namespace), |(mut waiting, namespace)| async {
        let mut calls = vec![waiting.recv().await?];
        let mut bytes = prost::Message::encoded_len(&calls[0]);
        while calls.len() < BATCH_CALLS
            && bytes < BATCH_BYTES
            && let Ok(call) = waiting.try_recv()
        {
            bytes += prost::Message::encoded_len(&call);
            calls.push(call);
        }
        let batch = ExchangeRequest {
            namespace: namespace.clone(),
            calls,
        };
        Some((batch, (waiting, namespace)))
    });

    let mut node = StoreClient::new(channel).max_decoding_message_size(usize::MAX);
    let request = access.credentials.request(batches);
    let mut responses = node.exchange(request).await?.into_inner();
    while let Some(response) = responses.message().await? {
        let mut waiting = lock(waiting);
        for reply in response.replies {
            let caller = waiting.calls.remove(&reply.number);
            drop(caller.map(|caller| caller.send(reply.kind)));
        }
    }
    Ok(())
}

impl Store for Stream {
    async fn put(&self, key: &Key, value: Bytes) -> Result<()> {
        let put = operation::Put {
            value,
            expiry: None,
        };
        self.run(key, operation::Verb::Put(put)).await.map(drop)
    }

    async fn put_many(&self, pairs: Vec<(Key, Bytes)>) -> Result<()> {
        let puts = pairs
            .iter()
            .map(|(key, value)| self.put(key, value.clone()));
        future::try_join_all(puts).await.map(drop)
    }

    async fn get(&self, key: &Key) -> Result<Option<Bytes>> {
        match self
            .run(key, operation::Verb::Get(operation::Get {}))
            .await?
        {
            answer::Verb::Get(got) => Ok(got.entry.map(|entry| entry.value)),
            other => bail!("a get was answered with {other:?}"),
        }
    }

    async fn scan(&self, prefix: &[u8], from: &Key, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        Box::pin(self.unary.scan(prefix, from, limit)).await
    }

    async fn transfer(&self, from: &Key, to: &Key, amount: i64) -> Result<()> {
        Box::pin(self.unary.transfer(from, to, amount)).await
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        self.run(key, operation::Verb::Delete(operation::Delete {}))
            .await
            .map(drop)
    }
}

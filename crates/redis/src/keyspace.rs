//! The keyspace section of `INFO`.

use std::time::Duration;

use futures_util::future::join_all;
use skerry_router::NamespaceId;
use tokio::time::timeout;

use crate::database::Caller;
use crate::frontend::Shared;
use crate::pages::Pages;
use crate::{Access, Database};

/// So many keys are counted. Past that, the groups' own estimates serve.
const COUNTED_KEYS: u32 = 1_000;
/// Clients send `INFO` as they connect, so it must not wait long for a group that is down.
const PATIENCE: Duration = Duration::from_secs(1);

/// A line for each database that has keys, and that the caller may read.
pub(crate) async fn lines(caller: &Caller) -> Vec<String> {
    let frontend = &*caller.frontend;
    let readable = Database::all().filter(|&it| (caller.rights)(Access::Read, it).is_ok());
    let made = readable.filter_map(|it| Some(line(frontend, it, frontend.namespace(it)?)));
    let lines = join_all(Vec::from_iter(made)).await;
    lines.into_iter().flatten().collect()
}

async fn line(frontend: &Shared, database: Database, namespace: NamespaceId) -> Option<String> {
    let mut pages = Pages::new(frontend, namespace, b"");
    let sample = timeout(PATIENCE, pages.take(COUNTED_KEYS)).await;
    let sample = sample.ok().and_then(Result::ok).unwrap_or_default();
    let sampled = sample.len() as u64;
    let keys = match pages.is_over {
        true => sampled,
        false => sampled.max(frontend.host.estimate_keys(namespace).await),
    };

    let now = frontend.host.now();
    let ends = sample.iter().filter_map(|(_, item)| item.expires_at);
    let left = Vec::from_iter(ends.map(|end| end.since(now).as_millis()));
    let expires = keys * left.len() as u64 / sampled.max(1);
    let average = left.iter().sum::<u128>() / left.len().max(1) as u128;
    let number = database.0;
    (keys > 0).then(|| format!("db{number}:keys={keys},expires={expires},avg_ttl={average}"))
}

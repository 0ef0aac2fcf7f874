//! Transactions across groups, on real processes.

mod closures;
mod grpc;
mod locks;
pub mod refusals;

use skerry_client::Client;

/// In a hashed namespace of two or more groups these are in different ones, and the second's decides.
const APART: [&str; 2] = ["a", "b"];

/// The keys' values at one instant. An absent one is empty.
async fn values(client: &Client, keys: &[&str]) -> Vec<String> {
    let entries = client.get_atomic(keys).await.unwrap().into_iter();
    let values = entries.map(|entry| entry.map(|it| it.value).unwrap_or_default());
    (values.map(|it| String::from_utf8(it.into()).unwrap())).collect()
}

//! Service discovery. Each instance keeps a key alive, and a watcher follows which of them are there.
//!
//! Start a cluster with `skerry dev`, then: `cargo run -p skerry-client --example discovery [ADDRESS]`

use std::collections::BTreeMap;
use std::time::Duration;

use skerry_client::{Bytes, Client, Error, EventKind, Result};
use tokio::sync::watch;

/// The tag keeps the service's keys in one group, so that their changes come in order.
const PREFIX: &str = "example/{api}/";
const TTL: Duration = Duration::from_secs(2);

/// Each instance's address, by its key.
type Instances = BTreeMap<Bytes, Bytes>;

#[tokio::main]
async fn main() -> Result<()> {
    let address = std::env::args().nth(1);
    let client = Client::connect([address.as_deref().unwrap_or("127.0.0.1:7400")]).await?;

    let (publish, instances) = watch::channel(Instances::new());
    tokio::select! {
        ended = follow(&client, &publish) => ended,
        ended = come_and_go(&client, instances) => ended,
    }
}

/// Keeps an instance's key alive, until this future is dropped.
async fn register(client: Client, name: &str, address: &'static str) {
    loop {
        // A put also brings back a key that has expired during an outage.
        if let Err(error) = client
            .put(format!("{PREFIX}{name}"), address)
            .ttl(TTL)
            .await
        {
            eprintln!("{name} cannot register: {error}");
        }
        tokio::time::sleep(TTL / 3).await;
    }
}

/// Publishes the instances each time that they change.
async fn follow(client: &Client, publish: &watch::Sender<Instances>) -> Result<()> {
    loop {
        let mut instances = Instances::new();
        let mut watch = client.watch().prefix(PREFIX).initial().await?;
        while let Some(changes) = watch.next().await {
            let changes = match changes {
                Err(Error::HistoryLost(_)) => break,
                changes => changes?,
            };
            for event in changes.events {
                match event.kind {
                    EventKind::Put => instances.insert(event.key, event.value),
                    EventKind::Delete | EventKind::Expire => instances.remove(&event.key),
                };
            }
            if !changes.is_listing && *publish.borrow() != instances {
                println!("instances: {:?}", Vec::from_iter(instances.values()));
                publish.send_replace(instances.clone());
            }
        }
    }
}

/// Two instances start. One leaves in good order, and the other dies.
async fn come_and_go(client: &Client, mut instances: watch::Receiver<Instances>) -> Result<()> {
    let mut until = async |count| _ = instances.wait_for(|it| it.len() == count).await;

    let doomed = tokio::spawn(register(client.clone(), "one", "10.0.0.1:80"));
    client
        .put(format!("{PREFIX}two"), "10.0.0.2:80")
        .ttl(30 * TTL)
        .await?;
    until(2).await;

    println!("two leaves, and deletes its key");
    client.delete(format!("{PREFIX}two")).await?;
    until(1).await;

    println!("one dies, and its key expires");
    doomed.abort();
    until(0).await;
    Ok(())
}

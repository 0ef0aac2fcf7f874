//! Four workers take turns at a lock, and each prints its fencing token.
//!
//! Start a cluster with `skerry dev`, then: `cargo run -p skerry-client --example lock [ADDRESS]`

use std::time::Duration;

use skerry_client::{Client, Result};
use tokio::task::JoinSet;

#[tokio::main]
async fn main() -> Result<()> {
    let address = std::env::args().nth(1);
    let client = Client::connect([address.as_deref().unwrap_or("127.0.0.1:7400")]).await?;

    let workers: JoinSet<_> = (1..=4).map(|name| work(client.clone(), name)).collect();
    workers.join_all().await.into_iter().collect()
}

async fn work(client: Client, name: u32) -> Result<()> {
    let mut lock = client.lock("example/lock", Duration::from_secs(5)).await?;
    let token = lock.token();

    tokio::select! {
        () = lock.keep_alive() => println!("worker {name} lost the lock, and stopped"),
        () = write_report(name, token) => {}
    }
    lock.release().await?;
    Ok(())
}

/// Stands for work on another system, which would refuse a lower token than it has seen.
async fn write_report(name: u32, token: u64) {
    println!("worker {name} holds the lock with token {token}");
    tokio::time::sleep(Duration::from_millis(200)).await;
}

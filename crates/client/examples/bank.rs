//! Tellers move money between accounts at the same time, and the total never changes.
//!
//! Start a cluster with `skerry dev`, then: `cargo run -p skerry-client --example bank [ADDRESS]`

use std::error::Error;
use std::time::Duration;

use skerry_client::{Bytes, Client};
use tokio::task::JoinSet;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const ACCOUNTS: u32 = 10;
const OPENING_BALANCE: i64 = 100;

#[tokio::main]
async fn main() -> Result<()> {
    let address = std::env::args().nth(1);
    let client = Client::connect([address.as_deref().unwrap_or("127.0.0.1:7400")]).await?;
    // With so few accounts, a transfer may have to run many times.
    let client = client.with_timeout(Duration::from_secs(60));
    for number in 0..ACCOUNTS {
        let balance = OPENING_BALANCE.to_string();
        client.put(account(number), balance).await?;
    }

    let mut tellers: JoinSet<_> = (0..8).map(|_| serve(client.clone())).collect();
    let mut balances = Vec::new();
    while let Some(served) = tellers.join_next().await {
        served??;
        // The other tellers are still at work, but no transfer is ever seen half done.
        balances = audit(&client).await?;
        let total: i64 = balances.iter().sum();
        assert_eq!(total, OPENING_BALANCE * i64::from(ACCOUNTS));
    }

    for (number, balance) in (0..).zip(&balances) {
        println!("{}: {balance}", account(number));
    }
    println!("total: {}", balances.iter().sum::<i64>());
    Ok(())
}

async fn serve(client: Client) -> Result<()> {
    for _ in 0..25 {
        let [from, to] = [(); 2].map(|()| account(fastrand::u32(..ACCOUNTS)));
        transfer(&client, &from, &to, fastrand::i64(1..50)).await?;
    }
    Ok(())
}

/// Moves money, unless that would overdraw the account. Says whether it did.
async fn transfer(client: &Client, from: &str, to: &str, amount: i64) -> Result<bool> {
    // If another teller changes either account meanwhile, the closure runs again.
    let transfer = client.atomically(async |transaction| {
        let source = balance(transaction.get(from).await?)?;
        if source < amount {
            return Ok(false);
        }
        transaction.put(from, (source - amount).to_string());

        let target = balance(transaction.get(to).await?)?;
        transaction.put(to, (target + amount).to_string());
        Ok(true)
    });
    transfer.await
}

/// Every account's balance at one instant.
async fn audit(client: &Client) -> Result<Vec<i64>> {
    let entries = client.get_atomic((0..ACCOUNTS).map(account)).await?;
    let values = entries.into_iter().map(|entry| entry.map(|it| it.value));
    values.map(balance).collect()
}

fn account(number: u32) -> String {
    format!("example/account/{number}")
}

fn balance(value: Option<Bytes>) -> Result<i64> {
    let value = value.ok_or("there is no such account")?;
    Ok(std::str::from_utf8(&value)?.parse()?)
}

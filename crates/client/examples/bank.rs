//! Tellers move money between accounts at the same time, and the total never changes.
//!
//! Start a cluster with `skerry dev`, then: `cargo run -p skerry-client --example bank [ADDRESS]`

use std::error::Error;

use skerry_client::{Check, Client, Entry, Operation, Transaction};
use tokio::task::JoinSet;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// The accounts share a tag, so one transaction may change any of them.
const PREFIX: &str = "example/{bank}/";
const ACCOUNTS: u32 = 5;
const OPENING_BALANCE: i64 = 100;

#[tokio::main]
async fn main() -> Result<()> {
    let address = std::env::args().nth(1);
    let client = Client::connect([address.as_deref().unwrap_or("127.0.0.1:7400")]).await?;
    for number in 0..ACCOUNTS {
        let balance = OPENING_BALANCE.to_string();
        client.put(account(number), balance).await?;
    }

    let tellers: JoinSet<_> = (0..8).map(|_| serve(client.clone())).collect();
    for result in tellers.join_all().await {
        result?;
    }

    let mut total = 0;
    for entry in client.scan().prefix(PREFIX).all().await? {
        println!("{}: {}", entry.key.escape_ascii(), balance(&entry)?);
        total += balance(&entry)?;
    }
    println!("total: {total}");
    assert_eq!(total, OPENING_BALANCE * i64::from(ACCOUNTS));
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
    loop {
        let source = client.get(from).await?.ok_or("there is no such account")?;
        if balance(&source)? < amount {
            return Ok(false);
        }

        // If another teller has changed the account since it was read, read it again.
        let transaction = Transaction::new()
            .when(from, Check::Version(source.version))
            .then(Operation::increment(from, -amount))
            .then(Operation::increment(to, amount));
        if client.transact(transaction).await?.succeeded {
            return Ok(true);
        }
    }
}

fn account(number: u32) -> String {
    format!("{PREFIX}{number}")
}

fn balance(entry: &Entry) -> Result<i64> {
    Ok(std::str::from_utf8(&entry.value)?.parse()?)
}

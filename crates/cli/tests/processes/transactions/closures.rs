//! The Rust client's atomic reads, and its closures.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use skerry_client::{Bytes, Client, Error, Expiry, Operation, Transaction};
use skerry_local::Signal;
use tokio::task::JoinSet;

use super::values;
use crate::cluster::Cluster;

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test(flavor = "multi_thread")]
async fn a_closure_commits_whole_and_runs_again_only_after_a_conflict() {
    let cluster = Cluster::start(3);
    let client = cluster.client().await;

    it_reads_its_own_writes_and_others_do_not(&client).await;
    a_changed_key_has_it_run_again(&client).await;
    no_result_comes_from_two_instants(&client).await;
    an_error_writes_nothing(&client).await;
    endless_conflicts_end_as_not_done(&client).await;
    no_transfer_is_lost_or_seen_half_done(&client).await;
    an_unknown_outcome_is_final(&cluster, &client).await;
}

fn number(value: Option<Bytes>) -> i64 {
    value.map_or(0, |it| str::from_utf8(&it).unwrap().parse().unwrap())
}

async fn it_reads_its_own_writes_and_others_do_not(client: &Client) {
    for key in ["gone", "kept", "reborn"] {
        client.put(key, "old").ttl(HOUR).await.unwrap();
    }
    let run = client.atomically(async |transaction| {
        transaction.put_with_expiry("new", "1", Expiry::After(HOUR));
        transaction.delete("gone");
        transaction.delete("reborn");
        for key in ["new", "kept", "reborn"] {
            transaction.put_with_expiry(key, "2", Expiry::Keep);
        }
        assert_eq!(values(client, &["new", "gone"]).await, ["", "old"]);
        transaction.get_many(["new", "gone", "absent"]).await
    });
    assert_eq!(run.await, Ok(vec![Some("2".into()), None, None]));

    let entries = client.get_atomic(["new", "kept", "reborn", "gone"]).await;
    let expires = entries.unwrap().into_iter();
    let expires = Vec::from_iter(expires.map(|it| Some(it?.expires_at.is_some())));
    assert_eq!(expires, [Some(true), Some(true), Some(false), None]);
    assert_eq!(client.get_atomic([""; 0]).await, Ok(Vec::new()));
}

/// The key is absent for the first run, and changed during the second.
async fn a_changed_key_has_it_run_again(client: &Client) {
    let runs = AtomicU32::new(0);
    let run = client.atomically(async |transaction| {
        let seen = transaction.get("source").await?;
        if runs.fetch_add(1, Relaxed) < 2 {
            client.increment("source", 1).await?;
        }
        assert_eq!(transaction.get("source").await?, seen);
        transaction.put(format!("copy/{}", number(seen)), "made");
        Ok::<_, Error>(())
    });
    run.await.unwrap();
    let copies = values(client, &["copy/0", "copy/1", "copy/2"]).await;
    assert_eq!(copies, ["", "", "made"]);
}

async fn no_result_comes_from_two_instants(client: &Client) {
    for fails in [false, true] {
        let runs = AtomicU32::new(0);
        let run = client.atomically(async |transaction| {
            let left = number(transaction.get("left").await?);
            if runs.fetch_add(1, Relaxed) == 0 {
                let both = Transaction::new()
                    .then(Operation::increment("left", 1))
                    .then(Operation::increment("right", 1));
                client.transact(both).await?;
            }
            match number(transaction.get("right").await?) - left {
                1 if fails => Err(Error::Unsuitable("they differ".to_owned())),
                difference => Ok(difference),
            }
        });
        assert_eq!(run.await, Ok(0));
        assert_eq!(runs.into_inner(), 2);
    }
}

async fn an_error_writes_nothing(client: &Client) {
    let run = client.atomically(async |transaction| {
        transaction.get_many(["left", "right"]).await?;
        transaction.put("unwanted", "value");
        Err::<(), _>(anyhow::anyhow!("my own"))
    });
    assert_eq!(run.await.unwrap_err().to_string(), "my own");
    assert_eq!(client.get("unwanted").await, Ok(None));
}

async fn endless_conflicts_end_as_not_done(client: &Client) {
    let hasty = client.with_timeout(Duration::from_millis(300));
    // On a busy machine, a request may time out first.
    for _ in 0..100 {
        let run = hasty.atomically(async |transaction| {
            transaction.get("busy").await?;
            client.increment("busy", 1).await?;
            transaction.put("unwanted", "value");
            Ok::<_, Error>(())
        });
        let error = run.await.unwrap_err();
        if matches!(error, Error::Unavailable(why) if why.contains("others changed the keys")) {
            return assert_eq!(client.get("unwanted").await, Ok(None));
        }
    }
    panic!("the conflicts were never named");
}

async fn no_transfer_is_lost_or_seen_half_done(client: &Client) {
    const ACCOUNTS: [&str; 4] = ["ada", "bob", "cy", "di"];
    let teller = |from: usize| {
        let (client, to) = (client.clone(), (from + 1) % ACCOUNTS.len());
        let (amount, from, to) = (from as i64 + 1, ACCOUNTS[from], ACCOUNTS[to].to_owned());
        async move {
            for _ in 0..5 {
                let transfer = client.atomically(async |transaction| {
                    let both = transaction.get_many([from, &to]).await?;
                    transaction.put(from, (number(both[0].clone()) - amount).to_string());
                    transaction.put(&to, (number(both[1].clone()) + amount).to_string());
                    Ok::<_, Error>(())
                });
                transfer.await.unwrap();
            }
        }
    };

    let mut tellers: JoinSet<()> = (0..ACCOUNTS.len()).map(teller).collect();
    while !tellers.is_empty() {
        let entries = client.get_atomic(ACCOUNTS).await.unwrap().into_iter();
        let balances = entries.map(|entry| number(entry.map(|it| it.value)));
        assert_eq!(balances.sum::<i64>(), 0);
        tellers.try_join_next().transpose().unwrap();
    }
    assert_eq!(values(client, &ACCOUNTS).await, ["15", "-5", "-5", "-5"]);
}

async fn an_unknown_outcome_is_final(cluster: &Cluster, client: &Client) {
    let (hasty, runs) = (
        client.with_timeout(Duration::from_millis(500)),
        AtomicU32::new(0),
    );
    (0..3).for_each(|index| cluster.signal(index, Signal::STOP));
    let run = hasty.atomically(async |transaction| {
        runs.fetch_add(1, Relaxed);
        transaction.put("ada", "0");
        transaction.put("bob", "0");
        Ok::<_, Error>(())
    });
    assert!(run.await.unwrap_err().is_outcome_unknown());
    assert_eq!(runs.into_inner(), 1);
}

//! The `redis` crate, with its pipelines and transactions, against the URL given.

use std::collections::BTreeSet;

use redis::{Commands, Connection, RedisResult};

fn main() -> RedisResult<()> {
    let url = std::env::args().nth(1).expect("give a URL");
    for protocol in ["resp2", "resp3"] {
        let client = redis::Client::open(format!("{url}/?protocol={protocol}"))?;
        check(&mut client.get_connection()?)?;
    }
    Ok(())
}

fn check(connection: &mut Connection) -> RedisResult<()> {
    redis::cmd("FLUSHDB").exec(connection)?;
    let () = connection.set_ex("a", b"\x00\xff", 1000)?;
    assert_eq!(connection.get::<_, Vec<u8>>("a")?, b"\x00\xff");
    assert_eq!(connection.get::<_, Option<String>>("none")?, None);

    let mut pipeline = redis::pipe();
    for number in 0..500 {
        pipeline.set(format!("key:{number}"), number).ignore();
        pipeline.incr("count", 1);
    }
    let counts: Vec<u32> = pipeline.query(connection)?;
    assert!(counts.into_iter().eq(1..=500));

    let found = connection.scan_match("key:*")?;
    assert_eq!(found.collect::<RedisResult<BTreeSet<String>>>()?.len(), 500);

    let (doubled,): (u32,) = redis::transaction(connection, &["count"], |connection, pipeline| {
        let count: u32 = connection.get("count")?;
        pipeline.incr("count", count).query(connection)
    })?;
    assert_eq!(doubled, 1000);
    Ok(())
}

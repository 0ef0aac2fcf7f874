//! Where Skerry differs from Redis on purpose, and what a comparison with Redis cannot reach.

use std::future::pending;

use crate::harness::*;

#[tokio::test]
async fn a_failed_watch_stops_its_transaction() {
    let mut caller = Harness::new().connect();
    let long = "k".repeat(8_193);
    let lines = format!("WATCH a\nWATCH {long}\nMULTI\nSET a 1\nEXEC\nGET a");
    assert_eq!(
        codes(&caller.run(&lines).await),
        ["+OK", "-ERR", "+OK", "+QUEUED", "-ERR", "$-1"]
    );
}

#[tokio::test]
async fn a_watch_notices_a_key_that_was_created_and_deleted() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    caller.one("WATCH a").await;
    harness.connect().run("SET a 1\nDEL a").await;
    assert_eq!(caller.run("MULTI\nINCR a\nEXEC").await[2], "*-1");
    assert_eq!(caller.run("WATCH a\nMULTI\nINCR a\nEXEC").await[3], "[:1]");
}

#[tokio::test]
async fn a_walk_spoils_a_transaction() {
    let replies = Harness::new()
        .connect()
        .run("MULTI\nSET a 1\nDBSIZE\nEXEC\nDBSIZE")
        .await;
    assert_eq!(
        codes(&replies),
        ["+OK", "+QUEUED", "-ERR", "-EXECABORT", ":0"]
    );
}

#[tokio::test]
async fn a_scan_finds_each_key_once_though_every_call_goes_to_another_node() {
    for deletes in [false, true] {
        let mut harness = Harness::new();
        let crowded = (0..3_300).map(|number| format!("{{crowded}}{number}"));
        let spread = (0..200).map(|number| format!("k{number}"));
        let mut names: Vec<_> = crowded.chain(spread).collect();
        let pairs = Vec::from_iter(names.iter().flat_map(|name| [name, "x"]));
        harness.connect().words("MSET", &pairs).await;

        let (mut cursor, mut found) = (0, Vec::new());
        loop {
            harness.reopen();
            let mut caller = harness.connect();
            let reply = caller.one(&format!("SCAN {cursor}")).await;
            let reply = reply.replace(['[', ']'], "");
            let words = Vec::from_iter(reply.split_whitespace());
            cursor = words[0].parse::<u64>().unwrap();
            assert!(cursor < 1 << 53 && words.len() <= 1_011);
            found.extend(words[1..].iter().map(|&word| word.to_owned()));
            if deletes {
                caller.words("DEL", &words[1..]).await;
            }
            if cursor == 0 {
                break;
            }
        }
        names.sort();
        found.sort();
        assert_eq!(found, names);
    }
}

#[tokio::test]
async fn the_keyspace_is_counted_while_it_is_small_and_then_estimated() {
    let mut caller = Harness::new().connect();
    assert_eq!(caller.one("INFO keyspace").await, "# Keyspace\r\n");
    caller.run("SET a 1\nSET b 1 EX 100").await;
    let info = caller.one("INFO").await;
    assert!(info.contains("db0:keys=2,expires=1,avg_ttl=1000"), "{info}");

    let pairs = Vec::from_iter((0..4_000).map(|number| number.to_string()));
    caller.words("MSET", &pairs).await;
    assert!(caller.one("INFO keyspace").await.contains("db0:keys=4000,"));
}

#[tokio::test]
async fn rights_are_checked_for_each_command() {
    let harness = Harness::new();
    let mut caller = harness.connect_as(User::Stranger, pending());
    let script = [
        ("GET a", "-NOAUTH"),
        ("HELLO 3", "-NOAUTH"),
        ("AUTH reader wrong", "-WRONGPASS"),
        ("AUTH reader secret", "+OK"),
        ("GET a", "$-1"),
        ("FLUSHALL", "-NOPERM"),
        ("MULTI", "+OK"),
        ("SET a 1", "-NOPERM"),
        ("EXEC", "-EXECABORT"),
        ("HELLO 3 AUTH default secret", "[server"),
        ("SET a 1 GET", "_"),
        ("RESET", "+RESET"),
        ("PING", "-NOAUTH"),
    ];
    let replies = caller.run(&script.map(|(line, _)| line).join("\n")).await;
    assert_eq!(codes(&replies), script.map(|(_, code)| code));
}

#[tokio::test]
async fn every_listed_command_is_found_and_survives_odd_arguments() {
    let harness = Harness::new();
    let names = harness
        .connect()
        .one("COMMAND LIST")
        .await
        .replace(['[', ']'], "");
    let words = [
        "0",
        "-1",
        "9223372036854775807",
        "''",
        "get",
        "ex",
        "auth",
        "{",
        "[",
    ];
    let mut random = fastrand::Rng::with_seed(1);

    for name in names.split(' ').filter(|&name| name != "info") {
        for count in (0..6).cycle().take(30) {
            let arguments: Vec<_> = (0..count).map(|_| random.choice(words).unwrap()).collect();
            let reply = harness
                .connect()
                .one(&format!("{name} {}", arguments.join(" ")))
                .await;
            assert!(!reply.contains("unknown command"), "{reply}");
        }
    }
}

//! Where Skerry differs from Redis on purpose, and what a comparison with Redis cannot reach.

use std::collections::BTreeSet;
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
async fn a_scan_finds_every_key_even_if_its_cursors_go_to_other_nodes() {
    let mut harness = Harness::new();
    let crowded = (0..2_300).map(|number| format!("{{crowded}}{number}"));
    let names: BTreeSet<_> = crowded
        .chain((0..200).map(|number| format!("k{number}")))
        .collect();
    let lines: Vec<_> = names.iter().map(|name| format!("SET {name} x")).collect();
    harness.connect().run(&lines.join("\n")).await;

    let (mut cursor, mut found, mut has_moved_within_a_bucket) = (0, BTreeSet::new(), false);
    loop {
        let is_within_a_bucket = cursor >= 16_384;
        if !(is_within_a_bucket && has_moved_within_a_bucket) {
            has_moved_within_a_bucket |= is_within_a_bucket;
            harness.reopen();
        }

        let reply = harness
            .connect()
            .one(&format!("SCAN {cursor}"))
            .await
            .replace(['[', ']'], "");
        let mut words = reply.split_whitespace();
        cursor = words.next().unwrap().parse::<u64>().unwrap();
        found.extend(words.map(str::to_owned));
        assert!(cursor < 1 << 53);
        if cursor == 0 {
            break;
        }
    }
    assert!(has_moved_within_a_bucket);
    assert_eq!(found, names);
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

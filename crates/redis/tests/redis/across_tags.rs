//! Commands on keys with different tags, before and after the cluster is finalized.

use std::time::Duration;

use skerry_command::{Action, Answer, Level, Operation, Outcome, Verb};

use crate::harness::*;

fn names(count: usize, suffix: &str) -> Vec<String> {
    let words = (0..count).map(|number| format!("k{number} {suffix}"));
    let words = Vec::from_iter(words).join(" ");
    words.split_whitespace().map(str::to_owned).collect()
}

#[tokio::test]
async fn before_finalizing_an_atomic_write_is_refused_and_the_rest_go_tag_by_tag() {
    let harness = Harness::new();
    harness.group.lock().unwrap().level = Level::ONE;
    let mut caller = harness.connect();
    caller.run("SET a 1\nSET c 3").await;

    for lines in [
        "MSET a 0 b 2",
        "MSETNX b 1 d 2",
        "RENAME a b",
        "RENAMENX none b",
        "MULTI\nSET a 0\nSET b 2\nEXEC",
        "MULTI\nRENAME a b\nEXEC",
        "WATCH a b\nMULTI\nSET a 0\nEXEC",
        "WATCH a\nWATCH b\nMULTI\nSET a 0\nEXEC",
        "WATCH b\nMULTI\nSET a 0\nEXEC",
    ] {
        let last = caller.run(lines).await.pop().unwrap();
        assert!(last.starts_with("-CROSSSLOT"), "{lines}: {last}");
        assert!(last.contains("skerry upgrade finalize"));
    }
    let replies = caller.run("MGET a b c\nEXISTS a b c\nDEL a b c").await;
    assert_eq!(replies, ["[1 $-1 3]", ":2", ":2"]);
    let group = harness.group.lock().unwrap();
    assert!(!group.seen.iter().any(Action::spans_tags));
}

#[tokio::test]
async fn a_batch_of_ten_thousand_keys_is_one_transaction() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    let (keys, pairs) = (names(10_000, ""), names(10_000, "v"));
    assert_eq!(caller.words("MSETNX", &pairs).await, ":1");
    assert_eq!(caller.words("MSETNX", &pairs[19_996..]).await, ":0");

    caller.one("MULTI").await;
    caller.words("MSET", &pairs).await;
    let expires = Vec::from_iter(keys.iter().map(|key| format!("EXPIRE {key} 100")));
    caller.run(&expires.join("\n")).await;
    assert_eq!(caller.one("EXEC").await.matches(":1").count(), 10_000);

    assert_eq!(caller.words("DEL", &keys).await, ":10000");
    assert_eq!(harness.group.lock().unwrap().seen.len(), 4);
}

#[tokio::test]
async fn past_a_transactions_limits_only_the_divisible_commands_run() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    let refusal = caller.words("MSET", &names(32_001, "v")).await;
    assert!(refusal.contains("past the limit of 32000"), "{refusal}");
    caller.one("SET k7 x").await;
    assert_eq!(caller.words("DEL", &names(32_001, "")).await, ":1");

    // That the values are too large shows only when they are read.
    for name in ["a", "b", "c"] {
        caller.one(&format!("SETRANGE {name} 3000000 x")).await;
    }
    let replies = caller.run("MGET a b c\nDEL b\nMGET a b c").await;
    assert_eq!(replies[0].matches('x').count(), 3);
    assert_eq!(replies[2].matches('x').count(), 2);
}

#[tokio::test]
async fn a_command_across_lanes_keeps_its_place_in_each() {
    let harness = Harness::new();
    let faults = [Fault::SlotLost; 3];
    harness.group.lock().unwrap().faults.extend(faults);
    let lines = "SET a 1\nMSET b 2 a 3\nAPPEND b x\nRENAME b c\nAPPEND c y\nSET b z\nMGET a b c";
    let replies = harness.connect().run(lines).await;
    assert_eq!(replies[6], "[3 z 2xy]");
}

#[tokio::test]
async fn nothing_overtakes_an_unknown_outcome_by_way_of_another_lane() {
    let harness = Harness::with(1 << 30, Duration::from_secs(1));
    let faults = [Fault::ReplyLost; 100_000];
    harness.group.lock().unwrap().faults.extend(faults);
    let mut caller = harness.connect();

    caller.send("INCR a\n").await;
    while harness.group.lock().unwrap().seen.is_empty() {
        tokio::task::yield_now().await;
    }
    let lines = "SET b 1\nMSET a 2 b 2\nRENAME b c\nSET c 3\nSET d 4";
    assert_eq!(
        codes(&caller.run(lines).await),
        ["-UNKNOWN", "+OK", "-TRYAGAIN", "-TRYAGAIN", "-TRYAGAIN"]
    );
    assert_eq!(caller.read().await.unwrap(), "+OK");
    assert_eq!(caller.one("MGET a b c d").await, "[1 1 $-1 4]");
}

#[tokio::test]
async fn a_rename_runs_again_if_its_keys_change_before_it_commits() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    caller.one("SET a old").await;
    harness.rival("a", "new");
    assert_eq!(caller.run("RENAME a b\nMGET a b").await[1], "[$-1 new]");

    harness.rival("c", "taken");
    let replies = caller.run("RENAMENX b c\nMGET b c").await;
    assert_eq!(replies, [":0", "[new taken]"]);
}

#[tokio::test]
async fn a_changed_watch_ends_a_transaction_and_a_changed_read_repeats_it() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    let lines = "SET a 1\nWATCH w v\nMULTI\nINCR a\nRENAME a b\nEXEC\nMGET a b";

    harness.rival("w", "changed");
    assert_eq!(caller.run(lines).await[5..], ["*-1", "[1 $-1]"]);
    harness.rival("a", "7");
    assert_eq!(caller.run(lines).await[5..], ["[:8 +OK]", "[$-1 8]"]);
}

#[tokio::test]
async fn a_commit_of_unknown_outcome_is_not_made_again() {
    let harness = Harness::with(1 << 30, Duration::from_secs(1));
    harness.group.lock().unwrap().loses_commit_replies = true;
    let mut caller = harness.connect();
    let replies = caller.run("MULTI\nINCR n\nMSETNX a 1 b 2\nEXEC").await;
    assert_eq!(codes(&replies)[3], "-UNKNOWN");
    assert_eq!(caller.one("MGET n a b").await, "[1 1 2]");
}

#[tokio::test]
async fn a_kept_expiry_stays_exact_and_a_relative_one_counts_from_the_commit() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    caller.one("SET a 1 EX 100").await;
    let metadata = async |name: &str| {
        let (key, verb) = (key(name), Verb::Inspect);
        match harness
            .client
            .run(Action::One(Operation { key, verb }))
            .await
        {
            Ok(Outcome::One(Answer::Metadata(Some(metadata)))) => metadata,
            other => panic!("{other:?}"),
        }
    };
    let before = metadata("a").await;

    let lines = "MULTI\nINCR a\nRENAME a b\nSET c 1 EX 100\nINCR c\nRENAME c d\nEXEC";
    caller.run(lines).await;
    assert_eq!(metadata("b").await.expires_at, before.expires_at);
    let after = metadata("d").await;
    assert_eq!(
        after.expires_at,
        Some(after.version + Duration::from_secs(100))
    );
}

#[tokio::test]
async fn a_key_that_only_this_nodes_clock_takes_for_expired_is_still_there() {
    let harness = Harness::new();
    harness.connect().one("SET a 1 EX 1").await;
    harness.group.lock().unwrap().clock_error = Duration::from_secs(60);
    let replies = harness.connect().run("RENAME a b\nGET b").await;
    assert_eq!(replies, ["+OK", "1"]);
}

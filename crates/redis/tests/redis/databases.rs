//! The numbered databases: their first write, their drop, and what keeps to one of them.

use skerry_command::Level;

use crate::harness::*;

#[tokio::test]
async fn a_database_is_empty_and_unmade_until_something_is_written_there() {
    let mut caller = Harness::new().connect();
    let script = [
        ("SET a 1", "+OK"),
        ("SELECT 1", "+OK"),
        ("GET a", "$-1"),
        ("DEL a b", ":0"),
        ("SET a 2 XX", "$-1"),
        ("RANDOMKEY", "$-1"),
        ("FLUSHDB", "+OK"),
        ("SET a 2", "-ERR it cannot be made"),
        ("RESET", "+RESET"),
        ("GET a", "1"),
        ("RANDOMKEY", "a"),
    ];
    let replies = caller.run(&script.map(|(line, _)| line).join("\n")).await;
    assert_eq!(replies, script.map(|(_, reply)| reply));
}

#[tokio::test]
async fn an_atomic_step_keeps_to_one_database() {
    let mut caller = Harness::new().connect();
    for lines in [
        "MULTI\nSET a 1\nSELECT 1\nEXEC",
        "SELECT 1\nWATCH a\nSELECT 0\nMULTI\nSET a 1\nEXEC",
        "COPY a b DB 1",
    ] {
        let replies = caller.run(lines).await;
        assert!(replies.concat().contains("cannot span databases"));
    }
    assert_eq!(caller.one("DBSIZE").await, ":0");
}

#[tokio::test]
async fn the_write_that_makes_a_database_cannot_be_defeated_by_others() {
    for (lines, reply) in [("INCR n", ":1"), ("MULTI\nINCR n\nGET n\nEXEC", "[:1 1]")] {
        let harness = Harness::new();
        harness.group.lock().unwrap().has_databases = Some(false);
        // It would come between a read and a commit, if there were such a gap.
        harness.rival("n", "10");
        let replies = harness.connect().run(&format!("SELECT 1\n{lines}")).await;
        assert_eq!(replies.last().unwrap(), reply);
    }
}

#[tokio::test]
async fn a_watch_notices_that_its_database_was_dropped() {
    for command in ["GET a", "SET a 2"] {
        let harness = Harness::new();
        harness.group.lock().unwrap().has_databases = Some(true);
        let mut caller = harness.connect();
        caller.run("SELECT 1\nSET a 1\nWATCH a").await;
        harness.group.lock().unwrap().has_databases = Some(false);
        let replies = caller.run(&format!("MULTI\n{command}\nEXEC")).await;
        assert_eq!(replies[2], "*-1");
    }
}

#[tokio::test]
async fn flushall_does_not_trust_a_node_that_may_have_missed_the_finalizing() {
    let harness = Harness::new();
    harness.group.lock().unwrap().level = Level::ONE;
    harness.group.lock().unwrap().has_directory = false;
    let reply = harness.connect().one("FLUSHALL").await;
    assert!(reply.starts_with("-TRYAGAIN"), "{reply}");
}

#[tokio::test]
async fn before_finalizing_another_database_is_empty_across_tags() {
    let harness = Harness::new();
    harness.group.lock().unwrap().level = Level::ONE;
    let replies = harness.connect().run("SELECT 1\nMGET a b\nDEL a b").await;
    assert_eq!(replies, ["+OK", "[$-1 $-1]", ":0"]);
}

#[tokio::test]
async fn a_read_that_is_sent_while_its_database_is_made_may_be_as_large_as_any() {
    let harness = Harness::new();
    harness.group.lock().unwrap().has_databases = Some(false);
    let lines = "SELECT 1\nSETRANGE a 3000000 x\nSETRANGE b 3000000 x\nMGET a b a";
    let replies = harness.connect().run(lines).await;
    assert!(replies[3].len() > 9_000_000, "{:.200}", replies[3]);
}

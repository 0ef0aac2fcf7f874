//! Bad input, and clients that take too much.

use std::future::pending;
use std::time::Duration;

use skerry_command::Level;

use crate::harness::*;

const LONG: Duration = Duration::from_secs(600);

#[tokio::test]
async fn malformed_input_gets_an_error_after_earlier_replies_and_a_closed_connection() {
    let harness = Harness::new();
    let endless = "x".repeat(70_000);
    let inputs = [
        "*x\r\n",
        "*1\r\n:1\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$1\r\nabc\r\n",
        "*1\r\n$4194305\r\n",
        "*999999999999\r\n",
        "GET \"a\n",
        "POST / HTTP/1.1\r\nFLUSHALL\r\n",
        &endless,
    ];
    for (count, input) in (1..).zip(inputs) {
        let mut caller = harness.connect();
        caller.send(format!("INCR a\r\n{input}")).await;
        assert_eq!(caller.read().await.unwrap(), format!(":{count}"));
        assert!(caller.read().await.unwrap().starts_with("-ERR"));
        assert_eq!(caller.read().await, None);
    }
}

#[tokio::test]
async fn a_stranger_may_not_send_much() {
    let harness = Harness::new();
    let mut caller = harness.connect_as(User::Stranger, pending());
    caller.send("*2\r\n$4\r\nAUTH\r\n$20000\r\n").await;
    assert!(caller.read().await.unwrap().contains("unauthenticated"));
}

#[tokio::test]
async fn a_long_key_fails_alone_and_leaves_its_command_undone() {
    let long = format!("{{t}}{}", "k".repeat(8_192));
    let lines = format!("SET {{t}} 1\nSET {long} 1\nSET a 1\nDEL a {long}\nMGET a {{t}}");
    let replies = Harness::new().connect().run(&lines).await;
    assert!(replies[1].contains("8195 bytes") && replies[3].contains("8 KiB"));
    assert_eq!(replies[4], "[1 1]");
}

#[tokio::test]
async fn a_transaction_past_its_limit_is_discarded() {
    for (level, limit) in [(Level::ONE, 1_000), (Level::TWO, 32_000)] {
        let harness = Harness::new();
        harness.group.lock().unwrap().level = level;
        let lines = format!("MULTI\n{}EXEC\nGET a", "INCR a\n".repeat(limit + 1));
        let replies = harness.connect().run(&lines).await;
        assert_eq!(
            codes(&replies[limit..]),
            ["+QUEUED", "-ERR", "-EXECABORT", "$-1"]
        );
    }
}

#[tokio::test]
async fn a_line_break_in_a_users_text_never_reaches_an_error_line() {
    let text = r#""a\r\n+OK\r\n""#;
    let lines = format!("{text} {text}\nEXPIRE k 1 {text}\nCLIENT {text}\nHELLO 2 {text}\nPING");
    let replies = Harness::new().connect().run(&lines).await;
    assert_eq!(codes(&replies), ["-ERR", "-ERR", "-ERR", "-ERR", "+PONG"]);
}

#[tokio::test]
async fn a_pattern_of_many_stars_does_not_backtrack() {
    let mut caller = Harness::new().connect();
    let name = "a".repeat(2_000);
    caller.one(&format!("SET {name} 1")).await;
    let stars = "*a".repeat(200);
    let replies = caller.run(&format!("KEYS {stars}b\nKEYS {stars}")).await;
    assert_eq!(replies, ["[]".to_owned(), format!("[{name}]")]);
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so_until_another_leaves() {
    let harness = Harness::with(2 * (32 << 10), LONG);
    let (mut first, mut second) = (harness.connect(), harness.connect());
    second.one("PING").await;
    assert_eq!(
        harness.connect().read().await.unwrap(),
        "-ERR max number of clients reached"
    );

    first.one("QUIT").await;
    assert_eq!(first.read().await, None);
    assert_eq!(harness.connect().one("PING").await, "+PONG");
}

#[tokio::test]
async fn clients_that_never_read_or_never_finish_are_closed_while_others_are_served() {
    let harness = Harness::with(1 << 20, LONG);
    let mut other = harness.connect();
    let names: Vec<_> = (0..100).map(|number| format!("k{number}")).collect();
    for name in &names {
        other.one(&format!("SETRANGE {name} 200000 x")).await;
    }

    let mut deaf = harness.connect();
    deaf.send(
        names
            .iter()
            .map(|name| format!("GET {name}\n"))
            .collect::<String>(),
    )
    .await;
    let mut mute = harness.connect();
    mute.send([&b"*1\r\n$4000000\r\n"[..], &[0; 2 << 20]].concat())
        .await;
    assert_eq!(other.one("INCR count").await, ":1");

    deaf.served.await.unwrap();
    mute.served.await.unwrap();
    let requests = harness.group.lock().unwrap().seen.len();
    assert!(
        requests < 100 + 30,
        "unread replies stop further reads, but there were {requests}"
    );
}

#[tokio::test]
async fn a_client_may_write_a_long_pipeline_before_it_reads() {
    let lines = format!("ECHO {}\n", "x".repeat(1_000)).repeat(3_000);
    assert_eq!(
        Harness::new().connect().run(lines.trim_end()).await.len(),
        3_000
    );
}

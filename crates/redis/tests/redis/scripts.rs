//! What a comparison with Redis cannot show of scripts: conflicts, rights, the sandbox and limits.

use std::future::pending;
use std::time::Duration;

use skerry_command::{Action, Level};

use crate::harness::*;

const INCREMENT: &str = "return redis.call('incr', KEYS[1])";

async fn eval(caller: &mut Caller, script: &str) -> String {
    caller.words("EVAL", &[script, "0"]).await
}

#[tokio::test]
async fn a_script_runs_again_if_any_key_that_it_read_has_changed() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    harness.rival("named", "10");
    assert_eq!(
        caller.words("EVAL", &[INCREMENT, "1", "named"]).await,
        ":11"
    );

    harness.rival("unnamed", "20");
    let failing = "redis.call('incr', 'unnamed') error('late')";
    assert!(eval(&mut caller, failing).await.contains("late"));
    assert_eq!(caller.one("GET unnamed").await, "21");
}

#[tokio::test]
async fn a_script_that_only_reads_sees_one_moment() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    harness.rival("a", "changed");
    let script = "return {redis.call('get', 'a'), redis.call('get', 'b')}";
    assert_eq!(eval(&mut caller, script).await, "[changed $-1]");
}

#[tokio::test]
async fn a_script_whose_outcome_is_unknown_has_run_once() {
    let harness = Harness::with(1 << 30, Duration::from_secs(1));
    harness.group.lock().unwrap().loses_commit_replies = true;
    let mut caller = harness.connect();
    let reply = caller.words("EVAL", &[INCREMENT, "1", "n"]).await;
    assert!(reply.starts_with("-UNKNOWN"), "{reply}");
    assert_eq!(caller.one("GET n").await, "1");
}

#[tokio::test]
async fn scripts_on_one_key_queue_instead_of_racing() {
    let harness = Harness::new();
    let calls = (0..20).map(|_| async {
        harness
            .connect()
            .words("EVAL", &[INCREMENT, "1", "n"])
            .await
    });
    futures_util::future::join_all(calls).await;
    let requests = harness.group.lock().unwrap().seen.len();
    assert_eq!(harness.connect().one("GET n").await, "20");
    assert!(
        requests < 100,
        "a race would take about 400, and there were {requests}"
    );
}

#[tokio::test]
async fn a_pipelined_script_keeps_its_place_on_keys_that_it_does_not_name() {
    let harness = Harness::new();
    let faults = [Fault::SlotLost; 3];
    harness.group.lock().unwrap().faults.extend(faults);
    let lines = "SET a 1\nEVAL \"return redis.call('append', 'a', 2)\" 0\nAPPEND a 3\nGET a";
    assert_eq!(harness.connect().run(lines).await[3], "123");
}

#[tokio::test]
async fn before_finalizing_a_script_may_touch_one_tag() {
    let harness = Harness::new();
    harness.group.lock().unwrap().level = Level::ONE;
    let mut caller = harness.connect();
    let script = "redis.call('incr', ARGV[1]) return redis.call('incr', ARGV[2])";
    assert_eq!(
        caller.words("EVAL", &[script, "0", "{t}a", "{t}b"]).await,
        ":1"
    );
    let refusal = caller.words("EVAL", &[script, "0", "{t}a", "b"]).await;
    assert!(refusal.starts_with("-CROSSSLOT"));
    assert_eq!(caller.one("MGET {t}a b").await, "[1 $-1]");
}

#[tokio::test]
async fn a_script_has_only_its_callers_rights() {
    let harness = Harness::new();
    let mut reader = harness.connect_as(User::Reader, pending());
    assert_eq!(
        eval(&mut reader, "return redis.call('get', 'a')").await,
        "$-1"
    );
    let write = eval(&mut reader, "return redis.call('set', 'a', 1)").await;
    assert!(write.starts_with("-NOPERM"));
    assert!(reader.one("SCRIPT FLUSH").await.starts_with("-NOPERM"));

    let mut writer = harness.connect();
    for command in [
        "'select', 1",
        "'copy', 'a', 'b', 'db', 1",
        "'flushall'",
        "'auth', 'x'",
    ] {
        let reply = eval(&mut writer, &format!("return redis.call({command})")).await;
        assert!(reply.starts_with("-ERR"), "{reply}");
    }
}

#[tokio::test]
async fn a_script_can_load_nothing_and_leaves_nothing_behind() {
    let mut caller = Harness::new().connect();
    let names = "io os debug package require module dofile loadfile load loadstring getfenv \
                 setfenv newproxy coroutine print";
    for name in names.split_whitespace() {
        let reply = eval(&mut caller, &format!("return type({name})")).await;
        assert!(reply.contains("nonexistent global"), "{name}: {reply}");
    }
    assert_eq!(eval(&mut caller, "return type(('').dump)").await, "nil");
    assert_eq!(eval(&mut caller, "return getmetatable('')").await, "$-1");
    assert!(eval(&mut caller, "\x1bLuaQ").await.contains("binary chunk"));

    eval(&mut caller, "rawset(_G, 'left', 1) string.left = 1").await;
    let found = eval(&mut caller, "return rawget(_G, 'left') or string.left").await;
    assert_eq!(found, "$-1");
}

/// Runs a script after a write, and checks that it ends with an error and writes nothing.
async fn is_stopped(harness: &Harness, script: &str, cause: &str) {
    let mut caller = harness.connect();
    let reply = eval(&mut caller, &format!("redis.call('set', 'a', 1) {script}")).await;
    assert!(reply.contains(cause), "{script}: {reply:.200}");
    let group = harness.group.lock().unwrap();
    assert!(group.seen.iter().all(Action::is_read_only));
}

#[tokio::test]
async fn no_script_outlasts_the_time_limit() {
    let scripts = [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end xpcall(spin, spin)",
        "local function again() return again() end again()",
        "string.find(('a'):rep(60), ('a*'):rep(30) .. 'b')",
        "for _ in ('a'):rep(60):gmatch(('a-'):rep(30) .. 'b') do end",
        "('a'):gsub('a', function() while true do end end)",
        "table.sort({1, 2, 3}, function() while true do end end)",
        "while true do (''):rep(2 ^ 31 - 1) end",
    ];
    let each = scripts.map(|script| async move {
        let harness = Harness::with(1 << 30, Duration::from_millis(300));
        is_stopped(&harness, &format!("; {script}"), "time limit").await;
    });
    futures_util::future::join_all(each).await;
}

#[tokio::test]
async fn the_time_limit_holds_between_the_commands_of_a_transaction() {
    let mut caller = Harness::with(1 << 30, Duration::from_millis(20)).connect();
    let load = format!("SCRIPT LOAD 'return {}a'\n", "a or ".repeat(5_000));
    let replies = caller
        .run(&format!("MULTI\n{}EXEC", load.repeat(100)))
        .await;
    assert!(replies[101].contains("time limit"), "{:.200}", replies[101]);
}

#[tokio::test]
async fn a_script_that_would_take_long_to_compile_is_refused() {
    let script = format!("return {}1", "ARGV[1] or ".repeat(10_001));
    let refusal = eval(&mut Harness::new().connect(), &script).await;
    assert!(refusal.contains("limit of 10,000"), "{refusal}");
}

#[tokio::test]
async fn errors_that_a_script_has_caught_do_not_pile_up() {
    let script = "collectgarbage('stop')
        local text, garbage = ('x'):rep(1e5), setmetatable({{}}, {__mode = 'v'})
        for i = 1, 100 do pcall(string.gsub, 'a', 'a', function() error(text, 0) end) end
        return #garbage";
    assert_eq!(eval(&mut Harness::new().connect(), script).await, ":0");
}

#[tokio::test]
async fn no_script_outgrows_the_memory_limit() {
    let harness = Harness::new();
    for script in [
        "local s = 'x' while true do s = s .. s end",
        "pcall(function() local s = 'x' while true do s = s .. s end end) return 1",
        "for i = 1, 99 do redis.pcall('setrange', i, 4e6, 'x') end",
        "local t = {('x'):rep(1e6)} for i = 1, 40 do t = {t, t} end return t",
        "local s = ('x'):rep(1e6) pcall(string.gsub, s, '.', function() return s end)",
    ] {
        is_stopped(&harness, script, "memory limit").await;
    }
    let writes = "for i = 1, 3 do redis.call('setrange', i, 4e6, 'x') end";
    is_stopped(&harness, writes, "past the limit of 8 MiB").await;
}

#[tokio::test]
async fn what_would_crash_lua_is_an_error() {
    let mut caller = Harness::new().connect();
    for script in [
        "return unpack({}, -2 ^ 31, 2 ^ 31 - 1)",
        "table.insert({}, -2 ^ 31 + 1, 1)",
        "return ('a'):rep(3e5):find(('a?'):rep(3e5))",
        "local function deep() return 1 + deep() end deep()",
        "local function deep() ('a'):gsub('a', deep) end deep()",
        "local t = {} t[1] = t return cjson.encode(t)",
        "return cjson.decode(('['):rep(1e5))",
        "local t = {} for i = 1, 7997 do t[i] = 'k' end redis.call('none', unpack(t))",
        &"(".repeat(100_000),
    ] {
        let reply = eval(&mut caller, script).await;
        assert!(reply.starts_with("-ERR"), "{script:.80}: {reply:.200}");
    }
    let cycle = eval(&mut caller, "local t = {} t[1] = t return t").await;
    assert!(cycle.contains("stack limit"));
    let status = eval(&mut caller, r"return {ok = 'a\r\n+b'}").await;
    assert_eq!(status, "+a  +b");
}

#[tokio::test]
async fn runaway_scripts_hold_up_no_other_connection() {
    let harness = Harness::with(1 << 20, Duration::from_secs(3));
    let mut runaways = [(); 3].map(|()| harness.connect());
    for runaway in &mut runaways {
        runaway.send("EVAL 'while true do end' 1 n\n").await;
    }
    while harness.group.lock().unwrap().seen.len() < 6 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    let mut other = harness.connect();
    tokio::select! {
        reply = other.words("EVAL", &[INCREMENT, "1", "n"]) => assert_eq!(reply, ":1"),
        reply = runaways[0].read() => panic!("the runaway ended first: {reply:?}"),
    }
}

#[tokio::test]
async fn scripts_that_wait_for_a_lost_group_hold_up_no_other() {
    let harness = Harness::with(1 << 30, Duration::from_secs(30));
    harness.group.lock().unwrap().lost_key = Some(key("lost"));
    let script = "redis.call('get', 'found') return redis.call('get', 'lost')";
    let mut waiting = [(); 32].map(|()| harness.connect());
    for caller in &mut waiting {
        caller.send(format!("EVAL \"{script}\" 0\n")).await;
    }
    while harness.group.lock().unwrap().seen.len() < waiting.len() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    let mut other = harness.connect();
    let first = futures_util::future::select_all(waiting.iter_mut().map(|it| Box::pin(it.read())));
    tokio::select! {
        reply = eval(&mut other, "return 1") => assert_eq!(reply, ":1"),
        (reply, ..) = first => panic!("one that waits ended first: {reply:?}"),
    }
}

#[tokio::test]
async fn a_full_cache_forgets_the_script_that_was_used_longest_ago() {
    let mut caller = Harness::new().connect();
    let used = caller.words("SCRIPT", &["LOAD", "return 1"]).await;
    let unused = caller.words("SCRIPT", &["LOAD", "return 2"]).await;
    for number in 0..17 {
        let script = format!("--{number}{}", "x".repeat(1_000_000));
        caller.words("SCRIPT", &["LOAD", &script]).await;
        assert_eq!(caller.words("EVALSHA", &[&used, "0"]).await, ":1");
    }
    let forgotten = caller.words("EVALSHA", &[&unused, "0"]).await;
    assert!(forgotten.starts_with("-NOSCRIPT"));
    let refusal = eval(&mut caller, &" ".repeat(2 << 20)).await;
    assert!(refusal.contains("limit of 1 MiB"));
}

#[tokio::test]
async fn a_transaction_that_does_not_run_leaves_the_cache_alone() {
    let harness = Harness::new();
    let mut caller = harness.connect();
    let digest = caller.words("SCRIPT", &["LOAD", "return 1"]).await;
    harness.rival("w", "changed");
    let replies = caller.run("WATCH w\nMULTI\nSCRIPT FLUSH\nEXEC").await;
    assert_eq!(replies[3], "*-1");
    assert_eq!(caller.words("EVALSHA", &[&digest, "0"]).await, ":1");
}

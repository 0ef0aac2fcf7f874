//! Watches.

mod faults;
mod fixtures;
mod history;
mod limits;

use std::time::Duration;

use skerry_command::Scan;
use skerry_sim::key;
use skerry_watch::Start;

use self::fixtures::{everything, next_batch, put_all, values, with_history};
use crate::fixtures::{A, B, C, restart_all_after_a_power_cut};

#[test]
fn a_token_resumes_a_watch_at_another_node_after_a_split_and_a_power_cut() {
    let mut cluster = with_history(2);
    put_all(&mut cluster, 0..50);
    let watch = cluster.watch(A, everything(), &Start::Initial).unwrap();
    assert_eq!(values(&mut cluster, watch, 50).0, Vec::from_iter(0..50));

    put_all(&mut cluster, 50..100);
    let (seen, token) = values(&mut cluster, watch, 50);
    assert_eq!(seen, Vec::from_iter(50..100));

    put_all(&mut cluster, 100..200);
    cluster.split(&key("key1").split_point());
    put_all(&mut cluster, 200..250);
    assert_eq!(values(&mut cluster, watch, 150).0, Vec::from_iter(100..250));

    restart_all_after_a_power_cut(&mut cluster);
    let resumed = cluster
        .watch(B, everything(), &Start::After(token))
        .unwrap();
    assert_eq!(
        values(&mut cluster, resumed, 150).0,
        Vec::from_iter(100..250)
    );
}

#[test]
fn a_quiet_watch_gets_progress_and_writes_nothing() {
    let mut cluster = with_history(3);
    let watch = cluster
        .watch(C, Scan::of_key(key("quiet")), &Start::Now)
        .unwrap();
    next_batch(&mut cluster, watch);
    cluster.run_for(Duration::from_secs(10));

    let frames = cluster.log(A).last_frame();
    for _ in 0..5 {
        assert_eq!(next_batch(&mut cluster, watch).events, []);
    }
    assert_eq!(cluster.log(A).last_frame(), frames);

    cluster.put("quiet", "7");
    assert_eq!(values(&mut cluster, watch, 1).0, [7]);
}

//! Watches.

use std::time::Duration;

use skerry_command::Scan;
use skerry_command::history::Retention;
use skerry_placement::OperatorCommand;
use skerry_router::NamespaceId;
use skerry_sim::{Cluster, Watch, key};
use skerry_watch::{Batch, Start};

use crate::fixtures::{A, B, C, restart_all_after_a_power_cut};

fn with_history(groups: u32) -> Cluster {
    let mut cluster = Cluster::start(3, groups);
    let command = OperatorCommand::SetHistory {
        namespace: "default".to_owned(),
        retention: Some(Retention {
            seconds: 3_600,
            bytes: Retention::DEFAULT_BYTES,
        }),
    };
    let postcondition = cluster.begin_command(&command).unwrap();
    cluster.run_until(|it| it.look(A, |seen| postcondition.remaining(seen)) == Some(Ok(None)));
    cluster
}

fn everything() -> Scan {
    Scan::new(NamespaceId::DEFAULT, b"", b"", None)
}

fn next_batch(cluster: &mut Cluster, watch: Watch) -> Batch {
    let mut taken = None;
    cluster.run_until(|cluster| {
        taken = cluster.take_batch(watch);
        taken.is_some()
    });
    taken.unwrap().unwrap()
}

/// The values of the next so many events, in order of value, and the token after them.
fn values(cluster: &mut Cluster, watch: Watch, count: usize) -> (Vec<u32>, String) {
    let mut values = Vec::new();
    loop {
        let batch = next_batch(cluster, watch);
        let number = |value: &[u8]| str::from_utf8(value).unwrap().parse::<u32>().unwrap();
        values.extend(batch.events.iter().map(|it| number(&it.value)));
        if values.len() >= count {
            values.sort_unstable();
            return (values, batch.token);
        }
    }
}

fn put_all(cluster: &mut Cluster, numbers: std::ops::Range<u32>) {
    numbers.for_each(|it| cluster.put(&format!("key{}", it % 50), &it.to_string()));
}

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

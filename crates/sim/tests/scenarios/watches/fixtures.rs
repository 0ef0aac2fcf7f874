//! What the stories of watches share.

use std::ops::Range;

use skerry_command::Scan;
use skerry_command::history::{Event, Retention};
use skerry_placement::{OperatorCommand, Postcondition};
use skerry_router::{NamespaceId, NodeId};
use skerry_sim::{Cluster, Watch};
use skerry_watch::{Batch, Start, WatchError};

use crate::fixtures::A;

pub const AN_HOUR: Retention = Retention {
    seconds: 3_600,
    bytes: Retention::DEFAULT_BYTES,
};

pub fn with_history(groups: u32) -> Cluster {
    keeping(AN_HOUR, Cluster::start(3, groups))
}

pub fn keeping(retention: Retention, mut cluster: Cluster) -> Cluster {
    set_history(&mut cluster, "default", Some(retention));
    cluster
}

pub fn set_history(cluster: &mut Cluster, namespace: &str, retention: Option<Retention>) {
    let command = OperatorCommand::SetHistory {
        namespace: namespace.to_owned(),
        retention,
    };
    carry_out(cluster, &command);
}

/// Makes an ordered namespace of one group, with a history.
pub fn create(cluster: &mut Cluster, name: &str, replicas: u32) -> NamespaceId {
    let command = OperatorCommand::CreateNamespace {
        name: name.to_owned(),
        ordered: true,
        groups: Some(1),
        replicas: Some(replicas),
    };
    cluster.coordinate(true);
    let Postcondition::Created(namespace) = carry_out(cluster, &command) else {
        panic!("a creation gives the namespace");
    };
    set_history(cluster, name, Some(AN_HOUR));
    namespace
}

pub fn carry_out(cluster: &mut Cluster, command: &OperatorCommand) -> Postcondition {
    let postcondition = cluster.begin_command(command).unwrap();
    cluster.run_until(|it| it.look(A, |seen| postcondition.remaining(seen)) == Some(Ok(None)));
    postcondition
}

pub fn everything() -> Scan {
    all_of(NamespaceId::DEFAULT)
}

pub fn all_of(namespace: NamespaceId) -> Scan {
    Scan::new(namespace, b"", b"", None)
}

/// A watch from now that has begun, and its first token.
pub fn follow(cluster: &mut Cluster, node: NodeId, keys: Scan) -> (Watch, String) {
    let watch = cluster.watch(node, keys, &Start::Now).unwrap();
    (watch, next_batch(cluster, watch).token)
}

pub fn resume(cluster: &mut Cluster, node: NodeId, keys: Scan, token: &str) -> Watch {
    let start = Start::After(token.to_owned());
    cluster.watch(node, keys, &start).unwrap()
}

#[track_caller]
pub fn next(cluster: &mut Cluster, watch: Watch) -> Result<Batch, WatchError> {
    let mut taken = None;
    cluster.run_until(|cluster| {
        taken = cluster.take_batch(watch);
        taken.is_some()
    });
    taken.unwrap()
}

#[track_caller]
pub fn next_batch(cluster: &mut Cluster, watch: Watch) -> Batch {
    next(cluster, watch).unwrap()
}

/// The error that ends a watch with no more events. Only a few batches of progress may come first.
#[track_caller]
pub fn failure(cluster: &mut Cluster, watch: Watch) -> WatchError {
    for _ in 0..5 {
        match next(cluster, watch) {
            Ok(batch) => assert_eq!(batch.events, []),
            Err(error) => return error,
        }
    }
    panic!("the watch goes on");
}

/// At least so many events, and the token after them.
#[track_caller]
pub fn events(cluster: &mut Cluster, watch: Watch, count: usize) -> (Vec<Event>, String) {
    let mut events = Vec::new();
    for _ in 0..count + 5 {
        let batch = next_batch(cluster, watch);
        events.extend(batch.events);
        if events.len() >= count {
            return (events, batch.token);
        }
    }
    panic!("only {} of {count} events come", events.len());
}

/// The values of the next so many events, in order of value, and the token after them.
#[track_caller]
pub fn values(cluster: &mut Cluster, watch: Watch, count: usize) -> (Vec<u32>, String) {
    let (events, token) = events(cluster, watch, count);
    let number = |it: &Event| str::from_utf8(&it.value).unwrap().parse::<u32>().unwrap();
    let mut values = Vec::from_iter(events.iter().map(number));
    values.sort_unstable();
    (values, token)
}

pub fn put_all(cluster: &mut Cluster, numbers: Range<u32>) {
    numbers.for_each(|it| cluster.put(&format!("key{}", it % 50), &it.to_string()));
}

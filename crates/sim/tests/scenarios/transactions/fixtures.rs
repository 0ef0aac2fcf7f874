//! What the stories of transactions share.

use std::time::Duration;

use skerry_command::{Expiry, Operation, Ticket, Transaction, Verb};
use skerry_router::{GroupId, NodeId};
use skerry_sim::{Cluster, Ending, Job, Part, Setup, key};

use crate::fixtures::{A, C, write};

/// The group with the lowest keys, and the next.
pub const HOME: GroupId = GroupId(1);
pub const OTHER: GroupId = GroupId(2);

pub fn operation(name: &str, verb: Verb) -> Operation {
    let key = key(name);
    Operation { key, verb }
}

pub fn add(name: &str, by: i64) -> Operation {
    let expiry = Expiry::Keep;
    operation(name, Verb::Increment { by, expiry })
}

pub fn together(operations: impl IntoIterator<Item = Operation>) -> Job {
    Job::transaction(Transaction {
        then: operations.into_iter().collect(),
        ..Transaction::default()
    })
}

pub fn add_one_to_each(names: &[String]) -> Job {
    together(names.iter().map(|name| add(name, 1)))
}

/// The name of a key in each of the first so many groups. [`crate::fixtures::outrun_the_log`] writes none of them.
pub fn names<const N: usize>(cluster: &Cluster) -> [String; N] {
    std::array::from_fn(|it| cluster.names_in(GroupId(it as u64 + 1)).nth(10).unwrap())
}

/// Three nodes and two groups, in which no leader ever takes over from a coordinator.
pub fn patient() -> Setup {
    let mut setup = Setup::new(3, 2);
    setup.state.lock_patience = Duration::from_secs(3_600);
    setup
}

pub fn all_led_by_a(setup: Setup) -> Cluster {
    let groups = u64::from(setup.groups);
    let mut cluster = Cluster::start_with(setup);
    (1..=groups).for_each(|group| cluster.hand_over(GroupId(group), A));
    cluster
}

/// Has a node coordinate a job, under the id that `sequence` names. Nobody sends it again.
pub fn send(cluster: &mut Cluster, node: NodeId, sequence: u64, job: Job) -> Ticket {
    let request = write(cluster, sequence, job);
    cluster.call(node, HOME, request)
}

/// Has C coordinate a job until [`OTHER`] has its locks, and stalls it before it asks the home.
pub fn stall_once_prepared(cluster: &mut Cluster, job: Job) -> Ticket {
    let ticket = send(cluster, C, 1, job);
    cluster.run_until(|cluster| locks(cluster, A, OTHER) > 0);
    cluster.stall(C, &[Part::Transactions]);
    ticket
}

/// Lets C go on, which must commit.
#[track_caller]
pub fn resume_and_commit(cluster: &mut Cluster, ticket: Ticket) {
    cluster.resume(C);
    let ending = Ending::Done(cluster.await_response(ticket).unwrap());
    assert!(ending.succeeded(), "{ending:?}");
}

pub fn locks(cluster: &Cluster, node: NodeId, group: GroupId) -> usize {
    cluster.locks_and_records(node, group).0
}

pub fn records(cluster: &Cluster, node: NodeId, group: GroupId) -> usize {
    cluster.locks_and_records(node, group).1
}

/// Waits until no replica has a lock or a record.
#[track_caller]
pub fn await_no_trace(cluster: &mut Cluster) {
    let (nodes, groups) = (cluster.node_ids(), cluster.routes());
    cluster.run_until(|cluster| {
        let is_clear = |&node| {
            groups
                .keys()
                .all(|&it| cluster.locks_and_records(node, it) == (0, 0))
        };
        nodes.iter().all(is_clear)
    });
}

/// Each key's value, or nothing for one that is absent.
#[track_caller]
pub fn values<const N: usize>(cluster: &mut Cluster, names: &[String; N]) -> [String; N] {
    names
        .each_ref()
        .map(|name| cluster.get(name).unwrap_or_default())
}

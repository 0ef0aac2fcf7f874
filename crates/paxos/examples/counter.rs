//! A whole driver: three replicas keep a counter, and its leader fails half way.
//!
//! Run it with `cargo run -p skerry-paxos --example counter`. The network is a queue, the disk is
//! memory, and the clock jumps to the next deadline.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use skerry_paxos::{
    Config, Durable, Effects, Membership, Message, Quorums, Replica, ReplicaId, Slot, Start, Time,
    Value,
};

struct Node {
    replica: Replica,
    /// What a restart would pass to [`Replica::new`].
    disk: Durable,
    /// The replicated state. A command is one byte, which is added to it.
    counter: u64,
}

struct Cluster {
    now: Time,
    nodes: BTreeMap<ReplicaId, Node>,
    /// Sender, receiver and message.
    network: VecDeque<(ReplicaId, ReplicaId, Message)>,
}

impl Cluster {
    fn new(ids: [ReplicaId; 3]) -> Self {
        let now = Time(0);
        let node = |id: ReplicaId| {
            let start = Start {
                id,
                durable: Durable::default(),
                applied: Slot(0),
                membership: Membership::new(Quorums::majority(ids)),
                affinity: 0,
                seed: id.0,
                listen: Duration::ZERO,
            };
            Node {
                replica: Replica::new(now, Config::default(), start),
                disk: Durable::default(),
                counter: 0,
            }
        };
        Self {
            now,
            nodes: ids.map(|id| (id, node(id))).into(),
            network: VecDeque::new(),
        }
    }

    /// Makes one call into a replica, and carries out its effects. This is all that a driver does,
    /// unless it trims the log: then it must also answer [`Effects::snapshot_from`].
    fn drive(&mut self, id: ReplicaId, call: impl FnOnce(&mut Replica, Time, &mut Effects)) {
        let Some(node) = self.nodes.get_mut(&id) else {
            return;
        };
        let mut out = Effects::default();
        call(&mut node.replica, self.now, &mut out);

        while !out.records.is_empty() {
            let count = out.records.len() as u64;
            for record in out.records.drain(..) {
                node.disk.replay(record);
            }
            node.replica.synced(self.now, count, &mut out);
        }
        for (to, message) in out.messages {
            self.network.push_back((id, to, message));
        }
        while let Some((_, value)) = node.replica.take_chosen() {
            if let Value::Command(command) = value {
                node.counter += u64::from(command[0]);
            }
        }
    }

    /// Delivers messages and fires timers until the group is asleep.
    fn run(&mut self) {
        loop {
            while let Some((from, to, message)) = self.network.pop_front() {
                self.drive(to, |replica, now, out| {
                    replica.handle(now, from, message, out);
                });
            }

            let timer = |(&id, node): (_, &Node)| Some((node.replica.deadline()?, id));
            let Some((deadline, id)) = self.nodes.iter().filter_map(timer).min() else {
                return;
            };
            self.now = self.now.max(deadline);
            self.drive(id, Replica::tick);
        }
    }

    fn leader(&self) -> ReplicaId {
        let mut replicas = self.nodes.values().map(|node| &node.replica);
        let leader = replicas.find(|replica| replica.may_propose());
        leader.expect("a group sleeps only under a leader").id()
    }

    fn add(&mut self, amount: u8) {
        let leader = self.leader();
        self.drive(leader, |replica, now, out| {
            let slot = replica.propose(now, Bytes::from(vec![amount]), out);
            let slot = slot.expect("an idle leader takes a proposal");
            println!("replica {} proposes +{amount} in slot {slot}", leader.0);
        });
        self.run();
    }

    fn fail(&mut self, failed: ReplicaId) {
        println!("replica {} fails", failed.0);
        self.nodes.remove(&failed);
        for id in self.nodes.keys().copied().collect::<Vec<_>>() {
            self.drive(id, |replica, now, out| replica.peer_lost(now, failed, out));
        }
        self.run();
    }
}

fn main() {
    let mut cluster = Cluster::new([1, 2, 3].map(ReplicaId));
    cluster.run();

    cluster.add(1);
    cluster.add(2);
    cluster.fail(cluster.leader());
    cluster.add(39);

    for (id, node) in &cluster.nodes {
        println!("replica {} counts {}", id.0, node.counter);
        assert_eq!(node.counter, 42);
    }
}

#[test]
fn the_survivors_count_every_addition() {
    main();
}

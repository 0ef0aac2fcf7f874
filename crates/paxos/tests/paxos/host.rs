//! The machine under one replica: its disk, and the state that it applies values to.

use std::collections::VecDeque;

use skerry_paxos::{
    Config, Durable, Effects, Membership, Record, Replica, ReplicaId, Slot, Start, Time, Value,
};

pub struct Host {
    id: ReplicaId,
    /// `None` while the machine is off.
    pub replica: Option<Replica>,
    pub durable: Durable,
    pub unsynced: VecDeque<Record>,
    /// How many records it has ever written.
    pub writes: usize,
    /// Whether records wait for the test to sync them.
    pub slow_disk: bool,
    /// The state: every value applied, in order.
    pub applied: Vec<Value>,
    /// How much of the state a crash would leave.
    saved: usize,
    /// Where the last snapshot ended.
    snapshot: Slot,
    pub wants_snapshot_from: Option<ReplicaId>,
}

impl Host {
    pub fn new(id: ReplicaId) -> Self {
        Self {
            id,
            replica: None,
            durable: Durable::default(),
            unsynced: VecDeque::new(),
            writes: 0,
            slow_disk: false,
            applied: Vec::new(),
            saved: 0,
            snapshot: Slot(0),
            wants_snapshot_from: None,
        }
    }

    pub fn start(&mut self, now: Time, config: Config, founding: &Membership, seed: u64) {
        // The crash may have come between a snapshot and the record that trims the log up to it.
        self.durable.replay(Record::Trim(self.snapshot));
        let start = Start {
            id: self.id,
            durable: self.durable.clone(),
            applied: Slot(self.applied.len() as u64),
            membership: membership_after(&self.applied, founding),
            affinity: seed,
            seed: seed ^ self.id.0 << 32,
            listen: config.resend,
        };
        self.replica = Some(Replica::new(now, config, start));
    }

    pub fn crash(&mut self) {
        self.replica = None;
        self.unsynced.clear();
        self.applied.truncate(self.saved);
        self.wants_snapshot_from = None;
    }

    /// Makes the state durable, and says how far it reaches.
    pub fn save(&mut self) -> Slot {
        self.saved = self.applied.len();
        Slot(self.saved as u64)
    }

    pub fn install(&mut self, snapshot: Vec<Value>) -> Slot {
        self.applied = snapshot;
        self.snapshot = self.save();
        self.snapshot
    }

    /// Makes up to `count` records durable, and says how many there were.
    pub fn flush(&mut self, count: usize) -> u64 {
        let count = count.min(self.unsynced.len());
        for record in self.unsynced.drain(..count) {
            self.durable.replay(record);
        }
        count as u64
    }

    /// Carries out all of `out` but its messages.
    pub fn absorb(&mut self, now: Time, out: &mut Effects) {
        while !out.records.is_empty() {
            self.writes += out.records.len();
            self.unsynced.extend(out.records.drain(..));
            if !self.slow_disk {
                let count = self.flush(usize::MAX);
                self.running().synced(now, count, out);
            }
        }
        while let Some((slot, value)) = self.running().take_chosen() {
            self.applied.push(value);
            assert_eq!(slot.0, self.applied.len() as u64, "slots come in order");
        }
        self.wants_snapshot_from = out.snapshot_from.or(self.wants_snapshot_from);
    }

    pub fn running(&mut self) -> &mut Replica {
        self.replica.as_mut().expect("the replica is running")
    }
}

pub fn membership_after(values: &[Value], founding: &Membership) -> Membership {
    let latest = values.iter().rev().find_map(|value| match value {
        Value::Membership(membership) => Some(&**membership),
        _ => None,
    });
    latest.unwrap_or(founding).clone()
}

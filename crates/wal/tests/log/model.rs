//! Random records, and what they must add up to.

use bytes::Bytes;
use fastrand::Rng;
use skerry_paxos::{Ballot, Entry, Record as Paxos, ReplicaId, Slot, Value};
use skerry_router::{GroupId, NamespaceId, NodeId, Roster, Route, Span};
use skerry_wal::{Cleaning, GroupLog, Record, Recovered};

/// Limits under which nearly every commit cleans.
pub const EAGER: Cleaning = Cleaning {
    slack_bytes: 64,
    step_bytes: 16,
    freed_bytes: 200,
    step_frames: 4,
    frame_bytes: 150,
};

pub fn promise(group: u64, round: u64) -> (GroupId, Record) {
    (GroupId(group), Record::Paxos(Paxos::Promise(ballot(round))))
}

pub fn entry(group: u64, slot: u64, bytes: usize) -> (GroupId, Record) {
    let entry = Entry {
        ballot: ballot(bytes as u64),
        value: Value::Command(Bytes::from(vec![slot as u8; bytes])),
    };
    (
        GroupId(group),
        Record::Paxos(Paxos::Entry(Slot(slot), entry)),
    )
}

pub fn trim(group: u64, slot: u64) -> (GroupId, Record) {
    (GroupId(group), Record::Paxos(Paxos::Trim(Slot(slot))))
}

fn route(group: u64, generation: u64) -> (GroupId, Record) {
    let route = Route {
        group: GroupId(group),
        generation,
        span: Span::of_namespace(NamespaceId::DEFAULT),
        roster: Roster::founding(&[NodeId(1)], &[]),
    };
    (route.group, Record::Route(Box::new(route)))
}

fn ballot(round: u64) -> Ballot {
    let replica = ReplicaId(1);
    Ballot { round, replica }
}

/// Records of every kind near `step`, so that they often replace, repeat and trim each other.
pub fn batch(random: &mut Rng, step: u64, largest: usize) -> Vec<(GroupId, Record)> {
    let count = random.usize(1..6);
    let record = |_| {
        // Group 3 is rarely written, so its records grow old.
        let group = random.u64(..40) / 13;
        let near = 1 + step / 2 + random.u64(..8);
        match random.u8(..20) {
            0 => (GroupId(group), Record::Retire(near as u32 / 8)),
            1..=2 => promise(group, near),
            3..=4 => (GroupId(group), Record::Paxos(Paxos::Chosen(Slot(near)))),
            5..=7 => trim(group, near.saturating_sub(6)),
            8 => route(group, near / 4),
            _ => entry(group, near, random.usize(..largest)),
        }
    };
    (0..count).map(record).collect()
}

/// The meaning of records, with no frames and no cleaning.
pub fn apply(model: &mut Recovered, records: &[(GroupId, Record)]) {
    for (group, record) in records.iter().cloned() {
        let log = model.entry(group).or_default();
        match record {
            Record::Paxos(record) => log.durable.replay(record),
            Record::Retire(version) if version > log.retired_before => {
                *log = GroupLog::default();
                log.retired_before = version;
            }
            Record::Retire(_) => {}
            Record::Route(route) => {
                log.route.take_if(|it| it.generation < route.generation);
                log.route.get_or_insert(*route);
            }
        }
    }
    model.retain(|_, log| *log != GroupLog::default());
}

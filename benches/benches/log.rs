//! One commit of the log to a real file, with its fsync and its cleaning.

use criterion::{BenchmarkId, Criterion, Throughput};
use skerry_benches::{VALUE_BYTES, noise};
use skerry_paxos::{Ballot, Entry, Record as Paxos, ReplicaId, Slot, Value};
use skerry_router::GroupId;
use skerry_wal::{Log, Record, RedbFrames};

const SLOTS_BETWEEN_TRIMS: u64 = 64;

/// A slot for each group, and now and then a trim, so that the file stays level.
fn frame(groups: u64, slot: u64, entry: &Entry) -> Vec<(GroupId, Record)> {
    let trim = (slot.is_multiple_of(SLOTS_BETWEEN_TRIMS)).then_some(Paxos::Trim(Slot(slot - 1)));
    let records = |group| {
        let records = [Paxos::Entry(Slot(slot), entry.clone())].into_iter();
        (records.chain(trim.clone())).map(move |it| (GroupId(group), Record::Paxos(it)))
    };
    (1..=groups).flat_map(records).collect()
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut commits = criterion.benchmark_group("log/commit");

    for (groups, writes_of_each) in [(1, 1), (16, 4), (16, 32), (256, 2)] {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a directory");
        let frames = RedbFrames::create(&directory.path().join("wal.redb")).expect("a new file");
        let (mut log, _) = Log::recover(frames).expect("an empty log");
        let entry = Entry {
            ballot: Ballot {
                round: 1,
                replica: ReplicaId(1),
            },
            value: Value::Command(noise(writes_of_each * VALUE_BYTES)),
        };

        let (writes, mut slot) = (groups * writes_of_each as u64, 0);
        let name = BenchmarkId::from_parameter(format!("{writes} writes in {groups} groups"));
        commits.throughput(Throughput::Elements(writes));
        commits.bench_function(name, |bencher| {
            bencher.iter(|| {
                slot += 1;
                log.commit(&frame(groups, slot, &entry))
                    .expect("the disk works");
            });
        });
    }
    commits.finish();
    criterion.final_summary();
}

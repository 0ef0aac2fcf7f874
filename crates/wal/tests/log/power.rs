//! Power cuts and failing disks under redb.

use fastrand::Rng;
use skerry_wal::{Fault, Log, Recovered, RedbFrames};

use crate::disk::Disk;
use crate::model::{EAGER, apply, batch, entry, promise};

#[test]
fn a_power_cut_keeps_every_commit_and_all_or_none_of_the_last() {
    let (mut kept, mut lost, mut among_copies) = (0, 0, 0);
    for seed in 0..8 {
        let mut random = Rng::with_seed(seed);
        let mut disk = Disk::default();
        let (mut log, mut model) =
            Log::recover(RedbFrames::create_on("test", disk.clone()).unwrap()).unwrap();

        for _ in 0..12 {
            log = log.with_cleaning(EAGER);
            disk.state().fuse = Some(random.u32(..60));
            let (in_flight, first_frame) = loop {
                let before = log.last_frame();
                let records = batch(&mut random, before, 6_000);
                if log.commit(&records).is_err() {
                    break (records, before + 1);
                }
                apply(&mut model, &records);
            };

            let attempted = log.last_frame();
            disk = disk.after_power_cut(&mut random);
            let recovered: Recovered;
            (log, recovered) =
                Log::recover(RedbFrames::open_on("test", disk.clone()).unwrap()).unwrap();

            assert!(attempted - log.last_frame() <= 1, "seed {seed}");
            among_copies += usize::from(attempted > first_frame);
            if log.last_frame() >= first_frame {
                apply(&mut model, &in_flight);
                kept += 1;
            } else {
                lost += 1;
            }
            assert_eq!(recovered, model, "seed {seed}");
        }
    }
    assert!(kept > 0 && lost > 0, "kept {kept}, lost {lost}");
    assert!(among_copies > 0);
}

#[test]
fn a_log_stays_failed_after_its_disk_recovers() {
    let disk = Disk::default();
    let (mut log, _) =
        Log::recover(RedbFrames::create_on("a.redb", disk.clone()).unwrap()).unwrap();

    disk.state().fuse = Some(0);
    let error = log.commit(&[promise(1, 1)]).unwrap_err();
    assert!(matches!(error.fault, Fault::Io(_)), "{error}");
    assert!(error.to_string().contains("a.redb"));

    disk.state().fuse = None;
    let error = log.commit(&[promise(1, 2)]).unwrap_err();
    assert!(matches!(error.fault, Fault::Failed), "{error}");
}

#[test]
fn one_sync_serves_every_group_and_an_idle_log_writes_nothing() {
    let disk = Disk::default();
    let (mut log, _) = Log::recover(RedbFrames::create_on("test", disk.clone()).unwrap()).unwrap();
    let syncs = disk.state().syncs;

    let records: Vec<_> = (0..256).map(|group| entry(group, 1, 100)).collect();
    log.commit(&records).unwrap();
    assert_eq!(disk.state().syncs, syncs + 1);

    let written = disk.state().bytes_written;
    log.commit(&[]).unwrap();
    assert_eq!(disk.state().bytes_written, written);
    assert_eq!(log.last_frame(), 1);
}

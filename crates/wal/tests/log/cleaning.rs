//! Deleting frames and copying records forward.

use fastrand::Rng;
use skerry_router::GroupId;
use skerry_wal::{Cleaning, Log, MemoryFrames, Record, RedbFrames};

use crate::disk::Disk;
use crate::model::{EAGER, apply, batch, entry, promise, trim};

#[test]
fn cleaning_never_changes_what_is_recovered() {
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let (log, mut model) = Log::recover(MemoryFrames::default()).unwrap();
        let mut log = log.with_cleaning(EAGER);

        for step in 0..200 {
            let records = batch(&mut random, step, 40);
            log.commit(&records).unwrap();
            apply(&mut model, &records);

            let (restarted, recovered) = Log::recover(log.frames().clone()).unwrap();
            assert_eq!(recovered, model, "seed {seed}, step {step}");
            assert_eq!(restarted.held_bytes(), log.held_bytes());
            assert_eq!(restarted.live_bytes(), log.live_bytes());
            if random.u8(..20) == 0 {
                log = restarted.with_cleaning(EAGER);
            }
        }
        assert!(log.frames().0.len() < 100, "seed {seed} never cleaned");
    }
}

#[test]
fn a_copied_retirement_spares_the_promise_of_the_next_replica() {
    let (log, mut model) = Log::recover(MemoryFrames::default()).unwrap();
    let mut log = log.with_cleaning(EAGER);
    let retire = (GroupId(1), Record::Retire(3));
    let story = [promise(1, 9), retire.clone(), promise(1, 2), retire];

    for record in story
        .into_iter()
        .chain((1..50).map(|round| promise(2, round)))
    {
        let records = [record];
        log.commit(&records).unwrap();
        apply(&mut model, &records);
        assert_eq!(Log::recover(log.frames().clone()).unwrap().1, model);
    }
    assert!(!log.frames().0.contains_key(&4));
    assert_eq!(model[&GroupId(1)].durable.promised.round, 2);
}

#[test]
fn an_idle_group_cannot_pin_the_log() {
    let disk = Disk::default();
    let (log, _) = Log::recover(RedbFrames::create_on("test", disk.clone()).unwrap()).unwrap();
    let mut log = log.with_cleaning(Cleaning {
        slack_bytes: 256 << 10,
        ..Cleaning::default()
    });
    log.commit(&[promise(1, 7), entry(1, 1, 500)]).unwrap();

    // 40 MB pass through a log that needs at most 0.4 MB of them.
    for slot in 1..=2_000 {
        let trimmed = trim(2, (slot / 10 * 10_u64).saturating_sub(10));
        log.commit(&[entry(2, slot, 20_000), trimmed]).unwrap();
        assert!(log.held_bytes() < 1_200_000);
        assert!(disk.state().synced.len() < 5_000_000);
    }

    drop(log);
    let (_, recovered) = Log::recover(RedbFrames::open_on("test", disk).unwrap()).unwrap();
    assert_eq!(recovered[&GroupId(1)].durable.promised.round, 7);
    assert_eq!(recovered[&GroupId(1)].durable.entries.len(), 1);
}

#[test]
fn a_long_run_of_live_frames_is_copied_in_bounded_steps() {
    let (log, _) = Log::recover(MemoryFrames::default()).unwrap();
    let mut log = log.with_cleaning(Cleaning {
        slack_bytes: 10_000,
        step_bytes: 2_000,
        ..Cleaning::default()
    });
    for slot in 1..=200 {
        log.commit(&[entry(1, slot, 1_000)]).unwrap();
    }

    for slot in 1..=2_000 {
        log.commit(&[entry(2, slot, 1_000), trim(2, slot - 1)])
            .unwrap();
        assert!(log.frames().0[&log.last_frame()].len() < 20_000);
        assert!(log.held_bytes() < 3 * log.live_bytes());
    }
}

#[test]
fn copying_keeps_up_with_large_commits_and_makes_no_frame_outgrow_4_mib() {
    let (mut log, mut model) = Log::recover(MemoryFrames::default()).unwrap();
    let idle = (1..=12).map(|slot| vec![entry(1, slot, 1_000_000)]);
    let busy = (0..20).map(|round| {
        let entries = (1..=3).map(|slot| entry(2, 3 * round + slot, 1_000_000));
        entries.chain([trim(2, 3 * round)]).collect()
    });

    for records in idle.chain(busy) {
        log.commit(&records).unwrap();
        apply(&mut model, &records);
        let largest = log.frames().0.values().map(Vec::len).max().unwrap();
        assert!(largest < 4 << 20, "a frame of {largest} bytes");
        assert!(log.held_bytes() < 3 * log.live_bytes());
    }
    assert!(Log::recover(log.into_frames()).unwrap().1 == model);
}

#[test]
fn a_large_trim_is_freed_over_many_commits() {
    let (mut log, _) = Log::recover(MemoryFrames::default()).unwrap();
    for slot in 1..=200 {
        log.commit(&[entry(1, slot, 50_000)]).unwrap();
    }

    log.commit(&[trim(1, 200)]).unwrap();
    assert!(log.held_bytes() > 9_000_000);
    for round in 1..=20 {
        log.commit(&[promise(1, round)]).unwrap();
    }
    assert!(log.held_bytes() < 1_000);
}

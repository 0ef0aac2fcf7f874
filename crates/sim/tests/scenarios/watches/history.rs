//! Tokens that meet the edges of the history.

use skerry_command::history::{EventKind, Retention};
use skerry_command::{Control, Expiry, Verb};
use skerry_placement::OperatorCommand;
use skerry_sim::{Cluster, Job, Setup, key};
use skerry_state::{RowKey, View};
use skerry_watch::{Start, WatchError};

use super::fixtures::{
    AN_HOUR, all_of, carry_out, create, events, everything, failure, follow, keeping, next,
    put_all, resume, set_history, values, with_history,
};
use crate::fixtures::{A, B, C, GROUP, SECOND};

fn quick_to_sync() -> Cluster {
    let mut setup = Setup::new(3, 1);
    setup.engine.sync_after = SECOND / 10;
    Cluster::start_with(setup)
}

/// How many rows of history A has stored, once it has had the time to.
fn stored_rows(cluster: &mut Cluster) -> usize {
    const HISTORY: u8 = 6;
    cluster.run_for(SECOND);
    let [start, end] = [HISTORY, HISTORY + 1].map(|kind| RowKey::from_slice(&[kind]));
    cluster.copy_store(A).range(start..end).count()
}

#[test]
fn a_namespace_has_rows_of_history_only_while_that_is_on() {
    let mut cluster = quick_to_sync();
    put_all(&mut cluster, 0..10);
    assert_eq!(stored_rows(&mut cluster), 0);
    let watch = cluster.watch(A, everything(), &Start::Initial).unwrap();
    assert_eq!(next(&mut cluster, watch), Err(WatchError::NoHistory));

    set_history(&mut cluster, "default", Some(AN_HOUR));
    put_all(&mut cluster, 0..10);
    assert_eq!(stored_rows(&mut cluster), 10);

    set_history(&mut cluster, "default", None);
    put_all(&mut cluster, 0..10);
    assert_eq!(stored_rows(&mut cluster), 0);
}

#[test]
fn the_token_of_an_idle_group_outlives_the_retention() {
    let seconds = 2;
    let mut cluster = keeping(Retention { seconds, ..AN_HOUR }, quick_to_sync());
    let (watch, behind) = follow(&mut cluster, A, everything());
    put_all(&mut cluster, 0..3);
    let (_, up_to_date) = values(&mut cluster, watch, 3);
    cluster.close_watch(watch);

    cluster.run_for(10 * SECOND);
    assert_eq!(stored_rows(&mut cluster), 0);
    put_all(&mut cluster, 3..4);
    let watch = resume(&mut cluster, B, everything(), &up_to_date);
    assert_eq!(values(&mut cluster, watch, 1).0, [3]);
    let watch = resume(&mut cluster, B, everything(), &behind);
    assert_eq!(next(&mut cluster, watch), Err(WatchError::Trimmed));
}

#[test]
fn a_token_from_before_history_was_off_never_works_again() {
    let mut cluster = with_history(1);
    let (watch, token) = follow(&mut cluster, A, everything());
    set_history(&mut cluster, "default", None);
    assert_eq!(failure(&mut cluster, watch), WatchError::NoHistory);

    cluster.put("unrecorded", "1");
    set_history(&mut cluster, "default", Some(AN_HOUR));
    let watch = resume(&mut cluster, B, everything(), &token);
    assert_eq!(next(&mut cluster, watch), Err(WatchError::Interrupted));
}

#[test]
fn a_restore_ends_old_watches_and_tokens() {
    let mut cluster = with_history(1);
    let (watch, token) = follow(&mut cluster, A, everything());
    let raise = Control::RaiseTime(cluster.cluster_clock(A).unwrap());
    assert!(cluster.perform(Job::control(GROUP, raise)).is_done());

    assert_eq!(failure(&mut cluster, watch), WatchError::Interrupted);
    let watch = resume(&mut cluster, B, everything(), &token);
    assert_eq!(next(&mut cluster, watch), Err(WatchError::Interrupted));
}

#[test]
fn an_expiry_that_is_swept_late_follows_a_token_from_after_the_key_expired() {
    let mut cluster = with_history(1);
    let (watch, _) = follow(&mut cluster, A, everything());
    for (name, micros) in [("first", 50_000), ("late", 80_000)] {
        cluster.perform(Job::put_expiring(&key(name), "", Expiry::After(micros)));
    }
    // The sweeper rests once it has taken the first.
    let (seen, _) = events(&mut cluster, watch, 3);
    cluster.run_for(SECOND / 20);
    cluster.put("other", "");
    let (other, token) = events(&mut cluster, watch, 1);
    assert_eq!((other.len(), &other[0].key), (1, &key("other")));
    assert!(seen[1].expires_at.unwrap() < other[0].time);

    let watch = resume(&mut cluster, B, everything(), &token);
    let (late, _) = events(&mut cluster, watch, 1);
    assert_eq!(
        (late[0].kind, &late[0].key),
        (EventKind::Expire, &key("late"))
    );
}

#[test]
fn a_token_at_the_edge_of_the_trimmed_history_gets_every_deletion_or_an_error() {
    let bytes = 1 << 10;
    let mut cluster = keeping(Retention { bytes, ..AN_HOUR }, Cluster::start(3, 1));
    let (watch, first) = follow(&mut cluster, A, everything());
    let (mut all, mut tokens, mut oldest) = (Vec::new(), vec![first], 0);
    let mut edges = Vec::new();

    for step in 0..60 {
        cluster.perform(match step % 2 {
            0 => Job::put(&key("a"), &"x".repeat(step)),
            _ => Job::one(&key("a"), Verb::Delete { check: None }),
        });
        let (new, token) = events(&mut cluster, watch, 1);
        all.extend(new);
        tokens.push(token);

        // Trimming comes before a slot's commands, so this settles it.
        cluster.perform(Job::control(GROUP, Control::Sweep));
        loop {
            let resumed = resume(&mut cluster, B, everything(), &tokens[oldest]);
            if let Err(error) = next(&mut cluster, resumed) {
                assert_eq!(error, WatchError::Trimmed);
                oldest += 1;
                continue;
            }
            let rest = &all[oldest..];
            assert_eq!(events(&mut cluster, resumed, rest.len()).0, rest);
            edges.extend((oldest > 0).then_some(rest[0].kind));
            cluster.close_watch(resumed);
            break;
        }
    }
    assert!(edges.contains(&EventKind::Delete), "{edges:?}");
}

#[test]
fn a_dropped_namespace_ends_its_watches_and_its_tokens_fit_no_other() {
    let mut cluster = Cluster::start(3, 1);
    let old = create(&mut cluster, "app", 3);
    let (watch, token) = follow(&mut cluster, C, all_of(old));
    carry_out(&mut cluster, &OperatorCommand::DropNamespace("app".into()));
    assert_eq!(failure(&mut cluster, watch), WatchError::NoNamespace);
    let watch = resume(&mut cluster, B, all_of(old), &token);
    assert_eq!(next(&mut cluster, watch), Err(WatchError::NoNamespace));

    let new = create(&mut cluster, "next", 3);
    let refusal = cluster.watch(A, all_of(new), &Start::After(token));
    assert_eq!(refusal.unwrap_err(), WatchError::OtherNamespace);
}

//! What meets a lock: reads, splits, moves, snapshots, expiry, full disks and backups.

use skerry_command::{Action, Control, Expiry, Mode, Outcome, Refusal, Request, Scan, Verb};
use skerry_engine::Event;
use skerry_router::GroupId;
use skerry_sim::{Cluster, Ending, Job, Room, Setup, key};

use super::fixtures::{
    HOME, OTHER, add, add_one_to_each, all_led_by_a, await_no_trace, locks, names, operation,
    patient, records, resume_and_commit, send, stall_once_prepared, together, values,
};
use crate::fixtures::{
    A, C, SECOND, count, held, outrun_the_log, restart_all_after_a_power_cut, small_log, starve,
};

/// Two keys of [`OTHER`], in order.
fn neighbours(cluster: &Cluster) -> [String; 2] {
    let mut found = cluster.names_in(OTHER);
    let mut names = [(); 2].map(|()| found.next().unwrap());
    names.sort_by_key(|name| key(name));
    names
}

fn whole_of(cluster: &Cluster, group: GroupId) -> Box<Scan> {
    Box::new(Scan::of_span(cluster.route(group).span))
}

#[test]
fn a_lock_holds_up_all_that_names_its_key_but_a_stale_read() {
    let mut cluster = all_led_by_a(patient());
    let ([home], [free, locked]) = (names(&cluster), neighbours(&cluster));
    let ticket = stall_once_prepared(&mut cluster, together([add(&home, 1), add(&locked, 1)]));

    cluster.put(&free, "1");
    assert_eq!(held(&mut cluster, A, OTHER, &locked), None);
    let (mode, action) = (Mode::Read, Job::get(&key(&locked)).action);
    let get = cluster.call(A, OTHER, Request { mode, action });
    assert_eq!(cluster.await_response(get), Err(Refusal::Locked));

    // A walk stops at the key, though it does not exist yet.
    for walk in [Action::Scan, Action::DeletePage] {
        let ending = cluster.perform(Job::new(walk(whole_of(&cluster, OTHER))));
        let Some(Outcome::Page(page)) = ending.outcome() else {
            panic!("{ending:?}");
        };
        assert_eq!((page.count, &page.resume), (1, &Some(key(&locked))));
    }

    let write = cluster.begin(Job::increment(&key(&locked), 10));
    assert!(!cluster.run_within(SECOND, |it| it.ending(write).is_some()));
    resume_and_commit(&mut cluster, ticket);
    assert!(cluster.finish(write).is_done());
    assert_eq!(values(&mut cluster, &[home, free, locked]), ["1", "", "11"]);
}

#[test]
fn a_split_divides_the_locks() {
    let mut cluster = all_led_by_a(patient());
    let ([home], [left, right]) = (names(&cluster), neighbours(&cluster));
    let names = [home, left, right];
    let ticket = stall_once_prepared(&mut cluster, add_one_to_each(&names));

    let child = cluster.split(&key(&names[2]));
    assert_eq!([OTHER, child].map(|it| locks(&cluster, A, it)), [1, 1]);
    resume_and_commit(&mut cluster, ticket);
    assert_eq!(values(&mut cluster, &names), ["1"; 3]);
    await_no_trace(&mut cluster);
}

#[test]
fn a_commit_outlives_its_coordinator_a_split_of_its_home_and_a_power_cut() {
    let mut cluster = all_led_by_a(Setup::new(3, 2));
    let names: [String; 2] = names(&cluster);
    send(&mut cluster, C, 1, add_one_to_each(&names));
    cluster.run_until(|it| records(it, A, HOME) > 0);
    cluster.crash(C);

    let child = cluster.split(&key(&names[0]));
    assert_eq!([HOME, child].map(|it| records(&cluster, A, it)), [0, 1]);
    assert_eq!(locks(&cluster, A, OTHER), 1);
    restart_all_after_a_power_cut(&mut cluster);
    assert_eq!(values(&mut cluster, &names), ["1"; 2]);
    await_no_trace(&mut cluster);
}

#[test]
fn a_lock_moves_with_its_group() {
    let mut cluster = all_led_by_a(patient());
    let names: [String; 2] = names(&cluster);
    let ticket = stall_once_prepared(&mut cluster, add_one_to_each(&names));

    let newcomer = cluster.join();
    cluster.move_replica(OTHER, A, newcomer);
    cluster.converge();
    assert_eq!(cluster.leader(OTHER), Some(newcomer));
    assert_eq!(locks(&cluster, newcomer, OTHER), 1);
    resume_and_commit(&mut cluster, ticket);
    assert_eq!(values(&mut cluster, &names), ["1"; 2]);
}

#[test]
fn a_snapshot_carries_a_lock_and_its_changes() {
    let mut cluster = all_led_by_a(small_log(patient()));
    let names: [String; 2] = names(&cluster);
    let rule = starve(&mut cluster, C, OTHER);
    let ticket = stall_once_prepared(&mut cluster, add_one_to_each(&names));
    outrun_the_log(&mut cluster, OTHER);

    cluster.lift(rule);
    cluster.converge();
    assert_eq!(
        (
            count(&cluster, C, Event::Installed),
            locks(&cluster, C, OTHER)
        ),
        (1, 1)
    );
    cluster.hand_over(OTHER, C);
    resume_and_commit(&mut cluster, ticket);
    assert_eq!(values(&mut cluster, &names), ["1"; 2]);
}

#[test]
fn a_key_whose_time_comes_under_a_lock_expires_only_if_its_transaction_keeps_the_expiry() {
    for (expiry, expected) in [(Expiry::Never, "6"), (Expiry::Keep, "")] {
        let mut cluster = all_led_by_a(patient());
        let names: [String; 2] = names(&cluster);
        let put = Job::put_expiring(&key(&names[1]), "5", Expiry::After(100_000));
        assert!(cluster.perform(put).is_done());
        let renew = operation(&names[1], Verb::Increment { by: 1, expiry });
        let ticket = stall_once_prepared(&mut cluster, together([add(&names[0], 1), renew]));

        let read = cluster.begin(Job::get(&key(&names[1])));
        cluster.run_for(2 * SECOND);
        assert!(count(&cluster, A, Event::Swept) > 0 && cluster.ending(read).is_none());
        resume_and_commit(&mut cluster, ticket);
        assert_eq!(cluster.finish(read).items().count(), expected.len());
        assert_eq!(values(&mut cluster, &names), ["1", expected]);
    }
}

#[test]
fn full_disks_refuse_a_transaction_that_adds_data_and_take_one_that_deletes() {
    let mut cluster = all_led_by_a(patient());
    let names: [String; 2] = names(&cluster);
    names.iter().for_each(|name| cluster.put(name, "1"));
    let delete = |name: &String| operation(name, Verb::Delete { check: None });

    // They fill while one is under way.
    let ticket = stall_once_prepared(&mut cluster, add_one_to_each(&names));
    for node in cluster.node_ids() {
        cluster.set_room(node, Room::Exhausted);
    }
    cluster.run_for(SECOND);
    cluster.resume(C);
    assert_eq!(cluster.await_response(ticket), Err(Refusal::Full));

    let ending = cluster.perform(together([delete(&names[0]), add(&names[1], 1)]));
    let says_why = matches!(&ending, Ending::NotDone(why) if why.contains("room for more data"));
    assert!(says_why, "{ending:?}");
    assert_eq!(values(&mut cluster, &names), ["1"; 2]);

    assert!(
        cluster
            .perform(together(names.iter().map(delete)))
            .succeeded()
    );
    assert_eq!(values(&mut cluster, &names), [""; 2]);
}

#[test]
fn backups_among_transactions_that_never_pause_hold_each_whole() {
    let mut cluster = Cluster::start(3, 3);
    let names: [String; 3] = names(&cluster);
    let (job, groups) = (add_one_to_each(&names), [1, 2, 3].map(GroupId));
    let mut writers = [(); 3].map(|()| cluster.begin(job.clone()));
    let mut tell_all = |cluster: &mut Cluster, control: Control| {
        let jobs = groups.map(|it| cluster.begin(Job::control(it, control.clone())));
        cluster.run_until(|cluster| {
            for writer in &mut writers {
                if let Some(ending) = cluster.ending(*writer) {
                    assert!(ending.succeeded(), "{ending:?}");
                    *writer = cluster.begin(job.clone());
                }
            }
            jobs.iter().all(|&it| cluster.ending(it).is_some())
        });
        jobs.map(|it| cluster.finish(it))
    };

    let mut counts = Vec::new();
    for id in 1..=5 {
        cluster.run_until(|it| locks(it, A, OTHER) > 0);
        let micros = 1_000_000;
        assert!(
            tell_all(&mut cluster, Control::Hold { id, micros })
                .iter()
                .all(Ending::is_done)
        );
        let held = Ending::Done(Outcome::Released { held: true });
        assert!(
            tell_all(&mut cluster, Control::Release { id })
                .iter()
                .all(|it| *it == held)
        );

        let found = groups.map(|group| {
            let mut scan = whole_of(&cluster, group);
            scan.pin = Some(id);
            let page = cluster.perform(Job::new(Action::Scan(scan)));
            assert!(matches!(page.outcome(), Some(Outcome::Page(_))), "{page:?}");
            page.items().next().map(|item| item.value.clone())
        });
        assert!(found.iter().all(|it| *it == found[0]), "{found:?}");
        counts.push(found[0].clone());
    }
    assert_ne!(counts.first(), counts.last());
}

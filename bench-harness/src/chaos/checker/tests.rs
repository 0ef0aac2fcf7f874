//! Histories that are known to be good or bad.

use fastrand::Rng;

use super::*;

fn event(sent: u64, answered: u64, request: Request, reply: Reply) -> Event {
    Event {
        client: "test",
        sent: Duration::from_millis(sent),
        answered: Duration::from_millis(answered),
        request,
        reply,
    }
}

fn put(sent: u64, answered: u64, value: &str) -> Event {
    event(sent, answered, Request::Put(value.into()), Reply::Done)
}

fn get(sent: u64, answered: u64, value: Option<&str>) -> Event {
    event(
        sent,
        answered,
        Request::Get,
        Reply::Value(value.map(String::from)),
    )
}

fn lost(sent: u64, request: Request) -> Event {
    event(sent, sent + 1, request, Reply::Unknown)
}

fn is_bad(history: &[Event]) -> bool {
    matches!(check(history), Verdict::Violated(_))
}

#[test]
fn a_read_may_miss_a_write_that_it_overlaps_but_not_one_that_had_ended() {
    assert!(!is_bad(&[
        put(0, 1, "a"),
        put(2, 5, "b"),
        get(3, 6, Some("a"))
    ]));
    assert!(is_bad(&[
        put(0, 1, "a"),
        put(2, 3, "b"),
        get(4, 6, Some("a"))
    ]));
}

#[test]
fn a_lost_write_is_caught() {
    assert!(is_bad(&[
        get(0, 1, None),
        put(2, 3, "a"),
        get(900, 901, None)
    ]));
}

#[test]
fn a_value_that_was_never_written_is_caught() {
    assert!(is_bad(&[put(0, 1, "a"), get(2, 3, Some("refused"))]));
}

#[test]
fn reads_that_go_back_in_time_are_caught() {
    let (old, new) = (get(6, 7, Some("a")), get(4, 5, Some("b")));
    assert!(is_bad(&[put(0, 1, "a"), put(2, 99, "b"), new, old]));
}

#[test]
fn a_write_that_ran_twice_is_caught() {
    let append = event(2, 3, Request::Append("b".into()), Reply::Number(3));
    assert!(is_bad(&[put(0, 1, "a"), append]));

    let increment = lost(2, Request::Increment(5));
    assert!(is_bad(&[get(0, 1, None), increment, get(8, 9, Some("10"))]));
}

#[test]
fn two_winners_of_one_condition_are_caught() {
    let win = |value: &str| event(2, 5, Request::PutIfAbsent(value.into()), Reply::Number(1));
    assert!(is_bad(&[get(0, 1, None), win("a"), win("b")]));
}

#[test]
fn an_unknown_write_may_happen_late_or_never_but_not_early_or_be_undone() {
    let with =
        |reads: &[Event]| [&[put(0, 1, "a"), lost(10, Request::Put("b".into()))], reads].concat();

    assert!(!is_bad(&with(&[get(20, 21, Some("a"))])));
    assert!(!is_bad(&with(&[
        get(20, 21, Some("a")),
        get(90, 91, Some("b"))
    ])));
    assert!(is_bad(&with(&[get(5, 6, Some("b"))])));
    assert!(is_bad(&with(&[
        get(20, 21, Some("b")),
        get(90, 91, Some("a"))
    ])));
}

/// Requests that overlap, each taking effect at its own instant.
fn good_history(random: &mut Rng, length: u64) -> Vec<Event> {
    let mut held = None;
    let step = |number: u64| {
        let request = match random.u8(..6) {
            0 => Request::Put(format!("{number},")),
            1 => Request::Append(format!("{number},")),
            2 => Request::Swap(format!("{number},")),
            3 => Request::Delete,
            _ => Request::Get,
        };
        let (reply, value) = apply(held.as_deref(), &request);
        held = value;
        let instant = 100 + 10 * number;
        event(
            instant - random.u64(..20),
            instant + random.u64(..20),
            request,
            reply,
        )
    };
    (0..length).map(step).collect()
}

#[test]
fn no_cut_makes_a_good_history_bad() {
    let mut random = Rng::with_seed(1);
    for _ in 0..50 {
        let history = good_history(&mut random, 40);
        let [from, to] = [100..300, 300..500].map(|range| Duration::from_millis(random.u64(range)));
        assert_eq!(check(&history), Verdict::Linearizable);
        assert_eq!(
            check(&since(&until(&history, to), from)),
            Verdict::Linearizable
        );
    }
}

#[test]
fn one_wrong_read_in_a_long_history_gives_a_short_counterexample() {
    let mut history = good_history(&mut Rng::with_seed(2), 500);
    let read = history[250..].iter_mut().find(|it| it.is_read()).unwrap();
    read.reply = Reply::Value(Some("never written".into()));
    let culprit = read.clone();

    let Verdict::Violated(counterexample) = check(&history) else {
        panic!("the wrong read was missed");
    };
    assert!(counterexample.contains(&culprit));
    assert!(counterexample.len() <= 12, "{counterexample:#?}");
}

//! The core, against three nodes that the test plays by hand.

use std::collections::BTreeSet;
use std::time::Duration;

use skerry_command::history::ReadChanges;
use skerry_command::wire::{self, Origin, Replies, Topology};
use skerry_command::{
    Action, Call, ClientId, Mode, Operation, Outcome, Refusal, Reply, RequestId, Response, Scan,
    Timestamp, Transaction, Verb, limits,
};
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Roster, Route, Span};

use super::{Core, Effects, Limits, Submission};
use crate::{Error, Result};

const A: NodeId = NodeId(1);
const B: NodeId = NodeId(2);
const C: NodeId = NodeId(3);
const NAMESPACE: NamespaceId = NamespaceId(2);
const TIMEOUT: Duration = Duration::from_secs(5);
const DONE: Response = Ok(Outcome::Done);

struct Story {
    core: Core<()>,
    now: Duration,
    /// The cluster's clock, less `now`.
    epoch: Timestamp,
    frozen: BTreeSet<NodeId>,
    dead: BTreeSet<NodeId>,
    /// The batches that have been sent, and not yet looked at.
    batches: Vec<(NodeId, Vec<Call>)>,
    results: Vec<Result<Outcome>>,
    refreshes: u32,
}

impl Story {
    /// One group, which A leads.
    fn new() -> Self {
        Self::with(Limits::default())
    }

    fn with(limits: Limits) -> Self {
        let mut story = Self {
            core: Core::new(ClientId([1; 16]), 1, None, limits),
            now: Duration::ZERO,
            epoch: Timestamp(1 << 50),
            frozen: BTreeSet::new(),
            dead: BTreeSet::new(),
            batches: Vec::new(),
            results: Vec::new(),
            refreshes: 0,
        };
        story.learn(route(1, 0, Span::of_namespace(NAMESPACE)));
        story
    }

    fn learn(&mut self, route: Route) {
        let topology = Topology {
            origin: origin(A),
            clock: Some(self.epoch + self.now),
            nodes: [A, B, C].map(|node| (node, format!("n{node}:1"))).into(),
            namespaces: Vec::new(),
            routes: vec![(route, Some(A))],
        };
        self.core.learn(self.now, &topology);
    }

    fn submit(&mut self, count: usize, submission: &Submission) {
        for _ in 0..count {
            self.core.submit(self.now, submission.clone(), ());
        }
        self.settle();
    }

    /// Flushes until nothing more happens. Nodes that are alive answer pings, and nothing else.
    fn settle(&mut self) {
        loop {
            let mut out = Effects::default();
            self.core.flush(self.now, &mut out);
            self.refreshes += u32::from(out.refresh);
            self.results
                .extend(out.finished.into_iter().map(|it| it.1.map(|it| it.0)));
            if out.batches.is_empty() {
                return;
            }
            for (node, calls) in out.batches {
                if self.dead.contains(&node) {
                    self.core.disconnected(self.now, node, "refused".into());
                } else if !calls.is_empty() {
                    self.batches.push((node, calls));
                } else if !self.frozen.contains(&node) {
                    self.deliver(node, Vec::new());
                }
            }
        }
    }

    fn deliver(&mut self, node: NodeId, replies: Vec<Reply>) {
        let batch = Replies {
            origin: origin(node),
            clock: Some(self.epoch + self.now),
            replies,
        };
        self.core.receive(self.now, batch);
    }

    fn answer(&mut self, node: NodeId, calls: &[Call], response: Response) {
        let reply = |call: &Call| Reply {
            number: call.number,
            response: response.clone(),
        };
        self.deliver(node, calls.iter().map(reply).collect());
        self.settle();
    }

    /// Lets time pass, as the core asks, until it sends calls or ends a request.
    fn wait(&mut self) {
        let results = self.results.len();
        while self.batches.is_empty() && self.results.len() == results {
            let deadline = self.core.deadline().expect("something is awaited");
            assert!(deadline > self.now, "a flush leaves nothing due");
            self.now = deadline;
            self.settle();
        }
    }

    /// The next batch of calls.
    fn next(&mut self) -> (NodeId, Vec<Call>) {
        self.wait();
        self.batches.remove(0)
    }

    fn calls_to(&mut self, node: NodeId) -> Vec<Call> {
        let (to, calls) = self.next();
        assert_eq!(to, node);
        calls
    }

    /// Gives every call the same refusal, until a request ends.
    fn refuse_all(&mut self, refusal: &Refusal) -> Error {
        while self.results.is_empty() {
            self.wait();
            for (node, calls) in std::mem::take(&mut self.batches) {
                self.answer(node, &calls, Err(refusal.clone()));
            }
        }
        self.results.remove(0).unwrap_err()
    }

    fn kill(&mut self, node: NodeId) {
        self.dead.insert(node);
        self.core.disconnected(self.now, node, "reset".into());
        self.settle();
    }
}

fn origin(node: NodeId) -> Origin {
    Origin { cluster: 1, node }
}

fn route(group: u64, generation: u64, span: Span) -> Route {
    Route {
        group: GroupId(group),
        generation,
        span,
        roster: Roster::founding(&[A, B, C], &[]),
    }
}

fn request(verb: Verb) -> Submission {
    let key = Key::new(NAMESPACE, b"x");
    Submission::new(Action::One(Operation { key, verb }), TIMEOUT)
}

fn write() -> Submission {
    request(crate::client::increment(1))
}

fn id(call: &Call) -> RequestId {
    match call.request.mode {
        Mode::Write(id) => id,
        mode => panic!("{mode:?} is not a write"),
    }
}

fn not_leader(hint: NodeId) -> Response {
    Err(Refusal::NotLeader { hint: Some(hint) })
}

#[test]
fn concurrent_requests_share_one_batch_to_the_leader() {
    let mut story = Story::new();
    story.submit(100, &write());

    let calls = story.calls_to(A);
    assert_eq!((calls.len(), story.now), (100, Duration::ZERO));
    story.answer(A, &calls, DONE);
    assert_eq!(story.results, vec![Ok(Outcome::Done); 100]);
    assert_eq!(story.core.deadline(), None, "an idle client has no timer");
}

#[test]
fn batches_are_cut_by_encoded_size() {
    let mut story = Story::new();
    let put = |size| request(crate::client::put(vec![0; size].into()));
    story.submit(50, &put(100 << 10));
    story.submit(5, &put(limits::VALUE_BYTES));

    while story.results.len() < 55 {
        let unanswered = story.batches.iter().map(|it| wire::encoded_size(&it.1));
        assert!(unanswered.sum::<usize>() <= Limits::default().bytes_in_flight + (5 << 20));
        let calls = story.calls_to(A);
        let all_but_last = wire::encoded_size(&&calls[..calls.len() - 1]);
        assert!(all_but_last <= wire::BATCH_BYTES);
        story.answer(A, &calls, DONE);
    }
}

#[test]
fn a_handover_is_followed_at_once_under_the_same_id() {
    let mut story = Story::new();
    story.submit(1, &write());
    let first = story.calls_to(A);
    story.answer(A, &first, not_leader(C));

    let second = story.calls_to(C);
    assert_eq!((id(&second[0]), story.now), (id(&first[0]), Duration::ZERO));
}

#[test]
fn a_lost_reply_makes_every_later_refusal_unknown() {
    for refusal in [
        Refusal::NotLeader { hint: None },
        Refusal::Overloaded,
        Refusal::Invalid("bad".into()),
        Refusal::Denied("no".into()),
        Refusal::NoNamespace,
        Refusal::Forgotten,
    ] {
        let mut story = Story::new();
        story.submit(1, &write());
        story.calls_to(A);
        story.kill(A);
        assert!(
            story.refuse_all(&refusal).is_outcome_unknown(),
            "{refusal:?}"
        );

        let mut story = Story::new();
        story.submit(1, &write());
        assert!(
            !story.refuse_all(&refusal).is_outcome_unknown(),
            "{refusal:?}"
        );
    }
}

#[test]
fn a_write_that_reached_no_node_is_not_done() {
    let mut story = Story::new();
    story.dead.extend([A, B, C]);
    story.submit(1, &write());
    story.wait();

    assert!(matches!(story.results[..], [Err(Error::Unavailable(_))]));
    assert!((TIMEOUT..TIMEOUT + Duration::from_millis(5)).contains(&story.now));
    assert!(story.refreshes > 0, "the nodes may have moved");
}

#[test]
fn a_read_is_never_unknown() {
    let mut story = Story::new();
    story.submit(1, &request(Verb::Get));
    let error = story.refuse_all(&Refusal::Interrupted);
    assert!(matches!(error, Error::Unavailable(_)));
}

#[test]
fn one_request_at_a_time_looks_for_a_killed_leaders_successor() {
    let mut story = Story::new();
    story.submit(500, &write());
    let first = story.calls_to(A);
    story.kill(A);

    let elected = Duration::from_millis(200);
    while story.now < elected {
        let (node, calls) = story.next();
        assert_eq!(calls.len(), 1);
        story.answer(node, &calls, not_leader(A));
    }
    while story.results.len() < 500 {
        let (node, calls) = story.next();
        assert_eq!(id(&calls[0]).first_sent, id(&first[0]).first_sent);
        story.answer(node, &calls, if node == C { DONE } else { not_leader(C) });
    }
    assert!(story.now < elected + Duration::from_millis(100));
}

#[test]
fn a_frozen_node_is_given_up_on_and_its_late_outcome_still_counts() {
    let mut story = Story::new();
    story.submit(1, &write());
    let first = story.calls_to(A);
    story.frozen.insert(A);

    let second = story.calls_to(B);
    assert_eq!(id(&second[0]), id(&first[0]));
    assert!((350..360).contains(&story.now.as_millis()));

    story.answer(A, &first, DONE);
    story.answer(B, &second, DONE);
    assert_eq!(story.results, [Ok(Outcome::Done)]);
}

#[test]
fn a_busy_node_that_answers_pings_is_left_in_peace() {
    let mut story = Story::new();
    story.submit(1, &write());
    story.calls_to(A);

    story.calls_to(A);
    assert_eq!(story.now, Duration::from_secs(2));
    story.wait();
    assert!(story.batches.is_empty());
    assert!(matches!(story.results[..], [Err(Error::OutcomeUnknown(_))]));
}

#[test]
fn an_overloaded_node_is_sent_less() {
    let mut story = Story::new();
    story.submit(10_000, &write());

    let (capacity, mut sent) = (500, 0);
    while story.results.len() < 10_000 {
        story.wait();
        let batches = std::mem::take(&mut story.batches);
        let calls: Vec<Call> = batches.into_iter().flat_map(|it| it.1).collect();
        sent += calls.len();
        let (served, refused) = calls.split_at(calls.len().min(capacity));
        story.answer(A, refused, Err(Refusal::Overloaded));
        story.answer(A, served, DONE);
    }
    assert!(story.results.iter().all(Result::is_ok));
    assert!(sent < 15_000, "{sent} calls were sent");
}

#[test]
fn a_client_with_a_memory_limit_refuses_what_it_cannot_hold() {
    let mut story = Story::with(Limits {
        bytes_pending: 1,
        ..Limits::default()
    });
    story.submit(2, &write());
    assert!(matches!(story.results[..], [Err(Error::Unavailable(_))]));

    let calls = story.calls_to(A);
    story.answer(A, &calls, DONE);
    story.submit(1, &write());
    assert_eq!(story.calls_to(A).len(), 1);
}

#[test]
fn finished_below_never_passes_a_write_that_may_be_resent() {
    let mut story = Story::new();
    story.submit(3, &write());
    let calls = story.calls_to(A);
    story.answer(A, &[calls[0].clone(), calls[2].clone()], DONE);

    story.submit(1, &write());
    let next = story.calls_to(A);
    assert_eq!(id(&next[0]).finished_below, id(&calls[1]).sequence);
}

#[test]
fn a_split_is_followed_and_a_late_lookup_does_not_undo_it() {
    let whole = Span::of_namespace(NAMESPACE);
    let (left, right) = whole.split(&Key::new(NAMESPACE, b"m")).unwrap();
    let mut story = Story::new();
    story.submit(2, &write());
    let first = story.calls_to(A);
    let halves = vec![route(1, 1, left), route(2, 1, right)];
    story.answer(A, &first, Err(Refusal::WrongGroup(halves)));

    story.learn(route(1, 0, whole));
    story.submit(1, &write());
    let calls = [story.calls_to(A), story.calls_to(A)].concat();
    assert!(calls.iter().all(|call| call.group == GroupId(2)));
    assert_eq!((calls.len(), story.now), (3, Duration::ZERO));
}

#[test]
fn a_write_stamped_by_an_old_reading_of_the_clock_begins_afresh() {
    let mut story = Story::new();
    story.submit(1, &write());
    let first = story.calls_to(A);
    story.epoch = story.epoch + Duration::from_secs(3600);
    story.answer(A, &first, Err(Refusal::Forgotten));

    let second = story.calls_to(A);
    assert!(id(&second[0]).first_sent >= story.epoch);
}

#[test]
fn a_request_in_a_new_namespace_waits_for_its_route() {
    let namespace = NamespaceId(4);
    let (key, verb) = (Key::new(namespace, b"x"), Verb::Get);
    let mut story = Story::new();
    story.submit(
        1,
        &Submission::new(Action::One(Operation { key, verb }), TIMEOUT),
    );
    assert_eq!(story.refreshes, 1);

    story.learn(route(9, 0, Span::of_namespace(namespace)));
    assert_eq!(story.calls_to(A)[0].group, GroupId(9));
}

#[test]
fn a_node_that_coordinates_a_transaction_is_not_taken_for_a_leader() {
    let delete = |name: &str| Operation {
        key: Key::new(NAMESPACE, name.as_bytes()),
        verb: Verb::Delete { check: None },
    };
    let across = Action::Transaction(Box::new(Transaction {
        then: vec![delete("x"), delete("y")],
        ..Transaction::default()
    }));
    let mut story = Story::new();
    story.submit(1, &Submission::new(across, TIMEOUT));
    let coordinated = story.calls_to(A);

    story.submit(1, &write());
    let calls = story.calls_to(A);
    story.answer(A, &calls, not_leader(B));
    let calls = story.calls_to(B);
    story.answer(B, &calls, DONE);

    story.answer(A, &coordinated, DONE);
    story.submit(1, &write());
    assert_eq!(story.calls_to(B).len(), 1);
}

#[test]
fn reads_that_wait_for_changes_leave_the_window_to_other_calls() {
    let mut story = Story::with(Limits {
        calls_in_flight: 8,
        ..Limits::default()
    });
    let wait = Action::Changes(Box::new(ReadChanges {
        keys: Scan::of_span(Span::of_namespace(NAMESPACE)),
        after: Some(Timestamp(1)),
        wait_after: Some(1),
    }));
    story.submit(20, &Submission::new(wait, TIMEOUT));
    assert_eq!(story.calls_to(A).len(), 20);

    story.submit(10, &write());
    assert_eq!(story.calls_to(A).len(), 8);
}

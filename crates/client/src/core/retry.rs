//! What follows an attempt: the request's end, another attempt at once, or a wait.

use std::time::Duration;

use skerry_command::{Outcome, Refusal, Reply};
use skerry_router::{GroupId, NodeId, Route};

use super::link::Link;
use super::request::{Attempt, Cause, Pending, sequence_of};
use super::{Core, Sleeper};
use crate::Error;

/// How many redirections a request follows before it waits. Hints can point in a circle.
const HOPS: u8 = 2;
/// The first pause. It doubles up to [`DOUBLINGS`] times.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const DOUBLINGS: u32 = 5;
/// A transaction's step that waits for a lock doubles its pause only after so many tries. It may hold
/// other locks meanwhile, so whatever it oversleeps, all behind it wait too.
const STEP_TRIES_PER_DOUBLING: u32 = 8;
/// After this many tries in vain, the routes or the addresses are probably out of date.
const TRIES_BEFORE_REFRESH: u32 = 4;
/// The least time between two sweeps.
const SWEEP_INTERVAL: Duration = Duration::from_millis(2);

impl<T> Core<T> {
    pub(super) fn take_reply(&mut self, now: Duration, node: NodeId, reply: Reply) {
        let sequence = sequence_of(reply.number);
        match reply.response {
            // Any attempt's outcome will do, even that of one which was given up on.
            Ok(outcome) => self.succeed(now, node, sequence, outcome),
            Err(refusal) => {
                let request = self.pending.get(&sequence);
                if request.is_some_and(|request| request.awaits(node, reply.number)) {
                    self.end_attempt(now, sequence, refusal == Refusal::Interrupted);
                    self.take_refusal(now, node, sequence, refusal);
                }
            }
        }
    }

    fn succeed(&mut self, now: Duration, node: NodeId, sequence: u64, outcome: Outcome) {
        let Some(request) = self.remove(sequence) else {
            return;
        };
        if let Some(link) = self.links.get_mut(&node) {
            link.served();
        }
        if let Outcome::Routes(routes) = &outcome {
            for route in routes {
                self.routing.learn(route, Some(node));
            }
        }

        // Any node may have coordinated a transaction across tags.
        let submission = &request.submission;
        let leader = (submission.seeks_leader() && !submission.action.spans_tags()).then_some(node);
        if submission.seeks_leader() {
            self.end_search(now, request.group, leader);
        }
        self.finished.push((request.token, Ok((outcome, leader))));
    }

    fn take_refusal(&mut self, now: Duration, node: NodeId, sequence: u64, refusal: Refusal) {
        match refusal {
            Refusal::NotLeader { hint } => self.redirect(now, node, sequence, hint),
            Refusal::Interrupted => self.redirect(now, node, sequence, None),
            Refusal::WrongGroup(routes) => self.reroute(now, node, sequence, &routes),
            Refusal::Overloaded => {
                if let Some(link) = self.links.get_mut(&node) {
                    link.overloaded();
                }
                self.pause(now, sequence, Cause::Overloaded);
            }
            Refusal::Held => self.await_release(now, node, sequence, Cause::Held),
            Refusal::Locked => self.await_release(now, node, sequence, Cause::Locked),
            Refusal::Uncommitted(text) => {
                if let Some(request) = self.pending.get_mut(&sequence) {
                    request.uncommitted = Some(text.into());
                }
                self.redirect(now, node, sequence, None);
            }
            Refusal::Forgotten => self.take_forgotten(now, sequence),
            Refusal::Invalid(_) if self.ran_ahead(now, sequence) => {
                self.take_forgotten(now, sequence);
            }
            Refusal::Invalid(text) => self.fail(sequence, Error::Invalid(text)),
            Refusal::Denied(text) => self.fail(sequence, Error::Denied(text)),
            Refusal::Full => {
                let text = "too few of its group's disks have room for more data";
                self.fail(sequence, Error::Full(text.to_owned()));
            }
            Refusal::NoNamespace => {
                let text = "the namespace has been dropped; create it and open it again";
                self.fail(sequence, Error::NoNamespace(text.to_owned()));
            }
        }
    }

    /// `node` leads the request's group, which a backup or a transaction keeps from running it.
    fn await_release(&mut self, now: Duration, node: NodeId, sequence: u64, cause: Cause) {
        // The request that ends the wait may be parked behind this one.
        if let Some(request) = self.pending.get(&sequence) {
            self.end_search(now, request.group, Some(node));
        }
        self.pause(now, sequence, cause);
    }

    /// Whether a write took its time from a clock that is ahead of the one just heard. A group
    /// refuses a time far in its future, which is no fault of the caller's.
    fn ran_ahead(&self, now: Duration, sequence: u64) -> bool {
        let request = self.pending.get(&sequence);
        request.is_some_and(|request| request.first_sent > self.clock(now))
    }

    fn take_forgotten(&mut self, now: Duration, sequence: u64) {
        let Some(request) = self.pending.get_mut(&sequence) else {
            return;
        };
        if request.needs_clock() && !request.in_doubt {
            // Every attempt was refused, so it can begin afresh. Our reading of the clock was old,
            // as after the machine has slept, and this batch has corrected it.
            request.first_sent = None;
            self.pause(now, sequence, Cause::NoClock);
        } else {
            let text = if request.in_doubt {
                "an earlier attempt may have run, and its group has not kept the outcome"
            } else {
                "its group has not kept the outcome for this request id, or the id is older than \
                 the group remembers"
            };
            request.in_doubt = true;
            self.fail(sequence, Error::Unavailable(text.to_owned()));
        }
    }

    /// `node` does not lead the request's group.
    fn redirect(&mut self, now: Duration, node: NodeId, sequence: u64, hint: Option<NodeId>) {
        let Some(request) = self.pending.get_mut(&sequence) else {
            return;
        };
        let Some(group) = self.routing.group(request.group) else {
            return self.pause(now, sequence, Cause::NoRoute);
        };

        // Another leader, heard of since this call was sent, is better news than its hint.
        let usable = |node: &NodeId| self.links.get(node).is_some_and(Link::is_usable);
        let known = group.leader.filter(|&leader| leader != node).filter(usable);
        group.leader = known.or(hint.filter(|&hint| hint != node));
        group.last_asked = Some(node);

        let has_lead = group.leader.as_ref().is_some_and(usable);
        request.cause = Cause::NoLeader;
        if has_lead && request.hops < HOPS && request.submission.seeks_leader() {
            request.hops += 1;
            self.dispatch(now, sequence);
        } else {
            let cause = group.leader.filter(|_| !has_lead);
            self.wait(
                now,
                sequence,
                cause.map_or(Cause::NoLeader, Cause::Unreachable),
            );
        }
    }

    /// `node` has no replica of the request's group, or the group does not own its keys.
    fn reroute(&mut self, now: Duration, node: NodeId, sequence: u64, routes: &[Route]) {
        for route in routes {
            // A split's child is first led by its parent's leader.
            let hint = route.roster.has_voter_on(node).then_some(node);
            self.routing.learn(route, hint);
        }
        let Some(request) = self.pending.get(&sequence) else {
            return;
        };

        let tried = (request.group, request.generation);
        let route = self.routing.resolve(&request.submission);
        if route.is_some_and(|route| (route.group, route.generation) != tried) {
            self.dispatch(now, sequence);
        } else if request.submission.named_node().is_some() {
            let text = format!("node {node} has no replica of group {}", tried.0);
            self.fail(sequence, Error::Unavailable(text));
        } else {
            self.redirect(now, node, sequence, None);
        }
    }

    /// A node has served the group, so the requests that are parked may go.
    fn end_search(&mut self, now: Duration, group: GroupId, leader: Option<NodeId>) {
        let Some(group) = self.routing.group(group) else {
            return;
        };
        group.leader = leader.or(group.leader);
        group.searches = 0;
        for sequence in std::mem::take(&mut group.parked) {
            self.dispatch(now, sequence);
        }
    }

    /// Has a request wait for a node that will serve it.
    pub(super) fn wait(&mut self, now: Duration, sequence: u64, cause: Cause) {
        let Some(request) = self.pending.get_mut(&sequence) else {
            return;
        };
        request.stop_waiting(now);
        self.sweep_at = self.sweep_at.min(request.deadline);
        let id = request.group;
        match self.routing.group(id) {
            Some(group) if request.submission.seeks_leader() => {
                (request.cause, request.hops) = (cause, 0);
                group.parked.push_back(sequence);
                self.schedule_search(now, id);
            }
            _ => {
                self.wants_refresh |= request.pauses >= TRIES_BEFORE_REFRESH;
                self.pause(now, sequence, cause);
            }
        }
    }

    /// Has a request try again by itself, later each time.
    pub(super) fn pause(&mut self, now: Duration, sequence: u64, cause: Cause) {
        if let Some(request) = self.pending.get_mut(&sequence) {
            let is_step = cause == Cause::Locked && request.submission.action.is_internal();
            let tries = request.pauses / if is_step { STEP_TRIES_PER_DOUBLING } else { 1 };
            let at = now + back_off(&mut self.random, tries);
            (request.cause, request.hops) = (cause, 0);
            request.pauses = request.pauses.saturating_add(1);
            self.timers.insert((at, Sleeper::Request(sequence)));
        }
    }

    fn schedule_search(&mut self, now: Duration, id: GroupId) {
        if let Some(group) = self.routing.group(id)
            && !group.has_timer
            && !group.parked.is_empty()
        {
            group.has_timer = true;
            let at = now + back_off(&mut self.random, group.searches);
            self.timers.insert((at, Sleeper::Group(id)));
        }
    }

    /// Sends one parked request to look for the leader.
    fn search(&mut self, now: Duration, id: GroupId) {
        let Some(group) = self.routing.group(id) else {
            return;
        };
        group.has_timer = false;
        let mut parked = std::iter::from_fn(|| group.parked.pop_front());
        let Some(scout) = parked.find(|sequence| self.pending.contains_key(sequence)) else {
            return;
        };
        group.searches = group.searches.saturating_add(1);
        self.wants_refresh |= group.searches >= TRIES_BEFORE_REFRESH;

        // If the scout's keys have moved to another group, so may the others' have.
        let route = self.pending.get(&scout).map(|request| &request.submission);
        let route = route.and_then(|submission| self.routing.resolve(submission));
        let moved = route.is_some_and(|route| route.group != id);
        let group = self.routing.group(id).filter(|_| moved);
        let others = group.map(|group| std::mem::take(&mut group.parked));

        for sequence in [scout].into_iter().chain(others.unwrap_or_default()) {
            self.dispatch(now, sequence);
        }
        self.schedule_search(now, id);
    }

    pub(super) fn run_timers(&mut self, now: Duration) {
        while let Some(&(at, sleeper)) = self.timers.first()
            && at <= now
        {
            self.timers.pop_first();
            match sleeper {
                Sleeper::Request(sequence) => self.dispatch(now, sequence),
                Sleeper::Group(group) => self.search(now, group),
            }
        }
    }

    pub(super) fn give_up_on_silent_nodes(&mut self, now: Duration) {
        let links = self.links.iter_mut();
        let silent = links.filter_map(|(&node, link)| link.falls_silent(now).then_some(node));
        for node in silent.collect::<Vec<_>>() {
            self.abandon(now, node);
        }
    }

    /// Sends elsewhere all that was sent to `node`, or queued for it.
    pub(super) fn abandon(&mut self, now: Duration, node: NodeId) {
        let sent = self.select(|request| request.attempt.is_some_and(|sent| sent.node == node));
        for &sequence in &sent {
            self.end_attempt(now, sequence, true);
        }

        let link = self.links.get_mut(&node);
        let queued = link.map(|link| std::mem::take(&mut link.queue));
        for sequence in sent.into_iter().chain(queued.unwrap_or_default()) {
            self.wait(now, sequence, Cause::Unreachable(node));
        }
    }

    /// Ends the requests that are past their deadlines, and resends those that are overdue. One
    /// pass now and then is far cheaper than a timer for each.
    pub(super) fn sweep(&mut self, now: Duration) {
        for sequence in self.select(|request| request.deadline <= now) {
            let text = self.explain(&self.pending[&sequence]);
            self.fail(sequence, Error::Unavailable(text));
        }
        for sequence in self.select(|request| request.next_check() <= now) {
            self.end_attempt(now, sequence, true);
            if let Some(request) = self.pending.get_mut(&sequence) {
                request.resends += 1;
            }
            self.dispatch(now, sequence);
        }

        // The more there is to look at, the less often, so that sweeps take a bounded share.
        let rest = SWEEP_INTERVAL.max(Duration::from_micros(self.pending.len() as u64));
        let next = self.pending.values().map(|request| request.next_check());
        self.sweep_at = next.min().unwrap_or(Duration::MAX).max(now + rest);
    }

    fn end_attempt(&mut self, now: Duration, sequence: u64, may_have_run: bool) {
        if let Some(request) = self.pending.get_mut(&sequence)
            && let Some(attempt) = request.attempt.take()
            && let Some(link) = self.links.get_mut(&attempt.node)
        {
            request.in_doubt |= may_have_run;
            link.settled(request.size, request.waits());
            request.stop_waiting(now);
            self.sweep_at = self.sweep_at.min(request.deadline);
        }
    }

    pub(super) fn select(&self, wanted: impl Fn(&Pending<T>) -> bool) -> Vec<u64> {
        let selected = self.pending.iter().filter(|(_, request)| wanted(request));
        selected.map(|(&sequence, _)| sequence).collect()
    }

    /// Why a request has run out of time.
    fn explain(&self, request: &Pending<T>) -> String {
        let group = request.group;
        let cause = match (request.cause, request.attempt) {
            (Cause::Queued, Some(Attempt { node, .. })) => format!("node {node} has not answered"),
            (Cause::Queued, None) => "its node has not yet taken it".to_owned(),
            (Cause::NoClock, _) => "too few nodes are up to agree on the time".to_owned(),
            (Cause::NoRoute, _) => "no node that answers knows where it belongs".to_owned(),
            (Cause::NoLeader, _) => format!("group {group} has no leader, and may lack a quorum"),
            (Cause::Unreachable(node), _) => match self.links.get(&node) {
                Some(link) => link.describe_failure(),
                None => format!("the address of node {node} is not known"),
            },
            (Cause::Overloaded, _) => "the cluster is overloaded".to_owned(),
            (Cause::Held, _) => format!("a backup is holding group {group}"),
            (Cause::Locked, _) => format!(
                "a transaction has locked a key in group {group}, and `skerry lock list` says what \
                 it waits for"
            ),
        };
        let cause = request.uncommitted.as_deref().unwrap_or(&cause);
        let timeout = request.submission.timeout;
        format!("the request timed out after {timeout:?}: {cause}")
    }
}

/// A pause that doubles with each try, spread at random so that clients do not move in step.
fn back_off(random: &mut fastrand::Rng, tries: u32) -> Duration {
    let pause = FIRST_PAUSE * (1 << tries.min(DOUBLINGS));
    pause * random.u32(50..150) / 100
}

//! A few clients that contend for one key at a time.
//!
//! A team works in rounds: it reads one of its keys, sets all its clients on it, and reads it
//! again. The round is then checked and forgotten, but for that last read, which begins the key's
//! next history. So a search is always small, memory stays level, and a write that is lost long
//! after its round is still caught.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future;
use tokio::time::sleep;

use super::caller::{Caller, Failure};
use super::checker::{self, Verdict};
use super::findings::Findings;
use super::history::{self, Event, Reply, Request};
use crate::lock;

const KEYS: usize = 8;
const ROUND: Duration = Duration::from_millis(1500);
const MOST_REQUESTS_OF_A_CLIENT: usize = 150;
pub const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// How long the cluster has, once the faults have ended, to serve a key again.
pub const AUDIT_PATIENCE: Duration = Duration::from_secs(60);

/// What all the teams and the faults share.
pub struct Scene {
    pub start: Instant,
    pub findings: Mutex<Findings>,
}

pub struct Member {
    pub name: &'static str,
    pub caller: Caller,
    /// One that only reads is never stuck in a write, so it keeps asking a deposed leader.
    pub only_reads: bool,
}

struct Subject {
    key: String,
    is_counter: bool,
    history: Vec<Event>,
}

pub struct Team {
    prefix: String,
    members: Vec<Member>,
    scene: Arc<Scene>,
    random: Rng,
    active: Vec<Subject>,
    /// Keys with a write that may yet take effect. More of those would make the search explode.
    retired: Vec<Subject>,
}

impl Scene {
    pub fn is_over(&self) -> bool {
        lock(&self.findings).is_over()
    }
}

/// Bursts make requests overlap, and the pauses between leave the nodes some CPU.
pub async fn pause_at_times(random: &mut Rng) {
    if random.u8(..4) == 0 {
        sleep(Duration::from_millis(random.u64(..120))).await;
    }
}

impl Team {
    /// The first member opens and closes each round.
    pub fn new(prefix: String, members: Vec<Member>, scene: Arc<Scene>, random: Rng) -> Self {
        Self {
            prefix,
            members,
            scene,
            random,
            active: Vec::new(),
            retired: Vec::new(),
        }
    }

    /// Plays rounds until the run is over.
    pub async fn play(mut self) -> Self {
        while !self.scene.is_over() {
            let mut subject = self.pick();
            if self.read(&mut subject).await {
                self.contend(&mut subject).await;
                let is_closed = self.read(&mut subject).await;
                self.judge(&mut subject, is_closed).await;
                if !is_closed || subject.history.iter().any(Event::is_unknown) {
                    self.retired.push(subject);
                    continue;
                }
            }
            self.active.push(subject);
        }
        self
    }

    /// Reads and checks every key once more. A key that passes is then deleted.
    pub async fn audit(mut self) {
        let mut subjects = std::mem::take(&mut self.active);
        subjects.append(&mut self.retired);

        for mut subject in subjects {
            let start = Instant::now();
            while !self.read(&mut subject).await {
                let mut findings = lock(&self.scene.findings);
                if start.elapsed() > AUDIT_PATIENCE || findings.has_violation() {
                    let key = &subject.key;
                    return findings
                        .violation(format!("{key} cannot be read after the faults"), &[]);
                }
            }
            self.judge(&mut subject, true).await;

            if !lock(&self.scene.findings).has_violation() {
                lock(&self.scene.findings).keys_audited += 1;
                // Only tidying: a key that stays does no harm.
                let _ = self.members[0]
                    .caller
                    .call(&subject.key, &Request::Delete)
                    .await;
            }
        }
    }

    fn pick(&mut self) -> Subject {
        let index = self.random.usize(..KEYS);
        if index < self.active.len() {
            return self.active.swap_remove(index);
        }
        Subject {
            key: format!("{}{}", self.prefix, self.active.len() + self.retired.len()),
            is_counter: self.random.u8(..4) == 0,
            history: Vec::new(),
        }
    }

    /// Says whether the read was answered.
    async fn read(&mut self, subject: &mut Subject) -> bool {
        let event = self.members[0]
            .ask(&self.scene, &subject.key, Request::Get)
            .await;
        let is_answered = event.is_some();
        subject.history.extend(event);
        is_answered
    }

    async fn contend(&mut self, subject: &mut Subject) {
        let members = self.members.iter_mut();
        let turns = members.map(|it| it.take_turn(&self.scene, subject, self.random.fork()));
        let events = future::join_all(turns).await;
        subject.history.extend(events.into_iter().flatten());
    }

    /// Checks the history. If it `is_closed` by a read, keeps only what that read leaves open.
    async fn judge(&self, subject: &mut Subject, is_closed: bool) {
        let history = subject.history.clone();
        let verdict = tokio::task::spawn_blocking(move || checker::check(&history)).await;

        let (key, mut findings) = (&subject.key, lock(&self.scene.findings));
        match verdict.expect("the checker does not panic") {
            Verdict::Linearizable => findings.histories += 1,
            Verdict::Violated(events) => {
                findings.violation(format!("the history of {key} is not linearizable"), &events);
            }
            Verdict::Undecided => {
                findings.violation(
                    format!("the history of {key} could not be checked in time"),
                    &[],
                );
            }
        }
        if is_closed && let Some(last) = subject.history.last() {
            subject.history = history::since(&subject.history, last.sent);
        }
    }
}

impl Member {
    async fn take_turn(&mut self, scene: &Scene, subject: &Subject, mut random: Rng) -> Vec<Event> {
        let (start, mut events) = (Instant::now(), Vec::new());
        for _ in 0..MOST_REQUESTS_OF_A_CLIENT {
            if start.elapsed() > ROUND || events.last().is_some_and(Event::is_unknown) {
                break;
            }
            let request = self.invent(subject, &mut random);
            events.extend(self.ask(scene, &subject.key, request).await);
            pause_at_times(&mut random).await;
        }
        events
    }

    /// Most writes have a reply that depends on the value, and so check it.
    fn invent(&self, subject: &Subject, random: &mut Rng) -> Request {
        let token = format!("{:x},", random.u32(..1 << 24));
        match random.u8(..20) {
            _ if self.only_reads => Request::Get,
            ..6 => Request::Get,
            _ if subject.is_counter => Request::Increment(random.i64(1..100)),
            6..14 => Request::Append(token),
            14..16 => Request::Swap(token),
            16..18 => Request::PutIfAbsent(token),
            18 => Request::Put(token),
            _ => Request::Delete,
        }
    }

    /// Gives nothing if the request certainly had no effect and learnt nothing.
    async fn ask(&mut self, scene: &Scene, key: &str, request: Request) -> Option<Event> {
        let sent = scene.start.elapsed();
        let result = self.caller.call(key, &request).await;
        let answered = scene.start.elapsed();

        let reply = match result {
            Ok(reply) => Some(reply),
            Err(Failure::Unknown) if request != Request::Get => Some(Reply::Unknown),
            Err(Failure::Unknown | Failure::NotDone) => None,
            Err(Failure::Wrong(answer)) => {
                let summary = format!("{request:?} of {key} got a wrong answer: {answer}");
                lock(&scene.findings).violation(summary, &[]);
                None
            }
        };
        let through_redis = matches!(self.caller, Caller::Redis(_));
        lock(&scene.findings).count(reply.as_ref(), through_redis, answered - sent);
        if reply.is_none() {
            sleep(RETRY_PAUSE).await;
        }

        reply.map(|reply| Event {
            client: self.name,
            sent,
            answered,
            request,
            reply,
        })
    }
}

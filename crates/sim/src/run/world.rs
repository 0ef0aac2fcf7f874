//! Runs `async` stories on the cluster's clock, on one thread, in an order that the seed fixes.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::future::poll_fn;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use skerry_router::NodeId;

use super::plan::Plan;
use super::tolerance::Tolerance;
use crate::check::{EventLog, History};

use crate::cluster::{Cluster, FaultPoint, micros};
use crate::job::{Ending, Job, JobId};

/// How long the actors may take to finish once the storm is over.
const WINDING_DOWN: Duration = Duration::from_secs(60);

type Actor = Pin<Box<dyn Future<Output = ()>>>;

/// What the actors of one run share. No borrow of it may be held across an `await`.
pub struct World {
    pub plan: Plan,
    pub history: RefCell<History>,
    pub events: RefCell<EventLog>,
    pub tolerance: RefCell<Tolerance>,
    /// Cleared when the workload and the faults should come to an end.
    pub stormy: Cell<bool>,
    /// Set once nodes have been destroyed with no regard for quorums.
    pub has_lost_nodes: Cell<bool>,
    cluster: RefCell<Cluster>,
    random: RefCell<Rng>,
    schedule: RefCell<Schedule>,
}

#[derive(Default)]
struct Schedule {
    actors: Vec<Option<Actor>>,
    running: usize,
    ready: VecDeque<usize>,
    sleeping: BTreeSet<(u64, usize)>,
    waiting: BTreeMap<JobId, usize>,
    /// The sleepers that a fault point wakes early.
    cued: Vec<(FaultPoint, (u64, usize))>,
}

impl World {
    pub fn new(plan: Plan, cluster: Cluster, random: Rng) -> Rc<Self> {
        Rc::new(Self {
            tolerance: RefCell::new(Tolerance::new(&plan, &cluster)),
            plan,
            history: RefCell::default(),
            events: RefCell::default(),
            stormy: Cell::new(true),
            has_lost_nodes: Cell::new(false),
            cluster: RefCell::new(cluster),
            random: RefCell::new(random),
            schedule: RefCell::default(),
        })
    }

    pub fn cluster(&self) -> RefMut<'_, Cluster> {
        self.cluster.borrow_mut()
    }

    pub fn now(&self) -> u64 {
        self.cluster.borrow().now()
    }

    pub fn below(&self, bound: u64) -> u64 {
        self.random.borrow_mut().u64(..bound)
    }

    pub fn one_in(&self, odds: u64) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> Option<T> {
        self.random.borrow_mut().choice(choices).cloned()
    }

    /// So many milliseconds, the short ones more often.
    pub fn a_while(&self, milliseconds: Range<u64>) -> Duration {
        let width = 1_000 * (milliseconds.end - milliseconds.start);
        let scaled = self.below(width) >> self.below(4);
        Duration::from_micros(1_000 * milliseconds.start + scaled)
    }

    /// Counts a path that a sweep must reach.
    pub fn reach(&self, path: &'static str) {
        self.cluster().reach(path);
    }

    pub fn spawn(&self, actor: impl Future<Output = ()> + 'static) {
        let mut schedule = self.schedule.borrow_mut();
        let number = schedule.actors.len();
        schedule.actors.push(Some(Box::pin(actor)));
        schedule.ready.push_back(number);
    }

    pub async fn sleep(&self, duration: Duration) {
        let until = self.now() + micros(duration);
        self.suspend(|schedule, actor| {
            schedule.sleeping.insert((until, actor));
        })
        .await;
    }

    /// Sleeps for [`Self::a_while`].
    pub async fn pause(&self, milliseconds: Range<u64>) {
        self.sleep(self.a_while(milliseconds)).await;
    }

    /// Sleeps until some node reaches a fault point, and says which, or for `longest`.
    pub async fn await_cue(&self, fault_point: FaultPoint, longest: Duration) -> Option<NodeId> {
        let until = self.now() + micros(longest);
        self.cluster().fault_points[fault_point as usize] = None;
        self.suspend(|schedule, actor| {
            schedule.sleeping.insert((until, actor));
            schedule.cued.push((fault_point, (until, actor)));
        })
        .await;
        self.cluster().fault_points[fault_point as usize]
    }

    /// Often waits until some transaction across tags is between two steps.
    pub async fn aim_at_a_transaction(&self) {
        if self.plan.spans_tags() && self.stormy.get() && !self.one_in(3) {
            self.await_cue(FaultPoint::Step, Duration::from_millis(300))
                .await;
        }
    }

    /// Waits until this is the last actor.
    pub async fn await_the_others(&self) {
        let deadline = self.now() + micros(WINDING_DOWN);
        while self.schedule.borrow().actors.iter().any(Option::is_some) {
            assert!(
                self.now() < deadline,
                "a healed cluster lets its operator finish"
            );
            self.sleep(Duration::from_millis(50)).await;
        }
    }

    /// Has `client` run a job to its end.
    pub async fn perform(&self, client: usize, job: Job) -> Ending {
        let (began, action) = (self.now(), job.action.clone());
        let id = self.cluster().begin_as(client, job);
        self.suspend(|schedule, actor| {
            schedule.waiting.insert(id, actor);
        })
        .await;
        let ending = self.cluster().ending(id).cloned();
        let ending = ending.expect("an actor wakes once its job has ended");
        if self.plan.watchers > 0 {
            (self.events.borrow_mut()).record(began..self.now(), &action, &ending);
        }
        ending
    }

    /// Runs the cluster until every actor has finished.
    pub fn run(&self) {
        loop {
            while let Some((number, mut actor)) = self.next_ready() {
                let mut context = Context::from_waker(Waker::noop());
                if actor.as_mut().poll(&mut context).is_pending() {
                    self.schedule.borrow_mut().actors[number] = Some(actor);
                }
            }

            let (mut schedule, mut cluster) = (self.schedule.borrow_mut(), self.cluster());
            if schedule.sleeping.is_empty() && schedule.waiting.is_empty() {
                return;
            }
            schedule.advance(&mut cluster);
        }
    }

    fn next_ready(&self) -> Option<(usize, Actor)> {
        let mut schedule = self.schedule.borrow_mut();
        let number = schedule.ready.pop_front()?;
        schedule.running = number;
        Some((number, schedule.actors[number].take()?))
    }

    async fn suspend(&self, register: impl FnOnce(&mut Schedule, usize)) {
        let mut register = Some(register);
        poll_fn(|_| {
            let Some(register) = register.take() else {
                return Poll::Ready(());
            };
            let mut schedule = self.schedule.borrow_mut();
            let running = schedule.running;
            register(&mut schedule, running);
            Poll::Pending
        })
        .await;
    }
}

impl Schedule {
    fn advance(&mut self, cluster: &mut Cluster) {
        let alarm = self.sleeping.first().map_or(u64::MAX, |&(time, _)| time);
        while self.ready.is_empty() {
            let stepped = cluster.step(alarm);
            for job in cluster.take_ended() {
                self.ready.extend(self.waiting.remove(&job));
            }
            let is_reached =
                |(it, _): &(FaultPoint, _)| cluster.fault_points[*it as usize].is_some();
            if let Some(place) = self.cued.iter().position(is_reached) {
                let (_, sleeper) = self.cued.remove(place);
                self.sleeping.remove(&sleeper);
                self.ready.push_back(sleeper.1);
            } else if !stepped {
                let woken = self.sleeping.pop_first().map(|(_, actor)| actor);
                self.cued.retain(|&(_, (_, actor))| Some(actor) != woken);
                self.ready
                    .push_back(woken.expect("every job ends by its timeout"));
            }
        }
    }
}

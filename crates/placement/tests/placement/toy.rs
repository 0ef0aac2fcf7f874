//! A cluster whose groups obey at once, run by the real coordinator on a made-up clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use skerry_command::{Action, Control, Level, Outcome, Timestamp};
use skerry_placement::{
    Activity, CommandError, CommandStep, Coordinator, Cursor, Finished, Fitness, GroupReport, Job,
    Layout, Leading, NodeReport, OperatorCommand, Order, OrderRefusal, Overview, Postcondition,
    Release, RosterChange, View, plan_command,
};
use skerry_router::{BUCKETS, GroupId, Key, Member, NodeId, Route};

use crate::rows::Rows;

/// How long every job takes.
const LATENCY: Duration = Duration::from_millis(2);

pub struct Toy {
    pub rows: Rows,
    pub groups: BTreeMap<GroupId, ToyGroup>,
    pub down: BTreeSet<NodeId>,
    pub unfit: BTreeSet<NodeId>,
    pub coordinator: Coordinator,
    pub now: Duration,
    /// Every job but the polls.
    pub work: Vec<Job>,
    /// The requests a second to each bucket that has any.
    pub rates: BTreeMap<u16, u64>,
    told: BTreeMap<NodeId, (Cursor, BTreeMap<GroupId, GroupReport>)>,
}

pub struct ToyGroup {
    pub route: Route,
    pub leader: NodeId,
    pub bytes: u64,
    round: u64,
    requests: f64,
}

pub fn change_roster(route: &mut Route, change: RosterChange) {
    let roster = &mut route.roster;
    route.generation += 1;
    roster.version += 1;
    let take = |members: &mut Vec<Member>, node| {
        members.remove(members.iter().position(|it| it.node == node).unwrap())
    };
    match change {
        RosterChange::Add(node) => {
            assert_eq!(roster.member_on(node), None);
            let joined = roster.version;
            roster.learners.push(Member { node, joined });
        }
        RosterChange::Promote(node) => roster.voters.push(take(&mut roster.learners, node)),
        RosterChange::Demote(node) => roster.learners.push(take(&mut roster.voters, node)),
        RosterChange::Remove(node) => drop(take(&mut roster.learners, node)),
    }
    roster.voters.sort();
}

impl ToyGroup {
    fn new(route: Route, leader: NodeId, bytes: u64) -> Self {
        Self {
            route,
            leader,
            bytes,
            round: 1,
            requests: 0.0,
        }
    }

    fn buckets(&self) -> std::ops::Range<u16> {
        let span = &self.route.span;
        span.start.bucket().unwrap_or(0)..span.end.bucket().unwrap_or(BUCKETS)
    }
}

impl Toy {
    pub fn new(nodes: usize, groups: u32) -> Self {
        let mut toy = Self {
            rows: Rows::found(&vec![""; nodes], groups, 3),
            groups: BTreeMap::new(),
            down: BTreeSet::new(),
            unfit: BTreeSet::new(),
            coordinator: Coordinator::new(),
            now: Duration::from_secs(1000),
            work: Vec::new(),
            rates: BTreeMap::new(),
            told: BTreeMap::new(),
        };
        toy.pass(Duration::ZERO);
        toy
    }

    pub fn run_for(&mut self, seconds: f64) {
        let until = self.now + Duration::from_secs_f64(seconds);
        while self.now < until {
            let clock = Some(self.rows.time);
            let jobs = self
                .coordinator
                .advance(self.now, clock, &self.rows.directory);
            assert!(self.coordinator.deadline() > self.now, "it would spin");
            let idle = self.coordinator.deadline() - self.now;
            self.pass(if jobs.is_empty() { idle } else { LATENCY });
            for (id, job) in jobs {
                let finished = self.run(job);
                self.coordinator.finish(self.now, id, finished);
            }
        }
    }

    /// Begins an operator's command that is one edit.
    pub fn begin(&mut self, command: &OperatorCommand) -> Result<Postcondition, CommandError> {
        let CommandStep::Edit(edit, postcondition) = self.ask(|it| plan_command(it, command))?
        else {
            panic!("{command:?} is not one edit");
        };
        assert!(self.rows.succeeds(&edit));
        Ok(postcondition)
    }

    /// Answers an operator's question, as a node does.
    pub fn ask<T>(&self, question: impl FnOnce(Overview) -> T) -> T {
        let (view, directory) = (&self.look().0, &self.rows.directory);
        let layout = &view.occasional_layout(self.now, Some(self.rows.time), directory);
        question(Overview {
            directory,
            view,
            layout,
        })
    }

    pub fn activity(&self) -> Activity {
        self.coordinator.activity(self.now)
    }

    /// What a fresh poll of every node shows.
    pub fn look(&self) -> (View, Layout) {
        let mut view = View::default();
        for node in self.rows.directory.node_ids() {
            if self.down.contains(&node) {
                view.miss(self.now, node);
            } else {
                view.hear(self.now, self.report(node));
            }
        }
        let layout = view.layout(self.now, Some(self.rows.time), &self.rows.directory);
        (view, layout)
    }

    /// Lets time pass: groups are founded and dropped, leaders elected, and requests served.
    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.rows.time = self.rows.time.max(Timestamp::default() + self.now);
        let directory = &self.rows.directory;
        for route in directory.routes() {
            if let Some(leader) = directory.first_leader(route.group) {
                let entry = self.groups.entry(route.group);
                entry.or_insert_with(|| ToyGroup::new(route.clone(), leader, 0));
            }
        }
        self.groups
            .retain(|_, it| !directory.is_dropped(it.route.span.namespace()));

        for group in self.groups.values_mut() {
            if self.down.contains(&group.leader) {
                let mut voters = group.route.roster.voters.iter().map(|voter| voter.node);
                group.leader = voters
                    .find(|it| !self.down.contains(it))
                    .unwrap_or(group.leader);
                group.round += 1;
            }
            let rate: u64 = self
                .rates
                .range(group.buckets())
                .map(|(_, rate)| rate)
                .sum();
            group.requests += rate as f64 * time.as_secs_f64();
        }
    }

    fn run(&mut self, job: Job) -> Finished {
        if !matches!(job, Job::Poll { .. }) {
            self.work.push(job.clone());
        }
        match job {
            Job::Poll { node, .. } | Job::Order { node, .. } if self.down.contains(&node) => {
                Finished::Failed
            }
            Job::Poll { node, cursor } => Finished::Report(Box::new(self.news(node, cursor))),
            Job::Order { node, order } => Finished::Order(self.obey(node, order)),
            Job::Write { group, action } | Job::Read { group, action } => {
                Finished::Outcome(match action {
                    Action::Transaction(transaction) => self.rows.run(&transaction),
                    Action::Control(control) => self.control(group, *control),
                    _ => panic!("the coordinator has no business with keys"),
                })
            }
        }
    }

    pub fn report(&self, node: NodeId) -> NodeReport {
        let up = |node: &NodeId| !self.down.contains(node);
        let report = |group: &ToyGroup| GroupReport {
            route: group.route.clone(),
            round: group.round,
            leader: Some(group.leader),
            leading: (group.leader == node).then(|| Leading {
                caught_up: group
                    .route
                    .roster
                    .members()
                    .map(|it| it.node)
                    .filter(up)
                    .collect(),
                busy: false,
            }),
            chosen: 0,
            salvageable: 0,
            level: Level::LATEST,
            history_revision: 0,
            history_bytes: 0,
            keys: 0,
            bytes: group.bytes,
            requests: if group.leader == node {
                group.requests as u64
            } else {
                0
            },
            request_bytes: 0,
        };
        let groups = self.groups.values();
        let held = groups.filter(|group| group.route.roster.member_on(node).is_some());
        let unfit = self.unfit.contains(&node);
        NodeReport {
            node,
            cursor: Cursor { boot: 1, change: 1 },
            fresh: true,
            more: false,
            vitals: skerry_placement::Vitals::default(),
            fitness: if unfit {
                Fitness::SlowDisk
            } else {
                Fitness::Fit
            },
            reaches: self.rows.directory.node_ids().filter(up).collect(),
            sync_time: Duration::ZERO,
            elections: 0,
            groups: held.map(report).collect(),
            gone: Vec::new(),
            release: Release::current(),
            retired: Vec::new(),
            opening: false,
            drops_synced: Timestamp::default(),
        }
    }

    /// Only what has changed since the last poll, if the asker has that one.
    fn news(&mut self, node: NodeId, cursor: Cursor) -> NodeReport {
        let mut report = self.report(node);
        let all = report.groups.iter().map(|it| (it.route.group, it.clone()));
        let all: BTreeMap<_, _> = all.collect();
        if let Some((_, told)) = self.told.get(&node).filter(|(last, _)| *last == cursor) {
            report.fresh = false;
            report
                .groups
                .retain(|it| told.get(&it.route.group) != Some(it));
            report.gone = told
                .keys()
                .copied()
                .filter(|it| !all.contains_key(it))
                .collect();
        }
        self.told.insert(node, (report.cursor, all));
        report
    }

    fn obey(&mut self, node: NodeId, order: Order) -> Result<(), OrderRefusal> {
        let group = order.group();
        let group = self.groups.get_mut(&group).ok_or(OrderRefusal::NoReplica)?;
        match order {
            _ if group.leader != node => return Err(OrderRefusal::NotLeader(None)),
            Order::Handover { to, .. } if self.down.contains(&to) => {
                return Err(OrderRefusal::NotReady(to));
            }
            Order::Handover { to, .. } => {
                assert!(group.route.roster.has_voter_on(to));
                (group.leader, group.round, group.requests) = (to, group.round + 1, 0.0);
            }
            Order::Change {
                version, change, ..
            } if version == group.route.roster.version => {
                assert_ne!(change, RosterChange::Demote(node));
                change_roster(&mut group.route, change);
            }
            _ => return Err(OrderRefusal::Outdated),
        }
        Ok(())
    }

    /// A midpoint is always the middle bucket, which is the worst case for a hot key.
    pub fn control(&mut self, id: GroupId, control: Control) -> Outcome {
        let group = self.groups.get_mut(&id).unwrap();
        let Control::Split {
            generation,
            at,
            child,
        } = control
        else {
            let (buckets, span) = (group.buckets(), &group.route.span);
            let at = Key::bucket_start(span.namespace(), buckets.start.midpoint(buckets.end));
            return Outcome::Midpoint(span.split(&at).map(|_| at));
        };
        if generation != group.route.generation {
            return Outcome::Routes(vec![group.route.clone()]);
        }

        let (left, span) = group.route.span.split(&at).unwrap();
        group.route.span = left;
        group.route.generation += 1;
        group.bytes /= 2;
        let route = Route {
            group: child,
            span,
            ..group.route.clone()
        };
        let halves = vec![group.route.clone(), route.clone()];
        let half = ToyGroup::new(route, group.leader, group.bytes);
        assert!(self.groups.insert(child, half).is_none());
        Outcome::Routes(halves)
    }
}

//! What passes between a node's threads: engine, log, apply and store.

use std::mem::take;

use skerry_command::Level;
use skerry_engine::{Effects, Input};
use skerry_paxos::{Record as Paxos, Value};
use skerry_router::{GroupId, NodeId};
use skerry_state::{Report, Task};
use skerry_wal::Record;

use super::{Cluster, Event, FaultPoint, Part, Run};

/// Hashing a group is slow, so replicas are compared after only one batch in so many.
const BATCHES_FOR_EACH_DIGEST: u8 = 16;
const JOBS_FOR_EACH_MERGE: u8 = 8;

impl Cluster {
    /// Has a part run at `time`, unless it will run earlier.
    pub(super) fn wake_at(&mut self, node: NodeId, part: Part, time: u64) {
        let time = time.max(self.now());
        let process = self.running(node);
        if time < process.due[part as usize] {
            process.due[part as usize] = time;
            let run = process.run;
            self.events.at(time, Event::Wake(run, part));
        }
    }

    /// Has a part run once its thread gets the processor, so that its inputs gather into batches.
    pub(super) fn wake(&mut self, node: NodeId, part: Part) {
        let delay = self.network.faults.scheduling_delay(&mut self.random);
        self.wake_at(node, part, self.now() + delay);
    }

    pub(super) fn input(&mut self, node: NodeId, input: Input) {
        self.running(node).inputs.push(input);
        self.wake(node, Part::Engine);
    }

    pub(super) fn run_part(&mut self, run: Run, part: Part) {
        let (now, node) = (self.now(), run.node);
        let Some(process) = self.process_mut(node) else {
            return;
        };
        if process.run != run || process.due[part as usize] != now {
            return;
        }
        process.due[part as usize] = u64::MAX;
        if process.stalled.contains(&part) {
            return;
        }

        match part {
            Part::Engine => self.run_engine(node),
            Part::Log => self.run_log(node),
            Part::Apply => self.run_apply(node),
            Part::Store => self.run_store(node),
            Part::Fetch => self.run_fetch(node),
            Part::Coordinator => self.run_coordinator(node),
            Part::Transactions => self.run_transactions(node),
            Part::Watches => self.run_watches(node),
        }
    }

    fn run_engine(&mut self, node: NodeId) {
        let now = self.clock_of(node);
        let effects = self.running(node).run_engine(now);
        self.check_promises(node);
        self.node(node).disk.is_repairing = self.engine(node).is_repairing();
        let deadline = self.engine(node).deadline();
        let next = self.node(node).clock.when(deadline);
        self.wake_at(node, Part::Engine, next);
        self.carry_out(node, effects);
        self.appoint_coordinator(node);
    }

    /// A replica that starts on a new state must still know what its node's disk says that it promised.
    fn check_promises(&self, node: NodeId) {
        if !self.is_repairing(node) || self.is_copy(node) {
            return;
        }
        for (group, promised) in self.agreement.promises(node) {
            let replica = self.engine(node).replica(group);
            assert!(
                replica.is_none_or(|replica| replica.promised() >= promised),
                "a promise outlives a repair: group {group} on node {node}"
            );
        }
    }

    fn carry_out(&mut self, node: NodeId, effects: Effects) {
        let Effects {
            records,
            envelopes,
            tasks,
            replies,
            fetches,
            overdue,
        } = effects;
        if !records.is_empty() {
            self.trace(format_args!("node {node} writes {records:?}"));
            self.work += 1;
            self.fault_point(FaultPoint::Work, node);
            if records.iter().any(|(_, record)| is_upheaval(record)) {
                self.fault_point(FaultPoint::Upheaval, node);
            }
            self.running(node).records.extend(records);
            self.begin_write(node);
        }
        for (to, envelope) in envelopes {
            self.send(node, to, envelope);
        }
        for task in tasks {
            self.trace(format_args!("node {node} queues {task:?}"));
            self.check_task(node, &task);
            self.running(node).tasks.push(task);
            self.wake(node, Part::Apply);
        }
        self.answer(node, replies);
        for fetch in fetches {
            self.begin_fetch(node, fetch);
        }
        for overdue in overdue {
            self.recover_transaction(node, overdue);
        }
    }

    fn check_task(&mut self, node: NodeId, task: &Task) {
        match task {
            Task::Apply {
                group,
                slot,
                change,
                ..
            } => self.agreement.applying(node, *group, *slot, change),
            Task::Read {
                group,
                stale: false,
                reads,
                ..
            } => {
                for (ticket, _) in reads {
                    let frontier = self.running(node).tickets[ticket];
                    self.agreement.reading(node, *group, frontier);
                }
            }
            _ => {}
        }
    }

    fn begin_write(&mut self, node: NodeId) {
        let process = self.running(node);
        if process.writing == 0 && !process.records.is_empty() {
            process.writing = process.records.len();
            self.wake_after_sync(node, Part::Log);
        }
    }

    fn run_log(&mut self, node: NodeId) {
        let records = take(&mut self.running(node).writing);
        if records > 0 {
            self.make_durable(node, records);
            let records = records as u64;
            self.input(node, Input::Logged { records });
        }
        self.begin_write(node);
    }

    /// Commits the first `count` of a node's waiting records.
    pub(super) fn make_durable(&mut self, node: NodeId, count: usize) {
        let process = self.running(node);
        let records: Vec<_> = process.records.drain(..count).collect();
        process
            .log
            .commit(&records)
            .expect("memory takes every write");
        let held = process.log.held_bytes();
        self.events.mix(held);

        self.trace(format_args!("node {node} has synced {count} records"));
        for (group, record) in &records {
            if let Record::Route(_) = record {
                self.check_level(node, Level::TWO);
            }
            self.agreement.logged(node, *group, record);
        }
    }

    fn run_apply(&mut self, node: NodeId) {
        let process = self.running(node);
        let last_applied = process.tasks.iter().rev().find_map(|task| match task {
            Task::Apply { group, .. } => Some(*group),
            _ => None,
        });

        let output = process.run_apply();
        let was_idle = process.jobs.is_empty();
        process.jobs.extend(output.jobs);
        if was_idle && !process.jobs.is_empty() {
            self.wake_after_sync(node, Part::Store);
        }
        self.answer(node, output.replies);
        for report in output.reports {
            self.report(node, report);
        }
        if let Some(group) = last_applied
            && self.random.u8(..BATCHES_FOR_EACH_DIGEST) == 0
        {
            self.compare(node, group);
        }
    }

    pub(super) fn report(&mut self, node: NodeId, report: Report) {
        if !matches!(report, Report::Ran { .. }) {
            self.trace(format_args!("node {node} reports {report:?}"));
        }
        if matches!(report, Report::Opened(_) | Report::Rerouted { .. }) {
            self.fault_point(FaultPoint::Upheaval, node);
        }
        match &report {
            Report::Opened(opened) => {
                self.check_level(node, opened.level);
                self.agreement.opened(node, opened);
                self.note_opening(node, opened.route.group);
            }
            Report::Synced(groups) => {
                for &(group, slot, _) in groups {
                    self.agreement.synced(node, group, slot);
                }
            }
            Report::Level(_, level) => {
                self.reach("level: group switched");
                self.check_level(node, *level);
            }
            Report::Directory(rows) => {
                self.running(node).read_directory(rows);
                let level = self.running(node).directory.level();
                self.check_level(node, level);
            }
            Report::Declined(_) => self.reach("state: group declined"),
            Report::Removed(_) => self.reach("state: replica removed"),
            Report::Rerouted {
                child: Some(child), ..
            } => self.agreement.note_roster(node, child.group, &child.roster),
            _ => {}
        }
        self.input(node, Input::Report(report));
    }

    /// Checks a replica against any other that has been hashed at the same slot.
    pub(super) fn compare(&mut self, node: NodeId, group: GroupId) {
        if let Some((slot, digest)) = self.digest(node, group) {
            self.events.mix(digest);
            self.agreement.digested(node, group, slot, digest);
        }
    }

    pub(super) fn run_store(&mut self, node: NodeId) {
        let Some(job) = self.running(node).jobs.pop_front() else {
            return;
        };
        let done = job
            .run(&self.node(node).disk.store)
            .expect("the store runs a job");
        // Each node's merges come at times of their own, and nothing replicated may depend on them.
        if self.random.u8(..JOBS_FOR_EACH_MERGE) == 0 {
            self.node(node).disk.store.merge();
        }
        self.work += 1;
        self.running(node).done.push(done);
        self.wake(node, Part::Apply);
        if !self.running(node).jobs.is_empty() {
            self.wake_after_sync(node, Part::Store);
        }
    }

    fn wake_after_sync(&mut self, node: NodeId, part: Part) {
        let delay = self.nodes[&node].sync_delay(part, &mut self.random);
        self.wake_at(node, part, self.now() + delay);
    }
}

fn is_upheaval(record: &Record) -> bool {
    match record {
        Record::Retire(_) | Record::Paxos(Paxos::Promise(_)) => true,
        Record::Paxos(Paxos::Entry(_, entry)) => !matches!(entry.value, Value::Command(_)),
        Record::Paxos(Paxos::Chosen(_) | Paxos::Trim(_)) | Record::Route(_) => false,
    }
}

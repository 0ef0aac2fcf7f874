//! Gathers groups into writes of the store, and tells the engine when they are durable.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use skerry_router::GroupId;

use super::{Machine, Output};
use crate::job::{Part, Sizing, Work, Write, Written};
use crate::{Opened, Report, Store};

/// Smaller layers are freed on the spot.
const FREE_ELSEWHERE_BYTES: usize = 1 << 20;

/// What the store lacks, apart from what jobs are already writing.
#[derive(Default)]
pub(super) struct Plan {
    /// Groups that have applied a slot.
    pub changed: BTreeSet<GroupId>,
    /// Groups that the next write must hold. It is issued before the machine returns.
    pub urgent: BTreeMap<GroupId, Sizing>,
    /// The rest of that write.
    pub write: Write,
}

impl Plan {
    pub fn hasten(&mut self, group: GroupId) {
        self.urgent.entry(group).or_insert(Sizing::Update);
    }
}

impl<S: Store> Machine<S> {
    pub(super) fn sync_all(&mut self, requested: bool, out: &mut Output) {
        for group in mem::take(&mut self.plan.changed) {
            self.plan.hasten(group);
        }
        self.plan.write.requested = requested;
        self.sync_urgent(out);
    }

    pub(super) fn sync_urgent(&mut self, out: &mut Output) {
        let Plan { urgent, write, .. } = &mut self.plan;
        if urgent.is_empty() && write.removed.is_empty() && !write.requested {
            return;
        }

        let (urgent, mut write) = (mem::take(urgent), mem::take(write));
        let parts = urgent.into_iter();
        write.parts = parts.map(|(id, sizing)| self.part(id, sizing)).collect();
        write.log_mark = self.log_mark;
        self.issue(Work::Write(Box::new(write)), out);
    }

    /// A group's share of the job that is about to be issued.
    fn part(&mut self, id: GroupId, sizing: Sizing) -> Part {
        self.plan.changed.remove(&id);
        let group = self.groups.get_mut(id).expect("planned groups exist");

        self.waiting_bytes -= group.waiting_bytes();
        group.store_sessions();
        self.syncing_bytes += group.waiting_bytes();

        let is_new = group.opens_after == u64::MAX;
        if is_new {
            group.opens_after = self.issued_jobs + 1;
        }
        Part {
            group: id,
            area: group.area(),
            span: group.span().clone(),
            applied: group.state.applied,
            state: group.encode_row(),
            layers: group.buffer.begin_sync(),
            inherited: group.inherited.take(),
            sizing,
            opened: is_new.then(|| group.announce(&self.limits)),
        }
    }

    pub(super) fn finish_write(&mut self, written: Written, out: &mut Output) {
        self.syncs += u64::from(!written.parts.is_empty() || !written.removed.is_empty());
        out.reports.extend(written.directory.map(Report::Directory));

        let (mut synced, mut layers) = (Vec::new(), Vec::new());
        for (part, tally) in written.parts {
            let mut size = tally.size;
            if let Some(group) = self.groups.open_mut(part.group, self.finished_jobs) {
                size.history_bytes = group.state.history_bytes();
                group.size = size;
                group.buffer.end_sync(&part.layers);
                for pin in &mut group.pins {
                    pin.rows.settle(&part.layers, &written.frozen);
                }
                if tally.is_guess {
                    self.plan.hasten(part.group);
                }
            }

            match part.opened {
                Some(opened) => out.reports.push(Report::Opened(Opened { size, ..opened })),
                None => synced.push((part.group, part.applied, size)),
            }
            layers.extend(part.layers);
        }

        if written.requested || !synced.is_empty() {
            out.reports.push(Report::Synced(synced));
        }
        let removed = written.removed.into_iter();
        out.reports.extend(removed.map(Report::Removed));

        let bytes: usize = layers.iter().map(|layer| layer.bytes()).sum();
        self.syncing_bytes -= bytes;
        if bytes >= FREE_ELSEWHERE_BYTES {
            self.issue(Work::Free(layers), out);
        }
    }
}

//! The commands that a leader proposes of its own accord: sweeps, and the settings that its group must
//! take from the directory.

use std::time::Duration;

use skerry_command::history::HistorySetting;
use skerry_command::{Action, Control, Level, Ticket, Timestamp};
use skerry_paxos::Time;
use skerry_router::GroupId;
use skerry_state::{Command, Opened};

use crate::Event;
use crate::group::LocalGroup;
use crate::host::Host;

/// The longest that a leader waits before it looks at its next expiry again. The cluster's clock may
/// have jumped ahead meanwhile.
const SWEEP_RECHECK: Duration = Duration::from_secs(60);

/// All but the last two fields are as the state last reported them.
#[derive(Debug)]
pub(crate) struct Upkeep {
    /// By how much the group's time is ahead of wall time.
    pub(crate) lead: u64,
    pub(crate) history_revision: u64,
    sweep_at: Option<Timestamp>,
    sweep_not_before: Time,
    /// A command that raises `lead` has been drafted in this turn.
    pub(super) is_rewinding: bool,
}

impl Upkeep {
    pub(crate) fn new(opened: &Opened) -> Self {
        Self {
            lead: opened.lead,
            history_revision: opened.history_revision,
            sweep_at: opened.sweep_at,
            sweep_not_before: Time::default(),
            is_rewinding: false,
        }
    }

    pub(crate) fn on_sweep_at(&mut self, sweep_at: Option<Timestamp>, host: &Host) {
        self.sweep_at = sweep_at;
        self.sweep_not_before = (self.sweep_not_before).min(host.time() + host.limits.sweep_pause);
    }
}

impl LocalGroup {
    /// Adds a command to the next slot. If the group has yet to learn the cluster's lead, that goes
    /// first, or the command would judge expiry by the wrong time.
    pub(crate) fn draft(
        &mut self,
        command: &Command,
        ticket: Option<Ticket>,
        bytes: usize,
        host: &mut Host,
    ) {
        if self.must_rewind(host) && !std::mem::replace(&mut self.upkeep.is_rewinding, true) {
            let rewind = control(Control::Rewind(host.directory.lead()));
            self.writes.push(&rewind, None, 0, host);
        }
        self.writes.push(command, ticket, bytes, host);
    }

    fn must_rewind(&self, host: &Host) -> bool {
        self.upkeep.lead < host.directory.lead()
            && self.level >= Level::TWO
            && self.route.group != GroupId::DIRECTORY
    }

    /// Its namespace's setting for history, if the group has yet to take it.
    fn new_history(&self, host: &Host) -> Option<HistorySetting> {
        let setting = host
            .directory
            .namespace(self.route.span.namespace())?
            .history?;
        (setting.revision > self.upkeep.history_revision && self.level >= Level::TWO)
            .then_some(setting)
    }

    /// When this replica should next propose a sweep. Only what must age gives a group a timer.
    pub(super) fn next_sweep(&self, host: &Host) -> Option<Time> {
        if !self.leads() {
            return None;
        }
        let is_behind = self.must_rewind(host) || self.new_history(host).is_some();
        let sweep_at = is_behind.then_some(Timestamp(0)).or(self.upkeep.sweep_at)?;
        let wait = sweep_at.since(host.cluster_time()?).min(SWEEP_RECHECK);
        Some(self.upkeep.sweep_not_before.max(host.time() + wait))
    }

    pub(super) fn sweep(&mut self, host: &mut Host) {
        // Sweeps must not pile up in a group that cannot propose. But a dead coordinator's locks wait
        // for one, so a busy group does not put it off for long.
        if !self.writes.has_drafts() && (!self.replica.may_propose() || host.is_backlogged()) {
            self.upkeep.sweep_not_before = host.time() + host.limits.sweep_pause;
            return;
        }

        // The state reports on each sweep. Only if this one is lost does this wait run out.
        self.upkeep.sweep_not_before = host.time() + host.limits.paxos.longest_pause;
        if let Some(setting) = self.new_history(host) {
            self.draft(&control(Control::SetHistory(setting)), None, 0, host);
        }
        self.draft(&control(Control::Sweep), None, 0, host);
        host.events.count(Event::Swept);
    }
}

fn control(control: Control) -> Command {
    let action = Action::Control(Box::new(control));
    Command { id: None, action }
}

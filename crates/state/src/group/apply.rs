//! Applies chosen slots. Everything here must turn out the same on every replica.

use bytes::Bytes;
use skerry_command::commit::{Decide, Step};
use skerry_command::history::EventKind;
use skerry_command::{
    Action, Answer, Control, Expiry, Item, Level, Operation, Outcome, Refusal, Response, Scan,
    Ticket, Timestamp, Verb,
};
use skerry_paxos::Slot;
use skerry_router::{GroupId, Key, Roster};
use xxhash_rust::xxh3::xxh3_64;

use super::{Context, Effects, GroupState, Replicated, Sessions};
use crate::row::{self, Kind};
use crate::scope::{Changes, Scope};
use crate::slot::SlotReader;
use crate::{Change, Command, Error, Report, Result, Row, View, merge, scan};

/// The slot being applied.
pub(super) struct SlotContext<'a> {
    pub context: &'a Context<'a>,
    pub effects: &'a mut Effects,
    /// The size of its writes and outcomes so far. A few bytes of commands can make megabytes.
    pub spent: usize,
    /// The size of its outcomes alone.
    answered: usize,
    /// Whether it ran a sweep, after which the engine needs to hear of the next one.
    pub swept: bool,
}

impl GroupState {
    pub fn apply(
        &mut self,
        slot: Slot,
        change: Change,
        tickets: Vec<Option<Ticket>>,
        context: &Context<'_>,
        effects: &mut Effects,
    ) -> Result<()> {
        assert_eq!(slot, self.state.applied.next(), "slots apply in order");
        self.state.applied = slot;

        match change {
            Change::Noop => {}
            Change::Roster(roster) => self.change_roster(roster, effects),
            Change::Commands(bytes) => self.run_batch(&bytes, tickets, context, effects)?,
        }
        Ok(())
    }

    fn change_roster(&mut self, roster: Roster, effects: &mut Effects) {
        let route = &mut self.state.route;
        route.generation += u64::from(roster.version.saturating_sub(route.roster.version));
        route.roster = roster;
        effects.reports.push(Report::Rerouted {
            route: route.clone(),
            child: None,
        });
    }

    fn run_batch(
        &mut self,
        bytes: &Bytes,
        tickets: Vec<Option<Ticket>>,
        context: &Context<'_>,
        effects: &mut Effects,
    ) -> Result<()> {
        let batch = SlotReader::new(bytes).map_err(|_| self.unknown_command())?;
        let stamp = batch.stamp;
        let mut turn = SlotContext {
            context,
            effects,
            spent: 0,
            answered: 0,
            swept: false,
        };
        let state = &mut self.state;
        state.clock = state.clock.max(stamp);
        if state.sessions.age(state.clock, context.limits) {
            self.tidy_sessions(context.store, Sessions::clear)?;
        }
        self.trim_history(context)?;

        let mut tickets = tickets.into_iter();
        for read in batch {
            let (command, encoded) = read.map_err(|_| self.unknown_command())?;
            self.advance_time(stamp);
            self.run_command(command, encoded, tickets.next().flatten(), &mut turn)?;
            self.end_row_if_full(context.limits);
        }
        self.end_row(context.limits);

        let sweep_at = self.sweep_at(context.limits);
        if turn.swept || sweep_at != self.reported_sweep {
            self.reported_sweep = sweep_at;
            effects.reports.push(Report::SweepAt(self.id(), sweep_at));
        }
        Ok(())
    }

    pub(super) fn unknown_command(&self) -> Error {
        Error::UnknownCommand {
            group: self.id(),
            slot: self.state.applied,
        }
    }

    fn advance_time(&mut self, stamp: Timestamp) {
        let state = &mut self.state;
        state.time = stamp.max(Timestamp(state.time.0.saturating_add(1)));
        if state.holds.expire(state.time) {
            self.drop_ended_pins();
        }
    }

    fn run_command(
        &mut self,
        command: Command,
        encoded: &[u8],
        ticket: Option<Ticket>,
        turn: &mut SlotContext<'_>,
    ) -> Result<()> {
        if command.action.is_read_only() {
            // It leaves nothing behind but the time, so only the replica that was asked runs it.
            let now = self.state.time;
            return ticket.map_or(Ok(()), |ticket| {
                self.read(
                    ticket,
                    command.action,
                    now,
                    false,
                    turn.context,
                    turn.effects,
                )
            });
        }

        // Ownership comes before deduplication. After a split, only the owner's table can tell
        // whether a write has run, since the other half hears nothing of it.
        if let Some(key) = self.stray_key(&command.action) {
            let stray = ticket.map(|ticket| (ticket, key.clone()));
            turn.effects.strays.extend(stray);
            return Ok(());
        }

        let response = match decide_of(&command.action).map(|decide| decide.attempt) {
            // Level 1 has no place for locks. The cluster is finalized, so the group is about to switch.
            _ if self.state.level == Level::ONE && command.action.is_internal() => {
                Err(Refusal::Overloaded)
            }
            Some(attempt) => {
                let response = self.run_unless_repeat(command, encoded, turn)?;
                self.pronounce(attempt, response)
            }
            None => self.run_unless_repeat(command, encoded, turn)?,
        };
        let reply = ticket.map(|ticket| (ticket, response));
        turn.effects.replies.extend(reply);
        Ok(())
    }

    /// Runs a write unless it has run before. A refusal is not remembered, so a retry may run.
    fn run_unless_repeat(
        &mut self,
        Command { id, action }: Command,
        encoded: &[u8],
        turn: &mut SlotContext<'_>,
    ) -> Result<Response> {
        let limits = turn.context.limits;
        let Replicated { level, clock, .. } = self.state;
        let fingerprint = (level >= Level::TWO)
            .then(|| decide_of(&action).map_or_else(|| xxh3_64(encoded), |it| it.fingerprint));
        if let Some(id) = &id {
            self.load_session(id.client, turn.context.store)?;
            if let Some(response) = self.state.sessions.recall(id, fingerprint, clock, limits) {
                return Ok(response);
            }
        }
        if self.state.holds.is_holding() && !passes_hold(&action) {
            return Ok(Err(Refusal::Held));
        }
        if self.meets_lock(&action) {
            return Ok(Err(Refusal::Locked));
        }
        if turn.spent >= limits.slot_bytes_at(level) && !matches!(action, Action::Control(_)) {
            return Ok(Err(Refusal::Overloaded));
        }
        // More would crowd each other out of the sessions and the replies before they were read.
        if turn.answered >= limits.outcome_bytes
            && level >= Level::TWO
            && action.writes_and_returns_values()
        {
            return Ok(Err(Refusal::Overloaded));
        }

        self.load.note(&action);
        let response = match action {
            Action::Control(control) => self.control(*control, turn)?,
            Action::Step(step) => self.step(*step, turn)?,
            action => Ok(self.write(action, turn)?),
        };
        if let Ok(outcome) = &response {
            let size = outcome.size();
            turn.spent += size;
            turn.answered += size;
            if let Some(id) = &id {
                // A pin has put the sessions away again.
                self.load_session(id.client, turn.context.store)?;
                let sessions = &mut self.state.sessions;
                if sessions.remember(id, fingerprint, outcome.clone(), clock, limits) {
                    let shrink = |sessions: &mut Sessions| sessions.shrink(limits);
                    self.tidy_sessions(turn.context.store, shrink)?;
                }
            }
        }
        Ok(response)
    }

    fn write(&mut self, action: Action, turn: &mut SlotContext<'_>) -> Result<Outcome> {
        let time = self.state.time;
        let rows = self.buffer.over(turn.context.store);
        let mut visibility = self.visibility(time);
        let mut scope = Scope::new(&rows, &self.state.deletions, &mut visibility);

        let outcome = match action {
            Action::One(Operation {
                key,
                verb:
                    Verb::Put {
                        value,
                        expiry: expiry @ (Expiry::Never | Expiry::After(1..)),
                        check: None,
                    },
            }) => {
                // The commonest write of all reads nothing and cannot fail, so it needs no scope.
                let (version, length) = (time, value.len() as u32);
                let item = Item {
                    value,
                    version,
                    expires_at: scope.visibility.expires_at(expiry, None),
                };
                self.store_item(key, item, turn);
                return Ok(Outcome::One(Answer::Written { version, length }));
            }
            Action::One(operation) => Outcome::One(scope.operation(&operation)?),
            Action::Transaction(transaction) => scope.transaction(&transaction)?,
            Action::DeletePage(scan) => return self.delete_page(*scan, turn),
            _ => unreachable!("not a plain write"),
        };

        let changes = scope.changes;
        self.commit(changes, turn);
        Ok(outcome)
    }

    fn delete_page(&mut self, mut scan: Scan, turn: &mut SlotContext<'_>) -> Result<Outcome> {
        (scan.keys_only, scan.count_only) = (true, false);
        let time = self.state.time;
        let rows = self.buffer.over(turn.context.store);
        let most_rows = turn.context.limits.scan_rows;
        let mut visibility = self.visibility(time);
        // Where the page ends must not depend on tombstones, so it is shown none.
        let span = self.unlocked_span(&scan);
        let live = merge::writing(rows.range(scan::rows_of(&span, &scan)));
        let mut page = scan::page(live, &rows, &span, &scan, most_rows, &mut visibility)?;

        for (key, _) in std::mem::take(&mut page.items) {
            self.delete(key, turn);
        }
        Ok(Outcome::Page(Box::new(page)))
    }

    pub(super) fn commit(&mut self, changes: Changes, turn: &mut SlotContext<'_>) {
        for (key, item) in changes {
            match item {
                Some(item) => self.store_item(key, item, turn),
                None => self.delete(key, turn),
            }
        }
    }

    /// Writes a key without reading it. If it used to expire, a sweep clears up its expiry row.
    pub(super) fn store_item(&mut self, key: Key, item: Item, turn: &mut SlotContext<'_>) {
        turn.spent += key.as_bytes().len() + item.value.len();
        self.buffer.write_item(Kind::Data.of_key(&key), &item);
        self.note_event(&key, EventKind::Put, Some(&item), turn);

        if let Some(expires_at) = item.expires_at {
            let due = row::encode(&expires_at);
            self.buffer.write(Kind::Expiry.of_key(&key), Some(due));
            self.state.sweeper.expect(expires_at);
        }
        if self.id() == GroupId::DIRECTORY {
            let value = Some((item.value, item.version));
            turn.effects.directory.push(Row { key, value });
        }
    }

    pub(super) fn delete(&mut self, key: Key, turn: &mut SlotContext<'_>) {
        self.note_event(&key, EventKind::Delete, None, turn);
        self.erase(key, self.state.time, turn);
    }

    /// Deletes a key that expired at `end`.
    pub(super) fn expire(&mut self, key: Key, end: Timestamp, turn: &mut SlotContext<'_>) {
        self.note_event(&key, EventKind::Expire, None, turn);
        self.erase(key, end, turn);
    }

    /// Removes a key that was last seen just before `gone_at`.
    fn erase(&mut self, key: Key, gone_at: Timestamp, turn: &mut SlotContext<'_>) {
        turn.spent += key.as_bytes().len();
        self.buffer.write(Kind::Data.of_key(&key), None);
        if self.state.sweeper.has_rows() {
            self.buffer.write(Kind::Expiry.of_key(&key), None);
        }

        let most = turn.context.limits.deletions;
        self.state.deletions.note(&key, gone_at, most);
        if self.id() == GroupId::DIRECTORY {
            turn.effects.directory.push(Row { key, value: None });
        }
    }
}

fn decide_of(action: &Action) -> Option<&Decide> {
    let Action::Step(step) = action else {
        return None;
    };
    match &**step {
        Step::Decide(decide) => Some(decide),
        _ => None,
    }
}

/// Whether an action changes neither what the group shows nor what it owns.
fn passes_hold(action: &Action) -> bool {
    match action {
        Action::Control(control) => control_passes_hold(control),
        // A group that is held has no locks to resolve, and blocks every prepare.
        Action::Step(step) => match **step {
            Step::Decide(_) => false,
            Step::Read(_)
            | Step::Prepare(_)
            | Step::Resolve { .. }
            | Step::Inquire { .. }
            | Step::Forget { .. } => true,
        },
        _ => false,
    }
}

fn control_passes_hold(control: &Control) -> bool {
    match control {
        Control::Split { .. } | Control::Narrow(_) | Control::RaiseTime(_) => false,
        Control::Midpoint { .. }
        | Control::Pin { .. }
        | Control::Hold { .. }
        | Control::Release { .. }
        | Control::Unpin { .. }
        | Control::Hash { .. }
        | Control::Sweep
        | Control::Renew { .. }
        | Control::RaiseLevel(_)
        | Control::Rewind(_)
        | Control::Locks
        | Control::SetHistory(_) => true,
    }
}

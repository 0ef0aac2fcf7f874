//! The cluster's own writes to a group: splits, pins, holds and the like.

use std::time::Duration;

use skerry_command::{Control, Level, Outcome, Refusal, Response, Timestamp};
use skerry_paxos::Slot;
use skerry_router::{GroupId, Key, Route, Span};

use super::apply::SlotContext;
use super::{GroupState, Load};
use crate::buffer::Frozen;
use crate::{Report, Result};

/// Versions must go on rising, so a group's time stays well short of the end of its type.
const LATEST_TIME: Timestamp = Timestamp(1 << 62);
/// A child's log starts trimmed, so that nobody takes its log for the whole of its state.
const CHILD_BASE: Slot = Slot(1);

impl GroupState {
    pub(super) fn control(
        &mut self,
        control: Control,
        turn: &mut SlotContext<'_>,
    ) -> Result<Response> {
        let outcome = match control {
            Control::Split {
                generation,
                at,
                child,
            } => self.split(generation, &at, child, turn)?,
            Control::Narrow(span) => self.narrow(&span, turn),
            Control::Pin { id } => {
                self.add_pin(id, turn);
                self.own_route()
            }
            Control::Hold { id, micros } => return Ok(self.hold(id, micros, turn)),
            Control::Release { id } => Outcome::Released {
                held: self.state.holds.release(id),
            },
            Control::Unpin { id } => {
                self.state.holds.unpin(id);
                self.drop_ended_pins();
                Outcome::Done
            }
            Control::Renew { id } => self.renew_pin(id, turn),
            Control::Sweep => {
                turn.swept = true;
                self.sweep(turn)?;
                self.review_locks(turn);
                Outcome::Done
            }
            Control::RaiseTime(time) => return Ok(self.raise_time(time)),
            Control::RaiseLevel(level) if level > Level::LATEST => {
                return Err(self.unknown_command());
            }
            Control::RaiseLevel(level) => self.raise_level(level, turn),
            Control::SetHistory(setting) => {
                self.set_history(setting, turn);
                Outcome::Done
            }
            Control::Rewind(lead) => self.rewind(lead, turn),
            Control::Midpoint { .. } | Control::Hash { .. } | Control::Locks => {
                unreachable!("not a write")
            }
        };
        Ok(Ok(outcome))
    }

    fn own_route(&self) -> Outcome {
        Outcome::Routes(vec![self.state.route.clone()])
    }

    fn split(
        &mut self,
        generation: u64,
        at: &Key,
        id: GroupId,
        turn: &mut SlotContext<'_>,
    ) -> Result<Outcome> {
        let is_planned = generation == self.state.route.generation;
        let is_new = id != self.id() && id != GroupId::DIRECTORY;
        let Some((left, right)) = self.span().split(at).filter(|_| is_planned && is_new) else {
            return Ok(self.own_route());
        };
        self.end_row(turn.context.limits);
        let mut locks = self.state.locks.clone();
        locks.retain_within(&right);
        self.reroute(left);

        // The child's rows stay in the parent's buffer: it opens only once a sync has stored them.
        let mut state = self.state.clone();
        state.locks = locks;
        state.gather_sessions(&self.buffer.over(turn.context.store))?;
        state.applied = CHILD_BASE;
        state.route = Route {
            group: id,
            span: right,
            ..state.route
        };
        let mut child = Self::new(state, CHILD_BASE, self.area());
        child.pins.clone_from(&self.pins);
        if self.state.history.has_rows() {
            let rows = Frozen::new(&mut self.buffer, turn.context.store.freeze());
            child.inherited = Some((self.id(), rows));
        }

        let (route, child_route) = (self.state.route.clone(), child.state.route.clone());
        turn.effects.children.push((self.id(), child));
        turn.effects.reports.push(Report::Rerouted {
            route: route.clone(),
            child: Some(child_route.clone()),
        });
        Ok(Outcome::Routes(vec![route, child_route]))
    }

    fn narrow(&mut self, span: &Span, turn: &mut SlotContext<'_>) -> Outcome {
        let old = self.span().clone();
        let Some(kept) = old.intersection(span) else {
            return self.own_route();
        };
        if kept == old || self.id() == GroupId::DIRECTORY {
            return self.own_route();
        }

        let outside = [(old.start, kept.start.clone()), (kept.end.clone(), old.end)];
        let outside = outside.map(|(start, end)| (self.id(), Span { start, end }));
        turn.effects.abandoned.extend(outside);

        self.reroute(kept);
        turn.effects.reports.push(Report::Rerouted {
            route: self.state.route.clone(),
            child: None,
        });
        self.own_route()
    }

    fn reroute(&mut self, span: Span) {
        self.state.locks.retain_within(&span);
        self.state.route.span = span;
        self.state.route.generation += 1;
        self.load = Load::default();
    }

    fn hold(&mut self, id: u64, micros: u64, turn: &mut SlotContext<'_>) -> Response {
        // A repeat must not begin again a hold that has ended: its pin is of the first time.
        if !self.state.holds.knows_hold(id) {
            if self.state.holds.is_holding() {
                return Err(Refusal::Held);
            }
            // Part of a transaction may be applied elsewhere. 0.1.0's backup takes any outcome to mean
            // that the group is pinned, so this must be a refusal.
            if !self.state.locks.is_empty() {
                self.state.locks.drain(self.state.clock);
                return Err(Refusal::Held);
            }
            self.state.locks.end_draining();
            let deadline = self.state.time + Duration::from_micros(micros);
            self.state.holds.hold(id, deadline);
            self.add_pin(id, turn);
        }
        Ok(self.own_route())
    }

    fn review_locks(&mut self, turn: &mut SlotContext<'_>) {
        let patience = turn.context.limits.lock_patience;
        let overdue = self.state.locks.review(self.state.clock, patience);
        if !overdue.is_empty() {
            turn.effects
                .reports
                .push(Report::Overdue(self.id(), overdue));
        }
    }

    fn add_pin(&mut self, id: u64, turn: &mut SlotContext<'_>) {
        if self.state.holds.has_pin(id) {
            return;
        }
        let deadline = self.state.time + turn.context.limits.pin_lifetime;
        self.state.holds.pin(id, deadline);
        self.drop_ended_pins();

        let pin = self.pin(id, turn.context.store);
        if pin.rows.is_buffered() {
            turn.effects.pinned.push(self.id());
        }
        self.pins.push(pin);
    }

    fn renew_pin(&mut self, id: u64, turn: &SlotContext<'_>) -> Outcome {
        if !self.state.holds.has_pin(id) {
            return Outcome::NoPin;
        }
        let deadline = self.state.time + turn.context.limits.pin_lifetime;
        self.state.holds.unpin(id);
        self.state.holds.pin(id, deadline);
        self.own_route()
    }

    pub(super) fn drop_ended_pins(&mut self) {
        self.pins.retain(|pin| self.state.holds.has_pin(pin.id));
    }

    fn raise_level(&mut self, level: Level, turn: &mut SlotContext<'_>) -> Outcome {
        if self.state.level == Level::ONE && level > Level::ONE {
            self.state.sessions.begin_storing();
            self.state.sessions.count_early(self.state.clock);
        }
        self.state.level = self.state.level.max(level);
        let report = Report::Level(self.id(), self.state.level);
        turn.effects.reports.push(report);
        self.own_route()
    }

    /// Level 1 has no place for the lead, and the leader asks again once the group has switched.
    fn rewind(&mut self, lead: u64, turn: &mut SlotContext<'_>) -> Outcome {
        let state = &mut self.state;
        if state.level > Level::ONE && lead > state.rewinds.lead {
            state.rewinds.rewind(state.time, lead);
            match state.sweeper.has_rows() {
                true => state.sweeper.restart(),
                false => state.rewinds.swept(),
            }
            turn.effects.reports.push(Report::Rewound(self.id(), lead));
        }
        Outcome::Done
    }

    fn raise_time(&mut self, time: Timestamp) -> Response {
        if time > LATEST_TIME {
            return Err(Refusal::Invalid(format!(
                "the time {} leaves versions no room to rise; give one below {}",
                time.0, LATEST_TIME.0
            )));
        }
        self.state.time = self.state.time.max(time);
        if self.state.level > Level::ONE {
            self.state.history.begin_again(self.state.time);
        }
        Ok(self.own_route())
    }
}

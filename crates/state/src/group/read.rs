//! Serves the actions that change nothing.

use std::sync::atomic::Ordering::Relaxed;

use skerry_command::{Action, Control, Invalid, Outcome, Refusal, Scan, Ticket, Timestamp};

use super::{Context, Effects, Group, Pin};
use crate::buffer::Frozen;
use crate::job::Question;
use crate::scope::{Scope, Visibility};
use crate::{Report, Result, scan};

impl Group {
    pub fn read(
        &mut self,
        ticket: Ticket,
        action: Action,
        now: Timestamp,
        stale: bool,
        context: &Context<'_>,
        effects: &mut Effects,
    ) -> Result<()> {
        if let Some(key) = self.stray_key(&action) {
            effects.strays.push((ticket, key.clone()));
            return Ok(());
        }
        if let Some(refusal) = refusal(&action, context) {
            effects.replies.push((ticket, Err(refusal)));
            return Ok(());
        }
        if let Action::Control(control) = &action {
            self.read_control(ticket, control, context, effects);
            return Ok(());
        }

        self.load.note(&action);
        let mut visibility = Visibility::new(self.state.time, now);
        let outcome = self.read_keys(&action, &mut visibility, context)?;

        if visibility.ahead_of_log && !stale {
            // A later leader with a slower clock could show the key again. Once a slot has moved
            // the group's time past its expiry, none can.
            effects.reports.push(Report::NeedsLog {
                group: self.id(),
                ticket,
                action,
            });
        } else {
            context.replied.fetch_add(outcome.size(), Relaxed);
            effects.replies.push((ticket, Ok(outcome)));
        }
        Ok(())
    }

    fn read_keys(
        &self,
        action: &Action,
        visibility: &mut Visibility,
        context: &Context<'_>,
    ) -> Result<Outcome> {
        let rows = self.buffer.over(context.store);
        let mut scope = Scope::new(&rows, &self.state.deletions, visibility);
        match action {
            Action::One(operation) => scope.operation(operation).map(Outcome::One),
            Action::Transaction(transaction) => scope.transaction(transaction),
            Action::Scan(scan) => self.read_page(scan, scope.visibility, context),
            Action::DeletePage(_) | Action::Control(_) => unreachable!("not a read of keys"),
        }
    }

    fn read_page(
        &self,
        scan: &Scan,
        visibility: &mut Visibility,
        context: &Context<'_>,
    ) -> Result<Outcome> {
        let most_rows = context.limits.scan_rows;
        let page = match scan.pin.map(|id| self.find_pin(id)) {
            None => {
                let rows = self.buffer.over(context.store);
                scan::page(&rows, self.span(), scan, most_rows, visibility)?
            }
            Some(Some(pin)) => {
                let mut then = Visibility::new(pin.time, pin.time);
                scan::page(&pin.rows, self.span(), scan, most_rows, &mut then)?
            }
            Some(None) => return Ok(Outcome::NoPin),
        };
        Ok(Outcome::Page(Box::new(page)))
    }

    fn read_control(
        &mut self,
        ticket: Ticket,
        control: &Control,
        context: &Context<'_>,
        effects: &mut Effects,
    ) {
        let question = match *control {
            Control::Hash { id } => {
                let pin = self.find_pin(id).cloned();
                pin.map(Question::Hash).ok_or(Outcome::NoPin)
            }
            Control::Midpoint { by_load: true } => {
                Err(Outcome::Midpoint(self.load.midpoint(self.span())))
            }
            Control::Midpoint { by_load: false } => {
                let rows = Frozen::new(&mut self.buffer, context.store.freeze());
                Ok(Question::Midpoint(rows, self.span().clone()))
            }
            _ => unreachable!("not a read"),
        };
        match question {
            Ok(question) => effects.questions.push((ticket, question)),
            Err(outcome) => effects.replies.push((ticket, Ok(outcome))),
        }
    }

    fn find_pin(&self, id: u64) -> Option<&Pin> {
        self.pins.iter().find(|pin| pin.id == id)
    }
}

fn refusal(action: &Action, context: &Context<'_>) -> Option<Refusal> {
    if !action.is_read_only() {
        return Some(Invalid::WriteAsRead.into());
    }
    (context.replied.load(Relaxed) > context.limits.reply_bytes).then_some(Refusal::Overloaded)
}

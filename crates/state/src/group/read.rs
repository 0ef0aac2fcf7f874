//! Serves the actions that change nothing.

use std::sync::atomic::Ordering::Relaxed;

use skerry_command::history::ReadChanges;
use skerry_command::{
    Action, Control, Invalid, Outcome, Refusal, Response, Scan, Ticket, Timestamp,
};
use skerry_router::Span;

use super::history::Served;
use super::{Context, Effects, GroupState, Pin};
use crate::buffer::Frozen;
use crate::job::{PageRead, Question, page_charge};
use crate::scope::{Scope, Visibility};
use crate::{Report, Result, row, scan};

/// The most buffered edits that are copied for one page, which then ends with them.
const MOST_COPIED: usize = 8192;

impl GroupState {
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
        if !stale && self.meets_lock(&action) {
            effects.replies.push((ticket, Err(Refusal::Locked)));
            return Ok(());
        }
        if let Action::Control(control) = &action {
            self.read_control(ticket, control, now, context, effects);
            return Ok(());
        }

        if !matches!(action, Action::Changes(_)) {
            self.load.note(&action);
        }
        let mut visibility = self.visibility(now);
        let rows = self.buffer.over(context.store);
        let mut scope = Scope::new(&rows, &self.state.deletions, &mut visibility);
        let outcome = match action {
            Action::One(ref operation) => Outcome::One(scope.operation(operation)?),
            Action::Transaction(ref transaction) => scope.transaction(transaction)?,
            Action::Step(ref step) => self.read_parts(step.parts(), &rows, &mut visibility)?,
            Action::Changes(read) => return self.serve_changes(ticket, read, context, effects),
            Action::Scan(scan) => {
                match self.read_page(scan, visibility, stale, context) {
                    Ok(read) => effects.questions.push((ticket, Question::Page(read))),
                    Err(response) => effects.replies.push((ticket, response)),
                }
                return Ok(());
            }
            Action::DeletePage(_) | Action::Control(_) => unreachable!("not a read of keys"),
        };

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

    fn serve_changes(
        &self,
        ticket: Ticket,
        read: Box<ReadChanges>,
        context: &Context<'_>,
        effects: &mut Effects,
    ) -> Result<()> {
        match self.read_changes(read, context)? {
            Served::Now(outcome) => {
                context.replied.fetch_add(outcome.size(), Relaxed);
                effects.replies.push((ticket, Ok(outcome)));
            }
            Served::Later(_) if context.scanning.load(Relaxed) > context.limits.reply_bytes => {
                effects.replies.push((ticket, Err(Refusal::Overloaded)));
            }
            Served::Later(question) => {
                context.scanning.fetch_add(question.charge(), Relaxed);
                effects.questions.push((ticket, *question));
            }
        }
        Ok(())
    }

    /// Gathers what a page is read from, or else gives the response.
    fn read_page(
        &self,
        scan: Box<Scan>,
        visibility: Visibility,
        stale: bool,
        context: &Context<'_>,
    ) -> Result<PageRead, Response> {
        if context.scanning.load(Relaxed) > context.limits.reply_bytes {
            return Err(Err(Refusal::Overloaded));
        }
        let ((rows, span, copied), visibility) = match scan.pin.map(|id| self.find_pin(id)) {
            None => (self.freeze_page(&scan, stale, context), visibility),
            Some(Some(pin)) => (
                (pin.rows.clone(), self.span().clone(), 0),
                pin.visibility.clone(),
            ),
            Some(None) => return Err(Ok(Outcome::NoPin)),
        };

        let charge = page_charge(copied);
        context.scanning.fetch_add(charge, Relaxed);
        Ok(PageRead {
            group: self.id(),
            rows,
            span,
            scan,
            most_rows: context.limits.scan_rows,
            visibility,
            stale,
            charge,
        })
    }

    /// Enough rows for a page, the span that they cover, and how many edits that has copied.
    fn freeze_page(
        &self,
        scan: &Scan,
        stale: bool,
        context: &Context<'_>,
    ) -> (Frozen, Span, usize) {
        let mut span = match stale {
            true => self.span().clone(),
            false => self.unlocked_span(scan),
        };
        let (mut copied, mut matched) = (0, 0);
        let wanted = |key: &[u8], exists: bool| {
            let is_wanted = copied < MOST_COPIED && matched <= scan.limit;
            copied += usize::from(is_wanted);
            matched += u32::from(exists && scan.matches(row::storage_key(key).user_key()));
            is_wanted
        };
        let (store, range) = (context.store.freeze(), scan::rows_of(&span, scan));
        let (rows, left_out) = Frozen::start_of(&self.buffer, store, range, wanted);

        span.end = left_out.map_or(span.end, |key| row::storage_key(&key));
        (rows, span, copied)
    }

    /// The group's keys, up to the first lock that a scan would meet.
    pub(super) fn unlocked_span(&self, scan: &Scan) -> Span {
        let end = self.state.locks.first_in(scan).unwrap_or(&self.span().end);
        Span {
            start: self.span().start.clone(),
            end: end.clone(),
        }
    }

    fn read_control(
        &mut self,
        ticket: Ticket,
        control: &Control,
        now: Timestamp,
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
            Control::Locks => Err(Outcome::Locks(self.state.locks.list(now))),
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

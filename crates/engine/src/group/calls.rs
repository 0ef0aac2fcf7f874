//! Taking a request into its group, or refusing it.

use skerry_command::{Action, Invalid, Level, Mode, Refusal, Request, Ticket};
use skerry_router::{GroupId, Key, Route};
use skerry_state::Command;

use super::Groups;
use crate::Event;
use crate::group::space::Fill;
use crate::host::Host;

/// What a waiting request costs beside its keys and values.
const OVERHEAD: usize = 128;

pub(crate) fn on_call(
    host: &mut Host,
    groups: &mut Groups,
    ticket: Ticket,
    id: GroupId,
    request: Request,
) {
    let Request { mode, action } = request;
    let key = action.routing_key();

    let group = groups.get_mut(&id);
    let Some(group) = group.filter(|group| key.is_none_or(|key| group.route.span.contains(key)))
    else {
        let refusal = misdirected(host, groups, id, key);
        return host.outbox.refuse([ticket], &refusal);
    };

    let (needed, present) = (action.level(), host.directory.level());
    // A node that knows of level 2 coordinates such a transaction itself. One that does not may be behind
    // or removed, so only a leader says that the cluster is not finalized.
    if let Action::Transaction(transaction) = &action
        && let Err(invalid) = transaction.validate_one_tag()
    {
        let refusal = match group.leads() {
            false => Refusal::NotLeader {
                hint: group.leader(),
            },
            true if present.max(group.level) >= Level::TWO => Refusal::Overloaded,
            true => invalid.into(),
        };
        return host.outbox.refuse([ticket], &refusal);
    }
    if needed > present {
        let refusal = match action {
            // Only a node that has heard of the level sends this, and this one is about to hear too.
            Action::Step(_) | Action::Changes(_) => Refusal::Overloaded,
            _ => Invalid::NeedsLevel { needed, present }.into(),
        };
        return host.outbox.refuse([ticket], &refusal);
    }

    if let Some(refusal) = Fill::refusing(&action).and_then(|it| group.refusal_from(it, host)) {
        host.events.count(Event::NoRoomForWrite);
        return host.outbox.refuse([ticket], &refusal);
    }

    let size = action.size();
    let bytes = OVERHEAD + size;
    let is_queue_full = host.queue_bytes > 0 && host.queue_bytes + bytes > host.limits.queue_bytes;
    // A write waits in the queue for the backlog to clear, but a read would join the backlog.
    let is_state_behind = host.outbox.unrun_bytes >= host.limits.backlog_bytes;
    if is_queue_full || (is_state_behind && !matches!(mode, Mode::Write(_))) {
        host.events.count(Event::Overloaded);
        return host.outbox.refuse([ticket], &Refusal::Overloaded);
    }

    // Whether this replica leads is settled at the end of the turn, once for all its requests.
    match mode {
        Mode::Write(id) => {
            let is_idempotent = matches!(&action, Action::Step(step) if step.is_idempotent());
            let id = (!is_idempotent).then_some(id);
            group.draft(&Command { id, action }, Some(ticket), bytes, host);
            group.request_bytes += size as u64;
        }
        // It is no load, or a quiet watch would look like work to the balancer.
        Mode::Read if action.waits_after().is_some() => {
            group.reads.wait(ticket, action, bytes, host);
            return group.touch(host);
        }
        Mode::Read => group.reads.push(ticket, action, false, bytes, host),
        Mode::Stale => group.reads.push(ticket, action, true, bytes, host),
    }
    group.requests += 1;
    group.touch(host);
}

/// Sends a read through the log. Its slot moves the group's time past the key's expiry on every
/// replica, so the key that this read finds gone can never come back.
pub(crate) fn read_through_log(
    host: &mut Host,
    groups: &mut Groups,
    id: GroupId,
    ticket: Ticket,
    action: Action,
) {
    let Some(group) = groups.get_mut(&id) else {
        let refusal = misdirected(host, groups, id, action.routing_key());
        return host.outbox.refuse([ticket], &refusal);
    };

    let bytes = OVERHEAD + action.size();
    group.draft(&Command { id: None, action }, Some(ticket), bytes, host);
    group.touch(host);
    host.events.count(Event::ReadThroughLog);
}

/// What to tell a caller whose group is not here, or does not own its key.
pub(crate) fn misdirected(
    host: &Host,
    groups: &Groups,
    group: GroupId,
    key: Option<&Key>,
) -> Refusal {
    let directory = &host.directory;
    if key.is_some_and(|key| directory.is_dropped(key.namespace())) {
        return Refusal::NoNamespace;
    }

    let named = groups
        .get(&group)
        .map(|group| &group.route)
        .or(directory.route(group));
    let owner = key
        .and_then(|key| host.routes.find(key))
        .map(|route| Route::clone(route));
    Refusal::WrongGroup(named.cloned().into_iter().chain(owner).collect())
}

//! The right that each kind of request needs, and where.

use skerry_admin::operation::NextStep;
use skerry_command::Action;
use skerry_placement::{Directory, OperatorCommand, Postcondition};
use skerry_router::{GroupId, NamespaceId};

use super::Right;

/// A right and where it is needed. With none, any user will do.
pub type Need = Option<(Right, NamespaceId)>;

const CLUSTER: NamespaceId = NamespaceId::DIRECTORY;
pub const READ_CLUSTER: Need = Some((Right::Read, CLUSTER));
pub const ADMINISTER_CLUSTER: Need = Some((Right::Admin, CLUSTER));

/// Validation has kept all of an action's keys within the namespace of its first.
pub fn of_action(action: &Action) -> (Right, NamespaceId) {
    match action.routing_key().map(|key| key.namespace()) {
        // A control can name other groups, and the directory's rows hold the users.
        None | Some(CLUSTER) => (Right::Admin, CLUSTER),
        Some(namespace) if action.is_read_only() => (Right::Read, namespace),
        Some(namespace) => (Right::Write, namespace),
    }
}

/// An operator's request about one group needs a right only in its namespace.
pub fn in_group(directory: &Directory, right: Right, group: GroupId) -> Need {
    let route = directory.route(group);
    Some((right, route.map_or(CLUSTER, |route| route.span.namespace())))
}

pub fn in_namespace(directory: &Directory, right: Right, name: &str) -> Need {
    let namespace = directory.namespace_named(name);
    Some((right, namespace.map_or(CLUSTER, |it| it.id)))
}

pub fn of_operation(directory: &Directory, next_step: &NextStep) -> Need {
    let group = match next_step {
        NextStep::Begin(
            OperatorCommand::TransferLeader { group, .. }
            | OperatorCommand::PinLeader { group, .. }
            | OperatorCommand::UnpinLeader(group)
            | OperatorCommand::MoveReplica { group, .. }
            | OperatorCommand::Split { group, .. },
        ) => *group,
        NextStep::Begin(_) => return ADMINISTER_CLUSTER,
        NextStep::Await(effect) => match effect.postcondition {
            // It tells nothing but that an edit has arrived.
            Postcondition::Edited => return None,
            Postcondition::Led(group, _)
            | Postcondition::Moved { group, .. }
            | Postcondition::Split(group, _) => group,
            _ => return ADMINISTER_CLUSTER,
        },
    };
    in_group(directory, Right::Admin, group)
}

//! An operator who keeps changing the cluster, with no regard for faults.

use std::rc::Rc;
use std::time::Duration;

use skerry_command::{Control, Transaction};
use skerry_placement::{
    CommandStep, Directory, Measure, OperatorCommand, Order, Postcondition, plan_command,
};
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Route};

use super::workload::Family;
use super::world::World;
use super::{identity, names, scaling};
use crate::job::Job;

/// How long the operator waits for one request.
pub const PATIENCE: Duration = Duration::from_secs(1);
const MOST_NODES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Handover,
    Split,
    /// Pins, drains, weights and pauses.
    Steer,
    Move,
    Join,
    Remove,
    Wipe,
    Unmount,
    Revert,
    Namespace,
    Replicas,
    /// Starts with groups of unequal sizes, takes room from disks, and keeps the balancer running.
    Unbalance,
}

impl Operation {
    pub const ALL: [Self; 12] = [
        Self::Handover,
        Self::Split,
        Self::Steer,
        Self::Move,
        Self::Join,
        Self::Remove,
        Self::Wipe,
        Self::Unmount,
        Self::Revert,
        Self::Namespace,
        Self::Replicas,
        Self::Unbalance,
    ];

    pub fn needs_coordinator(self) -> bool {
        !matches!(self, Self::Handover | Self::Split)
    }

    fn destroys_a_disk(self) -> bool {
        matches!(self, Self::Wipe | Self::Unmount | Self::Revert)
    }
}

/// Changes the settings, and then operates until the storm ends.
pub async fn operate(world: Rc<World>, families: Rc<[Family]>) {
    let world = &*world;
    world.pause(5..50).await;
    for &(name, value) in &world.plan.settings {
        let (name, value) = (name.to_owned(), value.to_owned());
        command(world, OperatorCommand::SetSetting { name, value }).await;
    }

    if world.plan.operations.contains(&Operation::Unbalance) {
        scaling::resume_balancer(world).await;
    }

    let mut has_lowered = false;
    loop {
        world.pause(20..1_500).await;
        scaling::note_moves(world);
        if !world.stormy.get() {
            return;
        }
        // A group that is about to have fewer voters may need any of them.
        let operation = world.pick(&world.plan.operations);
        if let Some(operation) = operation.filter(|it| !(has_lowered && it.destroys_a_disk())) {
            perform(world, operation, &families, &mut has_lowered).await;
        }
    }
}

/// Creates a namespace, unless the edit fails or its outcome is lost.
pub async fn create_namespace(world: &World, name: &str, ordered: bool) -> Option<NamespaceId> {
    let create = OperatorCommand::CreateNamespace {
        name: name.to_owned(),
        ordered,
        groups: Some(1 + world.below(2) as u32),
        replicas: None,
    };
    match command(world, create).await? {
        Postcondition::Created(namespace) => Some(namespace),
        other => unreachable!("{other:?} does not follow from a creation"),
    }
}

async fn perform(
    world: &World,
    operation: Operation,
    families: &[Family],
    has_lowered: &mut bool,
) -> Option<()> {
    let routes: Vec<Route> = world.cluster().routes().into_values().collect();
    let route = world.pick(&routes)?;
    let (group, voter) = (route.group, world.pick(&route.roster.voters)?.node);
    let nodes = world.cluster().node_ids();
    let node = world.pick(&nodes)?;

    match operation {
        Operation::Handover => {
            let mut cluster = world.cluster();
            let leader = cluster.leader(group)?;
            cluster
                .order(leader, Order::Handover { group, to: voter })
                .ok()
        }
        Operation::Split => {
            let family = &families[world.below(families.len() as u64) as usize];
            let anywhere = crate::job::key(&world.below(1_000).to_string());
            let aimed = world.pick(&family.keys).filter(|_| !world.one_in(3));
            split(world, &aimed.unwrap_or(anywhere)).await
        }
        Operation::Steer => command(world, steer(world, group, voter)).await.map(drop),
        Operation::Move => {
            let mut free = nodes;
            free.retain(|&node| !route.roster.has_voter_on(node));
            let (from, to) = (voter, world.pick(&free)?);
            let moved = command(world, OperatorCommand::MoveReplica { group, from, to });
            moved.await.map(drop)
        }
        Operation::Join if nodes.len() < MOST_NODES => identity::join(world).await,
        Operation::Remove if world.cluster().outvotes(&[], Some(node)) => {
            let step = plan(world, &OperatorCommand::RemoveNode(node))?;
            world.cluster().dismissed.push(node);
            take_step(world, step).await.map(drop)
        }
        Operation::Wipe if world.cluster().can_do_without(&[node]) => {
            identity::wipe(world, node).await
        }
        Operation::Unmount => identity::unmount(world, node).await,
        Operation::Revert => identity::revert(world, node).await,
        Operation::Namespace => names::drop_or_create(world, node).await,
        Operation::Replicas => scaling::set_replicas(world, has_lowered).await,
        Operation::Unbalance => scaling::cramp(world, node).await,
        Operation::Join | Operation::Remove | Operation::Wipe => None,
    }
}

fn steer(world: &World, group: GroupId, node: NodeId) -> OperatorCommand {
    match world.below(10) {
        0 => OperatorCommand::PinLeader { group, to: node },
        1 => OperatorCommand::UnpinLeader(group),
        2 | 3 => OperatorCommand::TransferLeader { group, to: node },
        4 => OperatorCommand::Drain(node),
        5 => OperatorCommand::Undrain(node),
        6 => OperatorCommand::SetWeight(node, world.below(4) as f64),
        7 if world.one_in(2) => OperatorCommand::Rebalance(Measure::Load),
        7 => OperatorCommand::Rebalance(Measure::Count),
        _ => OperatorCommand::SetSetting {
            name: "balancer.paused".to_owned(),
            value: world.one_in(2).to_string(),
        },
    }
}

async fn split(world: &World, key: &Key) -> Option<()> {
    let group = world.cluster().route_of(key)?.group;
    let at = match key.namespace().is_hashed() {
        true => key.clone(),
        false => key.split_point(),
    };
    let at = Some(at.user_key().to_vec());
    command(world, OperatorCommand::Split { group, at })
        .await
        .map(drop)
}

/// Begins a command once, and never waits for its effect, as if it were killed.
pub async fn command(world: &World, command: OperatorCommand) -> Option<Postcondition> {
    take_step(world, plan(world, &command)?).await
}

/// Checks a command as a node would.
pub fn plan(world: &World, command: &OperatorCommand) -> Option<CommandStep> {
    let node = world.cluster().best_informed()?;
    let step = world.cluster().look(node, |it| plan_command(it, command))?;
    world.cluster().trace(format_args!(
        "the operator's {command:?} is planned as {step:?}"
    ));
    step.inspect_err(|_| world.reach("operator: command refused"))
        .ok()
}

async fn take_step(world: &World, step: CommandStep) -> Option<Postcondition> {
    // The cluster may have changed by the time that the step is taken.
    if world.stormy.get() && world.one_in(2) {
        world.pause(0..300).await;
    }
    let postcondition = match step {
        CommandStep::Edit(change, postcondition) => {
            edit(world, |_| Some((postcondition, change))).await?
        }
        CommandStep::Wait(_, change) => return edit(world, |_| Some((None, change?))).await?,
        CommandStep::Split(
            Route {
                group, generation, ..
            },
            Some(at),
        ) => {
            let child = edit(world, |directory| directory.reserve_groups(1).ok()).await?;
            world.aim_at_a_transaction().await;
            let job = Job::control(
                group,
                Control::Split {
                    generation,
                    at,
                    child,
                },
            );
            world.perform(0, job.within(PATIENCE)).await;
            return None;
        }
        other => unreachable!("{other:?} has a story of its own"),
    };
    world.cluster().postconditions.push(postcondition.clone());
    if let Postcondition::Rebalanced(_) = postcondition {
        world.reach("operator: rebalance");
    }
    Some(postcondition)
}

/// Tries one edit of the directory once.
pub async fn edit<T>(
    world: &World,
    plan: impl FnOnce(&Directory) -> Option<(T, Transaction)>,
) -> Option<T> {
    let (result, transaction) = plan(world.cluster().directory()?)?;
    let job = Job::transaction(transaction).within(PATIENCE);
    world.perform(0, job).await.succeeded().then_some(result)
}

//! A namespace that is dropped and made again under one name, and clients that know only the name.

use skerry_command::{Action, Control, Level, Mode, Request};
use skerry_placement::{Namespace, OperatorCommand};
use skerry_router::{GroupId, Key, NamespaceId, NodeId};

use super::faults::while_cut_off;
use super::operator::{PATIENCE, command, create_namespace};
use super::world::World;
use crate::Job;

const NAME: &str = "scratch";
/// A name is not free until enough nodes have heard of its drop.
const TRIES: u32 = 6;

/// Makes the namespace, drops it or replaces it. `node`, or a quorum, may miss the replacement.
pub async fn drop_or_create(world: &World, node: NodeId) -> Option<()> {
    let present = (world.cluster().directory()?.namespace_named(NAME)).map(|it| it.id);
    let present = match present {
        Some(present) => present,
        None => create_and_use(world)
            .await
            .filter(|_| world.stormy.get() && world.one_in(2))?,
    };
    let replace = async {
        drop_and_use(world, present).await?;
        create_and_use(world).await.map(drop)
    };
    match world.below(4) {
        0 => drop_and_use(world, present).await,
        1 => replace.await,
        2 => while_cut_off(world, &[node], replace).await,
        _ => while_cut_off(world, &quorum_of(world, present)?, replace).await,
    }
}

/// Nodes that could go on serving the namespace by themselves, and have few of the directory's votes.
fn quorum_of(world: &World, namespace: NamespaceId) -> Option<Vec<NodeId>> {
    let routes = world.cluster().routes();
    let directory = &routes.get(&GroupId::DIRECTORY)?.roster;
    let route = routes
        .values()
        .find(|it| it.span.namespace() == namespace)?;
    let mut nodes: Vec<NodeId> = route.roster.voters.iter().map(|it| it.node).collect();
    nodes.sort_by_key(|&node| directory.has_voter_on(node));
    nodes.truncate(nodes.len() / 2 + 1);
    Some(nodes)
}

async fn drop_and_use(world: &World, namespace: NamespaceId) -> Option<()> {
    command(world, OperatorCommand::DropNamespace(NAME.to_owned())).await?;
    put(world, namespace).await;
    Some(())
}

async fn create_and_use(world: &World) -> Option<NamespaceId> {
    let is_taken = |(old, _): (&Namespace, _)| old.name == NAME;
    let mut tries = 0..TRIES;
    let created = loop {
        tries.next()?;
        if world.cluster().directory()?.name_holders().any(is_taken) {
            world.reach("names: still taken");
        }
        match create_namespace(world, NAME, world.one_in(2)).await {
            Some(created) => break created,
            None if world.stormy.get() => world.pause(0..300).await,
            None => return None,
        }
    };
    put(world, created).await;

    // 0.1.0 does not say whether it would remember a drop.
    if world.plan.setup.level > Level::ONE {
        check_predecessors(world, created).await;
    }
    Some(created)
}

async fn put(world: &World, namespace: NamespaceId) -> bool {
    let job = Job::put(&Key::new(namespace, b"key"), "value").within(PATIENCE / 2);
    world.perform(0, job).await.is_done()
}

/// Asks each node that still gives the name to an older namespace, as a client of it would.
async fn check_predecessors(world: &World, present: NamespaceId) {
    let mut tickets = Vec::new();
    let nodes = world.cluster().up_nodes();
    for node in nodes {
        let named = world.cluster().namespace_at(node, NAME);
        let Some(old) = named.filter(|&old| old < present) else {
            continue;
        };
        world.reach("names: an old one asked for");
        let routes = world.cluster().routes_on(node);
        for route in routes.iter().filter(|it| it.span.namespace() == old) {
            let action = Action::Control(Box::new(Control::Midpoint { by_load: true }));
            let mode = Mode::Read;
            tickets.push(
                world
                    .cluster()
                    .call(node, route.group, Request { mode, action }),
            );
        }
    }

    world.pause(20..200).await;
    for ticket in tickets {
        let response = world.cluster().response(ticket).cloned();
        assert!(
            response.is_none_or(|response| response.is_err()),
            "a name is reused only once its old groups cannot serve: {ticket:?}"
        );
    }
}

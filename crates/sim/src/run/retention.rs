//! An operator who turns history on and off, and changes how much of it is kept.

use std::rc::Rc;
use std::time::Duration;

use skerry_command::history::Retention;
use skerry_placement::{OperatorCommand, Overview};
use skerry_router::NamespaceId;

use super::operator::command;
use super::plan::Clocks;
use super::world::World;
use crate::cluster::micros;

/// No run writes this much, and none lasts this long unless its clocks jump.
pub const AMPLE: Retention = Retention {
    seconds: 365 * 24 * 60 * 60,
    bytes: Retention::DEFAULT_BYTES,
};
/// How long a healed cluster may take to have every group follow a setting.
const SET_WITHIN: Duration = Duration::from_secs(30);

/// Turns history on where it is not yet. In half of the runs it then keeps changing the setting.
pub async fn tamper(world: Rc<World>, namespaces: Vec<NamespaceId>, mut off: Vec<NamespaceId>) {
    let world = &*world;
    let is_restless = world.one_in(2);
    while world.stormy.get() {
        let (namespace, retention) = match (off.pop(), world.pick(&namespaces)) {
            (Some(namespace), _) => (namespace, Some(pick(world))),
            (None, Some(namespace)) if is_restless => {
                world.pause(100..3_000).await;
                (namespace, (!world.one_in(3)).then(|| pick(world)))
            }
            _ => return,
        };
        if !set(world, namespace, retention).await {
            off.push(namespace);
            world.pause(0..500).await;
        }
    }
}

pub fn pick(world: &World) -> Retention {
    let (seconds, bytes) = (1 + world.below(2), 1 << (10 + world.below(3)));
    match world.below(4) {
        0 => Retention { seconds, ..AMPLE },
        1 => Retention { bytes, ..AMPLE },
        _ => AMPLE,
    }
}

/// Has a healed cluster keep all of a namespace's history from now on.
pub async fn demand(world: &World, namespace: NamespaceId) {
    let deadline = world.now() + micros(SET_WITHIN);
    while !set(world, namespace, Some(AMPLE)).await {
        assert!(world.now() < deadline, "a healed cluster turns history on");
        world.pause(10..300).await;
    }
}

/// Tries once, and says whether history is then known to be on in every group.
pub async fn set(world: &World, id: NamespaceId, retention: Option<Retention>) -> bool {
    let name = (world.cluster().directory()).and_then(|it| Some(it.namespace(id)?.name.clone()));
    let Some(namespace) = name else {
        return false;
    };
    match retention {
        None => world.events.borrow_mut().turning_off(id, world.now()),
        Some(AMPLE) if world.plan.clocks != Clocks::Wild => {}
        Some(_) => world.events.borrow_mut().tightening(id, world.now()),
    }
    let set = OperatorCommand::SetHistory {
        namespace,
        retention,
    };
    let Some(postcondition) = command(world, set).await.filter(|_| retention.is_some()) else {
        return false;
    };

    for _ in 0..5 {
        world.pause(20..400).await;
        let is_met = |it: Overview| postcondition.remaining(it) == Ok(None);
        let node = world.cluster().best_informed();
        if node.and_then(|node| world.cluster().look(node, is_met)) == Some(true) {
            world.events.borrow_mut().turned_on(id, world.now());
            return true;
        }
    }
    false
}

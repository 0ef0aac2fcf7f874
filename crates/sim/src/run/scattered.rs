//! The last reads of the families that have several tags, and what a recovery excuses in them.
//!
//! A recovery may lose a decision, and so undo a write to a key that is still locked, even in a
//! group that lost nothing. Every other key outside the lost spans is held to the whole history.

use std::rc::Rc;
use std::time::Duration;

use skerry_router::{Key, Span};

use super::calm::PROGRESS_WITHIN;
use super::user::User;
use super::workload::Family;
use super::world::World;
use crate::cluster::micros;
use crate::job::Job;

/// Long enough for a lock to be freed, if its home serves.
const FREED_WITHIN: Duration = Duration::from_secs(2);
/// Each step of a transaction may run out of time in its turn.
const ANSWERED_WITHIN: Duration = Duration::from_secs(40);

/// Before a recovery, notes the keys that cannot be read.
pub async fn find_stranded(world: &Rc<World>, families: &Rc<[Family]>) {
    // A transaction that is still trying could lock a key after it has been read.
    let deadline = world.now() + micros(ANSWERED_WITHIN);
    let nodes = world.cluster().up_nodes();
    while nodes.iter().any(|&it| world.cluster().is_coordinating(it)) {
        assert!(world.now() < deadline, "a coordinator answers its callers");
        world.sleep(Duration::from_millis(50)).await;
    }

    for (number, family) in families.iter().enumerate() {
        for key in (family.keys.iter()).filter(|_| family.application.spans_tags()) {
            let (actor, families, key) = (Rc::clone(world), Rc::clone(families), key.clone());
            world.spawn(async move {
                let family = &families[number];
                let get = Job::get(&key).within(FREED_WITHIN);
                if !auditor(&actor, family).record(get).await.is_done() {
                    family.stranded.borrow_mut().insert(key);
                }
            });
        }
    }
    world.await_the_others().await;
}

/// Reads at one moment all the keys that no recovery can have changed. The rest need only be served.
pub async fn read_at_last(world: &World, family: &Family, lost: &[Span]) {
    let is_lost = |key: &Key| lost.iter().any(|span| span.contains(key));
    let is_excused = |key: &Key| is_lost(key) || family.stranded.borrow().contains(key);
    let (excused, intact): (Vec<Key>, Vec<Key>) = family.keys.iter().cloned().partition(is_excused);

    for key in &excused {
        let ending = world
            .perform(0, Job::get(key).within(PROGRESS_WITHIN))
            .await;
        assert!(
            ending.is_done(),
            "a healed cluster serves {key:?}: {ending:?}"
        );
        if !is_lost(key) {
            world.reach("recovery: lock stranded");
        }
    }
    if intact.is_empty() {
        return;
    }
    if !excused.is_empty() {
        world.reach("recovery: key checked");
    }

    // A node may not have heard yet that the cluster is finalized.
    let deadline = world.now() + micros(PROGRESS_WITHIN);
    loop {
        let read = Job::get_all(&intact).within(PROGRESS_WITHIN);
        let ending = auditor(world, family).record(read).await;
        if ending.is_done() {
            return;
        }
        assert!(
            world.now() < deadline,
            "a healed cluster serves {intact:?}: {ending:?}"
        );
        world.pause(10..300).await;
    }
}

fn auditor<'a>(world: &'a World, family: &'a Family) -> User<'a> {
    User {
        world,
        client: 0,
        family,
    }
}

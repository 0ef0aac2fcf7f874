//! One seeded run: a storm of work, faults and operations, then a calm in which all is checked.

mod backup;
mod calm;
mod coverage;
mod disaster;
mod faults;
mod identity;
mod journal;
mod leases;
mod mixed;
mod names;
mod operator;
mod paths;
mod plan;
mod restore;
mod retention;
mod rewind;
mod scaling;
mod scattered;
mod tolerance;
mod upgrade;
mod user;
mod watchers;
mod workload;
mod world;

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use skerry_command::Level;
use skerry_router::{Key, NamespaceId, Span};

use self::backup::{Contents, Sequence};
pub use self::coverage::Coverage;
use self::plan::{Clocks, Plan};
use self::workload::{Application, Family};
use self::world::World;
use crate::cluster::Cluster;

/// What a run that passed did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    /// The same for the same seed, and otherwise not.
    pub fingerprint: u64,
    /// How much time it simulated.
    pub simulated: Duration,
    /// The paths that it reached.
    pub coverage: Coverage,
}

impl Summary {
    fn add(&mut self, other: Self) {
        self.fingerprint ^= other.fingerprint;
        self.simulated += other.simulated;
        self.coverage.add(other.coverage.counts());
    }
}

/// Runs one seed. With `trace`, prints the plan and everything that happens.
///
/// # Panics
///
/// If a promise is broken, with its name.
pub fn run(seed: u64, trace: bool) -> Summary {
    let mut random = Rng::with_seed(seed);
    let mut plan = Plan::pick(random.u64(..), &mut random);
    plan.setup.trace |= trace;

    let sequence = Rc::new(Sequence::default());
    let first = |world| story(world, Rc::clone(&sequence));
    let mut summary = play(plan.clone(), random.fork(), first);

    if let Some(backup) = sequence.backup.take().filter(|_| plan.restore) {
        summary.add(play(plan, random, |world| {
            story_of_a_restore(world, backup)
        }));
    } else if plan.rewind {
        (plan.clocks, plan.disaster) = (Clocks::Honest, false);
        summary.add(play(plan, random, story_of_a_rewind));
    }
    summary
}

/// Tells a story on a new cluster, and checks how it ends.
fn play<S>(plan: Plan, random: Rng, story: impl FnOnce(Rc<World>) -> S) -> Summary
where
    S: Future<Output = ()> + 'static,
{
    let cluster = Cluster::new(plan.setup.clone());
    cluster.trace(format_args!("{plan:?}"));

    let world = World::new(plan, cluster, random);
    world.spawn(story(Rc::clone(&world)));
    world.run();

    let deletions = world.plan.setup.state.deletions;
    if let Err(violation) = world.history.borrow().check(deletions) {
        panic!("{violation}");
    }
    let cluster = &mut *world.cluster();
    calm::demand_rest(cluster, world.plan.setup.coordinator);

    let mut coverage = Coverage::default();
    coverage.add(cluster.reached());
    Summary {
        fingerprint: cluster.fingerprint(),
        simulated: Duration::from_micros(cluster.now()),
        coverage,
    }
}

async fn story(world: Rc<World>, sequence: Rc<Sequence>) {
    let families = families(&world).await;
    scaling::load_ballast(&world).await;
    let watchers = watchers::begin(&world, &families).await;
    begin_work(&world, &families, &sequence);
    let lost = weather_the_storm(&world, &families).await;

    tolerance::demand_set_clocks(&world).await;
    calm::read_everything(&world, &families, &lost).await;
    if leases::outlive(&world, &families).await {
        calm::read_everything(&world, &families, &lost).await;
    }

    let is_whole = (lost.iter()).all(|span| span.namespace() != NamespaceId::DEFAULT);
    if world.plan.backups && is_whole {
        let finished = backup::scan(&world, sequence.acknowledged.get()).await;
        assert!(finished, "a healed cluster serves a scan");
    }
    watchers.finish(&world, &lost).await;
}

async fn story_of_a_restore(world: Rc<World>, backup: Contents) {
    let backup = Rc::new(backup);
    world.spawn(restore::restore(Rc::clone(&world), Rc::clone(&backup)));

    // The operator splits groups at a family's key.
    let key = backup.items.first().map(|(key, _)| key.clone());
    let family = Family::new(Application::Register, key.unwrap_or(crate::key("")));
    weather_the_storm(&world, &Rc::from([family])).await;
    restore::check(&world, &backup).await;
}

async fn story_of_a_rewind(world: Rc<World>) {
    let canaries = rewind::run_ahead(&world).await;
    world.spawn(rewind::reset_in_the_storm(
        Rc::clone(&world),
        Rc::clone(&canaries),
    ));

    let family = Family::new(Application::Register, canaries[1].key.clone());
    weather_the_storm(&world, &Rc::from([family])).await;
    rewind::check(&world, &canaries).await;
}

/// From the first fault until the cluster is healed and every actor has finished. Gives the spans
/// that may have lost writes.
async fn weather_the_storm(world: &Rc<World>, families: &Rc<[Family]>) -> Vec<Span> {
    begin_storm(world, families);
    world.sleep(world.plan.storm).await;
    if world.plan.disaster {
        world.aim_at_a_transaction().await;
    }
    world.stormy.set(false);
    if world.plan.disaster {
        disaster::strike(world);
    }

    calm::heal_some(world);
    calm::demand_progress(world).await;
    calm::heal_the_rest(world);
    world.await_the_others().await;

    upgrade::upgrade_the_rest(world);
    if world.has_lost_nodes.get() {
        scattered::find_stranded(world, families).await;
    }
    let lost = disaster::recover(world).await;
    upgrade::complete(world).await;
    lost
}

async fn families(world: &World) -> Rc<[Family]> {
    let mut namespaces = [NamespaceId::DEFAULT; 2];
    if world.plan.ordered {
        world.sleep(Duration::from_millis(200)).await;
        let created = operator::create_namespace(world, "ordered", true).await;
        namespaces[1] = created.expect("a healthy cluster creates a namespace");
    }

    let family = |(number, &application): (usize, &Application)| {
        let name = match application.spans_tags() {
            true => format!("{}-{number}/", world.below(1_000)),
            false => format!("{{{}-{number}}}", world.below(1_000)),
        };
        Family::new(
            application,
            Key::new(namespaces[number % 2], name.as_bytes()),
        )
    };
    world
        .plan
        .applications
        .iter()
        .enumerate()
        .map(family)
        .collect()
}

fn begin_work(world: &Rc<World>, families: &Rc<[Family]>, sequence: &Rc<Sequence>) {
    let plan = &world.plan;
    let mut cluster = world.cluster();
    let clients: Vec<usize> = (1..plan.clients)
        .map(|_| cluster.add_client())
        .chain([0])
        .collect();

    for user in 0..plan.users {
        world.spawn(workload::work(
            Rc::clone(world),
            clients[user % clients.len()],
            Rc::clone(families),
        ));
    }
    if plan.backups {
        world.spawn(backup::count(Rc::clone(world), Rc::clone(sequence)));
        world.spawn(backup::audit(
            Rc::clone(world),
            Rc::clone(sequence),
            Rc::clone(families),
        ));
    }
}

fn begin_storm(world: &Rc<World>, families: &Rc<[Family]>) {
    let plan = &world.plan;
    let mut cluster = world.cluster();
    cluster.set_network_faults(plan.network_faults);
    for node in cluster.node_ids() {
        cluster.set_sync_time(node, Some(plan.sync_time));
    }

    if plan.setup.level < Level::LATEST {
        world.spawn(upgrade::roll(Rc::clone(world)));
    }
    world.spawn(operator::operate(Rc::clone(world), Rc::clone(families)));
    world.spawn(faults::strike(Rc::clone(world)));
    world.spawn(faults::tamper_with_clocks(Rc::clone(world)));
}

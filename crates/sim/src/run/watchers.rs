//! Watchers that come and go, dawdle, and resume from their tokens at any node.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use skerry_command::history::{Event, EventKind};
use skerry_command::{Action, Item, Level, Outcome, Scan};
use skerry_router::{Key, NamespaceId, Span};
use skerry_watch::{Batch, WatchError};

use super::retention;
use super::workload::Family;
use super::world::World;
use crate::check::Trail;
use crate::cluster::{Watch, micros};
use crate::job::Job;

/// How long a healed cluster may take to bring a watcher up to date. It covers a read that times out.
const CAUGHT_UP_WITHIN: Duration = Duration::from_secs(30);

/// The watchers of a run.
#[derive(Default)]
pub struct Watchers {
    namespaces: Vec<NamespaceId>,
    storm_ends: u64,
    /// From the end of the storm until the cluster is whole, they keep their watches and take nothing.
    resting: Rc<RefCell<Vec<Watcher>>>,
}

struct Watcher {
    trail: Trail,
    /// Its watch, and when that was opened.
    watch: Option<(Watch, u64)>,
}

/// Starts the watchers, and the operator of their history. The storm must begin next.
pub async fn begin(world: &Rc<World>, families: &Rc<[Family]>) -> Watchers {
    let mut watchers = Watchers::default();
    if world.plan.watchers == 0 {
        return watchers;
    }
    let namespaces = BTreeSet::from_iter(families.iter().map(|it| it.key.namespace()));
    watchers.namespaces.extend(namespaces);

    let mut off = watchers.namespaces.clone();
    if world.plan.setup.level > Level::ONE && !world.one_in(4) {
        world.sleep(Duration::from_millis(200)).await;
        for namespace in std::mem::take(&mut off) {
            let is_on = retention::set(world, namespace, Some(retention::pick(world))).await;
            off.extend((!is_on).then_some(namespace));
        }
    }
    let namespaces = watchers.namespaces.clone();
    world.spawn(retention::tamper(Rc::clone(world), namespaces, off));

    for _ in 0..world.plan.watchers {
        let (actor, families) = (Rc::clone(world), Rc::clone(families));
        let resting = Rc::clone(&watchers.resting);
        world.spawn(async move {
            let watcher = watch(&actor, &families).await;
            resting.borrow_mut().push(watcher);
        });
    }
    watchers.storm_ends = world.now() + micros(world.plan.storm);
    watchers
}

impl Watchers {
    /// Has each watcher catch up with a healed cluster, and checks all that any has seen.
    pub async fn finish(self, world: &World, lost: &[Span]) {
        world.events.borrow_mut().lose(lost, self.storm_ends);
        let mut watchers = self.resting.take();
        for &namespace in &self.namespaces {
            retention::demand(world, namespace).await;
        }

        let deadline = world.now() + micros(CAUGHT_UP_WITHIN);
        while !watchers.is_empty() {
            for _ in 0..4 {
                watchers.iter_mut().for_each(|it| while it.step(world) {});
                world.pause(5..100).await;
            }
            let store = self.read_store(world).await;
            watchers.retain_mut(|watcher| {
                while watcher.step(world) {}
                let Err(violation) = watcher.check_complete(world, &store) else {
                    world.reach("watch: caught up in the calm");
                    watcher.turn_to(world, watcher.trail.clone());
                    return false;
                };
                assert!(world.now() < deadline, "{violation}");
                true
            });
        }
        if let Err(violation) = world.events.borrow().check() {
            panic!("{violation}");
        }
    }

    async fn read_store(&self, world: &World) -> BTreeMap<Key, Item> {
        let mut store = BTreeMap::new();
        for &namespace in &self.namespaces {
            let mut scan = Scan::of_span(Span::of_namespace(namespace));
            loop {
                let job = Job::new(Action::Scan(Box::new(scan.clone())));
                let ending = world.perform(0, job).await;
                let Some(Outcome::Page(page)) = ending.outcome() else {
                    panic!("a healed cluster serves a scan: {ending:?}");
                };
                store.extend(page.items.iter().cloned());
                match &page.resume {
                    Some(key) => scan.span.start = key.clone(),
                    None => break,
                }
            }
        }
        store
    }
}

/// Watches until the storm ends.
async fn watch(world: &World, families: &[Family]) -> Watcher {
    world.pause(0..1_000).await;
    let mut watcher = Watcher {
        trail: Trail::new(pick_keys(world, families), world.one_in(2), world.now()),
        watch: None,
    };
    let longest_pause = world.pick(&[10, 40, 400, 3_000]).unwrap_or_default();
    let restlessness = world.pick(&[500, 3_000, 60_000]).unwrap_or_default();
    while world.stormy.get() {
        let has_batch = watcher.step(world);
        let pause = match watcher.watch {
            Some(_) if has_batch && world.one_in(2) => continue,
            Some(_) => world.a_while(2..longest_pause),
            None => world.a_while(10..300),
        };
        world.sleep(pause).await;
        if world.below(restlessness) < pause.as_millis() as u64 {
            watcher.change_course(world, families);
        }
    }
    watcher
}

/// A key, a prefix, a range or a whole namespace.
fn pick_keys(world: &World, families: &[Family]) -> Scan {
    let mut named = Vec::from_iter(families.iter().flat_map(|it| &it.keys));
    let key = world.pick(&named).expect("a family has a key");
    let (namespace, name) = (key.namespace(), key.user_key());
    named.retain(|it| it.namespace() == namespace);
    let other = world.pick(&named).unwrap_or(key).user_key();

    let part = &name[..name.len() - world.below(name.len() as u64) as usize / 2];
    match world.below(6) {
        0 => Scan::of_key(key.clone()),
        1 => Scan::new(namespace, part, b"", None),
        2 if name != other => Scan::new(namespace, b"", name.min(other), Some(name.max(other))),
        2 => Scan::new(namespace, b"", name, None),
        _ => Scan::new(namespace, b"", b"", None),
    }
}

impl Watcher {
    /// Opens a watch if it has none, or else takes a batch. Says whether there was one.
    fn step(&mut self, world: &World) -> bool {
        let Some((watch, since)) = self.watch else {
            self.open(world);
            return false;
        };
        let taken = world.cluster().take_batch(watch);
        match taken {
            None => return false,
            Some(Ok(batch)) => {
                count_paths(world, &batch);
                self.trail.batches.push((world.now(), batch));
                return true;
            }
            Some(Err(WatchError::Unavailable(_))) => {
                world.reach("watch: unavailable");
                self.close(world);
            }
            Some(Err(error)) => {
                world.reach(match error {
                    WatchError::Trimmed => "watch: trimmed",
                    WatchError::Interrupted => "watch: interrupted",
                    WatchError::Recovered => "watch: recovered",
                    WatchError::NoHistory => "watch: no history",
                    _ => panic!("a watch ends only for its cause: {error:?}"),
                });
                // Only this error can pass, and the token must not work once it has.
                let keeps_token = error == WatchError::NoHistory && world.one_in(2);
                (world.events.borrow_mut()).fail(&self.trail, since..world.now(), error);
                let afresh = Trail::new(self.trail.keys.clone(), !world.one_in(4), world.now());
                match keeps_token {
                    true => self.close(world),
                    false => self.turn_to(world, afresh),
                }
            }
        }
        false
    }

    fn open(&mut self, world: &World) {
        let mut cluster = world.cluster();
        let mut nodes = cluster.up_nodes();
        // Watchers that share a node share its feeds, and compete for its memory.
        nodes.truncate(if world.one_in(2) { 1 } else { nodes.len() });
        let Some(node) = world.pick(&nodes) else {
            return;
        };
        let (keys, start) = (self.trail.keys.clone(), self.trail.start());
        cluster.trace(format_args!("node {node} is asked for {keys:?} {start:?}"));
        match cluster.watch(node, keys, &start) {
            Ok(watch) => {
                cluster.trace(format_args!("{watch:?} is open"));
                self.watch = Some((watch, cluster.now()));
                if (self.trail.batches.last()).is_some_and(|(_, it)| it.is_listing) {
                    cluster.reach("watch: resumed while listing");
                }
            }
            Err(WatchError::TooMany(most)) if cluster.watch_stats(node).watchers >= most => {
                cluster.reach("watch: too many");
            }
            Err(WatchError::Unavailable(_)) => {}
            Err(error) => panic!("a watch ends only for its cause: {error:?}"),
        }
    }

    fn close(&mut self, world: &World) {
        if let Some((watch, _)) = self.watch.take() {
            world.cluster().close_watch(watch);
        }
    }

    fn turn_to(&mut self, world: &World, trail: Trail) {
        self.close(world);
        let left = std::mem::replace(&mut self.trail, trail);
        world.events.borrow_mut().leave(left);
    }

    /// Moves to another node, goes back to an older token, or turns to other keys.
    fn change_course(&mut self, world: &World, families: &[Family]) {
        let mut trail = self.trail.clone();
        let mut watched = Vec::from_iter(families.iter().flat_map(|it| &it.keys));
        watched.retain(|key| trail.watches(key));
        match (world.below(8), world.pick(&watched)) {
            (0, _) => trail = Trail::new(pick_keys(world, families), world.one_in(2), world.now()),
            (1, Some(key)) if !trail.batches.is_empty() => {
                trail.narrow(Scan::of_key(key.clone()));
                world.reach("watch: resumed for fewer keys");
            }
            (2..=4, _) if trail.batches.len() > 1 => {
                let kept = 1 + world.below(trail.batches.len() as u64 - 1);
                trail.batches.truncate(kept as usize);
                world.reach("watch: resumed from an older token");
            }
            _ => return self.close(world),
        }
        self.turn_to(world, trail);
    }

    fn check_complete(&self, world: &World, store: &BTreeMap<Key, Item>) -> Result<(), String> {
        self.trail.check_replay(store)?;
        world.events.borrow().check_complete(&self.trail)
    }
}

fn count_paths(world: &World, batch: &Batch) {
    let bytes: usize = batch.events.iter().map(Event::size).sum();
    if bytes == 0 {
        world.reach("watch: progress");
    } else if bytes >= world.plan.setup.watches.watcher_bytes {
        world.reach("watch: outbox full");
    }
    for event in &batch.events {
        world.reach(match event.kind {
            EventKind::Put => "watch: put",
            EventKind::Delete => "watch: deletion",
            EventKind::Expire => "watch: expiry",
        });
    }
}

//! A client that writes 1, 2, 3, … to keys in different groups, and the backups and scans that
//! must find no gap in them.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use skerry_command::cut::Holding;
use skerry_command::{Action, Control, Outcome, Scan};
use skerry_router::{Key, NamespaceId, Route, Span};

use super::world::World;
use crate::job::{Ending, Job, key, number};

const PREFIX: &str = "sequence/";
const PATIENCE: Duration = Duration::from_secs(2);

/// The highest number whose write has been acknowledged.
pub type Acknowledged = Rc<Cell<i64>>;

/// Writes each number only once the one before it is acknowledged.
pub async fn count(world: Rc<World>, acknowledged: Acknowledged) {
    while world.stormy.get() {
        let next = (acknowledged.get() + 1).to_string();
        let job = Job::put(&key(&format!("{PREFIX}{next}")), &next).within(PATIENCE);
        if world.perform(0, job).await.is_done() {
            acknowledged.set(acknowledged.get() + 1);
        }
        if world.one_in(3) {
            world.pause(0..world.plan.longest_lull).await;
        }
    }
}

/// Takes backups and scans until the storm ends.
pub async fn audit(world: Rc<World>, acknowledged: Acknowledged) {
    while world.stormy.get() {
        world.pause(100..3_000).await;
        if world.one_in(3) {
            scan(&world, acknowledged.get()).await;
            continue;
        }

        let before = acknowledged.get();
        let Some(numbers) = back_up(&world).await else {
            world.reach("backup: given up");
            continue;
        };
        let whole = numbers.iter().copied().eq(1..=numbers.len() as i64);
        assert!(
            whole && numbers.len() as i64 >= before,
            "a backup holds a prefix, of at least {before}, with no gap: {numbers:?}"
        );
        world.reach("backup: taken");
    }
}

/// Walks the live keys, which must include every number up to `before`. Says whether it finished.
pub async fn scan(world: &World, before: i64) -> bool {
    let mut numbers = BTreeSet::new();
    let span = Span::of_namespace(NamespaceId::DEFAULT);
    if walk(world, span, None, &mut numbers).await.is_none() {
        return false;
    }
    let skipped = (1..=before).find(|number| !numbers.contains(number));
    assert_eq!(skipped, None, "a scan skips no key");
    world.reach("workload: scan");
    true
}

async fn back_up(world: &World) -> Option<BTreeSet<i64>> {
    let (id, micros) = (
        world.below(u64::MAX),
        world.a_while(50..1_500).as_micros() as u64,
    );
    let mut routes: Vec<Route> = world.cluster().routes().into_values().collect();
    routes.retain(|route| route.span.namespace() == NamespaceId::DEFAULT);

    let mut holding = Holding::new([NamespaceId::DEFAULT]);
    for route in &routes {
        if let Ending::Done(outcome) = control(world, route, Control::Hold { id, micros }).await {
            holding.held(route.group, &outcome);
        }
        dawdle(world).await;
    }
    let mut releasing = holding.close();
    for route in &routes {
        if let Ending::Done(outcome) = control(world, route, Control::Release { id }).await {
            releasing.released(route.group, &outcome);
        }
        dawdle(world).await;
    }

    let mut numbers = BTreeSet::new();
    for route in releasing.judge().ok()? {
        walk(world, route.span.clone(), Some(id), &mut numbers).await?;
        control(world, &route, Control::Unpin { id }).await;
    }
    Some(numbers)
}

async fn dawdle(world: &World) {
    world
        .pause(0..if world.one_in(20) { 2_000 } else { 30 })
        .await;
}

async fn control(world: &World, route: &Route, control: Control) -> Ending {
    let job = Job::control(route.group, control).within(PATIENCE);
    world.perform(0, job).await
}

async fn walk(
    world: &World,
    mut span: Span,
    pin: Option<u64>,
    numbers: &mut BTreeSet<i64>,
) -> Option<()> {
    let mut last = Key::default();
    loop {
        let scan = Scan {
            span: span.clone(),
            prefix: Bytes::from_static(PREFIX.as_bytes()),
            from: Bytes::new(),
            to: None,
            limit: 3 + world.below(40) as u32,
            keys_only: false,
            count_only: false,
            pin,
        };
        let job = Job::new(Action::Scan(Box::new(scan))).within(PATIENCE);
        let Ending::Done(Outcome::Page(page)) = world.perform(0, job).await else {
            return None;
        };

        for (key, item) in page.items {
            assert!(key > last, "a scan repeats no key: {key:?} after {last:?}");
            numbers.extend(number(&item.value));
            last = key;
        }
        match page.resume {
            Some(resume) => span.start = resume,
            None => return Some(()),
        }
    }
}

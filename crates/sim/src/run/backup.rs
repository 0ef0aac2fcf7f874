//! A client that writes 1, 2, 3, … to keys in different groups, and the backups and scans that
//! must find no gap in them. A backup's journals go into the history, as one read.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use skerry_command::cut::Holding;
use skerry_command::{Action, Control, Item, Outcome, Page, Scan, Timestamp};
use skerry_router::{Key, NamespaceId, Route, Span};

use super::workload::{Application, Family};
use super::world::World;
use crate::check::{Episode, Shape, Window};
use crate::job::{Ending, Job, key, number};

const PREFIX: &str = "sequence/";
const PATIENCE: Duration = Duration::from_secs(2);

/// How far the client has counted, and the last backup of it.
#[derive(Default)]
pub struct Sequence {
    /// The highest number whose write has been acknowledged.
    pub acknowledged: Cell<i64>,
    pub backup: RefCell<Option<Contents>>,
}

/// The sequence's keys, as a backup or a scan found them.
#[derive(Default)]
pub struct Contents {
    pub items: Vec<(Key, Item)>,
    /// The latest time of any group that was read.
    pub time: Timestamp,
}

impl Contents {
    fn numbers(&self) -> BTreeSet<i64> {
        let values = self.items.iter().map(|(_, item)| &item.value);
        values.filter_map(|value| number(value)).collect()
    }
}

/// Writes each number only once the one before it is acknowledged.
pub async fn count(world: Rc<World>, sequence: Rc<Sequence>) {
    let acknowledged = &sequence.acknowledged;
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
pub async fn audit(world: Rc<World>, sequence: Rc<Sequence>, families: Rc<[Family]>) {
    let acknowledged = &sequence.acknowledged;
    while world.stormy.get() {
        world.pause(100..3_000).await;
        if world.one_in(3) {
            scan(&world, acknowledged.get()).await;
            continue;
        }

        world.aim_at_a_transaction().await;
        let before = acknowledged.get();
        let Some(backup) = back_up(&world, &families).await else {
            world.reach("backup: given up");
            continue;
        };
        let numbers = backup.numbers();
        let whole = numbers.iter().copied().eq(1..=numbers.len() as i64);
        assert!(
            whole && numbers.len() as i64 >= before,
            "a backup holds a prefix, of at least {before}, with no gap: {numbers:?}"
        );
        world.reach("backup: taken");
        sequence.backup.replace(Some(backup));
    }
}

/// Walks the live keys, which must include every number up to `before`. Says whether it finished.
pub async fn scan(world: &World, before: i64) -> bool {
    let Some(live) = read_live(world).await else {
        return false;
    };
    let numbers = live.numbers();
    let skipped = (1..=before).find(|number| !numbers.contains(number));
    assert_eq!(skipped, None, "a scan skips no key");
    world.reach("workload: scan");
    true
}

/// Walks the live keys.
pub async fn read_live(world: &World) -> Option<Contents> {
    let (mut found, span) = (
        Contents::default(),
        Span::of_namespace(NamespaceId::DEFAULT),
    );
    walk(world, span, PREFIX.as_bytes(), None, &mut found).await?;
    Some(found)
}

async fn back_up(world: &World, families: &[Family]) -> Option<Contents> {
    let began = world.now();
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

    let (routes, cut) = (releasing.judge().ok()?, began..world.now());
    for family in families {
        if family.application == Application::Journal
            && family.key.namespace() == NamespaceId::DEFAULT
        {
            record_journal(world, family, id, cut.clone()).await?;
        }
    }

    let mut found = Contents::default();
    for route in routes {
        walk(
            world,
            route.span.clone(),
            PREFIX.as_bytes(),
            Some(id),
            &mut found,
        )
        .await?;
        control(world, &route, Control::Unpin { id }).await;
    }
    Some(found)
}

/// Adds what a backup holds of a journal to the history, as a page that was read during the `cut`.
async fn record_journal(world: &World, family: &Family, pin: u64, cut: Range<u64>) -> Option<()> {
    let (prefix, mut found) = (family.key.user_key(), Contents::default());
    let scan = Scan {
        pin: Some(pin),
        ..Scan::new(NamespaceId::DEFAULT, prefix, b"", None)
    };
    walk(world, scan.span.clone(), prefix, scan.pin, &mut found).await?;

    let page = Page {
        items: found.items,
        ..Page::default()
    };
    if page.items.len() > 1 {
        world.reach("backup: journal held");
    }
    let episode = Episode {
        began: cut.start,
        ended: cut.end,
        job: Job::new(Action::Scan(Box::new(scan))),
        ending: Ending::Done(Outcome::Page(Box::new(page))),
        window: Window::ANY,
    };
    (world.history.borrow_mut()).record(&family.key, Shape::Journal, episode);
    Some(())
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
    prefix: &[u8],
    pin: Option<u64>,
    found: &mut Contents,
) -> Option<()> {
    let mut last = Key::default();
    loop {
        let scan = Scan {
            span: span.clone(),
            prefix: Bytes::copy_from_slice(prefix),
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
            last = key.clone();
            found.items.push((key, item));
        }
        found.time = found.time.max(page.time);
        match page.resume {
            Some(resume) => span.start = resume,
            None => return Some(()),
        }
    }
}

//! What goes wrong. Each fault is a short story that ends by itself, and any number overlap.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use skerry_command::{Action, Control, Mode, Request};
use skerry_paxos::Message;
use skerry_router::{GroupId, NodeId};

use super::plan::{Clocks, LONGEST_FAULT};
use super::world::World;
use crate::cluster::{FaultPoint, InTransit, Interception, Part, Room};
use crate::job::Job;

const SECOND: i64 = 1_000_000;
const YEAR: i64 = 365 * 24 * 3_600 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Crash,
    /// A crash so brief that the node's peers may not notice.
    Bounce,
    Blackout,
    Terminate,
    Freeze,
    Isolation,
    /// An isolation that the others notice at once, and so replace a leader that still serves.
    Ouster,
    Partition,
    /// Random links fail, each in one direction.
    BadLinks,
    /// A node loses some of its accepts and then dies, which leaves holes and disagreeing logs.
    Sputter,
    /// One kind of message is lost everywhere.
    Censor,
    LinkReset,
    LostReplies,
    SlowDisk,
    HungLog,
    HungState,
    /// A node's transactions stand still, and then go on where they were.
    HungTransactions,
    /// Some disks fill, each by its own amount.
    FullDisks,
    SlowMerges,
    /// A node finds its state damaged, and repairs it if it can.
    DamagedState,
}

impl Fault {
    pub const ALL: [Self; 20] = [
        Self::Crash,
        Self::Bounce,
        Self::Blackout,
        Self::Terminate,
        Self::Freeze,
        Self::Isolation,
        Self::Ouster,
        Self::Partition,
        Self::BadLinks,
        Self::Sputter,
        Self::Censor,
        Self::LinkReset,
        Self::LostReplies,
        Self::SlowDisk,
        Self::HungLog,
        Self::HungState,
        Self::HungTransactions,
        Self::FullDisks,
        Self::SlowMerges,
        Self::DamagedState,
    ];
}

/// Starts faults until the storm ends.
pub async fn strike(world: Rc<World>) {
    loop {
        world.pause(0..world.plan.longest_calm).await;
        // At a random instant most groups are idle, and a fault would hit nothing.
        let fault_point = if world.plan.spans_tags() && world.one_in(2) {
            FaultPoint::Step
        } else if world.one_in(2) {
            FaultPoint::Work
        } else {
            FaultPoint::Upheaval
        };
        let actor = world
            .await_cue(fault_point, world.a_while(100..1_000))
            .await;
        if fault_point != FaultPoint::Step || world.one_in(2) {
            world.pause(0..4).await;
        }
        if !world.stormy.get() {
            return;
        }

        let involved = actor.filter(|&node| world.cluster().is_up(node) && !world.one_in(3));
        let up = world.cluster().up_nodes();
        if let Some(node) = involved.or_else(|| world.pick(&up))
            && let Some(fault) = world.pick(&world.plan.faults)
        {
            world.spawn(happen(Rc::clone(&world), fault, node));
        }
    }
}

/// Sets the clocks a little apart, and then tampers with those that the plan allows.
pub async fn tamper_with_clocks(world: Rc<World>) {
    let either_way = |most: i64| world.below(2 * most as u64) as i64 - most;
    let nodes = world.cluster().node_ids();
    for &node in &nodes {
        world.cluster().jump_clock(node, either_way(10_000));
        world.cluster().drift_clock(node, either_way(200));
    }

    while world.stormy.get() {
        let jump = world
            .pick(&[SECOND / 2, 10 * SECOND, 3_600 * SECOND, YEAR])
            .unwrap_or(0);
        let nodes = world.cluster().node_ids();
        match (world.plan.clocks, world.pick(&nodes)) {
            (Clocks::OneLiar, _) if nodes.contains(&NodeId(1)) => {
                world.cluster().jump_clock(NodeId(1), jump);
            }
            (Clocks::Wild, Some(node)) if world.one_in(2) => {
                world.cluster().jump_clock(node, either_way(jump));
            }
            (Clocks::Wild, Some(node)) => world.cluster().drift_clock(node, either_way(200_000)),
            _ => return,
        }
        world.pause(100..6_000).await;
    }
}

async fn happen(world: Rc<World>, fault: Fault, node: NodeId) {
    let world = &*world;
    if !world.stormy.get() || !world.cluster().is_up(node) {
        return;
    }
    let nodes = world.cluster().node_ids();
    let others: Vec<NodeId> = nodes
        .iter()
        .copied()
        .filter(|&other| other != node)
        .collect();

    match fault {
        Fault::Crash => outage(world, &[node], LONGEST_FAULT).await,
        Fault::Bounce => outage(world, &[node], 20).await,
        Fault::Blackout => outage(world, &nodes, 500).await,
        Fault::Terminate => {
            world.cluster().stop(node);
            world.pause(0..400).await;
            outage(world, &[node], 1_000).await;
        }
        Fault::DamagedState => damage_state(world, node).await,
        Fault::Freeze => stall(world, node, &Part::ALL).await,
        Fault::HungLog => stall(world, node, &[Part::Log]).await,
        Fault::HungTransactions => stall(world, node, &[Part::Transactions]).await,
        Fault::HungState => {
            let part = world.pick(&[Part::Apply, Part::Store, Part::Fetch]);
            stall(world, node, part.as_slice()).await;
        }
        Fault::Isolation => cut(world, both_ways(&[node], &others)).await,
        Fault::Ouster => oust(world, node, &others).await,
        Fault::Partition => {
            let (near, far): (Vec<_>, Vec<_>) = others.iter().partition(|_| world.one_in(2));
            cut(world, both_ways(&[&near[..], &[node]].concat(), &far)).await;
        }
        Fault::BadLinks => {
            let mut links = both_ways(&[node], &others);
            links.extend(
                both_ways(&others, &others)
                    .into_iter()
                    .filter(|_| world.one_in(4)),
            );
            links.retain(|(from, to)| from != to && world.one_in(2));
            cut(world, links).await;
        }
        Fault::Sputter => sputter(world, node).await,
        Fault::Censor => censor(world).await,
        Fault::LinkReset => {
            for other in others.into_iter().filter(|_| !world.one_in(3)) {
                world.cluster().reset_link(node, other);
            }
        }
        Fault::LostReplies => {
            world.cluster().lose_replies(node, true);
            world.pause(5..1_500).await;
            world.cluster().lose_replies(node, false);
        }
        Fault::FullDisks => fill_disks(world, node, &others).await,
        Fault::SlowMerges => slow_merges(world, node).await,
        Fault::SlowDisk => slow_disk(world, node).await,
    }
}

async fn outage(world: &World, nodes: &[NodeId], longest: u64) {
    for &node in nodes {
        let (mut cluster, is_silent) = (world.cluster(), world.one_in(2));
        if !world.stormy.get() || !cluster.is_up(node) {
            continue;
        }
        cluster.tear_writes(node);
        match is_silent {
            true => cluster.cut_power(node),
            false => cluster.crash(node),
        }
    }
    for &node in nodes {
        world.pause(0..longest).await;
        let mut cluster = world.cluster();
        if world.stormy.get() && cluster.node_ids().contains(&node) && !cluster.is_up(node) {
            cluster.restart(node);
        }
    }
}

async fn stall(world: &World, node: NodeId, parts: &[Part]) {
    world.cluster().stall(node, parts);
    world.pause(10..LONGEST_FAULT).await;
    world.cluster().resume(node);
}

/// Ends with a read at the old leader, as from a client that is cut off with it.
async fn oust(world: &World, node: NodeId, others: &[NodeId]) {
    let links = both_ways(&[node], others);
    for &(from, to) in &links {
        world.cluster().cut(from, to);
    }
    // What the node has already sent would make it look alive again.
    world.pause(6..10).await;
    for &other in others {
        world.cluster().notice_disconnection(other, node);
    }

    let mut groups: Vec<GroupId> = world.cluster().routes().into_keys().collect();
    groups.retain(|&group| world.cluster().leads(node, group));
    if let Some(group) = world.pick(&groups) {
        world.pause(50..200).await;
        let client = world.cluster().add_client();
        let write = Job::control(group, Control::Unpin { id: 0 }).within(world.a_while(20..200));
        if world.perform(client, write).await.is_done() && world.cluster().is_up(node) {
            let (mode, action) = (
                Mode::Read,
                Action::Control(Box::new(Control::Midpoint { by_load: false })),
            );
            world.cluster().call(node, group, Request { mode, action });
        }
    }
    mend_later(world, links).await;
}

async fn sputter(world: &World, node: NodeId) {
    let salt = world.below(u64::MAX);
    let rule = world.cluster().intercept(Interception::Drop, move |sent| {
        let Message::Accept { slot, .. } = sent.message else {
            return false;
        };
        let coin = |of: u64| Rng::with_seed(salt ^ of).bool();
        sent.from == node && (coin(slot.0) || coin(slot.0 ^ u64::from(sent.to.0) << 32))
    });
    world.pause(20..1_000).await;
    world.cluster().lift(rule);
    outage(world, &[node], LONGEST_FAULT).await;
}

async fn censor(world: &World) {
    let kind = world.below(6);
    let matches = move |sent: InTransit<'_>| match sent.message {
        Message::Promise(_) => kind == 0,
        Message::Accepted { .. } => kind == 1,
        Message::Announce { .. } => kind == 2,
        Message::Values { .. } | Message::Trimmed { .. } => kind == 3,
        Message::Confirmed { .. } => kind == 4,
        Message::TakeOver(_) => kind == 5,
        _ => false,
    };
    let interception = if world.one_in(2) {
        Interception::Drop
    } else {
        Interception::Hold
    };
    let rule = world.cluster().intercept(interception, matches);
    world.pause(20..LONGEST_FAULT / 2).await;
    world.cluster().lift(rule);
}

async fn slow_disk(world: &World, node: NodeId) {
    world
        .cluster()
        .set_sync_time(node, Some(world.a_while(30..300)));
    world.pause(200..LONGEST_FAULT).await;
    if world.cluster().node_ids().contains(&node) {
        world
            .cluster()
            .set_sync_time(node, Some(world.plan.sync_time));
    }
}

/// A node that may not repair itself yet is started again as it is, and has not met the damage so far.
async fn damage_state(world: &World, node: NodeId) {
    // A node that is damaged in the middle of a repair stops for good, which is another fault.
    if world.cluster().is_repairing(node) || world.has_lost_nodes.get() {
        return;
    }
    world.cluster().tear_writes(node);
    if world.cluster().damage_state(node).is_err() {
        world.reach("repair: put off");
    }
    world.pause(0..100).await;
    let mut cluster = world.cluster();
    if world.stormy.get() && cluster.node_ids().contains(&node) && !cluster.is_up(node) {
        cluster.restart(node);
    }
}

/// A disk that is still full when the storm ends stays so while progress is demanded.
async fn fill_disks(world: &World, node: NodeId, others: &[NodeId]) {
    let mut filled = Vec::from_iter(others.iter().copied().filter(|_| world.one_in(2)));
    filled.push(node);
    for &node in &filled {
        let room = world.pick(&[Room::Little, Room::Full, Room::Exhausted, Room::Spent]);
        world.cluster().set_room(node, room.unwrap_or_default());
    }
    for node in filled {
        world.pause(10..LONGEST_FAULT / 2).await;
        if world.stormy.get() && world.cluster().node_ids().contains(&node) {
            world.cluster().set_room(node, Room::Plenty);
        }
    }
}

async fn slow_merges(world: &World, node: NodeId) {
    world.cluster().slow_merges(node, world.a_while(20..1_000));
    world.pause(200..LONGEST_FAULT).await;
    if world.cluster().node_ids().contains(&node) {
        world.cluster().slow_merges(node, Duration::ZERO);
    }
}

/// Keeps some nodes from hearing of whatever `work` does.
pub async fn while_cut_off<T>(world: &World, nodes: &[NodeId], work: impl Future<Output = T>) -> T {
    let mut others = world.cluster().node_ids();
    others.retain(|other| !nodes.contains(other));
    world.cluster().partition(nodes);
    let done = work.await;
    for (from, to) in both_ways(nodes, &others) {
        world.cluster().mend(from, to);
    }
    done
}

async fn cut(world: &World, links: Vec<(NodeId, NodeId)>) {
    let is_noticed = world.one_in(3);
    for &(from, to) in &links {
        let mut cluster = world.cluster();
        cluster.cut(from, to);
        if is_noticed {
            cluster.notice_disconnection(to, from);
        }
    }
    mend_later(world, links).await;
}

async fn mend_later(world: &World, links: Vec<(NodeId, NodeId)>) {
    world.pause(20..LONGEST_FAULT).await;
    for (from, to) in links {
        world.cluster().mend(from, to);
    }
}

fn both_ways(near: &[NodeId], far: &[NodeId]) -> Vec<(NodeId, NodeId)> {
    let links_of = |&one: &NodeId| {
        far.iter()
            .flat_map(move |&other| [(one, other), (other, one)])
    };
    near.iter().flat_map(links_of).collect()
}

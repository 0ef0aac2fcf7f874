//! Taking in the state's news, the directory's rows among it.

use skerry_placement::{Changed, Directory};
use skerry_router::{GroupId, NodeId, Route};
use skerry_state::{DirectoryRows, Report};

use crate::Event;
use crate::control::drops::Drops;
use crate::control::replicas::Replicas;
use crate::group::calls::read_through_log;
use crate::group::trim::on_synced;
use crate::host::Host;
use crate::peers::{compare_clocks, tell_groups};

pub(crate) fn on_report(host: &mut Host, replicas: &mut Replicas, report: Report) {
    match report {
        Report::Ran { tasks, time } => {
            host.outbox.ran(tasks);
            host.clock.raise_floor(host.now, time);
        }
        Report::Opened(opened) => replicas.on_opened(host, opened),
        Report::Declined(group) => replicas.on_declined(host, group),
        Report::Removed(group) => replicas.on_removed(host, group),
        Report::Rerouted { route, child } => on_rerouted(host, replicas, route, child),
        Report::Level(group, level) => {
            if let Some(group) = replicas.groups.get_mut(&group) {
                group.level = level;
                group.touch(host);
            }
        }
        Report::Rewound(group, lead) => {
            if let Some(group) = replicas.groups.get_mut(&group) {
                group.upkeep.lead = lead;
                group.touch(host);
                host.events.count(Event::Rewound);
            }
        }
        Report::History(group, revision) => {
            if let Some(group) = replicas.groups.get_mut(&group) {
                group.upkeep.history_revision = revision;
                group.touch(host);
            }
        }
        Report::Synced(groups) => on_synced(host, &mut replicas.groups, groups),
        Report::SweepAt(group, sweep_at) => {
            if let Some(group) = replicas.groups.get_mut(&group) {
                group.upkeep.on_sweep_at(sweep_at, host);
                group.touch(host);
            }
        }
        Report::Overdue(group, overdue) => {
            if replicas
                .groups
                .get(&group)
                .is_some_and(|group| group.leads())
            {
                host.outbox.effects.overdue.extend(overdue);
            }
        }
        Report::NeedsLog {
            group,
            ticket,
            action,
        } => read_through_log(host, &mut replicas.groups, group, ticket, action),
        Report::Directory(rows) => on_directory(host, replicas, rows),
    }
}

fn on_rerouted(host: &mut Host, replicas: &mut Replicas, route: Route, child: Option<Route>) {
    if let Some(child) = child {
        host.events.count(Event::Split);
        replicas.expect_child(route.group, child.group);
        host.routes.learn(child);
    }
    if let Some(group) = replicas.groups.get_mut(&route.group) {
        group.route = route.clone();
        group.log_route(host);
        group.touch(host);
    }
    replicas.learn_route(host, &route);
    replicas.retry_blocked(host);
}

fn on_directory(host: &mut Host, replicas: &mut Replicas, news: DirectoryRows) {
    let level = host.directory.level();
    if news.complete {
        host.directory = Directory::default();
    }

    // All the rows go in before any is acted on: a route may come before the news that its
    // namespace has been dropped.
    let directory = &mut host.directory;
    let changes: Vec<Changed> = news
        .rows
        .iter()
        .map(|row| {
            directory.apply(
                &row.key,
                row.value
                    .as_ref()
                    .map(|(value, version)| (&value[..], *version)),
            )
        })
        .collect();

    if host.directory.level() > level {
        replicas.groups.values().for_each(|it| it.log_route(host));
    }
    for change in changes {
        match change {
            Changed::Node(node) => on_node_changed(host, replicas, node),
            Changed::Route(group) => {
                replicas.follow_directory(host, group);
                replicas.create_if_founding(host, group);
            }
            Changed::Namespace(namespace) if host.directory.is_dropped(namespace) => {
                let inside = replicas
                    .routes()
                    .filter(|it| it.span.namespace() == namespace);
                for group in inside.map(|it| it.group).collect::<Vec<GroupId>>() {
                    replicas.follow_directory(host, group);
                }
                if !news.complete {
                    sync_drop(host, replicas);
                }
            }
            Changed::Lead => {
                compare_clocks(host, &replicas.groups);
                replicas.groups.values_mut().for_each(|it| it.touch(host));
            }
            Changed::Namespace(namespace) => {
                let inside = replicas.groups.values_mut();
                let inside =
                    inside.filter(|it| it.route.span.namespace() == namespace && it.leads());
                inside.for_each(|it| it.touch(host));
            }
            Changed::Other => {}
        }
    }
    replicas.give_up_forgotten(host);
    if news.complete {
        host.drops = Drops::stored(host.directory.time());
    }
}

fn sync_drop(host: &mut Host, replicas: &mut Replicas) {
    if let Some(directory) = replicas.groups.get(&GroupId::DIRECTORY) {
        let (slot, version) = (directory.replica.delivered(), host.directory.time());
        host.drops.applied(slot, version);
        host.budget.hasten(host.now.monotonic);
    }
}

fn on_node_changed(host: &mut Host, replicas: &mut Replicas, node: NodeId) {
    if host.directory.is_removed(node) {
        host.outbox.forget(node);
        if let Some(news) = host.liveness.forget(node) {
            tell_groups(host, &mut replicas.groups, node, news);
        }
    } else {
        host.watch(node);
    }
}

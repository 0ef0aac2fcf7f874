//! A node's report as 0.1.0 encodes it, for polls between that release and this one.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use skerry_command::{Level, Timestamp};
use skerry_placement::{Cursor, Fitness, GroupReport, Leading, NodeReport, Release, Vitals};
use skerry_router::{GroupId, NodeId, Route};

#[derive(Serialize, Deserialize)]
pub struct Report {
    node: NodeId,
    cursor: Cursor,
    fresh: bool,
    more: bool,
    fitness: Fitness,
    reaches: Vec<NodeId>,
    sync_time: Duration,
    elections: u64,
    groups: Vec<Replica>,
    gone: Vec<GroupId>,
}

#[derive(Serialize, Deserialize)]
struct Replica {
    route: Route,
    round: u64,
    leader: Option<NodeId>,
    leading: Option<Leading>,
    chosen: u64,
    /// 0.1.0 tells the operator that a recovery loses nothing up to here.
    last: u64,
    keys: u64,
    bytes: u64,
    requests: u64,
    request_bytes: u64,
}

impl From<NodeReport> for Report {
    fn from(report: NodeReport) -> Self {
        let replica = |it: GroupReport| Replica {
            route: it.route,
            round: it.round,
            leader: it.leader,
            leading: it.leading,
            chosen: it.chosen,
            last: it.chosen,
            keys: it.keys,
            bytes: it.bytes,
            requests: it.requests,
            request_bytes: it.request_bytes,
        };
        Self {
            node: report.node,
            cursor: report.cursor,
            fresh: report.fresh,
            more: report.more,
            fitness: report.fitness.at_level_one(),
            reaches: report.reaches,
            sync_time: report.sync_time,
            elections: report.elections,
            groups: report.groups.into_iter().map(replica).collect(),
            gone: report.gone,
        }
    }
}

impl From<Report> for NodeReport {
    fn from(report: Report) -> Self {
        let replica = |it: Replica| GroupReport {
            route: it.route,
            round: it.round,
            leader: it.leader,
            leading: it.leading,
            chosen: it.chosen,
            salvageable: it.chosen,
            level: Level::ONE,
            history_revision: 0,
            history_bytes: 0,
            keys: it.keys,
            bytes: it.bytes,
            requests: it.requests,
            request_bytes: it.request_bytes,
        };
        Self {
            node: report.node,
            cursor: report.cursor,
            fresh: report.fresh,
            more: report.more,
            fitness: report.fitness,
            reaches: report.reaches,
            sync_time: report.sync_time,
            elections: report.elections,
            groups: report.groups.into_iter().map(replica).collect(),
            gone: report.gone,
            release: Release::first(),
            retired: Vec::new(),
            opening: false,
            drops_synced: Timestamp::default(),
            vitals: Vitals::default(),
        }
    }
}

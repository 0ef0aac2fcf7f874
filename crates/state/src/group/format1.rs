//! A group's replicated state as 0.1.0 encodes it. A group keeps to this while it is at level 1,
//! so that nodes of both releases read its rows and snapshots, and give it the same hash.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use skerry_command::{ClientId, Level, Outcome, Timestamp};
use skerry_paxos::Slot;
use skerry_router::Route;

use super::sessions::{Entry, Session, Sessions};
use super::{Deletions, History, Holds, Locks, Replicated, Rewinds, Sweeper};

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct State {
    route: Route,
    applied: Slot,
    time: Timestamp,
    clock: Timestamp,
    clients: BTreeMap<ClientId, Client>,
    horizon: Timestamp,
    cleared: Timestamp,
    deletions: Deletions,
    sweeper: Sweeper,
    holds: Holds,
}

#[derive(Debug, Serialize, Deserialize)]
struct Client {
    finished_below: u64,
    last_sent: Timestamp,
    /// The sequence, first sending and outcome of each write.
    writes: Vec<(u64, Timestamp, Option<Outcome>)>,
}

impl From<&Replicated> for State {
    fn from(state: &Replicated) -> Self {
        assert_eq!(state.level, Level::ONE, "format 1 holds only level 1");
        let write = |entry: &Entry| (entry.sequence, entry.first_sent, entry.outcome.clone());
        let client = |session: &Session| Client {
            finished_below: session.finished_below,
            last_sent: session.last_sent,
            writes: session.entries.iter().map(write).collect(),
        };
        let clients = state.sessions.clients.iter();

        Self {
            route: state.route.clone(),
            applied: state.applied,
            time: state.time,
            clock: state.clock,
            clients: clients.map(|(&id, it)| (id, client(it))).collect(),
            horizon: state.sessions.horizon,
            cleared: state.sessions.cleared,
            deletions: state.deletions.clone(),
            sweeper: state.sweeper.clone(),
            holds: state.holds.clone(),
        }
    }
}

impl From<State> for Replicated {
    fn from(state: State) -> Self {
        let entry = |(sequence, first_sent, outcome)| Entry {
            sequence,
            first_sent,
            fingerprint: None,
            outcome,
        };
        let session = |client: Client| Session {
            finished_below: client.finished_below,
            last_sent: client.last_sent,
            entries: client.writes.into_iter().map(entry).collect(),
        };
        let clients = state.clients.into_iter();
        let mut sessions = Sessions {
            clients: clients.map(|(id, it)| (id, session(it))).collect(),
            horizon: state.horizon,
            cleared: state.cleared,
            ..Sessions::default()
        };
        sessions.bytes = sessions.measure();

        Self {
            level: Level::ONE,
            route: state.route,
            applied: state.applied,
            time: state.time,
            clock: state.clock,
            sessions,
            deletions: state.deletions,
            sweeper: state.sweeper,
            holds: state.holds,
            rewinds: Rewinds::default(),
            locks: Locks::default(),
            history: History::default(),
        }
    }
}

//! What each model covers. Within its bounds, the search is exhaustive.

use skerry_paxos::{Membership, Message, Quorums, ReplicaId, Slot};

const A: ReplicaId = ReplicaId(1);
const B: ReplicaId = ReplicaId(2);
const C: ReplicaId = ReplicaId(3);

#[derive(Clone, Debug)]
pub struct Bounds {
    pub name: &'static str,
    pub founding: Membership,
    /// Who may stand for election, once for each mention, in any order.
    pub candidates: Vec<ReplicaId>,
    /// The last slot that is proposed in.
    pub slots: Slot,
    /// One of these may restart, once, at any moment.
    pub restarts: Vec<ReplicaId>,
    /// The membership that any leader may propose.
    pub change: Option<Membership>,
    /// The most steps that it may take before its disk has caught up.
    pub disk_lag: usize,
    pub bug: Option<Bug>,
}

/// A fault in the driver, planted to show that the check can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// Records are reported as synced as soon as they are written.
    AnswersBeforeSync,
    /// A restart loses the promise.
    ForgetsPromise,
    /// Promises arrive without their accepted values.
    IgnoresAcceptedValues,
}

impl Bounds {
    pub fn garble(&self, mut message: Message) -> Message {
        if let Message::Promise(promise) = &mut message
            && self.bug == Some(Bug::IgnoresAcceptedValues)
        {
            promise.entries.clear();
        }
        message
    }
}

/// Small enough for a debug build.
pub fn one_slot() -> Bounds {
    Bounds {
        name: "one slot",
        founding: membership(0, &[A, B, C], &[]),
        candidates: vec![A, B],
        slots: Slot(1),
        restarts: vec![A, B, C],
        change: None,
        disk_lag: 1,
        bug: None,
    }
}

/// Every model, the largest first.
pub fn all() -> Vec<Bounds> {
    let two_slots = Bounds {
        slots: Slot(2),
        ..one_slot()
    };
    vec![
        Bounds {
            name: "two slots",
            disk_lag: 2,
            ..two_slots.clone()
        },
        Bounds {
            name: "demotion",
            change: Some(membership(1, &[B, C], &[A])),
            ..two_slots.clone()
        },
        Bounds {
            name: "promotion",
            founding: membership(0, &[A, B], &[C]),
            change: Some(membership(1, &[A, B, C], &[])),
            ..two_slots
        },
        Bounds {
            name: "three leaders",
            candidates: vec![A, B, C],
            ..one_slot()
        },
        Bounds {
            name: "a leader returns",
            candidates: vec![A, A, B],
            restarts: vec![A],
            disk_lag: 2,
            ..one_slot()
        },
        one_slot(),
    ]
}

fn membership(version: u32, voters: &[ReplicaId], learners: &[ReplicaId]) -> Membership {
    Membership {
        version,
        quorums: Quorums::majority(voters.iter().copied()),
        learners: learners.iter().copied().collect(),
    }
}

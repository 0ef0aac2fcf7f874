//! Between the router's words for a group's replicas and those of Paxos, which knows no nodes.

use skerry_paxos::{Membership, Quorums, ReplicaId};
use skerry_router::{Member, NodeId, Roster};

/// The id under which a replica takes part in Paxos. It names the node, so messages need no table.
pub fn replica_id(member: Member) -> ReplicaId {
    ReplicaId(u64::from(member.joined) << 32 | u64::from(member.node.0))
}

/// The inverse of [`replica_id`].
pub fn member_of(replica: ReplicaId) -> Member {
    Member {
        node: NodeId(replica.0 as u32),
        joined: (replica.0 >> 32) as u32,
    }
}

pub(crate) fn membership_of(roster: &Roster) -> Membership {
    Membership {
        version: roster.version,
        quorums: Quorums::majority(roster.voters.iter().copied().map(replica_id)),
        learners: roster.learners.iter().copied().map(replica_id).collect(),
    }
}

pub(crate) fn roster_of(membership: &Membership) -> Roster {
    let mut voters: Vec<Member> = membership.quorums.voters().map(member_of).collect();
    let mut learners: Vec<Member> = membership.learners.iter().copied().map(member_of).collect();
    voters.sort();
    learners.sort();
    Roster {
        version: membership.version,
        voters,
        learners,
    }
}

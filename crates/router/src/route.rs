//! A group's span and replicas, as its own log decides them and others copy them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Span;

/// One process with one data directory. Ids start at 1 and are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

/// One Multi-Paxos log, which owns one span. An id is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u64);

impl GroupId {
    /// The group that holds nodes, namespaces, routes, settings and users.
    pub const DIRECTORY: Self = Self(0);
}

/// A group's replica on a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Member {
    /// Where it lives.
    pub node: NodeId,
    /// The version of the roster that added it. A node that leaves a group and comes back is
    /// therefore another replica.
    pub joined: u32,
}

/// A group's replicas. No node holds two of them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Roster {
    /// Rises with each change.
    pub version: u32,
    /// The replicas whose majority decides, in order of node.
    pub voters: Vec<Member>,
    /// The replicas that only follow, in order of node.
    pub learners: Vec<Member>,
}

impl Roster {
    /// How far a recovery raises the version: past any that the lost replicas can have reached.
    pub const RECOVERY_LEAP: u32 = 1 << 16;

    /// A version that no roster reaches. A dropped group's replicas are retired up to it.
    pub const DROPPED: u32 = u32::MAX;

    /// How often the group has been recovered.
    pub fn recoveries(&self) -> u32 {
        self.version / Self::RECOVERY_LEAP
    }

    /// The first roster of a new group.
    pub fn founding(voters: &[NodeId], learners: &[NodeId]) -> Self {
        let members = |nodes: &[NodeId]| {
            let mut members: Vec<Member> = nodes
                .iter()
                .map(|&node| Member { node, joined: 0 })
                .collect();
            members.sort();
            members
        };
        Self {
            version: 0,
            voters: members(voters),
            learners: members(learners),
        }
    }

    /// The voters, then the learners.
    pub fn members(&self) -> impl Iterator<Item = Member> + '_ {
        self.voters.iter().chain(&self.learners).copied()
    }

    /// The replica on `node`, if it has one.
    pub fn member_on(&self, node: NodeId) -> Option<Member> {
        self.members().find(|member| member.node == node)
    }

    /// Whether `node` holds a voter.
    pub fn has_voter_on(&self, node: NodeId) -> bool {
        self.voters.iter().any(|voter| voter.node == node)
    }

    /// Whether `member` has left for good. One that joined after this roster has not.
    pub fn has_removed(&self, member: Member) -> bool {
        member.joined <= self.version && self.member_on(member.node) != Some(member)
    }
}

/// Which keys a group owns, and where its replicas are.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Route {
    /// The group.
    pub group: GroupId,
    /// Starts at 0, and rises with each split and each change of roster. A split gives both halves
    /// the next one, so of two routes that overlap, the higher generation is the newer.
    pub generation: u64,
    /// The keys that it owns.
    pub span: Span,
    /// Its replicas.
    pub roster: Roster,
}

impl Route {
    /// How far a recovery raises a generation, at the least: past any that the lost replicas can have
    /// reached. That holds too where it founds a lost span again.
    pub const RECOVERY_LEAP: u64 = Roster::RECOVERY_LEAP as u64;
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

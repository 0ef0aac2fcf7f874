//! Between Skerry's own types and the messages of `skerry.admin.v1`.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;

use bytes::Bytes;
use skerry_command::Level;
use skerry_command::history::Retention;
use skerry_placement::{
    Activity, BlockedMove, Bound, ClusterCondition, CompletedMove, Finding, GroupDetail,
    GroupSummary, LeaderMove, LeaderShare, Location, LostSpan, Measure, MoveKind, NamespaceSummary,
    NodeRelease, NodeState, NodeSummary, Rebalancing, RecoveryPlan, ReplicaSummary, SettingValue,
    Space, Status, Survivor, UpgradeStatus,
};
use skerry_proto::admin::v1;
use skerry_router::{GroupId, NodeId};

use crate::{
    BalancerStatus, LockList, Mismatch, Right, UserSummary, Verdict, Verification, WaitingLock,
};

/// A value that travels as an `M`.
pub trait Wire<M> {
    /// The message.
    fn encode(self) -> M;

    /// The value. What the message lacks takes protobuf's default.
    fn decode(message: M) -> Self;
}

/// Each type, what it travels as, and the way there and back.
macro_rules! scalars {
    ($($ours:ty = $theirs:ty: $encode:expr, $decode:expr;)*) => {$(
        impl Wire<$theirs> for $ours {
            fn encode(self) -> $theirs {
                let encode: fn(Self) -> $theirs = $encode;
                encode(self)
            }

            fn decode(message: $theirs) -> Self {
                let decode: fn($theirs) -> Self = $decode;
                decode(message)
            }
        }
    )*};
}

/// Each enum, and its variants. One that a later release adds is read as the first.
macro_rules! enums {
    ($($name:ident { $first:ident $(, $variant:ident)* })*) => {$(
        impl Wire<i32> for $name {
            fn encode(self) -> i32 {
                match self {
                    Self::$first => v1::$name::$first.into(),
                    $(Self::$variant => v1::$name::$variant.into(),)*
                }
            }

            fn decode(number: i32) -> Self {
                match v1::$name::try_from(number) {
                    $(Ok(v1::$name::$variant) => Self::$variant,)*
                    _ => Self::$first,
                }
            }
        }
    )*};
}

/// Each struct, its message, the fields that they share, and then those that the message renames.
macro_rules! structs {
    ($($ours:ident = $theirs:ident { $($field:ident),* $(; $($own:ident as $other:ident),*)? })*) => {$(
        impl Wire<v1::$theirs> for $ours {
            fn encode(self) -> v1::$theirs {
                let mut message = v1::$theirs::default();
                $(message.$field = self.$field.encode();)*
                $($(message.$other = self.$own.encode();)*)?
                message
            }

            fn decode(message: v1::$theirs) -> Self {
                Self {
                    $($field: Wire::decode(message.$field),)*
                    $($($own: Wire::decode(message.$other),)*)?
                }
            }
        }
    )*};
}

scalars! {
    bool = bool: |it| it, |it| it;
    u32 = u32: |it| it, |it| it;
    u64 = u64: |it| it, |it| it;
    f64 = f64: |it| it, |it| it;
    String = String: |it| it, |it| it;
    Bytes = Bytes: |it| it, |it| it;
    u16 = u32: u32::from, |it| it as u16;
    usize = u64: |it| it as u64, |it| it as usize;
    Option<NonZeroUsize> = u64: |it| it.map_or(0, |it| it.get() as u64), |it| NonZeroUsize::new(it as usize);
    NodeId = u32: |it| it.0, NodeId;
    GroupId = u64: |it| it.0, GroupId;
    Level = u32: |it| it.0, Level;
    GroupSummary = Option<v1::Group>: |it| Some(it.encode()), |it| Wire::<v1::Group>::decode(it.unwrap_or_default());
    Activity = Option<v1::BalancerActivity>: |it| Some(it.encode()), |it| Wire::<v1::BalancerActivity>::decode(it.unwrap_or_default());
}

enums! {
    NodeState { Down, Up, Draining, Removed }
    ClusterCondition { Healthy, Balanced }
    Measure { Count, Load }
    MoveKind { Replica, Leader, Split }
    Verdict { Unchecked, Differs }
    Right { Read, Write, Admin }
}

structs! {
    Status = ClusterStatus {
        healthy, problems, warnings, level, groups, leaderless, under_replicated, moving,
        unowned_spans, directory, nodes
    }
    Finding = Finding { kind, message }
    NodeSummary = Node {
        id, address, zone, state, leaders, replicas, weight, removing, unfit, requests_per_second,
        sync_us, elections, version, disk, lag
    }
    Space = Disk { size, free, mark, floor }
    Location = Location { namespace, bucket, group, leader, replicas }
    Verification = Verification { groups, problems }
    Mismatch = Mismatch { group, node, verdict, detail }
    LockList = ListLocksResponse { locks, unchecked_groups }
    WaitingLock = WaitingLock {
        namespace, group, leader, first_key, keys, age_ms, deciding_group, deciding_leader
    }
    NamespaceSummary = Namespace { name, kind, groups, replicas, keys, bytes, history }
    Retention = History { seconds, bytes }
    GroupSummary = Group {
        id, namespace, start, end, leader, replicas, learners, under_replicated, keys, bytes,
        requests_per_second, bytes_per_second, lag, pinned_to
    }
    GroupDetail = GroupDetail { summary, generation, preferred_leader, members }
    ReplicaSummary = Replica { node, role, up, caught_up, chosen }
    Rebalancing = Rebalancing { moves, before, after }
    LeaderMove = LeaderMove { group, reason; from as from_node, to as to_node }
    LeaderShare = LeaderShare { node, leaders, load }
    BalancerStatus = BalancerStatus { paused, by, node, activity }
    Activity = BalancerActivity { handovers, in_flight, queued, recent, blocked }
    CompletedMove = CompletedMove { seconds_ago, kind, group, reason; from as from_node, to as to_node }
    BlockedMove = BlockedMove { group, reason, obstacle }
    SettingValue = Setting { name, value, meaning; default as default_value }
    RecoveryPlan = RecoveryPlan { lost_nodes, spans }
    LostSpan = LostSpan { namespace, start, end, survivor }
    Survivor = Survivor { group, node, last_slot }
    UpgradeStatus = UpgradeStatus { level, can_finalize, groups_to_switch, nodes }
    NodeRelease = NodeRelease { id, version, max_level }
    UserSummary = User { name, password, rights }
}

impl<T: Wire<M>, M> Wire<Option<M>> for Option<T> {
    fn encode(self) -> Option<M> {
        self.map(T::encode)
    }

    fn decode(message: Option<M>) -> Self {
        message.map(T::decode)
    }
}

impl<T: Wire<M>, M> Wire<Vec<M>> for Vec<T> {
    fn encode(self) -> Vec<M> {
        self.into_iter().map(T::encode).collect()
    }

    fn decode(messages: Vec<M>) -> Self {
        messages.into_iter().map(T::decode).collect()
    }
}

impl<T: Wire<M>, M> Wire<HashMap<String, M>> for BTreeMap<String, T> {
    fn encode(self) -> HashMap<String, M> {
        HashMap::from_iter(self.into_iter().map(|(key, it)| (key, it.encode())))
    }

    fn decode(messages: HashMap<String, M>) -> Self {
        Self::from_iter(messages.into_iter().map(|(key, it)| (key, T::decode(it))))
    }
}

impl Wire<Option<v1::Bound>> for Bound {
    fn encode(self) -> Option<v1::Bound> {
        let at = match self {
            Self::Bucket(bucket) => Some(v1::bound::At::Bucket(bucket.into())),
            Self::Key(key) => Some(v1::bound::At::Key(key)),
            Self::End => None,
        };
        Some(v1::Bound { at })
    }

    fn decode(message: Option<v1::Bound>) -> Self {
        match message.and_then(|it| it.at) {
            Some(v1::bound::At::Bucket(bucket)) => Self::Bucket(Wire::decode(bucket)),
            Some(v1::bound::At::Key(key)) => Self::Key(key),
            None => Self::End,
        }
    }
}

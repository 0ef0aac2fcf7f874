//! Finds the oldest locks in the cluster, and what they wait for. Locks stay long when a group has
//! no quorum, so this needs none: it asks one replica of each group for what it has applied.

use std::cmp::Reverse;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use skerry_admin::{LockList, Result, WaitingLock};
use skerry_command::commit::HeldLocks;
use skerry_command::{Action, Control, Level, Outcome};
use skerry_placement::{EditError, GroupLayout, Overview};
use skerry_router::{GroupId, NamespaceId, NodeId, Route};

use super::RequestContext;

/// How many groups are asked at a time.
const AT_ONCE: usize = 1024;
/// How long a replica has to answer before the next is asked.
const PATIENCE: Duration = Duration::from_secs(1);

/// A group that may hold locks, or decide them.
struct Candidate {
    route: Route,
    namespace: String,
    leader: Option<NodeId>,
    /// The nodes that are up and have a replica, the one that knows most first.
    replicas: Vec<NodeId>,
}

impl RequestContext {
    /// The oldest locks of one namespace, or of all.
    pub async fn locks(&self, namespace: Option<&str>) -> Result<LockList> {
        let groups = self.with_overview(|it| candidates(it, namespace)).await??;

        let (mut oldest, mut unchecked_groups) = (Vec::new(), Vec::new());
        let asked = Vec::from_iter(groups.iter().map(|group| self.locks_of(group)));
        let mut answers = stream::iter(asked).buffer_unordered(AT_ONCE);
        while let Some((group, answer)) = answers.next().await {
            match answer {
                None => unchecked_groups.push(group.route.group),
                Some(locks) if locks.is_empty() => {}
                Some(locks) => {
                    oldest.extend(locks.into_iter().map(|it| (group, it)));
                    oldest.sort_by_key(|(_, it)| Reverse(it.age));
                    oldest.truncate(LockList::MOST);
                }
            }
        }

        unchecked_groups.sort_unstable();
        let locks = oldest.iter().map(|(it, held)| describe(it, held, &groups));
        Ok(LockList {
            locks: locks.collect(),
            unchecked_groups,
        })
    }

    async fn locks_of<'a>(&self, group: &'a Candidate) -> (&'a Candidate, Option<Vec<HeldLocks>>) {
        for &node in &group.replicas {
            let client = self.client();
            let client = client.with_timeout(client.timeout().min(PATIENCE));
            let list = Action::Control(Box::new(Control::Locks));
            if let Ok(Outcome::Locks(locks)) = client.run_at(group.route.group, node, list).await {
                return (group, Some(locks));
            }
        }
        (group, None)
    }
}

fn candidates(overview: Overview, name: Option<&str>) -> Result<Vec<Candidate>, EditError> {
    let (directory, layout) = (overview.directory, overview.layout);
    let find = |name: &str| {
        let known = directory.namespace_named(name).map(|it| it.id);
        known.ok_or_else(|| EditError::UnknownNamespace(name.to_owned()))
    };
    let wanted: Option<NamespaceId> = name.map(find).transpose()?;

    // There are no locks yet, and a node of 0.1.0 could not decode the question.
    let has_switched = layout.groups.iter().any(|it| it.level >= Level::TWO);
    if directory.level() < Level::TWO && !has_switched {
        return Ok(Vec::new());
    }

    let reported = layout.groups.iter().map(|it| (&it.route, Some(it)));
    let unreported = (directory.routes()).filter(|it| layout.group(it.group).is_none());
    let all = reported.chain(unreported.map(|route| (route, None)));
    let is_wanted = |route: &Route| {
        let namespace = route.span.namespace();
        route.group != GroupId::DIRECTORY
            && !directory.is_dropped(namespace)
            && wanted.is_none_or(|it| it == namespace)
    };
    let candidate = |(route, group): (&Route, Option<&GroupLayout>)| Candidate {
        route: route.clone(),
        namespace: overview.describe(&route.span).0,
        leader: group.and_then(|it| overview.leader(it)),
        replicas: group.map_or_else(Vec::new, |it| replicas(overview, it)),
    };
    Ok(all.filter(|it| is_wanted(it.0)).map(candidate).collect())
}

fn replicas(overview: Overview, group: &GroupLayout) -> Vec<NodeId> {
    let chosen = |node| Some(overview.view.replica(node, group.id())?.chosen);
    let members = group.voters().chain(group.learners());
    let mut nodes = Vec::from_iter(members.filter(|&node| overview.layout.is_up(node)));
    nodes.sort_by_key(|&node| Reverse((overview.leader(group) == Some(node), chosen(node))));
    nodes
}

fn describe(group: &Candidate, held: &HeldLocks, groups: &[Candidate]) -> WaitingLock {
    let owners = groups
        .iter()
        .filter(|it| it.route.span.contains(&held.home));
    let home = owners.max_by_key(|it| it.route.generation);
    WaitingLock {
        namespace: group.namespace.clone(),
        group: group.route.group,
        leader: group.leader,
        first_key: held.first.user_key().to_vec().into(),
        keys: held.keys,
        // A node that has heard too few clocks since it started gives no age.
        age_ms: (held.age > 0).then_some(held.age / 1000),
        deciding_group: home.map(|it| it.route.group),
        deciding_leader: home.and_then(|it| it.leader),
    }
}

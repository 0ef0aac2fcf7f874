//! Edits of namespaces: making, changing and dropping them.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use skerry_command::history::{HistorySetting, Retention};
use skerry_command::{Level, Transaction};
use skerry_router::{GroupId, NamespaceId, Route, Span};

use super::edit::BATCH;
use super::genesis::{Spread, check_counts, check_replicas};
use super::rows::{Counter, Row};
use super::{Directory, EditError, Namespace, Node, Unfinished};

const HISTORY_SECONDS: RangeInclusive<u64> = 1..=365 * 24 * 60 * 60;
/// A split copies a group's history in one sync, which the new half waits for.
const HISTORY_BYTES: RangeInclusive<u64> = 1 << 10..=256 << 20;

/// What a namespace is created with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewNamespace {
    /// Its name.
    pub name: String,
    /// Keep keys in order, rather than spread them by bucket.
    pub ordered: bool,
    /// How many groups it starts with.
    pub groups: u32,
    /// How many voters each should have.
    pub replicas: u32,
}

/// The namespaces of Redis's databases from 1 on. No user's namespace can have a colon in its name, so
/// none is ever taken for one of these.
pub const REDIS_DATABASES: [&str; 15] = [
    "redis:1", "redis:2", "redis:3", "redis:4", "redis:5", "redis:6", "redis:7", "redis:8",
    "redis:9", "redis:10", "redis:11", "redis:12", "redis:13", "redis:14", "redis:15",
];

impl Directory {
    /// Creates a namespace, and sets ids aside for its groups. The coordinator makes those.
    pub fn create_namespace(
        &self,
        new: &NewNamespace,
    ) -> Result<(NamespaceId, Transaction), EditError> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
        if !(1..=64).contains(&new.name.len()) || !new.name.bytes().all(allowed) {
            return Err(EditError::NamespaceName(new.name.clone()));
        }
        self.add_namespace(new)
    }

    /// The same, for one of the [`REDIS_DATABASES`]. If it exists, the edit changes nothing.
    pub fn create_database(
        &self,
        new: &NewNamespace,
    ) -> Result<(NamespaceId, Transaction), EditError> {
        if !REDIS_DATABASES.contains(&new.name.as_str()) {
            return Err(EditError::DatabaseName(new.name.clone()));
        }
        // 0.1.0 could not restore it from a backup.
        if self.level < Level::TWO {
            return Err(EditError::DatabaseBeforeFinalizing);
        }
        match self.namespace_named(&new.name) {
            Some(namespace) => Ok((namespace.id, self.barrier())),
            None => self.add_namespace(new),
        }
    }

    fn add_namespace(&self, new: &NewNamespace) -> Result<(NamespaceId, Transaction), EditError> {
        let groups = check_counts(new.groups, new.replicas)?;
        if self.namespace_named(&new.name).is_some() {
            return Err(EditError::DuplicateNamespace(new.name.clone()));
        }

        if self.name_holders().any(|(old, _)| old.name == new.name) {
            return Err(EditError::NameHeld(new.name.clone()));
        }

        let next = NamespaceId(self.counter(Counter::Namespace)? as u32);
        let id = NamespaceId(next.0 + u32::from(next.is_hashed() == new.ordered));
        let first = GroupId(self.counter(Counter::Group)?);
        let namespace = Namespace {
            id,
            name: new.name.clone(),
            replicas: new.replicas,
            fewest_replicas: None,
            history: None,
            dropped: false,
            unfinished: Some(Unfinished {
                first,
                groups,
                made: 0,
            }),
        };

        let mut edit = self.edit();
        edit.replace(&Row::Counter(Counter::Namespace), &(id.0 + 1));
        let after = first.0 + u64::from(groups);
        edit.replace(&Row::Counter(Counter::Group), &after);
        edit.replace(&Row::Namespace(id), &namespace);
        Ok((id, edit.finish()))
    }

    /// Makes the next batch of some unfinished namespace's groups, on `hosts`.
    pub fn continue_namespace(&self, hosts: &[&Node]) -> Option<Transaction> {
        let (namespace, unfinished) = self
            .namespaces()
            .find_map(|namespace| Some((namespace, namespace.unfinished?)))
            .filter(|_| !hosts.is_empty())?;

        let mut edit = self.edit();
        let absent = self.absent_voter(hosts, namespace.replicas);
        let hosts: Vec<&Node> = hosts.iter().copied().chain(&absent).collect();
        let spread = Spread::new(&hosts, self.routes(), self.level);
        let ids = (unfinished.first.0..).map(GroupId);
        let spans = ids.zip(Span::partition(namespace.id, unfinished.groups));
        let mut made = unfinished.made;
        let batch = spans.skip(made.into()).take(BATCH);
        for row in spread.found_all(batch, namespace.replicas as usize) {
            edit.replace(&Row::Route(row.route.group), &row);
            made += 1;
        }

        let namespace = Namespace {
            unfinished: (made < unfinished.groups).then_some(Unfinished { made, ..unfinished }),
            ..namespace.clone()
        };
        edit.replace(&Row::Namespace(namespace.id), &namespace);
        Some(edit.finish())
    }

    /// Makes no more groups for some unfinished namespace. A recovered directory may have forgotten
    /// that it made them, and a second founding would give a group two histories.
    pub(crate) fn abandon_unfinished(&self) -> Option<Transaction> {
        let namespace = self.namespaces().find(|it| it.unfinished.is_some())?;
        let finished = Namespace {
            unfinished: None,
            ..namespace.clone()
        };
        let mut edit = self.edit();
        edit.replace(&Row::Namespace(namespace.id), &finished);
        Some(edit.finish())
    }

    /// Whether `route` shows a recovery of the directory that its rows do not yet allow for.
    pub(crate) fn is_newly_recovered(&self, route: &Route) -> bool {
        let known = self.route(route.group).map(|it| it.roster.recoveries());
        route.group == GroupId::DIRECTORY && known < Some(route.roster.recoveries())
    }

    /// A member to vote beside `hosts`, if they are too few and even in number. The quorum is no
    /// larger with it, and once it is back the group can lose any one of the others.
    fn absent_voter(&self, hosts: &[&Node], replicas: u32) -> Option<Node> {
        let is_needed = hosts.len() < replicas as usize && hosts.len().is_multiple_of(2);
        let is_absent = |node: &&Node| hosts.iter().all(|host| host.id != node.id);
        let mut absent = self.nodes().filter(is_absent);
        let node = absent.find(|node| is_needed && node.is_member())?;
        // With no weight, it is not picked to lead.
        Some(Node {
            weight: 0.0,
            ..node.clone()
        })
    }

    /// Lists a namespace that a recovered directory has forgotten, so that its keys can be read or
    /// dropped. It is named `recovered-ID`, and has as many replicas as the default one.
    pub(crate) fn adopt_namespace(&self, id: NamespaceId) -> Option<Transaction> {
        let is_free = |name: &String| self.namespaces.values().all(|it| it.name != *name);
        let mut names = (0..).map(|more| format!("recovered-{}{}", id.0, "_".repeat(more)));
        let namespace = Namespace {
            id,
            name: names.find(is_free)?,
            replicas: self.namespace(NamespaceId::DEFAULT)?.replicas,
            fewest_replicas: None,
            history: None,
            dropped: false,
            unfinished: None,
        };
        let mut edit = self.edit();
        edit.replace(&Row::Namespace(id), &namespace);
        Some(edit.finish())
    }

    /// Changes how many voters a namespace's groups should have. The coordinator adds or drops them.
    pub fn set_replicas(
        &self,
        name: &str,
        replicas: u32,
    ) -> Result<(&Namespace, Transaction), EditError> {
        let namespace = self.namespace_named(name);
        let namespace = namespace.ok_or_else(|| EditError::UnknownNamespace(name.to_owned()))?;
        check_replicas(replicas)?;
        if replicas == namespace.replicas {
            return Ok((namespace, self.barrier()));
        }
        // 0.1.0 would lose `fewest_replicas`, and might give up a voter before one that is behind.
        if self.level < Level::TWO {
            return Err(EditError::NotFinalized(
                "the number of replicas cannot be changed",
            ));
        }
        let nodes = self.nodes().filter(|node| node.is_member()).count();
        if replicas > namespace.replicas && nodes < replicas as usize {
            return Err(EditError::TooManyReplicas { replicas, nodes });
        }

        let changed = Namespace {
            replicas,
            fewest_replicas: Some(namespace.fewest_replicas().min(replicas)),
            ..namespace.clone()
        };
        // As an edit of the nodes, so that it and a removal cannot each count on the same node.
        let mut edit = self.edit_nodes(&[])?;
        edit.replace(&Row::Namespace(namespace.id), &changed);
        Ok((namespace, edit.finish()))
    }

    /// Checks that a namespace may keep so much history.
    pub fn check_retention(Retention { seconds, bytes }: Retention) -> Result<(), EditError> {
        let fits = HISTORY_SECONDS.contains(&seconds) && HISTORY_BYTES.contains(&bytes);
        fits.then_some(()).ok_or(EditError::Retention)
    }

    /// Changes how much history a namespace keeps, and gives the setting's revision. The leader of each
    /// group puts it in that group's log.
    pub fn set_history(
        &self,
        name: &str,
        retention: Option<Retention>,
    ) -> Result<(NamespaceId, u64, Transaction), EditError> {
        let namespace = self.namespace_named(name);
        let namespace = namespace.ok_or_else(|| EditError::UnknownNamespace(name.to_owned()))?;
        if self.level < Level::TWO {
            return Err(EditError::NotFinalized("history cannot be set"));
        }
        retention.map_or(Ok(()), Self::check_retention)?;

        // A count would do, but a recovered directory may have forgotten a setting that groups have.
        let last = namespace.history.map_or(0, |it| it.revision);
        let revision = self.time().0.max(last + 1);
        let changed = Namespace {
            history: Some(HistorySetting {
                revision,
                retention,
            }),
            ..namespace.clone()
        };
        let mut edit = self.edit();
        edit.replace(&Row::Namespace(namespace.id), &changed);
        Ok((namespace.id, revision, edit.finish()))
    }

    /// Drops a namespace. Each node frees its data when it hears.
    pub fn drop_namespace(&self, name: &str) -> Result<(NamespaceId, Transaction), EditError> {
        let namespace = self.namespace_named(name);
        let namespace = namespace.ok_or_else(|| EditError::UnknownNamespace(name.to_owned()))?;
        if namespace.id == NamespaceId::DEFAULT {
            return Err(EditError::DefaultNamespace);
        }

        // The routes are soon deleted, and the name's release depends on the smallest quorum.
        let routes = self
            .routes()
            .filter(|it| it.span.namespace() == namespace.id);
        let voters = routes.map(|route| {
            let voters = route.roster.voters.iter();
            voters.filter(|voter| !self.is_removed(voter.node)).count() as u32
        });
        let dropped = Namespace {
            replicas: voters.fold(namespace.fewest_replicas(), u32::min),
            dropped: true,
            unfinished: None,
            ..namespace.clone()
        };
        let mut edit = self.edit();
        edit.replace(&Row::Namespace(namespace.id), &dropped);
        Ok((namespace.id, edit.finish()))
    }

    /// Frees a dropped namespace's name for another.
    pub fn release_name(&self, dropped: &Namespace) -> Transaction {
        let nameless = Namespace {
            name: String::new(),
            ..dropped.clone()
        };
        let mut edit = self.edit();
        edit.replace(&Row::Namespace(dropped.id), &nameless);
        edit.finish()
    }
}

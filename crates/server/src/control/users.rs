//! Adds and removes users, and sets their rights.

use skerry_admin::{ALL_NAMESPACES, Error, Result, Right, UserSummary};
use skerry_placement::{Directory, EditError, REDIS_DATABASES};
use skerry_tls::Holder;

use super::RequestContext;
use crate::access::{Guard, LONGEST_PASSWORD, User};

impl RequestContext {
    pub fn users(&self) -> Vec<UserSummary> {
        let directory = self.local().directory();
        let listing = |(name, _)| {
            let user = User::find(&directory, name)?;
            let named = directory.namespaces().filter_map(|namespace| {
                Some((namespace.name.clone(), *user.namespaces.get(&namespace.id)?))
            });
            let everywhere = user
                .everywhere
                .map(|right| (ALL_NAMESPACES.to_owned(), right));
            Some(UserSummary {
                name: name.to_owned(),
                password: user.password.is_some(),
                rights: named.chain(everywhere).collect(),
            })
        };
        directory.users().filter_map(listing).collect()
    }

    pub async fn add_user(
        &self,
        guard: &Guard,
        name: &str,
        password: Option<String>,
    ) -> Result<()> {
        Holder::user(name).map_err(|why| Error::Invalid(why.to_string()))?;
        let hash = match password {
            None => None,
            Some(password) if (1..=LONGEST_PASSWORD).contains(&password.len()) => {
                Some(guard.hash_password(password).await)
            }
            Some(_) => {
                let limit = format!("give a password of 1 to {LONGEST_PASSWORD} bytes");
                return Err(Error::Invalid(limit));
            }
        };

        let added = |_: &Directory, user: Option<User>| {
            let mut user = user.unwrap_or_default();
            user.password = hash.clone().or(user.password);
            Ok(Some(user))
        };
        self.change_user(name, added).await
    }

    pub async fn remove_user(&self, name: &str) -> Result<()> {
        let removed = |_: &Directory, user: Option<User>| existing(name, user).map(|_| None);
        self.change_user(name, removed).await
    }

    pub async fn grant(&self, name: &str, namespace: &str, right: Option<Right>) -> Result<()> {
        // A right names a namespace by its id, and a user with no other right could never make it.
        if right.is_some() && REDIS_DATABASES.contains(&namespace) {
            self.catch_up().await?;
            let directory = self.local().directory();
            existing(name, User::find(&directory, name))?;
            if directory.namespace_named(namespace).is_none() {
                self.create_database(namespace).await?;
            }
        }
        let granted = |directory: &Directory, user: Option<User>| {
            let mut user = existing(name, user)?;
            if namespace == ALL_NAMESPACES {
                user.everywhere = right;
                return Ok(Some(user));
            }

            let found = directory.namespace_named(namespace);
            let id = found
                .ok_or_else(|| EditError::UnknownNamespace(namespace.to_owned()))?
                .id;
            user.namespaces
                .retain(|&it, _| it != id && !directory.is_dropped(it));
            user.namespaces.extend(right.map(|right| (id, right)));
            Ok(Some(user))
        };
        self.change_user(name, granted).await
    }

    /// Replaces or removes a user, and waits until every node that answers goes by the change.
    async fn change_user(
        &self,
        name: &str,
        change: impl Fn(&Directory, Option<User>) -> Result<Option<User>>,
    ) -> Result<()> {
        self.catch_up().await?;
        let plan = |directory: &Directory| {
            let user = change(directory, User::find(directory, name))?;
            Ok(((), Some(directory.set_user(name, user.map(|it| it.row())))))
        };
        let ((), version) = self.edit(plan).await?;
        let nodes = self.local().directory().node_ids().collect();
        self.wait_for_nodes(version, nodes).await;
        Ok(())
    }
}

fn existing(name: &str, user: Option<User>) -> Result<User> {
    user.ok_or_else(|| {
        Error::Invalid(format!(
            "there is no user {name:?}; `skerry user list` lists them, and `skerry user add` makes one"
        ))
    })
}

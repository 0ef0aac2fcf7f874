//! `skerry user`, as a node carries it out.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use skerry_placement::Directory;
use skerry_router::NamespaceId;
use skerry_tls::Holder;
use tonic::{Request, Response, Status};

use super::login::LONGEST_PASSWORD;
use super::user::User;
use super::{Caller, Right};
use crate::json::{decode, encode};
use crate::proto::Payload;
use crate::proto::users_server::{Users, UsersServer};
use crate::{EditFailure, Node};

/// What an administrator can ask about users. Each is answered with the list of them.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UserRequest {
    /// Changes nothing.
    List,
    /// Makes a user with no rights. One that exists keeps its rights.
    Add {
        /// Its name.
        name: String,
        /// Its new password. Without one, it keeps any that it has.
        password: Option<String>,
    },
    /// Ends a user's password, certificates and rights.
    Remove {
        /// Its name.
        name: String,
    },
    /// Sets a user's right in one place.
    Grant {
        /// Its name.
        name: String,
        /// The namespace, or `None` for all of them and the cluster itself.
        namespace: Option<String>,
        /// The right, or `None` to take it away.
        right: Option<Right>,
    },
}

/// A user, without its secrets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserListing {
    /// Its name.
    pub name: String,
    /// Whether it has a password.
    pub password: bool,
    /// Its right in each namespace, where `*` stands for all of them.
    pub rights: BTreeMap<String, Right>,
}

pub fn service(node: Node) -> UsersServer<Service> {
    UsersServer::new(Service { node })
}

pub struct Service {
    node: Node,
}

#[tonic::async_trait]
impl Users for Service {
    async fn manage(&self, request: Request<Payload>) -> Result<Response<Payload>, Status> {
        let node = &self.node;
        node.permit(&Caller::of(&request), Right::Admin, NamespaceId::DIRECTORY)?;

        match decode(request.get_ref())? {
            UserRequest::List => {}
            UserRequest::Add { name, password } => add(node, &name, password).await?,
            UserRequest::Remove { name } => remove(node, &name).await?,
            UserRequest::Grant {
                name,
                namespace,
                right,
            } => {
                let granted = |directory: &Directory, user: Option<User>| {
                    let user = user.ok_or_else(|| {
                        format!("there is no user {name:?}; make it with `skerry user add`")
                    })?;
                    grant(directory, user, namespace.as_deref(), right).map(Some)
                };
                change(node, &name, granted).await?;
            }
        }
        Ok(Response::new(encode(&list(&node.directory()))))
    }
}

async fn add(node: &Node, name: &str, password: Option<String>) -> Result<(), Status> {
    Holder::user(name).map_err(Status::invalid_argument)?;
    let hash = match password {
        None => None,
        Some(password) if (1..=LONGEST_PASSWORD).contains(&password.len()) => {
            Some(node.logins().hash(password).await)
        }
        Some(_) => {
            let limit = format!("give a password of 1 to {LONGEST_PASSWORD} bytes");
            return Err(Status::invalid_argument(limit));
        }
    };

    let added = |_: &Directory, user: Option<User>| {
        let mut user = user.unwrap_or_default();
        user.password = hash.clone().or(user.password);
        Ok(Some(user))
    };
    change(node, name, added).await
}

async fn remove(node: &Node, name: &str) -> Result<(), Status> {
    // An edit whose outcome was lost is planned again, and may then find its own work.
    let was_there = AtomicBool::new(false);
    let removed = |_: &Directory, user: Option<User>| {
        if was_there.fetch_or(user.is_some(), Ordering::Relaxed) || user.is_some() {
            Ok(None)
        } else {
            Err(format!(
                "there is no user {name:?}; `skerry user list` lists them"
            ))
        }
    };
    change(node, name, removed).await
}

fn grant(
    directory: &Directory,
    mut user: User,
    namespace: Option<&str>,
    right: Option<Right>,
) -> Result<User, String> {
    let Some(name) = namespace else {
        user.everywhere = right;
        return Ok(user);
    };
    let namespace = directory.namespace_named(name).ok_or_else(|| {
        format!("there is no namespace {name:?}; `skerry namespace list` lists them")
    })?;

    user.namespaces.retain(|&id, _| !directory.is_dropped(id));
    match right {
        Some(right) => user.namespaces.insert(namespace.id, right),
        None => user.namespaces.remove(&namespace.id),
    };
    Ok(user)
}

/// Replaces or removes a user, and waits until every node that answers goes by the change.
async fn change(
    node: &Node,
    name: &str,
    change: impl Fn(&Directory, Option<User>) -> Result<Option<User>, String>,
) -> Result<(), Status> {
    // A copy that is behind might refuse a user or a namespace that has just been made.
    let failed = |failure: EditFailure<String>| match failure {
        EditFailure::Refused(why) => Status::invalid_argument(why),
        EditFailure::Unavailable(why) => Status::unavailable(why),
    };
    let barrier = |directory: &Directory| Ok(Some(directory.barrier()));
    node.edit(barrier).await.map_err(failed)?;

    let plan = |directory: &Directory| {
        let user = change(directory, User::find(directory, name))?;
        Ok(Some(directory.set_user(name, user.map(|user| user.row()))))
    };
    node.edit(plan).await.map_err(failed)?;

    let time = node.directory().time();
    let others = node.addresses().into_iter().map(|(id, _)| id);
    let others = others.filter(|&id| id != node.id());
    join_all(others.map(|id| node.remotes().catch_up(node, id, time))).await;
    Ok(())
}

fn list(directory: &Directory) -> Vec<UserListing> {
    let listing = |(name, _)| {
        let user = User::find(directory, name)?;
        let named = directory.namespaces().filter_map(|namespace| {
            Some((namespace.name.clone(), *user.namespaces.get(&namespace.id)?))
        });
        let everywhere = user.everywhere.map(|right| ("*".to_owned(), right));
        Some(UserListing {
            name: name.to_owned(),
            password: user.password.is_some(),
            rights: named.chain(everywhere).collect(),
        })
    };
    directory.users().filter_map(listing).collect()
}

//! A user's row in the directory.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use skerry_placement::Directory;
use skerry_router::NamespaceId;

/// What may be done in a namespace. Each right includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Right {
    /// Get and scan.
    Read,
    /// Change keys.
    Write,
    /// Work on its groups.
    Admin,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct User {
    /// An argon2id hash, as a PHC string. Without one, the user needs a certificate.
    pub password: Option<String>,
    /// The right in every namespace, present and future, and in the cluster itself.
    pub everywhere: Option<Right>,
    /// By id, so that a new namespace with an old name inherits nothing.
    pub namespaces: BTreeMap<NamespaceId, Right>,
}

impl User {
    pub fn find(directory: &Directory, name: &str) -> Option<Self> {
        serde_json::from_slice(directory.user(name)?).ok()
    }

    pub fn row(&self) -> Bytes {
        serde_json::to_vec(self).expect("a user is JSON").into()
    }

    pub fn right_in(&self, namespace: NamespaceId) -> Option<Right> {
        let own = self.namespaces.get(&namespace).copied();
        own.max(self.everywhere)
    }
}

impl fmt::Display for Right {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        })
    }
}

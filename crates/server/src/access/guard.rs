//! The one check of rights, which every frontend uses.

use skerry_client::raw::TOO_MANY_LOGINS;
use skerry_command::{Call, Refusal};
use skerry_placement::Directory;
use skerry_router::NamespaceId;
use skerry_tls::Holder;
use tonic::Status;

use super::caller::Proof;
use super::login::Logins;
use super::user::User;
use super::{Caller, Right, needs};
use crate::directory::DirectoryCopy;

/// Why a caller is turned away. Nothing has been done.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    /// It has not said who it is.
    #[error("this cluster needs credentials; give a user and password, or a client certificate")]
    NoCredentials,
    /// It is not who it says.
    #[error("the user or the password is wrong; check both")]
    WrongPassword,
    /// What it once proved no longer holds.
    #[error(
        "the certificate has expired, the password has changed, or there is no such user; get new \
         credentials, or ask an administrator to run `skerry user add`"
    )]
    Lapsed,
    /// It must wait before it tries to log in again.
    #[error("{TOO_MANY_LOGINS}")]
    TooManyLogins,
    /// It is known, and lacks the right.
    #[error("{0}")]
    Forbidden(String),
}

impl Denied {
    /// Whether the caller is known, so that other credentials are not what is missing.
    pub fn is_forbidden(&self) -> bool {
        matches!(self, Self::Forbidden(_))
    }
}

impl From<Denied> for Status {
    fn from(denied: Denied) -> Self {
        match denied {
            Denied::Forbidden(why) => Self::permission_denied(why),
            _ => Self::unauthenticated(denied.to_string()),
        }
    }
}

/// What a caller may do at this moment.
pub(crate) enum Rights<'a> {
    All,
    Of(&'a str, User),
}

/// Checks callers against the users in the directory.
pub struct Guard {
    /// Whether callers must prove who they are.
    pub is_secure: bool,
    pub(super) directory: DirectoryCopy,
    pub(super) logins: Logins,
}

impl Guard {
    pub fn new(is_secure: bool, directory: DirectoryCopy) -> Self {
        let logins = Logins::new();
        Self {
            is_secure,
            directory,
            logins,
        }
    }

    /// Whether it can judge callers. A node that is joining, or repairing its state, has yet to get the
    /// users, and would tell each of them that its password is wrong.
    pub fn is_ready(&self) -> bool {
        !self.is_secure || self.directory.get().cluster().is_some()
    }

    pub async fn until_ready(&self) {
        let mut changes = self.directory.subscribe();
        while !self.is_ready() && changes.changed().await.is_ok() {}
    }

    /// Checks that the caller has proved who it is, and that the proof still holds.
    pub fn recognise(&self, caller: &Caller) -> Result<(), Denied> {
        self.rights(caller).map(drop)
    }

    /// Checks that the caller has `right` in `namespace`. A right in [`NamespaceId::DIRECTORY`] is
    /// one over the cluster itself, which only a grant for every namespace gives.
    pub fn permit(
        &self,
        caller: &Caller,
        right: Right,
        namespace: NamespaceId,
    ) -> Result<(), Denied> {
        self.rights(caller)?.check(self, right, namespace)
    }

    /// As [`Guard::permit`], for each call of a batch. The user is looked up once.
    pub(crate) fn permit_calls<'a>(
        &'a self,
        caller: &'a Caller,
    ) -> impl Fn(&Call) -> Result<(), Refusal> + 'a {
        let rights = self.rights(caller);
        move |call| {
            let verdict = match &rights {
                Ok(Rights::All) => Ok(()),
                Ok(rights) => {
                    let (right, namespace) = needs::of_action(&call.request.action);
                    rights.check(self, right, namespace)
                }
                Err(denied) => Err(denied.clone()),
            };
            verdict.map_err(|denied| Refusal::Denied(denied.to_string()))
        }
    }

    /// As [`Guard::permit`], for what [`needs`] works out from the directory.
    pub fn permit_need(
        &self,
        caller: &Caller,
        need: impl FnOnce(&Directory) -> needs::Need,
    ) -> Result<(), Denied> {
        match need(&self.directory.get()) {
            Some((right, namespace)) => self.permit(caller, right, namespace),
            None => self.recognise(caller),
        }
    }

    pub(crate) fn rights<'a>(&self, caller: &'a Caller) -> Result<Rights<'a>, Denied> {
        if !self.is_secure {
            return Ok(Rights::All);
        }

        let (name, hash) = match caller.0.as_deref().ok_or(Denied::NoCredentials)? {
            Proof::Password { user, hash } => (user, Some(hash)),
            Proof::Certificate { .. } => match caller.holder().ok_or(Denied::Lapsed)? {
                Holder::Node | Holder::Administrator => return Ok(Rights::All),
                Holder::User(name) => (name, None),
            },
        };
        let user = User::find(&self.directory.get(), name).ok_or(Denied::Lapsed)?;
        if hash.is_some() && hash != user.password.as_ref() {
            return Err(Denied::Lapsed);
        }
        Ok(Rights::Of(name, user))
    }
}

impl Rights<'_> {
    pub fn include(&self, right: Right, namespace: NamespaceId) -> bool {
        match self {
            Self::All => true,
            Self::Of(_, user) => user.right_in(namespace) >= Some(right),
        }
    }

    fn check(&self, guard: &Guard, right: Right, namespace: NamespaceId) -> Result<(), Denied> {
        match self {
            Self::Of(name, _) if !self.include(right, namespace) => {
                Err(forbidden(&guard.directory.get(), name, right, namespace))
            }
            _ => Ok(()),
        }
    }
}

fn forbidden(directory: &Directory, user: &str, right: Right, namespace: NamespaceId) -> Denied {
    let (place, flag) = match directory.namespace(namespace) {
        Some(it) => (format!("namespace {}", it.name), format!("-n {}", it.name)),
        None => ("the cluster".to_owned(), "--all".to_owned()),
    };
    Denied::Forbidden(format!(
        "user {user} lacks the {right} right in {place}; ask an administrator to run `skerry user \
         grant {user} {right} {flag}`"
    ))
}

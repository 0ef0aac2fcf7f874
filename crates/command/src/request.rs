//! A request on its way to a group, and the response on its way back.

use serde::{Deserialize, Serialize};
use skerry_router::{GroupId, NodeId, Route};

use crate::{Action, Outcome, Timestamp};

/// One client, for as long as it lives. It is picked at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClientId(pub [u8; 16]);

/// Makes a write take effect once, however often it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId {
    /// Who sent it.
    pub client: ClientId,
    /// Its number among that client's writes.
    pub sequence: u64,
    /// When it was first sent, by the cluster's clock. Retries keep it.
    pub first_sent: Timestamp,
    /// The client has finished with every write below this sequence. A group forgets their
    /// outcomes and never runs them again. A retry may raise it.
    pub finished_below: u64,
}

/// How a request is ordered against others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// Through the log.
    Write(RequestId),
    /// A linearizable read, at the leader.
    Read,
    /// A read of whatever any replica has applied.
    Stale,
}

/// One thing asked of a group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// How it is ordered. An action that changes anything needs [`Mode::Write`].
    pub mode: Mode,
    /// What is asked.
    pub action: Action,
}

/// One attempt at a request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    /// Chosen by the caller, and repeated in the reply.
    pub number: u64,
    /// The group that the caller believes to own the keys.
    pub group: GroupId,
    /// The request.
    pub request: Request,
}

/// The end of one attempt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reply {
    /// The number of the call.
    pub number: u64,
    /// What became of it.
    pub response: Response,
}

/// Where, within a node, a response goes. Each ticket is answered exactly once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    /// The stream that the call came on.
    pub stream: u64,
    /// The number of the call.
    pub number: u64,
}

/// The outcome of a request, or why this attempt has none.
pub type Response = Result<Outcome, Refusal>;

/// Why an attempt has no outcome. It says nothing of the request's other attempts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Refusal {
    /// Not run. Try `hint` first, and otherwise another replica.
    NotLeader {
        /// The node that probably leads.
        hint: Option<NodeId>,
    },
    /// Not run: this node has no replica of the group, or the group does not own the keys. Learn
    /// these routes, of which there may be none, and try again.
    WrongGroup(Vec<Route>),
    /// Not run: a queue is full. Try again after a pause.
    Overloaded,
    /// Not run: a backup is holding the group for a moment. Try again after a pause.
    Held,
    /// Perhaps run: the leader stepped down with it in the log. Resend it with the same id.
    Interrupted,
    /// Not run now, but perhaps earlier: it is older than what the group remembers. Do not resend.
    Forgotten,
    /// Not run, and never will be: it is malformed or past a limit, as the text explains.
    Invalid(String),
    /// Not run: the caller lacks the right, as the text explains.
    Denied(String),
    /// Not run: the namespace has been dropped.
    NoNamespace,
    /// Not run: it would add data, and too few of the group's disks have room.
    Full,
    /// Not run: a transaction has locked one of its keys. Try again after a pause.
    Locked,
    /// Not run: this node could not commit the transaction, as the text explains. Try another.
    Uncommitted(String),
}

impl Refusal {
    /// The nearest refusal that a client of 0.1.0 can decode.
    #[must_use]
    pub fn at_level_one(self) -> Self {
        match self {
            Self::Full | Self::Uncommitted(_) => Self::Overloaded,
            Self::Locked => Self::Held,
            known => known,
        }
    }
}

//! `Watch`: checks a request, opens its watcher, and says in a status why it has ended.

mod body;
mod driver;

use metrics::counter;
use skerry_client::raw::NAMESPACE_HEADER;
use skerry_command::{Action, ClusterId, Level, Operation, Scan, Verb};
use skerry_placement::Directory;
use skerry_proto::v1;
use skerry_proto::v1::watch_request::Begin;
use skerry_router::{Key, NamespaceId};
use skerry_watch::{Start, WatchError};
use tonic::body::Body;
use tonic::{Code, Request, Status};

use self::body::WatchBody;
pub use self::driver::Watches;
use super::Service;
use super::scope::Scope;
use crate::access::{Caller, Right};
use crate::frontend::grpc::{Hangup, WATCHES, WatchSlots};

/// The label of each status that ends a watch. The last stands for all the others too.
const CAUSES: [(Code, &str); 10] = [
    (Code::Cancelled, "cancelled"),
    (Code::InvalidArgument, "invalid"),
    (Code::OutOfRange, "history_lost"),
    (Code::FailedPrecondition, "no_history"),
    (Code::NotFound, "no_namespace"),
    (Code::Unauthenticated, "unauthenticated"),
    (Code::PermissionDenied, "denied"),
    (Code::ResourceExhausted, "too_many"),
    (Code::Internal, "unread"),
    (Code::Unavailable, "unavailable"),
];

/// Gives the body of the response.
pub async fn open(service: &Service, call: Request<v1::WatchRequest>) -> Result<Body, Status> {
    let opened = try_open(service, call).await;
    opened.inspect_err(|status| count_ended(status.code(), 1))
}

async fn try_open(service: &Service, call: Request<v1::WatchRequest>) -> Result<Body, Status> {
    let namespace = match call.metadata().get(NAMESPACE_HEADER) {
        Some(named) => {
            let directory = service.threads.directory.get();
            let named = named.to_str().unwrap_or_default();
            namespace_by_id(&directory, service.watches.cluster, named)?
        }
        None => (Scope::unchecked(service, &call.get_ref().namespace).await?).namespace,
    };
    let caller = Caller::of(&call);
    service.guard.permit(&caller, Right::Read, namespace)?;
    check_level(&service.threads.directory.get())?;

    let extensions = call.extensions();
    let (hangup, WatchSlots(slots)) = (extensions.get::<Hangup>().cloned())
        .zip(extensions.get())
        .ok_or_else(|| Status::unavailable("the stream has no connection"))?;
    let slot = slots.try_take(1).ok_or_else(|| {
        Status::resource_exhausted(format!(
            "this connection has its limit of {WATCHES} watches; open another, or watch a prefix in \
             place of many keys"
        ))
    })?;

    let request = call.into_inner();
    let keys = keys(namespace, &request)?;
    let start = match request.begin {
        None | Some(Begin::Initial(false)) => Start::Now,
        Some(Begin::Initial(true)) => Start::Initial,
        Some(Begin::Token(token)) => Start::After(token),
    };
    let watcher = service.watches.open(keys, &start, hangup)?;

    let (guard, directory) = (service.guard.clone(), service.threads.directory.clone());
    let permit = move || match guard.permit(&caller, Right::Read, namespace) {
        Ok(()) => Ok(()),
        Err(_) if directory.get().is_dropped(namespace) => Err(status(WatchError::NoNamespace)),
        Err(denied) => Err(denied.into()),
    };
    Ok(Body::new(WatchBody::new(watcher, permit, slot)))
}

/// The Rust client names its cluster and namespace by their ids, which are never reused.
fn namespace_by_id(
    directory: &Directory,
    own: ClusterId,
    named: &str,
) -> Result<NamespaceId, Status> {
    let parse = || {
        let (cluster, id) = named.split_once('/')?;
        let (cluster, id) = (cluster.parse::<ClusterId>().ok()?, id.parse().ok()?);
        Some((cluster, NamespaceId(id))).filter(|&(_, id)| id != NamespaceId::DIRECTORY)
    };
    let (cluster, id) = parse().ok_or_else(|| {
        Status::invalid_argument(format!("{NAMESPACE_HEADER} is malformed; leave it out"))
    })?;

    if cluster != own {
        Err(Status::unavailable("it belongs to another cluster"))
    } else if directory.is_dropped(id) {
        Err(status(WatchError::NoNamespace))
    } else if directory.namespace(id).is_none() {
        Err(Status::unavailable("it has yet to hear of the namespace"))
    } else {
        Ok(id)
    }
}

/// A peer that runs 0.1.0 could not decode a watch's reads.
fn check_level(directory: &Directory) -> Result<(), Status> {
    if directory.cluster().is_none() {
        let text = "this node is still joining; use another, or try again after a pause";
        return Err(Status::unavailable(text));
    }
    if directory.level() < Level::TWO {
        return Err(Status::failed_precondition(
            "there is no history to watch while a node may still go back to 0.1.0; run `skerry \
             upgrade finalize`, and then `skerry namespace set NAME --history 1h`",
        ));
    }
    Ok(())
}

fn keys(namespace: NamespaceId, request: &v1::WatchRequest) -> Result<Scan, Status> {
    let (prefix, start, end) = (&request.prefix, &request.start, request.end.as_deref());
    // In a hashed namespace the span does not show this.
    let first = prefix.max(start);
    let is_empty = !first.starts_with(prefix) || end.is_some_and(|end| *end <= **first);
    match &request.key {
        None if is_empty => Err(Status::invalid_argument(
            "no key can lie within the bounds; make the start come before the end, and the range \
             meet the prefix",
        )),
        None => Ok(Scan::new(namespace, prefix, start, end)),
        Some(key) if prefix.is_empty() && start.is_empty() && end.is_none() => {
            let key = Key::new(namespace, key);
            let verb = Verb::Get;
            let get = Action::One(Operation {
                key: key.clone(),
                verb,
            });
            // A key that could not be read will never change.
            (get.validate()).map_err(|invalid| Status::invalid_argument(invalid.to_string()))?;
            Ok(Scan::of_key(key))
        }
        Some(_) => Err(Status::invalid_argument(
            "both a key and a prefix or range were given; give only one",
        )),
    }
}

fn status(error: WatchError) -> Status {
    use WatchError as Error;

    let code = match error {
        Error::MalformedToken
        | Error::OtherCluster
        | Error::OtherNamespace
        | Error::OtherKeys
        | Error::Invalid(_) => Code::InvalidArgument,
        Error::Trimmed | Error::Interrupted | Error::Recovered => Code::OutOfRange,
        Error::NoHistory => Code::FailedPrecondition,
        Error::NoNamespace => Code::NotFound,
        Error::TooMany(_) => Code::ResourceExhausted,
        Error::Unavailable(_) => Code::Unavailable,
    };
    Status::new(code, error.to_string())
}

fn count_ended(code: Code, watches: u64) {
    let found = CAUSES.into_iter().find(|&(known, _)| known == code);
    let (_, cause) = found.unwrap_or(CAUSES[CAUSES.len() - 1]);
    counter!("skerry_watches_ended_total", "cause" => cause).increment(watches);
}

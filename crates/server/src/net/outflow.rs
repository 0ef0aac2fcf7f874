//! Charges a large unary response to the memory budget until it has been written, so that a
//! client that asks and never reads cannot fill the node.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::Response;
use hyper::body::{Body as _, Frame};
use tonic::Status;
use tonic::body::Body;

use crate::budget::{Budget, Charge};
use crate::sync::lock;

const LARGE: usize = 16 << 10;

type Polled = Option<Result<Frame<Bytes>, Status>>;

/// A write's response up to this size passes even if there is no room for it.
pub const UNRESERVED: usize = 64 << 10;

/// Marks the response of a write that may have run, and holds the room that was set aside for it.
#[derive(Clone)]
pub struct OfWrite(pub Option<Arc<Charge>>);

/// Marks a response with the body that takes the place of tonic's, and that bounds its own memory.
#[derive(Clone)]
pub struct OwnBody(Arc<Mutex<Body>>);

impl OwnBody {
    pub fn new(body: Body) -> Self {
        Self(Arc::new(Mutex::new(body)))
    }
}

/// Charges the response's one message, or replaces it by a status that is true of its call.
pub async fn charge(response: Response<Body>, budget: &Budget) -> Result<Response<Body>, Status> {
    let (mut head, mut rest) = response.into_parts();
    if let Some(OwnBody(own)) = head.extensions.remove() {
        return Ok(Response::from_parts(head, std::mem::take(&mut lock(&own))));
    }
    let of_write = head.extensions.remove::<OfWrite>();
    let Some(mut first) = poll_fn(|context| Pin::new(&mut rest).poll_frame(context))
        .await
        .transpose()?
    else {
        return Ok(Response::from_parts(head, Body::empty()));
    };

    if let Some(message) = first.data_mut().filter(|message| message.len() >= LARGE) {
        let _charge = make_room(message.len(), of_write, budget)?;
        let bytes = std::mem::take(message);
        *message = Bytes::from_owner(Charged { bytes, _charge });
    }

    let first = Some(Ok(first));
    Ok(Response::from_parts(head, Body::new(Begun { first, rest })))
}

fn make_room(
    size: usize,
    of_write: Option<OfWrite>,
    budget: &Budget,
) -> Result<Option<Arc<Charge>>, Status> {
    if let Some(charge) = budget.try_take(size) {
        return Ok(Some(Arc::new(charge)));
    }
    match of_write {
        None => Err(no_room_for_read()),
        Some(OfWrite(reserved)) if size <= UNRESERVED || reserved.is_some() => Ok(reserved),
        Some(OfWrite(_)) => Err(no_room_for_write()),
    }
}

pub fn no_room_for_write() -> Status {
    Status::unknown(
        "the write has run, but its response was larger than foreseen, and there is no room for \
         it; do not send it again unless it has a request id",
    )
}

pub fn no_room_for_read() -> Status {
    Status::unavailable(
        "too many large responses are waiting to be read; send it again after a pause",
    )
}

struct Charged {
    bytes: Bytes,
    _charge: Option<Arc<Charge>>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A body whose first frame has been taken out.
struct Begun {
    first: Polled,
    rest: Body,
}

impl hyper::body::Body for Begun {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Polled> {
        match self.first.take() {
            None => Pin::new(&mut self.rest).poll_frame(context),
            first => Poll::Ready(first),
        }
    }
}

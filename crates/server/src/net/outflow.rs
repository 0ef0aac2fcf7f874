//! Charges a large unary response to the memory budget until it has been written, so that a
//! client that asks and never reads cannot fill the node.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::Response;
use hyper::body::{Body as _, Frame};
use tonic::Status;
use tonic::body::Body;

use crate::budget::{Budget, Charge};

const LARGE: usize = 16 << 10;

type Polled = Option<Result<Frame<Bytes>, Status>>;

/// Charges the response's one message, or replaces it by a refusal.
pub async fn charge(response: Response<Body>, budget: &Budget) -> Result<Response<Body>, Status> {
    let (head, mut rest) = response.into_parts();
    let Some(mut first) = poll_fn(|context| Pin::new(&mut rest).poll_frame(context))
        .await
        .transpose()?
    else {
        return Ok(Response::from_parts(head, Body::empty()));
    };

    if let Some(message) = first.data_mut().filter(|message| message.len() >= LARGE) {
        let _charge = budget.try_take(message.len()).ok_or_else(|| {
            Status::unavailable(
                "too many large responses are waiting to be read; send it again after a pause",
            )
        })?;
        let bytes = std::mem::take(message);
        *message = Bytes::from_owner(Charged { bytes, _charge });
    }

    let first = Some(Ok(first));
    Ok(Response::from_parts(head, Body::new(Begun { first, rest })))
}

struct Charged {
    bytes: Bytes,
    _charge: Charge,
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

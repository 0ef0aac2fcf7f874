//! A watch's response, as HTTP/2 takes it: one small slice at a time.
//!
//! tonic's own body would not do. It hands whole messages to HTTP/2, which cannot be made to let go of
//! those that a client does not read, and each stream keeps a buffer as large as its largest message.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes};
use futures_util::task::AtomicWaker;
use hyper::HeaderMap;
use hyper::body::{Body, Frame};
use prost::Message;
use skerry_command::history::{Event, EventKind};
use skerry_proto::v1;
use skerry_watch::Batch;
use tonic::{Code, Status};

use super::count_ended;
use super::driver::Watcher;
use crate::budget::Charge;

/// Wakes a body only when it has something to send, and its last slice has been written.
#[derive(Default)]
pub struct Gate {
    waker: AtomicWaker,
    is_due: AtomicBool,
    is_writing: AtomicBool,
    is_cut: AtomicBool,
}

impl Gate {
    pub fn wake(&self) {
        self.is_due.store(true, SeqCst);
        if !self.is_writing.load(SeqCst) {
            self.waker.wake();
        }
    }

    /// The rest of its message has been dropped.
    pub fn cut(&self) {
        self.is_cut.store(true, SeqCst);
        self.waker.wake();
    }

    pub fn is_cut(&self) -> bool {
        self.is_cut.load(SeqCst)
    }
}

/// HTTP/2 drops it once it has been written.
struct Slice {
    bytes: Vec<u8>,
    gate: Arc<Gate>,
}

impl AsRef<[u8]> for Slice {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Slice {
    fn drop(&mut self) {
        self.gate.is_writing.store(false, SeqCst);
        if self.gate.is_due.load(SeqCst) {
            self.gate.waker.wake();
        }
    }
}

pub struct WatchBody<Permit> {
    watcher: Watcher,
    /// Checks that the caller may still read.
    permit: Permit,
    ended_with: Option<Code>,
    _slot: Charge,
}

impl<Permit> WatchBody<Permit> {
    pub fn new(watcher: Watcher, permit: Permit, slot: Charge) -> Self {
        Self {
            watcher,
            permit,
            ended_with: None,
            _slot: slot,
        }
    }
}

impl<Permit: Fn() -> Result<(), Status> + Unpin> Body for WatchBody<Permit> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if self.ended_with.is_some() {
            return Poll::Ready(None);
        }
        let gate = Arc::clone(&self.watcher.gate);
        gate.waker.register(context.waker());
        if gate.is_cut() {
            // No status can follow half a message, so this resets the stream.
            self.ended_with = Some(Code::Internal);
            return Poll::Ready(Some(Err(Status::internal("the watch is not being read"))));
        }
        if gate.is_writing.load(SeqCst) || !gate.is_due.swap(false, SeqCst) {
            return Poll::Pending;
        }

        match self.watcher.next_slice(&self.permit) {
            Ok(None) => Poll::Pending,
            Ok(Some(bytes)) => {
                gate.is_writing.store(true, SeqCst);
                let slice = Bytes::from_owner(Slice { bytes, gate });
                Poll::Ready(Some(Ok(Frame::data(slice))))
            }
            Err(status) => {
                self.ended_with = Some(status.code());
                let mut trailers = HeaderMap::new();
                let added = status.add_header(&mut trailers);
                Poll::Ready(Some(added.map(|()| Frame::trailers(trailers))))
            }
        }
    }
}

impl<Permit> Drop for WatchBody<Permit> {
    fn drop(&mut self) {
        count_ended(self.ended_with.unwrap_or(Code::Cancelled), 1);
    }
}

/// Adds a batch as one gRPC message: a flag for compression, a length, and the protobuf.
pub fn encode(batch: Batch, bytes: &mut Vec<u8>) {
    let response = v1::WatchResponse {
        events: batch.events.into_iter().map(event).collect(),
        token: batch.token,
        listing: batch.is_listing,
    };
    let length = response.encoded_len();
    bytes.reserve_exact(5 + length);
    bytes.put_u8(0);
    bytes.put_u32(u32::try_from(length).expect("the hub bounds a batch"));
    response.encode(bytes).expect("a vector grows");
}

fn event(event: Event) -> v1::Event {
    let kind = match event.kind {
        EventKind::Put => v1::event::Kind::Put,
        EventKind::Delete => v1::event::Kind::Delete,
        EventKind::Expire => v1::event::Kind::Expire,
    };
    let length = event.key.user_key().len();
    let key = event.key.into_bytes();
    v1::Event {
        kind: kind.into(),
        key: key.slice(key.len() - length..),
        value: event.value,
        version: event.version.0,
        expires_at: event.expires_at.map(|time| time.0),
    }
}

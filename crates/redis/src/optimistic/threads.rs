//! Gives each evaluation a thread, so that a long one holds up no connection.
//!
//! Every run is first tried within small bounds, on one of many threads. One that outgrows them
//! begins again within the real limits, on one of few. So long runs wait only for each other, and
//! the memory of all is bounded.

use std::sync::Arc;
use std::time::Duration;

use skerry_client::Error;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};

const SHORT_THREADS: usize = 32;
const FEWEST_LONG_THREADS: usize = 2;
const MOST_LONG_THREADS: usize = 8;
const STACK_BYTES: usize = 8 << 20;
const LONG_BYTES: usize = 64 << 20;

/// What one evaluation may use.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub is_long: bool,
    pub time: Duration,
    pub bytes: usize,
    /// How often it may wait for keys that it had not named.
    pub reads: usize,
}

impl Bounds {
    pub const SHORT: Self = Self {
        is_long: false,
        time: Duration::from_millis(50),
        bytes: 2 << 20,
        reads: 16,
    };

    pub fn long(time: Duration) -> Self {
        Self {
            is_long: true,
            time,
            bytes: LONG_BYTES,
            reads: usize::MAX,
        }
    }
}

pub(crate) struct Threads {
    short: Arc<Semaphore>,
    long: Arc<Semaphore>,
}

impl Threads {
    pub fn new(memory: usize) -> Self {
        let long = (memory / LONG_BYTES).clamp(FEWEST_LONG_THREADS, MOST_LONG_THREADS);
        Self {
            short: Arc::new(Semaphore::new(SHORT_THREADS)),
            long: Arc::new(Semaphore::new(long)),
        }
    }

    /// Runs `job`, if a thread comes free by the deadline.
    pub async fn run<T: Send + 'static>(
        &self,
        bounds: Bounds,
        deadline: Instant,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let not_done = |cause: &str| Error::Unavailable(cause.to_owned());
        let free = if bounds.is_long {
            &self.long
        } else {
            &self.short
        };
        let Ok(Ok(permit)) = timeout_at(deadline, Arc::clone(free).acquire_owned()).await else {
            return Err(not_done("the node is busy with other long commands"));
        };

        let (sender, receiver) = oneshot::channel();
        let thread = std::thread::Builder::new().name("redis".to_owned());
        let spawned = thread.stack_size(STACK_BYTES).spawn(move || {
            drop(sender.send(job()));
            drop(permit);
        });
        spawned.map_err(|cause| not_done(&format!("the node cannot start a thread ({cause})")))?;
        receiver.await.map_err(|_| not_done("its thread has ended"))
    }
}

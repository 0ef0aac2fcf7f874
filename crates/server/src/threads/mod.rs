//! What runs behind the frontends: the tasks of the engine and of transactions, and the threads of the log, apply, the state's
//! jobs and the disk's watcher.
//!
//! Whole batches cross between them. The channels themselves have no limit, since what enters them
//! is already charged: calls and envelopes to the server's budgets, and records and tasks to the
//! engine's, until it hears that they are done.

mod apply;
mod disk;
mod engine;
mod log;
mod storage;
mod transactions;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crossbeam_channel::{Receiver, unbounded};
use skerry_client::Client;
use skerry_engine::{Fetch, Input};
use skerry_state::Report;
use tokio::sync::{mpsc, oneshot};

use apply::ApplyHandle;
use disk::DiskWatcher;
use engine::EngineHandle;
pub use engine::{Event, SendEnvelope};
pub use storage::Storage;
pub use transactions::TransactionWork;

use crate::Error;
use crate::budget::Shares;
use crate::clock::Clock;
use crate::context::NodeContext;
use crate::directory::DirectoryCopy;
use crate::disk::Disk;
use crate::error::Alarm;
use crate::lifecycle::Lifecycle;
use crate::replies::ReplyQueues;

/// What the threads share with each other, and the ways to reach them.
pub struct Shared {
    pub clock: Clock,
    pub engine: EngineHandle,
    pub apply: ApplyHandle,
    pub transactions: mpsc::UnboundedSender<TransactionWork>,
    pub replies: ReplyQueues,
    pub directory: DirectoryCopy,
    /// The last frame that the log has synced.
    pub synced_frame: Arc<AtomicU64>,
    disk: Arc<Disk>,
    alarm: Alarm,
}

/// The threads, before they are started. What is sent to them meanwhile waits.
pub struct Threads {
    pub shared: Arc<Shared>,
    storage: Storage,
    memory: u64,
    work: Receiver<apply::Work>,
    transactions: mpsc::UnboundedReceiver<TransactionWork>,
    lifecycle: Lifecycle,
}

impl Threads {
    pub fn new(context: &NodeContext, storage: Storage, clock: Clock) -> Self {
        let memory = context.config.buffer_memory();
        let (apply, work) = unbounded();
        let (to_coordinator, transactions) = mpsc::unbounded_channel();
        let shared = Arc::new(Shared {
            clock,
            engine: EngineHandle::default(),
            apply: ApplyHandle(apply),
            transactions: to_coordinator,
            replies: ReplyQueues::new(Shares::of(memory).replies),
            directory: DirectoryCopy::default(),
            synced_frame: Arc::new(AtomicU64::new(storage.log.last_frame())),
            disk: Arc::clone(context.data_dir.disk()),
            alarm: context.alarm.clone(),
        });
        shared.directory.take_rows(&storage.directory);
        Self {
            shared,
            storage,
            memory,
            work,
            transactions,
            lifecycle: context.lifecycle.clone(),
        }
    }

    /// `client` carries the steps of transactions. After [`Event::Exit`], the receiver gives the closed log's last frame.
    pub fn start(
        self,
        send: SendEnvelope,
        fetches: mpsc::UnboundedSender<Fetch>,
        client: Client,
    ) -> Result<oneshot::Receiver<u64>, Error> {
        let Self {
            shared,
            storage,
            memory,
            work,
            transactions,
            lifecycle,
        } = self;
        let Storage {
            log,
            store,
            machine,
            mut engine,
            directory,
        } = storage;
        engine.handle(
            shared.clock.now(),
            Input::Report(Report::Directory(directory)),
        );

        // The first turn applies what the log holds, and must know how much room there is for that.
        let watcher = Arc::new(DiskWatcher::new(store.clone(), shared.disk.needs(memory)));
        watcher.measure(&shared);

        let (to_log, records) = unbounded();
        let driver = engine::Driver {
            engine,
            to_log,
            send,
            fetches,
        };
        tokio::spawn(driver.run(Arc::clone(&shared)));
        let coordinator = transactions::Driver::new(client, lifecycle, memory);
        tokio::spawn(coordinator.run(Arc::clone(&shared), transactions));

        let (closed, log_closed) = oneshot::channel();
        spawn(&shared, "log", move |shared| {
            let _ = closed.send(log::run(log, &records, shared)?);
            Ok(())
        })?;

        let lane = |name, is_background| {
            let ((sender, jobs), store) = (unbounded(), store.clone());
            spawn(&shared, name, move |shared| {
                if is_background {
                    skerry_state::lower_priority();
                }
                apply::run_jobs(shared, &store, &jobs)
            })
            .map(|()| sender)
        };
        let lanes = apply::Lanes {
            store: lane("store", true)?,
            scan: lane("scan", false)?,
            walk: lane("walk", true)?,
        };
        let applier = apply::Applier::new(machine, store, lanes, Arc::clone(&watcher));
        spawn(&shared, "apply", move |shared| applier.run(shared, &work))?;
        spawn(&shared, "disk", move |shared| watcher.run(shared))?;
        Ok(log_closed)
    }
}

/// A thread that fails does no more work, so nothing is acknowledged while the node exits.
fn spawn(
    shared: &Arc<Shared>,
    name: &str,
    run: impl FnOnce(&Shared) -> Result<(), Error> + Send + 'static,
) -> Result<(), Error> {
    let shared = Arc::clone(shared);
    let thread = std::thread::Builder::new().name(name.to_owned());
    let started = thread.spawn(move || run(&shared).map_err(|error| shared.alarm.raise(error)));
    started.map(drop).map_err(|cause| {
        Error::Refused(format!(
            "cannot start the {name} thread: {cause}; raise the limit on processes"
        ))
    })
}

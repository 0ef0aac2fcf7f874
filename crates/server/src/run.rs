//! A node's life: bind, become a member, recover, serve, and leave.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use skerry_engine::{Engine, Input};
use skerry_placement::Applicant;
use skerry_state::DiskStore;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use crate::access::{self, Guard};
use crate::budget::Shares;
use crate::calls::LocalReplicas;
use crate::clock::Clock;
use crate::context::NodeContext;
use crate::control::bootstrap::{self, Bootstrapper};
use crate::control::{self, ControlPlane};
use crate::data_dir::{DataDir, Membership, set_all_aside};
use crate::error::Damage;
use crate::frontend::{self, Backends, GrpcServer, Ports};
use crate::lifecycle::Phase;
use crate::net::{Descriptors, Dialer};
use crate::peer::{self, Links, LocalPeer, Rejection};
use crate::sync::{Later, blocking, cores};
use crate::threads::{Event, Storage, Threads};
use crate::{Config, Error, repair};

/// How long a stopping node tries to hand over its leaderships.
const HANDOVER_DEADLINE: Duration = Duration::from_secs(10);
/// How long it then waits for the requests in hand.
const REQUEST_DEADLINE: Duration = Duration::from_secs(6);
/// How long it then waits for the log to close. A log that is not closed recovers.
const CLOSE_DEADLINE: Duration = Duration::from_secs(2);

/// Runs a node until SIGTERM or SIGINT, or until it cannot go on. The process must then exit, since
/// some of the node's threads are left running.
pub fn run(config: Config) -> Result<(), Error> {
    config.check()?;

    // The log and apply have threads of their own, and on a small machine a second worker only adds
    // wake-ups.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads((cores() / 2).clamp(1, 16))
        .thread_name("network")
        .enable_all()
        .build()
        .map_err(|cause| Error::Refused(format!("cannot start the runtime: {cause}")))?;

    let ended = runtime.block_on(live(config));
    runtime.shutdown_background();
    ended
}

async fn live(config: Config) -> Result<(), Error> {
    let mut signals = Signals::new()?;
    let credentials = access::node_credentials(&config)?;
    let ports = Ports::bind(&config, credentials.certificates())?;
    let context = take_data_dir(config, Dialer { credentials })?;

    let bootstrapper = Bootstrapper {
        context: Arc::clone(&context),
        control: Later::default(),
    };
    let backends = Later::default();
    let first_services = frontend::first_services(&bootstrapper, &backends);
    let grpc = GrpcServer::new(first_services.clone(), &context);
    ports.serve(&context, &grpc, &backends);
    let config = &context.config;
    tracing::info!(listen = %config.listen, data_dir = ?config.data_dir, "started");

    let was_told_to_stop = Cell::new(false);
    let life = async {
        let (started, store, log_closed) = tokio::select! {
            started = start(&bootstrapper) => started?,
            () = signals.next() => return Ok(()),
        };
        let local = &started.local;
        let envelope_bytes = Shares::of(config.buffer_memory()).envelopes;
        let services = first_services.add_service(peer::service(Arc::clone(local), envelope_bytes));
        bootstrapper.control.set(Arc::clone(&started.control));
        backends.set(started.clone());
        grpc.open(
            Arc::clone(&started.guard),
            frontend::add_services(services, &started),
        );
        tracing::info!(node = local.id().0, cluster = %local.cluster_id(), "serving");

        let ended = tokio::select! {
            () = signals.next() => {
                was_told_to_stop.set(true);
                Ok(())
            }
            error = repair::watch(&started.control, local, store) => Err(error),
            () = local.threads.directory.until_removed(local.id()) => {
                local.leave_as_removed().await;
                return Err(context.alarm.raised().await);
            }
        };
        tokio::select! {
            left = leave(local, log_closed) => left.and(ended),
            () = signals.next() => {
                tracing::warn!("stopped at once, on a second signal");
                Ok(())
            }
        }
    };

    let ended = tokio::select! {
        biased;
        error = context.alarm.raised() => Err(error),
        ended = life => ended,
    };
    // Or it would start over to mend the damage. Its next start finds that again.
    ended.map_err(|error| match error.damage() {
        Some(_) if was_told_to_stop.get() => Error::Storage(error.to_string()),
        _ => error,
    })
}

fn take_data_dir(mut config: Config, dialer: Dialer) -> Result<Arc<NodeContext>, Error> {
    if let Some(Damage::Log(_)) = &config.damage {
        set_all_aside(&config.data_dir)?;
        tracing::warn!("the damaged files have been set aside; joining as a new node");
    }
    let data_dir = DataDir::open(&config.data_dir)?;
    let identity = data_dir.identity();
    match &identity.membership {
        // It has promised nothing and holds nothing, so a damaged state is merely made again.
        None if matches!(config.damage.take(), Some(Damage::State(_))) => {
            data_dir.discard_state()?;
            Storage::create(&data_dir).map_err(|error| Error::Unusable(error.to_string()))?;
        }
        None => Storage::create(&data_dir)?,
        Some(Membership { node, .. }) if identity.removed => {
            return Err(Error::Unusable(Rejection::Removed(*node).to_string()));
        }
        Some(Membership { genesis, .. }) => {
            if let Some(wanted) = config.cluster.filter(|&it| it != genesis.cluster) {
                return Err(Error::Usage(format!(
                    "{} belongs to cluster {}, not to {wanted}; correct --data-dir or --cluster",
                    config.data_dir.display(),
                    genesis.cluster
                )));
            }
        }
    }

    let membership = Later::default();
    identity
        .membership
        .into_iter()
        .for_each(|it| membership.set(it));
    Ok(Arc::new(NodeContext {
        applicant: Applicant {
            token: identity.token,
            address: config.advertise.clone(),
            zone: config.zone.clone(),
        },
        membership,
        descriptors: Descriptors::share(&config),
        config,
        data_dir: Arc::new(data_dir),
        dialer,
        lifecycle: crate::lifecycle::Lifecycle::default(),
        alarm: crate::error::Alarm::default(),
    }))
}

/// Waits for a membership, recovers, and starts the threads and the tasks.
async fn start(
    bootstrapper: &Bootstrapper,
) -> Result<(Backends, DiskStore, oneshot::Receiver<u64>), Error> {
    let context = &bootstrapper.context;
    let membership = bootstrapper.become_member().await;
    if let Some(Damage::State(cause)) = &context.config.damage {
        repair::begin(context, &membership, cause).await?;
    }
    let (id, memory) = (membership.node, context.config.buffer_memory());
    let data_dir = Arc::clone(&context.data_dir);
    let (clock, open_files) = (Clock::new(), context.descriptors.tables);
    let open =
        move || Storage::open(&data_dir, id, memory, open_files, &clock).map(|it| (it, clock));
    let (storage, clock) = blocking(open).await?;

    let store = storage.store.clone();
    let threads = Threads::new(context, storage, clock);
    let local = LocalPeer::begin(context, &membership, &threads.shared).await?;
    peer::introduce_to_all(&local).await;
    if membership
        .genesis
        .founder(&context.applicant.token)
        .is_some()
    {
        let genesis = membership.genesis.lay_out();
        let genesis = genesis.map_err(|cause| Error::Storage(cause.to_string()))?;
        let skerry_placement::Genesis { route, level, rows } = genesis;
        local
            .threads
            .engine
            .input(Input::Found { route, level, rows });
    }

    let (fetches, to_fetch) = mpsc::unbounded_channel();
    let mut links = Links::new(Arc::clone(&local), Shares::of(memory).link);
    let send = Box::new(move |to, envelope| links.send(to, envelope));
    let replicas = LocalReplicas::new(Arc::clone(&local));
    let log_closed = threads.start(send, fetches, replicas.client())?;

    let client = replicas.client();
    let control = ControlPlane::new(Arc::clone(&local), client.clone());
    tokio::spawn(peer::fetch_snapshots(
        Arc::clone(&local),
        store.clone(),
        to_fetch,
    ));
    tokio::spawn(peer::keep_addresses(Arc::clone(&local)));
    tokio::spawn(peer::keep_runs(Arc::clone(&local)));
    tokio::spawn(bootstrap::announce_address(Arc::clone(&control)));
    tokio::spawn(control::coordinate(Arc::clone(&control)));

    let is_secure = context.config.certs_dir.is_some();
    let guard = Arc::new(Guard::new(is_secure, local.threads.directory.clone()));
    Ok((
        Backends {
            local,
            replicas,
            client,
            guard,
            control,
        },
        store,
        log_closed,
    ))
}

/// Leaves so that no request fails: first the leaderships go, then the clients, and last the links.
async fn leave(local: &LocalPeer, log_closed: oneshot::Receiver<u64>) -> Result<(), Error> {
    let (context, engine) = (&local.context, &local.threads.engine);
    tracing::info!("stopping: handing over leaderships");
    context.lifecycle.enter(Phase::HandingOver);
    engine.input(Input::Stop);

    // With no peer there is nobody to hand over to, and steady load would keep it from going quiet.
    let is_done = |engine: &mut Engine, _| engine.is_quiet() || engine.stats().peers_up == 0;
    let quiet = async {
        while !engine.ask(is_done).await {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    if timeout(HANDOVER_DEADLINE, quiet).await.is_err() {
        tracing::warn!("some leaderships could not be handed over in time");
    }

    context.lifecycle.enter(Phase::Closing);
    let idle = timeout(REQUEST_DEADLINE, context.lifecycle.idle());
    if idle.await.is_err() {
        tracing::warn!("some connections did not finish in time");
    }

    engine.send(Event::Exit);
    local.runs.save().await?;
    if let Ok(Ok(frame)) = timeout(CLOSE_DEADLINE, log_closed).await {
        let data_dir = Arc::clone(&context.data_dir);
        blocking(move || data_dir.update(|it| it.log_mark = frame)).await?;
    }
    tracing::info!("stopped");
    Ok(())
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    fn new() -> Result<Self, Error> {
        let listen = |kind| {
            signal(kind).map_err(|cause| Error::Refused(format!("cannot catch signals: {cause}")))
        };
        Ok(Self {
            terminate: listen(SignalKind::terminate())?,
            interrupt: listen(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

//! The connections that a client's watches share, and the choice of a node for each watch.
//!
//! They are apart from those that carry its calls, so that no number of watches delays a write.
//! Whatever watches wait for together runs as a task, since any one of them may cease to be polled.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use skerry_command::wire::Topology;
use skerry_router::{Key, NamespaceId, NodeId, Span};
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Channel;

use crate::dial::NodeFailure;
use crate::transport::Transport;
use crate::{Error, Result};

/// A node allows 1,000, and may hear of a new watch before it has let go of an old one.
const WATCHES: usize = 900;
/// The connection's window holds that of every watch, so those that are not read stall no other.
const WATCH_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 30;
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// How long a node has to answer a ping, or the first call.
const PATIENCE: Duration = Duration::from_secs(3);
/// For so long, one search for nodes serves every watch.
const FRESH_FOR: Duration = Duration::from_millis(250);
/// A connection with no watch is closed within this time, since it holds one of its node's slots.
const LINGER: Duration = Duration::from_secs(10);
/// How long a namespace that had no history is taken to have none.
const NO_HISTORY_FOR: Duration = Duration::from_secs(60);

type Task<T> = Shared<BoxFuture<'static, Result<T>>>;

#[derive(Default)]
pub(crate) struct Connections(Mutex<State>);

#[derive(Default)]
struct State {
    search: Option<Task<Arc<Nodes>>>,
    open: Vec<Weak<Connection>>,
    without_history: BTreeMap<NamespaceId, Instant>,
}

/// Each watch that uses it holds one reference, and so does the task that has it linger.
pub(super) struct Connection {
    pub address: String,
    channel: Task<Channel>,
    is_retired: AtomicBool,
}

/// What one node has said of the cluster.
struct Nodes {
    answered: String,
    answered_at: Instant,
    addresses: BTreeMap<NodeId, String>,
    /// Each group's end and probable leader, by its start.
    leaders: BTreeMap<Key, (Key, NodeId)>,
}

impl Connections {
    /// A connection to a node that has not been tried, which it adds to those that have.
    pub(super) async fn choose(
        &self,
        transport: &Arc<Transport>,
        span: &Span,
        tried: &mut Vec<String>,
    ) -> Result<Arc<Connection>> {
        let nodes = self.search(transport).await?;
        // At its group's leader, a watch hears of a change one hop sooner.
        let mut choices = (nodes.leader_of(span).into_iter())
            .chain([&nodes.answered])
            .chain(nodes.addresses.values());
        let untried = choices.find(|address| !tried.contains(address));
        if untried.is_none() {
            tried.clear();
        }
        let address = untried.unwrap_or(&nodes.answered);
        tried.push(address.clone());
        Ok(self.connection(transport, address))
    }

    fn search(&self, transport: &Arc<Transport>) -> Task<Arc<Nodes>> {
        let mut state = self.state();
        state.search.take_if(|search| match search.peek() {
            Some(Ok(nodes)) => nodes.answered_at.elapsed() > FRESH_FOR,
            ended => ended.is_some(),
        });
        let search = state.search.get_or_insert_with(|| {
            let transport = Arc::clone(transport);
            spawn(async move {
                let (address, topology) = transport.find_node(PATIENCE).await?;
                Ok(Arc::new(Nodes::new(address, topology)))
            })
        });
        search.clone()
    }

    fn connection(&self, transport: &Arc<Transport>, address: &str) -> Arc<Connection> {
        let open = &mut self.state().open;
        open.retain(|it| {
            it.upgrade()
                .is_some_and(|it| !it.is_retired.load(Ordering::Relaxed))
        });
        let with_room = open.iter().filter(|it| it.strong_count() <= WATCHES);
        if let Some(found) = with_room
            .filter_map(Weak::upgrade)
            .find(|it| it.address == address)
        {
            return found;
        }

        let connection = Arc::new(Connection {
            address: address.to_owned(),
            channel: spawn(dial(Arc::clone(transport), address.to_owned())),
            is_retired: AtomicBool::new(false),
        });
        open.push(Arc::downgrade(&connection));
        let lingering = Arc::clone(&connection);
        tokio::spawn(async move {
            while Arc::strong_count(&lingering) > 1 {
                sleep(LINGER).await;
            }
        });
        connection
    }

    /// Whether a watch has lately found no history in a namespace.
    pub(crate) fn lacks_history(&self, namespace: NamespaceId) -> bool {
        let since = self.state().without_history.get(&namespace).copied();
        since.is_some_and(|since| since.elapsed() < NO_HISTORY_FOR)
    }

    pub(crate) fn note_no_history(&self, namespace: NamespaceId) {
        self.state()
            .without_history
            .insert(namespace, Instant::now());
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Connection {
    pub async fn channel(&self) -> Result<Channel> {
        self.channel.clone().await
    }

    /// Gives it to no more watches.
    pub fn retire(&self) {
        self.is_retired.store(true, Ordering::Relaxed);
    }
}

impl Nodes {
    fn new(answered: String, mut topology: Topology) -> Self {
        topology.routes.sort_by_key(|(route, _)| route.generation);
        let routes = topology.routes.into_iter();
        let led = routes.filter_map(|(it, leader)| Some((it.span.start, (it.span.end, leader?))));
        Self {
            answered,
            answered_at: Instant::now(),
            addresses: topology.nodes.into_iter().collect(),
            leaders: led.collect(),
        }
    }

    fn leader_of(&self, span: &Span) -> Option<&String> {
        let (_, (end, leader)) = self.leaders.range::<Key, _>(..=&span.start).next_back()?;
        self.addresses.get(leader).filter(|_| span.end <= *end)
    }
}

/// The first call shows whose node it is. It also logs in, which many watches could not do at once.
async fn dial(transport: Arc<Transport>, address: String) -> Result<Channel> {
    let checked = async {
        let dialled = transport.dialer.dial_with(&address, |endpoint| {
            endpoint
                .initial_stream_window_size(WATCH_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .http2_keep_alive_interval(PING_INTERVAL)
                .keep_alive_timeout(PATIENCE)
                // Events may be on their way to each watch that is dropped.
                .http2_max_local_error_reset_streams(None)
        });
        let channel = dialled.await?;
        transport.topology_over(&address, channel.clone()).await?;
        Ok(channel)
    };
    let checked = timeout(PATIENCE, checked).await;
    let checked = checked.map_err(|_| Error::Unavailable("it does not answer".to_owned()))?;
    checked.map_err(NodeFailure::into_error)
}

fn spawn<T: Clone + Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Task<T> {
    let stopped = |_| Err(Error::Unavailable(crate::raw::STOPPED.to_owned()));
    let ended = tokio::spawn(work).map(move |ended| ended.unwrap_or_else(stopped));
    ended.boxed().shared()
}

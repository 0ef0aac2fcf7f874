//! A frontend on one group, whose calls a test can intercept, and clients that speak to it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::{self, BoxFuture};
use futures_util::stream::{self, BoxStream};
use skerry_client::raw::{LocalNode, SendCalls};
use skerry_client::{Client, Error};
use skerry_command::wire::{Origin, Replies, Topology};
use skerry_command::{
    Action, Call, Expiry, Level, Mode, Operation, Refusal, Reply, RequestId, Response, Ticket,
    Timestamp, Verb,
};
use skerry_paxos::Slot;
use skerry_redis::{Access, Authorizer, Database, Denial, Frontend, Host};
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Roster, Route, Span};
use skerry_state::{Change, Command, Limits, Machine, MemoryStore, Output, SlotWriter, Task};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream};
use tokio::sync::mpsc;

const NODE: NodeId = NodeId(1);
const GROUP: GroupId = GroupId(1);
const NOW: Timestamp = Timestamp(1_800_000_000_000_000);
const ORIGIN: Origin = Origin {
    cluster: 1,
    node: NODE,
};

/// What becomes of one call.
#[derive(Clone, Copy)]
pub enum Fault {
    /// The leader steps down, and its successor does not find the slot.
    SlotLost,
    /// The leader steps down, and its successor does find the slot.
    ReplyLost,
}

pub struct FakeGroup {
    machine: Machine<MemoryStore>,
    store: MemoryStore,
    applied: Slot,
    /// For each attempt at the first action to come, in order. Other actions pass.
    pub faults: VecDeque<Fault>,
    /// Every action that has come.
    pub seen: Vec<Action>,
    /// What the frontend is told of the cluster.
    pub level: Level,
    /// Each runs just before the next transaction with conditions, as another client might.
    rivals: VecDeque<Action>,
    /// Every such transaction runs, and its caller never hears.
    pub loses_commit_replies: bool,
    /// By how much the frontend's clock is ahead of the group's.
    pub clock_error: Duration,
    /// No call that names it is answered, as if its group were down.
    pub lost_key: Option<Key>,
    /// Whether the directory answers.
    pub has_directory: bool,
    /// Whether the other databases exist, unless they cannot be made. They share the first one's keys.
    pub has_databases: Option<bool>,
}

impl FakeGroup {
    fn new() -> Self {
        let store = MemoryStore::new();
        let mut machine = Machine::open(store.clone(), Limits::for_memory(1 << 40))
            .unwrap()
            .0;
        let mut out = Output::default();
        machine
            .run(
                [Task::Create {
                    level: Level::LATEST,
                    route: route(),
                    rows: Vec::new(),
                }],
                &mut out,
            )
            .unwrap();
        let done = out.jobs.remove(0).run(&store).unwrap();
        machine.finish(done, &mut out).unwrap();
        Self {
            machine,
            store,
            applied: Slot(0),
            faults: VecDeque::new(),
            seen: Vec::new(),
            level: Level::LATEST,
            rivals: VecDeque::new(),
            loses_commit_replies: false,
            clock_error: Duration::ZERO,
            lost_key: None,
            has_directory: true,
            has_databases: None,
        }
    }

    fn hears(&self, call: &Call) -> bool {
        let is_lost = |key| Some(key) == self.lost_key.as_ref();
        !matches!(&call.request.action, Action::Transaction(it) if it.keys().any(is_lost))
    }

    fn call(&mut self, call: Call) -> Reply {
        self.seen.push(call.request.action.clone());
        let number = call.number;
        if is_commit(&call.request.action)
            && let Some(rival) = self.rivals.pop_front()
        {
            self.run(None, rival).unwrap();
        }
        let is_first = call.request.action == self.seen[0];
        let fault = match self.loses_commit_replies && is_commit(&call.request.action) {
            true => Some(Fault::ReplyLost),
            false => is_first.then(|| self.faults.pop_front()).flatten(),
        };
        let response = match fault {
            None => self.apply(call),
            Some(Fault::SlotLost) => Err(Refusal::Interrupted),
            Some(Fault::ReplyLost) => self.apply(call).and(Err(Refusal::Interrupted)),
        };
        Reply { number, response }
    }

    fn apply(&mut self, Call { request, .. }: Call) -> Response {
        let id = match request.mode {
            Mode::Write(id) => Some(id),
            Mode::Read | Mode::Stale => None,
        };
        self.run(id, request.action)
    }

    fn run(&mut self, id: Option<RequestId>, action: Action) -> Response {
        let mut writer = SlotWriter::default();
        writer.push(&Command { id, action });
        self.applied = self.applied.next();

        let task = Task::Apply {
            group: GROUP,
            slot: self.applied,
            change: Change::Commands(writer.finish(NOW)),
            tickets: vec![Some(Ticket {
                stream: 0,
                number: 0,
            })],
        };
        let mut out = Output::default();
        self.machine.run([task], &mut out).unwrap();
        while let Some(job) = out.jobs.pop() {
            let done = job.run(&self.store).unwrap();
            self.machine.finish(done, &mut out).unwrap();
        }
        out.replies.remove(0).1
    }
}

pub fn key(name: &str) -> Key {
    Key::new(NamespaceId::DEFAULT, name.as_bytes())
}

fn is_commit(action: &Action) -> bool {
    matches!(action, Action::Transaction(it) if !it.conditions.is_empty())
}

fn route() -> Route {
    Route {
        group: GROUP,
        generation: 0,
        span: Span::of_namespace(NamespaceId::DEFAULT),
        roster: Roster::founding(&[NODE], &[]),
    }
}

struct Node(Arc<Mutex<FakeGroup>>);

impl Host for Node {
    fn level(&self) -> Level {
        self.0.lock().unwrap().level
    }

    fn now(&self) -> Timestamp {
        NOW + self.0.lock().unwrap().clock_error
    }

    fn namespace(&self, _: Database) -> Option<NamespaceId> {
        let are_made = self.0.lock().unwrap().has_databases?;
        are_made.then_some(NamespaceId::DEFAULT)
    }

    fn catch_up(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(match self.0.lock().unwrap().has_directory {
            true => future::ok(()),
            false => future::err(Error::Unavailable("no directory".to_owned())),
        })
    }

    fn create(&self, _: Database) -> BoxFuture<'_, Result<NamespaceId, Error>> {
        let Some(are_made) = &mut self.0.lock().unwrap().has_databases else {
            return Box::pin(future::err(Error::Invalid("it cannot be made".to_owned())));
        };
        *are_made = true;
        Box::pin(future::ok(NamespaceId::DEFAULT))
    }

    fn estimate_keys(&self, _: NamespaceId) -> BoxFuture<'_, u64> {
        Box::pin(future::ready(4_000))
    }
}

impl LocalNode for Node {
    fn id(&self) -> NodeId {
        NODE
    }

    fn topology(&self) -> BoxFuture<'_, Topology> {
        Box::pin(future::ready(Topology {
            origin: ORIGIN,
            clock: Some(NOW),
            nodes: vec![(NODE, "127.0.0.1:1".to_owned())],
            namespaces: vec![("default".to_owned(), NamespaceId::DEFAULT)],
            routes: vec![(route(), Some(NODE))],
        }))
    }

    fn open(&self) -> (SendCalls, BoxStream<'static, Replies>) {
        let (sender, mut receiver) = mpsc::unbounded_channel();
        let group = Arc::clone(&self.0);
        let send = move |calls: Vec<Call>| {
            let replies = calls
                .into_iter()
                .filter(|call| group.lock().unwrap().hears(call))
                .map(|call| group.lock().unwrap().call(call))
                .collect();
            drop(sender.send(Replies {
                origin: ORIGIN,
                clock: Some(NOW),
                replies,
            }));
        };
        let replies = stream::poll_fn(move |context| receiver.poll_recv(context));
        (Box::new(send), Box::pin(replies))
    }
}

/// The most that a caller may do. The password of each user is `secret`.
#[derive(Clone, Copy)]
pub enum User {
    Stranger,
    Reader,
    Writer,
}

impl Authorizer for User {
    fn permit(&self, access: Access, _: Database) -> Result<(), Denial> {
        match (self, access) {
            (Self::Stranger, _) => Err(Denial::Unknown("who?".to_owned())),
            (Self::Reader, Access::Write) => Err(Denial::Forbidden("only read".to_owned())),
            _ => Ok(()),
        }
    }

    async fn log_in(&self, user: &str, password: &[u8]) -> Result<Self, String> {
        match (user, password) {
            ("reader", b"secret") => Ok(Self::Reader),
            ("default", b"secret") => Ok(Self::Writer),
            _ => Err("no".to_owned()),
        }
    }
}

pub struct Harness {
    pub group: Arc<Mutex<FakeGroup>>,
    pub client: Client,
    frontend: Frontend,
}

impl Harness {
    pub fn new() -> Self {
        Self::with(1 << 30, Duration::from_secs(600))
    }

    pub fn with(memory: usize, timeout: Duration) -> Self {
        let group = Arc::new(Mutex::new(FakeGroup::new()));
        let builder = Client::builder(Vec::<String>::new()).timeout(timeout);
        let client = builder
            .embedded_in(Arc::new(Node(Arc::clone(&group))))
            .connect_lazily();
        let frontend = Frontend::new(&client, Node(Arc::clone(&group)), memory, 10_000);
        Self {
            group,
            client,
            frontend,
        }
    }

    /// As if it were another node's frontend.
    pub fn reopen(&mut self) {
        let node = Node(Arc::clone(&self.group));
        self.frontend = Frontend::new(&self.client, node, 1 << 30, 10_000);
    }

    /// Has another client write a key just before the next commit.
    pub fn rival(&self, name: &str, value: &'static str) {
        let verb = Verb::Put {
            value: value.into(),
            expiry: Expiry::Never,
            check: None,
        };
        let put = Action::One(Operation {
            key: key(name),
            verb,
        });
        self.group.lock().unwrap().rivals.push_back(put);
    }

    pub fn connect(&self) -> Caller {
        self.connect_as(User::Writer, future::pending())
    }

    pub fn connect_as(
        &self,
        user: User,
        closing: impl Future<Output = ()> + Send + 'static,
    ) -> Caller {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        let frontend = self.frontend.clone();
        Caller {
            socket: BufReader::new(ours),
            served: tokio::spawn(async move { frontend.serve(theirs, user, closing).await }),
        }
    }
}

pub struct Caller {
    socket: BufReader<DuplexStream>,
    /// Ends when the frontend has closed the connection.
    pub served: tokio::task::JoinHandle<()>,
}

impl Caller {
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket.write_all(bytes.as_ref()).await.unwrap();
    }

    /// Pipelines inline commands, one for each line, and reads as many replies.
    pub async fn run(&mut self, lines: &str) -> Vec<String> {
        self.send(format!("{lines}\n")).await;
        let mut replies = Vec::new();
        for _ in lines.lines() {
            replies.push(self.read().await.expect("the connection is open"));
        }
        replies
    }

    pub async fn one(&mut self, line: &str) -> String {
        self.run(line).await.remove(0)
    }

    /// Sends a command that could not be written inline.
    pub async fn words(&mut self, name: &str, arguments: &[impl AsRef<str>]) -> String {
        let mut request = format!("*{}\r\n", 1 + arguments.len());
        for word in [name]
            .into_iter()
            .chain(arguments.iter().map(AsRef::as_ref))
        {
            request += &format!("${}\r\n{word}\r\n", word.len());
        }
        self.send(request).await;
        self.read().await.expect("the connection is open")
    }

    /// A string as itself, an array as its elements within brackets, and any other reply as its
    /// line. `None` once the connection is closed.
    pub async fn read(&mut self) -> Option<String> {
        let mut line = String::new();
        self.socket.read_line(&mut line).await.unwrap();
        let line = line.strip_suffix("\r\n")?;

        Some(match (&line[..1], line[1..].parse::<usize>()) {
            ("$", Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.socket.read_exact(&mut bytes).await.unwrap();
                String::from_utf8(bytes[..length].to_vec()).unwrap()
            }
            (marker @ ("*" | "%"), Ok(count)) => {
                let mut items = Vec::new();
                for _ in 0..if marker == "%" { 2 * count } else { count } {
                    items.push(Box::pin(self.read()).await?);
                }
                format!("[{}]", items.join(" "))
            }
            _ => line.to_owned(),
        })
    }
}

/// The first word of each reply, which is the code of an error.
pub fn codes(replies: &[String]) -> Vec<&str> {
    replies
        .iter()
        .map(|reply| reply.split(' ').next().unwrap())
        .collect()
}

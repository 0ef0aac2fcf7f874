//! A real state for the targets that do more than decode.

use skerry_command::history::{HistorySetting, Retention};
use skerry_command::{Action, Control, Expiry, Level, Operation, Outcome, Ticket, Timestamp, Verb};
use skerry_paxos::Slot;
use skerry_router::{GroupId, Key, NamespaceId, NodeId, Roster, Route, Span};
use skerry_state::{Change, Command, Limits, Machine, MemoryStore, Output, SlotWriter, Task};

pub const GROUP: GroupId = GroupId(1);
/// An ordered namespace, whose keys hold no checksum for the fuzzer to guess.
pub const NAMESPACE: NamespaceId = NamespaceId(2);
pub const NOW: Timestamp = Timestamp(1_000);

/// One group that keeps a history, in memory.
pub struct State {
    pub machine: Machine<MemoryStore>,
    store: MemoryStore,
    applied: Slot,
}

impl State {
    pub fn create() -> Self {
        let store = MemoryStore::new();
        let (machine, _) = Machine::open(store.clone(), Limits::for_memory(1 << 30)).unwrap();
        let mut state = Self {
            machine,
            store,
            applied: Slot(0),
        };
        let route = Route {
            group: GROUP,
            generation: 0,
            span: Span::of_namespace(NAMESPACE),
            roster: Roster::founding(&[NodeId(1)], &[]),
        };
        let rows = Vec::new();
        state.run(Task::Create {
            route,
            level: Level::LATEST,
            rows,
        });
        let action = Action::Control(Box::new(Control::SetHistory(HistorySetting {
            revision: 1,
            retention: Some(Retention {
                seconds: 60,
                bytes: Retention::DEFAULT_BYTES,
            }),
        })));
        state.write(&Command { id: None, action });
        state
    }

    /// Writes a key that expires.
    pub fn put(&mut self, key: &[u8]) {
        let expiry = Expiry::After(1 << 20);
        let action = Action::One(Operation {
            key: Key::new(NAMESPACE, key),
            verb: Verb::Increment { by: 1, expiry },
        });
        self.write(&Command { id: None, action });
    }

    pub fn write(&mut self, command: &Command) {
        let mut slot = SlotWriter::default();
        slot.push(command);
        self.applied = self.applied.next();
        self.run(Task::Apply {
            group: GROUP,
            slot: self.applied,
            change: Change::Commands(slot.finish(NOW)),
            tickets: Vec::new(),
        });
    }

    pub fn read(&mut self, action: Action, stale: bool) -> Option<Outcome> {
        let (stream, number) = (0, 0);
        self.run(Task::Read {
            group: GROUP,
            now: NOW,
            stale,
            reads: vec![(Ticket { stream, number }, action)],
        })
    }

    /// Runs a task, and all the work for the store that comes of it. Gives its outcome, if it has one.
    pub fn run(&mut self, task: Task) -> Option<Outcome> {
        let mut out = Output::default();
        self.machine.run([task], &mut out).unwrap();
        while !out.jobs.is_empty() {
            let done = out.jobs.remove(0).run(&self.store).unwrap();
            self.machine.finish(done, &mut out).unwrap();
        }
        out.replies.pop()?.1.ok()
    }
}

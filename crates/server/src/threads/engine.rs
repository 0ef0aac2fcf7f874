//! The engine's task. Each turn takes all that has arrived, and passes on what follows from it.
//!
//! It runs among the network's tasks, since waking a thread for each message would cost more than the
//! turn does.

use std::mem::take;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use crossbeam_channel::Sender;
use skerry_command::{Call, Ticket};
use skerry_engine::{Effects, Engine, Envelope, Fetch, Input, Now};
use skerry_placement::{Cursor, NodeReport, Order, OrderRefusal};
use skerry_router::NodeId;
use skerry_state::Report;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::log::Records;
use super::{Shared, TransactionWork};
use crate::budget::Charge;
use crate::sync::lock;

/// Two readings of one deadline differ by less than this.
const TIMER_SLACK: std::time::Duration = std::time::Duration::from_micros(100);

/// Takes an envelope for a peer, without waiting.
pub type SendEnvelope = Box<dyn FnMut(NodeId, Envelope) + Send>;

type Question = Box<dyn FnOnce(&mut Engine, Now) + Send>;

/// What reaches the engine.
pub enum Event {
    Calls {
        stream: u64,
        calls: Vec<Call>,
        charge: Charge,
    },
    Envelope {
        from: NodeId,
        envelope: Envelope,
        charge: Charge,
    },
    Reports(Vec<Report>),
    Input(Input),
    Question(Question),
    Exit,
}

/// Talks to the engine from any thread.
#[derive(Clone, Default)]
pub struct EngineHandle(Arc<(Mutex<Inbox>, Notify)>);

#[derive(Default)]
struct Inbox {
    events: Vec<Event>,
    /// What [`Engine::awaits_state`] said after the last turn.
    awaits_state: bool,
}

impl EngineHandle {
    pub fn send(&self, event: Event) {
        let is_routine = |report: &Report| matches!(report, Report::Ran { .. });
        let can_wait = matches!(&event, Event::Reports(reports) if reports.iter().all(is_routine));

        let (inbox, wake) = &*self.0;
        let mut inbox = lock(inbox);
        inbox.events.push(event);
        let must_wake = !can_wait || inbox.awaits_state;
        drop(inbox);
        if must_wake {
            wake.notify_one();
        }
    }

    pub fn input(&self, input: Input) {
        self.send(Event::Input(input));
    }

    /// Runs `question` within the engine's next turn.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Engine, Now) -> T + Send + 'static,
    ) -> T {
        let (answer, answered) = oneshot::channel();
        self.send(Event::Question(Box::new(|engine, now| {
            let _ = answer.send(question(engine, now));
        })));
        match answered.await {
            Ok(answer) => answer,
            Err(_) => std::future::pending().await,
        }
    }

    pub async fn report(&self, cursor: Cursor) -> NodeReport {
        self.ask(move |engine, _| engine.report(cursor)).await
    }

    pub async fn order(&self, order: Order) -> Result<(), OrderRefusal> {
        self.ask(|engine, now| engine.order(now, order)).await
    }
}

pub(super) struct Driver {
    pub engine: Engine,
    pub to_log: Sender<Records>,
    pub send: SendEnvelope,
    pub fetches: mpsc::UnboundedSender<Fetch>,
}

impl Driver {
    pub async fn run(mut self, shared: Arc<Shared>) {
        let (clock, (inbox, wake)) = (&shared.clock, &*shared.engine.0);
        let (mut events, mut effects) = (Vec::new(), Effects::default());
        let mut timer = pin!(sleep_until(Instant::now()));

        loop {
            std::mem::swap(&mut events, &mut lock(inbox).events);
            let now = clock.now();
            for event in events.drain(..) {
                if matches!(event, Event::Exit) {
                    return;
                }
                self.handle(now, event);
            }

            let now = clock.now();
            self.engine.flush(now, &mut effects);
            clock.publish(now, self.engine.clock(now));
            self.dispatch(&shared, &mut effects);

            let has_more = {
                let mut inbox = lock(inbox);
                inbox.awaits_state = self.engine.awaits_state();
                !inbox.events.is_empty()
            };
            if has_more {
                // Or a steady flood would keep this turn's envelopes from being sent.
                tokio::task::yield_now().await;
                continue;
            }

            // A timer that fires early costs one empty turn; moving it costs something each turn.
            let deadline = Instant::now() + clock.wait(self.engine.deadline());
            if timer.is_elapsed() || deadline + TIMER_SLACK < timer.deadline() {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                biased;
                () = wake.notified() => {}
                () = &mut timer => {}
            }
        }
    }

    fn handle(&mut self, now: Now, event: Event) {
        let engine = &mut self.engine;
        match event {
            Event::Calls {
                stream,
                calls,
                charge: _charge,
            } => {
                for call in calls {
                    let number = call.number;
                    let input = Input::Call {
                        ticket: Ticket { stream, number },
                        group: call.group,
                        request: call.request,
                    };
                    engine.handle(now, input);
                }
            }
            Event::Envelope {
                from,
                envelope,
                charge: _charge,
            } => engine.handle(now, Input::Envelope { from, envelope }),
            Event::Reports(reports) => {
                for report in reports {
                    engine.handle(now, Input::Report(report));
                }
            }
            Event::Input(input) => engine.handle(now, input),
            Event::Question(question) => question(engine, now),
            Event::Exit => {}
        }
    }

    fn dispatch(&mut self, shared: &Shared, effects: &mut Effects) {
        // Accepts go first, since the way through a follower's disk is the longest.
        for (to, envelope) in effects.envelopes.drain(..) {
            (self.send)(to, envelope);
        }
        if !effects.tasks.is_empty() {
            shared.apply.run(take(&mut effects.tasks));
        }
        if !effects.records.is_empty() {
            let _ = self.to_log.send(take(&mut effects.records));
        }
        shared.replies.deliver(&mut effects.replies);
        if !effects.overdue.is_empty() {
            let overdue = TransactionWork::Overdue(take(&mut effects.overdue));
            let _ = shared.transactions.send(overdue);
        }
        for fetch in effects.fetches.drain(..) {
            let _ = self.fetches.send(fetch);
        }
    }
}

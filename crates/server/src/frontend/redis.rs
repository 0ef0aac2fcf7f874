//! Serves `--redis`, with the same users and rights as every other frontend.

use std::net::IpAddr;
use std::sync::Arc;

use skerry_client::Client;
use skerry_command::{Level, Timestamp};
use skerry_redis::{Access, Authorizer, Denial, Frontend, Host};
use skerry_router::NamespaceId;

use crate::access::{Caller, Guard, Right};
use crate::context::NodeContext;
use crate::control::ControlPlane;
use crate::net::Listener;

/// The share of the node's buffers that Redis connections may fill with requests and replies.
const MEMORY_DIVISOR: u64 = 8;

/// Serves the connections that come to `listener`, until this future is dropped.
pub async fn serve(
    context: Arc<NodeContext>,
    client: &Client,
    guard: Arc<Guard>,
    control: Arc<ControlPlane>,
    listener: Listener,
) {
    let share = context.config.buffer_memory() / MEMORY_DIVISOR;
    let slots = Arc::clone(&context.descriptors.redis);
    let share = usize::try_from(share).unwrap_or(usize::MAX);
    let frontend = Frontend::new(client, Node(control), share, slots.most_clients);

    let accepting = listener.accept(slots, move |accepted| {
        let (context, guard, frontend) = (context.clone(), guard.clone(), frontend.clone());
        async move {
            let _busy = context.lifecycle.busy();
            // The frontend has a limit of its own, and tells a client that is past it.
            match frontend.is_full() {
                true => context.descriptors.redis.note_refusal(),
                false => accepted.slot.keep(),
            }
            let visitor = Visitor {
                guard,
                caller: accepted.caller,
                from: accepted.from,
            };
            frontend
                .serve(accepted.socket, visitor, context.lifecycle.closing())
                .await;
        }
    });
    accepting.await;
}

struct Node(Arc<ControlPlane>);

impl Host for Node {
    fn level(&self) -> Level {
        self.0.local.directory().level()
    }

    fn now(&self) -> Timestamp {
        let (clock, directory) = (&self.0.local.threads.clock, self.0.local.directory());
        match clock.cluster() {
            Some(time) => Timestamp(time.0.saturating_sub(directory.lead())),
            None => clock.now().wall,
        }
    }
}

#[derive(Clone)]
struct Visitor {
    guard: Arc<Guard>,
    caller: Caller,
    from: IpAddr,
}

impl Authorizer for Visitor {
    fn permit(&self, access: Access) -> Result<(), Denial> {
        let permit = |right| self.guard.permit(&self.caller, right, NamespaceId::DEFAULT);
        let verdict = match access {
            Access::Login => self.guard.recognise(&self.caller),
            Access::Read => permit(Right::Read),
            Access::Write => permit(Right::Write),
        };
        verdict.map_err(|denied| {
            if denied.is_forbidden() {
                Denial::Forbidden(denied.to_string())
            } else {
                Denial::Unknown(denied.to_string())
            }
        })
    }

    async fn log_in(&self, user: &str, password: &[u8]) -> Result<Self, String> {
        let caller = self.guard.log_in(user, password, self.from).await;
        Ok(Self {
            caller: caller.map_err(|denied| denied.to_string())?,
            ..self.clone()
        })
    }
}

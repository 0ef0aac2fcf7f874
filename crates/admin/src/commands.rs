//! Begins a command, and waits until its effect is real.

use std::error::Error as _;

use skerry_placement::{LOAD_WATCH, OperatorCommand, Rebalancing, TIME_AHEAD};
use skerry_proto::admin::v1::admin_client::AdminClient;
use skerry_proto::admin::v1::{self, Operation};
use skerry_router::GroupId;
use tokio::time::sleep;
use tonic::transport::Channel;
use tonic::{Code, Request, Response};

use crate::stall::StallDetector;
use crate::transport::{PAUSE, method, not_upgraded};
use crate::wire::Wire;
use crate::{Admin, Error, Result};

/// What a user should hear after a reset of the clock.
pub const CLOCK_WAS_RESET: &str = "The clock has been reset. Keys and locks that were given a time to \
    live while the cluster's time was ahead will expire late by as much.";

/// What a command has brought about, beyond what was asked.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Of a split: the group that owns the upper half.
    pub new_group: Option<GroupId>,
    /// Of a rebalance: what it changed.
    pub rebalancing: Option<Rebalancing>,
}

impl Admin {
    /// Begins a command, and returns once its effect is real. `waiting` hears what it waits for.
    pub async fn run(
        &self,
        command: OperatorCommand,
        mut waiting: impl FnMut(&str),
    ) -> Result<Outcome> {
        let mut stall = StallDetector::new(self.client().timeout());
        let mut operation = self.begin(command.clone()).await?;
        while !operation.done {
            match self.poll(&operation).await {
                Ok(next) => operation = next?,
                Err(error) if operation.begun && error.is_transient() => {
                    (operation.waiting_for, operation.copying) = (error.to_string(), false);
                    sleep(PAUSE).await;
                }
                Err(error) => return Err(error),
            }
            if !operation.done {
                let checked = stall.check(&operation.waiting_for, operation.copying);
                checked.map_err(|stall| gave_up(&stall, &operation))?;
                waiting(&operation.waiting_for);
            }
        }
        Ok(Outcome {
            new_group: Wire::decode(operation.new_group),
            rebalancing: Wire::decode(operation.rebalancing),
        })
    }

    /// Resets the clock if the cluster's time is ahead, and says whether it was.
    pub async fn reset_clock(&self) -> Result<bool> {
        let problems = self.status().await?.problems;
        let is_ahead = problems.iter().any(|problem| problem.kind == TIME_AHEAD);
        if is_ahead {
            self.run(OperatorCommand::ResetClock, |_| ()).await?;
        }
        Ok(is_ahead)
    }

    /// Calls the command's method once, and does not wait for its effect.
    pub async fn begin(&self, command: OperatorCommand) -> Result<Operation> {
        use OperatorCommand as Command;

        let admin = match command {
            Command::Rebalance(_) => &self.extended_by(LOAD_WATCH * 2),
            _ => self,
        };
        macro_rules! call {
            ($method:ident, $request:ident; $($field:ident $(= $value:expr)?),*) => {{
                let request = v1::$request { $($field $(: $value)?,)* no_wait: true };
                admin.call(&method!($method), request).await?
            }};
        }

        let answer = match command.clone() {
            Command::TransferLeader { group, to } => {
                call!(transfer_leader, TransferLeaderRequest; group = group.0, node = to.0)
            }
            Command::PinLeader { group, to } => {
                call!(pin_leader, PinLeaderRequest; group = group.0, node = to.0)
            }
            Command::UnpinLeader(group) => call!(unpin_leader, UnpinLeaderRequest; group = group.0),
            Command::Rebalance(by) => {
                call!(rebalance_leaders, RebalanceLeadersRequest; by = by.encode())
            }
            Command::Drain(node) => call!(drain_node, DrainNodeRequest; node = node.0),
            Command::Undrain(node) => call!(undrain_node, UndrainNodeRequest; node = node.0),
            Command::SetWeight(node, weight) => {
                call!(set_node_weight, SetNodeWeightRequest; node = node.0, weight)
            }
            Command::RemoveNode(node) => call!(remove_node, RemoveNodeRequest; node = node.0),
            Command::SetSetting { name, value } => {
                call!(set_setting, SetSettingRequest; name, value)
            }
            Command::ResetSetting(name) => call!(reset_setting, ResetSettingRequest; name),
            Command::MoveReplica { group, from, to } => {
                let (group, from_node, to_node) = (group.0, from.0, to.0);
                call!(move_replica, MoveReplicaRequest; group, from_node, to_node)
            }
            Command::Split { group, at } => {
                call!(split_group, SplitGroupRequest; group = group.0, at = at.map(Into::into))
            }
            Command::CreateNamespace {
                name,
                ordered,
                groups,
                replicas,
            } => {
                call!(create_namespace, CreateNamespaceRequest; name, ordered, groups, replicas, redis_database = false)
            }
            Command::CreateDatabase {
                name,
                groups,
                replicas,
            } => {
                let (ordered, redis_database) = (false, true);
                call!(create_namespace, CreateNamespaceRequest; name, ordered, groups, replicas, redis_database)
            }
            Command::SetReplicas {
                namespace,
                replicas,
            } => {
                call!(set_namespace, SetNamespaceRequest; name = namespace, replicas = Some(replicas), history = None)
            }
            Command::SetHistory {
                namespace,
                retention,
            } => {
                let (seconds, bytes) = retention.map_or((0, 0), |it| (it.seconds, it.bytes));
                let history = Some(v1::History { seconds, bytes });
                call!(set_namespace, SetNamespaceRequest; name = namespace, replicas = None, history)
            }
            Command::DropNamespace(name) => call!(drop_namespace, DropNamespaceRequest; name),
            Command::Recover(lost) => call!(recover, RecoverRequest; lost_nodes = lost.encode()),
            Command::Finalize => call!(finalize_upgrade, FinalizeUpgradeRequest;),
            Command::ResetClock => call!(reset_clock, ResetClockRequest;),
        };
        match answer {
            Some(operation) => Ok(operation),
            None => self
                .begin_at_level1(command)
                .await?
                .ok_or_else(not_upgraded),
        }
    }

    /// The outer error is the poll's own. The inner one is a node's verdict on the operation.
    async fn poll(&self, operation: &Operation) -> Result<Result<Operation>> {
        let token = operation.token.clone();
        let method = |mut stub: AdminClient<Channel>, request: Request<_>| async move {
            match stub.poll_operation(request).await {
                Err(status) if status.code() == Code::Unknown && status.source().is_none() => {
                    Ok(Response::new(Err(status.into())))
                }
                answer => answer.map(|response| response.map(Ok)),
            }
        };
        match self
            .call(&method, v1::PollOperationRequest { token })
            .await?
        {
            Some(answer) => Ok(answer),
            None => self.poll_at_level1(&operation.token).await.map(Ok),
        }
    }
}

fn gave_up(stall: &str, operation: &Operation) -> Error {
    match operation.begun {
        true => Error::Unknown(format!(
            "{stall}; the cluster goes on trying, and `skerry balancer status` says what is in its \
             way"
        )),
        false => Error::Unavailable(format!(
            "{stall}; check `skerry status`, and run the command again"
        )),
    }
}

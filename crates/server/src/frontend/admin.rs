//! `skerry.admin.v1`: checks each caller's rights, and hands its request to the control path.

use std::time::Duration;

use skerry_admin::operation::NextStep;
use skerry_admin::wire::Wire;
use skerry_admin::{Error, NOT_A_MEMBER};
use skerry_command::history::Retention;
use skerry_placement::{
    ClusterShape, Directory, EditError, Leaders, Measure, OperatorCommand as Command, Wait,
    reasons_not_to_stop, recovery_plan,
};
use skerry_proto::admin::v1::admin_server::{Admin, AdminServer};
use skerry_proto::admin::v1::{self, Operation};
use skerry_router::{GroupId, NodeId};
use tonic::{Code, Request, Response, Status};

use super::Backends;
use super::deadline::timeout_of;
use crate::access::needs::{self, ADMINISTER_CLUSTER, Need, READ_CLUSTER};
use crate::access::{Caller, Right};
use crate::control::RequestContext;
use crate::control::bootstrap::Bootstrapper;
use crate::sync::Later;

/// How long each step of a call with no deadline keeps trying.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const WAIT_PAUSE: Duration = Duration::from_millis(250);

type Reply<T> = Result<Response<T>, Status>;

pub fn service(bootstrapper: Bootstrapper, backends: Later<Backends>) -> AdminServer<Service> {
    AdminServer::new(Service {
        bootstrapper,
        backends,
    })
}

pub struct Service {
    bootstrapper: Bootstrapper,
    backends: Later<Backends>,
}

impl Service {
    fn backends(&self) -> Result<Backends, Status> {
        self.backends
            .get()
            .ok_or_else(|| Status::aborted(NOT_A_MEMBER))
    }

    /// The only way to the control path, so no method can forget to name the right that it needs.
    fn open<T>(
        &self,
        call: &Request<T>,
        need: impl FnOnce(&Directory) -> Need,
    ) -> Result<RequestContext, Status> {
        let Backends { guard, control, .. } = self.backends()?;
        guard.permit_need(&Caller::of(call), need)?;
        Ok(control.request(timeout_of(call).unwrap_or(DEFAULT_TIMEOUT)))
    }

    async fn advance<T: Sync>(
        &self,
        call: &Request<T>,
        next_step: NextStep,
    ) -> Result<Operation, Status> {
        let opened = self.open(call, |it| needs::of_operation(it, &next_step));
        let advanced = match opened {
            Ok(request) => (request.advance(next_step.clone()).await).map_err(Status::from),
            Err(status) => Err(status),
        };
        match (advanced, &next_step) {
            // That would say "not done" of a command that the cluster goes on with.
            (Err(status), NextStep::Await(_)) if status.code() == Code::Aborted => {
                tokio::time::sleep(RETRY_PAUSE).await;
                Ok(next_step.to_operation(Wait::new(status.message())))
            }
            (advanced, _) => advanced,
        }
    }

    /// Begins a command, and unless told otherwise waits for its effect.
    async fn run<T: Sync>(
        &self,
        call: &Request<T>,
        no_wait: bool,
        command: Command,
    ) -> Reply<Operation> {
        let mut operation = self.advance(call, NextStep::Begin(command)).await?;
        while !no_wait && !operation.done {
            let next = self.advance(call, NextStep::from_token(&operation.token)?);
            let next = self.unless_stopping(next).await?;
            operation = next.map_err(|status| match status.code() {
                Code::Unauthenticated | Code::PermissionDenied if operation.begun => {
                    Status::unknown(format!("it has begun, but then: {}", status.message()))
                }
                _ => status,
            })?;
        }
        Ok(Response::new(operation))
    }

    /// A call that may wait for ever must not keep the node from stopping.
    async fn unless_stopping<T>(&self, work: impl Future<Output = T>) -> Result<T, Status> {
        tokio::select! {
            done = work => Ok(done),
            () = self.bootstrapper.context.lifecycle.closing() => {
                Err(Status::unavailable("this node is stopping; ask another"))
            }
        }
    }
}

#[tonic::async_trait]
impl Admin for Service {
    /// [`GrpcServer`](super::GrpcServer) has checked its certificate, since there are no users yet.
    async fn init(&self, call: Request<v1::InitRequest>) -> Reply<v1::InitResponse> {
        let v1::InitRequest { groups, replicas } = call.into_inner();
        let answer = self.bootstrapper.init(ClusterShape { groups, replicas });
        answer.await.map(Response::new)
    }

    async fn get_status(&self, call: Request<v1::GetStatusRequest>) -> Reply<v1::ClusterStatus> {
        let request = self.open(&call, |_| READ_CLUSTER)?;
        let status = request.with_overview(|it| it.status()).await?.encode();
        let cluster = request.local().cluster_id().to_string();
        Ok(Response::new(v1::ClusterStatus { cluster, ..status }))
    }

    async fn wait(&self, call: Request<v1::WaitRequest>) -> Reply<v1::WaitResponse> {
        let v1::WaitRequest { condition, no_wait } = *call.get_ref();
        loop {
            let request = self.open(&call, |_| READ_CLUSTER)?;
            known::<v1::ClusterCondition>(condition)?;
            let wait = request.remaining(Wire::decode(condition)).await;
            if no_wait || wait.is_none() {
                return Ok(Response::new(v1::WaitResponse {
                    done: wait.is_none(),
                    copying: wait.as_ref().is_some_and(|it| it.copying),
                    waiting_for: wait.map(|it| it.why).unwrap_or_default(),
                }));
            }
            self.unless_stopping(tokio::time::sleep(WAIT_PAUSE)).await?;
        }
    }

    async fn locate(&self, call: Request<v1::LocateRequest>) -> Reply<v1::Location> {
        let v1::LocateRequest { namespace, key } = call.get_ref();
        let name = or_default(namespace);
        let request = self.open(&call, |it| needs::in_namespace(it, Right::Read, name))?;
        answer(request.with_overview(|it| it.locate_in(name, key)).await?)
    }

    async fn verify(&self, call: Request<v1::VerifyRequest>) -> Reply<v1::Verification> {
        let request = self.open(&call, |_| ADMINISTER_CLUSTER)?;
        let client = request.client().with_timeout(DEFAULT_TIMEOUT);
        answer(skerry_admin::Admin::new(client).verify(|_, _| ()).await)
    }

    async fn list_locks(
        &self,
        call: Request<v1::ListLocksRequest>,
    ) -> Reply<v1::ListLocksResponse> {
        let name = call.get_ref().namespace.as_deref().map(or_default);
        let request = self.open(&call, |it| {
            name.map_or(READ_CLUSTER, |name| {
                needs::in_namespace(it, Right::Read, name)
            })
        })?;
        answer(request.locks(name).await)
    }

    async fn list_namespaces(
        &self,
        call: Request<v1::ListNamespacesRequest>,
    ) -> Reply<v1::ListNamespacesResponse> {
        let request = self.open(&call, |_| READ_CLUSTER)?;
        let namespaces = request.with_overview(|it| it.namespaces()).await?.encode();
        Ok(Response::new(v1::ListNamespacesResponse { namespaces }))
    }

    async fn create_namespace(
        &self,
        call: Request<v1::CreateNamespaceRequest>,
    ) -> Reply<Operation> {
        let it = call.get_ref();
        let (name, groups, replicas) = (it.name.clone(), it.groups, it.replicas);
        let command = match (it.redis_database, it.ordered) {
            (true, true) => {
                let why = "a Redis database cannot be ordered; leave `ordered` out";
                return Err(Status::invalid_argument(why));
            }
            (true, false) => Command::CreateDatabase {
                name,
                groups,
                replicas,
            },
            (false, ordered) => Command::CreateNamespace {
                name,
                ordered,
                groups,
                replicas,
            },
        };
        self.run(&call, it.no_wait, command).await
    }

    async fn set_namespace(&self, call: Request<v1::SetNamespaceRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        let namespace = it.name.clone();
        let command = match (it.replicas, it.history) {
            (Some(replicas), None) => Command::SetReplicas {
                namespace,
                replicas,
            },
            (None, Some(v1::History { seconds, bytes })) => {
                let bytes = if bytes == 0 {
                    Retention::DEFAULT_BYTES
                } else {
                    bytes
                };
                Command::SetHistory {
                    namespace,
                    retention: (seconds > 0).then_some(Retention { seconds, bytes }),
                }
            }
            _ => {
                self.open(&call, |_| ADMINISTER_CLUSTER)?;
                return Err(Status::invalid_argument(
                    "a call changes one setting; give either `replicas` or `history`",
                ));
            }
        };
        self.run(&call, it.no_wait, command).await
    }

    async fn drop_namespace(&self, call: Request<v1::DropNamespaceRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::DropNamespace(it.name.clone()))
            .await
    }

    async fn list_groups(
        &self,
        call: Request<v1::ListGroupsRequest>,
    ) -> Reply<v1::ListGroupsResponse> {
        let request = self.open(&call, |_| READ_CLUSTER)?;
        if call.get_ref().watch_load {
            request.watch_load().await;
        }
        let groups = request.with_overview(|it| it.groups()).await?.encode();
        Ok(Response::new(v1::ListGroupsResponse { groups }))
    }

    async fn get_group(&self, call: Request<v1::GetGroupRequest>) -> Reply<v1::GroupDetail> {
        let id = GroupId(call.get_ref().group);
        let request = self.open(&call, |it| needs::in_group(it, Right::Read, id))?;
        answer(
            request
                .with_overview(|it| it.group(id))
                .await?
                .ok_or(EditError::UnknownGroup(id)),
        )
    }

    async fn split_group(&self, call: Request<v1::SplitGroupRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        let command = Command::Split {
            group: GroupId(it.group),
            at: it.at.clone().map(Vec::from),
        };
        self.run(&call, it.no_wait, command).await
    }

    async fn move_replica(&self, call: Request<v1::MoveReplicaRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        let command = Command::MoveReplica {
            group: GroupId(it.group),
            from: NodeId(it.from_node),
            to: NodeId(it.to_node),
        };
        self.run(&call, it.no_wait, command).await
    }

    async fn transfer_leader(&self, call: Request<v1::TransferLeaderRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        let command = Command::TransferLeader {
            group: GroupId(it.group),
            to: NodeId(it.node),
        };
        self.run(&call, it.no_wait, command).await
    }

    async fn pin_leader(&self, call: Request<v1::PinLeaderRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        let command = Command::PinLeader {
            group: GroupId(it.group),
            to: NodeId(it.node),
        };
        self.run(&call, it.no_wait, command).await
    }

    async fn unpin_leader(&self, call: Request<v1::UnpinLeaderRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::UnpinLeader(GroupId(it.group)))
            .await
    }

    async fn plan_rebalance(
        &self,
        call: Request<v1::PlanRebalanceRequest>,
    ) -> Reply<v1::Rebalancing> {
        let request = self.open(&call, |_| READ_CLUSTER)?;
        let by = measure(call.get_ref().by)?;
        let plan = request.measure(by, |it| Leaders::plan(it, by).planned(it.layout));
        answer(plan.await)
    }

    async fn rebalance_leaders(
        &self,
        call: Request<v1::RebalanceLeadersRequest>,
    ) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::Rebalance(measure(it.by)?))
            .await
    }

    async fn can_stop_node(
        &self,
        call: Request<v1::CanStopNodeRequest>,
    ) -> Reply<v1::CanStopNodeResponse> {
        let request = self.open(&call, |_| READ_CLUSTER)?;
        let node = NodeId(call.get_ref().node);
        let reasons = request
            .with_overview(|it| reasons_not_to_stop(it, node))
            .await?;
        let reasons = reasons.map_err(Error::from)?;
        let can_stop = reasons.is_empty();
        Ok(Response::new(v1::CanStopNodeResponse { can_stop, reasons }))
    }

    async fn drain_node(&self, call: Request<v1::DrainNodeRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::Drain(NodeId(it.node)))
            .await
    }

    async fn undrain_node(&self, call: Request<v1::UndrainNodeRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::Undrain(NodeId(it.node)))
            .await
    }

    async fn set_node_weight(&self, call: Request<v1::SetNodeWeightRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        let command = Command::SetWeight(NodeId(it.node), it.weight);
        self.run(&call, it.no_wait, command).await
    }

    async fn remove_node(&self, call: Request<v1::RemoveNodeRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::RemoveNode(NodeId(it.node)))
            .await
    }

    async fn get_balancer_status(
        &self,
        call: Request<v1::GetBalancerStatusRequest>,
    ) -> Reply<v1::BalancerStatus> {
        let request = self.open(&call, |_| READ_CLUSTER)?;
        let status = request.balancer(call.get_ref().this_node_only).await;
        Ok(Response::new(status.encode()))
    }

    async fn list_settings(
        &self,
        call: Request<v1::ListSettingsRequest>,
    ) -> Reply<v1::ListSettingsResponse> {
        let request = self.open(&call, |_| None)?;
        let settings = request.local().directory().settings().list().encode();
        Ok(Response::new(v1::ListSettingsResponse { settings }))
    }

    async fn set_setting(&self, call: Request<v1::SetSettingRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        let command = Command::SetSetting {
            name: it.name.clone(),
            value: it.value.clone(),
        };
        self.run(&call, it.no_wait, command).await
    }

    async fn reset_setting(&self, call: Request<v1::ResetSettingRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::ResetSetting(it.name.clone()))
            .await
    }

    async fn plan_recovery(
        &self,
        call: Request<v1::PlanRecoveryRequest>,
    ) -> Reply<v1::RecoveryPlan> {
        let request = self.open(&call, |_| ADMINISTER_CLUSTER)?;
        answer(request.with_overview(recovery_plan).await?)
    }

    async fn recover(&self, call: Request<v1::RecoverRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        let command = Command::Recover(Wire::decode(it.lost_nodes.clone()));
        self.run(&call, it.no_wait, command).await
    }

    async fn reset_clock(&self, call: Request<v1::ResetClockRequest>) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::ResetClock).await
    }

    async fn get_upgrade_status(
        &self,
        call: Request<v1::GetUpgradeStatusRequest>,
    ) -> Reply<v1::UpgradeStatus> {
        let request = self.open(&call, |_| READ_CLUSTER)?;
        answer(request.with_overview(|it| it.upgrade_status()).await)
    }

    async fn finalize_upgrade(
        &self,
        call: Request<v1::FinalizeUpgradeRequest>,
    ) -> Reply<Operation> {
        let it = call.get_ref();
        self.run(&call, it.no_wait, Command::Finalize).await
    }

    async fn list_users(&self, call: Request<v1::ListUsersRequest>) -> Reply<v1::Users> {
        let request = self.open(&call, |_| ADMINISTER_CLUSTER)?;
        Ok(users(&request))
    }

    async fn add_user(&self, call: Request<v1::AddUserRequest>) -> Reply<v1::Users> {
        let request = self.open(&call, |_| ADMINISTER_CLUSTER)?;
        let (guard, it) = (self.backends()?.guard, call.into_inner());
        request.add_user(&guard, &it.name, it.password).await?;
        Ok(users(&request))
    }

    async fn remove_user(&self, call: Request<v1::RemoveUserRequest>) -> Reply<v1::Users> {
        let request = self.open(&call, |_| ADMINISTER_CLUSTER)?;
        request.remove_user(&call.get_ref().name).await?;
        Ok(users(&request))
    }

    async fn grant(&self, call: Request<v1::GrantRequest>) -> Reply<v1::Users> {
        let request = self.open(&call, |_| ADMINISTER_CLUSTER)?;
        let it = call.get_ref();
        let right = known::<v1::Right>(it.right)? != v1::Right::None;
        let right = right.then(|| Wire::decode(it.right));
        request.grant(&it.user, &it.namespace, right).await?;
        Ok(users(&request))
    }

    async fn poll_operation(&self, call: Request<v1::PollOperationRequest>) -> Reply<Operation> {
        let next_step = NextStep::from_token(&call.get_ref().token);
        if next_step.is_err() {
            self.open(&call, |_| ADMINISTER_CLUSTER)?;
        }
        self.advance(&call, next_step?).await.map(Response::new)
    }
}

fn answer<M>(result: Result<impl Wire<M>, impl Into<Error>>) -> Reply<M> {
    Ok(Response::new(result.map_err(Into::into)?.encode()))
}

fn or_default(namespace: &str) -> &str {
    match namespace {
        "" => "default",
        name => name,
    }
}

fn users(request: &RequestContext) -> Response<v1::Users> {
    let users = request.users().encode();
    Response::new(v1::Users { users })
}

fn measure(number: i32) -> Result<Measure, Status> {
    known::<v1::Measure>(number).map(|_| Wire::decode(number))
}

/// A value from a later release must not be taken for the default.
fn known<T: TryFrom<i32>>(number: i32) -> Result<T, Status> {
    let unknown = format!("this release knows no enum value {number}; see admin.proto");
    T::try_from(number).map_err(|_| Status::invalid_argument(unknown))
}

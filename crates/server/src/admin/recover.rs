//! Brings back groups whose quorum is lost for good.
//!
//! Each request plans afresh and takes the next stage, so a recovery that is cut short is finished
//! by running it again. The stages: revive the directory; remove the lost nodes, which fences them
//! out; revive the other groups; found empty groups where no replica is left.

use futures_util::StreamExt;
use futures_util::stream;
use skerry_command::Timestamp;
use skerry_placement::{Host, Order, Overview, Recovery, Refounding, Revival, plan_recovery};
use skerry_router::{GroupId, NodeId};

use super::commands::list;
use super::{Begun, Effect, Failure, Goal, Losses, LostSpan, Session, Survivor, Wait};

/// How many groups are told to recover at once.
const AT_ONCE: usize = 32;

impl Session<'_> {
    pub(super) async fn losses(&self) -> Result<Losses, Failure> {
        self.look(|overview| {
            let recovery = plan(overview)?;
            if recovery.is_empty() {
                return Err(Failure::Refused(
                    "every group has a quorum, so there is nothing to recover; for a node that is \
                     gone, use `skerry node remove`"
                        .to_owned(),
                ));
            }
            Ok(describe(overview, recovery))
        })
        .await
    }

    pub(super) async fn recover(&self, agreed: &[NodeId]) -> Result<Begun, Failure> {
        let look = self.look(|overview| {
            let recovery = plan(overview)?;
            let first = recovery.refoundings.first();
            let host = first.and_then(|refounding| free_host(overview, refounding));
            let is_down = |host: &&Host| !host.is_up() && agreed.contains(&host.id);
            let down = overview.layout.hosts.iter().filter(is_down);
            Ok((recovery, host, Vec::from_iter(down.map(|host| host.id))))
        });
        let (recovery, host, unfenced) = look.await?;
        let more = recovery.lost_nodes.iter().copied();
        let more = list(more.filter(|node| !agreed.contains(node)));
        if !more.is_empty() {
            return Err(Failure::Refused(format!(
                "node {more} has gone down too; bring it back, or run `skerry recover` again"
            )));
        }

        let why = match &recovery.revivals[..] {
            [directory, ..] if directory.group == GroupId::DIRECTORY => {
                self.revive(directory).await;
                "reviving the directory".to_owned()
            }
            _ if !unfenced.is_empty() => {
                self.catch_up().await?;
                self.edit(|directory| Ok(((), directory.skip_ids()?)))
                    .await?;
                self.catch_up().await?;
                let retire = self.edit(|directory| Ok(((), directory.retire(&unfenced)?)));
                self.receives(retire.await?.1).await;
                "removing the lost nodes".to_owned()
            }
            [] if recovery.is_empty() => {
                let (version, goal) = (Timestamp::default(), Goal::Recovered);
                return Ok(Begun::Yes(Effect { version, goal }));
            }
            [] => self.refound(&recovery, host).await?,
            revivals => {
                let all = stream::iter(revivals);
                let orders = all.for_each_concurrent(AT_ONCE, |revival| self.revive(revival));
                let _ = tokio::time::timeout_at(self.deadline, orders).await;
                format!("groups still to be revived: {}", revivals.len())
            }
        };
        Ok(Begun::NotYet(Wait::new(why)))
    }

    /// An order that is refused or lost shows in the next plan.
    async fn revive(&self, revival: &Revival) {
        let (group, node) = (revival.group, revival.node);
        let span = revival.span.clone();
        match self.node.order(node, Order::Recover { group, span }).await {
            Ok(Ok(())) => tracing::warn!(%group, %node, "recovering a group from one replica"),
            Ok(Err(refusal)) => tracing::info!(%group, %node, %refusal, "cannot recover yet"),
            Err(_) => {}
        }
    }

    /// The lost groups are forgotten last, since their routes say how high a generation must be.
    async fn refound(&self, recovery: &Recovery, host: Option<NodeId>) -> Result<String, Failure> {
        self.catch_up().await?;
        let (_, version) = match (recovery.refoundings.first(), host) {
            (Some(Refounding { span, generation }), Some(host)) => {
                self.edit(|directory| {
                    // The plan may have come from a copy that lacked the last refounding.
                    if directory.routes().any(|route| {
                        route.span.overlaps(span) && !recovery.lost_groups.contains(&route.group)
                    }) {
                        return Ok((None, directory.barrier()));
                    }
                    let (group, edit) = directory.refound(span.clone(), *generation, host)?;
                    Ok((Some(group), edit))
                })
                .await?
            }
            (Some(_), None) => return Ok("old replicas are still in the way".to_owned()),
            (None, _) => {
                let lost = &recovery.lost_groups;
                let forget = self.edit(|directory| Ok((None, directory.forget_groups(lost))));
                forget.await?
            }
        };
        self.receives(version).await;
        let left = recovery.refoundings.len() + recovery.lost_groups.len();
        Ok(format!("steps left for the spans with no replica: {left}"))
    }
}

fn plan(overview: Overview) -> Result<Recovery, Failure> {
    let recovery = plan_recovery(overview.view, overview.layout, overview.directory);
    let mut lost = recovery.lost_nodes.iter();
    match lost.find(|&&node| overview.view.is_reached(node)) {
        None => Ok(recovery),
        Some(node) => Err(Failure::Unavailable(format!(
            "node {node} does not answer, yet other nodes can still reach it; make sure that it \
             is off, and try again"
        ))),
    }
}

/// The emptiest node that is up and holds no replica that overlaps the span.
fn free_host(overview: Overview, refounding: &Refounding) -> Option<NodeId> {
    let takers = overview
        .layout
        .hosts
        .iter()
        .filter(|it| it.takes_replicas());
    let free = takers.filter_map(|host| {
        let replicas = &overview.view.witness(host.id)?.replicas;
        let mut spans = replicas.values().map(|report| &report.route.span);
        let overlaps = spans.any(|span| span.overlaps(&refounding.span));
        (!overlaps).then_some((replicas.len(), host.id))
    });
    free.min().map(|(_, node)| node)
}

fn describe(overview: Overview, recovery: Recovery) -> Losses {
    let lost_span = |span, survivor| {
        let (namespace, start, end) = overview.describe(span);
        LostSpan {
            namespace,
            start,
            end,
            survivor,
        }
    };
    let revived = recovery.revivals.iter().map(|revival| {
        let survivor = Survivor {
            group: revival.group,
            node: revival.node,
            last_slot: revival.last_slot,
        };
        lost_span(&revival.span, Some(survivor))
    });
    let emptied = recovery.refoundings.iter();
    let emptied = emptied.map(|refounding| lost_span(&refounding.span, None));

    Losses {
        spans: revived.chain(emptied).collect(),
        lost_nodes: recovery.lost_nodes.clone(),
    }
}

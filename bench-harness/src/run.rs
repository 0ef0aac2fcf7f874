//! `skerry bench run`: one load, on the user's cluster or a local one.

use anyhow::{Context as _, Result};
use clap::Args;

use crate::cluster::{Cluster, Shape};
use crate::during::{Action, Stage};
use crate::external::ExternalCluster;
use crate::flags::{ClusterFlags, LoadFlags};
use crate::interrupt::Interrupted;
use crate::machine::Machine;
use crate::measure::Setup;
use crate::outcome::{Outcome, Place};
use crate::report::Output;
use crate::store::Frontend;
use crate::{Context, Partial, usage};

#[derive(Debug, Args)]
pub struct Run {
    #[command(flatten)]
    load: LoadFlags,

    #[command(flatten)]
    cluster: ClusterFlags,

    /// Do this a third of the way in, and report what it cost the clients
    #[arg(long, value_name = "ACTION")]
    during: Option<Action>,
}

impl Run {
    pub fn run(&self, context: &Context) -> Result<bool> {
        self.check()?;
        let page = Output::open(self.load.report.as_deref())?;

        // It outlives the delivery, so a second Ctrl-C while its keys are removed loses no result.
        let mut external;
        let outcome = if self.cluster.local.is_some() {
            context.note_unused_cluster("--local starts another");
            self.on_local_cluster()?
        } else {
            external = ExternalCluster::connect(&context.access)?;
            self.on_external_cluster(&mut external)?
        };
        outcome.report().deliver(&outcome, context.json, page)?;

        if outcome.measurement.interrupted {
            return Err(Interrupted).context(Partial {
                kept: format!("the result covers {}", outcome.coverage()),
                next: "run the same command again for a whole one".to_owned(),
            });
        }
        Ok(outcome.measurement.errors == 0)
    }

    fn check(&self) -> Result<()> {
        self.load.spec().check()?;
        let flag = match (self.during, self.cluster.local_only(&self.load.spec())) {
            _ if self.cluster.local.is_some() => return Ok(()),
            (Some(action), _) if action.needs_local() => format!("--during {}", action.name()),
            (_, Some(flag)) => flag.to_owned(),
            _ => return Ok(()),
        };
        Err(usage(format!(
            "{flag} is for a cluster that the harness starts; add --local 3"
        )))
    }

    fn on_local_cluster(&self) -> Result<Outcome> {
        let (scratch, machine) = self.cluster.scratch.open()?;
        let shape = self.cluster.shape(Shape::default());
        let mut cluster = Cluster::start(&scratch, shape)?;
        let place = Place {
            cluster: Some(shape),
            external_cluster: None,
            machine,
        };

        let outcome = Setup::prepared(Frontend::of(&cluster), self.load.spec())
            .and_then(|setup| self.measure(&setup, Stage::local(&scratch, &mut cluster), place));
        if !outcome.as_ref().is_ok_and(|it| it.measurement.interrupted) {
            cluster.check_alive()?;
        }
        outcome
    }

    fn on_external_cluster(&self, cluster: &mut ExternalCluster) -> Result<Outcome> {
        let scratch = self.cluster.scratch.scratch();
        let place = Place {
            cluster: None,
            external_cluster: Some(cluster.identity.clone()),
            machine: Machine::describe(&scratch.0),
        };
        let stage = Stage {
            scratch: &scratch,
            operator: cluster.operator(),
            local: None,
        };
        self.measure(&cluster.prepare(self.load.spec())?, stage, place)
    }

    fn measure(&self, setup: &Setup, mut stage: Stage, place: Place) -> Result<Outcome> {
        let (measurement, during) = match self.during {
            Some(action) => stage.disturb(setup, action)?,
            None => (setup.measure(|| stage.usage())?, None),
        };
        Ok(Outcome {
            measurement,
            during,
            place,
            parts: Vec::new(),
        })
    }
}

//! `skerry bench chaos`: real processes under faults, and a check of all that their clients saw.

mod bank;
mod caller;
mod checker;
mod faults;
mod findings;
mod history;
mod redis;
mod team;
mod watchers;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use clap::{Args, ValueEnum};
use fastrand::Rng;
use futures_util::future;
use serde::Serialize;
use skerry_client::{Builder, Client};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use bank::{Accounts, Bank};
use caller::Caller;
use faults::Fault;
use findings::Findings;
use redis::Redis;
use team::{Member, Scene, Team};
use watchers::Watchers;

use crate::cluster::{Cluster, PATIENCE, Shape};
use crate::flags::{ClusterFlags, positive_duration};
use crate::interrupt::{self, Interrupted};
use crate::leftovers::Leftover;
use crate::report::{figure, print, print_json, progress};
use crate::{Context, Partial, lock};

const TEAMS: usize = 16;
const BANKS: usize = 2;
/// Shorter than a failover, so that some writes end as "unknown" and some as "not done".
const HASTY_TIMEOUT: Duration = Duration::from_millis(300);

#[derive(Debug, Args)]
pub struct Chaos {
    /// Picks the faults and the requests, though not their timing [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// How long the faults go on
    #[arg(long, default_value = "60s", value_parser = positive_duration)]
    duration: Duration,

    /// The faults to bring about [default: all]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    faults: Vec<Fault>,

    /// Load and check the cluster at --endpoints while something else breaks it; SIGINT or
    /// SIGTERM ends the load early
    #[arg(long, conflicts_with_all = ["faults", "local", "groups", "memory", "history"])]
    external: bool,

    /// The Redis addresses of that cluster, for some clients to use
    #[arg(long, value_name = "A,B", value_delimiter = ',', requires = "external")]
    redis_endpoints: Vec<String>,

    #[command(flatten)]
    cluster: ClusterFlags,
}

#[derive(Serialize)]
struct Outcome {
    passed: bool,
    seed: u64,
    interrupted: bool,
    #[serde(flatten)]
    findings: Findings,
}

/// The teams, the banks and the watchers at work.
struct Crowd {
    /// What all their keys begin with.
    prefix: String,
    runtime: Runtime,
    scene: Arc<Scene>,
    teams: Vec<JoinHandle<Team>>,
    banks: Vec<JoinHandle<(Bank, VecDeque<Accounts>)>>,
    watchers: JoinHandle<()>,
}

impl Chaos {
    pub fn run(&self, context: &Context) -> Result<bool> {
        let seed = self.seed.unwrap_or_else(|| fastrand::u64(..1 << 32));
        progress(format!("seed {seed}"));
        let mut random = Rng::with_seed(seed);
        let findings = if self.external {
            self.observe(context, &mut random)?
        } else {
            context.note_unused_cluster(
                "chaos starts one of its own; add --external to check that one",
            );
            self.torment(&mut random)?
        };

        let passed = !findings.has_violation();
        let cut = findings.interrupted_after_seconds;
        if context.json {
            print_json(&Outcome {
                passed,
                seed,
                interrupted: cut.is_some(),
                findings,
            })?;
        } else {
            print(&findings.text())?;
        }

        // A violation outranks a signal, and a signal is the usual end of an external run.
        match cut.filter(|_| passed && !self.external) {
            None => Ok(passed),
            Some(seconds) => Err(Interrupted).context(Partial {
                kept: format!(
                    "the first {} were checked, and passed",
                    figure::micros(seconds * 1e6)
                ),
                next: format!("run it with --seed {seed} for the same faults, to their end"),
            }),
        }
    }

    fn observe(&self, context: &Context, random: &mut Rng) -> Result<Findings> {
        let client = context.access.in_namespace();
        let crowd = Crowd::gather(&client, &self.redis_endpoints, self.external, random)?;
        let leftover = Leftover::of_keys(&context.access.namespace, &crowd.prefix);
        progress("the load has begun");
        while crowd.scene.start.elapsed() < self.duration && !crowd.scene.is_over() {
            if interrupt::pause(Duration::from_millis(100)).is_err() {
                crowd.note_interruption();
                break;
            }
        }

        let mut findings = crowd.audit();
        if findings.has_violation() {
            leftover.abandon();
        }
        findings.demand_answers();
        Ok(findings)
    }

    fn torment(&self, random: &mut Rng) -> Result<Findings> {
        // One node more than a group has replicas, so that there is somewhere to move them.
        let shape = Shape {
            cpu: None,
            nodes: 4,
            groups: 8,
            memory: 128 << 20,
            history: true,
            redis: true,
            proxied: true,
        };
        let mut cluster =
            Cluster::start(&self.cluster.scratch.scratch(), self.cluster.shape(shape))?;
        let client = Client::builder(cluster.endpoints());
        let crowd = Crowd::gather(&client, &cluster.redis_endpoints(), self.external, random)?;

        let faults = match &self.faults[..] {
            [] => Fault::value_variants(),
            chosen => chosen,
        };
        let mut survived =
            faults::inflict(&mut cluster, faults, &crowd.scene, self.duration, random)
                .and_then(|()| cluster.wait_until_healthy());
        if survived.as_ref().is_err_and(|it| it.is::<Interrupted>()) {
            crowd.note_interruption();
            survived = interrupt::shielded(|| cluster.heal());
        }
        if let Err(error) = survived {
            lock(&crowd.scene.findings).violation(format!("{error:#}"), &[]);
        }

        let mut findings = crowd.audit();
        if !findings.has_violation() && !findings.has_answers() {
            interrupt::check()?;
        }
        findings.demand_answers();
        if !findings.has_violation() {
            let verified = interrupt::shielded(|| {
                let verified = cluster.operator().within(PATIENCE).verify();
                cluster.check_alive().and(verified)
            });
            if let Err(error) = verified {
                findings.violation(format!("{error:#}"), &[]);
            }
        }
        if findings.has_violation() {
            progress(format!(
                "the nodes' data and logs are kept in {}",
                cluster.keep().display()
            ));
        }
        Ok(findings)
    }
}

impl Crowd {
    fn gather(
        client: &Builder,
        redis: &[String],
        is_external: bool,
        random: &mut Rng,
    ) -> Result<Self> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).enable_all().build()?;
        // Each has its own idea of the leaders, so one can be wrong while another is right.
        let connect = || runtime.block_on(client.clone().connect());
        let natives = [
            ("first", connect()?, false),
            ("second", connect()?, false),
            ("hasty", connect()?.with_timeout(HASTY_TIMEOUT), false),
            ("reader", connect()?, true),
        ];

        let scene = Arc::new(Scene {
            start: Instant::now(),
            findings: Default::default(),
        });
        let prefix = format!("~chaos:{:08x}:", fastrand::u32(..));
        let team = |number| {
            let natives = natives.iter().map(|(name, client, only_reads)| Member {
                name,
                caller: Caller::Native(client.clone()),
                only_reads: *only_reads,
            });
            let redis = (!redis.is_empty()).then(|| Member {
                name: "redis",
                caller: Caller::Redis(Redis::new(redis.to_vec())),
                only_reads: false,
            });
            let (prefix, members) = (format!("{prefix}{number}:"), natives.chain(redis));
            let team = Team::new(prefix, members.collect(), Arc::clone(&scene), random.fork());
            runtime.spawn(team.play())
        };
        let teams = (0..TEAMS).map(team).collect();
        let clients = Vec::from_iter(natives.iter().map(|(_, client, _)| client.clone()));
        let bank = |number| {
            let bank = Bank {
                prefix: format!("{prefix}bank{number}:"),
                clients: clients.clone(),
                may_be_unfinalized: is_external,
                scene: Arc::clone(&scene),
            };
            runtime.spawn(bank.work(random.fork()))
        };
        let banks = (0..BANKS).map(bank).collect();
        let watchers = Watchers::new(
            format!("{prefix}watched:"),
            clients,
            is_external,
            Arc::clone(&scene),
        );
        Ok(Self {
            teams,
            banks,
            watchers: runtime.spawn(watchers.work(random.fork())),
            prefix,
            runtime,
            scene,
        })
    }

    fn note_interruption(&self) {
        let seconds = self.scene.start.elapsed().as_secs_f64();
        lock(&self.scene.findings).interrupted_after_seconds = Some(seconds);
    }

    /// Ends the load, and reads every key once more.
    fn audit(self) -> Findings {
        lock(&self.scene.findings).time_is_up = true;
        let teams = self.teams.into_iter().map(async |team| {
            team.await.expect("a team does not panic").audit().await;
        });
        let banks = self.banks.into_iter().map(async |bank| {
            let (bank, books) = bank.await.expect("a bank does not panic");
            bank.audit(books).await;
        });
        let audits = future::join(future::join_all(teams), future::join_all(banks));
        self.runtime.block_on(audits);
        let watched = self.runtime.block_on(self.watchers);
        watched.expect("the watchers do not panic");

        lock(&self.scene.findings).clone()
    }
}

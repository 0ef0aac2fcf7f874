//! One measured run of a load: prepare the keys, warm up, and count.

mod measurement;
mod spec;
mod window;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;

pub use measurement::{Measurement, Resources};
pub use spec::Spec;
pub use window::Window;

use crate::cluster::syscalls::SyscallCounter;
use crate::cluster::usage::Usage;
use crate::interrupt::{self, Interrupted};
use crate::load::{Load, Mark, Pace, Tally, bulk};
use crate::report::progress;
use crate::store::Frontend;
use crate::workload::{Picker, Workload};

/// A run that is this long says when its measuring begins.
const LONG_RUN: Duration = Duration::from_secs(60);

/// A load that is ready to run.
#[derive(Clone)]
pub struct Setup {
    pub frontend: Frontend,
    pub spec: Spec,
    pub workload: Arc<Workload>,
}

impl Setup {
    /// Picks the keys, but writes none.
    pub fn new(frontend: Frontend, spec: Spec) -> Self {
        let dataset = spec.workload.dataset(spec.value_size);
        let picker = Picker::new(spec.distribution, spec.keys);
        Self {
            frontend: frontend.with_api(spec.api()),
            spec,
            workload: Arc::new(Workload::new(dataset, spec.workload, picker, spec.keys)),
        }
    }

    /// Picks the keys, and writes them if the load needs them.
    pub fn prepared(frontend: Frontend, spec: Spec) -> Result<Self> {
        let setup = Self::new(frontend, spec);
        setup.preload()?;
        Ok(setup)
    }

    pub fn preload(&self) -> Result<()> {
        if self.spec.needs_keys() {
            bulk::fill(&self.frontend, &self.workload.dataset, self.spec.keys)?;
        }
        Ok(())
    }

    /// Nothing if there is no total to check, or a signal leaves no time for it.
    fn check_total(&self) -> Option<Result<()>> {
        let has_total = self.spec.workload.is_transfer() && self.frontend.keeps_balances();
        let checked = has_total.then(|| bulk::check_total(&self.frontend, &self.workload));
        checked.filter(|it| it.is_ok() || !interrupt::is_requested())
    }

    /// Runs the load undisturbed, until its time is up or a signal arrives. `usage` reads the
    /// nodes' totals.
    pub fn measure(&self, usage: impl Fn() -> Vec<Usage>) -> Result<Measurement> {
        let mut trial = self.begin(&usage)?;
        trial.run_at_most(self.spec.duration);
        Ok(trial.finish(usage))
    }

    /// Starts the load, and returns once it is warm.
    pub fn begin(&self, usage: impl FnOnce() -> Vec<Usage>) -> Result<Trial> {
        interrupt::check()?;
        let spec = self.spec;
        if spec.count_syscalls {
            SyscallCounter::check()?;
        }
        let pace = Pace {
            concurrency: spec.concurrency,
            rate: spec.rate,
            threads: spec.threads,
            batch: spec.batch,
        };
        let load = Load::start(
            &self.frontend,
            Arc::clone(&self.workload),
            pace,
            spec.duration,
        )?;
        let began = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();

        interrupt::pause(spec.warm_up)?;
        let nodes = usage();
        let syscalls = spec
            .count_syscalls
            .then(|| SyscallCounter::start(&nodes))
            .transpose()?;
        let warm_up = load.end_warm_up();
        let warm = load.seconds();
        if spec.duration >= LONG_RUN {
            let duration = humantime::format_duration(spec.duration);
            progress(format!("measuring for {duration}"));
        }

        let mark = Mark {
            label: "warm-up".to_owned(),
            from_seconds: 0.0,
            to_seconds: warm,
        };
        Ok(Trial {
            marks: (!spec.warm_up.is_zero())
                .then_some(mark)
                .into_iter()
                .collect(),
            tally: warm_up.only_errors(),
            window: Window {
                began_unix_us: began.as_micros() as u64,
                from_seconds: warm,
                to_seconds: warm,
            },
            interrupted: false,
            own: Usage::of_process(std::process::id()),
            nodes,
            syscalls,
            load,
            setup: self.clone(),
        })
    }
}

/// A load that is being measured.
pub struct Trial {
    load: Load,
    setup: Setup,
    tally: Tally,
    marks: Vec<Mark>,
    window: Window,
    interrupted: bool,
    /// The totals of this process and of the nodes at the start.
    own: Usage,
    nodes: Vec<Usage>,
    syscalls: Option<SyscallCounter>,
}

impl Trial {
    /// Lets the load run, and gives what ended since the last such stretch. A signal is an error.
    pub fn run_for(&mut self, duration: Duration) -> Result<Tally> {
        let window = self.run_at_most(duration);
        interrupt::check().map(|()| window)
    }

    /// As [`Trial::run_for`], but a signal only ends the stretch.
    pub fn run_at_most(&mut self, duration: Duration) -> Tally {
        self.interrupted |= interrupt::pause(duration).is_err();
        let window = self.load.end_window();
        self.tally.add(&window);
        window
    }

    /// Whether a signal has cut a stretch or an action short.
    pub fn is_interrupted(&self) -> bool {
        self.interrupted
    }

    /// Does something under load, marks it on the timeline, and gives what ended meanwhile.
    pub fn mark(&mut self, label: &str, action: impl FnOnce() -> Result<()>) -> Result<Tally> {
        let from_seconds = self.load.seconds();
        match action() {
            Err(error) if error.is::<Interrupted>() => self.interrupted = true,
            done => done?,
        }
        self.marks.push(Mark {
            label: label.to_owned(),
            from_seconds,
            to_seconds: self.load.seconds(),
        });
        Ok(self.run_at_most(Duration::ZERO))
    }

    pub fn finish(self, usage: impl FnOnce() -> Vec<Usage>) -> Measurement {
        self.finish_with_stragglers(usage).0
    }

    /// Also gives the requests that ended after the last stretch.
    pub fn finish_with_stragglers(
        mut self,
        usage: impl FnOnce() -> Vec<Usage>,
    ) -> (Measurement, Tally) {
        // Stragglers add to latencies and errors, since leaving them out would hide the slowest
        // requests. They add nothing to the rate, whose clock has stopped.
        let ops_per_second = self.tally.rate();
        self.window.to_seconds += self.tally.elapsed.as_secs_f64();
        let ending = self.load.finish();
        self.tally.add(&ending.stragglers);

        let own = Usage::of_process(std::process::id()).since(self.own);
        let nodes = Usage::between(&self.nodes, &usage());
        let total = Usage::total(&nodes);
        let per_op = |amount: f64| amount / self.tally.operations.max(1) as f64;
        let counted = |count: u64| (count > 0).then(|| per_op(count as f64));
        let syscalls = self.syscalls.and_then(SyscallCounter::finish);
        let resources = (!nodes.is_empty()).then(|| Resources {
            nodes: nodes.len(),
            cpu_us_per_op: per_op(total.cpu.as_micros() as f64),
            fsyncs_per_op: Some(per_op(total.fsyncs as f64)),
            disk_bytes_per_op: per_op(total.disk_bytes as f64),
            context_switches_per_op: Some(per_op(total.context_switches as f64)),
            envelopes_per_op: counted(total.envelopes),
            messages_per_op: counted(total.messages),
            syscalls_per_op: syscalls.and_then(counted),
            allocations_per_op: counted(total.allocations),
            allocated_bytes_per_op: counted(total.allocated_bytes),
            peak_memory_bytes: total.peak_memory,
            elections: total.elections,
        });

        let client_cpu_us_per_op = per_op(own.cpu.as_micros() as f64);

        let checked = self.setup.check_total();
        if let Some(Err(error)) = &checked {
            self.tally.record_error(error);
        }

        let spec = self.setup.spec;
        let has_callers = spec.workload.is_transfer() && spec.rate.is_none();
        let measurement = Measurement {
            ops_per_second,
            unsent: ending.unsent,
            fewest_by_a_caller: has_callers.then_some(ending.fewest_by_a_caller),
            total_holds: checked.map(|it| it.is_ok()),
            client_cpu_us_per_op,
            resources,
            timeline: ending.timeline,
            marks: self.marks,
            interrupted: self.interrupted,
            window: Some(self.window),
            ..Measurement::of(self.tally, spec)
        };
        (measurement, ending.stragglers)
    }
}

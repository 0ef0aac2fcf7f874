//! What a load is, as its flags say.

use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::dimension::Dimension;
use crate::report::figure;
use crate::store::Api;
use crate::usage;
use crate::workload::{Distribution, KEY_BYTES, Mix};

/// Everything about a load that a result depends on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Spec {
    pub workload: Mix,
    pub distribution: Distribution,
    pub keys: u64,
    pub value_size: usize,
    pub concurrency: usize,
    pub rate: Option<u64>,
    pub threads: usize,
    pub unary: bool,
    /// Whether unary calls go to their leaders.
    #[serde(default)]
    pub direct: bool,
    #[serde(default)]
    pub stream: bool,
    /// Whether the nodes' system calls are counted.
    #[serde(default)]
    pub count_syscalls: bool,
    /// How many puts go in each of etcd's transactions.
    pub batch: Option<u64>,
    /// Whether the keys are written first even if the workload reads none.
    pub preload: bool,
    #[serde(rename = "warm_up_seconds", with = "seconds")]
    pub warm_up: Duration,
    #[serde(rename = "duration_seconds", with = "seconds")]
    pub duration: Duration,
}

mod seconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(duration.as_secs_f64())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        Duration::try_from_secs_f64(f64::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

impl Default for Spec {
    fn default() -> Self {
        Self {
            workload: Mix::Put,
            distribution: Distribution::Uniform,
            keys: 100_000,
            value_size: 256,
            concurrency: 512,
            rate: None,
            threads: 1,
            unary: false,
            direct: false,
            stream: false,
            count_syscalls: false,
            batch: None,
            preload: false,
            warm_up: Duration::from_secs(1),
            duration: Duration::from_secs(10),
        }
    }
}

impl Spec {
    pub fn api(&self) -> Api {
        match (self.stream, self.direct, self.unary) {
            (true, ..) => Api::Stream,
            (_, true, _) => Api::Direct,
            (.., true) => Api::Unary,
            _ => Api::Client,
        }
    }

    /// Refuses flags that its workload cannot use.
    pub fn check(&self) -> Result<()> {
        match self.workload.is_transfer() {
            true if self.keys < 2 => Err(usage(
                "a transfer needs two accounts; give --keys 2 or more",
            )),
            true if self.value_size != Self::default().value_size => Err(usage(
                "an account holds only its balance; choose another workload to set the size of values",
            )),
            _ => Ok(()),
        }
    }

    /// Whether the keys are written before the load begins.
    pub fn needs_keys(&self) -> bool {
        self.preload || self.workload != Mix::Put
    }

    /// The load, in a sentence.
    pub fn describe(&self) -> String {
        self.describe_without(None)
    }

    /// The load, in a sentence that gives no value for what a sweep varies.
    pub fn describe_without(&self, varied: Option<Dimension>) -> String {
        let keys = match varied {
            Some(Dimension::Keys) => String::new(),
            _ => format!("{} ", figure::number(self.keys as f64)),
        };
        let values = match varied {
            _ if self.workload.is_transfer() => "each an account, ".to_owned(),
            Some(Dimension::ValueSize) => String::new(),
            _ => format!("values of {}, ", figure::bytes(self.value_size as f64)),
        };
        let pace = match (varied, self.rate) {
            (Some(Dimension::Rate), _) => "an open loop".to_owned(),
            (Some(Dimension::Concurrency), _) => "a closed loop".to_owned(),
            (_, Some(rate)) => format!("{} requests a second", figure::number(rate as f64)),
            (_, None) => format!("{} in flight", figure::number(self.concurrency as f64)),
        };
        let api = match self.api() {
            Api::Client => "",
            Api::Unary => " as unary calls",
            Api::Direct => " as unary calls to their leaders",
            Api::Stream => " on the public stream",
        };
        let warm_up = match self.warm_up {
            Duration::ZERO => "with no warm-up".to_owned(),
            warm_up => format!("after {} of warm-up", figure::time(warm_up)),
        };
        let workload = self.workload.to_possible_value();
        format!(
            "Workload {}: {keys}{} keys of {KEY_BYTES} bytes, {values}{pace}{api}, for {} {warm_up}.",
            workload.expect("no workload is hidden").get_name(),
            format!("{:?}", self.distribution).to_lowercase(),
            figure::time(self.duration),
        )
    }
}

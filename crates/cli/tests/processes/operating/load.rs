//! A load that no request of may fail, and whose every write is accounted for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::Value;
use skerry_client::Client;

use crate::cluster::Cluster;

/// Leaves most of the machine to the nodes.
const PAUSE: Duration = Duration::from_millis(20);

/// Increments each of some keys in step. A write that is lost or repeated shows in the next sum.
pub struct Load {
    stop: Arc<AtomicBool>,
    keys: Vec<String>,
    rounds: Option<JoinHandle<i64>>,
}

impl Load {
    /// On keys all over the default namespace.
    pub fn start(cluster: &Cluster) -> Self {
        Self::on(
            cluster,
            (0..24).map(|index| format!("key{index}")).collect(),
        )
    }

    pub fn on(cluster: &Cluster, keys: Vec<String>) -> Self {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build().unwrap();
        let client = runtime.block_on(cluster.client());
        let stop = Arc::new(AtomicBool::new(false));
        let rounds = increment(client, keys.clone(), Arc::clone(&stop));
        let rounds = Some(thread::spawn(move || runtime.block_on(rounds)));
        Self { stop, keys, rounds }
    }

    /// Stops, and checks that the cluster holds exactly what was acknowledged.
    pub fn check(mut self, cluster: &Cluster) {
        self.stop.store(true, Ordering::Relaxed);
        let rounds = self.rounds.take().unwrap().join().unwrap().to_string();
        let expected = self.keys.iter().map(|key| (key.clone(), rounds.clone()));

        let row = |line: &str| {
            let row: Value = serde_json::from_str(line).unwrap();
            let text = |field: &str| row[field].as_str().unwrap().to_owned();
            (text("key"), text("value"))
        };
        let mut exported: Vec<_> = cluster.ok(&["export"]).lines().map(row).collect();
        exported.sort();
        assert_eq!(exported, Vec::from_iter(BTreeMap::from_iter(expected)));
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

async fn increment(client: Client, keys: Vec<String>, stop: Arc<AtomicBool>) -> i64 {
    let mut round = 0;
    while round == 0 || !stop.load(Ordering::Relaxed) {
        round += 1;
        let writes = keys
            .iter()
            .map(|key| client.increment(key, 1).into_future());
        for written in join_all(writes).await {
            assert_eq!(written.unwrap().value, round);
        }
        tokio::time::sleep(PAUSE).await;
    }
    round
}

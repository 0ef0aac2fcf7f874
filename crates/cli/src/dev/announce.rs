//! Tells the user where the nodes of a `dev` cluster are, and what to try.

use std::path::Path;

use serde_json::json;
use skerry_local::LocalNode;
use skerry_text::Table;

use super::DEFAULT_PORT;
use crate::error::Result;
use crate::globals::Globals;
use crate::output;

/// Prints the nodes, of which there is at least one.
pub fn announce(nodes: &[LocalNode], globals: &Globals) -> Result {
    if globals.json() {
        let describe = |node: &LocalNode| {
            let LocalNode {
                address,
                redis,
                http,
                data_dir,
                ..
            } = node;
            let (data_dir, log) = (
                data_dir.display().to_string(),
                node.log_path().display().to_string(),
            );
            json!({
                "pid": node.pid(), "address": address, "redis": redis, "http": http,
                "data_dir": data_dir, "log": log,
            })
        };
        return output::json(&json!({ "nodes": Vec::from_iter(nodes.iter().map(describe)) }));
    }

    let mut table = Table::new(["PID", "GRPC", "REDIS", "HTTP", "LOG"]);
    for node in nodes {
        let pid = node.pid().unwrap_or_default().to_string();
        let log = node.log_path().display().to_string();
        table.row([&pid, &node.address, &node.redis, &node.http, &log]);
    }
    output::bytes(table.to_string().as_bytes())?;

    let LocalNode {
        address,
        redis,
        http,
        ..
    } = &nodes[0];
    let mut skerry = "skerry".to_owned();
    if *address != format!("127.0.0.1:{DEFAULT_PORT}") {
        skerry += &format!(" --endpoints {address}");
    }
    let mut redis_cli = redis.replace("127.0.0.1:", "redis-cli -p ");
    let mut scheme = "http";
    if let Some(directory) = globals.certs_dir.as_deref().map(Path::display) {
        skerry += &format!(" --certs-dir {directory}");
        redis_cli += &format!(
            " --tls --cacert {directory}/ca.crt --cert {directory}/admin.crt --key {directory}/admin.key"
        );
        scheme = "https";
    }

    output::line(format_args!(
        "\nThe cluster is ready. In another terminal, try:\n\n  \
         {skerry} put greeting hello\n  \
         {skerry} get greeting\n  \
         {skerry} watch greeting --initial\n  \
         {skerry} status\n  \
         {redis_cli} get greeting\n\n\
         The console is at {scheme}://{http}/. Ctrl-C stops the nodes, and keeps their data."
    ))
}

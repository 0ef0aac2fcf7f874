//! `skerry lock`: the keys that transactions have locked, and what they wait for.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Subcommand;
use serde_json::{Value, json};
use skerry_admin::{LockList, WaitingLock};
use skerry_text::units::{count, duration};
use skerry_text::{Table, printable};

use super::scope::Scope;
use super::{joined, report};
use crate::error::Result;
use crate::globals::Globals;
use crate::output;

/// How many of the groups that did not answer are named in the note.
const MOST_NAMED: usize = 20;

#[derive(Debug, Subcommand)]
pub enum Lock {
    /// List the oldest locks and what each waits for: all, or those of the namespace that -n names
    List(Scope),
}

impl Lock {
    pub async fn run(self, globals: &Globals) -> Result {
        let Self::List(scope) = self;
        let namespace = scope.is_one_namespace.then_some(&*globals.namespace);
        let list = globals.admin().await?.locks(namespace).await?;

        let (locks, unchecked) = (&list.locks, &list.unchecked_groups);
        if !unchecked.is_empty() {
            let more = if unchecked.len() > MOST_NAMED {
                ",..."
            } else {
                ""
            };
            output::note(format_args!(
                "No replica answered for {} ({}{more}), whose locks are not shown; see `skerry status`.",
                count(unchecked.len() as u64, "group"),
                joined(unchecked.iter().take(MOST_NAMED)),
            ));
        }
        if locks.len() == LockList::MOST {
            output::note(format_args!("These are the {} oldest.", LockList::MOST));
        }

        let rows = Vec::from_iter(locks.iter().map(as_json));
        let result = json!({"locks": rows, "unchecked_groups": unchecked});
        report(globals, &result, table(locks))
    }
}

fn as_json(lock: &WaitingLock) -> Value {
    let mut row = json!({
        "namespace": lock.namespace,
        "group": lock.group,
        "leader": lock.leader,
        "keys": lock.keys,
        "age_ms": lock.age_ms,
        "deciding_group": lock.deciding_group,
        "deciding_leader": lock.deciding_leader,
    });
    match str::from_utf8(&lock.first_key) {
        Ok(key) => row["first_key"] = key.into(),
        Err(_) => row["first_key_base64"] = BASE64_STANDARD.encode(&lock.first_key).into(),
    }
    row
}

fn table(locks: &[WaitingLock]) -> Table {
    let mut table = Table::new([
        "NAMESPACE",
        "GROUP",
        "FIRST KEY",
        "KEYS",
        "AGE",
        "DECIDED BY",
        "WAITS FOR",
    ]);
    for lock in locks {
        table.row([
            lock.namespace.clone(),
            lock.group.to_string(),
            printable(&lock.first_key),
            lock.keys.to_string(),
            joined(lock.age_ms.map(|it| duration(Duration::from_millis(it)))),
            joined(lock.deciding_group.map(|it| format!("group {it}"))),
            waits_for(lock),
        ]);
    }
    table
}

fn waits_for(lock: &WaitingLock) -> String {
    let Some(deciding) = lock.deciding_group else {
        return "a group that no node knows".to_owned();
    };
    match (lock.leader, lock.deciding_leader) {
        (Some(_), Some(node)) => format!("the decision, at node {node}"),
        (None, None) if deciding != lock.group => {
            format!("leaders of groups {} and {deciding}", lock.group)
        }
        (None, _) => format!("a leader of group {}", lock.group),
        (Some(_), None) => format!("a leader of group {deciding}"),
    }
}

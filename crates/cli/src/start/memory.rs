//! Fits `--memory` within a container's limit, and the allocator within `--memory`.

use std::path::Path;
use std::{env, fs};

use skerry_server::LEAST_MEMORY;

use super::restart::start_over;
use crate::error::{Error, Result};

const USUAL: u64 = 1 << 30;
/// Has the allocator give freed memory back at once, and use no huge pages. Even a short delay will not
/// do: in mimalloc 3.3, a free that races with a purge can stop later purges from being scheduled.
const THRIFT: [(&str, &str); 2] = [("MIMALLOC_PURGE_DELAY", "0"), ("MIMALLOC_ALLOW_THP", "0")];

/// A quarter of the limit is left for the kernel's buffers, which count towards it.
pub fn default_budget() -> u64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limit = lowest_limit(Path::new("/sys/fs/cgroup"), &groups);
    limit.map_or(USUAL, |limit| (limit / 4 * 3).clamp(LEAST_MEMORY, USUAL))
}

/// The allocator keeps freed memory for a second, and in huge pages, which under load is more than a
/// small budget has room for. Without unsafe code it takes other settings only from the environment, at
/// the program's start. So the program starts over, as the same process.
pub fn tune_allocator(budget: u64) -> Result {
    let is_set = THRIFT.iter().any(|(name, _)| env::var_os(name).is_some());
    if budget < USUAL && !is_set && env::current_exe().is_ok() {
        let cause = start_over(|command| _ = command.envs(THRIFT));
        return Err(Error::not_done(format_args!(
            "cannot start over to tune the allocator: {cause}; try again, or set \
             MIMALLOC_PURGE_DELAY=0 and MIMALLOC_ALLOW_THP=0"
        )));
    }
    Ok(())
}

/// The lowest limit of the process's control groups and those above them, in either version. Within a
/// container, its own group may be mounted as the root.
fn lowest_limit(root: &Path, groups: &str) -> Option<u64> {
    let files = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (root, name) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|it| it == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let ancestors = Path::new(group).ancestors();
        Some(ancestors.map(move |group| root.join(group).join(name)))
    });
    let limit = |file| fs::read_to_string(file).ok()?.trim().parse().ok();
    files.flatten().filter_map(limit).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("pod/memory.max", "500\n"),
            ("pod/node/memory.max", "max\n"),
            ("other/memory.max", "1\n"),
            ("memory/memory.limit_in_bytes", "300\n"),
        ] {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }

        let limit = |groups| lowest_limit(root.path(), groups);
        assert_eq!(limit("0::/pod/node\n"), Some(500));
        assert_eq!(limit("5:cpu:/other\n4:memory:/docker/abc\n"), Some(300));
        assert_eq!(limit("0::/\n"), None);
    }
}

//! A child process that the harness owns. It logs to a file, and dies when it is dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};

use crate::interrupt;

const LOG_LINES_SHOWN: usize = 8;

pub struct Process {
    name: String,
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn spawn(name: String, command: &mut Command, log: &Path) -> Result<Self> {
        let output = File::options().create(true).append(true).open(log);
        let output = output.with_context(|| format!("cannot open {}", log.display()))?;
        let child = command
            .stdin(Stdio::piped())
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        Ok(Self {
            name,
            child,
            log: log.to_owned(),
        })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once a child has been reaped, its id may be another process's.
        self.check_alive()?;
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Fails, with the end of its log, if the process has exited.
    pub fn check_alive(&mut self) -> Result<()> {
        let Some(status) = self.child.try_wait()? else {
            return Ok(());
        };
        interrupt::check()?;

        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        let last = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n  ");
        bail!("{} stopped ({status}). Its log ends:\n  {last}", self.name)
    }

    /// Sends SIGTERM, and waits for the exit.
    pub fn terminate(mut self) -> Result<()> {
        self.signal(Signal::TERM)?;
        let what = format!("{} to exit", self.name);
        interrupt::wait_for(&what, Duration::from_secs(60), || {
            Ok(self.child.try_wait()?.map(drop))
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Either fails only if the child is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A free address on loopback. Its port is below those that the kernel gives to outgoing
/// connections, so none of them takes it while its node restarts.
pub fn free_address() -> Result<SocketAddr> {
    const FIRST_PORT: u16 = 10_000;
    const PORTS: u16 = 20_000;
    static TRIED: AtomicU16 = AtomicU16::new(0);

    // On Linux all of 127/8 is loopback. With a host of its own, a run never meets another's nodes.
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    let host = match cfg!(target_os = "linux") {
        true => Ipv4Addr::new(127, 1 + high, middle, low),
        false => Ipv4Addr::LOCALHOST,
    };
    (0..PORTS)
        .map(|_| FIRST_PORT + TRIED.fetch_add(1, Ordering::Relaxed) % PORTS)
        .map(|port| SocketAddr::from((host, port)))
        .find(|address| TcpListener::bind(address).is_ok())
        .context("cannot find a free port on loopback")
}

/// A command that takes no setting from variables that begin with `prefix`, since those are meant
/// for the user's own cluster.
pub fn without_settings(program: impl AsRef<std::ffi::OsStr>, prefix: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(prefix.as_bytes()) {
            command.env_remove(name);
        }
    }
    command
}

/// The first line that `program --version` prints. If it is missing, says how to install it.
pub fn version_of(program: &str, package: &str) -> Result<String> {
    let output = Command::new(program).arg("--version").output();
    let output = output.with_context(|| {
        format!(
            "cannot run {program}; put it on the PATH (on Debian or Ubuntu: `apt-get install {package}`)"
        )
    })?;
    let text = String::from_utf8_lossy(&output.stdout);
    Ok(text.lines().next().unwrap_or(program).to_owned())
}

//! `skerry backup`: writes a cut to a file that appears only when it is whole.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use clap::Args;
use serde::Serialize;
use skerry_client::Client;
use skerry_command::Timestamp;
use tempfile::NamedTempFile;
use tokio::signal::unix::{SignalKind, signal};

use super::cut::{Cut, Setback};
use super::format::{self, MAGIC, Writer};
use crate::error::{Context, Error, Result};
use crate::globals::Globals;
use crate::{output, progress, units};

const ATTEMPTS: u32 = 10;

/// How long writes wait if this process dies while it holds them. It doubles, up to the second
/// figure, each time that it proves too short.
const FIRST_DEADLINE: Duration = Duration::from_secs(1);
const LAST_DEADLINE: Duration = Duration::from_secs(8);

const WRITING: &str = "cannot write the file";

/// The arguments of `skerry backup`.
#[derive(Debug, Args)]
pub struct Backup {
    /// The file to write; an older backup there is replaced
    file: PathBuf,
}

#[derive(Debug, Serialize)]
struct Summary {
    namespaces: u64,
    keys: u64,
    bytes: u64,
    /// No group held writes up for longer than this, in the attempt that succeeded.
    held_ms: u128,
    attempts: u32,
}

impl Backup {
    /// Takes the backup.
    pub async fn run(self, globals: &Globals) -> Result {
        let name = self.file.display();
        self.check_destination()
            .or_usage(format_args!("cannot write a backup to {name}"))?;

        let client = globals.connect_to_cluster().await?;
        let saved = self.save(&client).await;
        let summary = saved.map_err(|error| error.context("no backup was written"))?;

        if globals.json() {
            return output::json(&summary);
        }
        output::line(format_args!(
            "backed up {} of {} to {name} ({})",
            units::count(summary.keys, "key"),
            units::count(summary.namespaces, "namespace"),
            units::size(summary.bytes)
        ))
    }

    /// A slip of the hand must not replace a device, or a file of some other kind.
    fn check_destination(&self) -> io::Result<()> {
        let mut start = Vec::new();
        match fs::metadata(&self.file) {
            _ if self.file == Path::new("-") => {
                return Err(io::Error::other("a backup cannot be piped; name a file"));
            }
            Ok(metadata) if metadata.is_file() => {
                let mut file = File::open(&self.file)?.take(MAGIC.len() as u64);
                file.read_to_end(&mut start)?;
            }
            Ok(_) => return Err(io::Error::other("it is not a plain file; name one")),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }

        if !MAGIC.starts_with(&start) {
            let cause = "it exists and is not a backup; remove it, or choose another name";
            return Err(io::Error::other(cause));
        }
        self.new_file().map(drop)
    }

    fn directory(&self) -> &Path {
        let parent = self.file.parent().filter(|&it| it != Path::new(""));
        parent.unwrap_or(Path::new("."))
    }

    fn new_file(&self) -> io::Result<NamedTempFile> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(".skerry-backup-").suffix(".partial");
        builder.tempfile_in(self.directory())
    }

    async fn save(&self, client: &Client) -> Result<Summary> {
        let mut deadline = FIRST_DEADLINE;
        let mut attempts = 0;
        let mut stop = pin!(stop_signal());
        loop {
            attempts += 1;
            let mut cut = Cut::new(client);
            // Dropping the attempt removes its unfinished file, and ending the cut frees its pins.
            let attempt = tokio::select! {
                biased;
                stopped = &mut stop => {
                    let interrupted = Error::not_done("interrupted");
                    Err(Setback::Fatal(stopped.err().unwrap_or(interrupted)))
                }
                attempt = self.attempt(&mut cut, deadline, attempts) => attempt,
            };
            let ran_out = cut.held >= deadline;
            cut.end().await;

            let cause = match attempt {
                Ok(summary) => return Ok(summary),
                Err(Setback::Fatal(error)) => return Err(error),
                Err(Setback::Changed(cause)) => cause.to_owned(),
                Err(Setback::Flaw(flaw)) => flaw.to_string(),
            };
            if attempts == ATTEMPTS {
                return Err(Error::not_done(format_args!(
                    "{ATTEMPTS} attempts failed, the last because {cause}; check `skerry status`, \
                     or run `skerry balancer pause` first"
                )));
            }
            if ran_out {
                deadline = LAST_DEADLINE.min(deadline * 2);
            }

            output::note(format_args!("note: starting again, because {cause}"));
            // At random, so that two backups do not keep spoiling each other's holds.
            let pause = Duration::from_millis(fastrand::u64(50..150)) * attempts;
            tokio::time::sleep(pause).await;
        }
    }

    async fn attempt(
        &self,
        cut: &mut Cut<'_>,
        deadline: Duration,
        attempts: u32,
    ) -> Result<Summary, Setback> {
        let (namespaces, routes) = cut.take(deadline).await?;
        let file = self.new_file().or_not_done(WRITING)?;
        let mut writer = Writer::new(file.as_file()).or_not_done(WRITING)?;
        let counter = progress::counter("backing up");

        let mut time = Timestamp::default();
        for namespace in &namespaces {
            let own = routes
                .iter()
                .filter(|it| it.span.namespace() == namespace.id);
            let described = format::Namespace {
                name: namespace.name.clone(),
                ordered: !namespace.id.is_hashed(),
                groups: own.count() as u32,
                replicas: namespace.replicas,
            };
            writer.namespace(&described).or_not_done(WRITING)?;

            while let Some(page) = cut.next_page(namespace).await? {
                time = time.max(page.time);
                for (key, item) in &page.items {
                    writer.item(key.user_key(), item).or_not_done(WRITING)?;
                }
                counter.inc(page.count);
            }
        }

        let end = writer.finish(time).or_not_done(WRITING)?;
        Ok(Summary {
            namespaces: namespaces.len() as u64,
            keys: end.keys,
            bytes: self.publish(file).or_not_done(WRITING)?,
            held_ms: cut.held.as_millis(),
            attempts,
        })
    }

    /// Gives the file its name, durably, and says how long it is.
    fn publish(&self, file: NamedTempFile) -> io::Result<u64> {
        file.as_file().sync_all()?;
        let file = file.persist(&self.file)?;
        File::open(self.directory())?.sync_all()?;
        Ok(file.metadata()?.len())
    }
}

async fn stop_signal() -> Result {
    let listen = |kind| signal(kind).or_not_done("cannot listen for signals");
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    tokio::select! {
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}

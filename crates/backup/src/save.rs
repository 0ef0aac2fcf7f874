//! Writes a cut to a file that appears only when it is whole.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use serde::Serialize;
use skerry_client::Client;
use skerry_command::Timestamp;
use skerry_text::units;
use tempfile::NamedTempFile;

use crate::cut::{Cut, Setback};
use crate::format::{self, MAGIC, Writer};
use crate::{Context, Error, Event, Result, unless};

const ATTEMPTS: u32 = 10;

/// How long writes wait if this process dies while it holds them. It doubles, up to the second
/// figure, each time that it proves too short.
const FIRST_DEADLINE: Duration = Duration::from_secs(1);
const LAST_DEADLINE: Duration = Duration::from_secs(8);

const WRITING: &str = "cannot write the file";

/// A backup that has been written.
#[derive(Debug, Serialize)]
pub struct Saved {
    /// How many namespaces it holds.
    pub namespaces: u64,
    /// How many keys.
    pub keys: u64,
    /// The size of its file.
    pub bytes: u64,
    /// No group held writes up for longer than this, in the attempt that succeeded.
    pub held_ms: u128,
    /// How often a cut was tried.
    pub attempts: u32,
}

/// A slip of the hand must not replace a device, or a file of some other kind.
pub fn check_destination(path: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    match fs::metadata(path) {
        _ if path == Path::new("-") => {
            return Err(io::Error::other(
                "a backup cannot be piped; name a file".to_owned(),
            ));
        }
        Ok(metadata) if metadata.is_file() => {
            let mut file = File::open(path)?.take(MAGIC.len() as u64);
            file.read_to_end(&mut start)?;
        }
        Ok(_) => {
            return Err(io::Error::other(
                "it is not a plain file; name one".to_owned(),
            ));
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Err(error) => return Err(error),
    }

    if !MAGIC.starts_with(&start) {
        let cause = "it exists and is not a backup; remove it, or choose another name";
        return Err(io::Error::other(cause));
    }
    new_file(path).map(drop)
}

fn directory(path: &Path) -> &Path {
    let parent = path.parent().filter(|&it| it != Path::new(""));
    parent.unwrap_or(Path::new("."))
}

fn new_file(path: &Path) -> io::Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".skerry-backup-").suffix(".partial");
    builder.tempfile_in(directory(path))
}

/// Writes a backup to `path`, unless `stop` comes first.
pub async fn save(
    client: &Client,
    path: &Path,
    stop: impl Future<Output = ()>,
    mut tell: impl FnMut(Event),
) -> Result<Saved> {
    let mut deadline = FIRST_DEADLINE;
    let mut attempts = 0;
    let mut stop = pin!(stop);
    loop {
        attempts += 1;
        let mut cut = Cut::new(client);
        // An attempt that fails removes its unfinished file, and ending the cut frees its pins.
        let attempt = attempt(&mut cut, path, deadline, attempts, &mut stop, &mut tell).await;
        let ran_out = cut.held >= deadline;
        let still_pinned = cut.end().await;

        let cause = match attempt {
            Ok(summary) => return Ok(summary),
            Err(Setback::Fatal(error)) => {
                if still_pinned > 0 {
                    tell(Event::Note(format!(
                        "note: {} did not answer, and may keep a pin on old data for up to an hour",
                        units::count(still_pinned as u64, "group")
                    )));
                }
                return Err(error);
            }
            Err(Setback::Changed(cause)) => cause.to_owned(),
            Err(Setback::Flaw(flaw)) => flaw.to_string(),
        };
        if attempts == ATTEMPTS {
            return Err(Error::Refused(format!(
                "{ATTEMPTS} attempts failed, the last because {cause}; check `skerry status`, \
                     or run `skerry balancer pause` first"
            )));
        }
        if ran_out {
            deadline = LAST_DEADLINE.min(deadline * 2);
        }

        tell(Event::Note(format!(
            "note: starting again, because {cause}"
        )));
        // At random, so that two backups do not keep spoiling each other's holds.
        let pause = Duration::from_millis(fastrand::u64(50..150)) * attempts;
        unless(&mut stop, tokio::time::sleep(pause)).await?;
    }
}

async fn attempt(
    cut: &mut Cut<'_>,
    path: &Path,
    deadline: Duration,
    attempts: u32,
    stop: &mut (impl Future<Output = ()> + Unpin),
    tell: &mut impl FnMut(Event),
) -> Result<Saved, Setback> {
    let (namespaces, routes) = cut.take(deadline, stop).await?;
    let file = new_file(path).or_refused(WRITING)?;
    let mut writer = Writer::new(file.as_file()).or_refused(WRITING)?;
    let mut keys = 0;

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
            history: namespace.history.and_then(|it| it.retention),
        };
        writer.namespace(&described).or_refused(WRITING)?;

        while let Some(page) = unless(&mut *stop, cut.next_page(namespace)).await?? {
            time = time.max(page.time);
            for (key, item) in &page.items {
                writer.item(key.user_key(), item).or_refused(WRITING)?;
            }
            keys += page.count;
            tell(Event::Progress(keys));
        }
    }

    let end = writer.finish(time).or_refused(WRITING)?;
    Ok(Saved {
        namespaces: namespaces.len() as u64,
        keys: end.keys,
        bytes: publish(file, path).or_refused(WRITING)?,
        held_ms: cut.held.as_millis(),
        attempts,
    })
}

/// Gives the file its name, durably, and says how long it is.
fn publish(file: NamedTempFile, path: &Path) -> io::Result<u64> {
    file.as_file().sync_all()?;
    let file = file.persist(path)?;
    File::open(directory(path))?.sync_all()?;
    Ok(file.metadata()?.len())
}

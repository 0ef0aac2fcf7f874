//! `skerry import`: checks a whole file, and only then writes it.

mod preview;
mod spool;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use clap::Args;
use serde::Serialize;
use skerry_backup::BulkLoad;
use skerry_client::Client;
use skerry_command::{Expiry, Timestamp};
use skerry_import::{Options, Row};
use skerry_text::units;

use self::preview::Preview;
use self::spool::{Merge, Spool};
use crate::error::{Context, Error, Result};
use crate::globals::Globals;
use crate::{interrupt, output, progress};

const SPOOLING: &str = "cannot keep the rows in a temporary file (TMPDIR chooses where)";
const REMEDY: &str = "It is safe to run the same import again.";
const DRY_RUN: &str = "This was a dry run: nothing was written, and no cluster was asked.";

/// The arguments of `skerry import`.
#[derive(Debug, Args)]
pub struct Import {
    /// The file to read, or - for standard input
    file: PathBuf,

    #[command(flatten)]
    options: Options,

    /// Give this time to live to each row that has no expiry of its own
    #[arg(long, value_name = "DURATION", value_parser = units::parse_positive_duration)]
    ttl: Option<Duration>,

    /// Check the file and show what would be imported; this needs no cluster, and writes nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Debug, Default, Serialize)]
struct Summary {
    rows: u64,
    keys: u64,
    /// The rows that a later one replaced.
    repeated: u64,
    /// The keys whose expiry had passed.
    expired: u64,
}

impl Import {
    /// Imports the file.
    pub async fn run(self, globals: &Globals) -> Result {
        let mut summary = Summary::default();
        let name = match self.is_standard_input() {
            true => "standard input".into(),
            false => self.file.to_string_lossy(),
        };
        let nothing = format!("nothing was imported from {name}");
        interrupt::leaves(format_args!("{nothing}: interrupted\n{REMEDY}"))?;
        let mut preview = Preview::default();
        let checked = self.check(&mut summary, &mut preview);
        let mut rows = checked.map_err(|it| it.context(nothing))?;

        if self.dry_run {
            let now = now();
            while let Some(row) = rows.next_row().or_not_done(SPOOLING)? {
                summary.count(row, now);
            }
            let text = format!("{preview}{}\n{DRY_RUN}", summary.text("would import"));
            return output::report(globals, &summary, text);
        }

        let client = globals.connect().await?;
        let stop = interrupt::stop_or(format!(
            "interrupted, perhaps after writing some keys\n{REMEDY}"
        ))?;
        let puts = async |load: &mut BulkLoad| self.write(rows, &client, load, &mut summary).await;
        BulkLoad::run(puts, stop, REMEDY).await?;
        output::report(globals, &summary, summary.text("imported"))
    }

    fn is_standard_input(&self) -> bool {
        self.file == Path::new("-")
    }

    fn open(&self) -> io::Result<(Box<dyn Read>, Option<u64>)> {
        if self.is_standard_input() {
            return Ok((Box::new(io::stdin().lock()), None));
        }
        let file = File::open(&self.file)?;
        let metadata = file.metadata()?;
        Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
    }

    fn check(&self, summary: &mut Summary, preview: &mut Preview) -> Result<Merge> {
        let (input, length) = self.open().or_usage("cannot open it")?;
        let input = progress::bytes("checking", length).wrap_read(input);

        let mut spool = Spool::new();
        let notes = skerry_import::read(input, &self.file, &self.options, &mut |mut row| {
            summary.rows += 1;
            if let (Expiry::Never, Some(ttl)) = (row.expiry, self.ttl) {
                row.expiry = Expiry::After((Timestamp(0) + ttl).0);
            }
            if self.dry_run {
                preview.push(row);
                // Counting the keys needs no room for their values.
                row.value = &[];
            }
            (spool.push(row)).map_err(|cause| skerry_import::Error::Sink(cause.to_string()))
        });
        let notes = notes.map_err(|error| match error {
            skerry_import::Error::Input(cause) => Error::usage(cause),
            skerry_import::Error::Sink(cause) => Error::not_done(cause).context(SPOOLING),
        })?;
        // A command that failed to feed a pipe leaves it empty, but so does an empty export.
        let empty = (summary.rows == 0).then(|| "the input has no rows".to_owned());
        for note in notes.into_iter().chain(empty) {
            output::note(format_args!("note: {note}"));
        }
        spool.finish().or_not_done(SPOOLING)
    }

    async fn write(
        &self,
        mut rows: Merge,
        client: &Client,
        load: &mut BulkLoad,
        summary: &mut Summary,
    ) -> skerry_admin::Result<()> {
        let bar = progress::bar("writing", summary.rows);
        let started = now();
        let unread = |cause| skerry_admin::Error::Refused(format!("{SPOOLING}: {cause}"));
        while let Some(row) = rows.next_row().map_err(unread)? {
            summary.count(row, started);
            let value = Bytes::copy_from_slice(row.value);
            load.put(client, row.key, value, row.expiry).await?;
            bar.inc(1);
        }
        Ok(())
    }
}

fn now() -> Timestamp {
    Timestamp(0) + UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Summary {
    /// Counts the last row of a key. Every row has been read by then.
    fn count(&mut self, row: Row<'_>, now: Timestamp) {
        self.keys += 1;
        self.repeated = self.rows - self.keys;
        self.expired += u64::from(matches!(row.expiry, Expiry::At(time) if time <= now));
    }

    fn text(&self, verb: &str) -> String {
        let mut text = format!("{verb} {}", units::count(self.keys, "key"));
        if self.repeated > 0 {
            let rows = units::count(self.rows, "row");
            let repeats = units::count(self.repeated, "row");
            text += &format!(" from {rows}; {repeats} repeated a key, and the later row won");
        }
        if self.expired > 0 {
            text += &format!("; {} had expired", units::count(self.expired, "key"));
        }
        text
    }
}

//! `watch`, which prints each batch of changes as it arrives.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use clap::Args;
use skerry_client::{Changes, Client, EventKind, WatchBuilder};
use skerry_text::printable;
use tokio::io::Interest;
use tokio::net::unix::pipe;

use super::any_bytes;
use super::json::WatchLine;
use super::selection::{Selected, select};
use crate::error::{Context, Error, Result};
use crate::globals::Globals;
use crate::output;

/// Whatever is longer is no token, and a node would not take it.
const TOKEN_BYTES: u64 = 8_000_000;

/// The arguments of `skerry watch`.
#[derive(Debug, Args)]
pub struct Watch {
    /// The key [default: every key]
    #[arg(value_parser = any_bytes(), allow_negative_numbers = true)]
    key: Option<Bytes>,

    /// Every key that begins with P; or, with no P, that begins with KEY
    #[arg(long, value_name = "P", value_parser = any_bytes())]
    prefix: Option<Option<Bytes>>,

    /// Only keys from this one on
    #[arg(long, value_name = "A", value_parser = any_bytes())]
    from: Option<Bytes>,

    /// Only keys before this one
    #[arg(long, value_name = "B", value_parser = any_bytes())]
    to: Option<Bytes>,

    /// Print the present keys first, as puts
    #[arg(long)]
    initial: bool,

    /// Print only what came after this token, which -o json gives; @FILE reads it from a file
    #[arg(long, value_name = "TOKEN", allow_hyphen_values = true)]
    after: Option<String>,
}

impl Watch {
    /// Prints changes until the watch fails or its reader has gone.
    pub async fn run(self, globals: &Globals) -> Result {
        let narrow = self.checked()?;
        let is_interrupted = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&is_interrupted);
        let watch = narrow(&globals.connect().await?).on_interruption(move |cause| {
            flag.store(true, Ordering::Relaxed);
            output::note(format_args!("note: reconnecting, after losing {cause}"));
        });
        let mut watch = watch.await?;
        if !globals.json() {
            output::note("watching; Ctrl-C stops");
        }

        let printing = async {
            while let Some(changes) = watch.next().await {
                let changes = changes?;
                if is_interrupted.swap(false, Ordering::Relaxed) {
                    output::note("note: resumed");
                }
                match globals.json() {
                    true => print_json(&changes)?,
                    false => print_lines(&changes)?,
                }
            }
            Ok(())
        };
        tokio::select! {
            ended = printing => ended,
            () = reader_gone() => Ok(()),
        }
    }

    /// Refuses what cannot work, before anything is dialled.
    fn checked(self) -> Result<impl FnOnce(&Client) -> WatchBuilder> {
        let selected = match (self.key, self.prefix) {
            (None, None) => Selected::Prefix(Bytes::new()),
            (key, prefix) => select(key, prefix)?,
        };
        if matches!(selected, Selected::Key(_)) && (self.from.is_some() || self.to.is_some()) {
            return Err(Error::usage(
                "both a key and a range were given; give KEY, or else --from and --to",
            ));
        }
        if self.initial && self.after.is_some() {
            return Err(Error::usage(
                "both --initial and --after were given; leave out --initial, since a token goes on \
                 with any initial keys that were still to come",
            ));
        }
        let token = self.after.map(read_token).transpose()?;

        Ok(move |client: &Client| {
            let mut watch = match selected {
                Selected::Key(key) => client.watch().key(key),
                Selected::Prefix(prefix) => client.watch().prefix(prefix),
            };
            watch = watch.from(self.from.unwrap_or_default());
            if let Some(to) = self.to {
                watch = watch.to(to);
            }
            match token {
                Some(token) => watch.after(token),
                None if self.initial => watch.initial(),
                None => watch,
            }
        })
    }
}

/// No token holds an `@`.
fn read_token(argument: String) -> Result<String> {
    let Some(path) = argument.strip_prefix('@') else {
        return Ok(argument);
    };
    let mut token = String::new();
    let read = File::open(path).and_then(|file| file.take(TOKEN_BYTES).read_to_string(&mut token));
    read.or_usage(format_args!("cannot read a token from {path}"))?;
    Ok(token.trim().to_owned())
}

/// One write holds the events and their token, so that a signal seldom parts them.
fn print_json(changes: &Changes) -> Result {
    let mut text = Vec::new();
    let token = &changes.token;
    let events = changes.events.iter().map(WatchLine::of);
    for line in events.chain([WatchLine::Progress { token }]) {
        serde_json::to_writer(&mut text, &line).or_not_done("cannot encode an event")?;
        text.push(b'\n');
    }
    output::json_text(&text)
}

/// Escapes keep each event to one line, and its tabs the only ones.
fn print_lines(changes: &Changes) -> Result {
    let mut text = String::new();
    for event in &changes.events {
        let key = printable(&event.key);
        text += &match event.kind {
            EventKind::Put => format!("put\t{key}\t{}\n", printable(&event.value)),
            EventKind::Delete => format!("delete\t{key}\n"),
            EventKind::Expire => format!("expire\t{key}\n"),
        };
    }
    output::bytes(text.as_bytes())
}

/// A quiet watch writes nothing, so no failed write would tell it that `head` has had enough.
async fn reader_gone() {
    // The checked form would make standard output non-blocking.
    let stdout = io::stdout().as_fd().try_clone_to_owned();
    if let Ok(stdout) = stdout.and_then(pipe::Sender::from_owned_fd_unchecked)
        && stdout.ready(Interest::ERROR).await.is_ok()
    {
        return;
    }
    std::future::pending().await
}

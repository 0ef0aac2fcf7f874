//! A namespace's history, as `skerry namespace` reads and writes it.

use std::time::Duration;

use clap::Args;
use skerry_admin::Admin;
use skerry_command::history::Retention;
use skerry_placement::{Directory, OperatorCommand};
use skerry_text::units;

use crate::error::{Error, Result};

#[derive(Debug, Args)]
pub struct HistoryFlags {
    /// How long changes are kept for watches, such as 1h; or off
    #[arg(long, value_name = "DURATION|off", value_parser = parse_age)]
    history: Option<Age>,

    /// The most history that each group keeps [default: as before, or else 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    history_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
enum Age {
    Off,
    Seconds(u64),
}

fn parse_age(text: &str) -> Result<Age, &'static str> {
    if text == "off" {
        return Ok(Age::Off);
    }
    let whole =
        units::parse_any_duration(text).filter(|it| it.subsec_nanos() == 0 && !it.is_zero());
    let age = whole.map(|it| Age::Seconds(it.as_secs()));
    age.ok_or("give a whole number of seconds or more, such as 90s, 1h or 7d; or off")
}

impl HistoryFlags {
    pub fn are_given(&self) -> bool {
        self.history.is_some() || self.history_bytes.is_some()
    }

    /// What the namespace is to keep. A limit that is not given stays as it is.
    pub fn retention(&self, present: Option<Retention>) -> Result<Option<Retention>> {
        let seconds = match self.history {
            Some(Age::Off) => None,
            Some(Age::Seconds(seconds)) => Some(seconds),
            None => present.map(|it| it.seconds),
        };
        let Some(seconds) = seconds else {
            return match self.history_bytes {
                None => Ok(None),
                Some(_) => Err(Error::usage(
                    "--history-bytes has no effect while the history is off; leave it out, or turn \
                     the history on, as in --history 1h",
                )),
            };
        };

        let bytes = self.history_bytes.or(present.map(|it| it.bytes));
        let bytes = bytes.unwrap_or(Retention::DEFAULT_BYTES);
        let retention = Retention { seconds, bytes };
        Directory::check_retention(retention).map_err(Error::usage)?;
        Ok(Some(retention))
    }
}

pub async fn set(admin: &Admin, name: &str, retention: Option<Retention>) -> Result {
    let namespace = name.to_owned();
    let command = OperatorCommand::SetHistory {
        namespace,
        retention,
    };
    super::run(admin, command).await.map(drop)
}

pub fn in_words(retention: Option<Retention>) -> String {
    retention.map(limits).map_or_else(
        || "no history".to_owned(),
        |(age, size)| format!("{age} of history, up to {size} in each group"),
    )
}

pub fn in_brief(retention: Option<Retention>) -> String {
    let limits = retention.map(limits);
    limits.map_or_else(|| "off".to_owned(), |(age, size)| format!("{age}, {size}"))
}

fn limits(retention: Retention) -> (String, String) {
    const DAY_SECONDS: u64 = 24 * 60 * 60;

    // The usual form has months of 30.44 days.
    let age = match (
        retention.seconds / DAY_SECONDS,
        retention.seconds % DAY_SECONDS,
    ) {
        (days @ 2.., 0) => format!("{days}days"),
        _ => units::duration(Duration::from_secs(retention.seconds)),
    };
    (age, units::size(retention.bytes))
}

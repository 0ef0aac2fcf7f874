//! Reads a row's own expiry: a time, or a time to live.
//!
//! A wrong guess at a unit or a time zone would delete keys early, so neither is guessed.

use std::time::UNIX_EPOCH;

use clap::{Args, ValueEnum};
use skerry_command::{Expiry, Timestamp};
use skerry_text::{quoted, units};

use super::notes::{Notes, Remark};

/// September 2001. A smaller number surely counts another unit, and would delete its key.
const EARLIEST: Timestamp = Timestamp(1_000_000_000_000_000);
/// The end of the year 9999.
pub const LATEST_DATE: Timestamp = Timestamp(253_402_300_799_999_999);

/// The flags that say where and how a file gives expiries.
#[derive(Clone, Debug, Default, Args)]
pub struct ExpiryOptions {
    /// The column or JSON field that holds the time of expiry [default: expires_at, in JSON only]
    #[arg(long, value_name = "COLUMN")]
    expiry_column: Option<String>,

    /// The column or JSON field that holds a time to live, such as 30m
    #[arg(long, value_name = "COLUMN", conflicts_with = "expiry_column")]
    ttl_column: Option<String>,

    /// What a bare number in either of those counts [default: us for a time of expiry]
    #[arg(long, value_name = "UNIT", ignore_case = true)]
    time_unit: Option<Unit>,

    /// The offset of times that name none: Z for UTC, or one such as +02:00
    #[arg(
        long,
        value_name = "OFFSET",
        allow_hyphen_values = true,
        conflicts_with = "ttl_column",
        value_parser = |text: &str| parse_offset(text).ok_or("give Z, or an offset such as +02:00")
    )]
    utc_offset: Option<i64>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Unit {
    #[value(alias = "seconds")]
    S,
    Ms,
    Us,
    Ns,
}

impl ExpiryOptions {
    /// The column that was named, and the flag that named it.
    pub fn column(&self) -> Option<(&str, &'static str)> {
        let expiry = self.expiry_column.as_deref().zip(Some("--expiry-column"));
        expiry.or(self.ttl_column.as_deref().zip(Some("--ttl-column")))
    }

    /// Whether a flag says how times are written.
    pub fn describes_times(&self) -> bool {
        self.time_unit.is_some() || self.utc_offset.is_some()
    }

    /// The expiry that `text`, on `line`, stands for.
    pub fn parse(&self, text: &str, line: u64, notes: &mut Notes) -> Result<Expiry, String> {
        let text = text.trim();
        let expiry = match text {
            "" => Ok(Expiry::Never),
            "0" | "-1" => {
                notes.remark(Remark::NoExpiry, line);
                Ok(Expiry::Never)
            }
            _ if self.ttl_column.is_some() => self.time_to_live(text),
            _ => self.time(text, line, notes).map(Expiry::At),
        };
        expiry.map_err(|cause| format!("the expiry {} {cause}", quoted(text.as_bytes())))
    }

    fn time_to_live(&self, text: &str) -> Result<Expiry, &'static str> {
        let parse = |text: &str| units::parse_positive_duration(text).ok();
        let duration = match (is_number(text), self.time_unit) {
            (true, None) => return Err("has no unit; give one with --time-unit, such as s or ms"),
            (true, Some(unit)) => unit
                .count(text)
                .and_then(|it| parse(&format!("{}us", it.0))),
            (false, _) if parse_date(text).is_some() => {
                return Err("is a time, not a time to live; use --expiry-column");
            }
            (false, _) => parse(text),
        };
        let cause = "must be a duration above zero and under 1000 years, such as 30m, or empty";
        Ok(Expiry::After((Timestamp(0) + duration.ok_or(cause)?).0))
    }

    fn time(&self, text: &str, line: u64, notes: &mut Notes) -> Result<Timestamp, &'static str> {
        if is_number(text) {
            let time = self.time_unit.unwrap_or(Unit::Us).count(text);
            let time = time.filter(|&time| time >= EARLIEST).ok_or(
                "is no likely time; a number counts microseconds since 1970, unless --time-unit \
                 names another unit, and --ttl-column reads a time to live",
            )?;
            if time > LATEST_DATE {
                notes.remark(Remark::FarExpiry, line);
            }
            return Ok(time);
        }

        let Some(date) = parse_date(text) else {
            return Err(match units::parse_any_duration(text) {
                Some(_) => "is a time to live, not a time; use --ttl-column",
                None => {
                    "must be a time such as 2031-05-17T09:30:00Z, with the year first, or \
                     microseconds since 1970, or empty"
                }
            });
        };
        let offset = date.offset.or(self.utc_offset).ok_or(
            "has no time zone; pass --utc-offset Z if it is in UTC, or an offset such as +02:00",
        )?;
        if !date.has_time {
            notes.remark(Remark::DateAlone, line);
        }
        Ok(Timestamp(date.local.0.saturating_add_signed(-offset)))
    }
}

impl Unit {
    /// So many of this unit, in microseconds, if they fit.
    fn count(self, number: &str) -> Option<Timestamp> {
        let places = match self {
            Self::S => 9,
            Self::Ms => 6,
            Self::Us => 3,
            Self::Ns => 0,
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let nanos: u128 = format!("{whole}{fraction:0<places$.places$}")
            .parse()
            .ok()?;
        (nanos / 1000).try_into().ok().map(Timestamp)
    }
}

/// The flag that would make this column the expiry, if its name suggests that it is one.
pub fn flag_for(name: &str, content: &str) -> Option<&'static str> {
    let mut name = name.to_ascii_lowercase();
    name.retain(|letter| letter.is_ascii_alphabetic());
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));

    let is_ttl = name.starts_with("ttl")
        || name.ends_with("ttl")
        || has(&["timetolive", "lifetime", "maxage", "expiresin", "expirein"]);
    let is_time = name == "exp" || has(&["expir", "validuntil", "validto"]);
    if !is_ttl && !is_time {
        return None;
    }

    let is_duration = match parse_date(content.trim()) {
        Some(_) => false,
        None => is_ttl || units::parse_positive_duration(content).is_ok(),
    };
    Some(match is_duration {
        true => "--ttl-column",
        false => "--expiry-column",
    })
}

fn is_number(text: &str) -> bool {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|it| it.is_ascii_digit());
    text.splitn(2, '.').all(is_digits)
}

struct Date {
    /// What the clock showed, as if it were in UTC.
    local: Timestamp,
    /// Microseconds ahead of UTC.
    offset: Option<i64>,
    has_time: bool,
}

/// RFC 3339, and its neighbours that databases and spreadsheets write: with a space for the `T`,
/// and without the seconds, the time or the offset.
fn parse_date(text: &str) -> Option<Date> {
    let (day, rest) = text.split_at_checked("2031-05-17".len())?;
    let rest = match rest {
        "" => "00:00",
        _ => rest.strip_prefix(['T', 't', ' '])?,
    };
    let zone = rest.trim_start_matches(|it: char| it.is_ascii_digit() || it == ':' || it == '.');
    let clock = &rest[..rest.len() - zone.len()];

    let hour = if clock.find(':')? == 1 { "0" } else { "" };
    let seconds = if clock.len() <= 5 { ":00" } else { "" };
    let local = humantime::parse_rfc3339(&format!("{day}T{hour}{clock}{seconds}Z")).ok()?;
    Some(Date {
        local: Timestamp(0) + local.duration_since(UNIX_EPOCH).ok()?,
        offset: match zone {
            "" => None,
            _ => Some(parse_offset(zone)?),
        },
        has_time: text.len() > day.len(),
    })
}

/// `Z`, `UTC`, `+02:00`, `+0200` or `+02`, as microseconds ahead of UTC.
fn parse_offset(text: &str) -> Option<i64> {
    let text = text.trim();
    if ["z", "utc", "gmt"].contains(&text.to_ascii_lowercase().as_str()) {
        return Some(0);
    }

    let (hours, minutes) = text.strip_prefix(['+', '-'])?.split_at_checked(2)?;
    let minutes = match minutes {
        "" => "00",
        _ => minutes.strip_prefix(':').unwrap_or(minutes),
    };
    // An offset has the form and the range of a time of day.
    let time = humantime::parse_rfc3339(&format!("1970-01-01T{hours}:{minutes}:00Z")).ok()?;
    let size = time.duration_since(UNIX_EPOCH).ok()?;
    let micros = i64::try_from(size.as_micros()).ok()?;
    (minutes.len() == 2).then_some(if text.starts_with('-') {
        -micros
    } else {
        micros
    })
}

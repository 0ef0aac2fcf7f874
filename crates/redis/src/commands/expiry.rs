//! The commands on when keys expire.

use skerry_command::{Answer, Expiry, ExpiryGuard, Metadata, Timestamp, Verb};

use super::strings::was_written;
use super::{Arguments, integer, is};
use crate::reply::{Reply, shown};
use crate::work::Work;

/// Times are kept in 64 bits of microseconds. This is some 285,000 years.
const MOST_MILLISECONDS: i64 = 9_000_000_000_000_000;

/// What a number in a command measures.
#[derive(Clone, Copy)]
pub struct Unit {
    milliseconds: i64,
    is_absolute: bool,
}

impl Unit {
    pub const SECONDS: Self = Self::new(1_000, false);
    pub const MILLISECONDS: Self = Self::new(1, false);
    pub const UNIX_SECONDS: Self = Self::new(1_000, true);
    pub const UNIX_MILLISECONDS: Self = Self::new(1, true);

    const fn new(milliseconds: i64, is_absolute: bool) -> Self {
        Self {
            milliseconds,
            is_absolute,
        }
    }

    /// A time for a command that takes none below 1.
    pub fn positive(self, word: &[u8], command: &str) -> Result<Expiry, Reply> {
        match integer(word)? {
            ..=0 => Err(invalid_time(command)),
            amount => self.expiry(amount, command),
        }
    }

    fn expiry(self, amount: i64, command: &str) -> Result<Expiry, Reply> {
        let milliseconds = amount.checked_mul(self.milliseconds);
        let milliseconds = milliseconds.filter(|&it| it <= MOST_MILLISECONDS);
        let milliseconds = milliseconds.ok_or_else(|| invalid_time(command))?;

        let micros = milliseconds.max(0).unsigned_abs() * 1_000;
        Ok(if self.is_absolute {
            Expiry::At(Timestamp(micros))
        } else {
            Expiry::After(micros)
        })
    }
}

fn invalid_time(command: &str) -> Reply {
    Reply::error(format_args!("invalid expire time in '{command}' command"))
}

pub fn expire(arguments: &Arguments) -> Result<Work, Reply> {
    expire_in(arguments, Unit::SECONDS, "expire")
}

pub fn pexpire(arguments: &Arguments) -> Result<Work, Reply> {
    expire_in(arguments, Unit::MILLISECONDS, "pexpire")
}

pub fn expireat(arguments: &Arguments) -> Result<Work, Reply> {
    expire_in(arguments, Unit::UNIX_SECONDS, "expireat")
}

pub fn pexpireat(arguments: &Arguments) -> Result<Work, Reply> {
    expire_in(arguments, Unit::UNIX_MILLISECONDS, "pexpireat")
}

fn expire_in(arguments: &Arguments, unit: Unit, command: &str) -> Result<Work, Reply> {
    let guard = guard(&arguments[2..])?;
    let expiry = unit.expiry(integer(&arguments[1])?, command)?;
    Ok(Work::on(
        &arguments[0],
        [guarded(expiry, guard)],
        was_written,
    ))
}

fn guard(options: &Arguments) -> Result<ExpiryGuard, Reply> {
    const NAMES: [&str; 4] = ["nx", "xx", "gt", "lt"];
    let is_known = |option: &[u8]| NAMES.iter().any(|name| is(option, name));
    if let Some(option) = options.iter().find(|option| !is_known(option)) {
        return Err(Reply::error(format_args!(
            "Unsupported option {}",
            shown(option)
        )));
    }

    let clash = |names| {
        Reply::error(format_args!(
            "{names} options at the same time are not compatible"
        ))
    };
    let [absent, present, later, earlier] =
        NAMES.map(|name| options.iter().any(|option| is(option, name)));
    if absent && (present || later || earlier) {
        Err(clash("NX and XX, GT or LT"))
    } else if later && earlier {
        Err(clash("GT and LT"))
    } else {
        Ok(ExpiryGuard {
            has_expiry: (absent || present).then_some(present),
            later: (later || earlier).then_some(later),
        })
    }
}

pub fn persist(arguments: &Arguments) -> Result<Work, Reply> {
    Ok(Work::on(&arguments[0], [clear()], was_written))
}

/// Takes a key's expiry away. A key that has none is not touched.
pub fn clear() -> Verb {
    let guard = ExpiryGuard {
        has_expiry: Some(true),
        later: None,
    };
    guarded(Expiry::Never, guard)
}

pub fn change(expiry: Expiry) -> Verb {
    guarded(expiry, ExpiryGuard::default())
}

fn guarded(expiry: Expiry, guard: ExpiryGuard) -> Verb {
    let check = None;
    Verb::Expire {
        expiry,
        guard,
        check,
    }
}

pub fn ttl(arguments: &Arguments) -> Result<Work, Reply> {
    inspect(arguments, |answers| {
        tell(answers, |key| left(key).map(seconds))
    })
}

pub fn pttl(arguments: &Arguments) -> Result<Work, Reply> {
    inspect(arguments, |answers| tell(answers, left))
}

pub fn expiretime(arguments: &Arguments) -> Result<Work, Reply> {
    inspect(arguments, |answers| {
        tell(answers, |key| end(key).map(seconds))
    })
}

pub fn pexpiretime(arguments: &Arguments) -> Result<Work, Reply> {
    inspect(arguments, |answers| tell(answers, end))
}

fn inspect(arguments: &Arguments, reply: fn(&[Answer]) -> Reply) -> Result<Work, Reply> {
    Ok(Work::on(&arguments[0], [Verb::Inspect], reply))
}

/// -2 for a key that is absent, and -1 for one that never expires.
fn tell(answers: &[Answer], measure: impl Fn(&Metadata) -> Option<u64>) -> Reply {
    match answers {
        [Answer::Metadata(Some(key))] => measure(key).map_or(Reply::Integer(-1), Reply::count),
        _ => Reply::Integer(-2),
    }
}

/// In milliseconds.
fn left(key: &Metadata) -> Option<u64> {
    key.time_to_live.map(|micros| micros.div_ceil(1_000))
}

/// In milliseconds.
fn end(key: &Metadata) -> Option<u64> {
    key.expires_at.map(|time| time.0 / 1_000)
}

fn seconds(milliseconds: u64) -> u64 {
    (milliseconds + 500) / 1_000
}

//! The commands on the bits of a value. Bit 0 is the highest of the first byte.

use std::ops::Range;

use bytes::Bytes;
use skerry_command::{Answer, Failure, Operation, Verb, limits};

use super::{Arguments, integer, is};
use crate::reply::Reply;
use crate::request;
use crate::work::{Procedure, Shape, Work, key};

/// Redis takes no offset from this on.
const OFFSETS: i64 = 1 << 32;

pub fn getbit(arguments: &Arguments) -> Result<Work, Reply> {
    let (byte, mask) = place(&arguments[1])?;
    let reply = move |value: &[u8]| Reply::flag(value.first().is_some_and(|it| it & mask != 0));
    Ok(reading(&arguments[0], one_byte(byte), move |value| {
        reply(value.unwrap_or_default())
    }))
}

pub fn setbit(arguments: &Arguments) -> Result<Work, Reply> {
    let (offset, mask) = place(&arguments[1])?;
    let is_set = match request::integer(&arguments[2]) {
        Some(bit @ (0 | 1)) => bit == 1,
        _ => return Err(Reply::error("bit is not an integer or out of range")),
    };
    if offset as usize >= limits::VALUE_BYTES {
        let size = u64::from(offset) + 1;
        return Err((&Failure::ValueTooLarge { size }).into());
    }

    let key = key(&arguments[0]);
    let keys = [key.clone()];
    let procedure = Procedure::new(move |attempt| {
        let answer = attempt.operation(&key, one_byte(offset))?;
        let old = value_of(&answer).and_then(|value| value.first().copied());
        let byte = old.unwrap_or(0);
        let new = if is_set { byte | mask } else { byte & !mask };
        if old != Some(new) {
            let patch = Bytes::copy_from_slice(&[new]);
            attempt.operation(&key, Verb::SetRange { offset, patch })?;
        }
        Ok(Reply::flag(byte & mask != 0))
    });
    Ok(Work::of_procedure(keys, procedure))
}

pub fn bitcount(arguments: &Arguments) -> Result<Work, Reply> {
    let bounds = match arguments.len() {
        2 => Err(Reply::syntax_error()),
        _ => Bounds::parse(&arguments[1..]),
    };
    // Redis looks for the key before it looks at the bounds.
    Ok(reading(&arguments[0], Verb::Get, move |value| {
        match (value, &bounds) {
            (None, _) => Reply::Integer(0),
            (_, Err(error)) => error.clone(),
            (_, Ok(bounds)) if bounds.are_backwards() => Reply::Integer(0),
            (Some(value), Ok(bounds)) => {
                let bytes = masked(value, bounds.within(value));
                let ones = bytes.map(|(_, byte, mask)| u64::from((byte & mask).count_ones()));
                Reply::count(ones.sum::<u64>())
            }
        }
    }))
}

pub fn bitpos(arguments: &Arguments) -> Result<Work, Reply> {
    let wants_one = match integer(&arguments[1])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Reply::error("The bit argument must be 1 or 0.")),
    };
    let bounds = match &arguments[2..] {
        // Here Redis looks at the unit before it looks at the last position.
        [first, _, unit] if integer(first).is_ok() && !is(unit, "bit") && !is(unit, "byte") => {
            Err(Reply::syntax_error())
        }
        words => Bounds::parse(words),
    };
    Ok(reading(&arguments[0], Verb::Get, move |value| {
        match (value, &bounds) {
            (None, _) => Reply::Integer(if wants_one { -1 } else { 0 }),
            (_, Err(error)) => error.clone(),
            (Some(value), Ok(bounds)) => {
                position(value, bounds, wants_one).map_or(Reply::Integer(-1), Reply::count)
            }
        }
    }))
}

fn position(value: &[u8], bounds: &Bounds, wants_one: bool) -> Option<usize> {
    let bits = bounds.within(value);
    let found = masked(value, bits.clone()).find_map(|(index, byte, mask)| {
        let wanted = mask & if wants_one { byte } else { !byte };
        (wanted != 0).then(|| 8 * index + wanted.leading_zeros() as usize)
    });
    // With no end given, a value counts as followed by zeros.
    let is_padded = !wants_one && bounds.last.is_none() && !bits.is_empty();
    found.or(is_padded.then_some(bits.end))
}

/// Each byte that holds some of `bits`: its index, its value, and which of its bits those are.
fn masked(value: &[u8], bits: Range<usize>) -> impl Iterator<Item = (usize, u8, u8)> {
    let indices = match bits.is_empty() {
        true => 0..0,
        false => bits.start / 8..bits.end.div_ceil(8),
    };
    indices.map(move |index| {
        let before = bits.start.saturating_sub(8 * index);
        let after = (8 * index + 8).saturating_sub(bits.end);
        (
            index,
            value[index],
            (u8::MAX >> before) & (u8::MAX << after),
        )
    })
}

/// `[FIRST [LAST [BYTE | BIT]]]`. A negative position counts from the end.
struct Bounds {
    first: i64,
    last: Option<i64>,
    /// How many bits a position stands for.
    unit: i64,
}

impl Bounds {
    fn parse(words: &Arguments) -> Result<Self, Reply> {
        if words.len() > 3 {
            return Err(Reply::syntax_error());
        }
        let number = |index: usize| words.get(index).map(|word| integer(word)).transpose();
        Ok(Self {
            first: number(0)?.unwrap_or(0),
            last: number(1)?,
            unit: match words.get(2) {
                Some(unit) if is(unit, "bit") => 1,
                Some(unit) if !is(unit, "byte") => return Err(Reply::syntax_error()),
                _ => 8,
            },
        })
    }

    fn are_backwards(&self) -> bool {
        self.first < 0 && self.last.is_some_and(|last| last < self.first)
    }

    fn within(&self, value: &[u8]) -> Range<usize> {
        let length = 8 * value.len() as i64 / self.unit;
        let position = |index: i64| if index < 0 { length + index } else { index }.max(0);
        let start = position(self.first).min(length);
        let end = position(self.last.unwrap_or(-1)).min(length - 1) + 1;
        (start * self.unit) as usize..(end * self.unit) as usize
    }
}

/// The byte that holds a bit, and the bit within it.
fn place(offset: &[u8]) -> Result<(u32, u8), Reply> {
    match request::integer(offset) {
        Some(bit @ 0..OFFSETS) => Ok(((bit / 8) as u32, 0x80 >> (bit % 8))),
        _ => Err(Reply::error("bit offset is not an integer or out of range")),
    }
}

fn one_byte(offset: u32) -> Verb {
    let (first, last) = (offset.into(), offset.into());
    Verb::GetRange { first, last }
}

fn reading(
    name: &[u8],
    verb: Verb,
    reply: impl Fn(Option<&[u8]>) -> Reply + Send + Sync + 'static,
) -> Work {
    let shape = Shape::With(Box::new(move |answers| {
        reply(answers.first().and_then(value_of))
    }));
    let key = key(name);
    Work::new([Operation { key, verb }], shape)
}

fn value_of(answer: &Answer) -> Option<&[u8]> {
    match answer {
        Answer::Item(Some(item)) => Some(&item.value),
        _ => None,
    }
}

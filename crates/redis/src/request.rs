//! Parses requests: arrays of bulk strings, or inline commands.

use std::mem;

use bytes::{Buf, Bytes, BytesMut};
use skerry_command::limits::{REQUEST_BYTES, VALUE_BYTES};

use crate::inline;

const INLINE_BYTES: usize = 64 << 10;
/// A marker, a 64-bit number and a line break fit in this.
const HEADER_BYTES: usize = 24;
/// What each argument counts towards the size of its request, beside its own length.
const ARGUMENT_OVERHEAD: usize = size_of::<Bytes>();
/// The most that a caller may send in one request before it has logged in.
const STRANGER_BYTES: usize = 16 << 10;

/// Why a connection's input cannot be understood. Nothing after it can be, so it is closed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    /// An array's header is no number.
    #[error("invalid multibulk length")]
    ArrayLength,
    /// A string's header is no length.
    #[error("invalid bulk length")]
    StringLength,
    /// An array holds something other than a string.
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotAString(u8),
    /// A string is longer than its header said.
    #[error("expected a line break after a bulk string")]
    Unterminated,
    /// A string's header is past the limit.
    #[error(
        "invalid bulk length: {0} bytes is past the limit of 4 MiB; spread the value over several keys"
    )]
    StringTooLong(usize),
    /// A request's headers add up past the limit.
    #[error("the request is {0} bytes or more, past the limit of 8 MiB; send it in several parts")]
    TooLarge(usize),
    /// A caller that has not logged in sent a large request.
    #[error("unauthenticated request is too large; send AUTH first")]
    TooLargeForStranger,
    /// An inline command has no end.
    #[error("too big inline request")]
    InlineTooLong,
    /// An inline command has a stray quote.
    #[error("unbalanced quotes in request")]
    Quotes,
}

/// Takes requests off the front of a buffer as they become whole. It allocates only for bytes
/// that have arrived, never for a length that has merely been declared.
#[derive(Debug, Default)]
pub struct Parser {
    arguments: Vec<Bytes>,
    /// How many more the present request has.
    missing: usize,
    /// The size of the present request so far.
    size: usize,
    /// How much of the input is known to hold no line break.
    searched: usize,
    pub(crate) is_stranger: bool,
}

impl Parser {
    /// The next request, which is never empty, or `None` until more input comes.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        while self.missing > 0 || self.arguments.is_empty() {
            let advanced = match input.first() {
                None => false,
                Some(_) if self.missing > 0 => self.take_string(input)?,
                Some(b'*') => self.take_array_header(input)?,
                Some(_) => self.take_inline(input)?,
            };
            if !advanced {
                return Ok(None);
            }
        }
        self.size = 0;
        Ok(Some(mem::take(&mut self.arguments)))
    }

    /// The size of what it holds of an unfinished request.
    pub(crate) fn held(&self) -> usize {
        self.size
    }

    fn take_array_header(&mut self, input: &mut BytesMut) -> Result<bool, ProtocolError> {
        let Some((count, length)) = header(input, ProtocolError::ArrayLength)? else {
            return Ok(false);
        };
        self.missing = usize::try_from(count).unwrap_or(0);
        self.check_size(self.missing.saturating_mul(ARGUMENT_OVERHEAD))?;

        self.arguments.reserve(self.missing.min(8));
        input.advance(length);
        Ok(true)
    }

    fn take_string(&mut self, input: &mut BytesMut) -> Result<bool, ProtocolError> {
        if input[0] != b'$' {
            return Err(ProtocolError::NotAString(input[0]));
        }
        let Some((length, start)) = header(input, ProtocolError::StringLength)? else {
            return Ok(false);
        };
        let length = usize::try_from(length).map_err(|_| ProtocolError::StringLength)?;
        if length > VALUE_BYTES {
            return Err(ProtocolError::StringTooLong(length));
        }
        let size = self.size + ARGUMENT_OVERHEAD + length;
        self.check_size(size)?;

        match input.get(start + length..start + length + 2) {
            None => return Ok(false),
            Some(b"\r\n") => {}
            Some(_) => return Err(ProtocolError::Unterminated),
        }
        input.advance(start);
        self.arguments.push(input.split_to(length).freeze());
        input.advance(2);
        (self.size, self.missing) = (size, self.missing - 1);
        Ok(true)
    }

    fn take_inline(&mut self, input: &mut BytesMut) -> Result<bool, ProtocolError> {
        let unsearched = &input[self.searched..input.len().min(INLINE_BYTES)];
        let Some(offset) = unsearched.iter().position(|&byte| byte == b'\n') else {
            self.searched += unsearched.len();
            let has_room = self.searched < INLINE_BYTES;
            return has_room
                .then_some(false)
                .ok_or(ProtocolError::InlineTooLong);
        };

        let line = input.split_to(mem::take(&mut self.searched) + offset + 1);
        self.arguments = inline::split(&line).ok_or(ProtocolError::Quotes)?;
        Ok(true)
    }

    fn check_size(&self, size: usize) -> Result<(), ProtocolError> {
        match size {
            _ if size > REQUEST_BYTES => Err(ProtocolError::TooLarge(size)),
            _ if size > STRANGER_BYTES && self.is_stranger => {
                Err(ProtocolError::TooLargeForStranger)
            }
            _ => Ok(()),
        }
    }
}

/// The number after the first byte, and the length of its whole line.
fn header(input: &[u8], fault: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let line = &input[..input.len().min(HEADER_BYTES)];
    match line.iter().position(|&byte| byte == b'\n') {
        Some(end) => {
            let number = line[1..end].strip_suffix(b"\r").and_then(integer);
            number.map(|number| Some((number, end + 1))).ok_or(fault)
        }
        None if line.len() < HEADER_BYTES => Ok(None),
        None => Err(fault),
    }
}

/// A number as Redis reads one: with no plus sign, spaces or leading zeros.
pub(crate) fn integer(text: &[u8]) -> Option<i64> {
    let canonical = matches!(text, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    canonical.then(|| str::from_utf8(text).ok()?.parse().ok())?
}

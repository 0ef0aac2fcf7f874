//! Steps through JSON of any size and any layout, holding one row of it at a time.
//!
//! A parser that streams keeps no text of a value, and takes no encoding but UTF-8. So this only
//! walks the outer arrays and objects, and cuts out the pieces that a parser then reads.

use std::io::Read;

use serde::de::IgnoredAny;

use super::extent::{Extent, Stop};
use super::piece::{Piece, cut_short, syntax_error};
use crate::charset::Charset;
use crate::error::{Error, Result};
use crate::source::Source;
use crate::{MAX_CELLS, MAX_ROW_BYTES, Position};

const TOO_DEEP: &str =
    "the JSON is nested deeper than the limit of 128; flatten it, or store it as a string";
const TOO_LONG: &str = "this row or value is longer than the limit of 32 MiB; shorten it";

/// JSON that has yet to be read.
pub struct Stream<R> {
    source: Source<R>,
    /// What the pieces so far have shown of the encoding.
    pub charset: Charset,
    /// `buffer[consumed..]` begins at `position`.
    buffer: Vec<u8>,
    consumed: usize,
    position: Position,
}

impl<R: Read> Stream<R> {
    /// Starts at the source's first byte.
    pub fn new(source: Source<R>) -> Self {
        Self {
            charset: source.charset(),
            source,
            buffer: Vec::new(),
            consumed: 0,
            position: Position::START,
        }
    }

    /// The next byte that is not space. It stays to be read.
    pub fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            let space = match self.ahead(4)? {
                [] => return Ok(None),
                [b'\r', b'\n', ..] => 2,
                [b' ' | b'\t'..=b'\r', ..] => 1,
                &[byte, ..] if byte.is_ascii() => return Ok(Some(byte)),
                ahead => {
                    // Files that were joined end to end have a byte-order mark at each seam.
                    let is_space = |letter: &char| letter.is_whitespace() || *letter == '\u{feff}';
                    let start = String::from_utf8_lossy(&ahead[..ahead.len().min(4)]);
                    match start.chars().next().filter(is_space) {
                        Some(letter) => letter.len_utf8(),
                        None => return Ok(Some(ahead[0])),
                    }
                }
            };
            self.consume(space);
        }
    }

    /// The error for input that does not go on with `wanted`.
    pub fn expected(&mut self, wanted: &str) -> Error {
        match self.peek() {
            Err(error) => error,
            Ok(None) => cut_short(self.position, None),
            Ok(Some(b'/' | b'#')) => self.position.error("JSON has no comments; remove this one"),
            Ok(Some(_)) => self.position.error(format_args!("expected {wanted}")),
        }
    }

    /// Takes the array or object that comes next, and has `member` take each of its members.
    pub fn each(&mut self, mut member: impl FnMut(&mut Self) -> Result) -> Result {
        let (close, wanted) = match self.peek()? {
            Some(b'[') => (b']', "`,` or `]`"),
            Some(b'{') => (b'}', "`,` or `}`"),
            _ => return Err(self.expected("an array or an object")),
        };
        let opened = self.position;
        self.consume(1);
        if self.skip(close)? {
            return Ok(());
        }

        loop {
            member(self)?;
            if self.skip(close)? {
                return Ok(());
            }
            if self.peek()?.is_none() {
                return Err(cut_short(self.position, Some(opened)));
            }

            let comma = self.position;
            if !self.skip(b',')? {
                return Err(self.expected(wanted));
            }
            if self.peek()? == Some(close) {
                return Err(comma.error("JSON allows no trailing comma; remove it"));
            }
        }
    }

    /// Takes the name of an object's member, and its colon.
    pub fn name(&mut self) -> Result<(String, Position)> {
        if self.peek()? != Some(b'"') {
            return Err(self.expected("a name in double quotes"));
        }
        let piece = self.value()?;
        let name = piece.parse(&piece.text)?;
        match self.skip(b':')? {
            true => Ok((name, piece.start)),
            false => Err(self.expected("`:`")),
        }
    }

    /// Takes the next value, which has yet to be parsed.
    pub fn value(&mut self) -> Result<Piece> {
        let (length, stop) = self.measure(usize::MAX)?;
        let bytes = &self.buffer[self.consumed..][..length];
        let (position, cause) = match stop {
            Some(Stop::End) if length == 0 => return Err(self.expected("a value")),
            Some(Stop::End) => return self.take(length),
            Some(Stop::TooDeep) => (self.position.after(bytes), TOO_DEEP),
            None => (self.position, TOO_LONG),
        };

        // A bracket that was left out takes in all the rows that follow, and is the real cause.
        Err(match serde_json::from_slice::<IgnoredAny>(bytes) {
            Err(error) if !error.is_eof() => syntax_error(self.position, bytes, &error),
            _ => position.error(cause),
        })
    }

    /// Takes the next object, unless it has more bytes or fields than a row would.
    pub fn object_of_a_rows_size(&mut self) -> Result<Option<Piece>> {
        match self.measure(MAX_CELLS)? {
            (length, Some(Stop::End)) => self.take(length).map(Some),
            (_, Some(Stop::TooDeep)) => self.value().map(Some),
            (_, None) => Ok(None),
        }
    }

    /// Brings the next value into the buffer. Gives no `Stop` if the value is past a limit.
    fn measure(&mut self, most_commas: usize) -> Result<(usize, Option<Stop>)> {
        self.peek()?;
        let mut extent = Extent::default();
        loop {
            let stop = match &self.ahead(extent.length + 1)?[extent.length..] {
                [] => Some(Stop::End),
                unscanned => extent.scan(unscanned),
            };
            if extent.length > MAX_ROW_BYTES || extent.commas > most_commas {
                return Ok((extent.length, None));
            }
            if stop.is_some() {
                return Ok((extent.length, stop));
            }
        }
    }

    fn take(&mut self, length: usize) -> Result<Piece> {
        let start = self.position;
        let bytes = self.buffer[self.consumed..][..length].to_vec();
        self.consume(length);
        let text = self.charset.decode(bytes, start)?;
        Ok(Piece { start, text })
    }

    fn skip(&mut self, byte: u8) -> Result<bool> {
        let found = self.peek()? == Some(byte);
        self.consume(usize::from(found));
        Ok(found)
    }

    fn consume(&mut self, length: usize) {
        self.position = self.position.after(&self.buffer[self.consumed..][..length]);
        self.consumed += length;
    }

    /// At least `wanted` bytes, unless the input ends first.
    fn ahead(&mut self, wanted: usize) -> Result<&[u8]> {
        while self.buffer.len() - self.consumed < wanted {
            let ready = self.source.fill_buf().map_err(Error::unreadable)?;
            let length = ready.len();
            if length == 0 {
                break;
            }
            self.buffer.drain(..std::mem::take(&mut self.consumed));
            self.buffer.extend_from_slice(ready);
            self.source.consume(length);
        }
        Ok(&self.buffer[self.consumed..])
    }
}

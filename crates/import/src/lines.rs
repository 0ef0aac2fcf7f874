//! Lines of text, however they end.

use std::io::Read;

use super::charset::Charset;
use super::source::Source;
use super::{MAX_ROW_BYTES, Position};
use crate::error::{Error, Result};

/// One line of the file.
#[derive(Debug)]
pub struct Line {
    /// Counts from 1.
    pub number: u64,
    /// All but the ending.
    pub text: String,
    /// LF, CRLF, CR, or nothing at the end of the file.
    pub ending: &'static str,
}

impl Line {
    /// The place of the byte at `offset`.
    pub fn position(&self, offset: usize) -> Position {
        let before = &self.text.as_bytes()[..offset.min(self.text.len())];
        Position::start_of(self.number).after(before)
    }
}

/// The lines of a source.
pub struct Lines<R> {
    source: Source<R>,
    number: u64,
    /// What the lines so far have shown of the encoding.
    pub charset: Charset,
}

impl<R: Read> Lines<R> {
    /// Starts at line 1.
    pub fn new(source: Source<R>) -> Self {
        Self {
            charset: source.charset(),
            source,
            number: 0,
        }
    }

    fn read_line(&mut self) -> Result<Option<Line>> {
        self.number += 1;
        let start = Position::start_of(self.number);
        let mut bytes = Vec::new();
        let ending = loop {
            let ready = self.source.fill_buf().map_err(Error::unreadable)?;
            if ready.is_empty() {
                break "";
            }

            let end = memchr::memchr2(b'\n', b'\r', ready);
            let length = end.unwrap_or(ready.len());
            bytes.extend_from_slice(&ready[..length]);
            self.source.consume(length);
            if bytes.len() > MAX_ROW_BYTES {
                let position = start.after(&bytes[..MAX_ROW_BYTES]);
                return Err(position.error(
                    "the line is longer than the limit of 32 MiB; put each row on its own line",
                ));
            }
            if end.is_some() {
                break self.read_ending()?;
            }
        };

        if bytes.is_empty() && ending.is_empty() {
            return Ok(None);
        }
        Ok(Some(Line {
            number: self.number,
            text: self.charset.decode(bytes, start)?,
            ending,
        }))
    }

    fn read_ending(&mut self) -> Result<&'static str> {
        let mut skip = |byte| -> Result<bool> {
            let ready = self.source.fill_buf().map_err(Error::unreadable)?;
            let found = ready.first() == Some(&byte);
            self.source.consume(usize::from(found));
            Ok(found)
        };
        Ok(match (skip(b'\r')?, skip(b'\n')?) {
            (true, true) => "\r\n",
            (true, false) => "\r",
            (false, _) => "\n",
        })
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}

//! Lines of text, however they end, in UTF-8 or else Windows-1252.

use std::io::{BufRead, Read};

use encoding_rs::{Encoding, WINDOWS_1252};

use super::source::Source;
use super::{MAX_LINE_BYTES, Position};
use crate::error::{Context, Result};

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
        Position::after(self.number, before)
    }
}

/// What the lines so far have shown of the encoding.
#[derive(Clone, Copy)]
enum Evidence {
    /// It was settled before the first line.
    Settled(&'static Encoding),
    /// Nothing: they were all ASCII.
    None,
    /// This line was the first with UTF-8 beyond ASCII.
    Utf8(u64),
    /// This line was the first that was not UTF-8.
    Legacy(u64),
}

/// The lines of a source.
pub struct Lines<R> {
    source: Source<R>,
    number: u64,
    evidence: Evidence,
}

impl<R: Read> Lines<R> {
    /// Starts at line 1.
    pub fn new(source: Source<R>) -> Self {
        Self {
            evidence: source.encoding().map_or(Evidence::None, Evidence::Settled),
            source,
            number: 0,
        }
    }

    /// The encoding that had to be guessed, if any.
    pub fn assumption(&self) -> Option<String> {
        let Evidence::Legacy(line) = self.evidence else {
            return None;
        };
        Some(format!(
            "assumed Windows-1252, as line {line} is not UTF-8; --encoding names another"
        ))
    }

    fn read_line(&mut self) -> Result<Option<Line>> {
        self.number += 1;
        let mut bytes = Vec::new();
        let ending = loop {
            let ready = self.source.fill_buf().or_usage("cannot read it")?;
            if ready.is_empty() {
                break "";
            }

            let end = memchr::memchr2(b'\n', b'\r', ready);
            let length = end.unwrap_or(ready.len());
            bytes.extend_from_slice(&ready[..length]);
            self.source.consume(length);
            if bytes.len() > MAX_LINE_BYTES {
                let position = Position::after(self.number, &bytes[..MAX_LINE_BYTES]);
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
            text: self.decode(bytes)?,
            ending,
        }))
    }

    fn read_ending(&mut self) -> Result<&'static str> {
        let mut skip = |byte| -> Result<bool> {
            let ready = self.source.fill_buf().or_usage("cannot read it")?;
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

    /// A file with both UTF-8 and other bytes is refused: either guess would garble some of it.
    fn decode(&mut self, bytes: Vec<u8>) -> Result<String> {
        let number = self.number;
        let mixed = |utf8: u64, legacy: u64| {
            format!(
                "the file mixes UTF-8 (line {utf8}) with bytes that are not UTF-8 (line {legacy}); \
                 repair it, or name its encoding with --encoding"
            )
        };

        match (String::from_utf8(bytes), self.evidence) {
            (Ok(text), Evidence::Settled(_) | Evidence::Utf8(_)) => Ok(text),
            (Ok(text), _) if text.is_ascii() => Ok(text),
            (Ok(text), Evidence::None) => {
                self.evidence = Evidence::Utf8(number);
                Ok(text)
            }
            (Ok(text), Evidence::Legacy(legacy)) => {
                let column = 1 + text.bytes().take_while(u8::is_ascii).count();
                let line = number;
                Err(Position { line, column }.error(mixed(number, legacy)))
            }
            (Err(error), evidence) => {
                let bytes = error.as_bytes();
                let valid = &bytes[..error.utf8_error().valid_up_to()];
                let position = Position::after(number, valid);
                match evidence {
                    Evidence::Settled(encoding) => Err(position.error(format_args!(
                        "these bytes are not {}; repair the file, or check --encoding",
                        encoding.name()
                    ))),
                    Evidence::Utf8(utf8) => Err(position.error(mixed(utf8, number))),
                    Evidence::None if !valid.is_ascii() => {
                        Err(position.error(mixed(number, number)))
                    }
                    Evidence::None => {
                        self.evidence = Evidence::Legacy(number);
                        Ok(legacy_text(bytes))
                    }
                    Evidence::Legacy(_) => Ok(legacy_text(bytes)),
                }
            }
        }
    }
}

fn legacy_text(bytes: &[u8]) -> String {
    WINDOWS_1252.decode_without_bom_handling(bytes).0.into()
}

impl<R: Read> Iterator for Lines<R> {
    type Item = Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}

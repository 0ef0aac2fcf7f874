//! Decodes an input whose start named no encoding: as UTF-8, or else as Windows-1252.

use encoding_rs::{Encoding, WINDOWS_1252};

use super::Position;
use super::notes::Notes;
use crate::error::Result;

/// What the input so far has shown of its encoding.
#[derive(Clone, Copy)]
pub enum Charset {
    /// It was settled before the first line.
    Settled(&'static Encoding),
    /// Nothing: it was all ASCII.
    Ascii,
    /// This line was the first with UTF-8 beyond ASCII.
    Utf8(u64),
    /// This line was the first that was not UTF-8.
    Legacy(u64),
}

impl Charset {
    /// Decodes the bytes that begin at `start`.
    ///
    /// A file with both UTF-8 and other bytes is refused: either guess would garble some of it.
    pub fn decode(&mut self, bytes: Vec<u8>, start: Position) -> Result<String> {
        let mixed = |utf8: u64, legacy: u64| {
            format!(
                "the file mixes UTF-8 (line {utf8}) with bytes that are not UTF-8 (line {legacy}); \
                 repair it, or name its encoding with --encoding"
            )
        };
        let beyond_ascii = |bytes: &[u8]| {
            let length = bytes.iter().take_while(|byte| byte.is_ascii()).count();
            start.after(&bytes[..length])
        };

        match (String::from_utf8(bytes), *self) {
            (Ok(text), Self::Settled(_) | Self::Utf8(_)) => Ok(text),
            (Ok(text), _) if text.is_ascii() => Ok(text),
            (Ok(text), Self::Ascii) => {
                *self = Self::Utf8(beyond_ascii(text.as_bytes()).line);
                Ok(text)
            }
            (Ok(text), Self::Legacy(legacy)) => {
                let position = beyond_ascii(text.as_bytes());
                Err(position.error(mixed(position.line, legacy)))
            }
            (Err(error), charset) => {
                let bytes = error.as_bytes();
                let valid = &bytes[..error.utf8_error().valid_up_to()];
                let position = start.after(valid);
                match charset {
                    Self::Settled(encoding) => Err(position.error(format_args!(
                        "these bytes are not {}; repair the file, or check --encoding",
                        encoding.name()
                    ))),
                    Self::Utf8(utf8) => Err(position.error(mixed(utf8, position.line))),
                    Self::Ascii if !valid.is_ascii() => {
                        Err(position.error(mixed(beyond_ascii(valid).line, position.line)))
                    }
                    Self::Ascii => {
                        *self = Self::Legacy(position.line);
                        Ok(legacy_text(bytes))
                    }
                    Self::Legacy(_) => Ok(legacy_text(bytes)),
                }
            }
        }
    }

    /// Names the encoding if it had to be guessed.
    pub fn report(self, notes: &mut Notes) {
        if let Self::Legacy(line) = self {
            notes.push(format!(
                "assumed Windows-1252, as line {line} is not UTF-8; --encoding names another"
            ));
        }
    }
}

fn legacy_text(bytes: &[u8]) -> String {
    WINDOWS_1252.decode_without_bom_handling(bytes).0.into()
}

//! Holds JSON to its limits before a parser spends memory on it.

use super::MAX_LINE_BYTES;

/// The most arrays and objects that may be open at once.
const MAX_DEPTH: usize = 128;

/// Follows brackets and strings through JSON, which need not be valid.
#[derive(Debug, Default)]
pub struct Nesting {
    depth: usize,
    /// How long the open string is so far.
    string: Option<usize>,
    escaped: bool,
}

impl Nesting {
    /// Takes the next bytes. Fails with the offset of the first that is past a limit, and why.
    pub fn scan(&mut self, bytes: &[u8]) -> Result<(), (usize, &'static str)> {
        for (offset, &byte) in bytes.iter().enumerate() {
            match (&mut self.string, byte) {
                (Some(_), b'"') if !self.escaped => self.string = None,
                (Some(MAX_LINE_BYTES), _) => {
                    let cause = "the string is longer than the limit of 32 MiB; shorten it";
                    return Err((offset, cause));
                }
                (Some(length), _) => {
                    *length += 1;
                    self.escaped = byte == b'\\' && !self.escaped;
                }
                (None, b'"') => self.string = Some(0),
                (None, b'[' | b'{') if self.depth == MAX_DEPTH => {
                    let cause = "the JSON is nested deeper than the limit of 128; \
                                 flatten it, or store it as a string";
                    return Err((offset, cause));
                }
                (None, b'[' | b'{') => self.depth += 1,
                (None, b']' | b'}') => self.depth = self.depth.saturating_sub(1),
                (None, _) => {}
            }
        }
        Ok(())
    }
}

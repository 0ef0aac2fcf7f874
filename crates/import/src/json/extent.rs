//! Finds where a JSON value ends, before a parser spends memory on it.

/// The most arrays and objects that may be open at once.
const MAX_DEPTH: usize = 128;

/// Why a scan stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The value ends here, or is so broken that a parser will refuse what there is of it.
    End,
    /// The next byte would nest too deeply.
    TooDeep,
}

/// Follows brackets and strings through one value, which need not be valid.
#[derive(Debug, Default)]
pub struct Extent {
    /// How many bytes are known to be part of the value.
    pub length: usize,
    /// How many commas separate its own members.
    pub commas: usize,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Extent {
    /// Takes the bytes that follow the first `length`. Gives `None` if the value may go on.
    pub fn scan(&mut self, bytes: &[u8]) -> Option<Stop> {
        for &byte in bytes {
            let mut is_last = false;
            match (self.in_string, byte) {
                (true, b'\n' | b'\r') => is_last = true,
                (true, b'"') if !self.escaped => {
                    self.in_string = false;
                    is_last = self.depth == 0;
                }
                (true, _) => self.escaped = byte == b'\\' && !self.escaped,
                (false, b'"') => self.in_string = true,
                (false, b'[' | b'{') if self.depth == MAX_DEPTH => return Some(Stop::TooDeep),
                (false, b'[' | b'{') => self.depth += 1,
                (false, b']' | b'}' | b',' | ..=b' ') if self.depth == 0 => return Some(Stop::End),
                (false, b']' | b'}') => {
                    self.depth -= 1;
                    is_last = self.depth == 0;
                }
                (false, b',') => self.commas += usize::from(self.depth == 1),
                (false, _) => {}
            }

            self.length += 1;
            if is_last {
                return Some(Stop::End);
            }
        }
        None
    }
}

//! Matches Lua's patterns. Lua's own matcher cannot be interrupted, and a long pattern overflows
//! its stack, so one script could stop the node.

use std::ops::Range;

use mlua::{Lua, Result};

use super::guard::{Guard, raise};

const MOST_CAPTURES: usize = 32;
const MOST_DEPTH: usize = 1_000;

#[derive(Clone)]
pub(super) enum Capture {
    Open(usize),
    Text(Range<usize>),
    /// `()` gives where it stands.
    Position(usize),
}

pub(super) struct Matcher<'a> {
    pub lua: &'a Lua,
    pub guard: &'a Guard,
    pub text: &'a [u8],
    pub captures: Vec<Capture>,
}

impl Matcher<'_> {
    /// Where a match that begins at `start` ends, if there is one.
    pub fn match_at(&mut self, pattern: &[u8], start: usize) -> Result<Option<usize>> {
        self.captures.clear();
        self.rest(pattern, start, 0)
    }

    fn rest(&mut self, mut pattern: &[u8], mut at: usize, depth: usize) -> Result<Option<usize>> {
        if depth > MOST_DEPTH {
            return Err(raise(self.lua, "pattern too complex"));
        }
        loop {
            self.guard.step(1)?;
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), rest, at, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), rest, at, depth),
                [b')', rest @ ..] => return self.close(rest, at, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(*open, *close, at)?, rest),
                [b'%', b'b', ..] => return Err(raise(self.lua, "unbalanced pattern")),
                [b'%', b'f', rest @ ..] => self.frontier(rest, at)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(*digit, at)?, rest),
                _ => match self.split_class(pattern)? {
                    (class, [kind @ (b'?' | b'*' | b'+' | b'-'), rest @ ..]) => {
                        return self.repetition(class, *kind, rest, at, depth);
                    }
                    (class, rest) => (self.accepts(class, at)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else {
                return Ok(None);
            };
            (at, pattern) = (next, rest);
        }
    }

    fn repetition(
        &mut self,
        class: &[u8],
        kind: u8,
        rest: &[u8],
        start: usize,
        depth: usize,
    ) -> Result<Option<usize>> {
        let mut at = start;
        if kind == b'-' {
            loop {
                let end = self.rest(rest, at, depth + 1)?;
                if end.is_some() || !self.accepts(class, at)? {
                    return Ok(end);
                }
                at += 1;
            }
        }

        while (kind != b'?' || at == start) && self.accepts(class, at)? {
            at += 1;
        }
        for at in (start + usize::from(kind == b'+')..=at).rev() {
            if let Some(end) = self.rest(rest, at, depth + 1)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn open(
        &mut self,
        capture: Capture,
        rest: &[u8],
        at: usize,
        depth: usize,
    ) -> Result<Option<usize>> {
        if self.captures.len() == MOST_CAPTURES {
            return Err(raise(self.lua, "too many captures"));
        }
        self.captures.push(capture);
        let end = self.rest(rest, at, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, rest: &[u8], at: usize, depth: usize) -> Result<Option<usize>> {
        let mut captures = self.captures.iter().enumerate().rev();
        let innermost = captures.find_map(|(index, capture)| match capture {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = innermost.ok_or_else(|| raise(self.lua, "invalid pattern capture"))?;

        self.captures[index] = Capture::Text(start..at);
        let end = self.rest(rest, at, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    /// `%bxy`
    fn balanced(&self, open: u8, close: u8, start: usize) -> Result<Option<usize>> {
        if self.text.get(start) != Some(&open) {
            return Ok(None);
        }
        let mut unclosed = 1;
        for at in start + 1..self.text.len() {
            self.guard.step(1)?;
            match self.text[at] {
                byte if byte == close && unclosed == 1 => return Ok(Some(at + 1)),
                byte if byte == close => unclosed -= 1,
                byte if byte == open => unclosed += 1,
                _ => {}
            }
        }
        Ok(None)
    }

    /// `%f[set]`
    fn frontier<'p>(&self, pattern: &'p [u8], at: usize) -> Result<(Option<usize>, &'p [u8])> {
        if !pattern.starts_with(b"[") {
            return Err(raise(self.lua, "missing '[' after '%f' in pattern"));
        }
        let (set, rest) = self.split_class(pattern)?;
        let holds = |at: usize| class_holds(set, self.text.get(at).copied().unwrap_or(0));
        Ok((
            (!holds(at.wrapping_sub(1)) && holds(at)).then_some(at),
            rest,
        ))
    }

    /// `%1` to `%9`
    fn repeated(&self, digit: u8, at: usize) -> Result<Option<usize>> {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(Capture::Text(range)) => {
                self.guard.step(range.len())?;
                let is_there = self.text[at..].starts_with(&self.text[range.clone()]);
                Ok(is_there.then_some(at + range.len()))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(raise(self.lua, "invalid capture index")),
        }
    }

    fn accepts(&self, class: &[u8], at: usize) -> Result<bool> {
        self.guard.step(class.len())?;
        Ok(self.text.get(at).is_some_and(|&it| class_holds(class, it)))
    }

    /// The start of a pattern that stands for one byte, and the rest.
    fn split_class<'p>(&self, pattern: &'p [u8]) -> Result<(&'p [u8], &'p [u8])> {
        let length = match pattern {
            [b'%'] => return Err(raise(self.lua, "malformed pattern (ends with '%')")),
            [b'%', ..] => 2,
            [b'[', ..] => set_length(pattern)
                .ok_or_else(|| raise(self.lua, "malformed pattern (missing ']')"))?,
            _ => 1,
        };
        self.guard.step(length)?;
        Ok(pattern.split_at(length))
    }
}

/// A set's first member may be `]`.
fn set_length(pattern: &[u8]) -> Option<usize> {
    let mut at = if pattern.starts_with(b"[^") { 2 } else { 1 };
    loop {
        at += if *pattern.get(at)? == b'%' { 2 } else { 1 };
        if *pattern.get(at)? == b']' {
            return Some(at + 1);
        }
    }
}

fn class_holds(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => named_class_holds(*letter, byte),
        [b'[', b'^', members @ .., b']'] => !set_holds(members, byte),
        [b'[', members @ .., b']'] => set_holds(members, byte),
        _ => class == [byte],
    }
}

fn set_holds(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (holds, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (named_class_holds(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if holds {
            return true;
        }
        members = rest;
    }
}

fn named_class_holds(letter: u8, byte: u8) -> bool {
    let holds = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    holds == letter.is_ascii_lowercase()
}

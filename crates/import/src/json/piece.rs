//! One JSON value cut from the input, whose errors know their place in the file.

use std::borrow::Cow;
use std::fmt::Display;

use serde::Deserialize;

use crate::Position;
use crate::error::{Error, Result};

/// The text of one value. Each `part` below is a slice of it.
pub struct Piece {
    /// Where it begins.
    pub start: Position,
    /// The text, which need not be valid.
    pub text: String,
}

impl Piece {
    /// Parses all of `part`.
    pub fn parse<'a, T: Deserialize<'a>>(&self, part: &'a str) -> Result<T> {
        serde_json::from_str(part)
            .map_err(|error| syntax_error(self.position(part), part.as_bytes(), &error))
    }

    /// A string's content. Any other valid `part` stays exactly as it was typed.
    pub fn content<'a>(&self, part: &'a str) -> Result<Cow<'a, str>> {
        match part.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
            None => Ok(part.into()),
            Some(plain) if !plain.contains('\\') => Ok(plain.into()),
            Some(_) => self.parse::<String>(part).map(Cow::from),
        }
    }

    /// Where `part` begins.
    pub fn position(&self, part: &str) -> Position {
        let offset = part.as_ptr().addr() - self.text.as_ptr().addr();
        self.start.after(&self.text.as_bytes()[..offset])
    }

    /// An error at the start of `part`.
    pub fn error(&self, part: &str, cause: impl Display) -> Error {
        self.position(part).error(cause)
    }
}

/// The parser's `error` in `text`, which begins at `start`.
pub fn syntax_error(start: Position, text: &[u8], error: &serde_json::Error) -> Error {
    if error.is_eof() {
        return cut_short(start.after(text.trim_ascii_end()), Some(start));
    }

    // The parser counts only LF as a line's end, and counts columns in bytes.
    let lines = text.split_inclusive(|&byte| byte == b'\n');
    let above = lines.take(error.line().saturating_sub(1));
    let offset = (above.map(<[u8]>::len).sum::<usize>() + error.column()).saturating_sub(1);
    let (before, rest) = text.split_at(offset.min(text.len()));
    let position = start.after(before);

    let message = error.to_string();
    let cause = message
        .rsplit_once(" at line ")
        .map_or(&*message, |it| it.0);
    let cause: String = cause.chars().take(500).collect();
    let remedy = match rest.first() {
        Some(b'/' | b'#') => "JSON has no comments, so remove this one".into(),
        Some(b'\'') => "JSON needs double quotes".into(),
        _ if rest.starts_with(b"NaN") || rest.starts_with(b"Infinity") => {
            "JSON has no NaN or Infinity, so put it in quotes".into()
        }
        _ => format!("repair the JSON that begins on line {}", start.line),
    };
    position.error(format_args!("{cause}; {remedy}"))
}

/// The error for input that stops at `end`, inside a value that was `opened` earlier.
pub fn cut_short(end: Position, opened: Option<Position>) -> Error {
    let which = opened.map(|it| format!(" that begins on line {}", it.line));
    end.error(format_args!(
        "the JSON{} is cut short; close it, or give the whole output or file",
        which.unwrap_or_default()
    ))
}

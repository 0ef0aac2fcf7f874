//! `cjson.decode`

use mlua::{Error, Lua, Result, Value};

use super::MOST_DEPTH;
use crate::script::guard::{Buffer, Guard, raise};

pub(super) fn decode(lua: &Lua, guard: &Guard, text: &[u8]) -> Result<Value> {
    let mut decoder = Decoder {
        lua,
        guard,
        text,
        at: 0,
        token_start: 0,
    };
    let first = decoder.token()?;
    let value = decoder.value(first, 0)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => Err(decoder.expected("the end", &other)),
    }
}

enum Token {
    Mark(u8),
    Scalar(Value),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    lua: &'a Lua,
    guard: &'a Guard,
    text: &'a [u8],
    at: usize,
    token_start: usize,
}

impl Decoder<'_> {
    fn value(&mut self, first: Token, depth: usize) -> Result<Value> {
        let (close, separator) = match first {
            Token::Scalar(value) => return Ok(value),
            Token::Mark(b'{') => (b'}', "comma or object end"),
            Token::Mark(b'[') => (b']', "comma or array end"),
            other => return Err(self.expected("value", &other)),
        };
        if depth == MOST_DEPTH {
            let (depth, at) = (depth + 1, self.at);
            let why = format!("Found too many nested data structures ({depth}) at character {at}");
            return Err(raise(self.lua, why));
        }

        let table = self.lua.create_table()?;
        let mut token = self.token()?;
        if matches!(token, Token::Mark(mark) if mark == close) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            let mut key = Value::Integer(index);
            if close == b'}' {
                key = self.name(token)?;
                token = self.token()?;
            }
            table.raw_set(key, self.value(token, depth + 1)?)?;

            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == close => break,
                other => return Err(self.expected(separator, &other)),
            };
        }
        Ok(Value::Table(table))
    }

    /// A member's name, and the colon after it.
    fn name(&mut self, first: Token) -> Result<Value> {
        let Token::Scalar(name @ Value::String(_)) = first else {
            return Err(self.expected("object key string", &first));
        };
        match self.token()? {
            Token::Mark(b':') => Ok(name),
            other => Err(self.expected("colon", &other)),
        }
    }

    fn token(&mut self) -> Result<Token> {
        // Strings whose hashes collide make each new one slow.
        self.guard.step(16)?;
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.text.get(self.at) {
            self.at += 1;
        }
        self.token_start = self.at;

        let (token, length) = match &self.text[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b',' | b':'), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Scalar(Value::Boolean(true)), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Scalar(Value::Boolean(false)), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Scalar(Value::NULL), 4),
            rest @ [b'+' | b'-' | b'0'..=b'9', ..] => number(rest),
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.at += length;
        Ok(token)
    }

    fn string(&mut self) -> Result<Token> {
        let mut out = Buffer::new(self.guard);
        self.at += 1;
        let problem = loop {
            self.at += match &self.text[self.at..] {
                [] | [0, ..] => break "unexpected end of string",
                [b'"', ..] => {
                    self.at += 1;
                    let text = self.lua.create_string(&out.bytes)?;
                    return Ok(Token::Scalar(Value::String(text)));
                }
                rest @ [b'\\', b'u', ..] => match character(rest) {
                    Some(it) => {
                        out.push(it.encode_utf8(&mut [0; 4]).as_bytes())?;
                        6 * it.len_utf16()
                    }
                    None => break "invalid unicode escape code",
                },
                [b'\\', rest @ ..] => match rest.first().and_then(escaped) {
                    Some(byte) => out.push([byte]).map(|()| 2)?,
                    None => break "invalid escape code",
                },
                [byte, ..] => out.push([*byte]).map(|()| 1)?,
            };
        };
        self.token_start = self.at;
        Ok(Token::Invalid(problem))
    }

    fn expected(&self, wanted: &str, found: &Token) -> Error {
        let found = match found {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        let at = self.token_start + 1;
        let message = format!("Expected {wanted} but found {found} at character {at}");
        raise(self.lua, message)
    }
}

/// The longest decimal number at the start of `text`, and its length.
fn number(text: &[u8]) -> (Token, usize) {
    let past = |at: usize, marks: &[u8]| {
        at + usize::from(text.get(at).is_some_and(|byte| marks.contains(byte)))
    };
    let digits = |at: usize| {
        at + text[at..]
            .iter()
            .take_while(|it| it.is_ascii_digit())
            .count()
    };

    let mut end = digits(past(digits(past(0, b"+-")), b"."));
    if past(end, b"eE") > end {
        let exponent = past(end + 1, b"+-");
        if digits(exponent) > exponent {
            end = digits(exponent);
        }
    }
    match str::from_utf8(&text[..end]).map(str::parse) {
        Ok(Ok(number)) => (Token::Scalar(Value::Number(number)), end),
        _ => (Token::Invalid("invalid number"), 0),
    }
}

fn escaped(letter: &u8) -> Option<u8> {
    Some(match letter {
        b'"' | b'\\' | b'/' => *letter,
        b'b' => 0x08,
        b't' => b'\t',
        b'n' => b'\n',
        b'f' => 0x0c,
        b'r' => b'\r',
        _ => return None,
    })
}

/// What the one or two `\u` escapes at the start of `text` stand for.
fn character(text: &[u8]) -> Option<char> {
    let units = text.chunks(6).map_while(|escape| {
        let digits = escape.strip_prefix(b"\\u").filter(|it| it.len() == 4)?;
        let add = |unit: u16, &digit: &u8| Some(unit * 16 + char::from(digit).to_digit(16)? as u16);
        digits.iter().try_fold(0, add)
    });
    char::decode_utf16(units).next()?.ok()
}

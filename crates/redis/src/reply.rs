//! Replies, and their encoding in RESP2 and RESP3.

use std::fmt::Display;

use bytes::{BufMut, Bytes, BytesMut};
use skerry_client::Error;
use skerry_command::{Failure, Invalid};

use crate::Denial;

/// How much of a user's text an error repeats.
pub(crate) const SHOWN_BYTES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Two = 2,
    Three = 3,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Reply {
    Status(&'static str),
    /// A code in capitals, then a message.
    Error(String),
    Integer(i64),
    String(Bytes),
    /// Lines for a person to read.
    Text(String),
    Null,
    NullArray,
    Array(Vec<Self>),
    Map(Vec<(Self, Self)>),
    /// A status that a script has worded. Only scripts give the rest, too.
    Line(String),
    Boolean(bool),
    Double(String),
    BigNumber(String),
    Set(Vec<Self>),
}

impl Reply {
    pub const OK: Self = Self::Status("OK");

    pub fn error(message: impl Display) -> Self {
        Self::Error(format!("ERR {message}"))
    }

    pub fn syntax_error() -> Self {
        Self::error("syntax error")
    }

    pub fn not_an_integer() -> Self {
        Self::error("value is not an integer or out of range")
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::error(format_args!(
            "wrong number of arguments for '{command}' command"
        ))
    }

    pub fn cross_slot() -> Self {
        let message = "CROSSSLOT Keys in request don't hash to the same slot; give them one tag, \
                       as in {user7}name and {user7}mail, or upgrade every node and run \
                       `skerry upgrade finalize`";
        Self::Error(message.to_owned())
    }

    pub fn cross_database() -> Self {
        Self::error("an atomic step cannot span databases; keep its keys in the selected one")
    }

    /// Clients retry no error with this code by themselves.
    pub fn unknown_outcome(message: impl Display) -> Self {
        Self::Error(format!("UNKNOWN {message}"))
    }

    pub fn string(text: impl Into<Bytes>) -> Self {
        Self::String(text.into())
    }

    pub fn map(pairs: impl IntoIterator<Item = (&'static str, Self)>) -> Self {
        let pairs = pairs.into_iter();
        Self::Map(pairs.map(|(name, it)| (Self::string(name), it)).collect())
    }

    pub fn flag(value: bool) -> Self {
        Self::Integer(value.into())
    }

    pub fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Error(text)
                | Self::Text(text)
                | Self::Line(text)
                | Self::Double(text)
                | Self::BigNumber(text) => text.len(),
                Self::String(bytes) => bytes.len(),
                Self::Array(items) | Self::Set(items) => items.iter().map(Self::size).sum(),
                Self::Map(pairs) => pairs.iter().map(|(name, it)| name.size() + it.size()).sum(),
                Self::Status(_)
                | Self::Integer(_)
                | Self::Boolean(_)
                | Self::Null
                | Self::NullArray => 0,
            }
    }

    pub fn encode(&self, protocol: Protocol, out: &mut BytesMut) {
        use Protocol::{Three, Two};

        match (self, protocol) {
            (Self::Status(text), _) => put_line(out, b'+', text.as_bytes()),
            (Self::Line(text), _) => put_text(out, b'+', text),
            (Self::Error(text), _) => put_text(out, b'-', text),
            (Self::Double(text) | Self::BigNumber(text), Two) => {
                put_string(out, b'$', text.as_bytes());
            }
            (Self::Double(text), Three) => put_text(out, b',', text),
            (Self::BigNumber(text), Three) => put_text(out, b'(', text),
            (Self::Boolean(truth), Two) => put_number(out, b':', (*truth).into()),
            (Self::Boolean(truth), Three) => put_line(out, b'#', if *truth { b"t" } else { b"f" }),
            (Self::Integer(number), _) => put_number(out, b':', *number),
            (Self::String(bytes), _) => put_string(out, b'$', bytes),
            (Self::Text(text), Two) => put_string(out, b'$', text.as_bytes()),
            (Self::Text(text), Three) => put_string(out, b'=', format!("txt:{text}").as_bytes()),
            (Self::Null, Two) => put_number(out, b'$', -1),
            (Self::NullArray, Two) => put_number(out, b'*', -1),
            (Self::Null | Self::NullArray, Three) => put_line(out, b'_', b""),
            (Self::Array(items) | Self::Set(items), _) => {
                let is_set = matches!((self, protocol), (Self::Set(_), Three));
                put_number(out, if is_set { b'~' } else { b'*' }, items.len() as i64);
                items.iter().for_each(|item| item.encode(protocol, out));
            }
            (Self::Map(pairs), _) => {
                match protocol {
                    Two => put_number(out, b'*', 2 * pairs.len() as i64),
                    Three => put_number(out, b'%', pairs.len() as i64),
                }
                for (name, value) in pairs {
                    name.encode(protocol, out);
                    value.encode(protocol, out);
                }
            }
        }
    }
}

fn put_line(out: &mut BytesMut, marker: u8, line: &[u8]) {
    out.put_u8(marker);
    out.put_slice(line);
    out.put_slice(b"\r\n");
}

/// A line break in a user's text would be read as the start of another reply.
fn put_text(out: &mut BytesMut, marker: u8, text: &str) {
    put_line(out, marker, text.replace(char::is_control, " ").as_bytes());
}

fn put_number(out: &mut BytesMut, marker: u8, number: i64) {
    put_line(out, marker, itoa::Buffer::new().format(number).as_bytes());
}

fn put_string(out: &mut BytesMut, marker: u8, bytes: &[u8]) {
    put_number(out, marker, bytes.len() as i64);
    out.reserve(bytes.len() + 2);
    out.put_slice(bytes);
    out.put_slice(b"\r\n");
}

/// The start of a user's text, for an error message.
pub(crate) fn shown(text: &[u8]) -> impl Display {
    String::from_utf8_lossy(&text[..text.len().min(SHOWN_BYTES)])
}

impl From<&Failure> for Reply {
    fn from(failure: &Failure) -> Self {
        match failure {
            Failure::NotANumber => Self::not_an_integer(),
            Failure::Overflow => Self::error("increment or decrement would overflow"),
            Failure::NotAFloat => Self::error("value is not a valid float"),
            Failure::NotFinite => Self::error("increment would produce NaN or Infinity"),
            Failure::NoSuchKey => Self::error("no such key"),
            Failure::ValueTooLarge { .. } | Failure::ResponseTooLarge | Failure::WriteTooLarge => {
                Self::error(failure)
            }
        }
    }
}

impl From<Invalid> for Reply {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::Separable(..) => Self::cross_slot(),
            _ => Self::error(invalid),
        }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        match error {
            Error::OutcomeUnknown(_) => Self::unknown_outcome(error),
            Error::Unavailable(_) => Self::Error(format!("TRYAGAIN {error}")),
            Error::Full(_) => Self::Error(format!("OOM {error}")),
            _ => Self::error(error),
        }
    }
}

impl From<Denial> for Reply {
    fn from(denial: Denial) -> Self {
        Self::Error(match denial {
            Denial::Unknown(why) => format!("NOAUTH Authentication required: {why}"),
            Denial::Forbidden(why) => format!("NOPERM {why}"),
        })
    }
}

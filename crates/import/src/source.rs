//! The input without its byte-order mark, and as UTF-8 if its encoding is known from its start.

use std::io::{self, BufRead, BufReader, Chain, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::charset::Charset;
use super::notes::Notes;
use crate::error::{Error, Result};

const BUFFER_BYTES: usize = 64 << 10;

/// Stands in for bytes that do not decode. No UTF-8 holds it, so the reader above, which knows
/// the line and the column, stops there.
const UNDECODABLE: u8 = 0xff;

/// What the first bytes of some files that are not text say that they are, and what to do.
const NOT_TEXT: [(&[u8], &str); 7] = [
    (b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
    (b"\x1f\x8b", "gzip; pipe it through zcat"),
    (b"\x28\xb5\x2f\xfd", "zstd; pipe it through zstdcat"),
    (b"PK\x03\x04", "a workbook or a zip file; save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "a workbook; save it as CSV"),
    (skerry_backup::format::MAGIC, "a backup; use skerry restore"),
];

/// A stream of UTF-8, or of bytes whose encoding has yet to show.
pub struct Source<R> {
    input: BufReader<Chain<Cursor<Vec<u8>>, R>>,
    encoding: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    /// `text[consumed..]` is ready to be read.
    text: Vec<u8>,
    consumed: usize,
    finished: bool,
}

impl<R: Read> Source<R> {
    /// A byte-order mark decides the encoding; then `told`; then the zero bytes of UTF-16.
    pub fn open(mut input: R, told: Option<&'static Encoding>, notes: &mut Notes) -> Result<Self> {
        let mut start = Vec::new();
        let read = input.by_ref().take(1024).read_to_end(&mut start);
        read.map_err(Error::unreadable)?;
        if let Some((_, what)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
            return Err(Error::input(format_args!("it is {what}")));
        }

        let (marked, mark_length) = Encoding::for_bom(&start).unzip();
        start.drain(..mark_length.unwrap_or(0));
        let encoding = marked.or(told).or_else(|| unmarked_utf16(&start));
        let foreign = encoding.filter(|&encoding| encoding != UTF_8);
        if let Some((marked, told)) = marked.zip(told).filter(|(marked, told)| marked != told) {
            let (marked, told) = (marked.name(), told.name());
            notes.push(format!(
                "read as {marked}, as its byte-order mark says, and not as {told}"
            ));
        } else if let Some(foreign) = foreign.filter(|_| encoding != told) {
            let (name, why) = match marked {
                Some(_) => (foreign.name(), "as its byte-order mark says"),
                None => (foreign.name(), "assumed from its zero bytes"),
            };
            notes.push(format!("read as {name}, {why}"));
        }

        let mut source = Self {
            input: BufReader::with_capacity(BUFFER_BYTES, Cursor::new(start).chain(input)),
            encoding,
            decoder: foreign.map(Encoding::new_decoder_without_bom_handling),
            text: Vec::new(),
            consumed: 0,
            finished: false,
        };
        source.fill_buf().map_err(Error::unreadable)?;
        Ok(source)
    }

    /// The first few hundred characters, until reading begins.
    pub fn start(&self) -> &[u8] {
        &self.text
    }

    /// What its start has shown of the file's encoding.
    pub fn charset(&self) -> Charset {
        self.encoding.map_or(Charset::Ascii, Charset::Settled)
    }

    /// The next bytes, which are none only at the end.
    pub fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.text.len() && !self.finished {
            self.refill()?;
        }
        Ok(&self.text[self.consumed..])
    }

    /// Moves past so many of those bytes.
    pub fn consume(&mut self, amount: usize) {
        self.consumed += amount;
    }

    fn refill(&mut self) -> io::Result<()> {
        let raw = self.input.fill_buf()?;
        self.finished = raw.is_empty();
        self.consumed = 0;
        self.text.clear();

        let Some(decoder) = &mut self.decoder else {
            self.text.extend_from_slice(raw);
            self.input.consume(self.text.len());
            return Ok(());
        };

        self.text.resize(BUFFER_BYTES, 0);
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(raw, &mut self.text, self.finished);
        self.text.truncate(written);
        if let DecoderResult::Malformed(..) = result {
            self.text.push(UNDECODABLE);
        }
        self.input.consume(read);
        Ok(())
    }
}

/// Text in UTF-16 that is largely ASCII has a zero in every other byte.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |parity| {
        let bytes = start.iter().skip(parity).step_by(2);
        bytes.filter(|&&byte| byte == 0).count()
    };
    let (even, odd) = (zeros(0), zeros(1));
    let dominates = |many: usize, few: usize| many > start.len() / 16 && many > 2 * few;

    if dominates(odd, even) {
        Some(UTF_16LE)
    } else if dominates(even, odd) {
        Some(UTF_16BE)
    } else {
        None
    }
}

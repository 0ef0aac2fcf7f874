//! Splits a command that was typed as one line into words, with Redis's quoting.

use bytes::Bytes;

/// The words of a line, unless its quotes are unbalanced.
pub(crate) fn split(mut line: &[u8]) -> Option<Vec<Bytes>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        words.push(word(&mut line)?.into());
    }
}

fn word(line: &mut &[u8]) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    while let Some(&byte) = line.split_off_first() {
        match byte {
            b'"' | b'\'' => {
                quoted(line, byte, &mut word)?;
                let ends_word = line.first().is_none_or(u8::is_ascii_whitespace);
                return ends_word.then_some(word);
            }
            _ if byte.is_ascii_whitespace() => break,
            _ => word.push(byte),
        }
    }
    Some(word)
}

fn quoted(line: &mut &[u8], quote: u8, word: &mut Vec<u8>) -> Option<()> {
    loop {
        let byte = match *line.split_off_first()? {
            byte if byte == quote => return Some(()),
            b'\\' if quote == b'"' => escape(line)?,
            b'\\' if line.first() == Some(&quote) => *line.split_off_first()?,
            byte => byte,
        };
        word.push(byte);
    }
}

/// The byte that what follows a backslash stands for.
fn escape(line: &mut &[u8]) -> Option<u8> {
    let digit = |index: usize| char::from(*line.get(index)?).to_digit(16);
    if let (Some(b'x'), Some(high), Some(low)) = (line.first(), digit(1), digit(2)) {
        *line = &line[3..];
        return Some((high * 16 + low) as u8);
    }
    Some(match *line.split_off_first()? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    })
}

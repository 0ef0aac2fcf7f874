//! Users' files. The first byte picks the flags, and the second how the file begins. A file must give
//! the same rows, notes and error however its reads are cut up.

#![no_main]

use std::io::{self, Read};
use std::path::Path;

use clap::Parser;
use skerry_command::Expiry;
use skerry_import::{Options, Result};

const ARGUMENTS: &[&str] = &[
    "-",
    "a.csv",
    "a.tsv",
    "a.json",
    "a.jsonl",
    "- --no-header --trim",
    "- --no-quoting",
    "- --backslash-escapes",
    "- --format map",
    "- --format etcd",
    "- --encoding utf-16le",
    "- --encoding shift_jis",
    "- --expiry-column e --utc-offset +02:00",
    "- --ttl-column e --time-unit s",
];
const OPENINGS: &[&str] = &[
    "",
    "key,value\n",
    "key;value;e\r\na;b;",
    "key\tvalue\te\na\tb\t2031-05-17 ",
    r#"{"key":"a","value":"#,
    r#"[{"key":"a","value":1,"e":"#,
    r#"{"key":"a","value":1,"expires_at":"2031-05-17T09:30"#,
    r#"{"kvs":[{"key":"YQ==","value":"#,
];

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

/// Gives at most so many bytes in a read.
struct Pieces<'a>(&'a [u8], usize);

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = buffer.len().min(self.1);
        self.0.read(&mut buffer[..most])
    }
}

type Rows = Vec<(Vec<u8>, Vec<u8>, Expiry)>;

fn import(input: Pieces, name: &str, options: &Options) -> Result<(Rows, Vec<String>)> {
    let mut rows = Vec::new();
    let notes = skerry_import::read(input, Path::new(name), options, &mut |row| {
        rows.push((row.key.to_vec(), row.value.to_vec(), row.expiry));
        Ok(())
    })?;
    Ok((rows, notes))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [arguments, opening, rest @ ..] = bytes else {
        return;
    };
    let words = Vec::from_iter(ARGUMENTS[usize::from(*arguments) % ARGUMENTS.len()].split(' '));
    let options = Flags::parse_from(&words).options;
    let opening = OPENINGS[usize::from(*opening) % OPENINGS.len()];
    let file = [opening.as_bytes(), rest].concat();

    assert_eq!(
        import(Pieces(&file, usize::MAX), words[0], &options),
        import(Pieces(&file, 1), words[0], &options)
    );
});

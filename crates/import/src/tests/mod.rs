//! Files as people save them, and files that must be refused.

mod expiry;
mod json;
mod tables;

use std::io;

use clap::Parser;
use skerry_command::Timestamp;

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

type Rows = Vec<(Vec<u8>, Vec<u8>, Expiry)>;

/// Reads `input` as `skerry import` would with `arguments`, of which the first is the file's name.
fn import(arguments: &str, input: impl Read) -> Result<(Rows, String)> {
    let name = Path::new(arguments.split(' ').next().unwrap());
    let options = Flags::parse_from(arguments.split(' ')).options;
    let mut rows = Vec::new();
    let notes = read(input, name, &options, &mut |row| {
        rows.push((row.key.to_vec(), row.value.to_vec(), row.expiry));
        Ok(())
    })?;
    Ok((rows, notes.join("\n")))
}

/// Returns the notes.
#[track_caller]
fn gives(arguments: &str, input: impl AsRef<[u8]>, expected: &[(&str, &str)]) -> String {
    let (rows, notes) = import(arguments, input.as_ref()).unwrap();
    let text = |bytes| str::from_utf8(bytes).unwrap();
    let pairs: Vec<_> = rows.iter().map(|it| (text(&it.0), text(&it.1))).collect();
    assert_eq!(pairs, expected, "{}", input.as_ref().escape_ascii());
    notes
}

#[track_caller]
fn refuses(arguments: &str, input: impl AsRef<[u8]>, place: &str, cause: &str) {
    let error = import(arguments, input.as_ref()).unwrap_err();
    let message = error.to_string();
    assert!(matches!(error, Error::Input(_)));
    assert!(message.starts_with(place), "{message}");
    assert!(message.contains(cause), "{message}");
}

#[track_caller]
fn says(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "no {word:?} in {message:?}");
    }
}

const ROWS: &[(&str, &str)] = &[("007", "1.50"), ("café", "a, \"b\"\n€"), ("", "x y")];
const CSV: &str = "key,value\n007,1.50\ncafé,\"a, \"\"b\"\"\n€\"\n,x y\n";
const JSON_LINES: &str = r#"{"key":"007","value":1.50}
{"value":"a, \"b\"\n€","key":"café","other":[1]}

{"key":"","value":"x y"}
"#;

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn every_encoding_and_line_ending_gives_the_same_rows() {
    for (name, clean) in [("a.CSV", CSV), ("a.NdJson", JSON_LINES)] {
        for (name, ending) in [(name, "\n"), (name, "\r\n"), ("-", "\r")] {
            // The line break inside a cell is data, and stays.
            let text = clean.replace('\n', ending);
            let text = text.replace(&format!("{ending}€"), "\n€");
            let marked = format!("\u{feff}{text}");
            let notes = gives(name, clean, ROWS);
            assert_eq!(notes.lines().count(), 1, "{notes}");
            assert_eq!(gives(name, &text, ROWS), notes);
            assert_eq!(gives(name, &marked, ROWS), notes);
            assert_eq!(gives(name, text.strip_suffix(ending).unwrap(), ROWS), notes);

            for text in [&text, &marked] {
                assert!(gives(name, utf16(text, u16::to_le_bytes), ROWS).contains("UTF-16LE"));
                assert!(gives(name, utf16(text, u16::to_be_bytes), ROWS).contains("UTF-16BE"));
            }
            let legacy = encoding_rs::WINDOWS_1252.encode(&text).0;
            assert!(gives(name, legacy, ROWS).contains("assumed Windows-1252"));
        }
    }
}

#[test]
fn input_may_arrive_a_byte_at_a_time() {
    struct Trickle<'a>(&'a [u8]);
    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }

    let text = format!("key,value\r\n{}", "k,😀\r\n".repeat(300));
    for bytes in [utf16(&text, u16::to_le_bytes), text.into_bytes()] {
        let (rows, _) = import("-", Trickle(&bytes)).unwrap();
        assert_eq!(rows, vec![("k".into(), "😀".into(), Expiry::Never); 300]);
    }
}

#[test]
fn a_file_of_two_encodings_is_refused_until_one_is_named() {
    let utf8_first = b"key,value\na,\xc3\xa9\nb,\xe9\n";
    refuses("a.csv", utf8_first, "line 3, column 3", "--encoding");
    let legacy_first = b"key,value\na,\xe9\nb,\xc3\xa9\n";
    refuses("a.csv", legacy_first, "line 3, column 3", "--encoding");

    let named = "a.csv --encoding windows-1252";
    gives(named, utf8_first, &[("a", "Ã©"), ("b", "é")]);
    let named = "a.csv --encoding windows-1251";
    gives(named, b"key,value\na,\xe6\n", &[("a", "ж")]);
}

#[test]
fn an_encoding_that_a_byte_order_mark_overrules_is_pointed_out() {
    let notes = gives(
        "- --encoding latin1",
        "\u{feff}key,value\na,é",
        &[("a", "é")],
    );
    says(&notes, &["read as UTF-8", "not as windows-1252"]);
}

#[test]
fn broken_utf16_is_refused_where_it_breaks() {
    let mut bytes = utf16("\u{feff}key,value\nab,", u16::to_le_bytes);
    bytes.extend([0x00, 0xd8, b'x', 0]);
    refuses("a.csv", bytes, "line 2, column 4", "not UTF-16LE");
}

#[test]
fn keys_and_values_are_held_to_their_limits() {
    let row = |key, value| format!("key,value\n{},{}", "k".repeat(key), "v".repeat(value));
    assert!(import("-", row(8192, 4 << 20).as_bytes()).is_ok());
    refuses("-", row(8193, 1), "line 2, column 1", "8193 bytes");
    refuses("-", row(1, (4 << 20) + 1), "line 2, column 3", "4 MiB");
}

#[test]
fn endless_input_is_refused_at_a_limit() {
    let endless = |start: &'static str, byte| {
        let input = start.as_bytes().chain(io::repeat(byte));
        import("-", input).unwrap_err().to_string()
    };
    assert!(endless("key,value\n", b'x').contains("limit of 32 MiB"));
    assert!(endless(r#"{"kvs":[{"key":""#, b'A').contains("limit of 32 MiB"));
    assert!(endless(r#"{"kvs":[],"x":"#, b'[').starts_with("line 1, column 143: the JSON is"));

    let nested = |depth| {
        let value = "[".repeat(depth) + &"]".repeat(depth);
        format!(r#"{{"key":"[\"[","value":{value}}}"#)
    };
    assert!(import("-", nested(127).as_bytes()).is_ok());
    refuses("-", nested(128), "line 1, column 150", "limit of 128");
    let wide = format!("key,value\na,b{}", ",".repeat(20_000));
    refuses("-", wide, "line 2", "16,384");
}

#[test]
fn a_markdown_fence_is_named_as_the_cause() {
    for name in ["a.csv", "a.jsonl", "a.json"] {
        refuses(name, "```\nkey,value\na,1\n```\n", "line", "code fence");
    }
}

#[test]
fn files_that_are_not_text_are_named() {
    refuses("a.csv", b"PK\x03\x04...", "it is a workbook", "CSV");
    refuses("a.jsonl", b"\x1f\x8b\x08", "it is gzip", "zcat");
}

#[test]
fn damaged_files_are_read_or_refused_but_never_panic() {
    let dump = r#"{"header":{"cluster_id":1},"kvs":[{"key":"YQ==","value":"MQ=="}]}"#;
    let array = r#"[{"key":"é","value":[1],"expires_at":"2031-05-17 09:30:00.5+02:00"}]"#;
    let map = r#"{"a": "é\n", "b": [{"c": null}]}"#;
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..6000 {
        let sample = random.choice([CSV, JSON_LINES, dump, array, map]).unwrap();
        let mut bytes = sample.as_bytes().to_vec();
        for _ in 0..random.usize(1..5) {
            let index = random.usize(..bytes.len());
            bytes[index] = *random.choice(b"\0\"\\\n\r\t,;{}[]:\xc3\xff ").unwrap();
        }
        bytes.truncate(random.usize(..2 * bytes.len()));

        let arguments = random.choice([
            "-",
            "- --no-header",
            "a.tsv",
            "a.jsonl",
            "a.json",
            "- --format map",
            "- --backslash-escapes",
        ]);
        if let Err(error) = import(arguments.unwrap(), &bytes[..]) {
            assert!(matches!(error, Error::Input(_)));
        }
    }
}

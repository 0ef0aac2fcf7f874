//! Files as people save them, and files that must be refused.

use std::io;

use clap::Parser;

use super::*;
use crate::error::Status;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

type Rows = Vec<(Vec<u8>, Vec<u8>, Option<Timestamp>)>;

/// Reads `input` as `skerry import` would with `arguments`, of which the first is the file's name.
fn import(arguments: &str, input: impl Read) -> Result<(Rows, String)> {
    let name = Path::new(arguments.split(' ').next().unwrap());
    let options = Flags::parse_from(arguments.split(' ')).options;
    let mut rows = Vec::new();
    let notes = read(input, name, &options, &mut |row| {
        rows.push((row.key.to_vec(), row.value.to_vec(), row.expires_at));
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
    assert_eq!(error.status(), Status::Usage);
    assert!(message.starts_with(place), "{message}");
    assert!(message.contains(cause), "{message}");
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
            let text = clean.replace('\n', ending);
            let marked = format!("\u{feff}{text}");
            let notes = gives(name, clean, ROWS);
            assert_eq!(notes.lines().count(), usize::from(clean == CSV), "{notes}");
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
        assert_eq!(rows, vec![("k".into(), "😀".into(), None); 300]);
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
fn broken_utf16_is_refused_where_it_breaks() {
    let mut bytes = utf16("\u{feff}key,value\nab,", u16::to_le_bytes);
    bytes.extend([0x00, 0xd8, b'x', 0]);
    refuses("a.csv", bytes, "line 2, column 4", "not UTF-16LE");
}

#[test]
fn a_spreadsheets_habits_change_nothing() {
    for table in [
        "key;value\na;1,5\nb;\n",
        "key\tvalue\na\t1,5\nb\t\n",
        "sep=;\nkey;value\na;1,5\nb;\n",
        "\"sep=:\"\nkey:value\na:1,5\nb:\n",
        "Prices, \"final\n\n;;\nkey;value\na;1,5\n\n;\n  \nb;\n;\n",
        " Value ; note ; KEY \n1,5;x;a\n;;b\n",
        "\"key\";\"a\nnote\";\"value\";\n\"a\";;\"1,5\" ;\nb;;;;\n",
    ] {
        gives("a.csv", table, &[("a", "1,5"), ("b", "")]);
    }
    let notes = gives("a.csv", "Title\n\nkey,value\n", &[]);
    assert_eq!(notes, "skipped 1 line above the header on line 3");
    gives("a.csv", "\n".repeat(500) + "key,value\na,b", &[("a", "b")]);
    gives("-", "", &[]);
}

#[test]
fn a_title_that_could_be_a_header_is_settled_by_naming_the_key() {
    let table = "Prices, March\nkey,name\na,1\n";
    refuses(
        "a.csv",
        table,
        "line 1",
        "`--key-column key` if it is a title",
    );
    gives("a.csv --key-column key", table, &[("a", "1")]);
    gives(
        "a.csv --key-column id",
        "a, b, c\nid,name\na,1\n",
        &[("a", "1")],
    );
}

#[test]
fn a_row_with_no_key_is_pointed_out() {
    let notes = gives(
        "a.csv",
        "key,value\na,1\n,total\n",
        &[("a", "1"), ("", "total")],
    );
    assert!(notes.contains("no key, as on line 3"));
}

#[test]
fn spaces_around_cells_are_kept_with_a_note_unless_trimmed() {
    let notes = gives("-", "key, value\na , 1\n", &[("a ", " 1")]);
    assert!(notes.contains("line 2; --trim"));
    let padded = "key, value\na , 1\n b, \" 2, 3\" \n";
    assert_eq!(gives("- --trim", padded, &[("a", "1"), ("b", " 2, 3")]), "");
}

#[test]
fn a_line_break_unlike_the_files_own_stays_in_its_cell() {
    gives("a.csv", "key,value\na,\"1\r\n2\"\n", &[("a", "1\r\n2")]);
    gives("a.csv", "key,value\r\na,\"1\n2\"\r\n", &[("a", "1\n2")]);
}

#[test]
fn an_ambiguous_table_names_the_flag_that_settles_it() {
    let people = "Staff\nid,name,age\n7,Ann,30\n";
    refuses("a.csv", people, "line 2, column 1", "--key-column");
    let keyed = "a.csv --key-column ID";
    refuses(keyed, people, "line 2, column 1", "--value-column");
    gives(
        &format!("{keyed} --value-column age"),
        people,
        &[("7", "30")],
    );
    let numbered = "a.csv --key-column 2 --value-column 1";
    gives(numbered, people, &[("Ann", "7")]);
    assert!(gives(keyed, "id,name\n7,Ann\n", &[("7", "Ann")]).contains("\"name\""));

    refuses("a.csv", "key,Key,value\n", "line 1, column 5", "by number");
    refuses("a.csv", "a,1\nkey,2\n", "line 1, column 1", "--no-header");
    gives("a.csv --no-header", "a;1\nb;2", &[("a", "1"), ("b", "2")]);
    refuses("a.csv --no-header", "a;1,5\n", "line 1", "--delimiter");
    gives("- --no-header --delimiter ;", "a;1,5\n", &[("a", "1,5")]);
}

#[test]
fn a_malformed_row_is_refused_with_its_place() {
    let table = |rows| format!("key,value\n{rows}");
    refuses(
        "-",
        table("é,\"1\nb,2\n"),
        "line 2, column 3",
        "never closed",
    );
    refuses("-", table("a,\"1\nb,\"2\"\n"), "line 3, column 4", "line 2");
    refuses("-", table("a,1\né,1,5\n"), "line 3, column 5", "3 cells");
    refuses("-", table("a,1\nb\n"), "line 3, column 1", "value");
}

#[test]
fn quotes_that_open_no_quoted_cell_are_text() {
    gives("a.csv", "key,value\na,5\" disk\n", &[("a", "5\" disk")]);
    gives("a.tsv", "key\tvalue\na\t\"b\" c\n", &[("a", "\"b\" c")]);
    gives("a.tsv --no-quoting", "key\tvalue\na\t\"b", &[("a", "\"b")]);
}

#[test]
fn a_json_value_that_is_not_a_string_keeps_its_own_text() {
    for text in [
        "1.50",
        "1e400",
        "null",
        "true",
        r#"{ "b":1,  "a":[ "\u00e9" ] }"#,
    ] {
        let line = format!(r#"{{"key": 12, "value": {text} }}"#);
        gives("-", line, &[("12", text)]);
    }
    let flags = "- --key-column id --value-column doc";
    gives(flags, r#"{"id":"a","Doc":[]}"#, &[("a", "[]")]);
}

#[test]
fn json_lines_carry_any_bytes_and_an_expiry() {
    let lines = r#"{"key_base64":"/w==","value_base64":"AP4=","expires_at":1900000000000001}
        {"key":"a","value":"","expires_at":"2030-03-17T17:46:40.000001Z"}
        {"key":"b","value":"","expires_at":null}"#;
    let time = Some(Timestamp(1_900_000_000_000_001));
    let expected = [
        (vec![0xff], vec![0, 0xfe], time),
        ("a".into(), vec![], time),
        ("b".into(), vec![], None),
    ];
    assert_eq!(import("-", lines.as_bytes()).unwrap().0, expected);
}

#[test]
fn a_malformed_json_line_is_refused_with_its_place() {
    for (line, column, cause) in [
        (r#"{"key":"é","value":}"#, 20, "expected value"),
        (r#"{"key":"a","value":1} x"#, 23, "trailing"),
        (r#"{"id":"a","value":1}"#, 1, "--key-column"),
        (r#"{"key":"a"}"#, 1, "--value-column"),
        (r#"{"key":null,"value":1}"#, 8, "null"),
        (r#"{"key":"a","key":"b","value":1}"#, 18, "two fields"),
        (r#"{"key":"a","key_base64":"","value":1}"#, 25, "both"),
        (r#"{"key":"a","value_base64":"!"}"#, 27, "base64"),
        (r#"{"key":1,"value":1,"expires_at":19}"#, 33, "microseconds"),
        (r#"[{"key":"a","value":1}]"#, 1, "jq"),
    ] {
        let place = format!("line 2, column {column}:");
        refuses("a.jsonl", format!("\n{line}"), &place, cause);
    }
}

#[test]
fn an_etcd_dump_is_recognised_and_decoded() {
    let dump = r#"{"header":{"cluster_id":14841639068965178418,"revision":3},"kvs":[
        {"key":"YQ==","create_revision":2,"version":1,"value":"MQ=="},
        {"key":"Yg==","lease":7587848875715742214}],"more":true,"count":3}"#;
    let notes = gives("dump.json", dump, &[("a", "1"), ("b", "")]);
    assert!(notes.contains("1 key had a lease") && notes.contains("--limit"));
    gives("-", r#"{"header":{"cluster_id":1}}"#, &[]);

    refuses("-", &dump[..100], "line 2, column", "whole output");
    refuses("-", dump.replace("MQ==", "?"), "line ", "at key \"a\"");
    refuses("- --format etcd", r#"{"key":"a"}"#, "line 1", "--format");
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
    assert!(endless(r#"{"kvs":[],"x":"#, b'[').starts_with("line 1, column 142: the JSON is"));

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
fn files_that_are_not_text_are_named() {
    refuses("a.csv", b"PK\x03\x04...", "it is a workbook", "CSV");
    refuses("a.jsonl", b"\x1f\x8b\x08", "it is gzip", "zcat");
}

#[test]
fn any_cells_survive_quoting() {
    let mut random = fastrand::Rng::with_seed(1);
    let letters = ['a', 'é', '"', ',', ';', '\t', '\n', '\r', ' '];
    for _ in 0..500 {
        let mut cell = || -> String {
            let length = random.usize(..8);
            (0..length).filter_map(|_| random.choice(letters)).collect()
        };
        let (key, value) = (cell() + "k", cell());
        let quote = |text: &str| format!("\"{}\"", text.replace('"', "\"\""));
        let table = format!("key,value\n{},{}\n", quote(&key), quote(&value));
        gives("-", table, &[(&key, &value)]);
    }
}

#[test]
fn damaged_files_are_read_or_refused_but_never_panic() {
    let dump = r#"{"header":{"cluster_id":1},"kvs":[{"key":"YQ==","value":"MQ=="}]}"#;
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..3000 {
        let sample = random.choice([CSV, JSON_LINES, dump]).unwrap();
        let mut bytes = sample.as_bytes().to_vec();
        for _ in 0..random.usize(1..5) {
            let index = random.usize(..bytes.len());
            bytes[index] = *random.choice(b"\0\"\\\n\r\t,;{}[]:\xc3\xff ").unwrap();
        }
        bytes.truncate(random.usize(..2 * bytes.len()));

        let arguments = random.choice(["-", "- --no-header", "a.tsv", "a.jsonl"]);
        if let Err(error) = import(arguments.unwrap(), &bytes[..]) {
            assert_eq!(error.status(), Status::Usage);
        }
    }
}

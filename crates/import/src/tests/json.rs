//! Rows, arrays, maps and dumps of etcd.

use super::*;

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
    let time = Expiry::At(Timestamp(1_900_000_000_000_001));
    let expected = [
        (vec![0xff], vec![0, 0xfe], time),
        ("a".into(), vec![], time),
        ("b".into(), vec![], Expiry::Never),
    ];
    assert_eq!(import("-", lines.as_bytes()).unwrap().0, expected);
}

#[test]
fn a_malformed_json_line_is_refused_with_its_place() {
    for (line, column, cause) in [
        (r#"{"key":"é","value":}"#, 20, "expected value"),
        (r#"{"key":"a","value":1} x"#, 23, "expected an object"),
        (r#"{"id":"a","value":1}"#, 1, "--key-column"),
        (r#"{"key":"a"}"#, 1, "--value-column"),
        (r#"{"key":null,"value":1}"#, 8, "null"),
        (r#"{"key":"a","key":"b","value":1}"#, 18, "two fields"),
        (r#"{"key":"a","key_base64":"","value":1}"#, 25, "both"),
        (r#"{"key":"a","value_base64":"!"}"#, 27, "base64"),
        (r#"{"key":1,"value":1,"expires_at":19}"#, 33, "microseconds"),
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
fn rows_may_be_laid_out_in_any_way() {
    let (one, two) = (r#"{"key":"é","value":"]}"}"#, r#"{"key":"b","value":2}"#);
    let pretty = |row: &str| row.replacen('{', "{\n  ", 1).replace(',', " ,\n  ");
    for text in [
        format!("[{one},{two}]"),
        format!("\n[\n{},\n{}\n]\n", pretty(one), pretty(two)),
        format!("{}\n{}\n", pretty(one), pretty(two)),
        format!("{one}{two}"),
        format!("[{one}]\n[]\n[{two}]"),
        format!("{one}\n\u{a0}\u{c}\n\u{feff}{two}"),
    ] {
        let rows = [("é", "]}"), ("b", "2")];
        for name in ["-", "a.json", "a.jsonl", "a.txt --format json"] {
            assert_eq!(gives(name, &text, &rows), "");
            assert_eq!(gives(name, text.replace('\n', "\r\n"), &rows), "");
            gives(name, utf16(&text, u16::to_le_bytes), &rows);
        }
    }
    assert_eq!(gives("-", "[]\n", &[]), "");
    gives("-", b"[{\"key\":\"\xe9\",\"value\":1}]", &[("é", "1")]);
}

#[test]
fn an_object_alone_with_no_key_or_value_is_a_map() {
    let map = "{\n \"a\\u00e9\": \"x\\n\",\n \"b\": {\"c\": [1.50]}, \"\": true\n}\n";
    let rows = [("aé", "x\n"), ("b", r#"{"c": [1.50]}"#), ("", "true")];
    says(&gives("a.json", map, &rows), &["as a map", "--key-column"]);
    assert_eq!(gives("a.jsonl --format map", map, &rows), "");
    refuses("a.jsonl", map, "line 1", "--format map");
    gives("-", "{}", &[]);

    let several = "{\"a\":1}\n{\"b\":2}\n";
    refuses("-", several, "line 1", "--format map");
    gives("- --format map", several, &[("a", "1"), ("b", "2")]);
    refuses("- --format map --key-column a", several, "a map", "leave");
}

#[test]
fn an_object_that_could_be_a_row_or_a_map_names_the_flag() {
    let both = r#"{"key":"a","value":"b","c":"d"}"#;
    let notes = gives("-", both, &[("a", "b")]);
    says(
        &notes,
        &["one row", "--format map", "ignored the field \"c\""],
    );
    let rows = [("key", "a"), ("value", "b"), ("c", "d")];
    gives("- --format map", both, &rows);
    refuses("-", r#"{"key":"a","c":"d"}"#, "line 1", "--format map");

    let wrapped = r#"{"total":1,"data":[ {"key":"a","value":"b"} ]}"#;
    refuses("-", wrapped, "line 1, column 19", "array of rows");
}

#[test]
fn a_documents_rows_are_given_long_before_it_has_all_been_read() {
    const ROWS: usize = 40_000;
    for (open, member, close) in [
        ("[", r#"{"key":"a","value":1}"#, "]"),
        ("{", r#""a":"some longer text""#, "}"),
        (r#"{"kvs":["#, r#"{"key":"YQ=="}"#, "]}"),
    ] {
        let text = format!("{open}{}{close}", vec![member; ROWS].join(","));
        let mut unread = text.as_bytes();
        let mut stop = |_: Row<'_>| Err(Error::Sink("one row is enough".into()));
        let stopped = read(&mut unread, Path::new("-"), &Options::default(), &mut stop);
        assert!(matches!(stopped, Err(Error::Sink(_))));
        assert!(unread.len() > text.len() / 3, "{open}");

        assert_eq!(import("-", text.as_bytes()).unwrap().0.len(), ROWS);
    }
}

#[test]
fn a_malformed_document_is_refused_with_its_place() {
    for (text, place, cause) in [
        ("[\nROW,\n", "line 3, column 1", "cut short"),
        (
            "[\nROW",
            "line 2, column 20",
            "begins on line 1 is cut short",
        ),
        ("[\r\nROW,\r\n]", "line 2, column 20", "trailing comma"),
        ("[\rROW\rROW]", "line 3, column 1", "expected `,` or `]`"),
        ("[ROW,\n 7]", "line 2, column 2", "an object such as"),
        ("[[\"a\",1]]", "line 1, column 2", "an object such as"),
        ("ROW,\nROW", "line 1, column 20", "no comma"),
        ("// rows\n[ROW]", "line 1, column 1", "no comments"),
        ("{\"a\": NaN}", "line 1, column 7", "no NaN"),
        ("{'a': 1}", "line 1, column 2", "double quotes"),
        ("{\n\"a\": 1,\n\"é\": tru }", "line 3, column 9", "expected"),
        ("{\"key\":\"a\nROW", "line 1, column 9", "control character"),
    ] {
        let text = text.replace("ROW", r#"{"key":1,"value":2}"#);
        refuses("a.json", text, &format!("{place}:"), cause);
    }

    let unclosed = "{\"key\":1,\"value\":2\n".repeat(200);
    refuses("-", unclosed, "line 2, column 1:", "begins on line 1");
    for (map, cause) in [
        (r#"{"a":}"#, "a value"),
        (r#"{"a" 1}"#, "`:`"),
        (r#"{"a":x}"#, "value"),
    ] {
        refuses("- --format map", map, "line 1, column 6:", cause);
    }
}

#[test]
fn fields_that_are_not_imported_are_named_however_many_there_are() {
    let scan = r#"[{"key":"a","value":null,"version":7,"expires_at":null,"note":null}]"#;
    let notes = gives("-", scan, &[("a", "null")]);
    says(&notes, &["the text \"null\""]);
    assert!(notes.ends_with("ignored the field \"version\""), "{notes}");
    let keys_only = r#"[{"key":"a","version":7}]"#;
    refuses("-", keys_only, "line 1, column 2", "--keys-only");

    let row = |name: &str| format!("{{\"key\":1,\"value\":2,\"{name}\":3}}\n");
    let rows: String = (0..100).map(|it| row(&format!("f{it}"))).collect();
    let notes = import("-", (rows + &row("ttl")).as_bytes()).unwrap().1;
    says(&notes, &["\"f11\" and more", "--ttl-column ttl"]);
}

#[test]
fn what_a_dump_of_etcd_lacks_or_loses_is_pointed_out() {
    let keys_only = r#"{"kvs":[{"key":"YQ==","version":2,"lease":"7","extra":1}]}"#;
    let notes = gives("-", keys_only, &[("a", "")]);
    says(&notes, &["--keys-only", "revisions", "lease", "\"extra\""]);
    let count_only = r#"{"header":{"cluster_id":1},"count":3}"#;
    says(&gives("-", count_only, &[]), &["--count-only"]);
    refuses("-", keys_only.repeat(2), "line 1", "each dump alone");
}

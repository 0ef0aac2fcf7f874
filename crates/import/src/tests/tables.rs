//! CSV and TSV.

use super::*;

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
fn a_line_break_stays_in_its_cell_as_it_is() {
    for ending in ["\n", "\r\n", "\r"] {
        for inside in ["1\n2", "1\r\n2", "1\r2"] {
            let table = format!("key,value{ending}a,\"{inside}\"{ending}");
            assert_eq!(gives("a.csv", table, &[("a", inside)]), "");
        }
    }
}

#[test]
fn stray_quotes_that_run_rows_together_are_pointed_out() {
    let tsv = "key\tvalue\na\t\"Once\nb\tplain\nc\t3.5\"\nd\tend\n";
    for (name, table) in [("a.tsv", tsv.to_owned()), ("a.csv", tsv.replace('\t', ","))] {
        let (rows, notes) = import(name, table.as_bytes()).unwrap();
        assert_eq!(rows.len(), 2);
        says(&notes, &["look like rows", "line 2;", "--no-quoting"]);

        let rows = [
            ("a", "\"Once"),
            ("b", "plain"),
            ("c", "3.5\""),
            ("d", "end"),
        ];
        assert_eq!(gives(&format!("{name} --no-quoting"), table, &rows), "");
    }

    for (arguments, table) in [
        ("- --no-header --value-column 1", "\"a\nb\nc\"\n"),
        ("a.tsv", "key\tvalue\tnote\na\t1\t\"x\nb\t2\ty\"\n"),
        ("a.tsv", "key\tvalue\t\"note\na\t1\t5\"\n"),
    ] {
        let notes = import(arguments, table.as_bytes()).unwrap().1;
        says(&notes, &["look like rows", "--no-quoting"]);
    }
}

#[test]
fn quotes_that_tsv_loses_or_that_keys_keep_are_pointed_out() {
    let notes = gives("a.tsv", "key\tvalue\na\t\"b\"\n", &[("a", "b")]);
    says(&notes, &["removed, as on line 2; --no-quoting"]);

    let table = "\"key\"\t\"value\"\n\"a\"\t\"b\"\n";
    assert_eq!(gives("a.tsv", table, &[("a", "b")]), "");
    let notes = gives("a.tsv --no-quoting", table, &[("\"a\"", "\"b\"")]);
    says(&notes, &["quotes around keys are kept", "line 2"]);
}

#[test]
fn a_quote_after_a_backslash_names_the_flag_that_reads_it() {
    for (cell, value) in [
        (r#""a \"b\" c""#, r#"a "b" c"#),
        (r#""12\"""#, "12\""),
        (r#""a\",b""#, "a\",b"),
        (r"a\,b", "a,b"),
    ] {
        let table = format!("\"key\",\"value\"\n\"k\",{cell}\n");
        refuses("a.csv", &table, "line 2", "--backslash-escapes");
        let notes = gives("a.csv --backslash-escapes", table, &[("k", value)]);
        assert_eq!(notes, "");
    }

    let notes = gives("a.tsv", "key\tvalue\nk\t\"\\\"b\"", &[("k", r#""\"b""#)]);
    says(&notes, &["line 2", "--backslash-escapes"]);
    assert_eq!(
        gives("a.csv", "key,value\nk,\"C:\\\"", &[("k", "C:\\")]),
        ""
    );

    let table = "key\tvalue\na\t1\\n2\\t\\\\\nb\t\\N\n";
    let rows = [("a", "1\n2\t\\"), ("b", "\\N")];
    let notes = gives("a.tsv --backslash-escapes", table, &rows);
    says(&notes, &["and tab, as on line 2", "is kept, as on line 3"]);
}

#[test]
fn no_remedy_would_leave_quotes_around_every_key() {
    let table = "\"key\",\"value\"\n\"a\",\"say \"hi\"\"\n";
    let message = import("a.csv", table.as_bytes()).unwrap_err().to_string();
    assert!(message.ends_with("double each quote inside a quoted cell"));
}

#[test]
fn columns_that_hold_something_and_are_not_imported_are_named() {
    let table = "owner,key,unused,value,\nann,a,,1,x\n";
    let notes = gives("a.csv", table, &[("a", "1")]);
    assert_eq!(notes, r#"ignored the columns "owner", "5""#);
    let notes = gives("a.csv --no-header", "a,1,x\n", &[("a", "1")]);
    assert_eq!(notes, r#"ignored the column "3""#);
}

#[test]
fn guesses_at_the_header_and_the_delimiter_are_pointed_out() {
    let numbered = "- --key-column 1 --value-column 2";
    let notes = gives(numbered, "a,2\nb,2\n", &[("b", "2")]);
    says(&notes, &["took line 1 as the header", "--no-header"]);
    assert_eq!(gives(numbered, "key,value\nb,2\n", &[("b", "2")]), "");

    let notes = gives("- --value-column 2", "key,1,2\na,b,c\n", &[("a", "c")]);
    says(&notes, &["--value-column 2 as the name of column 3"]);

    let header = ("key", "value");
    let notes = gives("- --no-header", "key;value\n", &[header]);
    says(&notes, &["like a header", "line 1", "';'", "--delimiter"]);
    let notes = gives("-", "key,value\na,1\nkey,value\n", &[("a", "1"), header]);
    says(&notes, &["like a header", "line 3"]);

    let notes = gives("-", "key,value\na,1\rb,2\n", &[("a", "1"), ("b", "2")]);
    says(&notes, &["a CR with no LF", "line 2"]);
}

#[test]
fn rows_of_empty_cells_are_counted_and_blank_lines_are_not() {
    let notes = gives(
        "- --no-header",
        ";\n\na,1\n\n\"\",\"\"\n ,\n",
        &[("a", "1")],
    );
    let expected = "rows of empty cells are skipped, as on line 1 and in 2 other places";
    assert_eq!(notes, expected);
}

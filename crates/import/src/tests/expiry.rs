//! A row's own expiry.

use std::time::Duration;

use super::*;

/// 2031-05-17T07:30:00Z.
const TIME: Timestamp = Timestamp(1_936_769_400_000_000);

/// The expiry and the notes that `text` gives, which are the same in a table and in JSON.
fn expiry(flags: &str, text: &str) -> Result<(Expiry, String)> {
    let table = format!("key,when,value\na,{text},1");
    let json = format!("\n{{\"key\":\"a\",\"when\":\"{text}\",\"value\":1}}");
    let [table, json] = [table, json].map(|input| {
        let (rows, notes) = import(&format!("- {flags}"), input.as_bytes())?;
        Ok((rows[0].2, notes))
    });
    assert_eq!(table.as_ref().ok(), json.as_ref().ok());
    table
}

#[test]
fn a_time_may_be_written_in_any_way_that_leaves_no_doubt() {
    for (flags, text) in [
        ("", "2031-05-17T07:30:00Z"),
        ("", "2031-05-17T09:30:00+02:00"),
        ("", "2031-05-16T23:00:00.000-0830"),
        ("", "2031-05-17 09:30:00+02"),
        ("", " 2031-05-17 7:30 UTC"),
        ("", "2031-05-17t07:30:00z"),
        ("", "1936769400000000"),
        (" --utc-offset -05:00", "2031-05-17 02:30:00"),
        (" --utc-offset -05:00", "2031-05-17T07:30:00Z"),
        (" --time-unit s", "1936769400.0"),
        (" --time-unit ms", "1936769400000"),
        (" --time-unit ns", "1936769400000000999"),
    ] {
        let read = expiry(&format!("--expiry-column when{flags}"), text);
        assert_eq!(read, Ok((Expiry::At(TIME), String::new())), "{text}");
    }

    let row = r#"{"key":"a","value":1,"expires_at":"2031-05-17T09:30:00+02:00"}"#;
    let (rows, _) = import("-", row.as_bytes()).unwrap();
    assert_eq!(rows[0].2, Expiry::At(TIME));
}

#[test]
fn a_time_to_live_has_its_unit_or_is_given_one() {
    for (flags, text, expected) in [
        ("", "1m 30s", Expiry::After(90_000_000)),
        (" --time-unit s", "1.5", Expiry::After(1_500_000)),
        (" --time-unit ms", "20", Expiry::After(20_000)),
        ("", "", Expiry::Never),
    ] {
        let read = expiry(&format!("--ttl-column when{flags}"), text);
        assert_eq!(read, Ok((expected, String::new())), "{text}");
    }
}

#[test]
fn no_unit_zone_or_order_of_a_date_is_guessed() {
    for (flag, text, remedy) in [
        ("expiry", "2031-05-17 09:30:00", "--utc-offset"),
        ("expiry", "2031-05-17", "--utc-offset"),
        ("expiry", "05/06/2031", "year first"),
        ("expiry", "2031-02-30T00:00:00Z", "year first"),
        ("expiry", "2031-05-17T09:30:00+25:00", "year first"),
        ("expiry", "2031-05-17 9:30 PM", "year first"),
        ("expiry", "1936769400", "--time-unit"),
        ("expiry", "30m", "--ttl-column"),
        ("ttl", "3600", "--time-unit"),
        ("ttl", "-2", "above zero"),
        ("ttl", "2031-05-17T09:30:00Z", "--expiry-column"),
    ] {
        let error = expiry(&format!("--{flag}-column when"), text).unwrap_err();
        says(&error.to_string(), &["line 2, column 3", text, remedy]);
    }
}

#[test]
fn an_expiry_that_was_interpreted_is_pointed_out() {
    let midnight = Expiry::At(TIME - Duration::from_secs(450 * 60));
    let far = Expiry::At(Timestamp(TIME.0 * 1000));
    for (flags, text, expected, note) in [
        ("--ttl-column when", "-1", Expiry::Never, "mean none"),
        ("--expiry-column when", "0", Expiry::Never, "mean none"),
        (
            "--expiry-column when --utc-offset Z",
            "2031-05-17",
            midnight,
            "day begins",
        ),
        (
            "--expiry-column when",
            "1936769400000000000",
            far,
            "--time-unit ns",
        ),
    ] {
        let (read, notes) = expiry(flags, text).unwrap();
        assert_eq!(read, expected);
        says(&notes, &[note, "line 2"]);
    }
}

#[test]
fn an_expiry_that_is_ignored_names_the_flag_that_reads_it() {
    let time = "2031-05-17T07:30:00Z";
    for (input, advice) in [
        (
            format!("key,value,expires_at\na,1,{time}"),
            "--expiry-column expires_at",
        ),
        (format!("key,value,TTL\na,1,{time}"), "--expiry-column TTL"),
        ("key,value,Expiry\na,1,2h".into(), "--ttl-column Expiry"),
        (
            r#"{"key":"a","value":1,"ttl":"30m"}"#.into(),
            "--ttl-column ttl",
        ),
    ] {
        let (rows, notes) = import("-", input.as_bytes()).unwrap();
        assert_eq!(rows[0].2, Expiry::Never);
        says(
            &notes,
            &["ignored", &format!("{advice} makes it the expiry")],
        );

        let (rows, notes) = import(&format!("- {advice}"), input.as_bytes()).unwrap();
        assert_ne!(rows[0].2, Expiry::Never);
        assert_eq!(notes, "");
    }
}

#[test]
fn a_flag_for_expiries_that_would_do_nothing_is_refused() {
    let (table, json) = ("key,value\na,1", r#"{"key":"a","value":1}"#);
    refuses("- --ttl-column tll", table, "line 1", "--ttl-column");
    refuses("- --ttl-column tll", json, "no row has", "--ttl-column");
    refuses("- --ttl-column 3 --no-header", table, "line 1", "no cell 3");
    refuses("- --time-unit s", table, "--time-unit", "--ttl-column");
}

//! Lua's numbers as text.

use mlua::Value;

pub(super) fn of_value(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// A number with up to `digits` significant digits, as C's `%g` prints it.
pub(super) fn print(number: f64, digits: usize) -> String {
    let scientific = format!("{number:.*e}", digits - 1);
    let Some((significand, exponent)) = scientific.split_once('e') else {
        return scientific.to_lowercase();
    };
    let exponent: i32 = exponent.parse().expect("Rust has just printed it");

    if (-4..digits as i32).contains(&exponent) {
        let decimals = (digits as i32 - 1 - exponent) as usize;
        trimmed(&format!("{number:.decimals$}")).to_owned()
    } else {
        format!("{}e{exponent:+03}", trimmed(significand))
    }
}

fn trimmed(decimal: &str) -> &str {
    match decimal.contains('.') {
        true => decimal.trim_end_matches('0').trim_end_matches('.'),
        false => decimal,
    }
}

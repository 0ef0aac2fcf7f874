//! Floating-point increments. Redis does them in x87 extended precision, which is why 0.1 and 0.2
//! make 0.3 there. We do the same in software, so every replica gets the same digits on any machine.

use std::fmt::Write;

use rustc_apfloat::ieee::X87DoubleExtended as Extended;
use rustc_apfloat::{Float, Round, Status};
use skerry_command::Failure;

/// Redis reads no longer number. The largest that we print has 4,933 digits.
const LONGEST_TEXT: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
const SCALE: u128 = 10_u128.pow(DECIMALS as u32);
/// The exponent's bias, plus the 63 bits of the significand that follow the point.
const EXPONENT_OFFSET: i32 = 16_383 + 63;

/// The sum of two numbers, with up to 17 decimals and no exponent.
pub(crate) fn add(left: &[u8], right: &[u8]) -> Result<String, Failure> {
    let (left, right) = parse(left).zip(parse(right)).ok_or(Failure::NotAFloat)?;
    let sum = (left + right).value;
    if sum.is_finite() {
        Ok(print(sum))
    } else {
        Err(Failure::NotFinite)
    }
}

fn parse(text: &[u8]) -> Option<Extended> {
    if text.len() > LONGEST_TEXT {
        return None;
    }
    let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);

    let magnitude = match unsigned.strip_prefix("0x") {
        _ if matches!(unsigned, "inf" | "infinity") => Extended::INFINITY,
        Some(hexadecimal) => parse_finite("0x", hexadecimal, 16, 'p')?,
        None => parse_finite("", unsigned, 10, 'e')?,
    };
    let negative = text.starts_with('-');
    Some(if negative { -magnitude } else { magnitude })
}

fn parse_finite(prefix: &str, text: &str, radix: u32, separator: char) -> Option<Extended> {
    let (digits, exponent) = text.split_once(separator).unwrap_or((text, "0"));
    let bare = digits.replacen('.', "", 1);
    if bare.is_empty() || !bare.chars().all(|digit| digit.is_digit(radix)) {
        return None;
    }
    let exponent = exponent.parse::<i64>().ok()?.clamp(-30_000, 30_000);

    let text = format!("{prefix}{digits}{separator}{exponent}");
    let parsed = Extended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

fn print(number: Extended) -> String {
    let bits = number.to_bits();
    let significand = bits as u64;
    let exponent = ((bits >> 64) as i32 & 0x7fff) - EXPONENT_OFFSET;

    let magnitude = match u32::try_from(exponent) {
        Ok(doublings) => print_whole(significand, doublings),
        Err(_) => print_fraction(significand, exponent.unsigned_abs()),
    };
    if number.is_negative() && magnitude != "0" {
        format!("-{magnitude}")
    } else {
        magnitude
    }
}

/// Prints `significand` / 2^`halvings`, rounding a tie to the even digit.
fn print_fraction(significand: u64, halvings: u32) -> String {
    let exact = u128::from(significand) * SCALE;
    let halvings = halvings.min(u128::BITS - 1);
    let (floor, remainder) = (exact >> halvings, exact & ((1 << halvings) - 1));
    let half = 1 << (halvings - 1);
    let scaled = floor + u128::from(remainder > half || (remainder == half && floor % 2 == 1));

    let text = format!("{}.{:0DECIMALS$}", scaled / SCALE, scaled % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// Prints `significand` * 2^`doublings`, by long multiplication in base 10^17.
fn print_whole(significand: u64, mut doublings: u32) -> String {
    let mut places = vec![u128::from(significand)];
    loop {
        let step = doublings.min(48);
        let mut carry = 0;
        for place in &mut places {
            carry += *place << step;
            (*place, carry) = (carry % SCALE, carry / SCALE);
        }
        places.extend((carry > 0).then_some(carry));

        doublings -= step;
        if doublings == 0 {
            break;
        }
    }

    let mut text = String::new();
    for place in places.iter().rev() {
        write!(text, "{place:0DECIMALS$}").expect("writing to memory cannot fail");
    }
    text.trim_start_matches('0').to_owned()
}

//! Numbers in a trace. Whatever could be read two ways is refused.

use super::printable;

/// Whether a field was meant as a number, well formed or not.
pub fn is_numeric(field: &str) -> bool {
    let unsigned = field.trim_start_matches(['-', '+', '.']);
    unsigned.starts_with(|c: char| c.is_ascii_digit())
}

pub fn is_digits(field: &str) -> bool {
    !field.is_empty() && field.bytes().all(|b| b.is_ascii_digit())
}

/// Quotes a field for a message.
pub fn quoted(field: &str) -> String {
    let shown: String = field.chars().take(80).collect();
    let more = if shown.len() < field.len() { "…" } else { "" };
    format!("`{}{more}`", printable(&shown))
}

/// Reads a count of `unit` bytes and returns the bytes.
pub fn bytes(field: &str, what: &str, unit: u64) -> Result<u64, String> {
    whole(field, what)?
        .checked_mul(unit)
        .ok_or_else(|| complaint(field, what, TOO_LARGE))
}

const TOO_LARGE: &str = "is impossibly large; correct or remove the line";
const ROUNDED: &str = "looks rounded by a spreadsheet; use the original file";

/// Reads a whole number. `4096.0` is one, but `4.000` may be four or four thousand.
pub fn whole(field: &str, what: &str) -> Result<u64, String> {
    if let Ok(number) = field.parse() {
        return Ok(number);
    }
    if let Some((digits, zeros)) = field.split_once(['.', ','])
        && zeros.bytes().all(|b| b == b'0')
        && (zeros.len() != 3 || digits.len() > 3 || digits == "0")
        && let Ok(number) = digits.parse()
    {
        return Ok(number);
    }
    if let Some(number) = exact_power(field) {
        return Ok(number);
    }
    let fault = if is_digits(field) {
        TOO_LARGE
    } else if is_rounded(field) {
        ROUNDED
    } else if field.starts_with('-') {
        "is negative; correct or remove the line"
    } else if !is_numeric(field) {
        "is not a number; correct or remove the line"
    } else if field.ends_with(char::is_alphabetic) {
        "has a unit or letters, which is ambiguous; write plain digits"
    } else {
        "has a fraction or a thousands separator, which is ambiguous; write plain digits"
    };
    Err(complaint(field, what, fault))
}

/// Reads a timestamp, with a decimal point or comma.
pub fn time(field: &str) -> Result<f64, String> {
    const WHAT: &str = "timestamp";
    if is_rounded(field) {
        return Err(complaint(field, WHAT, ROUNDED));
    }
    let parsed = field.parse().or_else(|_| field.replace(',', ".").parse());
    parsed
        .ok()
        .filter(|time: &f64| time.is_finite())
        .ok_or_else(|| complaint(field, WHAT, "is not a plain number; write it as one"))
}

/// Reads a whole number that is written like `4.096E+03`, with every one of its digits.
fn exact_power(field: &str) -> Option<u64> {
    let (mantissa, exponent) = field.split_once(['e', 'E'])?;
    let (first, decimals) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let (shifted, fraction) = decimals.split_at_checked(exponent.parse().ok()?)?;
    let is_whole = is_digits(first) && fraction.bytes().all(|digit| digit == b'0');
    is_whole.then(|| format!("{first}{shifted}").parse().ok())?
}

/// Whether a number is written like `1.28E+17`, with digits lost before the decimal point.
fn is_rounded(field: &str) -> bool {
    let Some((mantissa, exponent)) = field.split_once(['e', 'E']) else {
        return false;
    };
    let decimals = mantissa.split_once(['.', ',']).map_or(0, |(_, d)| d.len());
    is_numeric(mantissa) && exponent.parse().is_ok_and(|power: usize| power > decimals)
}

fn complaint(field: &str, what: &str, fault: &str) -> String {
    if field.is_empty() {
        return format!("the {what} is missing; correct or remove the line");
    }
    format!("the {what} {} {fault}", quoted(field))
}

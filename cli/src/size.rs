//! Sizes and shares as people type and read them.

pub use shingle_replay::format_size;

const PREFIXES: [char; 5] = ['k', 'm', 'g', 't', 'p'];

/// Reads `4096`, `64K`, `64MiB`, `1.5T` (binary) or `20TB` (decimal), in any letter case.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let bad = || format!("`{text}` is not a size: write 4096, 64K, 64MiB, 20T or 20TB");
    let lower = text.trim().to_ascii_lowercase();
    let digits = lower.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, suffix) = lower.split_at(digits.unwrap_or(lower.len()));
    let unit = unit(suffix.trim()).ok_or_else(bad)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if whole.is_empty() || fraction.len() > 9 || fraction.contains('.') {
        return Err(bad());
    }
    let large = || format!("`{text}` is too large: sizes end below 16 EiB");
    let scaled: u128 = format!("{whole}{fraction}").parse().map_err(|_| large())?;
    let scaled = scaled.checked_mul(unit).ok_or_else(large)?;
    let scale = 10u128.pow(fraction.len() as u32);
    if scaled % scale != 0 {
        return Err(format!("`{text}` is not a whole number of bytes"));
    }
    u64::try_from(scaled / scale).map_err(|_| large())
}

fn unit(suffix: &str) -> Option<u128> {
    if matches!(suffix, "" | "b") {
        return Some(1);
    }
    let power = PREFIXES.iter().position(|&p| suffix.starts_with(p))? as u32 + 1;
    match &suffix[1..] {
        "" | "i" | "ib" => Some(1024u128.pow(power)),
        "b" => Some(1000u128.pow(power)),
        _ => None,
    }
}

/// Refuses `--size 20 TB` among a command's words. The shell makes two of it, of which the first
/// would pass for 20 bytes and the second for a file.
pub fn refuse_parted_unit(words: &[String]) -> Result<(), String> {
    let flags = words.iter().take_while(|word| *word != "--").enumerate();
    for (at, word) in flags.filter(|(_, word)| word.starts_with("--")) {
        let (flag, number, suffix) = match (word.split_once('='), &words[at + 1..]) {
            (Some((flag, number)), [suffix, ..]) => (flag, number, suffix),
            (None, [number, suffix, ..]) => (word.as_str(), number.as_str(), suffix),
            _ => continue,
        };
        let scaled = unit(suffix.trim_end_matches("/s").to_ascii_lowercase().as_str()) > Some(1);
        // A single small letter is likelier the name of a file that is about to be made.
        let is_unit =
            suffix == "%" || scaled && (suffix.len() > 1 || suffix.starts_with(char::is_uppercase));
        if is_unit && number.parse::<f64>().is_ok() && !std::path::Path::new(suffix).exists() {
            return Err(format!(
                "`{flag} {number} {suffix}` has a space before its unit: write `{flag} {number}{suffix}`"
            ));
        }
    }
    Ok(())
}

/// Reads a share such as `10%` and returns it as a fraction above 0 and at most 1.
pub fn parse_percent(text: &str) -> Result<f64, String> {
    let number = text.trim().strip_suffix('%');
    match number.and_then(|number| number.trim().parse::<f64>().ok()) {
        Some(percent) if percent > 0.0 && percent <= 100.0 => Ok(percent / 100.0),
        _ => Err(format!(
            "`{text}` is not a percentage above 0% and at most 100%: write it like 10%"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_unless_they_end_in_a_bare_b() {
        for (text, bytes) in [
            ("4096", 4096),
            ("64K", 64 << 10),
            ("64m", 64 << 20),
            ("64MiB", 64 << 20),
            ("1.5g", 3 << 29),
            ("20T", 20 << 40),
            ("20tB", 20_000_000_000_000),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn malformed_sizes_are_refused() {
        for text in ["", "M", "-1", "1.2.3", "0.5", "1X", "1é", "99999999P"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_needs_its_percent_sign() {
        assert_eq!(parse_percent("10%"), Ok(0.1));
        for text in ["10", "0%", "101%", "nan%"] {
            assert!(parse_percent(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_print_in_binary_units() {
        assert_eq!(format_size(0), "0 B");
        assert_eq!(format_size(5 << 20), "5 MiB");
        assert_eq!(format_size(3 << 29), "1.5 GiB");
    }
}

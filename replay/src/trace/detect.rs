//! Tells a trace's format from its first request.

use super::blkparse::{self, Blkparse};
use super::fio::{self, Fio};
use super::lines::words;
use super::number::is_numeric;
use super::table::{LAYOUTS, SEPARATORS, Table, split};
use super::{Format, Parser};

/// Returns the parser for a file whose first request is `line`, or `None` if it is no request.
/// `header` is the line before it. An error is a fault in the header.
pub fn parser(
    header: &str,
    line: &str,
    wanted: Option<Format>,
) -> Result<Option<Box<dyn Parser>>, String> {
    let allowed = |format| wanted.is_none_or(|wanted| wanted == format);
    // With the format given, a line of numbers is a request, and its faults get named.
    let forced = wanted.is_some() && is_mostly_numbers(line);
    if allowed(Format::Blkparse) && (forced || blkparse::fits(line)) {
        return Ok(Some(Box::new(Blkparse::default())));
    }
    let mut tables = Vec::new();
    for layout in LAYOUTS.iter().filter(|layout| allowed(layout.format)) {
        tables.extend(SEPARATORS.map(|separator| Table::new(layout, separator, header, line)));
    }
    let named = |table: &Table| table.is_named() && is_mostly_numbers(line);
    let best = (tables.iter().position(|t| named(t) && t.fits(line)))
        .or_else(|| tables.iter().position(named))
        .or_else(|| tables.iter().position(|table| table.fits(line)))
        .or_else(|| (forced && !tables.is_empty()).then(|| likeliest_separator(line)));
    if let Some(best) = best {
        let table = tables.swap_remove(best);
        table.check_units(header, line)?;
        return Ok(Some(Box::new(table)));
    }
    if allowed(Format::Fio) && (forced || fio::fits(line)) {
        return Ok(Some(Box::new(Fio::default())));
    }
    Ok(None)
}

fn likeliest_separator(line: &str) -> usize {
    let fields = |&index: &usize| split(line, SEPARATORS[index]).len();
    let widest = (0..SEPARATORS.len()).rev().max_by_key(fields);
    widest.unwrap_or_default()
}

/// Whether a line is data and no title: skipping it would lose a damaged request silently.
/// Dates and times of day, which titles have, do not count as numbers.
pub fn is_mostly_numbers(line: &str) -> bool {
    let words = words(line);
    let plain = |word: &str| is_numeric(word) && !word[1..].contains([':', '/', '-']);
    let numbers = words.iter().filter(|word| plain(word)).count();
    words.first().is_some_and(|first| plain(first)) && numbers >= 2 && 2 * numbers >= words.len()
        || numbers >= 3 && 2 * numbers > words.len()
}

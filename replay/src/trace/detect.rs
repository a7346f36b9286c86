//! Tells a text trace's format from its first requests.

use super::formats::biosnoop::{self, Biosnoop};
use super::formats::blkparse::{self, Blkparse};
use super::formats::fio::{self, Fio};
use super::formats::ftrace::{self, Ftrace};
use super::lines::words;
use super::number::is_numeric;
use super::table::{self, header::names_columns};
use super::{Dialect, Format, Line, Parser, ReadOptions, TimeUnit, Unit};

/// A line that may be a file's first request, and what stands around it.
pub struct Start<'a> {
    /// The titles, headers and comments before it.
    pub preamble: &'a [Line],
    pub line: &'a Line,
    /// The line itself and some that follow, without comments.
    pub rows: Vec<&'a str>,
    pub options: &'a ReadOptions,
}

impl Start<'_> {
    pub fn allows(&self, format: Format) -> bool {
        self.options.format.is_none_or(|wanted| wanted == format)
    }
}

/// Why a file cannot be read, and the number of the line that shows it.
pub struct Refusal {
    pub line: u64,
    pub cause: String,
}

pub type Found = (Box<dyn Parser>, Dialect);

/// Returns the parser for a file that begins at `start`, or `None` if that line is no request.
pub fn parser(start: &Start<'_>) -> Result<Option<Found>, Refusal> {
    use Unit::{Bytes, Sectors};
    fn found<P: Parser + Default + 'static>(
        format: Format,
        offset: Unit,
        size: Unit,
        time: TimeUnit,
    ) -> Found {
        (
            Box::new(P::default()),
            Dialect::fixed(format, offset, size, time),
        )
    }
    if start.options.columns.is_some() {
        return table::choose::table(start);
    }
    let line = start.line.text.as_str();
    // With the format given, a line of numbers is a request, and its faults get named.
    let forced = start.options.format.is_some() && is_mostly_numbers(line);
    let is = |format, fits: bool| start.allows(format) && (forced || fits);
    let above = |test: fn(&str) -> bool| start.preamble.iter().any(|line| test(&line.text));
    let snooped = if above(biosnoop::is_header) {
        words(line).first().is_some_and(|time| is_numeric(time))
    } else {
        biosnoop::fits(line) && !above(names_columns)
    };
    Ok(Some(if is(Format::Blkparse, blkparse::fits(line)) {
        found::<Blkparse>(Format::Blkparse, Sectors, Sectors, TimeUnit::S)
    } else if is(Format::Ftrace, ftrace::fits(line)) {
        found::<Ftrace>(Format::Ftrace, Sectors, Sectors, TimeUnit::S)
    } else if is(Format::Biosnoop, snooped) {
        found::<Biosnoop>(Format::Biosnoop, Sectors, Bytes, TimeUnit::S)
    } else if let Some(table) = table::choose::table(start)? {
        table
    } else if is(Format::Fio, fio::fits(line)) {
        found::<Fio>(Format::Fio, Bytes, Bytes, TimeUnit::Us)
    } else {
        return Ok(None);
    }))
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

/// Whether a line is built so much like the next that it is a damaged one of its kind.
pub fn resembles(line: &str, next: &str) -> bool {
    let shape = |line| {
        let words = words(line);
        (
            words.len(),
            words.iter().filter(|word| is_numeric(word)).count(),
        )
    };
    let ((words, numbers), (next_words, next_numbers)) = (shape(line), shape(next));
    numbers >= 4 && numbers.abs_diff(next_numbers) <= 2 && words.abs_diff(next_words) <= 4
}

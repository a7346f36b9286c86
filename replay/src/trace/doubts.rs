//! Whether a trace's values bear out the units in which it was read.

use std::time::Duration;

use super::formats::LOST_EVENTS;
use super::number::quoted;
use super::{Basis, Dialect, Format, Op, Record, SECTOR, Summary, TimeUnit, Unit};
use crate::Choice;
use crate::size::format_duration;

/// What a count of bytes becomes a multiple of when it is taken for a count of sectors.
const SECTORS_OF_SECTORS: u64 = SECTOR * SECTOR;
/// Fewer requests than this say nothing about a rate, or about how offsets are aligned.
const TELLING_REQUESTS: u64 = 20;
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
/// No one device takes this many requests a second.
const IMPOSSIBLE_RATE: f64 = 2e7;
/// MSR counts ticks from the year 1601, so a smaller timestamp is in some other unit.
const EARLIEST_MSR_TICK: f64 = 1e17;

/// How many of the numbers that are not zero look like bytes, and how many do not.
#[derive(Default)]
struct Alignment {
    all: u64,
    /// Multiples of 512 sectors.
    coarse: u64,
    /// Not whole sectors.
    ragged: u64,
}

impl Alignment {
    fn note(&mut self, bytes: u64) {
        if bytes > 0 {
            self.all += 1;
            self.coarse += u64::from(bytes.is_multiple_of(SECTORS_OF_SECTORS));
            self.ragged += u64::from(!bytes.is_multiple_of(SECTOR));
        }
    }

    fn nearly_all(&self, count: u64) -> bool {
        count > 0 && 10 * count >= 9 * self.all
    }
}

/// What the reads and writes of a file have shown so far.
#[derive(Default)]
pub struct Evidence {
    offsets: Alignment,
    sizes: Alignment,
    /// The first line whose timestamp is too small for MSR's ticks.
    early_line: Option<u64>,
}

impl Evidence {
    pub fn note(&mut self, line: u64, record: &Record) {
        if record.time < EARLIEST_MSR_TICK {
            self.early_line.get_or_insert(line);
        }
        if matches!(record.op, Op::Read | Op::Write) {
            self.offsets.note(record.offset);
            self.sizes.note(record.length);
        }
    }

    /// A warning about the units of offsets and sizes, or as the error a reason to refuse them.
    pub fn on_sizes(&self, dialect: &Dialect) -> Result<Option<String>, String> {
        let (Self { offsets, sizes, .. }, units) = (self, &dialect.units);
        if dialect.sizes == Basis::Certain {
            return Ok(None);
        }
        if units.size == Unit::Sectors && sizes.nearly_all(sizes.coarse) {
            let cause = format!(
                "{} of {} sizes are multiples of 512 sectors, so they may be bytes; give \
                 --unit bytes or --unit sectors, or each column's unit with --columns",
                sizes.coarse, sizes.all
            );
            return if dialect.sizes == Basis::Stated {
                Ok(Some(cause))
            } else {
                Err(cause)
            };
        }
        let telling = offsets.all >= TELLING_REQUESTS;
        let doubt = if units.size == Unit::Bytes && 2 * sizes.ragged > sizes.all {
            "most sizes are not whole sectors when read as bytes, so they may count sectors"
        } else if units.offset == Unit::Bytes && 2 * offsets.ragged > offsets.all {
            "most offsets are not whole sectors when read as bytes, so they may count sectors"
        } else if units.offset == Unit::Sectors
            && telling
            && offsets.nearly_all(offsets.coarse)
            && 2 * sizes.coarse < sizes.all
        {
            "nearly all offsets are multiples of 512 sectors, so they may be bytes"
        } else {
            return Ok(None);
        };
        Ok(Some(format!(
            "{doubt}; give the unit with --unit, or each column's with --columns"
        )))
    }

    /// The line and the reason, if the timestamps are in no known unit.
    pub fn unknown_times(&self, dialect: &Dialect) -> Option<(Option<u64>, &'static str)> {
        match (dialect.times, dialect.units.time) {
            (_, None) => Some((
                None,
                "the table has no column of times; name it with --columns",
            )),
            (Basis::Unknown, _) => Some((
                None,
                "nothing tells the unit of the timestamps; give it with --time-unit",
            )),
            (Basis::Assumed, Some(TimeUnit::Tick)) if self.early_line.is_some() => Some((
                self.early_line,
                "the timestamp is too small for MSR's 100 ns ticks, so its unit is ambiguous; give it with --time-unit",
            )),
            _ => None,
        }
    }
}

/// A warning about a duration that the unit of time makes implausible.
pub fn on_duration(dialect: &Dialect, summary: &Summary) -> Option<String> {
    let unit = dialect
        .units
        .time
        .filter(|_| dialect.times != Basis::Certain)?;
    let gap = summary.duration.as_secs_f64() / summary.requests as f64;
    // DiskSim's columns are as often filled with nanoseconds, so less is suspicious there.
    let longest_gap = if dialect.format == Format::Disksim {
        1.0
    } else {
        10.0
    };
    let odd_rate = gap > longest_gap || gap > 0.0 && gap < 1.0 / IMPOSSIBLE_RATE;
    (summary.duration >= YEAR || summary.requests >= TELLING_REQUESTS && odd_rate).then(|| {
        format!(
            "with times in {}, its {} requests last {}; if that is wrong, give --time-unit",
            unit.name(),
            summary.requests,
            format_duration(summary.duration)
        )
    })
}

/// A warning about a duration that is implausible in a unit that is certain.
pub fn on_years(summary: &Summary) -> Option<String> {
    let duration = format_duration(summary.duration);
    (summary.duration >= YEAR)
        .then(|| format!("it lasts {duration}; if that is wrong, correct its timestamps"))
}

/// A warning about a capture that is incomplete or not in order.
pub fn on_capture(summary: &Summary) -> Option<String> {
    if summary.skipped.contains_key(LOST_EVENTS) {
        Some("the tracer lost events, so requests are missing; capture with a larger buffer".into())
    } else if summary.format == Some(Format::Blktrace) && summary.out_of_order > 0 {
        Some(
            "the records are not in the order of time, and run as they lie; name one of \
              blktrace's own files to have them merged, or pass them through blkparse"
                .into(),
        )
    } else {
        None
    }
}

/// A warning about a table's volume that may be another one, misspelt.
pub fn on_names(summary: &Summary) -> Option<String> {
    let named = matches!(summary.format, Some(Format::Msr | Format::Table));
    let mut seen = rustc_hash::FxHashSet::default();
    let mut names = summary
        .volumes
        .iter()
        .filter(|_| named && summary.volumes.len() > 1);
    let bare = |name: &str| name.to_ascii_lowercase().replace(['.', ' ', '*'], "");
    let odd = names.find(|name| !name.is_ascii() || !seen.insert(bare(name)))?;
    Some(format!(
        "{} is taken as a volume of its own; correct it if it is another one, misspelt",
        quoted(odd)
    ))
}

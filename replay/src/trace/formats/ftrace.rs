//! The kernel's block events, as ftrace, trace-cmd and `perf script` print them:
//! `db-901 [001] d... 100.01: block_rq_issue: 8,16 W 8192 () 2757720 + 16 [db]`.
//!
//! The fields between the flags and the sector, and those after the count, vary with the event
//! and the kernel. They are not needed.

use super::stages::{Action, Flags, Stages};
use super::{LOST_EVENTS, OTHER_EVENT};
use crate::trace::lines::words;
use crate::trace::number::{self, is_digits, is_numeric, quoted};
use crate::trace::{Parsed, Parser, SECTOR};

/// A reader for block events.
#[derive(Default)]
pub struct Ftrace(Stages);

/// The timestamp, the event's name and the words after it.
fn event<'a>(words: &'a [&'a str]) -> Option<(&'a str, &'a str, &'a [&'a str])> {
    (1..words.len()).find_map(|at| {
        let time = words[at]
            .strip_suffix(':')
            .filter(|time| is_numeric(time) && !time.contains(':'))?;
        // perf may print the sample's period before the name.
        let at = at + 1 + usize::from(is_digits(words.get(at + 1)?));
        let name = words.get(at)?.strip_suffix(':')?.rsplit(':').next()?;
        Some((time, name, &words[at + 1..]))
    })
}

/// Whether a line is an event of any subsystem.
pub fn fits(line: &str) -> bool {
    event(&words(line)).is_some_and(|(_, name, _)| name.contains('_'))
}

/// Why a line that is no event belongs in a capture all the same.
fn aside(words: &[&str]) -> Option<&'static str> {
    let is_address = |word: &str| word.bytes().all(|b| b.is_ascii_hexdigit());
    match words {
        [cpu, lost, ..] if cpu.starts_with("CPU:") && lost.starts_with('[') => Some(LOST_EVENTS),
        _ if words.contains(&"PERF_RECORD_LOST") => Some(LOST_EVENTS),
        ["=>", ..] | [.., "<stack", "trace>"] => Some("stack frames"),
        [address, .., file] if is_address(address) && file.ends_with(')') => Some("stack frames"),
        _ => None,
    }
}

impl Parser for Ftrace {
    fn parse(&mut self, line: &str, volume: &mut String) -> Result<Parsed, String> {
        let damaged = || {
            format!(
                "{} is not a whole trace event; correct or remove the line",
                quoted(line)
            )
        };
        let words = words(line);
        let Some((time, name, fields)) = event(&words) else {
            return aside(&words).map(Parsed::Skip).ok_or_else(damaged);
        };
        let action = match name.to_ascii_lowercase().as_str() {
            "block_bio_queue" => Action::Queued,
            "block_rq_issue" => Action::Issued,
            "block_rq_complete" => Action::Completed,
            "block_rq_insert" => Action::Inserted,
            "block_getrq" => Action::Allocated,
            "block_bio_remap" => Action::Remapped,
            "block_io_start" => Action::Started,
            "block_bio_complete" => Action::Answered,
            "block_io_done" => Action::Done,
            "block_rq_requeue" => Action::Requeued,
            _ => return Ok(Parsed::Skip(OTHER_EVENT)),
        };
        let &[major, minor, rwbs, ref rest @ ..] = fields else {
            return Err(damaged());
        };
        // Something always follows the count, so a line that ends with it may be cut short.
        let extent = rest.windows(4).find(|words| words[1] == "+");
        let (Some(extent), Some(flags)) = (extent, Flags::read(rwbs)) else {
            return Err(damaged());
        };
        if !is_digits(major) || !is_digits(minor) {
            return Err(damaged());
        }
        let length = number::bytes(extent[2], "sector count", SECTOR)?;
        // A flush or a pass-through command has no sector, and shows any number in its place.
        let offset = match length {
            0 => 0,
            _ => number::bytes(extent[0], "sector", SECTOR)?,
        };
        volume.extend([major, ",", minor]);
        Ok(self
            .0
            .event(volume, action, flags, number::time(time)?, offset, length))
    }
}

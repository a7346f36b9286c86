//! blkparse's default output: `8,16 5 2 0.000001850 18615 Q WS 1444645666 + 256 [java]`.

use super::OTHER_EVENT;
use super::stages::{Action, Flags, Stages};
use crate::trace::lines::words;
use crate::trace::number::{self, is_digits, is_numeric, quoted};
use crate::trace::{Parsed, Parser, SECTOR};

/// How the lines of blkparse's closing statistics begin.
const SUMMARY: [&str; 16] = [
    "cpu",
    "total",
    "read",
    "write",
    "pc ",
    "io unplugs",
    "timer unplugs",
    "throughput",
    "events",
    "skips",
    "input file",
    "trace started",
    "allocation wait",
    "dispatch wait",
    "completion wait",
    "all ",
];

/// A reader for blkparse text.
#[derive(Default)]
pub struct Blkparse(Stages);

/// Whether a line has the shape of an event.
pub fn fits(line: &str) -> bool {
    matches!(words(line)[..], [major, minor, cpu, sequence, time, pid, action, _, ..]
        if [major, minor, cpu, sequence, pid].into_iter().all(is_digits)
            && is_numeric(time)
            && time.contains(['.', 'e', 'E'])
            && action.len() <= 2
            && action.chars().all(char::is_alphabetic))
}

/// Whether a line belongs to the statistics, which `-s` heads with `process (pid)`.
pub fn is_summary(line: &str) -> bool {
    let text = words(line).join(" ").to_lowercase();
    SUMMARY.iter().any(|start| text.starts_with(start))
        || text.trim_end_matches(':').ends_with(')') && words(line).len() <= 6
}

impl Parser for Blkparse {
    fn parse(&mut self, line: &str, volume: &mut String) -> Result<Parsed, String> {
        let damaged = || {
            format!(
                "{} is not a whole event in blkparse's default format; \
                 correct or remove the line, or run blkparse without -f",
                quoted(line)
            )
        };
        let (major, minor, time, action, rwbs, rest) = match &words(line)[..] {
            &[major, minor, _, _, time, _, action, rwbs, ref rest @ ..] if fits(line) => {
                let rest: Vec<&str> = rest.iter().copied().take(3).collect();
                (major, minor, time, action, rwbs, rest)
            }
            _ if is_summary(line) => return Ok(Parsed::Skip("summary")),
            _ => return Err(damaged()),
        };
        let action = match action.to_ascii_uppercase().as_str() {
            "Q" => Action::Queued,
            "D" => Action::Issued,
            "C" => Action::Completed,
            "I" => Action::Inserted,
            "G" => Action::Allocated,
            "A" => Action::Remapped,
            "R" => Action::Requeued,
            _ => return Ok(Parsed::Skip(OTHER_EVENT)),
        };
        let (offset, length) = match rest[..] {
            [sector, "+", count] => (
                number::bytes(sector, "sector", SECTOR)?,
                number::bytes(count, "sector count", SECTOR)?,
            ),
            [first, ..] | [_, first, ..] if first.starts_with('[') => (0, 0),
            [first, ..] | [_, first, ..] if first.starts_with('(') => {
                return Ok(Parsed::Skip("pass-through commands"));
            }
            _ => return Err(damaged()),
        };
        volume.extend([major, ",", minor]);
        let flags = Flags::read(rwbs).ok_or_else(damaged)?;
        Ok(self
            .0
            .event(volume, action, flags, number::time(time)?, offset, length))
    }
}

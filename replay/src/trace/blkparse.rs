//! blkparse's default output: `8,16 5 2 0.000001850 18615 Q WS 1444645666 + 256 [java]`.

use rustc_hash::FxHashSet;

use super::lines::words;
use super::number::{self, is_digits, is_numeric, quoted};
use super::{Event, Format, Op, Parsed, Parser, Record, SECTOR, TimeUnit};

/// Why an event is not replayed when the capture also shows its request at a better stage.
pub const OTHER_EVENT: &str = "other blkparse events";
/// The actions that stand for a request, best first: queued, issued, completed, inserted,
/// allocated, remapped.
const STAGES: [&str; 6] = ["q", "d", "c", "i", "g", "a"];
/// Requeued requests are issued again soon, so few wait at once.
const MAX_REQUEUED: usize = 1 << 16;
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
pub struct Blkparse {
    /// The volume, offset and stage of each event that a requeue will cause to repeat.
    requeued: FxHashSet<(String, u64, u8)>,
}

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
    fn format(&self) -> Format {
        Format::Blkparse
    }

    fn time_unit(&self) -> TimeUnit {
        TimeUnit::S
    }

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
        let requeue = action.eq_ignore_ascii_case("r");
        let stage = STAGES.iter().position(|s| action.eq_ignore_ascii_case(s));
        if stage.is_none() && !requeue {
            return Ok(Parsed::Skip(OTHER_EVENT));
        }
        let stage = stage.unwrap_or_default() as u8;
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
        if requeue {
            if self.requeued.len() >= MAX_REQUEUED {
                self.requeued.clear();
            }
            // The request will be issued, and perhaps inserted, a second time.
            let again = (0..).zip(STAGES).filter(|(_, s)| matches!(*s, "d" | "i"));
            let again = again.map(|(stage, _)| (volume.clone(), offset, stage));
            self.requeued.extend(again);
            return Ok(Parsed::Skip(OTHER_EVENT));
        }
        if !self.requeued.is_empty() && self.requeued.remove(&(volume.clone(), offset, stage)) {
            return Ok(Parsed::Skip(OTHER_EVENT));
        }
        let Some(flags) = Flags::read(rwbs) else {
            return Err(damaged());
        };
        let op = match flags.op {
            Some(op) if length > 0 => op,
            _ if flags.flush_before => Op::Flush,
            // Later stages log an empty write when the flush that it carried is done.
            Some(op) if stage == 0 => op,
            _ => return Ok(Parsed::Skip(OTHER_EVENT)),
        };
        Ok(Parsed::Event(Event {
            record: Record {
                time: number::time(time)?,
                op,
                offset,
                length,
            },
            stage,
            flush_before: flags.flush_before && op != Op::Flush,
            flush_after: flags.flush_after && op != Op::Flush,
        }))
    }
}

/// The RWBS field: `F` for a flush first, the operation, then `F` for FUA or `B` for a barrier.
struct Flags {
    op: Option<Op>,
    flush_before: bool,
    flush_after: bool,
}

impl Flags {
    fn read(rwbs: &str) -> Option<Self> {
        let upper = rwbs.to_ascii_uppercase();
        let rest = upper.strip_prefix('F').unwrap_or(&upper);
        let op = match rest.chars().next() {
            Some('R') => Some(Op::Read),
            Some('W') => Some(Op::Write),
            Some('D' | 'E') => Some(Op::Discard),
            Some('N' | 'F' | 'B' | 'S') | None => None,
            Some(_) => return None,
        };
        Some(Self {
            op,
            flush_before: rest.len() < upper.len() || rest.contains('B'),
            flush_after: rest.contains(['F', 'B']),
        })
    }
}

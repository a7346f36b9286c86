//! Block traces. A file is parsed once into a temporary file of fixed records, from which each
//! scheme's run streams its requests.

mod blocks;
mod decompress;
mod detect;
mod doubts;
mod formats;
mod jumps;
mod lines;
mod number;
mod options;
mod reader;
mod spool;
mod survey;
mod table;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;

pub(crate) use blocks::BlockSet;
pub use options::{Format, ReadOptions, TimeUnit, Unit, Units};
pub use survey::{Builder, Trace};
pub use table::{Columns, ColumnsError};

/// The size of a volume block in bytes.
pub const BLOCK: u64 = 4096;
const SECTOR: u64 = 512;
/// The longest line, in bytes.
pub const MAX_LINE: usize = 4096;
/// The longest read or write, in bytes.
pub const MAX_REQUEST: u64 = 1 << 30;
/// Where every request must end.
pub const MAX_OFFSET: u64 = 1 << 50;
/// The most volumes in one trace.
pub const MAX_VOLUMES: usize = 1 << 16;

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Reads blocks.
    Read,
    /// Writes blocks.
    Write,
    /// Makes earlier writes durable.
    Flush,
    /// Gives blocks up, so that they read as zeros.
    Discard,
}

/// A request as the trace gives it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    /// In the trace's own unit.
    pub time: f64,
    /// What it does.
    pub op: Op,
    /// In bytes from the start of its volume.
    pub offset: u64,
    /// In bytes.
    pub length: u64,
}

impl Record {
    /// The blocks that the request touches; for a discard, those that it covers whole.
    fn blocks(&self) -> Range<u64> {
        let end = self.offset + self.length;
        match self.op {
            Op::Read | Op::Write if self.length > 0 => self.offset / BLOCK..end.div_ceil(BLOCK),
            Op::Discard => self.offset.div_ceil(BLOCK)..end / BLOCK,
            _ => 0..0,
        }
    }
}

/// A request ready to run: whole blocks in one address space that holds all the volumes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// Since the first request; never earlier than the request before.
    pub at: Duration,
    /// What it does.
    pub op: Op,
    /// Its blocks of [`BLOCK`] bytes; none for a flush.
    pub blocks: Range<u64>,
}

/// What a trace holds, as in the file: before alignment and copies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Summary {
    /// The file's name, or a description of the generated load.
    pub name: String,
    /// `None` for a generated load.
    pub format: Option<Format>,
    /// `None` for a generated load.
    pub units: Option<Units>,
    /// From the first request to the last, in the unit of time that was taken.
    #[serde(rename = "duration_seconds", serialize_with = "in_seconds")]
    pub duration: Duration,
    /// Whether the load was generated.
    pub synthetic: bool,
    /// Reads and writes.
    pub requests: u64,
    /// Requests that read.
    pub reads: u64,
    /// Requests that write.
    pub writes: u64,
    /// Flushes, those that come with a write included.
    pub flushes: u64,
    /// Discards.
    pub discards: u64,
    /// The sizes of the reads, summed.
    pub bytes_read: u64,
    /// The sizes of the writes, summed.
    pub bytes_written: u64,
    /// Reads and writes of no bytes: counted above, with nothing to run.
    pub zero_length: u64,
    /// Requests stamped earlier than one before them. They run in file order.
    pub out_of_order: u64,
    /// The names of the volumes replayed, in the order in which they lie.
    pub volumes: Vec<String>,
    /// From the start of the first volume to the end of the highest request in the last.
    pub span_bytes: u64,
    /// Whether the span was so wide that its untouched stretches were left out of it.
    pub gaps_closed: bool,
    /// Distinct blocks read or written.
    pub touched_bytes: u64,
    /// Distinct blocks written.
    pub written_footprint_bytes: u64,
    /// Lines that are not replayed, by reason.
    pub skipped: BTreeMap<&'static str, u64>,
    /// Reasons to doubt that the file was read as it was meant, each with its remedy.
    pub warnings: Vec<String>,
}

fn in_seconds<S: serde::Serializer>(time: &Duration, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_f64(time.as_secs_f64())
}

/// Why a trace cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    /// One line is damaged or ambiguous.
    #[error("{name}, line {line}: {cause}")]
    Line {
        /// The trace's name.
        name: String,
        /// The line's number, from 1.
        line: u64,
        /// What is wrong, and what to do.
        cause: String,
    },
    /// The file as a whole cannot be opened or is no trace.
    #[error("{name}: {cause}")]
    File {
        /// The trace's name.
        name: String,
        /// What is wrong, and what to do.
        cause: String,
    },
    /// The temporary file that holds the requests failed.
    #[error("cannot use a temporary file: {0}; set TMPDIR to a folder with room")]
    Spool(#[from] io::Error),
}

/// Opens a trace file, or standard input for `-`, and returns it with its name.
pub fn open(path: &Path) -> Result<(Box<dyn Read>, String), TraceError> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), "standard input".into()));
    }
    let name = printable(&path.to_string_lossy());
    let cause = match File::open(path) {
        Ok(_) if path.is_dir() => "is a folder; name one trace file in it".into(),
        Ok(file) => return Ok((Box::new(file), name)),
        Err(error) => format!("cannot open the trace: {error}"),
    };
    Err(TraceError::File { name, cause })
}

/// Replaces the characters that would steer a terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// What one line holds.
enum Parsed {
    Event(Event),
    Skip(&'static str),
}

/// A request on a line. The parser leaves its volume's name in a buffer of the caller's.
struct Event {
    record: Record,
    /// Where a trace logs each request at several stages, only a volume's lowest stage counts.
    stage: u8,
    flush_before: bool,
    flush_after: bool,
}

impl From<Record> for Event {
    fn from(record: Record) -> Self {
        Self {
            record,
            stage: 0,
            flush_before: false,
            flush_after: false,
        }
    }
}

/// Reads the lines of one format. An error is the cause, without the file and line.
trait Parser {
    fn parse(&mut self, line: &str, volume: &mut String) -> Result<Parsed, String>;
}

/// Where a unit comes from, which decides what happens if the values contradict it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Basis {
    /// The user gave it, or a tool that knows no other wrote the file. It is not questioned.
    Certain,
    /// A header or `--format` says so. A contradiction is a warning.
    Stated,
    /// It is the usual one for files that look like this. A strong contradiction is a refusal.
    Assumed,
    /// Nothing points to any unit.
    Unknown,
}

/// What a file was taken for.
struct Dialect {
    format: Format,
    units: Units,
    /// The basis of the units of offsets and sizes.
    sizes: Basis,
    times: Basis,
    warnings: Vec<String>,
}

impl Dialect {
    /// The output of a tool whose units never vary.
    fn fixed(format: Format, offset: Unit, size: Unit, time: TimeUnit) -> Self {
        Self {
            format,
            units: Units {
                offset,
                size,
                time: Some(time),
                write_values: Vec::new(),
            },
            sizes: Basis::Certain,
            times: Basis::Certain,
            warnings: Vec::new(),
        }
    }
}

/// A line that is not blank, with its number.
#[derive(Clone, Debug, Default)]
struct Line {
    number: u64,
    text: String,
}

//! Reads a whole text trace.

use std::io::Read;
use std::path::Path;

use super::lines::{Lines, is_blank, words};
use super::number::quoted;
use super::{Builder, Format, Parsed, Parser, ReadOptions, TimeUnit, Trace, TraceError, detect};
use crate::Choice;
use crate::progress::{self, Monitor};

/// How many title and header lines may come before the first request.
const MAX_PREAMBLE: usize = 100;
/// MSR counts ticks from the year 1601, so a smaller timestamp is in some other unit.
const EARLIEST_MSR_TICK: f64 = 1e17;

impl Trace {
    /// Reads a trace file, or standard input for `-`.
    pub fn open(
        path: &Path,
        options: &ReadOptions,
        monitor: &dyn Monitor,
    ) -> Result<Self, TraceError> {
        let (input, name) = super::open(path)?;
        let size = path.metadata().ok().filter(std::fs::Metadata::is_file);
        let progress = monitor.begin("Reading the trace", size.map(|file| file.len()));
        Self::read(progress::reading(&*progress, input), &name, options)
    }

    /// Reads a trace in any supported format, compression and encoding.
    pub fn read(input: impl Read, name: &str, options: &ReadOptions) -> Result<Self, TraceError> {
        let mut lines = Lines::new(input, name)?;
        let mut reader = Reader {
            builder: Builder::new(name)?,
            parser: None,
            preamble: Vec::new(),
            header: (0, String::new()),
            stray: None,
            volume: String::new(),
            unit_doubt: None,
            name,
            options,
        };
        let mut line = String::new();
        while lines.read(&mut line)? {
            reader.take(lines.number(), &line)?;
        }
        reader.finish()
    }
}

struct Reader<'a> {
    builder: Builder,
    parser: Option<Box<dyn Parser>>,
    /// The lines before the first request, normalised. Joined files repeat them.
    preamble: Vec<String>,
    /// The last line that may name the columns, with its number.
    header: (u64, String),
    /// The first line of data that fitted no format. A later line may show what is wrong with it.
    stray: Option<(u64, String)>,
    volume: String,
    /// The first line whose timestamp cannot be in the format's unit.
    unit_doubt: Option<u64>,
    name: &'a str,
    options: &'a ReadOptions,
}

fn normalised(line: &str) -> String {
    words(line).join(" ").to_lowercase()
}

/// A spreadsheet's `#DIV/0!` or `####` in the first column is damage, not a comment.
fn is_comment(line: &str) -> bool {
    let Some(rest) = line.trim_start_matches(['"', '\t']).strip_prefix('#') else {
        return false;
    };
    let first = rest.split([',', ';', '\t', ' ', '"']).next().unwrap_or("");
    let error_cell = first.ends_with(['!', '?', '#']) || first.eq_ignore_ascii_case("n/a");
    !(error_cell && detect::is_mostly_numbers(line))
}

impl Reader<'_> {
    fn error(&self, line: u64, cause: String) -> TraceError {
        TraceError::Line {
            name: self.name.into(),
            line,
            cause,
        }
    }

    fn unknown_format(&self) -> TraceError {
        let (number, line) = self.stray.as_ref().unwrap_or(&self.header);
        self.error(*number, unrecognised(line))
    }

    fn take(&mut self, number: u64, line: &str) -> Result<(), TraceError> {
        if is_blank(line) {
            self.builder.skip("blank");
            return Ok(());
        }
        if is_comment(line) {
            if self.parser.is_none() && self.preamble.is_empty() {
                self.header = (number, line.into());
            }
            self.builder.skip("comments");
            return Ok(());
        }
        if self.parser.is_none() {
            self.parser = detect::parser(&self.header.1, line, self.options.format)
                .map_err(|cause| self.error(self.header.0, cause))?;
        }
        let Some(parser) = &mut self.parser else {
            if detect::is_mostly_numbers(line) {
                self.stray.get_or_insert((number, line.into()));
            }
            if self.preamble.len() == MAX_PREAMBLE {
                return Err(self.unknown_format());
            }
            self.preamble.push(normalised(line));
            self.header = (number, line.into());
            self.builder.skip("header");
            return Ok(());
        };
        if let Some((number, stray)) = &self.stray {
            let cause = parser.parse(stray, &mut self.volume).err();
            return Err(self.error(*number, cause.unwrap_or_else(|| unrecognised(stray))));
        }
        self.volume.clear();
        match parser.parse(line, &mut self.volume) {
            Ok(Parsed::Event(event)) => {
                if parser.format() == Format::Msr && event.record.time < EARLIEST_MSR_TICK {
                    self.unit_doubt.get_or_insert(number);
                }
                let volume = (self.builder.admit(&self.volume, &event.record))
                    .map_err(|cause| self.error(number, cause))?;
                self.builder.push_event(volume, &event)?;
            }
            Ok(Parsed::Skip(reason)) => self.builder.skip(reason),
            Err(_) if self.preamble.contains(&normalised(line)) => self.builder.skip("header"),
            Err(cause) => return Err(self.error(number, cause)),
        }
        Ok(())
    }

    fn finish(self) -> Result<Trace, TraceError> {
        let (format, unit) = match &self.parser {
            Some(parser) => (Some(parser.format()), parser.time_unit()),
            None if self.preamble.is_empty() => (None, TimeUnit::S),
            None => return Err(self.unknown_format()),
        };
        let options = self.options;
        let unit = options.time_unit.unwrap_or(unit);
        let mut trace = (self.builder).finish_as(format, unit, options.volume.as_deref())?;
        trace.unit_doubt = self.unit_doubt.filter(|_| options.time_unit.is_none());
        Ok(trace)
    }
}

fn unrecognised(line: &str) -> String {
    let names: Vec<&str> = Format::ALL.iter().map(|format| format.name()).collect();
    format!(
        "no request found: {} is in no known trace format; \
         check the file, or name its format with --format ({})",
        quoted(line),
        names.join(", ")
    )
}

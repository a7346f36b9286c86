//! Reads a whole trace.

use std::collections::VecDeque;
use std::io::Read;
use std::path::Path;

use super::decompress::unpack;
use super::detect::{self, Found, Start};
use super::doubts::{self, Evidence};
use super::formats::blktrace::{self, Records};
use super::lines::{Lines, words};
use super::number::quoted;
use super::table::{advice, header::names_columns};
use super::{
    Basis, Builder, Dialect, Format, Line, Parsed, ReadOptions, TimeUnit, Trace, TraceError, Unit,
};
use crate::Choice;
use crate::progress::{self, Monitor};

/// How many title and header lines may come before the first request.
const MAX_PREAMBLE: usize = 100;
/// How many lines are looked at to tell the format.
const LOOKAHEAD: usize = 256;

fn refused(name: &str, cause: impl Into<String>) -> TraceError {
    TraceError::File {
        name: name.into(),
        cause: cause.into(),
    }
}

impl Trace {
    /// Reads a trace file, or standard input for `-`. One of blktrace's files, such as
    /// `sda.blktrace.0`, stands for those of all processors.
    pub fn open(
        path: &Path,
        options: &ReadOptions,
        monitor: &dyn Monitor,
    ) -> Result<Self, TraceError> {
        let (input, name) = super::open(path)?;
        let unlisted = |error| {
            refused(
                &name,
                format!("cannot list the files of the other processors: {error}"),
            )
        };
        let siblings = blktrace::siblings(path).map_err(unlisted)?;
        let size = |path: &Path| {
            Some(
                path.metadata()
                    .ok()
                    .filter(std::fs::Metadata::is_file)?
                    .len(),
            )
        };
        if siblings.len() < 2 {
            let progress = monitor.begin("Reading the trace", size(path));
            return Self::read(progress::reading(&*progress, input), &name, options);
        }
        let progress = monitor.begin(
            "Reading the trace",
            siblings.iter().map(|path| size(path)).sum(),
        );
        let open = |path: &std::path::PathBuf| {
            let (input, name) = super::open(path)?;
            let (_, input) = unpack(progress::reading(&*progress, input), &name)?;
            Ok(Records::new(input, &name))
        };
        let files = siblings
            .iter()
            .map(open)
            .collect::<Result<_, TraceError>>()?;
        read_binary(
            files,
            &format!("{name} and {} more", siblings.len() - 1),
            options,
        )
    }

    /// Reads a trace in any supported format, compression and encoding.
    pub fn read(input: impl Read, name: &str, options: &ReadOptions) -> Result<Self, TraceError> {
        let (head, input) = unpack(input, name)?;
        if blktrace::fits(&head) || options.format == Some(Format::Blktrace) {
            return read_binary(vec![Records::new(input, name)], name, options);
        }
        let mut lines = Lines::new(&head, input, name);
        let mut reader = Reader {
            builder: Builder::new(name)?,
            found: None,
            preamble: Vec::new(),
            titles: Vec::new(),
            stray: None,
            volume: String::new(),
            evidence: Evidence::default(),
            name,
            options,
        };
        let (mut ahead, mut line) = (VecDeque::new(), Line::default());
        loop {
            while reader.found.is_none() && ahead.len() < LOOKAHEAD && lines.read(&mut line)? {
                ahead.push_back(line.clone());
            }
            if let Some(next) = ahead.pop_front() {
                line = next;
            } else if !lines.read(&mut line)? {
                break;
            }
            reader.take(&line, &ahead)?;
        }
        reader.builder.skip_many("blank", lines.blank());
        reader.finish()
    }
}

fn read_binary(
    files: Vec<Records<'_>>,
    name: &str,
    options: &ReadOptions,
) -> Result<Trace, TraceError> {
    if options.columns.is_some()
        || options
            .format
            .is_some_and(|format| format != Format::Blktrace)
    {
        return Err(refused(
            name,
            "is binary blktrace output; leave out --format and --columns",
        ));
    }
    let mut builder = Builder::new(name)?;
    blktrace::merge(files, &mut builder)?;
    let dialect = Dialect::fixed(Format::Blktrace, Unit::Sectors, Unit::Bytes, TimeUnit::Ns);
    conclude(builder, dialect, &Evidence::default(), name, options)
}

/// Applies the options that override a format, and checks the units against the values.
fn conclude(
    builder: Builder,
    mut dialect: Dialect,
    evidence: &Evidence,
    name: &str,
    options: &ReadOptions,
) -> Result<Trace, TraceError> {
    let units = &mut dialect.units;
    let listed = options.columns.is_some();
    if !listed
        && options
            .unit
            .is_some_and(|unit| (unit, unit) != (units.offset, units.size))
    {
        let format = dialect.format.name();
        return Err(refused(
            name,
            format!("the units of {format} are fixed; leave out --unit"),
        ));
    }
    if let (Some(unit), Some(_)) = (options.time_unit, units.time) {
        (units.time, dialect.times) = (Some(unit), Basis::Certain);
    }
    let on_sizes = evidence
        .on_sizes(&dialect)
        .map_err(|cause| refused(name, cause))?;
    let time_unit = dialect.units.time.unwrap_or(TimeUnit::S);
    let mut trace =
        builder.finish_as(Some(dialect.format), time_unit, options.volume.as_deref())?;
    trace.unknown_times = evidence.unknown_times(&dialect);
    let on_times = match (trace.unknown_times, dialect.units.time) {
        (Some((_, cause)), Some(_)) => Some(format!("the duration may be wrong: {cause}")),
        _ => (trace.stray_times.take())
            .or_else(|| doubts::on_duration(&dialect, trace.summary()))
            .or_else(|| doubts::on_years(trace.summary()).filter(|_| options.time_unit.is_none())),
    };
    let on_capture = doubts::on_capture(trace.summary());
    let warnings = dialect
        .warnings
        .into_iter()
        .chain(on_sizes)
        .chain(on_times)
        .chain(on_capture)
        .chain(doubts::on_names(trace.summary()));
    trace.describe(
        dialect.units,
        warnings
            .map(|warning| format!("{name}: {warning}"))
            .collect(),
    );
    Ok(trace)
}

struct Reader<'a> {
    builder: Builder,
    found: Option<Found>,
    /// The last titles, headers and comments before the first request.
    preamble: Vec<Line>,
    /// The lines before the first request that are no comments, normalised. Joined files repeat them.
    titles: Vec<String>,
    /// The first line of data that fitted no format, and what to do if no later line shows what
    /// is wrong with it.
    stray: Option<(Line, String)>,
    volume: String,
    evidence: Evidence,
    name: &'a str,
    options: &'a ReadOptions,
}

fn normalised(line: &str) -> String {
    words(line.trim_start_matches(['#', '"']))
        .join(" ")
        .to_lowercase()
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
        let last = || {
            (
                self.preamble.last().cloned().unwrap_or_default(),
                advice(&[], &[]),
            )
        };
        let (line, advice) = self.stray.clone().unwrap_or_else(last);
        let names: Vec<&str> = Format::ALL.iter().map(|format| format.name()).collect();
        let cause = format!(
            "{} is in no known trace format (--format takes {}); {advice}",
            quoted(&line.text),
            names.join(", ")
        );
        self.error(line.number, cause)
    }

    fn remember(&mut self, line: &Line) {
        if self.preamble.len() == 2 * MAX_PREAMBLE {
            self.preamble.drain(MAX_PREAMBLE / 2..MAX_PREAMBLE);
        }
        self.preamble.push(line.clone());
    }

    fn is_repeated(&self, line: &str) -> bool {
        let line = normalised(line);
        self.preamble
            .iter()
            .any(|earlier| normalised(&earlier.text) == line)
    }

    fn take_comment(&mut self, line: &Line) -> Result<(), TraceError> {
        match &self.found {
            None => self.remember(line),
            Some((_, dialect))
                if dialect.sizes != Basis::Certain
                    && names_columns(&line.text)
                    && !self.is_repeated(&line.text) =>
            {
                let cause = format!(
                    "{} names the columns anew; split the file here, or remove the line",
                    quoted(&line.text)
                );
                return Err(self.error(line.number, cause));
            }
            Some(_) => {}
        }
        self.builder.skip("comments");
        Ok(())
    }

    /// Looks for the format at a line. If it finds none, the line is a title, or is stray.
    fn seek(&mut self, line: &Line, ahead: &VecDeque<Line>) -> Result<(), TraceError> {
        let rows = std::iter::once(line)
            .chain(ahead)
            .map(|line| line.text.as_str());
        let start = Start {
            preamble: &self.preamble,
            line,
            rows: rows.filter(|row| !is_comment(row)).collect(),
            options: self.options,
        };
        self.found =
            detect::parser(&start).map_err(|refusal| self.error(refusal.line, refusal.cause))?;
        if self.found.is_some() {
            return Ok(());
        }
        // Whatever stands between a header and the rows may be a row, or give their units.
        let headed = self.titles.last().is_some_and(|title| names_columns(title))
            && line.text.contains(char::is_alphanumeric)
            && !self.is_repeated(&line.text);
        let row_like = start
            .rows
            .get(1)
            .is_some_and(|next| detect::resembles(&line.text, next));
        if self.stray.is_none() && (headed || row_like || detect::is_mostly_numbers(&line.text)) {
            self.stray = Some((line.clone(), advice(&self.preamble, &start.rows)));
        }
        if self.titles.len() == MAX_PREAMBLE {
            return Err(self.unknown_format());
        }
        self.titles.push(normalised(&line.text));
        self.remember(line);
        self.builder.skip("header");
        Ok(())
    }

    fn take(&mut self, line: &Line, ahead: &VecDeque<Line>) -> Result<(), TraceError> {
        if is_comment(&line.text) {
            return self.take_comment(line);
        }
        if self.found.is_none() {
            self.seek(line, ahead)?;
        }
        let Some((parser, _)) = &mut self.found else {
            return Ok(());
        };
        if let Some((stray, _)) = &self.stray {
            return Err(match parser.parse(&stray.text, &mut self.volume) {
                Err(cause) => self.error(stray.number, cause),
                Ok(_) => self.unknown_format(),
            });
        }
        self.volume.clear();
        match parser.parse(&line.text, &mut self.volume) {
            Ok(Parsed::Event(event)) => {
                self.evidence.note(line.number, &event.record);
                let volume = (self.builder.admit(&self.volume, &event.record))
                    .map_err(|cause| self.error(line.number, cause))?;
                self.builder.push_event(volume, &event)?;
            }
            Ok(Parsed::Skip(reason)) => self.builder.skip(reason),
            Err(_) if self.titles.contains(&normalised(&line.text)) => self.builder.skip("header"),
            Err(cause) => return Err(self.error(line.number, cause)),
        }
        Ok(())
    }

    fn finish(self) -> Result<Trace, TraceError> {
        let only_header =
            self.stray.is_none() && self.titles.last().is_none_or(|t| names_columns(t));
        match self.found {
            Some((_, dialect)) => conclude(
                self.builder,
                dialect,
                &self.evidence,
                self.name,
                self.options,
            ),
            None if only_header => self.builder.finish_as(None, TimeUnit::S, None),
            None => Err(self.unknown_format()),
        }
    }
}

//! Collects records, counts them, and lays their volumes side by side.

use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::blocks::{BlockSet, Packed};
use super::formats::OTHER_EVENT;
use super::jumps::Steps;
use super::number::quoted;
use super::spool::{Entry, Spool, Writer};
use super::{
    BLOCK, Event, Format, MAX_OFFSET, MAX_REQUEST, MAX_VOLUMES, Op, Record, Request, Summary,
    TimeUnit, TraceError, Units, printable,
};
use crate::size::format_size;

/// Each volume starts on a whole MiB, as partitions do.
const VOLUME_ALIGNMENT: u64 = (1 << 20) / BLOCK;
/// Paced requests stop spreading out here, well inside the range of the modelled clock.
const LONGEST_TRACE: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// In a wider span gaps are closed, so that one far request does not size the drives.
const WIDEST_SPAN: u64 = (8 << 40) / BLOCK;
const VOLUMES_NAMED: usize = 20;

struct Volume {
    name: String,
    /// The stage whose events count, or `None` if the volume is left out.
    stage: Option<u8>,
    /// Its blocks in the common address space.
    place: Range<u64>,
}

/// A trace being collected.
pub struct Builder {
    spool: Writer,
    volumes: Vec<Volume>,
    numbers: FxHashMap<String, u32>,
    summary: Summary,
}

impl Builder {
    /// Starts a trace of generated requests.
    pub fn new(name: &str) -> Result<Self, TraceError> {
        Ok(Self {
            spool: Writer::new()?,
            volumes: Vec::new(),
            numbers: FxHashMap::default(),
            summary: Summary {
                name: name.into(),
                ..Summary::default()
            },
        })
    }

    /// Adds a generated request, timed in seconds.
    pub fn push(&mut self, record: Record) -> Result<(), TraceError> {
        let volume = self
            .admit("0", &record)
            .map_err(|cause| self.error(cause))?;
        self.push_event(volume, &record.into())
    }

    /// Ends a generated load on a volume of at least `size` bytes.
    pub fn finish(mut self, size: u64) -> Result<Trace, TraceError> {
        self.summary.synthetic = true;
        for volume in &mut self.volumes {
            volume.place.end = size.div_ceil(BLOCK);
        }
        self.finish_as(None, TimeUnit::S, None)
    }

    fn error(&self, cause: String) -> TraceError {
        TraceError::File {
            name: self.summary.name.clone(),
            cause,
        }
    }

    pub(super) fn skip(&mut self, reason: &'static str) {
        self.summary.skip(reason);
    }

    pub(super) fn skip_many(&mut self, reason: &'static str, lines: u64) {
        if lines > 0 {
            *self.summary.skipped.entry(reason).or_default() += lines;
        }
    }

    /// Checks a record against the limits, and returns its volume's number.
    pub(super) fn admit(&mut self, volume: &str, record: &Record) -> Result<u32, String> {
        let Record { offset, length, .. } = *record;
        if length > MAX_REQUEST && record.op != Op::Discard {
            return Err(format!(
                "a size of {length} bytes is impossible: a request is at most {}; \
                 check the format, and give its units with --unit or --columns",
                format_size(MAX_REQUEST)
            ));
        }
        if offset.saturating_add(length) > MAX_OFFSET {
            return Err(format!(
                "{length} bytes at offset {offset} are impossible: a volume ends by {}; \
                 check the format, and give its units with --unit or --columns",
                format_size(MAX_OFFSET)
            ));
        }
        if let Some(&number) = self.numbers.get(volume) {
            return Ok(number);
        }
        if self.volumes.len() == MAX_VOLUMES {
            return Err(format!(
                "more than {MAX_VOLUMES} volumes; check the format, or split the file"
            ));
        }
        let number = self.volumes.len() as u32;
        self.numbers.insert(volume.into(), number);
        self.volumes.push(Volume {
            name: printable(volume),
            stage: Some(u8::MAX),
            place: 0..0,
        });
        Ok(number)
    }

    pub(super) fn push_event(&mut self, volume: u32, event: &Event) -> Result<(), TraceError> {
        let best = &mut self.volumes[volume as usize].stage;
        if Some(event.stage) > *best {
            self.skip(OTHER_EVENT);
            return Ok(());
        }
        *best = Some(event.stage);
        let flush = Record {
            op: Op::Flush,
            ..event.record
        };
        let flush = Entry::new(volume, event.stage, true, &flush);
        if event.flush_before {
            self.spool.push(&flush)?;
        }
        (self.spool).push(&Entry::new(volume, event.stage, false, &event.record))?;
        if event.flush_after {
            self.spool.push(&flush)?;
        }
        Ok(())
    }

    /// Leaves out every volume but `wanted`: a name, or the disk number of an MSR volume.
    fn pick(&mut self, wanted: &str) -> Result<(), TraceError> {
        let suffix = format!("_{wanted}");
        let tests: [&dyn Fn(&str) -> bool; 3] = [
            &|name| name == wanted,
            &|name| name.eq_ignore_ascii_case(&wanted.replace(':', ",")),
            &|name| name.ends_with(&suffix),
        ];
        for test in tests {
            if self.volumes.iter().filter(|v| test(&v.name)).count() == 1 {
                for other in self.volumes.iter_mut().filter(|v| !test(&v.name)) {
                    other.stage = None;
                }
                return Ok(());
            }
        }
        let names = self.volumes.iter().take(VOLUMES_NAMED);
        let names: Vec<String> = names.map(|volume| quoted(&volume.name)).collect();
        Err(self.error(format!(
            "no one volume is named {}; give --volume one of its {}: {}",
            quoted(wanted),
            self.volumes.len(),
            names.join(", ")
        )))
    }

    pub(super) fn finish_as(
        mut self,
        format: Option<Format>,
        unit: TimeUnit,
        only: Option<&str>,
    ) -> Result<Trace, TraceError> {
        if let Some(wanted) = only.filter(|_| !self.volumes.is_empty()) {
            self.pick(wanted)?;
        }
        let empty = self.error("holds no reads or writes; check that it is the right file".into());
        self.summary.format = format;
        let mut trace = Trace {
            spool: self.spool.finish()?,
            volumes: self.volumes,
            summary: self.summary,
            unit,
            unknown_times: None,
            stray_times: None,
            packed: None,
            runnable: 0,
        };
        let touched = trace.count()?;
        trace.lay_out(&touched);
        let (mut runnable, mut duration) = (0, Duration::ZERO);
        trace.each(|request| {
            (runnable, duration) = (runnable + 1, request.at);
            Ok::<_, TraceError>(())
        })?;
        (trace.runnable, trace.summary.duration) = (runnable, duration);
        if trace.summary.touched_bytes == 0 {
            return Err(empty);
        }
        Ok(trace)
    }
}

impl Summary {
    fn skip(&mut self, reason: &'static str) {
        *self.skipped.entry(reason).or_default() += 1;
    }

    fn count(&mut self, record: &Record) {
        let (count, bytes) = match record.op {
            Op::Read => (&mut self.reads, &mut self.bytes_read),
            Op::Write => (&mut self.writes, &mut self.bytes_written),
            Op::Flush => return self.flushes += 1,
            Op::Discard => return self.discards += 1,
        };
        *count += 1;
        *bytes += record.length;
        self.requests += 1;
        self.zero_length += u64::from(record.length == 0);
    }
}

/// A trace that can be replayed any number of times.
pub struct Trace {
    spool: Spool,
    volumes: Vec<Volume>,
    summary: Summary,
    packed: Option<Packed>,
    runnable: u64,
    unit: TimeUnit,
    /// Why the timestamps cannot be relied on, and the line that shows it.
    pub(super) unknown_times: Option<(Option<u64>, &'static str)>,
    /// A warning about timestamps that lie far from the rest.
    pub(super) stray_times: Option<String>,
}

impl Trace {
    /// What the trace holds.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// How many requests [`Trace::each`] visits; never zero.
    #[allow(clippy::len_without_is_empty, reason = "a trace is never empty")]
    pub fn len(&self) -> u64 {
        self.runnable
    }

    /// Fails if the timestamps are in no known unit. Only a paced replay needs them.
    pub fn check_times(&self) -> Result<(), TraceError> {
        let name = self.summary.name.clone();
        match self.unknown_times {
            None => Ok(()),
            Some((Some(line), cause)) => Err(TraceError::Line {
                name,
                line,
                cause: cause.into(),
            }),
            Some((None, cause)) => Err(TraceError::File {
                name,
                cause: cause.into(),
            }),
        }
    }

    pub(super) fn describe(&mut self, units: Units, warnings: Vec<String>) {
        let skipped = &mut self.summary.skipped;
        if self.summary.format != Some(Format::Blkparse)
            && let Some(count) = skipped.remove(OTHER_EVENT)
        {
            skipped.insert("other events", count);
        }
        (self.summary.units, self.summary.warnings) = (Some(units), warnings);
    }

    /// Fills in the summary's counts, and returns the blocks touched.
    fn count(&mut self) -> Result<BlockSet, TraceError> {
        let mut touched = BlockSet::default();
        let (mut latest, mut steps) = (f64::MIN, Steps::new());
        let summary = &mut self.summary;
        self.spool.each(TraceError::Spool, |entry| {
            let volume = &mut self.volumes[entry.volume as usize];
            if volume.stage != Some(entry.stage) {
                if entry.implied == 0 {
                    summary.skip(volume.stage.map_or("other volumes", |_| OTHER_EVENT));
                }
                return Ok(());
            }
            let record = entry.record();
            summary.count(&record);
            summary.out_of_order += u64::from(record.time < latest && entry.implied == 0);
            latest = latest.max(record.time);
            if entry.implied == 0 {
                steps.note(record.time * self.unit.seconds());
            }
            if matches!(record.op, Op::Read | Op::Write) {
                volume.place.end = volume.place.end.max(record.blocks().end);
                let noted = touched.insert(entry.volume, record.blocks(), record.op == Op::Write);
                noted.map_err(|shortage| TraceError::File {
                    name: summary.name.clone(),
                    cause: shortage.to_string(),
                })?;
            }
            Ok(())
        })?;
        (summary.touched_bytes, summary.written_footprint_bytes) = touched.bytes();
        self.stray_times = steps.doubt();
        Ok(touched)
    }

    fn lay_out(&mut self, touched: &BlockSet) {
        let mut end = 0u64;
        for volume in self.volumes.iter_mut().filter(|v| v.stage.is_some()) {
            let start = end.next_multiple_of(VOLUME_ALIGNMENT);
            end = start + volume.place.end;
            volume.place = start..end;
            self.summary.volumes.push(volume.name.clone());
        }
        if end > WIDEST_SPAN && !self.summary.synthetic {
            let start = |volume: u32| self.volumes[volume as usize].place.start;
            let places = touched
                .places()
                .map(|(volume, block)| start(volume) + block);
            end = self.packed.insert(Packed::new(places)).place(end);
            self.summary.gaps_closed = true;
        }
        self.summary.span_bytes = end.saturating_mul(BLOCK);
    }

    /// Calls `visit` with each request that has something to do, in file order, until it fails.
    /// A discard is cut off where its volume's reads and writes end.
    pub fn each<E: From<TraceError>>(
        &self,
        mut visit: impl FnMut(Request) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut first = None;
        let mut at = Duration::ZERO;
        let unreadable = |error| TraceError::Spool(error).into();
        self.spool.each(unreadable, |entry| {
            let Volume { stage, place, .. } = &self.volumes[entry.volume as usize];
            if *stage != Some(entry.stage) {
                return Ok(());
            }
            let record = entry.record();
            let seconds = (record.time - *first.get_or_insert(record.time)) * self.unit.seconds();
            let seconds = seconds.clamp(0.0, LONGEST_TRACE.as_secs_f64());
            at = at.max(Duration::from_secs_f64(seconds));
            let Range { start, end } = record.blocks();
            let mut blocks = place.start + start..place.end.min(place.start + end);
            if let Some(packed) = &self.packed {
                blocks = packed.place(blocks.start)..packed.place(blocks.end);
            }
            if blocks.is_empty() && record.op != Op::Flush {
                return Ok(());
            }
            visit(Request {
                at,
                op: record.op,
                blocks,
            })
        })
    }
}

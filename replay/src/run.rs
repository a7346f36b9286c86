//! Runs a trace on an array and measures it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use hdrhistogram::Histogram;
use shingle_driver::Stats;

use super::memory::Watch;
use super::progress::{Monitor, Progress};
use super::results::{Latency, Measurement, Settings, Window, shares};
use super::rig::{Design, Emulated, Rig, copy_stride};
use super::trace::{BLOCK, Op, Request, Trace};
use super::verify::Verifier;
use crate::{Error, Result, in_parallel};

/// A longer request is passed on in pieces of 32 MiB, the most that NBD clients send.
const PIECE_BLOCKS: u64 = 8192;
/// How many windows the timeline has, and the fewest requests in one.
const WINDOWS: u64 = 50;
const WINDOW_REQUESTS: u64 = 20;
/// How long a paced array is left alone before it gets to do idle work.
const IDLE: Duration = Duration::from_millis(500);
const PROGRESS_STEP: u64 = 256;

/// Replays one trace on several arrays, a few at once, as the one `task` of `monitor`.
///
/// All drives are sized first, so that a bad option for the last array does not wait for the
/// others' runs.
pub fn compare(
    task: &str,
    trace: &Trace,
    runs: &[(Design, Settings)],
    monitor: &dyn Monitor,
) -> Result<Vec<Measurement>> {
    let fitted = runs
        .iter()
        .map(|(design, settings)| Ok((design.fit()?, settings)));
    let fitted = fitted.collect::<Result<Vec<_>>>()?;
    let progress = monitor.begin(task, Some(trace.len() * runs.len() as u64));
    in_parallel(&fitted, |(fitted, settings)| {
        let mut rig = Emulated::build(fitted, settings.verify)?;
        run(&mut rig, trace, settings, &*progress)
    })
}

/// Builds a design on emulated drives and replays a trace on it.
pub fn emulate(
    design: &Design,
    trace: &Trace,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Measurement> {
    let mut rig = Emulated::new(design, settings.verify)?;
    run(&mut rig, trace, settings, progress)
}

/// Replays a trace and flushes. `progress` advances by one for each of its requests.
pub fn run(
    rig: &mut dyn Rig,
    trace: &Trace,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Measurement> {
    let status = rig.array().status();
    let disks = status.members.iter().filter(|member| !member.cache).count();
    let stride = copy_stride(trace.summary(), disks) / BLOCK;
    rig.restart();
    let mut player = Player::new(rig, settings)?;
    let window = trace.len().div_ceil(WINDOWS).max(WINDOW_REQUESTS);
    let mut timeline = Timeline::default();
    let (mut done, mut memory) = (0u64, Watch::new());
    let played: Result = trace.each(|request| {
        if done > 0 && done.is_multiple_of(window) && trace.len() - done > window / 2 {
            timeline.close_window(rig);
        }
        let copies = if request.op == Op::Flush {
            1
        } else {
            settings.copies
        };
        memory.check()?;
        (0..copies).try_for_each(|copy| player.play(&request, copy * stride))?;
        done += 1;
        if done.is_multiple_of(PROGRESS_STEP) {
            progress.advance(PROGRESS_STEP);
        }
        Ok(())
    });
    progress.advance(done % PROGRESS_STEP);
    let finished = played.and_then(|()| {
        rig.begin(rig.horizon());
        rig.array().flush()?;
        timeline.close_window(rig);
        let mut measurement = player.measure(&status.stats);
        measurement.scheme = status.scheme.to_string();
        measurement.timeline = timeline.windows;
        measurement.blocks_verified = player.read_back()?;
        Ok(measurement)
    });
    finished.map_err(|error| Error::Run {
        scheme: status.scheme,
        done,
        source: Box::new(error),
    })
}

/// Issues requests and times them.
struct Player<'a> {
    rig: &'a dyn Rig,
    settings: &'a Settings,
    /// When each place in the queue falls free.
    queue: BinaryHeap<Reverse<Duration>>,
    buffer: Vec<u8>,
    verifier: Option<Verifier>,
    latency: Histogram<u64>,
    writes: u64,
    blocks_read: u64,
    blocks_written: u64,
}

impl<'a> Player<'a> {
    fn new(rig: &'a dyn Rig, settings: &'a Settings) -> Result<Self> {
        Ok(Self {
            rig,
            settings,
            queue: vec![Reverse(Duration::ZERO); settings.queue_depth.into()].into(),
            buffer: vec![0; (PIECE_BLOCKS * BLOCK) as usize],
            verifier: settings.verify.then(Verifier::default),
            latency: Histogram::new_with_max(u64::MAX, 3)
                .map_err(|error| Error::invalid(error.to_string()))?,
            writes: 0,
            blocks_read: 0,
            blocks_written: 0,
        })
    }

    fn play(&mut self, request: &Request, shift: u64) -> Result {
        let (rig, array) = (self.rig, self.rig.array());
        let Reverse(mut issued) = self.queue.pop().unwrap_or_default();
        if self.settings.pace {
            issued = request.at;
            self.idle_until(issued)?;
        }
        rig.begin(issued);
        let blocks = request.blocks.start + shift..request.blocks.end + shift;
        let count = blocks.end - blocks.start;
        match request.op {
            Op::Read => {
                self.blocks_read += count;
                self.read(&blocks)?;
            }
            Op::Write => {
                self.blocks_written += count;
                self.write(&blocks)?;
            }
            Op::Flush => array.flush()?,
            Op::Discard => {
                array.zero(blocks.start * BLOCK, count * BLOCK)?;
                if let Some(verifier) = &mut self.verifier {
                    verifier.discard(&blocks);
                }
            }
        }
        let completed = rig.completion();
        self.queue.push(Reverse(completed));
        if matches!(request.op, Op::Read | Op::Write) {
            let waited = completed.saturating_sub(issued).as_nanos();
            self.latency.saturating_record(waited as u64);
        }
        Ok(())
    }

    /// Lets the array use a pause as it would when served.
    fn idle_until(&self, until: Duration) -> Result {
        let mut now = self.rig.horizon() + IDLE;
        while now < until {
            self.rig.begin(now);
            if !self.rig.array().maintain()? {
                break;
            }
            // A step that touches no drive takes no modelled time, but the pause must end.
            now = self.rig.completion().max(now + Duration::from_millis(1));
        }
        Ok(())
    }

    fn read(&mut self, blocks: &Range<u64>) -> Result {
        for (first, bytes) in pieces(blocks) {
            let buffer = &mut self.buffer[..bytes];
            self.rig.array().read(first * BLOCK, buffer)?;
            if let Some(verifier) = &mut self.verifier {
                verifier.check(first, buffer)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, blocks: &Range<u64>) -> Result {
        let array = self.rig.array();
        for (first, bytes) in pieces(blocks) {
            let buffer = &mut self.buffer[..bytes];
            if let Some(verifier) = &mut self.verifier {
                verifier.stamp(first, buffer);
            }
            array.write(first * BLOCK, buffer)?;
        }
        self.writes += 1;
        if (self.settings.flush_every).is_some_and(|every| self.writes.is_multiple_of(every)) {
            array.flush()?;
        }
        Ok(())
    }

    /// Checks everything that was written, since a trace may never read it.
    fn read_back(&mut self) -> Result<Option<u64>> {
        let end = self.rig.array().capacity() / BLOCK;
        for blocks in self
            .verifier
            .as_ref()
            .map_or_else(Vec::new, Verifier::written)
        {
            self.read(&(blocks.start..blocks.end.min(end)))?;
        }
        Ok(self.verifier.as_ref().map(Verifier::checked))
    }

    fn measure(&self, before: &Stats) -> Measurement {
        let after = self.rig.array().stats();
        let grown = |count: fn(&Stats) -> u64| count(&after) - count(before);
        let (disks, joules) = (self.rig.loads(), self.rig.joules());
        let seconds = Some(self.rig.horizon().as_secs_f64());
        let mut measurement = Measurement {
            user_bytes_written: self.blocks_written * BLOCK,
            user_bytes_read: self.blocks_read * BLOCK,
            media_bytes_written: disks.iter().map(|disk| disk.bytes_written).sum(),
            media_bytes_read: disks.iter().map(|disk| disk.bytes_read).sum(),
            data_bytes_written: grown(|stats| stats.data_bytes),
            parity_bytes_written: grown(|stats| stats.parity_bytes),
            gc_bytes_written: grown(|stats| stats.gc_bytes + stats.repair_bytes),
            metadata_bytes_written: grown(|stats| stats.metadata_bytes),
            padding_bytes_written: grown(|stats| stats.padding_bytes),
            gc_count: grown(|stats| stats.collections),
            ft_gc_count: grown(|stats| stats.ft_collections),
            band_rewrites: grown(|stats| stats.band_rewrites),
            space: self.rig.space(),
            modelled_seconds: seconds.filter(|_| joules.is_some()),
            measured_seconds: seconds.filter(|_| joules.is_none()),
            latency_ms: Latency::new(&self.latency),
            energy_joules: joules,
            disks,
            ..Measurement::default()
        };
        measurement.absorbed_bytes =
            (measurement.user_bytes_written).saturating_sub(measurement.data_bytes_written);
        measurement.write_amplification =
            measurement.per_user_byte(measurement.media_bytes_written);
        measurement
    }
}

/// The first block and the bytes of each piece.
fn pieces(blocks: &Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    let firsts = blocks.clone().step_by(PIECE_BLOCKS as usize);
    firsts.map(|first| {
        (
            first,
            (PIECE_BLOCKS.min(blocks.end - first) * BLOCK) as usize,
        )
    })
}

/// The windows so far, and the totals at the end of the last.
#[derive(Default)]
struct Timeline {
    windows: Vec<Window>,
    moved: Vec<u64>,
    seconds: f64,
    joules: f64,
}

impl Timeline {
    fn close_window(&mut self, rig: &dyn Rig) {
        let loads = rig.loads();
        self.moved.resize(loads.len(), 0);
        let moved = loads.iter().zip(&mut self.moved).map(|(load, before)| {
            let total = load.bytes_read + load.bytes_written;
            total - std::mem::replace(before, total)
        });
        let disk_shares = shares(&moved.collect::<Vec<_>>());
        let seconds = rig.horizon().as_secs_f64();
        let lasted = seconds - std::mem::replace(&mut self.seconds, seconds);
        let used = (rig.joules()).map(|total| total - std::mem::replace(&mut self.joules, total));
        self.windows.push(Window {
            seconds,
            disk_shares,
            watts: used.filter(|_| lasted > 0.0).map(|joules| joules / lasted),
        });
    }
}

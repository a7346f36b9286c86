//! Issues requests and times them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use hdrhistogram::Histogram;
use shingle_driver::Stats;

use super::Target;
use super::workers::{Job, Workers};
use crate::results::{Latency, Measurement, Settings};
use crate::trace::{BLOCK, Op, Request};
use crate::verify::Verifier;
use crate::{Error, Result};

/// A longer request is passed on in pieces of 32 MiB, the most that NBD clients send.
const PIECE_BLOCKS: u64 = 8192;
/// How long a paced array is left alone before it gets to do idle work.
const IDLE: Duration = Duration::from_millis(500);

pub(super) struct Player<'a> {
    rig: &'a dyn Target,
    settings: &'a Settings,
    /// When each place in the queue falls free.
    queue: BinaryHeap<Reverse<Duration>>,
    /// When the last flush that followed a write ends.
    flushed_at: Duration,
    /// When each write was issued whose flush found that one under way. They share the next, as
    /// threads would, and keep their places in the queue until then.
    unflushed: Vec<Duration>,
    /// On real drives, a deeper queue than one needs threads.
    workers: Option<Workers>,
    buffer: Vec<u8>,
    verifier: Option<Verifier>,
    latency: Histogram<u64>,
    /// How many reads were timed and their milliseconds in all, then the same for writes.
    waits: [(u64, f64); 2],
    writes: u64,
    blocks_read: u64,
    blocks_written: u64,
}

impl<'a> Player<'a> {
    pub fn new(
        rig: &'a dyn Target,
        settings: &'a Settings,
        workers: Option<Workers>,
    ) -> Result<Self> {
        Ok(Self {
            rig,
            settings,
            queue: vec![Reverse(Duration::ZERO); settings.queue_depth.into()].into(),
            flushed_at: Duration::ZERO,
            unflushed: Vec::new(),
            buffer: vec![0; (PIECE_BLOCKS * BLOCK) as usize],
            verifier: settings.verify.then(Verifier::default),
            latency: Histogram::new_with_max(u64::MAX, 3)
                .map_err(|error| Error::invalid(error.to_string()))?,
            workers,
            waits: Default::default(),
            writes: 0,
            blocks_read: 0,
            blocks_written: 0,
        })
    }

    pub fn play(&mut self, request: &Request, shift: u64) -> Result {
        let (rig, blocks) = (
            self.rig,
            request.blocks.start + shift..request.blocks.end + shift,
        );
        let count = blocks.end - blocks.start;
        match request.op {
            Op::Read => self.blocks_read += count,
            Op::Write => self.blocks_written += count,
            Op::Flush | Op::Discard => self.drain()?,
        }
        if self.workers.is_some() && matches!(request.op, Op::Read | Op::Write) {
            return self.hand_over(request.op, &blocks);
        }
        if (self.queue.peek()).is_none_or(|&Reverse(free)| free >= self.flushed_at) {
            self.flush_together()?;
        }
        let Reverse(mut issued) = self.queue.pop().unwrap_or_default();
        if self.settings.pace {
            issued = request.at;
            self.idle_until(issued)?;
        }
        rig.begin(issued);
        match request.op {
            Op::Read => self.read(&blocks)?,
            Op::Write => {
                self.write(&blocks)?;
                if self.flush_is_due() {
                    if !self.settings.pace && rig.completion() < self.flushed_at {
                        self.unflushed.push(issued);
                        return Ok(());
                    }
                    rig.flush()?;
                    self.flushed_at = rig.completion();
                }
            }
            Op::Flush => rig.flush()?,
            Op::Discard => {
                rig.discard(blocks.start * BLOCK, count * BLOCK)?;
                if let Some(verifier) = &mut self.verifier {
                    verifier.discard(&blocks);
                }
            }
        }
        let completed = rig.completion();
        self.queue.push(Reverse(completed));
        if matches!(request.op, Op::Read | Op::Write) {
            self.record(request.op, completed.saturating_sub(issued));
        }
        Ok(())
    }

    /// Makes the one flush that the writes in `unflushed` wait for, if there are any.
    fn flush_together(&mut self) -> Result {
        if self.unflushed.is_empty() {
            return Ok(());
        }
        self.rig.begin(self.flushed_at);
        self.rig.flush()?;
        self.flushed_at = self.rig.completion();
        for issued in std::mem::take(&mut self.unflushed) {
            self.queue.push(Reverse(self.flushed_at));
            self.record(Op::Write, self.flushed_at.saturating_sub(issued));
        }
        Ok(())
    }

    fn record(&mut self, op: Op, waited: Duration) {
        self.latency.saturating_record(waited.as_nanos() as u64);
        let (count, sum) = &mut self.waits[usize::from(op == Op::Write)];
        (*count, *sum) = (*count + 1, *sum + waited.as_secs_f64() * 1e3);
    }

    /// The mean milliseconds of a read and of a write.
    pub fn mean_waits(&self) -> [f64; 2] {
        self.waits.map(|(count, sum)| sum / count.max(1) as f64)
    }

    /// Counts a write, and tells whether a flush is to follow it.
    fn flush_is_due(&mut self) -> bool {
        self.writes += 1;
        (self.settings.flush_every).is_some_and(|every| self.writes.is_multiple_of(every))
    }

    /// Gives a read or write to the workers, once they admit it.
    fn hand_over(&mut self, op: Op, blocks: &Range<u64>) -> Result {
        let flushes = op == Op::Write && self.flush_is_due();
        for (first, bytes) in pieces(blocks) {
            let piece = first..first + bytes as u64 / BLOCK;
            while self
                .workers
                .as_ref()
                .is_some_and(|it| !it.admit(op, &piece))
            {
                self.finish_one()?;
            }
            let (mut buffer, then_flush) = (vec![0; bytes], flushes && piece.end == blocks.end);
            if let Some(verifier) = self.verifier.as_mut().filter(|_| op == Op::Write) {
                verifier.stamp(first, &mut buffer);
            }
            if let Some(workers) = &mut self.workers {
                workers.send(Job {
                    op,
                    first,
                    buffer,
                    then_flush,
                });
            }
        }
        Ok(())
    }

    /// Waits for one of the workers' jobs, and tells whether they had any.
    fn finish_one(&mut self) -> Result<bool> {
        let Some((job, waited)) = self
            .workers
            .as_mut()
            .map_or(Ok(None), Workers::finish_one)?
        else {
            return Ok(false);
        };
        self.record(job.op, waited);
        if let Some(verifier) = self.verifier.as_mut().filter(|_| job.op == Op::Read) {
            verifier.check(job.first, &job.buffer)?;
        }
        Ok(true)
    }

    /// Waits for all that the workers have, and for the flush that writes still need.
    pub fn drain(&mut self) -> Result {
        while self.finish_one()? {}
        self.flush_together()
    }

    /// Lets the array use a pause as it would when served.
    fn idle_until(&self, until: Duration) -> Result {
        let mut now = self.rig.horizon() + IDLE;
        while now < until {
            self.rig.begin(now);
            if !self.rig.maintain()? {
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
            self.rig.read(first * BLOCK, buffer)?;
            if let Some(verifier) = &mut self.verifier {
                verifier.check(first, buffer)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, blocks: &Range<u64>) -> Result {
        for (first, bytes) in pieces(blocks) {
            let buffer = &mut self.buffer[..bytes];
            if let Some(verifier) = &mut self.verifier {
                verifier.stamp(first, buffer);
            }
            self.rig.write(first * BLOCK, buffer)?;
        }
        Ok(())
    }

    /// Checks everything that was written, since a trace may never read it.
    pub fn read_back(&mut self) -> Result<Option<u64>> {
        let end = self.rig.space().usable_bytes / BLOCK;
        for blocks in self
            .verifier
            .as_ref()
            .map_or_else(Vec::new, Verifier::written)
        {
            self.read(&(blocks.start..blocks.end.min(end)))?;
        }
        Ok(self.verifier.as_ref().map(Verifier::checked))
    }

    pub fn measure(&self, before: &Stats) -> Measurement {
        let after = self.rig.stats();
        let grown = |count: fn(&Stats) -> u64| count(&after).saturating_sub(count(before));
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

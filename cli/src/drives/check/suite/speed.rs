//! Streaming, seeks and flushes, beside the emulator's timing model. No figure fails a drive.

use std::time::{Duration, Instant};

use shingle_emulator::Timing;
use zbc_sys::{Lba, ZoneOp};

use super::data::PIECE;
use super::report::Measurement;
use super::site::Spare;
use super::trial::{Extent, Step, Trial};

/// Each measurement ends after this long, however little it has done.
const PATIENCE: Duration = Duration::from_secs(10);
pub(super) const APPEND_AND_FLUSH: &str = "append and flush";
const FLUSHES: usize = 64;
const ORDINARY_SEEKS: usize = 128;

struct Stopwatch<'a> {
    trial: &'a Trial<'a>,
    model: Timing,
    start: Instant,
}

impl<'a> Stopwatch<'a> {
    fn start(trial: &'a Trial<'a>) -> Self {
        let spins = trial.drive.info().rotational;
        Self {
            trial,
            model: if spins { Timing::DISK } else { Timing::SSD },
            start: Instant::now(),
        }
    }

    fn has_time(&self) -> bool {
        self.start.elapsed() < PATIENCE
    }

    fn note(&self, name: &'static str, unit: &'static str, measured: f64, modelled: f64) {
        self.trial.notes().measurements.push(Measurement {
            name,
            unit,
            measured,
            modelled,
        });
    }

    fn stream(&self, name: &'static str, bytes: usize) {
        let measured = bytes as f64 / self.start.elapsed().as_secs_f64();
        self.note(
            name,
            "MB/s",
            measured / 1e6,
            self.model.bytes_per_second / 1e6,
        );
    }

    /// Notes the mean time of `count` small commands, each of which the model gives `seek` and
    /// half a turn.
    fn latency(&self, name: &'static str, count: usize, seek: Duration) {
        let model = &self.model;
        let half_turn = match model.rpm {
            0 => 0.0,
            rpm => 30.0 / f64::from(rpm),
        };
        let transfer = self.trial.unit as f64 / model.bytes_per_second;
        let modelled = (seek + model.latency).as_secs_f64() + half_turn + transfer;
        let measured = self.start.elapsed().as_secs_f64() / count as f64;
        if count > 0 {
            self.note(name, "ms", measured * 1e3, modelled * 1e3);
        }
    }
}

/// Measures with up to `stream_bytes`, which should be more than the drive's cache holds.
pub(super) fn measure(trial: &Trial<'_>, stream_bytes: usize) -> Step {
    if trial.site.zones == 0 {
        return measure_ordinary(trial, stream_bytes);
    }
    trial.zone(1)?;
    let spares = &trial.site.spares;
    let zone_bytes = trial.bytes(spares[0].floor, spares[0].end);
    let streamed = &spares[..stream_bytes.div_ceil(zone_bytes).clamp(1, spares.len() / 2)];
    // A drive answers for unwritten blocks without seeking, so each target is written. That comes
    // first, so that the stream pushes the targets out of the cache.
    let mut targets = Vec::new();
    for &zone in trial
        .site
        .scattered
        .iter()
        .filter(|zone| !streamed.contains(zone))
    {
        targets.push(trial.send(trial.take(zone).floor, trial.unit)?);
        trial.command(ZoneOp::Close, zone)?;
    }
    trial.drive.flush()?;

    let extents = write_stream(trial, streamed, stream_bytes)?;
    let watch = Stopwatch::start(trial);
    extents
        .iter()
        .try_for_each(|&extent| trial.verify(extent))?;
    watch.stream(
        "sequential read",
        extents.iter().map(|extent| extent.bytes).sum(),
    );

    fastrand::Rng::with_seed(1).shuffle(&mut targets);
    seek(trial, targets.iter().map(|target| target.lba))?;
    trial.recycle(streamed[0])?;
    flush(trial, streamed[0])
}

fn write_stream(trial: &Trial<'_>, zones: &[Spare], most: usize) -> Step<Vec<Extent>> {
    let (watch, mut extents, mut total) = (Stopwatch::start(trial), Vec::new(), 0);
    for &zone in zones {
        let mut pointer = trial.take(zone).floor;
        while pointer < zone.end && total < most && watch.has_time() {
            let bytes = PIECE.min(trial.bytes(pointer, zone.end));
            extents.push(trial.send(pointer, bytes)?);
            pointer += trial.blocks(bytes);
            total += bytes;
        }
    }
    trial.drive.flush()?;
    watch.stream("sequential write", total);
    Ok(extents)
}

fn seek(trial: &Trial<'_>, targets: impl Iterator<Item = Lba>) -> Step {
    let (watch, mut count) = (Stopwatch::start(trial), 0);
    for lba in targets.take_while(|_| watch.has_time()) {
        trial.read(lba, trial.unit)?;
        count += 1;
    }
    watch.latency("random read", count, watch.model.average_seek);
    Ok(())
}

fn flush(trial: &Trial<'_>, zone: Spare) -> Step {
    let writes = FLUSHES.min(trial.bytes(zone.floor, zone.end) / trial.unit);
    let (watch, mut count) = (Stopwatch::start(trial), 0);
    while count < writes && watch.has_time() {
        trial.send(zone.floor + count as u64 * trial.unit_blocks, trial.unit)?;
        trial.drive.flush()?;
        count += 1;
    }
    watch.latency(APPEND_AND_FLUSH, count, Duration::ZERO);
    Ok(())
}

/// A drive without zones has no place that is known to be empty, so it is only read.
fn measure_ordinary(trial: &Trial<'_>, stream_bytes: usize) -> Step {
    let capacity = trial.drive.info().capacity_blocks;
    let most = stream_bytes.min(trial.bytes(Lba(0), Lba(capacity)));
    let (watch, mut total) = (Stopwatch::start(trial), 0);
    while total < most && watch.has_time() {
        total += trial
            .read(Lba(trial.blocks(total)), PIECE.min(most - total))?
            .len();
    }
    watch.stream("sequential read", total);
    let (mut rng, units) = (fastrand::Rng::with_seed(1), capacity / trial.unit_blocks);
    let anywhere = std::iter::repeat_with(|| Lba(rng.u64(..units.max(1)) * trial.unit_blocks));
    seek(trial, anywhere.take(ORDINARY_SEEKS))
}

//! The passes of a copy. Each can be stopped anywhere and run again.
//!
//! The first copies the zones in order, and closes each. The second tries again what an earlier
//! run could not read. The last gives every zone its condition. A zone becomes implicitly open
//! only by a write, so its last block is kept for that pass.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ftwrite_ext::{FreeTracks, FtWrite};
use zbc_sys::{Lba, Zone, ZoneCondition, ZoneKind, ZoneOp, ZoneTarget};

use super::map::Map;
use super::progress::Progress;
use super::source::{Holes, Source, has_failed, parts, zones_of};
use crate::drives::Device;
use crate::drives::contents::is_zero;
use crate::failure::{Failure, Outcome};

const CHUNK_BYTES: u64 = 1 << 20;
/// A zone that is written anew is held in memory meanwhile.
const LARGEST_REWRITE: u64 = 4 << 30;
/// How often the target is flushed and the map saved.
const CHECKPOINT: Duration = Duration::from_secs(10);

pub(super) struct Copier<'a> {
    source: &'a Source<'a>,
    target: Target<'a>,
    map: &'a mut Map,
    stop: &'a AtomicBool,
    progress: Progress,
    last_checkpoint: Instant,
    /// Whether the first pass is over, so that writes go where the map counts the copy as done.
    is_amending: bool,
}

/// The writing side.
struct Target<'a> {
    device: &'a Device,
    tracks: Option<FreeTracks>,
    holes: Holes<'a>,
    resets: u64,
    written_bytes: u64,
}

impl Target<'_> {
    fn write(&mut self, zone: &Zone, lba: u64, bytes: &[u8]) -> Outcome {
        let (device, drive) = (self.device, &self.device.drive);
        let is_free = |it: &FreeTracks| {
            zone.kind.has_pointer() && lba < zone.start.0 + u64::from(it.track_blocks)
        };
        self.written_bytes += bytes.len() as u64;
        match self.tracks.filter(is_free) {
            Some(tracks) => {
                (drive.ftwrite(&tracks, Lba(lba), bytes)).map_err(|it| device.failure(it))
            }
            None => (drive.write(Lba(lba), bytes)).map_err(|it| device.failure(it)),
        }
    }

    fn command(&self, op: ZoneOp, zone: &Zone) -> Outcome {
        let sent = self.device.drive.zone_op(op, ZoneTarget::At(zone.start));
        sent.map_err(|error| self.device.failure(error))
    }

    fn has_lost_a_write(&self) -> bool {
        self.device.drive.trouble().deferred_errors > 0
    }

    /// Once this has failed for a loss, it fails for the rest of the run.
    fn flush(&self) -> Outcome {
        let (device, drive) = (self.device, &self.device.drive);
        drive.flush().map_err(|error| device.failure(error))?;
        if self.has_lost_a_write() {
            return Err(device.failure(zbc_sys::Error::LostWrite));
        }
        if drive.resets_seen() != self.resets {
            return Err(
                device.failure("the drive was reset and may have lost data; check its power")
            );
        }
        Ok(())
    }

    /// Whether the unwritten end of a finished zone reads as zeros.
    fn finishes_with_zeros(&self) -> bool {
        (self.device.emulator.as_ref()).is_some_and(|it| !it.config().garbage_when_unwritten)
    }
}

impl<'a> Copier<'a> {
    pub fn new(
        source: &'a Source<'a>,
        device: &'a Device,
        map: &'a mut Map,
        stop: &'a AtomicBool,
    ) -> Self {
        let held = source.zones.iter().map(|zone| parts(zone, source.track));
        let left = |blocks: Range<u64>| blocks.end.saturating_sub(blocks.start.max(map.done));
        let blocks: u64 = held.map(|it| left(it.in_place) + left(it.appended)).sum();
        Self {
            progress: Progress::new(blocks * u64::from(device.drive.info().logical_block_size)),
            target: Target {
                device,
                tracks: None,
                holes: Holes::of(device),
                resets: device.drive.resets_seen(),
                written_bytes: 0,
            },
            source,
            map,
            stop,
            last_checkpoint: Instant::now(),
            is_amending: false,
        }
    }

    /// Gives the bytes that were written.
    pub fn run(mut self) -> Outcome<u64> {
        let outcome = self.passes();
        outcome.and(self.checkpoint()).map_err(|cause| {
            Failure::device(format_args!(
                "{cause}; the copy is not complete, and the same command goes on with it"
            ))
        })?;
        self.check_pointers()?;
        Ok(self.target.written_bytes)
    }

    fn passes(&mut self) -> Outcome {
        let (source, device) = (self.source, self.target.device);
        self.target.tracks = (device.drive.free_tracks()).map_err(|error| device.failure(error))?;
        let earlier = (!self.map.unreadable().is_empty()).then_some(self.map.done);
        for (zone, copy) in source.zones.iter().zip(zones_of(device)?) {
            if zone.end().0 > self.map.done {
                self.copy_zone(zone, copy)?;
            }
        }
        self.checkpoint()?;
        self.is_amending = true;
        if let Some(end) = earlier {
            self.target.holes = Holes::of(device);
            for zone in source.zones.iter().filter(|zone| zone.start.0 < end) {
                self.retry(zone, end)?;
            }
        }
        if device.drive.info().model.is_zoned() {
            self.set_conditions()?;
        }
        Ok(())
    }

    fn checkpoint(&mut self) -> Outcome {
        self.last_checkpoint = Instant::now();
        let flushed = self.target.flush();
        if flushed.is_err() && self.is_amending && self.target.has_lost_a_write() {
            self.map.done = 0;
            self.map.save()?;
        }
        flushed.and_then(|()| self.map.save())
    }

    fn bytes(&self, blocks: &Range<u64>) -> u64 {
        (blocks.end - blocks.start) * u64::from(self.source.device.drive.info().logical_block_size)
    }

    /// The first piece of these blocks that is held in memory at once.
    fn chunk(&self, blocks: &Range<u64>) -> Range<u64> {
        blocks.start
            ..blocks
                .end
                .min(blocks.start + self.source.device.blocks(CHUNK_BYTES))
    }

    /// Reads blocks of the source, and says which of them could not be read.
    fn read(&self, zone: &Zone, blocks: &Range<u64>) -> Outcome<(Vec<u8>, Vec<Range<u64>>)> {
        let go_on = || {
            let is_stopped = self.stop.load(Ordering::Relaxed);
            (!is_stopped)
                .then_some(())
                .ok_or_else(|| Failure::device("interrupted"))
        };
        let (mut bytes, mut bad) = (vec![0; self.bytes(blocks) as usize], Vec::new());
        (self.source).read(zone, blocks.clone(), &mut bytes, &mut bad, &go_on)?;
        Ok((bytes, bad))
    }

    /// Counts blocks as done in the first pass.
    fn advance(&mut self, blocks: &Range<u64>) -> Outcome {
        if blocks.end > self.map.done {
            self.map.done = blocks.end;
            (self.progress).advance(self.bytes(blocks), self.map.unreadable().len());
        }
        if self.last_checkpoint.elapsed() >= CHECKPOINT {
            self.checkpoint()?;
        }
        Ok(())
    }

    fn copy_zone(&mut self, zone: &Zone, mut copy: Zone) -> Outcome {
        let mut held = parts(zone, self.source.track);
        // What an earlier run wrote after its last flush may be lost, wherever the pointer stands.
        let found = parts(&copy, self.source.track).appended;
        if !found.is_empty() && !has_failed(&copy) && found.end > self.map.done {
            if self.map.done > found.start {
                self.map.done = found.start;
                self.checkpoint()?;
            }
            self.target.command(ZoneOp::Reset, zone)?;
            copy.write_pointer = Some(Lba(found.start));
        }
        let mut rest = held.in_place.start.max(self.map.done)..held.in_place.end;
        let physical = self.target.device.drive.info().physical_block_size;
        let physical = self.source.device.blocks(physical.into());
        while !rest.is_empty() {
            // An image stays sparse where both drives hold zeros.
            let vacant = self.target.holes.end(rest.start).min(rest.end);
            let shared = self.source.holes.end(rest.start).min(vacant) / physical * physical;
            let mut blocks = rest.start..shared;
            if blocks.is_empty() {
                blocks = self.chunk(&rest);
                let (bytes, bad) = self.read(zone, &blocks)?;
                if vacant < blocks.end || !is_zero(&bytes) {
                    self.target.write(zone, blocks.start, &bytes)?;
                }
                self.map.record(&blocks, &bad);
            }
            rest.start = blocks.end;
            self.advance(&blocks)?;
        }
        if zone.condition == ZoneCondition::ImplicitOpen {
            held.appended.end = held.appended.end.saturating_sub(physical);
        }
        if self.append(zone, &copy, held.appended.end)? {
            self.close(zone)?;
        }
        Ok(())
    }

    /// Gives up the open slot that writing to a zone has taken, or fills the zone.
    fn close(&self, zone: &Zone) -> Outcome {
        match (zone.write_pointer, zone.kind) {
            (None, _) => self.target.command(ZoneOp::Finish, zone),
            (_, ZoneKind::SequentialOrBefore) => Ok(()),
            _ => self.target.command(ZoneOp::Close, zone),
        }
    }

    /// Copies from the copy's write pointer up to `end`, and says whether there was anything to.
    fn append(&mut self, zone: &Zone, copy: &Zone, end: u64) -> Outcome<bool> {
        let mut pointer = parts(copy, self.source.track).appended.end;
        if !zone.kind.has_pointer() || pointer >= end {
            return Ok(false);
        }
        // Finishing the zone takes the place of writing the zeros at its end.
        let may_omit_zeros = zone.write_pointer.is_none() && self.target.finishes_with_zeros();
        let mut rest = pointer..end;
        while !rest.is_empty() {
            let blocks = self.chunk(&rest);
            let (bytes, bad) = self.read(zone, &blocks)?;
            self.map.record(&blocks, &bad);
            // Below `done` a later run takes the pointer's word, so a loss is recorded first.
            if !bad.is_empty() && blocks.start < self.map.done {
                self.checkpoint()?;
            }
            if !(may_omit_zeros && is_zero(&bytes)) {
                while pointer < blocks.start {
                    let zeros = self.chunk(&(pointer..blocks.start));
                    (self.target).write(zone, pointer, &vec![0; self.bytes(&zeros) as usize])?;
                    pointer = zeros.end;
                }
                self.target.write(zone, pointer, &bytes)?;
                pointer = blocks.end;
            }
            rest.start = blocks.end;
            self.advance(&blocks)?;
        }
        Ok(true)
    }

    /// Reads again the blocks of a zone below `end` that are listed as unreadable.
    fn retry(&mut self, zone: &Zone, end: u64) -> Outcome {
        let held = parts(zone, self.source.track);
        let mut recovered = Vec::new();
        for (part, is_in_place) in [(held.in_place, true), (held.appended, false)] {
            for mut rest in self
                .map
                .unreadable_in(&(part.start..part.end.min(end).max(part.start)))
            {
                while !rest.is_empty() {
                    let blocks = self.chunk(&rest);
                    let (bytes, bad) = self.read(zone, &blocks)?;
                    rest.start = blocks.end;
                    if is_in_place {
                        self.target.write(zone, blocks.start, &bytes)?;
                        self.map.record(&blocks, &bad);
                    } else if bad.iter().map(|it| self.bytes(it)).sum::<u64>() < self.bytes(&blocks)
                    {
                        recovered.push((blocks, bytes, bad));
                    }
                }
            }
        }
        if recovered.is_empty() {
            return Ok(());
        }
        // The zone must be written anew. What it has is taken from the copy, which is the sound drive.
        let (device, failed) = (self.target.device, |error| {
            self.target.device.failure(error)
        });
        let copy = device.drive.zone_at(zone.start).map_err(failed)?;
        let whole = parts(&copy, self.source.track).appended;
        if self.bytes(&whole) > LARGEST_REWRITE {
            log::warn!(
                "the zone at block {} is too large to be written anew",
                zone.start
            );
            return Ok(());
        }
        let mut content = vec![0; self.bytes(&whole) as usize];
        device
            .drive
            .read(Lba(whole.start), &mut content)
            .map_err(failed)?;
        recovered.retain(|(blocks, ..)| blocks.start < whole.end);
        for (blocks, bytes, _) in &recovered {
            let rest = &mut content[self.bytes(&(whole.start..blocks.start)) as usize..];
            let length = rest.len().min(bytes.len());
            rest[..length].copy_from_slice(&bytes[..length]);
        }
        self.target.command(ZoneOp::Reset, zone)?;
        self.target.write(zone, whole.start, &content)?;
        if zone.condition != ZoneCondition::ImplicitOpen {
            self.close(zone)?;
        }
        for (blocks, _, bad) in &recovered {
            self.map.record(blocks, bad);
        }
        Ok(())
    }

    fn set_conditions(&mut self) -> Outcome {
        let (source, device) = (self.source, self.target.device);
        let pairs = || Ok::<_, Failure>(source.zones.iter().zip(zones_of(device)?));
        // Zones that stay open come last, so that no write to another makes the drive close them.
        for stays_open in [false, true] {
            for (zone, copy) in pairs()?.filter(|(it, _)| it.condition.is_open() == stays_open) {
                let wrote = self.append(zone, &copy, parts(zone, source.track).appended.end)?;
                match zone.condition {
                    ZoneCondition::ExplicitOpen => self.target.command(ZoneOp::Open, zone)?,
                    ZoneCondition::ImplicitOpen => {}
                    _ if wrote || copy.condition.is_open() => self.close(zone)?,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn check_pointers(&self) -> Outcome {
        let (source, device) = (self.source, self.target.device);
        let top = |zone: &Zone| parts(zone, source.track).appended.end;
        let differs = |(zone, copy): (&Zone, Zone)| {
            copy.kind.has_pointer() && !has_failed(&copy) && top(zone) != top(&copy)
        };
        match source.zones.iter().zip(zones_of(device)?).position(differs) {
            Some(index) => Err(device.failure(format_args!(
                "zone {index} has not got the source's write pointer; `shingle check` tests whether the drive loses writes"
            ))),
            None => Ok(()),
        }
    }
}

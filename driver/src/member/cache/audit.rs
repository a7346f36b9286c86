//! The audit, which finds out what a drive has lost from its cache.
//!
//! It stops all other commands, flushes, and compares everything that [`Unflushed`] remembers with
//! the drive. Then it makes the loss good, records it, or drops the member.

use std::ops::Range;
use std::sync::atomic::Ordering::Release;

use zbc_sys::{Drive, ErrorKind, ZoneOp};

use super::CacheTracker;
use super::unflushed::{Expected, Unflushed};
use crate::base::units::{Address, BLOCK_SIZE, DriveBlock, ZoneIndex, checksum};
use crate::member::Fault;
use crate::member::device::Device;
use crate::member::read::is_local;

/// The most blocks that an audit reads back at once.
const AUDIT_BLOCKS: usize = 256;
/// The most unreadable blocks among those that are taken for bad sectors, and not for lost writes.
const MOST_UNREADABLE: usize = 8;
/// How often lost writes are made again before the drive is given up.
pub const REWRITE_ROUNDS: usize = 4;

/// Whether a block counts as not holding what it should.
type Differs<'a> = &'a dyn Fn(&Expected<'_>) -> bool;

pub(super) struct Audit<'a> {
    pub cache: &'a CacheTracker,
    pub device: &'a Device,
    pub drive: &'a Drive,
}

impl Audit<'_> {
    pub fn run(&self) -> Result<(), Fault> {
        let mut unflushed = self.cache.unflushed.lock();
        if unflushed.is_empty() {
            return self.audit_failed_writes(&unflushed);
        }
        let was_cut = self.cache.sentinel.stands() == Some(false);
        for round in 0..REWRITE_ROUNDS {
            // Whoever only reads the array must leave the zones as they are.
            if unflushed.has_records() {
                self.cache.sentinel.post();
            }
            // Whatever is found after this is durable, however the drive stumbles meanwhile.
            self.drive
                .flush()
                .map_err(|error| self.device.fail_for(&error))?;
            if unflushed.may_have_lost_unknown(self.cache.losses_reported())
                && !self.cache.is_tolerant()
            {
                return Err(self
                    .device
                    .fail("it was reset, and may have lost cached writes"));
            }
            // A bad sector is mended once if that is possible. Otherwise it is left to parity like
            // any other, unless it may hide a lost write and one day give the old data.
            let if_unreadable = |expected: &Expected<'_>| match expected.copy {
                Some(_) => round == 0,
                None => was_cut || (expected.zone.is_some() && self.cache.is_tolerant()),
            };
            let mended =
                self.audit_pointers(&unflushed)? + self.audit_blocks(&unflushed, &if_unreadable)?;
            self.audit_failed_writes(&unflushed)?;
            if mended == 0 {
                unflushed.clear();
                return Ok(());
            }
            self.cache.rewrites.fetch_add(1, Release);
            self.device
                .note_error(format_args!("{mended} lost write(s) were made again"));
        }
        Err(self
            .device
            .fail("it keeps losing cached writes; check its power"))
    }

    /// Tells how many resets had to be sent again.
    fn audit_pointers(&self, unflushed: &Unflushed) -> Result<usize, Fault> {
        let (zones, pointers): (Vec<_>, Vec<_>) = unflushed.pointers().into_iter().unzip();
        let mut mended = 0;
        for ((&zone, pointer), found) in zones.iter().zip(pointers).zip(self.device.report(&zones)?)
        {
            let may_be_further = pointer.may_be_further || !self.device.enforces_pointers();
            match self.device.offset_in(zone, &found) {
                Some(offset) if offset == pointer.offset => {}
                Some(offset) if offset > pointer.offset && may_be_further => {}
                None if pointer.offset == 0 => {}
                Some(_) if pointer.offset == 0 => {
                    let reset = self.drive.zone_op(ZoneOp::Reset, self.device.target(zone));
                    reset.map_err(|error| self.device.fail_for(&error))?;
                    mended += 1;
                }
                found => {
                    if let Some(offset) = found {
                        // A pointer that is too far on is that of the zone's earlier life.
                        let kept = if offset < pointer.offset { offset } else { 0 };
                        let start = self.device.zone_start(zone);
                        self.note_gone(start + kept..start + pointer.offset);
                    }
                    self.lost(Some(zone))?;
                }
            }
        }
        Ok(mended)
    }

    /// Deals with the writes that the drive has owned up to. Their zone's pointer has moved on
    /// regardless, so only those with checksums have been seen to.
    fn audit_failed_writes(&self, unflushed: &Unflushed) -> Result<(), Fault> {
        for place in self.drive.take_failed_writes() {
            let Some(block) = place.map(|lba| DriveBlock(lba.0 / self.device.geometry.sectors))
            else {
                let mut appended = unflushed.pointers();
                appended
                    .retain(|(_, pointer)| pointer.offset > 0 && self.device.enforces_pointers());
                appended
                    .iter()
                    .try_for_each(|&(zone, _)| self.lost(Some(zone)))?;
                continue;
            };
            let zone = self
                .device
                .zone_at(block)
                .filter(|&zone| block >= self.device.zone_start(zone));
            let pointer = zone.and_then(|zone| Some((zone, unflushed.pointer(zone)?)));
            let harmless = match pointer.filter(|_| self.device.enforces_pointers()) {
                // The zone has been reset since.
                Some((zone, pointer)) => block >= self.device.zone_start(zone) + pointer.offset,
                None => unflushed.blocks().contains_key(&block),
            };
            if !harmless {
                self.lost(zone)?;
            }
        }
        Ok(())
    }

    /// Tells how many blocks had to be written again.
    fn audit_blocks(
        &self,
        unflushed: &Unflushed,
        if_unreadable: Differs<'_>,
    ) -> Result<usize, Fault> {
        let blocks: Vec<_> = unflushed.blocks().into_iter().collect();
        // The first free track adjoins the conventional zones, but no read may cross there.
        let runs = blocks.chunk_by(|(one, a), (next, b)| {
            *one + 1 == *next && a.zone == b.zone && next.0 != self.device.geometry.conventional
        });
        let mut mended = 0;
        for run in runs.flat_map(|run| run.chunks(AUDIT_BLOCKS)) {
            for &(at, expected) in self.differing(run, if_unreadable)? {
                if let Some(copy) = expected.copy {
                    let written = self.drive.write(self.device.lba(at), copy);
                    written.map_err(|error| self.device.fail_for(&error))?;
                    mended += 1;
                } else {
                    // Under a write pointer only a zone's first block is compared, for its reset.
                    let zone = expected.zone.filter(|_| self.device.enforces_pointers());
                    let pointer = zone.and_then(|zone| unflushed.pointer(zone));
                    self.note_gone(at.span(pointer.map_or(1, |it| it.offset.max(1))));
                    self.lost(expected.zone)?;
                }
            }
        }
        Ok(mended)
    }

    /// Reads adjoining blocks back, and gives those that do not hold what they should.
    fn differing<'a, 'b>(
        &self,
        run: &'a [(DriveBlock, Expected<'b>)],
        if_unreadable: Differs<'_>,
    ) -> Result<Vec<&'a (DriveBlock, Expected<'b>)>, Fault> {
        let mut found = vec![0; run.len() * BLOCK_SIZE];
        match self.drive.read(self.device.lba(run[0].0), &mut found) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Medium => {
                return self.differing_apart(run, if_unreadable);
            }
            Err(error) if is_local(&error) => return Ok(run.iter().collect()),
            Err(error) => return Err(self.device.fail_for(&error)),
        }
        let pairs = run.iter().zip(found.chunks(BLOCK_SIZE));
        let differing = pairs.filter(|((_, expected), block)| checksum(block) != expected.checksum);
        Ok(differing.map(|(block, _)| block).collect())
    }

    /// Like [`Self::differing`], block by block.
    fn differing_apart<'a, 'b>(
        &self,
        run: &'a [(DriveBlock, Expected<'b>)],
        if_unreadable: Differs<'_>,
    ) -> Result<Vec<&'a (DriveBlock, Expected<'b>)>, Fault> {
        let (mut differing, mut unreadable, mut found) = (Vec::new(), 0, [0; BLOCK_SIZE]);
        for block @ (at, expected) in run {
            let differs = match self.drive.read(self.device.lba(*at), &mut found) {
                Ok(()) => checksum(&found) != expected.checksum,
                Err(error) if error.kind() == ErrorKind::Medium && unreadable < MOST_UNREADABLE => {
                    unreadable += 1;
                    if_unreadable(expected)
                }
                Err(error) if is_local(&error) => return Ok(run.iter().collect()),
                Err(error) => return Err(self.device.fail_for(&error)),
            };
            differing.extend(differs.then_some(block));
        }
        Ok(differing)
    }

    /// Keeps these blocks from being read. What lies there instead may match their checksums.
    fn note_gone(&self, blocks: Range<DriveBlock>) {
        if self.cache.is_tolerant() && !blocks.is_empty() {
            self.cache.gone.lock().insert(blocks);
        }
    }

    /// Deals with a write that is gone for good.
    fn lost(&self, zone: Option<ZoneIndex>) -> Result<(), Fault> {
        let Some(zone) = zone.filter(|_| self.cache.is_tolerant()) else {
            return Err(self
                .device
                .fail("it lost writes that it had acknowledged; check its power and health"));
        };
        if self.cache.short_zones.lock().insert(zone) {
            self.device
                .note_error(format_args!("zone {} has lost appended blocks", zone.0));
        }
        Ok(())
    }
}

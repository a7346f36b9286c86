//! The audit, which finds out what a drive has lost from its cache.
//!
//! It stops all other commands, flushes, and compares everything that [`Unflushed`] remembers with
//! the drive. Then it makes the loss good, records it, or drops the member.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use zbc_sys::{ErrorKind, ZoneOp};

use super::unflushed::{Expected, Unflushed};
use super::{Fault, Member};
use crate::base::units::{BLOCK_SIZE, DriveBlock, ZoneIndex, checksum};

/// The most blocks that an audit reads back at once.
const AUDIT_BLOCKS: usize = 256;
/// The most unreadable blocks among those that are taken for bad sectors, and not for lost writes.
const MOST_UNREADABLE: usize = 8;
/// How often lost writes are made again before the drive is given up.
pub(super) const MENDING_ROUNDS: usize = 4;

/// Whether a block counts as not holding what it should.
type Differs<'a> = &'a dyn Fn(&Expected<'_>) -> bool;

impl Member {
    /// Audits the drive if it has stumbled since the last audit.
    pub(super) fn heed_warnings(&self) -> Result<(), Fault> {
        let unheeded = || self.disk.drive.trouble().cache_warnings != self.heeded.load(Acquire);
        if !unheeded() {
            return Ok(());
        }
        let _alone = self.gate.write();
        // Another thread may have seen to it meanwhile.
        if unheeded() {
            self.audit_alone()
        } else {
            self.check()
        }
    }

    /// Finds out what the drive has lost, and makes that good, records it or drops the member.
    pub(super) fn audit(&self) -> Result<(), Fault> {
        let _alone = self.gate.write();
        self.audit_alone()
    }

    #[cold]
    fn audit_alone(&self) -> Result<(), Fault> {
        let outcome = self.check().and_then(|()| self.settle_cache());
        let trouble = self.disk.drive.trouble();
        let new = trouble.errors - self.errors_counted.swap(trouble.errors, Relaxed);
        if new > 0 {
            let (name, deferred) = (&self.disk.name, trouble.deferred_errors);
            self.count_errors(new);
            log::info!(
                "{name}: {new} command(s) had to be sent again; it has reported {deferred} deferred error(s) so far"
            );
        }
        // After a failure every thread must come this way, so that none relies on what it read.
        outcome.inspect(|()| self.heeded.store(trouble.cache_warnings, Release))
    }

    fn settle_cache(&self) -> Result<(), Fault> {
        let mut unflushed = self.unflushed.lock();
        if unflushed.is_empty() {
            return self.audit_failed_writes(&unflushed);
        }
        let was_cut = self.sentinel_stands() == Some(false);
        for round in 0..MENDING_ROUNDS {
            // Whoever only reads the array must leave the zones as they are.
            if unflushed.has_records() {
                self.post_sentinel();
            }
            // Whatever is found after this is durable, however the drive stumbles meanwhile.
            self.disk
                .drive
                .flush()
                .map_err(|error| self.fail_for(&error))?;
            if unflushed.may_have_lost_unknown(self.losses_reported()) && !self.is_tolerant() {
                return Err(self.fail("it was reset, and may have lost cached writes"));
            }
            // A bad sector is mended once if that is possible. Otherwise it is left to parity like
            // any other, unless it may hide a lost write and one day give the old data.
            let if_unreadable = |expected: &Expected<'_>| match expected.copy {
                Some(_) => round == 0,
                None => was_cut || (expected.zone.is_some() && self.is_tolerant()),
            };
            let mended =
                self.audit_pointers(&unflushed)? + self.audit_blocks(&unflushed, &if_unreadable)?;
            self.audit_failed_writes(&unflushed)?;
            if mended == 0 {
                unflushed.clear();
                return Ok(());
            }
            self.mendings.fetch_add(1, Release);
            self.note_error(format_args!("{mended} lost write(s) were made again"));
        }
        Err(self.fail("it keeps losing cached writes; check its power"))
    }

    /// Tells how many resets had to be sent again.
    fn audit_pointers(&self, unflushed: &Unflushed) -> Result<usize, Fault> {
        let (zones, pointers): (Vec<_>, Vec<_>) = unflushed.pointers().into_iter().unzip();
        let mut mended = 0;
        for ((&zone, pointer), found) in zones.iter().zip(pointers).zip(self.report(&zones)?) {
            let may_be_further = pointer.may_be_further || !self.enforces_pointers();
            match self.offset_in(zone, &found) {
                Some(offset) if offset == pointer.offset => {}
                Some(offset) if offset > pointer.offset && may_be_further => {}
                None if pointer.offset == 0 => {}
                Some(_) if pointer.offset == 0 => {
                    let reset = self.disk.drive.zone_op(ZoneOp::Reset, self.target(zone));
                    reset.map_err(|error| self.fail_for(&error))?;
                    mended += 1;
                }
                _ => self.lost(Some(zone))?,
            }
        }
        Ok(mended)
    }

    /// Deals with the writes that the drive has owned up to. Their zone's pointer has moved on
    /// regardless, so only those with checksums have been seen to.
    fn audit_failed_writes(&self, unflushed: &Unflushed) -> Result<(), Fault> {
        for place in self.disk.drive.take_failed_writes() {
            let Some(block) = place.map(|lba| DriveBlock(lba.0 / self.geometry.sectors)) else {
                let mut appended = unflushed.pointers();
                appended.retain(|(_, pointer)| pointer.offset > 0 && self.enforces_pointers());
                appended
                    .iter()
                    .try_for_each(|&(zone, _)| self.lost(Some(zone)))?;
                continue;
            };
            let zone = self
                .zone_at(block)
                .filter(|&zone| block >= self.zone_start(zone));
            let pointer = zone.and_then(|zone| Some((zone, unflushed.pointer(zone)?)));
            let harmless = match pointer.filter(|_| self.enforces_pointers()) {
                // The zone has been reset since.
                Some((zone, pointer)) => block >= self.zone_start(zone) + pointer.offset,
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
            *one + 1 == *next && a.zone == b.zone && next.0 != self.geometry.conventional
        });
        let mut mended = 0;
        for run in runs.flat_map(|run| run.chunks(AUDIT_BLOCKS)) {
            for &(at, expected) in self.differing(run, if_unreadable)? {
                if let Some(copy) = expected.copy {
                    let written = self.disk.drive.write(self.lba(at), copy);
                    written.map_err(|error| self.fail_for(&error))?;
                    mended += 1;
                } else {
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
        match self.disk.drive.read(self.lba(run[0].0), &mut found) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Medium => {
                return self.differing_apart(run, if_unreadable);
            }
            Err(error) if super::read::is_local(&error) => return Ok(run.iter().collect()),
            Err(error) => return Err(self.fail_for(&error)),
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
            let differs = match self.disk.drive.read(self.lba(*at), &mut found) {
                Ok(()) => checksum(&found) != expected.checksum,
                Err(error) if error.kind() == ErrorKind::Medium && unreadable < MOST_UNREADABLE => {
                    unreadable += 1;
                    if_unreadable(expected)
                }
                Err(error) if super::read::is_local(&error) => return Ok(run.iter().collect()),
                Err(error) => return Err(self.fail_for(&error)),
            };
            differing.extend(differs.then_some(block));
        }
        Ok(differing)
    }

    /// Deals with a write that is gone for good.
    fn lost(&self, zone: Option<ZoneIndex>) -> Result<(), Fault> {
        let Some(zone) = zone.filter(|_| self.is_tolerant()) else {
            return Err(
                self.fail("it lost writes that it had acknowledged; check its power and health")
            );
        };
        if self.short_zones.lock().insert(zone) {
            self.note_error(format_args!("zone {} has lost appended blocks", zone.0));
        }
        Ok(())
    }
}

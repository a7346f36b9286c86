//! Flushing, and finding out whether the drive has lost cached writes.
//!
//! A drive's word is no guide to that. A reset that it reports has most often cost nothing, and a
//! loss of power may be reported to another program or not at all. So every flush compares the
//! write pointers with what was appended, and for other changes looks at the sentinel
//! (`sentinel.rs`). Neither takes a seek. Any discrepancy, reset, link error or deferred error leads
//! to an audit (`audit.rs`).

use std::sync::atomic::Ordering::Relaxed;

use zbc_sys::{Zone, ZoneCondition};

use super::{Fault, Member};
use crate::base::units::ZoneIndex;

/// Zones this close together are asked for in one report, which then fits 4 KiB.
const REPORT_SPAN: u64 = 63;

/// What an engine that checks its own data calls.
impl Member {
    /// From now on a zone that has lost appended blocks no longer drops the member, but is kept for
    /// [`Self::take_short_zones`]. Writes to conventional space are made again if they are lost, up
    /// to 4 MiB between two flushes; the loss of more than that still drops the member.
    pub fn tolerate_short_zones(&self) {
        self.tolerant.store(true, Relaxed);
    }

    /// The zones that were found to lack appended blocks, each given once, and not if it has been
    /// reset since. Any command may find some, and a flush has found all that concern it by the time
    /// that it returns. On an ordinary disk the missing blocks may lie anywhere in the zone.
    pub fn take_short_zones(&self) -> Vec<ZoneIndex> {
        let zones = std::mem::take(&mut *self.short_zones.lock());
        zones.into_iter().collect()
    }

    /// How many blocks into a zone its write pointer stands; all of them if it is full. `None` on an
    /// ordinary disk, and for a zone that is read-only or offline.
    pub fn write_pointer(&self, zone: ZoneIndex) -> Result<Option<u64>, Fault> {
        if self.geometry.sequential(zone).is_none() {
            return self.check().map(|()| None);
        }
        let found = self.command(|| self.report(&[zone]))??;
        Ok(self.offset_in(zone, &found[0]))
    }
}

impl Member {
    /// Says that a process before this one may have left writes in the drive's cache.
    pub fn assume_unflushed(&self) {
        self.unflushed.lock().wrote_unknown(self.losses_reported());
    }

    /// How often the drive has reported something that may have cost cached writes.
    pub(super) fn losses_reported(&self) -> u64 {
        self.disk.drive.resets_seen() + self.disk.drive.trouble().deferred_errors
    }

    /// Makes every write durable that has completed by now. Other commands may run beside it.
    pub fn flush(&self) -> Result<(), Fault> {
        let Some(covers) = self.unflushed.lock().begin_flush() else {
            return self.check();
        };
        let all_is_there = self.command(|| {
            self.disk
                .drive
                .flush()
                .map_err(|error| self.fail_for(&error))?;
            self.zones_agree()
        })??;
        if !all_is_there {
            self.audit()?;
        }
        self.unflushed.lock().end_flush(covers);
        self.check()
    }

    /// The quick comparison. Appends and resets may run beside it.
    fn zones_agree(&self) -> Result<bool, Fault> {
        let (moved, needs_sentinel) = {
            let unflushed = self.unflushed.lock();
            let needs_sentinel = self.needs_sentinel() && unflushed.outruns_pointers();
            (unflushed.moved_pointers(), needs_sentinel)
        };
        let sentinel = self.sentinel.lock().filter(|_| needs_sentinel);
        let mut zones: Vec<_> = (moved.iter().map(|&(zone, _)| zone))
            .chain(sentinel)
            .collect();
        zones.sort_unstable();
        zones.dedup();
        let found = self.report(&zones)?;
        let found = |zone| &found[zones.partition_point(|&other| other < zone)];

        let unflushed = self.unflushed.lock();
        let is_short = moved.iter().any(|&(zone, pointer)| {
            let same_life = (unflushed.pointer(zone)).is_some_and(|now| now.reset == pointer.reset);
            let offset = self.offset_in(zone, found(zone));
            // A zone that has failed has no pointer. Reading it will show what is left.
            same_life && offset.map_or(self.is_tolerant(), |offset| offset < pointer.offset)
        });
        let stands = |zone| found(zone).condition == ZoneCondition::ExplicitOpen;
        Ok(!is_short && (!needs_sentinel || sentinel.is_some_and(stands)))
    }

    /// The drive's report of these zones, which are in order.
    pub(super) fn report(&self, mut zones: &[ZoneIndex]) -> Result<Vec<Zone>, Fault> {
        let mut found = Vec::with_capacity(zones.len());
        while let Some(&first) = zones.first() {
            let near;
            (near, zones) = zones.split_at(zones.partition_point(|&z| z - first < REPORT_SPAN));
            let count = (near[near.len() - 1] - first) as usize + 1;
            let batch = self
                .disk
                .drive
                .zones(self.lba(self.free_track(first)), count);
            let batch = batch.map_err(|error| self.fail_for(&error))?;
            for &zone in near {
                let start = self.lba(self.free_track(zone));
                let reported = batch.get((zone - first) as usize);
                let reported = reported.filter(|reported| reported.start == start);
                found.push(*reported.ok_or_else(|| self.fail("its zones have moved"))?);
            }
        }
        Ok(found)
    }

    /// How many blocks of a zone are written, going by its report.
    pub(super) fn offset_in(&self, zone: ZoneIndex, reported: &Zone) -> Option<u64> {
        let full = (reported.condition == ZoneCondition::Full).then(|| reported.end());
        let block = reported.write_pointer.or(full)?.0 / self.geometry.sectors;
        Some(block.saturating_sub(self.zone_start(zone).0))
    }
}

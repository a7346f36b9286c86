//! Flushing, and finding out whether the drive has lost cached writes.
//!
//! A drive's word is no guide to that. A reset that it reports has most often cost nothing, and a
//! loss of power may be reported to another program or not at all. So every flush compares the
//! write pointers with what was appended, and for other changes looks at the sentinel
//! (`sentinel.rs`). Neither takes a seek. Any discrepancy, reset, link error or deferred error leads
//! to an audit (`audit.rs`).

mod audit;
mod sentinel;
mod unflushed;

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use rangemap::RangeSet;
use zbc_sys::ZoneCondition;

use super::Fault;
use super::device::Device;
use crate::base::executor::SENT_COMMAND;
use crate::base::threads::{Mutex, RwLock};
use crate::base::traffic::Kind;
use crate::base::units::{Address, BLOCK_SIZE, DriveBlock, Unit, ZoneIndex, each};
use audit::Audit;
use sentinel::Sentinel;
use unflushed::{Unflushed, Written};

pub(super) use audit::REWRITE_ROUNDS;

/// Every command to a member's drive goes through this.
///
/// Its locks are taken in the order of its fields, and before those of the device.
#[derive(Debug)]
pub(crate) struct CacheTracker {
    device: Arc<Device>,
    /// Commands share this, and an audit holds it alone.
    gate: RwLock<()>,
    pub(super) unflushed: Mutex<Unflushed>,
    pub(super) sentinel: Sentinel,
    pub(super) short_zones: Mutex<BTreeSet<ZoneIndex>>,
    /// Blocks that the drive has lost, and may yet read without an error. Held for no call.
    gone: parking_lot::Mutex<RangeSet<DriveBlock>>,
    /// The drive's count of cache warnings at the last audit.
    audited: AtomicU64,
    /// How many of the drive's own count of errors have gone into the member's.
    errors_counted: AtomicU64,
    /// How often an audit has made lost writes again.
    pub(super) rewrites: AtomicU64,
    /// Whether the engine deals with zones that have lost appended blocks.
    tolerant: AtomicBool,
}

impl CacheTracker {
    pub(super) fn new(device: &Arc<Device>) -> Self {
        let trouble = device.disk.drive.trouble();
        Self {
            device: device.clone(),
            gate: RwLock::default(),
            unflushed: Mutex::default(),
            sentinel: Sentinel::new(device),
            short_zones: Mutex::default(),
            gone: <_>::default(),
            audited: trouble.cache_warnings.into(),
            errors_counted: trouble.errors.into(),
            rewrites: 0.into(),
            tolerant: false.into(),
        }
    }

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

    /// Says that a process before this one may have left writes in the drive's cache.
    pub fn assume_unflushed(&self) {
        self.unflushed.lock().wrote_unknown(self.losses_reported());
    }

    /// How often the drive has reported something that may have cost cached writes.
    pub(super) fn losses_reported(&self) -> u64 {
        self.device.disk.drive.resets_seen() + self.device.disk.drive.trouble().deferred_errors
    }

    /// Makes every write durable that has completed by now. Other commands may run beside it.
    pub fn flush(&self) -> Result<(), Fault> {
        let Some(covers) = self.unflushed.lock().begin_flush() else {
            return self.device.check();
        };
        let all_is_there = self.command(|| {
            let flushed = self
                .device
                .meter
                .measure(Kind::Flush, 0, || self.device.disk.drive.flush());
            flushed.map_err(|error| self.device.fail_for(&error))?;
            self.zones_agree()
        })??;
        if !all_is_there {
            self.audit()?;
        }
        self.unflushed.lock().end_flush(covers);
        self.device.check()
    }

    /// The quick comparison. Appends and resets may run beside it.
    fn zones_agree(&self) -> Result<bool, Fault> {
        let (moved, needs_sentinel) = {
            let unflushed = self.unflushed.lock();
            let needs_sentinel = self.sentinel.is_needed && unflushed.outruns_pointers();
            (unflushed.moved_pointers(), needs_sentinel)
        };
        let sentinel = self.sentinel.zone.lock().filter(|_| needs_sentinel);
        let mut zones: Vec<_> = (moved.iter().map(|&(zone, _)| zone))
            .chain(sentinel)
            .collect();
        zones.sort_unstable();
        zones.dedup();
        let found = self.device.report(&zones)?;
        let found = |zone| &found[zones.partition_point(|&other| other < zone)];

        let unflushed = self.unflushed.lock();
        let is_short = moved.iter().any(|&(zone, pointer)| {
            let same_life = (unflushed.pointer(zone)).is_some_and(|now| now.reset == pointer.reset);
            let offset = self.device.offset_in(zone, found(zone));
            // A zone that has failed has no pointer. Reading it will show what is left.
            same_life && offset.map_or(self.is_tolerant(), |offset| offset < pointer.offset)
        });
        let stands = |zone| found(zone).condition == ZoneCondition::ExplicitOpen;
        Ok(!is_short && (!needs_sentinel || sentinel.is_some_and(stands)))
    }

    /// Runs commands on the drive, which retries them as the kernel would. If the drive stumbles
    /// meanwhile, its cache is audited before the caller can rely on the outcome. Calls do not nest.
    pub(super) fn command<T>(&self, send: impl FnOnce() -> T) -> Result<T, Fault> {
        self.transfer(send, |_| None)
    }

    /// Like [`Self::command`]. `moved` tells from the outcome how many bytes were read or written.
    pub(super) fn transfer<T>(
        &self,
        send: impl FnOnce() -> T,
        moved: impl FnOnce(&T) -> Option<usize>,
    ) -> Result<T, Fault> {
        self.device.check()?;
        SENT_COMMAND.set(true);
        let begun = self.unflushed.lock().begin_command();
        let outcome = {
            let _shared = self.gate.read();
            // Where payloads are elided, a command's time says nothing of the drive.
            self.device.check().map(|()| match self.device.unit {
                Unit::REAL => self.device.health.timed(send, moved),
                _ => send(),
            })
        };
        let audited = self.audit_if_warned();
        self.unflushed.lock().end_command(begun);
        audited.and(self.device.check()).and(outcome)
    }

    pub(super) fn is_tolerant(&self) -> bool {
        self.tolerant.load(Relaxed)
    }

    /// Those of some blocks that an audit has found lost, and that have not been written since.
    pub(super) fn gone_among(&self, blocks: &Range<DriveBlock>) -> Vec<DriveBlock> {
        let gone = self.gone.lock();
        let all = gone.overlapping(blocks).cloned().flat_map(each);
        all.filter(|block| blocks.contains(block)).collect()
    }

    fn note_written(&self, blocks: Range<DriveBlock>) {
        if !blocks.is_empty() {
            self.gone.lock().remove(blocks.clone());
        }
        self.device.known_bad.lock().forget(blocks);
    }

    pub(super) fn remember(&self, unit: Unit, at: DriveBlock, data: &[u8], copy: bool) {
        self.note_written(at.span(unit.blocks(data)));
        if unit == Unit::REAL {
            let written = Written::new(at, None, data);
            self.unflushed.lock().wrote(written, copy.then_some(data));
        } else {
            self.unflushed.lock().wrote_unknown(self.losses_reported());
        }
    }

    pub(super) fn remember_append(&self, unit: Unit, zone: ZoneIndex, offset: u64, payload: &[u8]) {
        let at = self.device.zone_start(zone) + offset;
        if self.device.unit != Unit::REAL {
            return self.remember(unit, at, payload, false);
        }
        self.note_written(at.span(Unit::REAL.blocks(payload)));
        // If a reset is lost, the zone's old pointer may happen to be the expected one. Its old
        // blocks are not; and an engine that checks its data never writes the same block twice.
        let zones = self.device.geometry.sequential(zone);
        let summed = if zones.is_none() || !self.device.enforces_pointers() {
            payload
        } else if !self.unflushed.lock().has_cached_reset(zone) {
            &[]
        } else if self.is_tolerant() {
            &payload[..if offset == 0 {
                payload.len().min(BLOCK_SIZE)
            } else {
                0
            }]
        } else {
            payload
        };
        let written = (!summed.is_empty()).then(|| Written::new(at, Some(zone), summed));
        let mut unflushed = self.unflushed.lock();
        if let Some(written) = written {
            unflushed.wrote(written, None);
        }
        if zones.is_some() {
            unflushed.appended(zone, offset + Unit::REAL.blocks(payload));
        }
    }

    /// Call after a read. Had it met a lost write, parity would be computed from old data. An engine
    /// that checks its own data needs no such care.
    pub(super) fn vouch_for_read(&self, blocks: &Range<DriveBlock>) -> Result<(), Fault> {
        let zone = self.device.zone_at(blocks.start);
        let is_exposed = self.sentinel.is_needed && !self.is_tolerant();
        if is_exposed
            && self.unflushed.lock().concerns(blocks, zone)
            && self.command(|| self.sentinel.stands())? != Some(true)
        {
            self.audit()?;
        }
        self.device.check()
    }

    /// Call before a zone is filled or reset.
    pub(super) fn move_sentinel(&self, zone: ZoneIndex) -> Result<(), Fault> {
        if *self.sentinel.zone.lock() != Some(zone) {
            return Ok(());
        }
        self.command(|| {
            let mut sentinel = self.sentinel.zone.lock();
            if *sentinel == Some(zone) {
                *sentinel = self.sentinel.hand_over(zone).unwrap_or_default();
            }
        })
    }

    /// Finds out what the drive has lost, and makes that good, records it or drops the member.
    pub(super) fn audit(&self) -> Result<(), Fault> {
        let _alone = self.gate.write();
        self.audit_alone()
    }

    /// Audits the drive if it has stumbled since the last audit.
    fn audit_if_warned(&self) -> Result<(), Fault> {
        let is_unaudited =
            || self.device.disk.drive.trouble().cache_warnings != self.audited.load(Acquire);
        if !is_unaudited() {
            return Ok(());
        }
        let _alone = self.gate.write();
        // Another thread may have seen to it meanwhile.
        if is_unaudited() {
            self.audit_alone()
        } else {
            self.device.check()
        }
    }

    #[cold]
    fn audit_alone(&self) -> Result<(), Fault> {
        let (cache, device, drive) = (self, &*self.device, &self.device.disk.drive);
        let audit = Audit {
            cache,
            device,
            drive,
        };
        let outcome = device.check().and_then(|()| audit.run());
        let trouble = drive.trouble();
        let new = trouble.errors - self.errors_counted.swap(trouble.errors, Relaxed);
        if new > 0 {
            let (name, deferred) = (&self.device.disk.name, trouble.deferred_errors);
            self.device.count_errors(new);
            log::info!(
                "{name}: {new} command(s) had to be sent again; it has reported {deferred} deferred error(s) so far"
            );
        }
        // After a failure every thread must come this way, so that none relies on what it read.
        outcome.inspect(|()| self.audited.store(trouble.cache_warnings, Release))
    }
}

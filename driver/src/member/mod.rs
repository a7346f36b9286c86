//! A drive as the engines see it: 4 KiB blocks, numbered zones, and two kinds of trouble.
//!
//! A block that cannot be read is reported and the member carries on. Anything else that a retry
//! does not cure drops the member for good. Any number of threads may use a member at once.

mod alarms;
mod cache;
mod checkup;
mod device;
mod features;
mod geometry;
mod health;
pub(crate) mod lineage;
mod membership;
pub(crate) mod notes;
mod outline;
mod peers;
mod read;
mod replacement;
mod set;
mod successor;
pub(crate) mod superblock;
#[cfg(test)]
mod tests;
mod write;

use std::fmt::Debug;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use serde::{Deserialize, Serialize};
use zbc_sys::Drive;

use super::base::stats::Counters;
use super::base::threads::Mutex;
use super::base::traffic::Kind;
use super::base::units::{Unit, ZoneIndex};
use cache::CacheTracker;
use checkup::Checkups;
use device::Device;

pub(crate) use geometry::{Footprint, Geometry};
pub(crate) use membership::record_of;
pub(crate) use outline::{MAX_MEMBERS, MAX_SLOTS, Outline};
pub(crate) use read::{BadBlocks, Read};
pub(crate) use replacement::{Replacement, ReplacementNote};
pub(crate) use set::Members;
pub(crate) use successor::{Copied, Successor, UsedSpace};
pub(crate) use write::BadZone;

/// The rebuild cursor of a member that holds all it should.
pub(crate) const WHOLE: u64 = u64::MAX;

/// A drive, with the name that messages call it by.
#[derive(Clone, Debug)]
pub struct Disk {
    pub(crate) name: String,
    pub(crate) drive: Drive,
}

impl Disk {
    /// Names a drive. The caller makes sure that nothing else writes to it.
    pub fn new(name: impl Into<String>, drive: Drive) -> Self {
        let (name, drive) = (name.into(), drive.persistent());
        Self { name, drive }
    }

    /// The name given to [`Disk::new`].
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The drive given to [`Disk::new`], made [persistent](Drive::persistent).
    pub fn drive(&self) -> &Drive {
        &self.drive
    }
}

impl AsRef<Self> for Disk {
    fn as_ref(&self) -> &Self {
        self
    }
}

/// Drawn at random each time that a drive joins an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MemberId(pub u64);

impl MemberId {
    pub fn random() -> Self {
        Self(crate::base::random_id())
    }
}

/// The member has been dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fault;

/// A [`Device`], and the commands that engines send it.
///
/// A successor's locks come before those of the cache tracker. `successor` and `checkups` are held
/// for no call.
#[derive(Debug)]
pub(crate) struct Member {
    device: Arc<Device>,
    pub cache: CacheTracker,
    id: MemberId,
    pub counters: Arc<Counters>,
    /// Whether a copy of its superblock was found damaged, and has not been written since.
    pub has_damaged_superblock: AtomicBool,
    /// How much of a rebuild is durable, and so may go into the superblocks.
    recorded: AtomicU64,
    /// How many of its errors a scrub has followed.
    scrubbed: AtomicU64,
    /// The drive that it is being copied to.
    successor: Mutex<Option<Arc<Successor>>>,
    checkups: Mutex<Checkups>,
}

impl Deref for Member {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

impl Member {
    pub fn new(
        drive: (Disk, Geometry),
        id: MemberId,
        footprint: Footprint,
        unit: Unit,
        counters: Arc<Counters>,
    ) -> Self {
        let device = Arc::new(Device::new(drive, footprint, unit));
        Self {
            cache: CacheTracker::new(&device),
            device,
            id,
            counters,
            has_damaged_superblock: false.into(),
            recorded: WHOLE.into(),
            scrubbed: 0.into(),
            successor: Mutex::default(),
            checkups: Mutex::default(),
        }
    }

    /// For a member that is only measured, and so need not watch its drive's power.
    pub fn forgo_sentinel(&mut self) {
        self.cache.sentinel.is_needed = false;
    }

    pub fn id(&self) -> MemberId {
        self.id
    }

    /// Counts and times a read or write.
    fn metered<T>(&self, kind: Kind, bytes: usize, send: impl FnOnce() -> T) -> T {
        self.counters.work_meter().count(bytes as u64);
        self.meter.measure(kind, bytes as u64, send)
    }

    /// Sets the rebuild cursor to a position before which all is durable.
    pub fn record_rebuilt(&self, cursor: u64) {
        self.rebuilt.store(cursor, Relaxed);
        self.recorded.store(cursor, Relaxed);
    }

    /// Drops the member if its drive does not answer. A drive that sleeps is not woken.
    pub fn probe(&self) {
        if let Ok(Err(error)) = self.cache.command(|| self.disk.drive.ping()) {
            self.fail_for(&error);
        }
    }

    /// Spins the drive up, and waits for that. One that refuses starts with its next command.
    pub fn spin_up(&self) {
        if let Ok(Err(error)) = self.cache.command(|| self.disk.drive.start()) {
            log::info!("{} does not spin up: {error}", self.disk.name);
        }
        self.health.note_start();
    }

    /// See [`CacheTracker::flush`].
    pub fn flush(&self) -> Result<(), Fault> {
        self.cache.flush()
    }

    /// How many blocks into a zone its write pointer stands; all of them if it is full. `None` on an
    /// ordinary disk, and for a zone that is read-only or offline.
    pub fn write_pointer(&self, zone: ZoneIndex) -> Result<Option<u64>, Fault> {
        if self.geometry.sequential(zone).is_none() {
            return self.check().map(|()| None);
        }
        let found = self.cache.command(|| self.report(&[zone]))??;
        Ok(self.offset_in(zone, &found[0]))
    }

    pub fn successor(&self) -> Option<Arc<Successor>> {
        self.successor.lock().clone()
    }

    pub fn end_copy(&self) {
        *self.successor.lock() = None;
    }

    /// Whether this member gives blocks as bad that its successor holds as zeros. An engine without
    /// checksums must then record those that it cannot restore.
    pub fn has_holes(&self) -> bool {
        self.successor().is_some_and(|it| it.has_holes())
    }

    /// Begins to copy this member to one with empty zones. Nothing may be writing meanwhile.
    pub fn begin_copy(&self, member: Arc<Self>, used_space: UsedSpace) -> Result<(), Fault> {
        let successor = Successor::new(self, member, used_space)?;
        *self.successor.lock() = Some(Arc::new(successor));
        Ok(())
    }
}

//! A drive as the engines see it: 4 KiB blocks, numbered zones, and two kinds of trouble.
//!
//! A block that cannot be read is reported and the member carries on. Anything else that a retry
//! does not cure drops the member for good. Any number of threads may use a member at once.

#[path = "cache/audit.rs"]
mod audit;
#[path = "cache/mod.rs"]
mod flush;
mod geometry;
mod health;
pub(crate) mod lineage;
pub(crate) mod notes;
mod outline;
mod read;
mod roster;
#[path = "cache/sentinel.rs"]
mod sentinel;
mod set;
mod successor;
pub(crate) mod superblock;
#[cfg(test)]
mod tests;
#[path = "cache/unflushed.rs"]
mod unflushed;
mod write;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use zbc_sys::{Drive, Lba, SenseCode, TransportError};

pub(crate) use geometry::{Footprint, Geometry};
pub(crate) use outline::{MAX_MEMBERS, MAX_SLOTS, Outline};
pub(crate) use read::{BadBlocks, Read};
pub(crate) use roster::seat_of;
pub(crate) use set::Members;
pub(crate) use successor::{Holdings, Successor};
pub(crate) use write::BadZone;

use crate::base::executor::SENT_COMMAND;
use crate::base::stats::Counters;
use crate::base::threads::{Mutex, RwLock};
use crate::base::units::{DriveBlock, Unit, ZoneIndex};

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

/// Drawn at random each time that a drive joins an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MemberId(pub u64);

/// The member has been dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fault;

#[derive(Debug)]
pub(crate) struct Member {
    pub disk: Disk,
    pub geometry: Geometry,
    id: MemberId,
    footprint: Footprint,
    unit: Unit,
    /// Whether it is only measured, and so need not watch its drive's power.
    pub is_simulated: bool,
    pub counters: Arc<Counters>,
    failure: OnceLock<String>,
    dismissed: AtomicBool,
    /// Whether it was dropped only because the storage under it has filled up.
    is_starved: AtomicBool,
    pub errors: AtomicU64,
    health: Mutex<health::Health>,
    /// Set once it has ailed, so that reads of the others need not look at their health.
    may_ail: AtomicBool,
    /// Whether a copy of its superblock was found damaged, and has not been written since.
    pub has_damaged_superblock: AtomicBool,
    /// How far a rebuild has come, in the engine's own measure, or [`WHOLE`].
    pub rebuilt: AtomicU64,
    /// How much of that is durable, and so may go into the superblocks.
    recorded: AtomicU64,
    /// Commands share this, and an audit of the drive's cache holds it alone.
    gate: RwLock<()>,
    unflushed: Mutex<unflushed::Unflushed>,
    /// The zone that is kept open to show a loss of power.
    sentinel: Mutex<Option<ZoneIndex>>,
    /// The drive's count of cache warnings at the last audit.
    heeded: AtomicU64,
    /// How many of the drive's own count of errors have gone into `errors`.
    errors_counted: AtomicU64,
    /// How often an audit has made lost writes again.
    mendings: AtomicU64,
    /// Whether the engine deals with zones that have lost appended blocks.
    tolerant: AtomicBool,
    short_zones: Mutex<BTreeSet<ZoneIndex>>,
    peers: Mutex<read::Peers>,
    ailments: Mutex<read::Ailments>,
    /// The drive that it is being copied to.
    successor: Mutex<Option<Arc<Successor>>>,
}

impl Member {
    pub fn new(
        (disk, geometry): (Disk, Geometry),
        id: MemberId,
        footprint: Footprint,
        unit: Unit,
        counters: Arc<Counters>,
    ) -> Self {
        let trouble = disk.drive.trouble();
        Self {
            disk,
            geometry,
            id,
            footprint,
            unit,
            is_simulated: unit != Unit::REAL,
            counters,
            failure: OnceLock::new(),
            dismissed: false.into(),
            is_starved: false.into(),
            errors: 0.into(),
            health: Mutex::default(),
            may_ail: false.into(),
            has_damaged_superblock: false.into(),
            rebuilt: WHOLE.into(),
            recorded: WHOLE.into(),
            gate: RwLock::default(),
            unflushed: Mutex::default(),
            sentinel: Mutex::default(),
            heeded: trouble.cache_warnings.into(),
            errors_counted: trouble.errors.into(),
            mendings: 0.into(),
            tolerant: false.into(),
            short_zones: Mutex::default(),
            peers: Mutex::default(),
            ailments: Mutex::default(),
            successor: Mutex::default(),
        }
    }

    pub fn id(&self) -> MemberId {
        self.id
    }

    pub fn unit(&self) -> Unit {
        self.unit
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Whether a rebuild, if there is one, has passed this position.
    pub fn has_rebuilt(&self, position: u64) -> bool {
        position < self.rebuilt.load(Relaxed)
    }

    /// Sets the rebuild cursor to a position before which all is durable.
    pub fn record_rebuilt(&self, cursor: u64) {
        self.rebuilt.store(cursor, Relaxed);
        self.recorded.store(cursor, Relaxed);
    }

    pub fn is_whole(&self) -> bool {
        self.has_rebuilt(WHOLE - 1)
    }

    /// Drops the member.
    pub fn fail(&self, cause: impl Display) -> Fault {
        if self.failure.set(cause.to_string()).is_ok() {
            log::warn!("{} is dropped: {cause}", self.disk.name);
        }
        Fault
    }

    /// Drops the member for a reason that will not pass, so that it is not taken back unasked.
    pub fn dismiss(&self, cause: impl Display) {
        self.dismissed.store(true, Relaxed);
        self.fail(cause);
    }

    pub fn is_dismissed(&self) -> bool {
        self.dismissed.load(Relaxed)
    }

    /// Drops the member for a command that no retry has cured.
    fn fail_for(&self, error: &zbc_sys::Error) -> Fault {
        if !is_lack_of_space(error) {
            return self.fail(error);
        }
        // One that is being rebuilt has nothing to lose by going stale.
        if self.is_whole() && self.failure().is_none() {
            self.is_starved.store(true, SeqCst);
        }
        self.fail(format_args!("the storage under it is full: {error}"))
    }

    /// Drops the member if its drive does not answer. A drive that sleeps is not woken.
    pub fn probe(&self) {
        if let Ok(Err(error)) = self.command(|| self.disk.drive.ping()) {
            self.fail_for(&error);
        }
    }

    /// Counts and logs trouble that the member survives.
    pub fn note_error(&self, cause: impl Display) {
        self.note_errors(1, cause);
    }

    fn note_errors(&self, count: u64, cause: impl Display) {
        log::info!("{}: {cause}", self.disk.name);
        self.count_errors(count);
    }

    /// The first block of a zone that ordinary writes reach.
    pub fn zone_start(&self, zone: ZoneIndex) -> DriveBlock {
        self.free_track(zone)
            + self
                .geometry
                .sequential(zone)
                .map_or(0, |zones| zones.free_track)
    }

    pub fn free_track(&self, zone: ZoneIndex) -> DriveBlock {
        self.geometry.band_start(&self.footprint, zone)
    }

    fn lba(&self, block: DriveBlock) -> Lba {
        Lba(block.0 * self.geometry.sectors)
    }

    /// Stops the drive until its next command. A drive that will not stop is left running.
    pub fn spin_down(&self) {
        if let Err(error) = self.disk.drive.standby() {
            log::info!("{} does not spin down: {error}", self.disk.name);
        }
        self.note_rest();
    }

    /// Fails if the member has been dropped.
    fn check(&self) -> Result<(), Fault> {
        self.failure().map_or(Ok(()), |_| Err(Fault))
    }

    /// Runs commands on the drive, which retries them as the kernel would. If the drive stumbles
    /// meanwhile, its cache is audited before the caller can rely on the outcome. Calls do not nest.
    fn command<T>(&self, send: impl FnOnce() -> T) -> Result<T, Fault> {
        self.transfer(send, |_| None)
    }

    /// Like [`Self::command`]. `moved` tells from the outcome how many bytes were read or written.
    fn transfer<T>(
        &self,
        send: impl FnOnce() -> T,
        moved: impl FnOnce(&T) -> Option<usize>,
    ) -> Result<T, Fault> {
        self.check()?;
        SENT_COMMAND.set(true);
        let begun = self.unflushed.lock().begin_command();
        let outcome = {
            let _shared = self.gate.read();
            self.check().map(|()| self.timed(send, moved))
        };
        let heeded = self.heed_warnings();
        self.unflushed.lock().end_command(begun);
        heeded.and(self.check()).and(outcome)
    }
}

/// Whether a command failed because a sparse image or a thinly provisioned disk has no room left.
fn is_lack_of_space(error: &zbc_sys::Error) -> bool {
    const SPACE_ALLOCATION_FAILED: SenseCode = SenseCode::new(0x7, 0x27, 0x07);
    match error {
        zbc_sys::Error::Sense { sense, .. } => sense.code() == SPACE_ALLOCATION_FAILED,
        zbc_sys::Error::Transport {
            cause: TransportError::Io(error),
            ..
        } => matches!(
            error.kind(),
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
        ),
        _ => false,
    }
}

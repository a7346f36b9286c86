//! A member's drive: where its zones lie, and whether it has been dropped.

use std::fmt::{Debug, Display};
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use zbc_sys::{Drive, Lba, Model, SenseCode, TransportError, Zone, ZoneCondition, ZoneTarget};

use super::health::Health;
use super::read::KnownBad;
use super::{Disk, Fault, Footprint, Geometry, WHOLE};
use crate::base::threads::Mutex;
use crate::base::traffic::Meter;
use crate::base::units::{DriveBlock, Unit, ZoneIndex};

/// Zones this close together are asked for in one report, which then fits 4 KiB.
const REPORT_SPAN: u64 = 63;

#[derive(Debug)]
pub(crate) struct Device {
    pub disk: Disk,
    /// The same drive, with no retry of a timeout.
    pub(super) impatient: Drive,
    pub geometry: Geometry,
    pub health: Health,
    pub meter: Meter,
    pub errors: AtomicU64,
    /// How far a rebuild has come, in the engine's own measure, or [`WHOLE`].
    pub rebuilt: AtomicU64,
    pub(super) footprint: Footprint,
    pub(super) unit: Unit,
    pub(super) known_bad: Mutex<KnownBad>,
    failure: OnceLock<String>,
    dismissed: AtomicBool,
    /// Whether it was dropped only because the storage under it has filled up.
    pub(super) is_starved: AtomicBool,
}

impl Device {
    pub(super) fn new(
        (disk, geometry): (Disk, Geometry),
        footprint: Footprint,
        unit: Unit,
    ) -> Self {
        Self {
            health: Health::new(&disk.name),
            impatient: disk.drive.clone().impatient(),
            disk,
            geometry,
            meter: Meter::new(unit),
            errors: 0.into(),
            rebuilt: WHOLE.into(),
            footprint,
            unit,
            known_bad: Mutex::default(),
            failure: OnceLock::new(),
            dismissed: false.into(),
            is_starved: false.into(),
        }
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
    pub(super) fn fail_for(&self, error: &zbc_sys::Error) -> Fault {
        if !is_lack_of_space(error) {
            return self.fail(error);
        }
        // One that is being rebuilt has nothing to lose by going stale.
        if self.is_whole() && self.failure().is_none() {
            self.is_starved.store(true, SeqCst);
        }
        self.fail(format_args!("the storage under it is full: {error}"))
    }

    /// Counts and logs trouble that the member survives.
    pub fn note_error(&self, cause: impl Display) {
        self.note_errors(1, cause);
    }

    pub(super) fn note_errors(&self, count: u64, cause: impl Display) {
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

    pub(super) fn lba(&self, block: DriveBlock) -> Lba {
        Lba(block.0 * self.geometry.sectors)
    }

    /// Stops the drive until its next command. A drive that will not stop is left running.
    pub fn spin_down(&self) {
        if let Err(error) = self.disk.drive.standby() {
            log::info!("{} does not spin down: {error}", self.disk.name);
        }
        self.health.note_rest();
    }

    /// Fails if the member has been dropped.
    pub(super) fn check(&self) -> Result<(), Fault> {
        self.failure().map_or(Ok(()), |_| Err(Fault))
    }

    /// The zone of a zoned drive that holds a block, free track included.
    pub(super) fn zone_at(&self, block: DriveBlock) -> Option<ZoneIndex> {
        let zones = self.geometry.zones?;
        Some(ZoneIndex(block.0.checked_sub(zones.start)? / zones.pitch))
    }

    pub(super) fn target(&self, zone: ZoneIndex) -> ZoneTarget {
        ZoneTarget::At(self.lba(self.free_track(zone)))
    }

    /// Whether a zone can have no gap below its write pointer.
    pub fn enforces_pointers(&self) -> bool {
        self.geometry.zones.is_some() && self.disk.drive.info().model == Model::HostManaged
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

    pub(super) fn count_errors(&self, count: u64) {
        self.errors.fetch_add(count, Relaxed);
        self.health.count_errors(count);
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

//! A drive as the engines see it: 4 KiB blocks, numbered zones, and two kinds of trouble.
//!
//! A block that cannot be read is reported and the member carries on. Anything else that a retry
//! does not cure drops the member for good.

mod geometry;
mod outline;
mod roster;
mod set;
pub(crate) mod superblock;

use std::cell::Cell;
use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use ftwrite_ext::FtWrite;
use serde::{Deserialize, Serialize};
use zbc_sys::{Drive, ErrorKind, Lba, ZoneOp, ZoneTarget};

pub(crate) use geometry::{Footprint, Geometry};
pub(crate) use outline::{MAX_MEMBERS, Outline};
pub(crate) use set::Members;

use crate::base::stats::{Counters, Purpose};
use crate::base::units::{BLOCK_SIZE, DriveBlock, Unit, ZoneIndex};

/// The rebuild cursor of a member that holds all it should.
pub(crate) const WHOLE: u64 = u64::MAX;

thread_local! {
    /// Set by every command, so that work which memory served is not taken for a quick drive.
    static SENT_COMMAND: Cell<bool> = const { Cell::new(false) };
}

/// A drive, with the name that messages call it by.
#[derive(Clone, Debug)]
pub struct Disk {
    pub(crate) name: String,
    pub(crate) drive: Drive,
}

impl Disk {
    /// Names a drive. The caller makes sure that nothing else writes to it.
    pub fn new(name: impl Into<String>, drive: Drive) -> Self {
        let name = name.into();
        Self { name, drive }
    }

    /// The name given to [`Disk::new`].
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The drive given to [`Disk::new`].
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

/// The blocks of a read that could not be read, counted from its start. They come back as zeros.
pub(crate) type BadBlocks = Vec<u64>;

#[derive(Debug)]
pub(crate) struct Member {
    pub disk: Disk,
    pub geometry: Geometry,
    id: MemberId,
    footprint: Footprint,
    unit: Unit,
    pub counters: Arc<Counters>,
    failure: OnceLock<String>,
    pub errors: AtomicU64,
    /// How far a rebuild has come, in the engine's own measure, or [`WHOLE`].
    pub rebuilt: AtomicU64,
    /// How much of that is durable, and so may go into the superblocks.
    recorded: AtomicU64,
    /// Whether the drive's cache may hold writes.
    unflushed: AtomicBool,
    /// The drive's count of resets when its cache was last known to be empty.
    resets: AtomicU64,
}

impl Member {
    pub fn new(
        (disk, geometry): (Disk, Geometry),
        id: MemberId,
        footprint: Footprint,
        unit: Unit,
        counters: Arc<Counters>,
    ) -> Self {
        Self {
            resets: disk.drive.resets_seen().into(),
            disk,
            geometry,
            id,
            footprint,
            unit,
            counters,
            failure: OnceLock::new(),
            errors: 0.into(),
            rebuilt: WHOLE.into(),
            recorded: WHOLE.into(),
            unflushed: false.into(),
        }
    }

    /// Says that a process before this one may have left writes in the drive's cache.
    pub fn assume_unflushed(&self) {
        self.unflushed.store(true, Relaxed);
    }

    /// Drops a drive that may have lost cached writes, before anything relies on what it holds.
    fn check_cache(&self) -> Result<(), Fault> {
        let reset = self.disk.drive.resets_seen() != self.resets.load(Relaxed);
        if reset && self.unflushed.load(Relaxed) {
            return Err(self.fail("it was reset, and may have lost cached writes"));
        }
        Ok(())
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

    /// Counts and logs trouble that the member survives.
    pub fn note_error(&self, cause: impl Display) {
        self.errors.fetch_add(1, Relaxed);
        log::info!("{}: {cause}", self.disk.name);
    }

    /// The first block of a zone that ordinary writes reach.
    pub fn zone_start(&self, zone: ZoneIndex) -> DriveBlock {
        self.free_track(zone) + self.geometry.zones.map_or(0, |zones| zones.free_track)
    }

    pub fn free_track(&self, zone: ZoneIndex) -> DriveBlock {
        self.geometry.band_start(&self.footprint, zone)
    }

    fn lba(&self, block: DriveBlock) -> Lba {
        Lba(block.0 * self.geometry.sectors)
    }

    pub fn read(&self, at: DriveBlock, payload: &mut [u8]) -> Result<BadBlocks, Fault> {
        self.read_as(self.unit, at, payload)
    }

    pub fn read_metadata(&self, at: DriveBlock, blocks: &mut [u8]) -> Result<BadBlocks, Fault> {
        self.read_as(Unit::REAL, at, blocks)
    }

    fn read_as(&self, unit: Unit, at: DriveBlock, buffer: &mut [u8]) -> Result<BadBlocks, Fault> {
        let count = unit.blocks(buffer);
        let outcome = self.retry(|drive| match unit {
            Unit::REAL => drive.read(self.lba(at), buffer),
            _ => drive.read_elided(self.lba(at), count as usize * BLOCK_SIZE),
        })?;
        self.check_cache()?;
        match outcome {
            Ok(()) => Ok(BadBlocks::new()),
            Err(error) if !is_local(&error) => Err(self.fail(error)),
            Err(error) if count == 1 => {
                self.note_error(format_args!("block {} is unreadable: {error}", at.0));
                buffer.fill(0);
                Ok(vec![0])
            }
            Err(_) => {
                let half = count / 2;
                let (first, second) = buffer.split_at_mut(unit.bytes(half));
                let mut bad = self.read_as(unit, at, first)?;
                let later = self.read_as(unit, at + half, second)?;
                bad.extend(later.into_iter().map(|block| half + block));
                Ok(bad)
            }
        }
    }

    /// Writes to conventional space.
    pub fn write(&self, at: DriveBlock, payload: &[u8], purpose: Purpose) -> Result<(), Fault> {
        self.counters.wrote(purpose, self.unit.blocks(payload));
        self.change(|drive| self.send(drive, self.unit, at, payload))
    }

    pub fn write_metadata(&self, at: DriveBlock, blocks: &[u8]) -> Result<(), Fault> {
        self.counters
            .wrote(Purpose::Metadata, Unit::REAL.blocks(blocks));
        self.change(|drive| self.send(drive, Unit::REAL, at, blocks))
    }

    fn send(&self, drive: &Drive, unit: Unit, at: DriveBlock, data: &[u8]) -> DriveResult {
        match unit {
            Unit::REAL => drive.write(self.lba(at), data),
            _ => drive.write_elided(self.lba(at), data.len() * BLOCK_SIZE),
        }
    }

    /// Writes inside one free track.
    pub fn ftwrite(&self, at: DriveBlock, payload: &[u8], purpose: Purpose) -> Result<(), Fault> {
        let Some(tracks) = &self.geometry.free_tracks else {
            return Err(self.fail("it has no free tracks"));
        };
        self.counters.wrote(purpose, self.unit.blocks(payload));
        self.change(|drive| {
            let sent = match self.unit {
                Unit::REAL => drive.ftwrite(tracks, self.lba(at), payload),
                _ => drive.ftwrite_elided(tracks, self.lba(at), payload.len() * BLOCK_SIZE),
            };
            match sent {
                Err(ftwrite_ext::Error::Drive(error)) => Err(error),
                // The member's failure, which is checked next, carries the cause.
                other => Ok(other.unwrap_or_else(|error| _ = self.fail(error))),
            }
        })
    }

    /// Writes at a zone's write pointer, which stands `offset` blocks in.
    pub fn append(
        &self,
        zone: ZoneIndex,
        offset: u64,
        payload: &[u8],
        purpose: Purpose,
    ) -> Result<(), Fault> {
        let at = self.zone_start(zone) + offset;
        let count = self.unit.blocks(payload);
        self.counters.wrote(purpose, count);
        let mut again = false;
        self.change(|drive| {
            let mut done = 0;
            // A write that timed out may be done, partly done or not done.
            if std::mem::replace(&mut again, true) && self.geometry.zones.is_some() {
                let report = drive.zones(self.lba(at), 1)?;
                let pointer = report.first().map(|zone| {
                    let end = zone.start.0.saturating_add(zone.length);
                    zone.write_pointer.map_or(end, |pointer| pointer.0)
                });
                let pointer = pointer.unwrap_or(0) / self.geometry.sectors;
                // With the pointer anywhere else the drive refuses the write, as it should.
                done = pointer
                    .checked_sub(at.0)
                    .filter(|&d| d <= count)
                    .unwrap_or(0);
            }
            match &payload[self.unit.bytes(done)..] {
                [] => Ok(()),
                rest => self.send(drive, self.unit, at + done, rest),
            }
        })
    }

    pub fn reset(&self, zone: ZoneIndex) -> Result<(), Fault> {
        self.manage(
            ZoneOp::Reset,
            ZoneTarget::At(self.lba(self.free_track(zone))),
        )
    }

    /// Sends a zone command, unless the drive has no zones.
    pub fn manage(&self, operation: ZoneOp, target: ZoneTarget) -> Result<(), Fault> {
        match self.geometry.zones {
            Some(_) => self.change(|drive| drive.zone_op(operation, target)),
            None => Ok(()),
        }
    }

    /// Stops the drive until its next command. A drive that will not stop is left running.
    pub fn spin_down(&self) {
        if let Err(error) = self.disk.drive.standby() {
            log::info!("{} does not spin down: {error}", self.disk.name);
        }
    }

    /// Makes every earlier write durable.
    pub fn flush(&self) -> Result<(), Fault> {
        if !self.unflushed.load(Relaxed) {
            return self.failure().map_or(Ok(()), |_| Err(Fault));
        }
        self.change(Drive::flush)?;
        self.check_cache()?;
        self.unflushed.store(false, Relaxed);
        Ok(())
    }

    fn change(&self, mut command: impl FnMut(&Drive) -> DriveResult) -> Result<(), Fault> {
        let was_flushed = !self.unflushed.swap(true, Relaxed);
        // A reset while the cache was empty can have cost only this command, so it is sent again.
        for _ in 0..2 {
            let resets = self.disk.drive.resets_seen();
            if was_flushed {
                self.resets.store(resets, Relaxed);
            }
            self.retry(&mut command)?
                .map_err(|error| self.fail(error))?;
            if !was_flushed || self.disk.drive.resets_seen() == resets {
                break;
            }
        }
        self.failure().map_or(Ok(()), |_| Err(Fault))
    }

    /// Runs a command, once more if it times out.
    fn retry(&self, mut command: impl FnMut(&Drive) -> DriveResult) -> Result<DriveResult, Fault> {
        if self.failure().is_some() {
            return Err(Fault);
        }
        SENT_COMMAND.set(true);
        let drive = &self.disk.drive;
        let outcome = match command(drive) {
            Err(error) if error.kind() == ErrorKind::Timeout => {
                self.note_error(&error);
                command(drive)
            }
            outcome => outcome,
        };
        Ok(outcome)
    }
}

type DriveResult = Result<(), zbc_sys::Error>;

/// Whether a failed read says something about those blocks only.
fn is_local(error: &zbc_sys::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Medium | ErrorKind::Offline | ErrorKind::Unwritten
    )
}

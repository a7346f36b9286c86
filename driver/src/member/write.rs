//! The commands that change a drive. Each leaves a record of what the drive's cache now holds.

use std::fmt::Debug;
use std::sync::atomic::Ordering::Relaxed;

use ftwrite_ext::FtWrite;
use zbc_sys::{ErrorKind, Lba, SenseCode, ZoneFilter, ZoneOp, ZoneTarget};

use super::cache::REWRITE_ROUNDS;
use super::successor::Change;
use super::{Fault, Member};
use crate::base::stats::Purpose;
use crate::base::traffic::Kind;
use crate::base::units::{BLOCK_SIZE, DriveBlock, Unit, ZoneIndex};

type DriveResult = Result<(), zbc_sys::Error>;

/// One zone takes no more writes: it is read-only or offline, its medium fails, or its write
/// pointer is not where it was left. The member carries on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BadZone;

impl Member {
    /// Like [`Self::append`], but a bad zone does not drop the member. Part of the payload may
    /// have been written to it. Metadata is real even where a simulation leaves payloads out.
    pub fn try_append(
        &self,
        zone: ZoneIndex,
        offset: u64,
        payload: &[u8],
        purpose: Purpose,
    ) -> Result<Result<(), BadZone>, Fault> {
        let Err(error) = self.send_append(zone, offset, payload, purpose)? else {
            return Ok(Ok(()));
        };
        let misplaced = match error.kind() {
            ErrorKind::UnalignedWrite => matches!(error, zbc_sys::Error::NotAtPointer { .. }),
            // That is how a full zone refuses.
            ErrorKind::InvalidRequest => self.write_pointer(zone)?.is_some_and(|at| at != offset),
            _ => false,
        };
        if !misplaced && !is_of_one_zone(&error) {
            return Err(self.fail_for(&error));
        }
        // If this zone has lost cached writes, others may have.
        if misplaced && self.cache.is_tolerant() {
            self.cache.audit()?;
        }
        Ok(Err(self.bad_zone(zone, &error)))
    }

    /// Like [`Self::try_append`], for a conventional zone.
    pub fn try_write(
        &self,
        at: DriveBlock,
        payload: &[u8],
        purpose: Purpose,
    ) -> Result<Result<(), BadZone>, Fault> {
        let unit = self.unit_of(purpose);
        self.counters.wrote(purpose, unit.blocks(payload));
        let sent = self.change(payload, || {
            let sent = self.send(unit, at, payload);
            sent.inspect(|()| self.cache.remember(unit, at, payload, true))
        })?;
        match sent {
            Ok(()) => Ok(Ok(())),
            Err(error) if is_of_one_zone(&error) => {
                self.note_error(format_args!("the zone of block {} is bad: {error}", at.0));
                Ok(Err(BadZone))
            }
            Err(error) => Err(self.fail_for(&error)),
        }
    }

    fn unit_of(&self, purpose: Purpose) -> Unit {
        match purpose {
            Purpose::Metadata => Unit::REAL,
            _ => self.unit,
        }
    }

    /// Like [`Self::reset`], but a bad zone does not drop the member.
    pub fn try_reset(&self, zone: ZoneIndex) -> Result<Result<(), BadZone>, Fault> {
        match self.send_reset(zone)? {
            Ok(()) => Ok(Ok(())),
            Err(error) if is_of_one_zone(&error) => Ok(Err(self.bad_zone(zone, &error))),
            Err(error) => Err(self.fail_for(&error)),
        }
    }

    fn bad_zone(&self, zone: ZoneIndex, error: &zbc_sys::Error) -> BadZone {
        self.note_error(format_args!("zone {} is bad: {error}", zone.0));
        BadZone
    }

    /// Writes to conventional space.
    pub fn write(&self, at: DriveBlock, payload: &[u8], purpose: Purpose) -> Result<(), Fault> {
        self.counters.wrote(purpose, self.unit.blocks(payload));
        self.overwrite(self.unit, at, payload, self.cache.is_tolerant())
    }

    pub fn write_metadata(&self, at: DriveBlock, blocks: &[u8]) -> Result<(), Fault> {
        self.counters
            .wrote(Purpose::Metadata, Unit::REAL.blocks(blocks));
        self.overwrite(Unit::REAL, at, blocks, true)
    }

    /// One copy is durable before the other is touched, since 512-byte sectors can tear a block.
    pub fn write_superblock(&self, block: &[u8]) -> Result<(), Fault> {
        for at in self.geometry.superblocks().into_iter().flatten() {
            self.write_metadata(at, &self.geometry.stamp(block))?;
            self.flush()?;
        }
        self.has_damaged_superblock.store(false, Relaxed);
        Ok(())
    }

    /// Makes a change with `send`, and then on the successor.
    fn followed(
        &self,
        change: Change<'_>,
        send: impl FnOnce() -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let Some(successor) = self.successor() else {
            return send();
        };
        let _shared = successor.turn.read();
        send()?;
        // A fault has dropped the successor, which the next step of the copy finds.
        let _ = successor.follow(self, change);
        Ok(())
    }

    fn overwrite(&self, unit: Unit, at: DriveBlock, data: &[u8], copy: bool) -> Result<(), Fault> {
        let write = || {
            self.send(unit, at, data)
                .map_err(|error| self.fail_for(&error))?;
            self.cache.remember(unit, at, data, copy);
            Ok(())
        };
        self.followed(Change::Overwrite(at, data), || self.change(data, write)?)
    }

    /// Writes inside one free track.
    pub fn ftwrite(&self, at: DriveBlock, payload: &[u8], purpose: Purpose) -> Result<(), Fault> {
        let Some(tracks) = &self.geometry.free_tracks else {
            return Err(self.fail("it has no free tracks"));
        };
        self.counters.wrote(purpose, self.unit.blocks(payload));
        let write = || {
            let (drive, lba) = (&self.disk.drive, self.lba(at));
            let sent = match self.unit {
                Unit::REAL => drive.ftwrite(tracks, lba, payload),
                _ => drive.ftwrite_elided(tracks, lba, payload.len() * BLOCK_SIZE),
            };
            sent.map_err(|error| match error {
                ftwrite_ext::Error::Drive(error) => self.fail_for(&error),
                other => self.fail(other),
            })?;
            self.cache.remember(self.unit, at, payload, false);
            Ok(())
        };
        self.followed(Change::Overwrite(at, payload), || {
            self.change(payload, write)?
        })
    }

    /// Writes at a zone's write pointer, which stands `offset` blocks in. The caller sends one
    /// append or reset at a time to each zone.
    pub fn append(
        &self,
        zone: ZoneIndex,
        offset: u64,
        payload: &[u8],
        purpose: Purpose,
    ) -> Result<(), Fault> {
        self.followed(Change::Append(zone, offset, payload), || {
            let sent = self.send_append(zone, offset, payload, purpose)?;
            sent.map_err(|error| self.fail_for(&error))
        })
    }

    fn send_append(
        &self,
        zone: ZoneIndex,
        offset: u64,
        payload: &[u8],
        purpose: Purpose,
    ) -> Result<DriveResult, Fault> {
        let unit = self.unit_of(purpose);
        self.counters.wrote(purpose, unit.blocks(payload));
        let size = (self.geometry.sequential(zone)).map(|zones| zones.pitch - zones.free_track);
        if size == Some(offset + unit.blocks(payload)) {
            self.cache.move_sentinel(zone)?;
        }
        let follows_reset = offset == 0 && self.cache.unflushed.lock().has_cached_reset(zone);
        // A cut may have undone the reset before it. That is no fault of the zone or the drive.
        let lost_reset = |error: &zbc_sys::Error| {
            let kinds = [ErrorKind::UnalignedWrite, ErrorKind::InvalidRequest];
            follows_reset && kinds.contains(&error.kind())
        };
        let append = |is_first: bool| {
            self.change(payload, || {
                let sent = self.send(unit, self.zone_start(zone) + offset, payload);
                match &sent {
                    Ok(()) => self.cache.remember_append(unit, zone, offset, payload),
                    Err(error) if is_first && lost_reset(error) => {}
                    Err(_) => self.cache.unflushed.lock().moved_on(zone),
                }
                sent
            })
        };
        let sent = append(true)?;
        if sent.as_ref().is_err_and(lost_reset) && self.send_reset(zone)?.is_ok() {
            self.note_error(format_args!("zone {} had to be reset again", zone.0));
            return append(false);
        }
        Ok(sent)
    }

    pub fn reset(&self, zone: ZoneIndex) -> Result<(), Fault> {
        self.followed(Change::Reset(zone), || {
            self.send_reset(zone)?
                .map_err(|error| self.fail_for(&error))
        })
    }

    fn send_reset(&self, zone: ZoneIndex) -> Result<DriveResult, Fault> {
        self.cache.move_sentinel(zone)?;
        let outcome = match self.geometry.sequential(zone) {
            None => Ok(()),
            Some(_) => self.cache.command(|| {
                self.cache.unflushed.lock().begin_reset(zone);
                self.disk.drive.zone_op(ZoneOp::Reset, self.target(zone))?;
                self.cache.unflushed.lock().end_reset(zone);
                Ok(())
            })?,
        };
        self.cache.short_zones.lock().remove(&zone);
        Ok(outcome)
    }

    /// Sends a zone command, unless the drive has no zones.
    pub fn manage(&self, operation: ZoneOp, target: ZoneTarget) -> Result<(), Fault> {
        if self.geometry.zones.is_none() {
            return Ok(());
        }
        let zone = match target {
            ZoneTarget::At(lba) => self.zone_at(DriveBlock(lba.0 / self.geometry.sectors)),
            ZoneTarget::All => None,
        };
        match (operation, zone) {
            (ZoneOp::Reset, Some(zone)) => return self.reset(zone),
            // After these, pointers no longer show whether earlier appends were kept.
            (ZoneOp::Reset, None) => return self.flush().and_then(|()| self.reset_all()),
            (ZoneOp::Finish, _) => self.flush()?,
            _ => {}
        }
        self.cache.command(|| {
            let sent = self.disk.drive.zone_op(operation, target);
            sent.map_err(|error| self.fail_for(&error))?;
            let mut unflushed = self.cache.unflushed.lock();
            match (operation, zone) {
                (ZoneOp::Finish, Some(zone)) => unflushed.moved_on(zone),
                _ => _ = unflushed.changed(),
            }
            Ok(())
        })?
    }

    /// Empties every zone durably. There are too many to remember, so the drive is asked at once.
    fn reset_all(&self) -> Result<(), Fault> {
        let drive = &self.disk.drive;
        let attempt = || -> Result<bool, zbc_sys::Error> {
            drive.zone_op(ZoneOp::Reset, ZoneTarget::All)?;
            drive.flush()?;
            // A cut closes the zones that it brings back, unless they are full.
            let count = |filter| drive.count_zones(Lba(0), filter);
            Ok(count(ZoneFilter::Full)? + count(ZoneFilter::Closed)? == 0)
        };
        for _ in 0..REWRITE_ROUNDS {
            if self
                .cache
                .command(attempt)?
                .map_err(|error| self.fail_for(&error))?
            {
                return Ok(());
            }
        }
        Err(self.fail("its zones do not stay empty; check its power"))
    }

    /// Runs a write, and flushes if too much has been written to remember.
    fn change<E>(
        &self,
        data: &[u8],
        write: impl FnOnce() -> Result<(), E>,
    ) -> Result<Result<(), E>, Fault> {
        let outcome = self.cache.transfer(
            || self.metered(Kind::Write, data.len(), write),
            |sent| sent.is_ok().then_some(data.len()),
        )?;
        if self.cache.unflushed.lock().is_full() {
            self.flush()?;
        }
        Ok(outcome)
    }

    fn send(&self, unit: Unit, at: DriveBlock, data: &[u8]) -> DriveResult {
        let (drive, lba) = (&self.disk.drive, self.lba(at));
        match unit {
            Unit::REAL => drive.write(lba, data),
            _ => drive.write_elided(lba, data.len() * BLOCK_SIZE),
        }
    }
}

/// Whether a failed change says something about that zone only.
fn is_of_one_zone(error: &zbc_sys::Error) -> bool {
    let code = error.sense().map(zbc_sys::Sense::code);
    match error.kind() {
        ErrorKind::ReadOnly => code != Some(SenseCode::WRITE_PROTECTED),
        ErrorKind::Offline | ErrorKind::Medium => true,
        _ => false,
    }
}

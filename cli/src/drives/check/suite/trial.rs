//! One check's hold on the drive. It hands out empty zones, remembers what is written to them so
//! that every write is read back, and empties them again at the end.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use zbc_sys::{Drive, Error, ErrorKind, Lba, SenseCode, ZoneCondition, ZoneOp, ZoneTarget};

use super::pattern;
use super::report::Measurement;
use super::site::{Site, Spare, unit_bytes};

/// Why a check ended early.
#[derive(Debug)]
pub(super) enum Stop {
    Failed(String),
    /// The drive does not answer, so later checks are pointless.
    Silent(String),
    Skipped(String),
    Interrupted,
}

pub(super) type Step<T = ()> = Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Gone | ErrorKind::Timeout => Self::Silent(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

pub(super) fn skip<T>(reason: &str) -> Step<T> {
    Err(Stop::Skipped(reason.into()))
}

/// A write that the drive acknowledged.
#[derive(Debug, Clone, Copy)]
pub(super) struct Extent {
    pub lba: Lba,
    pub bytes: usize,
    stamp: u64,
}

#[derive(Debug, Default)]
pub(super) struct Notes {
    used: BTreeSet<Spare>,
    written: Vec<Extent>,
    pub deviations: Vec<String>,
    pub measurements: Vec<Measurement>,
}

pub(super) struct Trial<'a> {
    pub drive: &'a Drive,
    pub site: &'a Site,
    /// The bytes of the smallest write, and its logical blocks.
    pub unit: usize,
    pub unit_blocks: u64,
    stop: &'a AtomicBool,
    notes: Mutex<Notes>,
}

impl<'a> Trial<'a> {
    pub fn new(drive: &'a Drive, site: &'a Site, stop: &'a AtomicBool) -> Self {
        let unit = unit_bytes(drive);
        Self {
            drive,
            site,
            unit,
            unit_blocks: unit as u64 / u64::from(drive.info().logical_block_size),
            stop,
            notes: Mutex::default(),
        }
    }

    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn block_size(&self) -> usize {
        self.drive.info().logical_block_size as usize
    }

    pub fn blocks(&self, bytes: usize) -> u64 {
        (bytes / self.block_size()) as u64
    }

    /// The bytes from one block up to another.
    pub fn bytes(&self, from: Lba, to: Lba) -> usize {
        (to.0 - from.0) as usize * self.block_size()
    }

    pub fn go_on(&self) -> Step {
        if self.stop.load(Ordering::Relaxed) {
            return Err(Stop::Interrupted);
        }
        Ok(())
    }

    /// Notes a departure from the standard that Shingle does not depend on.
    pub fn deviate(&self, what: String) {
        self.notes().deviations.push(what);
    }

    /// Takes the empty zone with this place among the spare ones.
    pub fn zone(&self, place: usize) -> Step<Spare> {
        match self.site.spares.get(place) {
            Some(&zone) => Ok(self.take(zone)),
            None if self.site.zones == 0 => skip("the drive has no zones, so nothing is written"),
            None => skip("too few zones are empty"),
        }
    }

    pub fn take(&self, zone: Spare) -> Spare {
        self.notes().used.insert(zone);
        zone
    }

    /// Takes two empty zones, of which the second follows the first directly.
    pub fn neighbours(&self) -> Step<(Spare, Spare)> {
        self.zone(0)?;
        match self.site.neighbours() {
            Some(place) => Ok((self.zone(place)?, self.zone(place + 1)?)),
            None => skip("no two empty zones are neighbours"),
        }
    }

    /// New test data for these blocks.
    pub fn fresh(&self, lba: Lba, bytes: usize) -> Vec<u8> {
        pattern::generate(fastrand::u64(..), lba, bytes, self.block_size())
    }

    /// Writes test data. It is read back when the check ends, or its zone is reset.
    pub fn send(&self, lba: Lba, bytes: usize) -> Step<Extent> {
        self.go_on()?;
        let stamp = fastrand::u64(..);
        let data = pattern::generate(stamp, lba, bytes, self.block_size());
        if let Err(error) = self.drive.write(lba, &data) {
            return Err(match error {
                Error::NotAtPointer { pointer, .. } => misplaced_pointer(Some(pointer), lba),
                other => other.into(),
            });
        }
        let extent = Extent { lba, bytes, stamp };
        let written = &mut self.notes().written;
        written.retain(|earlier| earlier.lba != lba);
        written.push(extent);
        Ok(extent)
    }

    /// Writes at a zone's write pointer, checks the pointer and the data, and returns the end.
    pub fn append(&self, zone: Spare, lba: Lba, bytes: usize) -> Step<Lba> {
        let extent = self.send(lba, bytes)?;
        let end = lba + self.blocks(bytes);
        self.expect_pointer(zone, end)?;
        self.verify(extent)?;
        Ok(end)
    }

    pub fn read(&self, lba: Lba, bytes: usize) -> Step<Vec<u8>> {
        self.go_on()?;
        let mut found = vec![0; bytes];
        self.drive.read(lba, &mut found)?;
        Ok(found)
    }

    pub fn compare(&self, lba: Lba, expected: &[u8], found: &[u8]) -> Step {
        let cause = pattern::diagnose(lba, expected, found, self.block_size());
        cause.map_or(Ok(()), |cause| Err(Stop::Failed(cause)))
    }

    pub fn content(&self, extent: Extent) -> Vec<u8> {
        pattern::generate(extent.stamp, extent.lba, extent.bytes, self.block_size())
    }

    pub fn verify(&self, extent: Extent) -> Step {
        let found = self.read(extent.lba, extent.bytes)?;
        self.compare(extent.lba, &self.content(extent), &found)
    }

    /// Reads back, for the last time, what was written to this zone or to any.
    pub fn verify_last(&self, zone: Option<Spare>) -> Step {
        let inside = |extent: &mut Extent| {
            zone.is_none_or(|zone| (zone.start..zone.end).contains(&extent.lba))
        };
        let extents: Vec<_> = self.notes().written.extract_if(.., inside).collect();
        extents
            .into_iter()
            .try_for_each(|extent| self.verify(extent))
    }

    pub fn condition(&self, zone: Spare) -> Step<ZoneCondition> {
        Ok(self.drive.zone_at(zone.start)?.condition)
    }

    /// Fails unless the zone is written up to `expected`. A full zone is so up to its end.
    pub fn expect_pointer(&self, zone: Spare, expected: Lba) -> Step {
        let found = self.drive.zone_at(zone.start)?;
        let full = (found.condition == ZoneCondition::Full).then_some(zone.end);
        match found.write_pointer.or(full) {
            Some(pointer) if pointer == expected => Ok(()),
            other => Err(misplaced_pointer(other, expected)),
        }
    }

    pub fn command(&self, op: ZoneOp, zone: Spare) -> Result<(), Error> {
        self.drive.zone_op(op, ZoneTarget::At(zone.start))
    }

    /// Reads a zone's data back and empties it.
    pub fn recycle(&self, zone: Spare) -> Step {
        self.verify_last(Some(zone))?;
        self.empty(zone)
    }

    fn empty(&self, zone: Spare) -> Step {
        self.command(ZoneOp::Reset, zone)?;
        let found = self.drive.zone_at(zone.start)?;
        if (found.condition, found.write_pointer) == (ZoneCondition::Empty, Some(zone.floor)) {
            return Ok(());
        }
        Err(Stop::Failed(format!(
            "a reset did not empty the zone at block {}, which is {}",
            zone.start, found.condition
        )))
    }

    /// Judges the answer to a command that the drive should refuse with one of `codes`, and says
    /// whether it was refused at all. `what` is a noun, such as "a write to a full zone".
    pub fn refuses(
        &self,
        what: &str,
        outcome: Result<(), Error>,
        codes: &[SenseCode],
    ) -> Step<bool> {
        let Err(error) = outcome else {
            self.deviate(format!("{what} was accepted"));
            return Ok(false);
        };
        let unanswered = matches!(error.kind(), ErrorKind::Gone | ErrorKind::Timeout);
        let Some(code) = error
            .sense()
            .filter(|_| !unanswered)
            .map(zbc_sys::Sense::code)
        else {
            return Err(error.into());
        };
        if !codes.contains(&code) {
            let (found, expected) = (digits(code), digits(codes[0]));
            self.deviate(format!("{what} got sense {found}, not {expected}"));
        }
        Ok(true)
    }

    /// Empties every zone that was taken, even after an interruption, and despite one's failure.
    pub fn clean_up(&self) -> Step {
        let mut outcome = Ok(());
        for zone in std::mem::take(&mut self.notes().used) {
            match self.empty(zone) {
                Err(silent @ Stop::Silent(_)) => return Err(silent),
                emptied => outcome = outcome.and(emptied),
            }
        }
        outcome
    }
}

fn digits(SenseCode { key, asc, ascq }: SenseCode) -> String {
    format!("{key:X}/{asc:02X}/{ascq:02X}")
}

fn misplaced_pointer(found: Option<Lba>, expected: Lba) -> Stop {
    Stop::Failed(match found {
        Some(found) if found < expected => format!(
            "lost write: the drive acknowledged writes up to block {expected}, and its write pointer is at {found}"
        ),
        Some(found) => {
            format!("the write pointer is at block {found}, and should be at {expected}")
        }
        None => format!("the zone has no write pointer, which should be at block {expected}"),
    })
}

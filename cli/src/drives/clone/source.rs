//! The drive that is copied: what it holds where, and reads that go on past bad blocks.

use std::cell::Cell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use zbc_sys::{ErrorKind, Lba, Zone, ZoneCondition, ZoneKind};

use super::map::Identity;
use crate::drives::Device;
use crate::failure::Outcome;

/// Finds the stretches of a sparse image that were never written, for a reader that moves forward.
pub(super) struct Holes<'a> {
    device: &'a Device,
    /// The hole that was found last. Finding its end can take a search of the whole image.
    known: Cell<(u64, u64)>,
    /// A fault can make a hole unreadable, or its content wrong.
    is_reliable: bool,
}

impl<'a> Holes<'a> {
    pub fn of(device: &'a Device) -> Self {
        Self {
            device,
            known: Cell::default(),
            is_reliable: device
                .emulator
                .as_ref()
                .is_some_and(|it| it.faults().is_empty()),
        }
    }

    /// The first block from `lba` on that may hold data.
    pub fn end(&self, lba: u64) -> u64 {
        let Some(emulator) = self.device.emulator.as_ref().filter(|_| self.is_reliable) else {
            return lba;
        };
        let (start, end) = self.known.get();
        if !(start..end).contains(&lba) {
            let stored = emulator.next_stored(Lba(lba));
            self.known.set((lba, stored.map_or(u64::MAX, |it| it.0)));
        }
        self.known.get().1
    }
}

/// A drive's zones. One without any counts as a single conventional zone.
pub(super) fn zones_of(device: &Device) -> Outcome<Vec<Zone>> {
    let info = device.drive.info();
    if info.model.is_zoned() {
        return device.walk(Lba(0)).collect();
    }
    let (kind, condition) = (ZoneKind::Conventional, ZoneCondition::NotWritePointer);
    Ok(vec![Zone::new(
        kind,
        condition,
        Lba(0),
        info.capacity_blocks,
    )])
}

pub(super) fn has_failed(zone: &Zone) -> bool {
    matches!(
        zone.condition,
        ZoneCondition::ReadOnly | ZoneCondition::Offline
    )
}

/// The blocks of a zone that hold data.
pub(super) struct Parts {
    /// All of a conventional zone, or a free track.
    pub in_place: Range<u64>,
    /// What has to be written in order.
    pub appended: Range<u64>,
}

/// `track` is the length of a free track, or 0. A failed zone has no pointer, and counts as full.
pub(super) fn parts(zone: &Zone, track: u64) -> Parts {
    let (start, end) = (zone.start.0, zone.end().0);
    let (floor, top) = match zone.kind {
        _ if zone.condition == ZoneCondition::Inactive => (start, start),
        ZoneKind::Gap => (start, start),
        ZoneKind::Conventional => (end, end),
        _ => (
            end.min(start + track),
            zone.write_pointer.map_or(end, |pointer| pointer.0),
        ),
    };
    Parts {
        in_place: start..floor,
        appended: floor..top.max(floor),
    }
}

pub(super) struct Source<'a> {
    pub device: &'a Device,
    pub zones: Vec<Zone>,
    pub track: u64,
    pub holes: Holes<'a>,
    /// Logical blocks in the smallest read, which is whole physical blocks.
    min_read: u64,
}

impl<'a> Source<'a> {
    pub fn survey(device: &'a Device, min_read_bytes: u64) -> Outcome<Self> {
        let physical = u64::from(device.drive.info().physical_block_size);
        Ok(Self {
            device,
            zones: zones_of(device)?,
            track: device.checked_track_blocks()?,
            holes: Holes::of(device),
            min_read: device.blocks((min_read_bytes / physical).max(1) * physical),
        })
    }

    pub fn identity(&self) -> Identity {
        let mut digest = DefaultHasher::new();
        for zone in &self.zones {
            parts(zone, self.track).appended.end.hash(&mut digest);
        }
        let file = std::fs::metadata(&self.device.path).ok();
        let file = file.filter(std::fs::Metadata::is_file);
        file.and_then(|it| it.modified().ok()).hash(&mut digest);
        Identity {
            serial: self.device.drive.info().serial.clone(),
            state: format!("{:016x}", digest.finish()),
            failed_zones: self.zones.iter().filter(|zone| has_failed(zone)).count(),
        }
    }

    /// Reads blocks of one zone into `buffer`. Those that cannot be read become zeros, and are
    /// added to `bad`.
    pub fn read(
        &self,
        zone: &Zone,
        blocks: Range<u64>,
        buffer: &mut [u8],
        bad: &mut Vec<Range<u64>>,
        go_on: &dyn Fn() -> Outcome,
    ) -> Outcome {
        go_on()?;
        let Err(error) = self.device.drive.read(Lba(blocks.start), buffer) else {
            return Ok(());
        };
        let length = blocks.end - blocks.start;
        let is_loss = match error.kind() {
            ErrorKind::Medium | ErrorKind::Offline | ErrorKind::Timeout | ErrorKind::Io => true,
            // Only so does a read-only zone show where its data ends.
            ErrorKind::Unwritten if zone.condition == ZoneCondition::ReadOnly => false,
            _ => return Err(self.device.failure(error)),
        };
        let physical = self
            .device
            .blocks(self.device.drive.info().physical_block_size.into());
        let unit = if is_loss { self.min_read } else { physical };
        if length <= unit || error.kind() == ErrorKind::Offline {
            log::info!(
                "{length} block(s) at {} are left out: {error}",
                blocks.start
            );
            buffer.fill(0);
            bad.extend(is_loss.then_some(blocks));
            return Ok(());
        }
        let half = length.div_ceil(unit) / 2 * unit;
        let (first, second) = buffer.split_at_mut(buffer.len() / length as usize * half as usize);
        self.read(zone, blocks.start..blocks.start + half, first, bad, go_on)?;
        self.read(zone, blocks.start + half..blocks.end, second, bad, go_on)
    }
}

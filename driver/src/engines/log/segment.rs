//! A segment's descriptor, and the commands that reach its columns.

use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::atomic::{AtomicU8, AtomicU32};

use serde::{Deserialize, Serialize};

pub(super) use super::version::Stamp;
use super::version::Version;
use crate::base::stats::Purpose;
use crate::base::units::{DriveBlock, Row, Slot, Unit, VolumeBlock, ZoneIndex};
use crate::member::{BadBlocks, BadZone, Fault, Member, Members};
use crate::storage::sheet::Slots;

/// With its header, a column of a full stripe is 512 KiB.
pub(super) const MOST_HEIGHT: u64 = 127;

/// A segment's number, which no later segment has.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(super) struct SegmentId(pub u32);

/// A stripe, by its segment and the row of its headers.
pub(super) type StripeAt = (SegmentId, Row);

/// A stripe's place in the order of all that were written for clients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Serial(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Kind {
    Data,
    Sync,
    Map,
}

/// Data that is expected to live about equally long.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Class(u8);

impl Class {
    /// Clients' writes to blocks that they have lately written. Their others have the default.
    pub const HOT: Self = Self(1);
    const WARM: Self = Self(2);
    const COOL: Self = Self(3);
    const COLD: Self = Self(4);

    /// The class of those of its blocks that are still live when their segment is cleaned.
    pub fn of_survivors(self) -> Self {
        match self {
            Self::HOT => Self::WARM,
            Self(0) | Self::WARM => Self::COOL,
            _ => Self::COLD,
        }
    }
}

impl From<Class> for AtomicU8 {
    fn from(class: Class) -> Self {
        class.0.into()
    }
}

/// A zone of a member, counted from the one after its head, conventional or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Zone {
    pub slot: u8,
    pub number: u32,
}

/// Some columns of a segment, a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Columns(pub u32);

impl Columns {
    pub const NONE: Self = Self(0);

    pub fn add(&mut self, column: usize) {
        self.0 |= 1 << column;
    }

    pub fn has(self, column: usize) -> bool {
        (self.0 >> column) & 1 == 1
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..u32::BITS as usize).filter(move |&column| self.has(column))
    }
}

/// One zone on each of several members. Whoever holds it keeps those zones from being reused.
#[derive(Debug)]
pub(super) struct Segment {
    pub id: SegmentId,
    pub stamp: Stamp,
    pub kind: Kind,
    pub version: Version,
    /// A [`Class`], which it gets when it is opened. Format 3 does not record this.
    pub class: AtomicU8,
    /// How many of the last columns are parity. With one data column, they are copies of it.
    pub parity: u8,
    pub zones: Box<[Zone]>,
    /// The columns that their member does not hold, since it was away or has been replaced.
    pub absent: AtomicU32,
    /// In a simulation that starts full: the block from which it pretends to hold the volume.
    pub prefilled: Option<VolumeBlock>,
}

impl Segment {
    pub fn new(id: SegmentId, kind: Kind, parity: usize, zones: Box<[Zone]>) -> Self {
        Self {
            id,
            stamp: Stamp(crate::base::random_id().to_le_bytes()),
            kind,
            version: Version::Fourth,
            class: 0.into(),
            parity: parity as u8,
            zones,
            absent: 0.into(),
            prefilled: None,
        }
    }

    pub fn width(&self) -> usize {
        self.zones.len()
    }

    pub fn data_columns(&self) -> usize {
        self.width() - usize::from(self.parity)
    }

    pub fn slots(&self) -> Slots {
        self.zones.iter().map(|zone| zone.slot()).collect()
    }

    pub fn class(&self) -> Class {
        Class(self.class.load(Acquire))
    }

    pub fn set_class(&self, class: Class) {
        self.class.swap(class.0, AcqRel);
    }

    pub fn has_old_checksums(&self) -> bool {
        self.version == Version::Third && self.kind != Kind::Map
    }

    /// The checksum of each block of a column from a row on. Elided blocks have none.
    pub fn checksums<'a>(
        &'a self,
        unit: Unit,
        (column, first): (usize, Row),
        rows: &'a [u8],
    ) -> impl Iterator<Item = u32> + 'a {
        let sum = move |(row, block)| self.version.checksum(self.stamp, Row(row), column, block);
        (first.0..).zip(unit.real_blocks(rows)).map(sum)
    }

    /// A copy in which the members have other slots.
    pub fn renumbered(&self, renumber: impl Fn(Zone) -> Zone) -> Self {
        Self {
            zones: self.zones.iter().copied().map(renumber).collect(),
            absent: self.absent().0.into(),
            class: self.class().into(),
            ..*self
        }
    }

    pub fn column_on(&self, slot: Slot) -> Option<usize> {
        self.zones.iter().position(|zone| zone.slot() == slot)
    }

    pub fn absent(&self) -> Columns {
        Columns(self.absent.load(Acquire))
    }

    pub fn set_absent(&self, column: usize, absent: bool) {
        if absent {
            self.absent.fetch_or(1 << column, AcqRel);
        } else {
            self.absent.fetch_and(!(1 << column), AcqRel);
        }
    }

    /// A column, if its member works and holds it.
    pub fn column<'a>(&self, members: &'a Members, column: usize) -> Option<Column<'a>> {
        let held = !self.absent().has(column);
        self.zones[column].on(members).filter(|_| held)
    }

    /// Whether every column is on a member that works.
    pub fn is_whole(&self, members: &Members) -> bool {
        (0..self.width()).all(|column| self.column(members, column).is_some())
    }
}

impl Zone {
    pub fn slot(self) -> Slot {
        Slot(self.slot.into())
    }

    /// The zone on its member, if that works.
    pub fn on(self, members: &Members) -> Option<Column<'_>> {
        Some(self.on_member(members.get(self.slot())?))
    }

    pub fn on_member(self, member: &Member) -> Column<'_> {
        let number = u64::from(self.number);
        let pitch = member.geometry.zones.map_or(0, |zones| zones.pitch);
        let site = match number.checked_sub(conventional_zones(member)) {
            Some(index) => Site::Sequential(ZoneIndex(index)),
            None => Site::Conventional(DriveBlock((number + 1) * pitch)),
        };
        Column { member, site }
    }

    /// Appends rows to the same zone of a member's replacement, which is dropped if it refuses them.
    pub fn append_copy(self, drive: &Member, row: Row, rows: &[u8], purpose: Purpose) {
        if self.on_member(drive).append(row, rows, purpose) == Ok(Err(BadZone)) {
            drive.fail(format_args!("its zone {} refuses writes", self.number + 1));
        }
    }

    /// The zone that a member calls by `index`.
    pub fn of(slot: Slot, member: &Member, index: ZoneIndex) -> Self {
        Self {
            slot: slot.0 as u8,
            number: (conventional_zones(member) + index.0) as u32,
        }
    }
}

/// Those after the head. An ordinary disk has none, since its member cuts all of it into zones.
pub(super) fn conventional_zones(member: &Member) -> u64 {
    let count = |pitch: u64| (member.geometry.conventional / pitch).saturating_sub(1);
    member.geometry.zones.map_or(0, |zones| count(zones.pitch))
}

#[derive(Clone, Copy)]
enum Site {
    Conventional(DriveBlock),
    Sequential(ZoneIndex),
}

/// How hard to try for the blocks of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effort {
    /// It ends at the first error. This suits blocks that nobody has asked for yet.
    Once,
    /// A stretch with bad blocks may be left to parity whole, and so may a read that times out.
    Quick,
    /// The same, but a timeout is retried.
    Patient,
    /// Every block is tried.
    Exact,
}

/// A zone on a member that works.
#[derive(Clone, Copy)]
pub(super) struct Column<'a> {
    pub member: &'a Member,
    site: Site,
}

impl Column<'_> {
    fn at(&self, row: Row) -> DriveBlock {
        match self.site {
            Site::Conventional(start) => start + row.0,
            Site::Sequential(zone) => self.member.zone_start(zone) + row.0,
        }
    }

    pub fn read(&self, row: Row, rows: &mut [u8], effort: Effort) -> Result<BadBlocks, Fault> {
        match effort {
            Effort::Once => self.member.read_once(self.at(row), rows),
            Effort::Quick => self.member.read(self.at(row), rows),
            Effort::Patient => self.member.read_patiently(self.at(row), rows),
            Effort::Exact => self.member.read_exactly(self.at(row), rows),
        }
    }

    /// Reads blocks that are real even where a simulation leaves payloads out.
    pub fn read_metadata(&self, row: Row, rows: &mut [u8]) -> Result<BadBlocks, Fault> {
        self.member.read_metadata(self.at(row), rows)
    }

    /// See [`Member::read_copy`].
    pub fn read_copy(&self, row: Row, rows: &mut [u8]) -> Result<Option<BadBlocks>, Fault> {
        self.member.read_copy(self.at(row), rows)
    }

    /// Counts the block in a row as an error of the member, unless it is counted already.
    pub fn charge(&self, row: Row) {
        (self.member).charge(std::iter::once(self.at(row)), "damaged");
    }

    /// Appends rows, after resetting the zone if they are its first.
    pub fn append(
        &self,
        row: Row,
        rows: &[u8],
        purpose: Purpose,
    ) -> Result<Result<(), BadZone>, Fault> {
        match self.site {
            Site::Conventional(_) => self.member.try_write(self.at(row), rows, purpose),
            Site::Sequential(zone) => {
                if row == Row(0) && self.member.try_reset(zone)?.is_err() {
                    return Ok(Err(BadZone));
                }
                self.member.try_append(zone, row.0, rows, purpose)
            }
        }
    }

    /// Whether the drive itself vouches that so many rows have been appended since the last reset.
    pub fn has_appended(&self, rows: u64) -> bool {
        let Site::Sequential(zone) = self.site else {
            return false;
        };
        let pointer = self.member.write_pointer(zone).ok().flatten();
        self.member.enforces_pointers() && pointer.is_some_and(|pointer| pointer >= rows)
    }

    /// The row of its write pointer, if it has one.
    pub fn pointer(&self) -> Option<Row> {
        match self.site {
            Site::Conventional(_) => None,
            Site::Sequential(zone) => self.member.write_pointer(zone).unwrap_or(Some(0)).map(Row),
        }
    }
}

//! Copying a working member to its replacement block for block, for the older engines.
//!
//! The new drive is the member's *successor*. Each change to the member is made there too, unless
//! it lies in a zone that is still to be copied. So once all is copied the two stay alike, and the
//! engine above knows nothing of it.
//!
//! A block that the member cannot read is a *hole*: the successor gets zeros. From then on the
//! member gives that block as bad until it is written, even if the drive would read it now. The
//! engine thus mends the very blocks that the successor lacks.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use rangemap::RangeSet;

use super::{BadBlocks, Fault, Member};
use crate::base::stats::Purpose;
use crate::base::threads::{Mutex, RwLock, RwLockWriteGuard};
use crate::base::units::{Address, DriveBlock, Unit, ZoneIndex, cut, each, length};

/// Blocks that one step copies, while changes to the member wait.
const STEP_BLOCKS: u64 = 512;
/// Zones whose write pointers are held in memory at a time.
const REPORT_ZONES: u64 = 4096;

/// What an engine that has just been opened knows of a member's blocks. It must append to no zone
/// from then on without resetting it first, unless the zone has a write pointer.
#[derive(Debug, Default)]
pub(crate) struct UsedSpace {
    /// Conventional space that holds nothing.
    pub vacant: Vec<Range<DriveBlock>>,
    /// The parts of free tracks that hold something.
    pub tracks: Vec<Range<DriveBlock>>,
    /// How many blocks of each zone matter. Without this, all up to its write pointer do.
    pub zones: Option<Vec<u64>>,
}

/// A change that a member has made.
#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    /// In conventional space or on a free track.
    Overwrite(DriveBlock, &'a [u8]),
    Append(ZoneIndex, u64, &'a [u8]),
    Reset(ZoneIndex),
}

/// Its locks are taken in the order of its fields.
#[derive(Debug)]
pub(crate) struct Successor {
    /// Its writes have counters of their own.
    pub member: Arc<Member>,
    /// How far the scrub has come that mends the holes.
    pub mended: AtomicU64,
    /// Changes share this, and a step of the copy holds it alone.
    pub(super) turn: RwLock<()>,
    remaining: Mutex<Remaining>,
    holes: Mutex<RangeSet<DriveBlock>>,
    blocks_in_all: u64,
}

/// What is still to be copied, by the old drive's addresses.
#[derive(Debug, Default)]
struct Remaining {
    in_place: RangeSet<DriveBlock>,
    /// The offsets in each zone.
    zones: BTreeMap<ZoneIndex, Range<u64>>,
    /// Blocks that have been copied, or no longer need to be.
    done: u64,
}

/// What one step has copied.
#[derive(Default)]
pub(crate) struct Copied {
    pub blocks: u64,
    pub fraction: f64,
}

impl Remaining {
    fn skip_in_place(&mut self, blocks: Range<DriveBlock>) {
        let gaps = self.in_place.gaps(&blocks).map(|gap| length(&gap));
        self.done += length(&blocks) - gaps.sum::<u64>();
        self.in_place.remove(blocks);
    }
}

impl Successor {
    pub(super) fn new(
        old: &Member,
        member: Arc<Member>,
        used_space: UsedSpace,
    ) -> Result<Self, Fault> {
        let mut in_place = RangeSet::from_iter(used_space.tracks);
        in_place.insert(DriveBlock(1)..DriveBlock(old.footprint.conventional));
        (used_space.vacant.into_iter()).for_each(|blocks| in_place.remove(blocks));
        let lengths = used_space.zones.map_or_else(|| zone_lengths(old), Ok)?;
        let blocks_in_all = in_place
            .iter()
            .map(length)
            .chain(lengths.iter().copied())
            .sum();
        let zones = (0..).map(ZoneIndex).zip(lengths);
        let zones = zones.filter_map(|(zone, blocks)| (blocks > 0).then_some((zone, 0..blocks)));
        Ok(Self {
            member,
            mended: 0.into(),
            turn: RwLock::default(),
            remaining: Mutex::new(Remaining {
                in_place,
                zones: zones.collect(),
                done: 0,
            }),
            holes: Mutex::default(),
            blocks_in_all,
        })
    }

    /// Adds the holes in a read to its bad blocks.
    pub(super) fn add_holes(&self, at: DriveBlock, buffer: &mut [u8], bad: &mut BadBlocks) {
        let (holes, wanted) = (self.holes.lock(), at.span(Unit::REAL.blocks(buffer)));
        for hole in holes.overlapping(&wanted) {
            for block in each(hole.start.max(at)..hole.end.min(wanted.end)) {
                buffer[Unit::REAL.at(block - at, 1)].fill(0);
                bad.push(block - at);
            }
        }
        bad.sort_unstable();
        bad.dedup();
    }

    pub fn has_holes(&self) -> bool {
        !self.holes.lock().is_empty()
    }

    /// Copies a short piece of `old`, or gives `None` if nothing is left.
    pub fn copy_some(&self, old: &Member) -> Result<Option<Copied>, Fault> {
        let (alone, mut remaining) = (self.turn.write(), self.remaining.lock());
        let in_place = remaining.in_place.first().cloned();
        let blocks = if let Some(Range { start, end }) = in_place {
            let blocks = start..end.min(start + STEP_BLOCKS);
            self.overwrite(old, start, &self.read(old, &blocks)?)?;
            remaining.in_place.remove(blocks.clone());
            length(&blocks)
        } else if let Some(mut entry) = remaining.zones.first_entry() {
            let (zone, offsets) = (*entry.key(), entry.get_mut());
            let count = (offsets.end - offsets.start).min(STEP_BLOCKS);
            let data = self.read(old, &(old.zone_start(zone) + offsets.start).span(count))?;
            (self.member).append(zone, offsets.start, &data, Purpose::Repair)?;
            offsets.start += count;
            if offsets.is_empty() {
                entry.remove();
            }
            count
        } else {
            return Ok(None);
        };
        old.counters.wrote(Purpose::Repair, blocks);
        remaining.done += blocks;
        let fraction = (remaining.done as f64 / self.blocks_in_all as f64).min(1.0);
        drop(remaining);
        RwLockWriteGuard::unlock_fair(alone);
        Ok(Some(Copied { blocks, fraction }))
    }

    fn read(&self, old: &Member, blocks: &Range<DriveBlock>) -> Result<Vec<u8>, Fault> {
        let mut data = Unit::REAL.zeroed(length(blocks));
        let bad = old.read_exactly(blocks.start, &mut data)?;
        let holes = bad.into_iter().map(|block| (blocks.start + block).span(1));
        self.holes.lock().extend(holes);
        Ok(data)
    }

    /// Writes what lies at `at` on the old drive, whose zones may begin elsewhere.
    fn overwrite(&self, old: &Member, at: DriveBlock, data: &[u8]) -> Result<(), Fault> {
        let Some(zone) = old.zone_at(at) else {
            return self.member.write_metadata(at, data);
        };
        let at = self.member.free_track(zone) + (at - old.free_track(zone));
        self.member.ftwrite(at, data, Purpose::Repair)
    }

    pub(super) fn follow(&self, old: &Member, change: Change<'_>) -> Result<(), Fault> {
        match change {
            Change::Overwrite(at, _)
                if old
                    .geometry
                    .superblocks()
                    .is_some_and(|it| it.contains(&at)) =>
            {
                Ok(())
            }
            Change::Overwrite(at, data) => {
                let blocks = at.span(Unit::REAL.blocks(data));
                if blocks.is_empty() {
                    return Ok(());
                }
                self.holes.lock().remove(blocks.clone());
                self.remaining.lock().skip_in_place(blocks);
                self.overwrite(old, at, data)
            }
            Change::Append(zone, offset, data) => {
                if let Some(offsets) = self.remaining.lock().zones.get_mut(&zone) {
                    offsets.end = offset + Unit::REAL.blocks(data);
                    return Ok(());
                }
                self.member.append(zone, offset, data, Purpose::Repair)
            }
            Change::Reset(zone) => {
                let blocks = old.zone_start(zone).span(old.footprint.zone_blocks);
                self.holes.lock().remove(blocks);
                let mut remaining = self.remaining.lock();
                let offsets = remaining.zones.remove(&zone).unwrap_or_default();
                remaining.done += offsets.end - offsets.start;
                drop(remaining);
                self.member.reset(zone)
            }
        }
    }
}

/// How far each zone is written. One without a write pointer counts as full.
fn zone_lengths(old: &Member) -> Result<Vec<u64>, Fault> {
    let (count, full) = (old.footprint.zones, old.footprint.zone_blocks);
    let sequential = old.geometry.zones.map_or(0, |zones| zones.all.min(count));
    let mut lengths = Vec::with_capacity(count as usize);
    for zones in cut(0..sequential, REPORT_ZONES) {
        let zones: Vec<_> = zones.map(ZoneIndex).collect();
        let found = old.cache.command(|| old.report(&zones))??;
        let offsets = zones
            .iter()
            .zip(&found)
            .map(|(&zone, it)| old.offset_in(zone, it));
        lengths.extend(offsets.map(|offset| offset.unwrap_or(full).min(full)));
    }
    lengths.resize(count as usize, full);
    Ok(lengths)
}

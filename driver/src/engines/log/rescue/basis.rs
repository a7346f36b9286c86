//! The checkpoint that a rescue starts from, and what the drives' zones say when held against it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::manifests::FoundManifest;
use super::search::{Contents, SeenZone, SeenZones};
use super::spool::Blocks;
use crate::base::units::Slot;
use crate::engines::log::extent::{Extent, Target};
use crate::engines::log::format::blob;
use crate::engines::log::format::manifest::{Listing, Manifest};
use crate::engines::log::format::root::Root;
use crate::engines::log::map::within;
use crate::engines::log::plan::Limits;
use crate::engines::log::segment::{Segment, Stamp, Zone};
use crate::engines::log::slot_map::SlotMap;
use crate::engines::log::store::Store;
use crate::member::{MAX_MEMBERS, MemberId};

/// Stands for the number of a zone that no drive at hand holds.
pub(super) const NOWHERE: u32 = u32::MAX;
/// A drive that lacks no more columns than this, and a hundredth of them, is taken as damaged and
/// not as stale.
const FEW_COLUMNS: usize = 2;

/// The default is that of a new array, from which all that was ever written must be found again.
#[derive(Default)]
pub(crate) struct Basis {
    pub(super) generation: u64,
    pub(super) manifest: Manifest,
    pub(super) pending: Vec<Extent>,
    /// Who held each of the manifest's slots.
    pub(super) records: Vec<MemberId>,
    /// The root that leads to it, if it was found that way.
    pub(super) root: Option<Root>,
    /// The segments that the manifest lies in.
    pub(super) homes: Vec<Stamp>,
}

/// How well a drive's zones agree with those of one member.
#[derive(Clone, Copy)]
pub(crate) struct Score {
    pub id: MemberId,
    /// Zones that hold what the member's should, and ones that do not.
    pub matching: usize,
    pub lacking: usize,
}

impl Score {
    /// Whether the drive has missed writes, as one that was replaced long ago has.
    pub fn is_behind(&self) -> bool {
        self.lacking > FEW_COLUMNS + self.matching / 100
    }
}

impl Basis {
    /// `records` are those of the superblock that the manifest carries.
    pub fn found_manifest(
        found: &FoundManifest,
        records: Vec<MemberId>,
        capacity: u64,
    ) -> Option<Self> {
        let basis = Self::decode(found.generation, &found.bytes, capacity)?;
        Some(Self {
            records,
            homes: found.homes.clone(),
            ..basis
        })
    }

    /// `None` if the root's manifest cannot be read.
    pub(super) fn of_root(store: &Store, root: Root) -> Option<Self> {
        let slot_map = SlotMap::new(&root, &store.members.superblock().records);
        let mut bytes = Vec::new();
        for &at in &root.manifest {
            let home = root.homes.iter().find(|home| home.id == at.segment)?;
            let home = translate(home, &slot_map, &store.limits)?;
            (at.blocks > 0 && at.end() <= store.limits.rows).then_some(())?;
            hold_all_there_is(store, &home);
            bytes.append(&mut blob::read(&store.members, &home, at, blob::MANIFEST, false).bytes?);
        }
        let basis = match root.generation {
            0 => Self::default(),
            generation => Self::decode(generation, &bytes, store.limits.capacity)?,
        };
        Some(Self {
            records: root.records.clone(),
            homes: root.homes.iter().map(|home| home.stamp).collect(),
            root: Some(root),
            ..basis
        })
    }

    fn decode(generation: u64, bytes: &[u8], capacity: u64) -> Option<Self> {
        let (manifest, pending) = Manifest::decode(bytes, capacity)?;
        let leaves = &manifest.leaves;
        let is_sound = leaves.is_sorted_by(|one, next| one.0 < next.0)
            && leaves.last().is_none_or(|(first, _)| first.0 < capacity)
            && manifest.next_serial.0 < 1 << 62;
        is_sound.then(|| Self {
            generation,
            manifest,
            pending,
            ..Self::default()
        })
    }

    /// The parts of the pending extents that lie in a range.
    pub(super) fn pending_in<'a>(
        &'a self,
        blocks: &'a Blocks,
    ) -> impl Iterator<Item = (Blocks, Target)> + 'a {
        within(&self.pending, blocks.clone())
    }

    /// Whether a zone of this array was begun after the checkpoint.
    pub(super) fn precedes(&self, seen: &SeenZone) -> bool {
        match seen.contents {
            Contents::Map { generation } => generation > self.generation,
            // A power cut leaves segments whose numbers are given out again, with earlier serials.
            Contents::Stripes(stripes) => {
                stripes.segment >= self.manifest.next_segment
                    && stripes.serial >= self.manifest.next_serial
            }
        }
    }

    /// The columns that the member in a slot had written, each with its number in its segment.
    fn columns_on(&self, slot: usize) -> impl Iterator<Item = (&Listing, usize)> {
        let written = self.manifest.segments.iter().filter(|it| it.rows > 0);
        written.filter_map(move |listing| {
            let column = listing.segment.column_on(Slot(slot))?;
            let is_held = column < MAX_MEMBERS && !listing.segment.absent().has(column);
            is_held.then_some((listing, column))
        })
    }

    /// Whether the checkpoint needs anything of a member's drive. `None` if it knows no such member.
    pub fn needs_any_of(&self, id: MemberId) -> Option<bool> {
        let slot = self.records.iter().position(|&record| record == id)?;
        Some(self.columns_on(slot).next().is_some())
    }

    /// The members that a drive is most like, of those that it has anything in common with.
    pub fn scores(&self, array: [u8; 16], zones: &SeenZones) -> Vec<Score> {
        let mut matching = BTreeMap::<usize, usize>::new();
        for listing in &self.manifest.segments {
            for (column, zone) in listing.segment.zones.iter().enumerate() {
                let seen = zones.get(&zone.number);
                if seen.is_some_and(|seen| seen.is_column(&listing.segment, column)) {
                    *matching.entry(zone.slot().0).or_default() += 1;
                }
            }
        }
        let most = matching.values().copied().max().unwrap_or(0);
        let score = |(slot, matching)| {
            let is_lacking = |&(listing, column): &(&Listing, usize)| {
                let seen = zones.get(&listing.segment.zones[column].number);
                let is_reused = seen.is_some_and(|it| it.array == array && self.precedes(it));
                !is_reused && !seen.is_some_and(|it| it.holds(listing, column))
            };
            Some(Score {
                id: *self.records.get(slot)?,
                matching,
                lacking: self.columns_on(slot).filter(is_lacking).count(),
            })
        };
        let best = matching.into_iter().filter(|&(_, count)| count == most);
        let mut all: Vec<_> = best.filter_map(score).collect();
        all.sort_by_key(|it| (Reverse(it.matching), it.lacking));
        all
    }

    /// Whether another array has written to zones that this checkpoint needs, on a drive of its own.
    pub fn is_overwritten(&self, array: [u8; 16], zones: &SeenZones) -> bool {
        let Some(like) = self.scores(array, zones).first().copied() else {
            return false;
        };
        let slot = self.records.iter().position(|&record| record == like.id);
        let mut columns = slot.into_iter().flat_map(|slot| self.columns_on(slot));
        columns.any(|(listing, column)| {
            let seen = zones.get(&listing.segment.zones[column].number);
            seen.is_some_and(|seen| seen.array != array)
        })
    }

    /// Seconds from 1970 to the checkpoint.
    pub fn written(&self) -> u64 {
        self.manifest.origin.written
    }
}

impl SeenZone {
    fn is_column(&self, segment: &Segment, column: usize) -> bool {
        let is_other = |it| matches!(it, Contents::Stripes(it) if usize::from(it.column) != column);
        self.stamp == segment.stamp && !is_other(self.contents)
    }

    /// Whether it is that column, with all the rows that are listed.
    pub(super) fn holds(&self, listing: &Listing, column: usize) -> bool {
        self.is_column(&listing.segment, column) && self.end.0 >= listing.rows
    }
}

/// In a salvage, tries also the columns that their drive is thought to lack. Checksums decide.
pub(super) fn hold_all_there_is(store: &Store, segment: &Segment) {
    for (column, zone) in segment.zones.iter().enumerate() {
        if store.members.is_salvage && zone.number != NOWHERE {
            segment.set_absent(column, false);
        }
    }
}

/// Whether a segment can have this width and parity.
pub(super) fn is_shape(width: usize, parity: usize) -> bool {
    width <= MAX_MEMBERS && parity < width && (parity + 1 == width || (1..=2).contains(&parity))
}

/// A segment in the numbering of the members as they are now, if it can be right. The columns of
/// drives that are no members any more lie [`NOWHERE`].
pub(super) fn translate(segment: &Segment, slot_map: &SlotMap, limits: &Limits) -> Option<Segment> {
    is_shape(segment.width(), segment.parity.into()).then_some(())?;
    let exists = |zone: &Zone| u64::from(zone.number) < limits.zones_of(zone.slot());
    let now = segment.renumbered(|zone| {
        let number = NOWHERE;
        (slot_map.kept(zone).filter(exists)).unwrap_or(Zone { number, ..zone })
    });
    for (column, zone) in now.zones.iter().enumerate() {
        if zone.number == NOWHERE {
            now.set_absent(column, true);
        }
    }
    Some(now)
}

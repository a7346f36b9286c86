//! Which drive takes which slot.

use std::cmp::Reverse;

use super::{Drive, Found};
use crate::base::units::Slot;
use crate::catalog::plan::Plan;
use crate::engines::log::rescue::Score;
use crate::member::superblock::Superblock;

/// Why a drive has its slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::rescue) enum Evidence {
    Superblock,
    /// Its zones hold what that member's should.
    Zones,
    /// No member's zones are like its own, and nothing is known to be needed of that member.
    Default,
    /// It has missed writes.
    Stale,
}

/// The drive in a slot, by its place among the drives.
pub(super) type Place = Option<(usize, Evidence)>;

/// Gives out the slots, to the drives with the best titles first.
pub(super) struct Assignment<'a> {
    drives: &'a [Drive],
    superblock: &'a Superblock<Plan>,
    pub places: Vec<Place>,
}

impl<'a> Assignment<'a> {
    pub fn new(drives: &'a [Drive], superblock: &'a Superblock<Plan>) -> Self {
        Self {
            drives,
            superblock,
            places: vec![None; superblock.records.len()],
        }
    }

    fn has_slot(&self, index: usize) -> bool {
        self.places.iter().flatten().any(|place| place.0 == index)
    }

    /// The drives without a slot, the one with the latest superblock first.
    pub fn left(&self) -> impl Iterator<Item = (usize, &'a Drive)> + use<'a> {
        let all = self.drives.iter().enumerate();
        let mut left: Vec<_> = all.filter(|(index, _)| !self.has_slot(*index)).collect();
        left.sort_by_key(|(_, drive)| Reverse(drive.epoch()));
        left.into_iter()
    }

    /// Does nothing if the drive or the slot is taken, or the one does not suit the other.
    fn record(&mut self, index: usize, slot: Slot, evidence: Evidence) {
        let Some(record) = self.superblock.records.get(slot.0) else {
            return;
        };
        let fits = self
            .superblock
            .plan
            .check(slot, &self.drives[index].geometry);
        let is_open = evidence == Evidence::Stale || !record.state.is_out();
        if fits.is_ok() && is_open && !self.has_slot(index) {
            self.places[slot.0].get_or_insert((index, evidence));
        }
    }

    pub fn by_superblocks(&mut self) {
        for (index, drive) in self.left() {
            let is_current = drive
                .epoch()
                .is_some_and(|own| own + 1 >= self.superblock.epoch);
            if let Some(slot) = drive.slot_in(self.superblock).filter(|_| is_current) {
                self.record(index, slot, Evidence::Superblock);
            }
        }
    }

    /// For the drives without a slot, those that their zones suggest. The likeliest come first.
    fn claims(&self, found: &Found) -> Vec<(usize, Slot, Score)> {
        let mut claims = Vec::new();
        for (index, drive) in self.left() {
            let agrees = |(slot, _): &(Slot, _)| {
                drive.label.is_none() || drive.slot_in(self.superblock) == Some(*slot)
            };
            let slots = found.slots_for(index).into_iter().filter(agrees);
            claims.extend(slots.map(|(slot, like)| (index, slot, like)));
        }
        claims.sort_by_key(|(_, _, like)| (Reverse(like.matching), like.lacking));
        claims
    }

    pub fn by_zones(&mut self, found: &Found) {
        for (index, slot, like) in self.claims(found) {
            if !like.is_behind() {
                self.record(index, slot, Evidence::Zones);
            }
        }
        // With no manifest, segments are put together from their zones, so any slot will do.
        let mut unlike: Vec<_> = self
            .left()
            .filter(|it| found.slots_for(it.0).is_empty())
            .collect();
        unlike.sort_by_key(|(index, drive)| (drive.label.is_none(), !found.has_own_zones(*index)));
        for (index, drive) in unlike {
            for (slot, record) in self.superblock.records.iter().enumerate() {
                let is_its =
                    drive.label.is_none() || drive.slot_in(self.superblock) == Some(Slot(slot));
                let needed = found
                    .basis
                    .as_ref()
                    .and_then(|basis| basis.needs_any_of(record.id));
                let may_be = needed.map_or(
                    drive.label.is_some() || found.has_own_zones(index),
                    |is_needed| !is_needed,
                );
                if is_its && may_be {
                    self.record(index, Slot(slot), Evidence::Default);
                }
            }
        }
    }

    /// A stale drive can do no harm in any slot, since stamps and checksums vouch for each block.
    pub fn stale_ones(&mut self, found: &Found) {
        for (index, drive) in self.left() {
            if let Some(slot) = drive.slot_in(self.superblock) {
                self.record(index, slot, Evidence::Stale);
            }
        }
        for (index, slot, _) in self.claims(found) {
            self.record(index, slot, Evidence::Stale);
        }
        // A drive that was replaced has its old columns where its successor has them.
        for (index, drive) in self.left() {
            if let Some((slot, _)) = drive.label {
                self.record(index, slot, Evidence::Stale);
            }
        }
    }
}

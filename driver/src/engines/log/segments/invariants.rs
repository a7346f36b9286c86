//! What must always hold of the segments. `docs/log.md` lists the invariants.
//!
//! A broken one shows a bug or bad memory. The engine then stops writing and frees nothing, so the
//! drives keep the last checkpoint and all that it points to.

use super::{Segments, Stage};
use crate::base::error::{IoError, IoResult};
use crate::base::units::Slot;
use crate::engines::log::segment::{Kind, SegmentId, Zone};

impl Segments {
    /// Notes a broken invariant, in words that say what is wrong.
    pub fn require(&mut self, holds: bool, otherwise: &'static str) {
        if !holds && self.broken.is_none() {
            log::error!("the array stops writing: {otherwise}");
            self.broken = Some(otherwise);
        }
    }

    /// Fails once any invariant has been broken.
    pub fn are_sound(&self) -> IoResult {
        self.broken
            .map_or(Ok(()), |what| Err(IoError::Inconsistent(what)))
    }

    /// Requires that a segment counts at least so many blocks, unless it is gone.
    pub fn require_live(&mut self, id: SegmentId, blocks: u64) {
        let entry = self.get(id).filter(|entry| entry.stage != Stage::Emptied);
        let holds = entry.is_none_or(|entry| entry.live >= blocks);
        self.require(
            holds,
            "a segment counts fewer blocks than the map points to",
        );
    }

    /// Checks the whole table, as each checkpoint does.
    pub fn check(&mut self) {
        let striped = || self.all().filter(|entry| entry.segment.kind != Kind::Map);
        let fit = striped().all(|it| it.live <= it.rows * it.segment.width() as u64);
        let add_up = striped().map(|entry| entry.live).sum::<u64>() == self.live;
        self.require(fit, "a segment counts more blocks than it has");
        self.require(add_up, "the segments' counts do not add up");
        self.require(self.zones_have_one_owner(), "a zone has no owner, or two");
    }

    /// Whether each zone is free, retired or in one segment. A retired one may still be in a segment.
    fn zones_have_one_owner(&self) -> bool {
        let mut owned: Vec<_> = self.free.iter().map(|free| free.numbers.clone()).collect();
        let mut take = |zone: &Zone| {
            let (numbers, number) = (owned.get_mut(zone.slot().0), zone.number as usize);
            numbers.is_none_or(|it| number >= it.len() || !it.put(number))
        };
        let segments = self.table.values().map(|entry| &entry.segment);
        let zones = segments.chain(&self.released).flat_map(|it| &it.zones);
        let unretired = zones.filter(|zone| !self.retired.contains(zone));
        let is_counted = |slot: usize| {
            let free = &self.free[slot];
            free.count == free.numbers.count_ones(..) as u64
                && free.count <= self.limits.zones_of(Slot(slot))
        };
        unretired.chain(&self.retired).all(&mut take)
            && owned.iter().all(fixedbitset::FixedBitSet::is_full)
            && (0..self.free.len()).all(is_counted)
    }
}

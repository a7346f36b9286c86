//! Which band lies in which zone, and which zones are free.

use std::ops::Range;

use rangemap::{RangeMap, RangeSet};

use crate::base::units::ZoneIndex;

/// A zone as its distance from its band's number, so that runs of bands share one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Place {
    shift: u64,
    blocks: u64,
}

impl Place {
    fn zones(self, bands: &Range<u64>) -> Range<u64> {
        bands.start.wrapping_add(self.shift)..bands.end.wrapping_add(self.shift)
    }
}

/// Maps bands to one part of the zones: their shingled tracks, or their free tracks.
#[derive(Debug, Default)]
pub(super) struct BandMap {
    places: RangeMap<u64, Place>,
    /// Zones that nothing durable refers to.
    free: RangeSet<u64>,
    /// Zones that will be free after the next commit.
    retired: Vec<Range<u64>>,
}

impl BandMap {
    /// A band's zone, and how many blocks of it are written.
    pub fn get(&self, band: u64) -> Option<(ZoneIndex, u64)> {
        let place = self.places.get(&band)?;
        Some((ZoneIndex(band.wrapping_add(place.shift)), place.blocks))
    }

    pub fn has_any(&self, bands: &Range<u64>) -> bool {
        self.places.overlaps(bands)
    }

    /// Bands that lie in consecutive zones, with the first of those and the blocks in each.
    pub fn runs(&self) -> impl Iterator<Item = (Range<u64>, ZoneIndex, u64)> {
        self.places.iter().map(|(bands, place)| {
            let zone = ZoneIndex(place.zones(bands).start);
            (bands.clone(), zone, place.blocks)
        })
    }

    /// Moves bands to other zones than they are in.
    pub fn insert(&mut self, bands: &Range<u64>, zone: ZoneIndex, blocks: u64) {
        self.remove(bands);
        let shift = zone.0.wrapping_sub(bands.start);
        self.places.insert(bands.clone(), Place { shift, blocks });
    }

    pub fn remove(&mut self, bands: &Range<u64>) {
        for (run, place) in self.places.overlapping(bands) {
            let run = run.start.max(bands.start)..run.end.min(bands.end);
            self.retired.push(place.zones(&run));
        }
        self.places.remove(bands.clone());
    }

    pub fn is_free(&self, zone: ZoneIndex) -> bool {
        self.free.contains(&zone.0)
    }

    pub fn free(&self) -> impl Iterator<Item = ZoneIndex> {
        self.free.iter().cloned().flatten().map(ZoneIndex)
    }

    pub fn nearest_free(&self, ZoneIndex(to): ZoneIndex) -> Option<ZoneIndex> {
        let later = self.free.overlapping(to..u64::MAX).next();
        let earlier = self.free.overlapping(0..to + 1).next_back();
        let candidates = (later.map(|run| run.start.max(to)).into_iter())
            .chain(earlier.map(|run| (run.end - 1).min(to)));
        candidates
            .min_by_key(|zone| zone.abs_diff(to))
            .map(ZoneIndex)
    }

    pub fn take(&mut self, zone: ZoneIndex) {
        self.free.remove(zone.0..zone.0 + 1);
    }

    /// Gives back a zone that was taken and never inserted.
    pub fn retire(&mut self, zone: ZoneIndex) {
        self.retired.push(zone.0..zone.0 + 1);
    }

    /// Works out which of so many zones are free, once the journal has been replayed. Gives `None`
    /// if a zone is used twice.
    pub fn loaded(&mut self, zones: u64, also_taken: Option<ZoneIndex>) -> Option<()> {
        let places = self.places.iter().map(|(run, place)| place.zones(run));
        let mut taken = RangeSet::new();
        for run in places.chain(also_taken.map(|zone| zone.0..zone.0 + 1)) {
            (!taken.overlaps(&run)).then_some(())?;
            taken.insert(run);
        }
        self.retired.clear();
        if zones > 0 {
            self.free = taken.gaps(&(0..zones)).collect();
        }
        Some(())
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Frees what the journal no longer refers to.
    pub fn committed(&mut self) {
        self.free.extend(self.retired.drain(..));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two_bands() -> BandMap {
        let mut map = BandMap::default();
        map.insert(&(0..2), ZoneIndex(0), 1);
        map
    }

    #[test]
    fn a_zone_that_a_band_has_left_is_free_only_after_a_commit() {
        let mut map = two_bands();
        map.loaded(3, None).unwrap();
        map.take(ZoneIndex(2));
        map.insert(&(0..1), ZoneIndex(2), 1);
        assert_eq!(map.nearest_free(ZoneIndex(1)), None);
        map.committed();
        assert_eq!(map.free().collect::<Vec<_>>(), [ZoneIndex(0)]);
    }

    #[test]
    fn a_zone_that_is_used_twice_is_refused() {
        assert_eq!(two_bands().loaded(3, Some(ZoneIndex(1))), None);
        let mut map = two_bands();
        map.insert(&(0..1), ZoneIndex(1), 1);
        assert_eq!(map.loaded(3, None), None);
    }
}

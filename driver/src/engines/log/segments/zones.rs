//! Which zones are free, which go to a new segment, and which are retired.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Entry, FreeZones, Segments};
use crate::base::marks::{Branch, reached};
use crate::base::units::{Row, Slot};
use crate::engines::log::segment::{Kind, Segment, SegmentId, Zone, conventional_zones};
use crate::member::Members;

/// However small the array, a member may have this many retired zones.
const LEAST_RETIRED: u64 = 3;

impl Segments {
    /// Takes a zone, and tells whether it was free.
    pub(super) fn claim(&mut self, zone: Zone) -> bool {
        let free = self.free.get_mut(zone.slot().0);
        let Some(free) = free.filter(|free| free.numbers.contains(zone.number as usize)) else {
            return false;
        };
        free.numbers.remove(zone.number as usize);
        free.count -= 1;
        true
    }

    /// Picks zones for a new segment. Data takes every member that has more zones than checkpoints
    /// need, so it is narrower once the smaller drives are full. Copies go only to members that work.
    pub fn design(&mut self, kind: Kind, members: &Members) -> Option<Segment> {
        let (id, parity, is_data) = (self.next_id, self.limits.parity, kind == Kind::Data);
        let takers = self
            .room()
            .takers(u64::from(is_data) * self.limits.headroom);
        let mut slots: Vec<_> = takers.iter().collect();
        // Each segment begins one member further on, so that all take their share of parity.
        slots.rotate_left((id.0 as usize).checked_rem(takers.count())?);
        if !is_data {
            slots.retain(|&slot| members.get(slot).is_some());
            slots.sort_by_key(|slot| Reverse(self.free[slot.0].count));
            slots.truncate(parity + if kind == Kind::Sync { 1 } else { 2 });
        }
        // The array must be able to lose as many more members as it has parity left.
        let excused = if is_data { 0 } else { members.lost() };
        if slots.len() + excused <= parity || slots.is_empty() {
            return None;
        }
        let lowest = |slot: &Slot| {
            // Conventional zones come last, since only a write pointer shows what a drive has kept.
            let (free, member) = (&self.free[slot.0].numbers, members.get(*slot));
            let first = member.map_or(0, conventional_zones) as usize;
            let sequential = free.ones().find(|&number| number >= first);
            let number = sequential.or_else(|| free.minimum())? as u32;
            Some(Zone {
                slot: slot.0 as u8,
                number,
            })
        };
        let zones: Box<[_]> = slots.iter().map(lowest).collect::<Option<_>>()?;
        self.next_id = SegmentId(id.0.checked_add(1)?);
        zones.iter().for_each(|&zone| _ = self.claim(zone));
        let parity = if is_data { parity } else { zones.len() - 1 };
        Some(Segment {
            version: self.limits.version,
            ..Segment::new(id, kind, parity, zones)
        })
    }

    /// Notes that a column's zone has refused a write. One that does so twice is retired, and so is
    /// one that refuses its first.
    pub fn zone_failed(&mut self, members: &Members, segment: &Segment, column: usize, row: Row) {
        let zone = segment.zones[column];
        if row == Row(0) || !self.suspect.insert(zone) {
            log::warn!(
                "zone {} of member {} is retired",
                zone.number + 1,
                zone.slot
            );
            reached(Branch::ZoneRetired);
            self.retired.insert(zone);
            // Each costs at most one column, and together they may take half of the room that cleaning has.
            let most = self.limits.slack_rows() * self.limits.data / self.limits.rows / 2;
            let staying = self
                .retired
                .iter()
                .filter(|it| !self.limits.leaving.has(it.slot()));
            let is_over =
                staying.count() as u64 > most && self.retired_on(zone.slot()) > LEAST_RETIRED;
            if is_over && self.worst_member(members) == Some(zone.slot()) {
                self.do_without(members, zone.slot());
            }
        }
        self.condemn(segment.id);
    }

    /// Whether a zone has refused a write.
    pub fn has_failed(&self, zone: Zone) -> bool {
        self.suspect.contains(&zone) || self.retired.contains(&zone)
    }

    /// Frees at once a segment that refused its first rows, and that no manifest has listed. Waiting
    /// for a checkpoint would let one drive's bad zones use up the reserve of all.
    pub fn discard(&mut self, segment: Arc<Segment>) {
        reached(Branch::SegmentDiscarded);
        self.release(segment.id);
        drop(segment);
        self.reclaim();
    }

    /// Notes that a zone may lack what was appended to it, and gives its segment. That may have been
    /// emptied already, for the very reason that its stripes could not be found.
    pub fn zone_is_short(&mut self, zone: Zone) -> Option<&Entry> {
        let holds = |entry: &Entry| {
            Some((
                entry.segment.id,
                entry.segment.zones.iter().position(|&z| z == zone)?,
            ))
        };
        let (id, column) = self.table.values().find_map(holds)?;
        reached(Branch::ShortZone);
        self.table.get_mut(&id)?.short.add(column);
        self.condemn(id);
        self.get(id)
    }

    /// Lets go of a segment that no durable manifest lists.
    pub fn release(&mut self, id: SegmentId) {
        self.require(!self.is_in_use(id), "a segment in use was to be freed");
        if self.broken.is_some() {
            return;
        }
        self.emptied.remove(&id);
        self.released
            .extend(self.table.remove(&id).map(|entry| entry.segment));
    }

    pub fn has_released(&self) -> bool {
        !self.released.is_empty()
    }

    /// Frees the zones of released segments that nobody reads.
    pub fn reclaim(&mut self) {
        for segment in self
            .released
            .extract_if(.., |segment| Arc::strong_count(segment) == 1)
        {
            self.changes += 1;
            for zone in segment
                .zones
                .iter()
                .filter(|zone| !self.retired.contains(zone))
            {
                self.free[zone.slot().0].add(*zone);
            }
        }
    }

    pub fn retired_on(&self, slot: Slot) -> u64 {
        let on_it = self.retired.iter().filter(|zone| zone.slot() == slot);
        on_it.count() as u64
    }

    /// Of the members that the array can do without, the one with most retired zones.
    pub fn worst_member(&self, members: &Members) -> Option<Slot> {
        let slots = (0..self.limits.slots).map(Slot);
        let bad = slots.filter(|&slot| self.retired_on(slot) > 0 && can_do_without(members, slot));
        let staying = bad.filter(|&slot| !self.limits.leaving.has(slot));
        staying.max_by_key(|&slot| (members.get(slot).is_none(), self.retired_on(slot)))
    }

    /// Drops a member for its retired zones. Those then count as free, since the drive that takes
    /// its place will have them.
    pub fn do_without(&mut self, members: &Members, slot: Slot) {
        reached(Branch::DroppedForBadZones);
        let is_its = |zone: &Zone| zone.slot() == slot;
        (members.get(slot)).inspect(|member| member.dismiss("too many of its zones are bad"));
        self.changes += 1;
        let segments = self
            .table
            .values()
            .map(|entry| &entry.segment)
            .chain(&self.released);
        let taken: BTreeSet<_> = segments
            .flat_map(|segment| segment.zones.iter().copied().filter(is_its))
            .collect();
        let free = &mut self.free[slot.0];
        for zone in self
            .retired
            .iter()
            .filter(|zone| is_its(zone) && !taken.contains(zone))
        {
            free.add(*zone);
        }
        self.retired.retain(|zone| !is_its(zone));
    }
}

fn can_do_without(members: &Members, slot: Slot) -> bool {
    members.whole(slot).is_none() || members.lost() < members.outline.parity
}

impl FreeZones {
    fn add(&mut self, zone: Zone) {
        let number = zone.number as usize;
        self.count += u64::from(number < self.numbers.len() && !self.numbers.put(number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engines::log::plan::Limits;
    use crate::storage::shape::Shape;

    #[test]
    fn cleaning_that_found_no_room_is_told_when_zones_become_free() {
        let shape = Shape {
            zones: vec![16; 3],
            parity: 1,
            leaving: <_>::default(),
        };
        let limits = Limits::new(&shape, 32, 100, 0);
        let mut segments = Segments::new(&limits, SegmentId(1), BTreeSet::new());
        let zones: Box<[_]> = (0..3).map(|slot| Zone { slot, number: 0 }).collect();
        assert!(zones.iter().all(|&zone| segments.claim(zone)));
        let id = segments.add(Segment::new(SegmentId(0), Kind::Data, 1, zones), None);
        segments.close(id);
        let seen = segments.changes;
        segments.release(id);
        segments.reclaim();
        assert_eq!(segments.free(), 16);
        assert_ne!(segments.changes, seen);
    }
}

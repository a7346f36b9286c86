//! What free zones are worth, when drives have different numbers of them.

use super::{Entry, Segments};
use crate::base::units::Slot;
use crate::engines::log::plan::{Limits, data_columns};
use crate::engines::log::segment::{Kind, Segment};
use crate::member::MAX_SLOTS;
use crate::storage::sheet::Slots;

/// Beyond so many emptied segments, what matters is that there are plenty.
const MOST_COUNTED: usize = 1024;

/// The free zones of each member that takes new data.
#[derive(Clone, Copy)]
pub struct Room {
    counts: [u64; MAX_SLOTS],
    staying: Slots,
    parity: usize,
}

/// Which members parity falls on, for telling what freeing a segment would gain.
pub struct Standing {
    staying: Slots,
    /// Those whose every further zone goes to parity, because no other member has so many.
    above: Slots,
    /// Those that are tied for the `places` of parity that are left.
    tied: Slots,
    places: usize,
}

impl Room {
    fn new(limits: &Limits, count: impl Fn(Slot) -> u64) -> Self {
        let slots = (0..limits.slots).map(Slot);
        let mut room = Self {
            counts: [0; MAX_SLOTS],
            staying: slots.filter(|&slot| !limits.leaving.has(slot)).collect(),
            parity: limits.parity,
        };
        for slot in room.staying.iter() {
            room.counts[slot.0] = count(slot);
        }
        room
    }

    /// How many columns of data it can take.
    pub fn columns(&self) -> u64 {
        data_columns(self.counts.iter().copied(), self.parity)
    }

    /// The same in segments of full width.
    pub fn segments(&self) -> u64 {
        self.columns() / (self.staying.count() - self.parity) as u64
    }

    /// The members that a new data segment takes: all that have more than `headroom` zones.
    pub fn takers(&self, headroom: u64) -> Slots {
        let slots = self.staying.iter();
        slots
            .filter(|slot| self.counts[slot.0] > headroom)
            .collect()
    }

    pub fn give(&mut self, slots: Slots) {
        for slot in slots.among(self.staying).iter() {
            self.counts[slot.0] += 1;
        }
    }

    pub fn take(&mut self, slots: Slots) {
        for slot in slots.iter() {
            self.counts[slot.0] = self.counts[slot.0].saturating_sub(1);
        }
    }

    pub fn standing(&self) -> Standing {
        let mut sorted = self.counts;
        let (_, &mut level, _) = sorted.select_nth_unstable(MAX_SLOTS - 1 - self.parity);
        let count = |slot: &Slot| self.counts[slot.0];
        let above: Slots = self.staying.iter().filter(|it| count(it) > level).collect();
        Standing {
            staying: self.staying,
            above,
            tied: self
                .staying
                .iter()
                .filter(|it| count(it) == level)
                .collect(),
            places: self.parity - above.count(),
        }
    }
}

impl Standing {
    /// The columns of data that a zone on each of these members would add. That is more than the
    /// segment had if it lacks a new drive, and less if it has a leaving one or too little parity.
    pub fn gain(&self, slots: Slots) -> u64 {
        let for_parity = slots.among(self.tied).count().min(self.places);
        (slots.among(self.staying).without(self.above).count() - for_parity) as u64
    }
}

impl Segments {
    pub(super) fn room(&self) -> Room {
        Room::new(&self.limits, |slot| self.free[slot.0].count)
    }

    /// The room once the next checkpoint is durable, as it would be under some limits.
    pub fn room_soon(&self, limits: &Limits) -> Room {
        self.room_with(limits, self.emptied_entries().take(MOST_COUNTED))
    }

    /// The same once the engine has been closed, which frees the segments that are ready.
    pub fn room_when_closed(&self, limits: &Limits) -> Room {
        let ready = self.ready.iter().flatten().filter_map(|&id| self.get(id));
        self.room_with(limits, self.emptied_entries().chain(ready))
    }

    fn emptied_entries(&self) -> impl Iterator<Item = &Entry> {
        self.emptied.iter().filter_map(|&id| self.get(id))
    }

    /// The room if these segments were freed, and those that are released already.
    fn room_with<'a>(&'a self, limits: &Limits, freed: impl Iterator<Item = &'a Entry>) -> Room {
        let mut room = Room::new(limits, |slot| {
            let free = self.free.get(slot.0).map_or(0, |free| free.count);
            (free + limits.zones_of(slot)).saturating_sub(self.limits.zones_of(slot))
        });
        for segment in freed.map(|entry| &entry.segment).chain(&self.released) {
            room.give(self.usable(segment));
        }
        room
    }

    /// The members on which a segment's zone is not retired.
    pub fn usable(&self, segment: &Segment) -> Slots {
        let zones = segment.zones.iter();
        let usable = zones.filter(|zone| !self.retired.contains(zone));
        usable.map(|zone| zone.slot()).collect()
    }

    /// How many more data segments of full width the free zones are worth.
    pub fn free(&self) -> u64 {
        self.room().segments()
    }

    /// Whether cleaning can have one more segment, and leave a checkpoint its zones. With few
    /// drives that have any, each of those must have them all.
    pub fn can_take_segment(&self) -> bool {
        let (room, limits) = (self.room(), &self.limits);
        room.segments() > limits.headroom
            || room.takers(limits.checkpoint_segments).count() > limits.parity
    }

    /// The same as [`Self::free`] once the next checkpoint is durable.
    pub fn free_soon(&self) -> u64 {
        self.room_soon(&self.limits).segments()
    }

    /// The room that data segments leave.
    pub fn room_beside_data(&self) -> Room {
        let narrow = self.narrow(Kind::Map).chain(self.narrow(Kind::Sync));
        self.room_with(&self.limits, self.emptied_entries().chain(narrow))
    }

    /// The columns of data that the drives have as they are cut now, in segments or free.
    pub fn columns_in_all(&self) -> u64 {
        let data = self.all().filter(|entry| entry.segment.kind == Kind::Data);
        let held: u64 = data.map(|it| it.segment.data_columns() as u64).sum();
        self.room_beside_data().columns() + held
    }
}

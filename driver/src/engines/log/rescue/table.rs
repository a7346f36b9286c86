//! The segments that a rescue knows of: those that its checkpoint lists, and those begun since.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::basis::{Basis, NOWHERE, hold_all_there_is, is_shape, translate};
use super::search::{Contents, SeenZone, SeenZones, Stripes};
use crate::base::units::Slot;
use crate::engines::log::extent::Target;
use crate::engines::log::format::manifest::Listing;
use crate::engines::log::format::root::Root;
use crate::engines::log::segment::{Columns, Kind, Segment, SegmentId, Stamp, Zone};
use crate::engines::log::segments::Segments;
use crate::engines::log::slot_map::SlotMap;
use crate::engines::log::store::Store;
use crate::storage::sheet::Slots;

pub struct Draft {
    pub segment: Segment,
    /// What the checkpoint says, or `None` for a segment that is newer.
    pub listed: Option<Listed>,
    /// The rows that are known to be written.
    pub rows: u64,
    pub condemned: bool,
    /// The columns that their drives are thought to lack, which a salvage tries all the same.
    pub absent: Columns,
    /// Blocks that leaves point to, and blocks that reads will get from it.
    pub in_leaves: u64,
    pub in_use: u64,
    pub has_trims: bool,
}

#[derive(Clone, Copy)]
pub struct Listed {
    pub rows: u64,
    pub live: u64,
    pub may_grow: bool,
    unchanged_since: u64,
}

#[derive(Default)]
pub struct Table {
    pub drafts: BTreeMap<SegmentId, Draft>,
    /// Whether later checkpoints have freed a listed segment, and its zones hold something else.
    pub any_is_gone: bool,
    /// Whether any segment is newer than the checkpoint.
    pub any_is_newer: bool,
    next_id: SegmentId,
    retired: BTreeSet<Zone>,
    /// Where the manifest lies. It must outlast a repair that is cut short.
    homes: Vec<Zone>,
}

impl Draft {
    fn new(segment: Segment, listed: Option<Listed>, condemned: bool) -> Self {
        Self {
            absent: segment.absent(),
            segment,
            rows: listed.map_or(0, |listed| listed.rows),
            listed,
            condemned,
            in_leaves: 0,
            in_use: 0,
            has_trims: false,
        }
    }

    fn real_zones(&self) -> impl Iterator<Item = Zone> {
        let zones = self.segment.zones.iter().copied();
        zones.filter(|zone| zone.number != NOWHERE)
    }
}

impl Table {
    /// `seen` is by slot, and empty if the drives were not searched. Gives `None` if the checkpoint
    /// cannot be right.
    pub fn new(store: &Store, basis: &Basis, seen: &[Option<SeenZones>]) -> Option<Self> {
        let numbering = Root {
            records: basis.records.clone(),
            ..Root::default()
        };
        let slot_map = SlotMap::new(&numbering, &store.members.superblock().records);
        let retired = basis.manifest.retired.iter();
        let mut table = Self {
            next_id: basis.manifest.next_segment,
            retired: retired.filter_map(|&zone| slot_map.kept(zone)).collect(),
            ..Self::default()
        };
        for listing in &basis.manifest.segments {
            let segment = translate(&listing.segment, &slot_map, &store.limits)?;
            (listing.rows <= store.limits.rows && segment.id < table.next_id).then_some(())?;
            table.add_listed(store, basis, seen, (listing, segment));
        }
        for home in basis.root.iter().flat_map(|root| &root.homes) {
            let home = translate(home, &slot_map, &store.limits)?;
            (table.homes).extend(home.zones.iter().filter(|zone| zone.number != NOWHERE));
        }

        let mut newer = BTreeMap::<_, Vec<_>>::new();
        for (zone, seen) in ours(store, seen) {
            if basis.homes.contains(&seen.stamp) {
                table.homes.push(zone);
            }
            if let (Contents::Stripes(stripes), true) = (seen.contents, basis.precedes(seen)) {
                newer.entry(seen.stamp.0).or_default().push((zone, stripes));
            }
        }
        let mut newer: Vec<_> = newer.into_iter().collect();
        // Of two with one number, the earlier holds only what cleaning wrote before a power cut.
        newer.sort_by_key(|(_, columns)| columns[0].1.serial);
        for (stamp, columns) in newer {
            table.add_newer(Stamp(stamp), &columns);
        }
        Some(table)
    }

    fn add_listed(
        &mut self,
        store: &Store,
        basis: &Basis,
        seen: &[Option<SeenZones>],
        (listing, mut segment): (&Listing, Segment),
    ) {
        let searched = |zone: &Zone| seen.get(zone.slot().0)?.as_ref();
        let at = |zone: &Zone| searched(zone)?.get(&zone.number);
        let is_reused = |zone: &Zone| {
            let is_other = |it: &&SeenZone| it.array == store.array && it.stamp != segment.stamp;
            at(zone)
                .filter(is_other)
                .is_some_and(|it| basis.precedes(it))
        };
        let is_lacking = |(column, zone): (usize, &Zone)| {
            let is_due = listing.rows > 0 && !segment.absent().has(column);
            let is_held = at(zone).is_some_and(|it| it.holds(listing, column));
            is_due && searched(zone).is_some() && !is_held
        };
        let condemned = listing.condemned || segment.zones.iter().enumerate().any(is_lacking);
        if segment.zones.iter().any(is_reused) {
            self.any_is_gone = true;
            // Any one copy of a leaf is as good as all.
            let is_left = |zone: &Zone| zone.number != NOWHERE && !is_reused(zone);
            let left: Box<[_]> = segment.zones.iter().copied().filter(is_left).collect();
            if segment.kind != Kind::Map || left.is_empty() {
                return;
            }
            (segment.parity, segment.absent) = (left.len() as u8 - 1, 0.into());
            segment.zones = left;
        }
        let listed = Listed {
            rows: listing.rows,
            live: listing.live,
            may_grow: listing.may_grow,
            unchanged_since: listing.unchanged_since,
        };
        let draft = Draft::new(segment, Some(listed), condemned);
        hold_all_there_is(store, &draft.segment);
        self.drafts.insert(draft.segment.id, draft);
    }

    /// Puts a segment together from the columns that were seen.
    fn add_newer(&mut self, stamp: Stamp, columns: &[(Zone, Stripes)]) {
        let Stripes { segment, shape, .. } = columns[0].1;
        let (kind, width, parity) = (shape.0, usize::from(shape.1), usize::from(shape.2));
        let Some(next_id) = segment.0.checked_add(1).map(SegmentId) else {
            return;
        };
        if kind == Kind::Map || !is_shape(width, parity) {
            return;
        }
        let nowhere = Zone {
            slot: u8::MAX,
            number: NOWHERE,
        };
        let (mut zones, mut slots) = (vec![nowhere; width], Slots::default());
        for (zone, stripes) in columns {
            let is_alike = (stripes.segment, stripes.shape) == (segment, shape);
            let place = zones.get_mut(usize::from(stripes.column));
            if let Some(place) = place.filter(|_| is_alike && !slots.has(zone.slot())) {
                (*place, slots) = (*zone, slots.with(zone.slot()));
            }
        }
        let mut segment = Segment::new(segment, kind, parity, zones.into());
        (segment.stamp, segment.version) = (stamp, shape.3);
        for (column, zone) in segment.zones.iter().enumerate() {
            segment.set_absent(column, zone.number == NOWHERE);
        }
        (self.any_is_newer, self.next_id) = (true, self.next_id.max(next_id));
        (self.drafts).insert(segment.id, Draft::new(segment, None, false));
    }

    /// The data or sync segment that a target lies in, unless that is gone.
    pub fn holder(&mut self, target: Target) -> Option<&mut Draft> {
        let Target::At(placement) = target else {
            return None;
        };
        let draft = self.drafts.get_mut(&placement.segment);
        draft.filter(|draft| draft.segment.kind != Kind::Map)
    }

    /// Whether a target lies in a segment that is gone.
    pub fn dangles(&mut self, target: Target) -> bool {
        matches!(target, Target::At(_)) && self.holder(target).is_none()
    }

    /// Makes the engine's table of this one. Gives `None` if it cannot be right.
    ///
    /// Segments that nothing needs any more keep their zones until the next checkpoint, so that a
    /// repair that is cut short finds the same again.
    pub fn into_segments(mut self, store: &Store) -> Option<Fitted> {
        let mut vacancies = Vacancies {
            store,
            taken: self.retired.clone(),
            next: vec![0; store.limits.slots],
        };
        (vacancies.taken).extend(self.drafts.values().flat_map(Draft::real_zones));
        self.homes.retain(|&zone| vacancies.taken.insert(zone));
        let mut fitted = Fitted {
            segments: Segments::new(&store.limits, self.next_id, self.retired),
            needless: Vec::new(),
            unplaced: BTreeSet::new(),
        };
        for (id, mut draft) in self.drafts {
            let real: Vec<_> = draft.real_zones().collect();
            let is_needed = draft.in_use > 0;
            if is_needed && vacancies.complete(&mut draft) {
                let has_grown = draft.listed.is_none_or(|listed| listed.rows != draft.rows);
                fitted.segments.restore(Listing {
                    rows: draft.rows,
                    live: draft.in_leaves,
                    may_grow: false,
                    condemned: draft.condemned,
                    unchanged_since: draft.listed.map_or(0, |listed| listed.unchanged_since),
                    segment: Arc::new(draft.segment),
                })?;
                if has_grown || draft.condemned {
                    fitted.segments.mark_changed(id);
                }
                continue;
            }
            fitted.unplaced.extend(is_needed.then_some(id));
            fitted.keep_out(store, id, real)?;
            // Those that tell of trims go last, and the map's own not at all.
            if draft.segment.kind != Kind::Map {
                fitted.needless.push((draft.has_trims, id));
            }
        }
        fitted.needless.sort_unstable();
        for zone in self.homes {
            fitted.keep_out(store, fitted.segments.next_id, vec![zone])?;
        }
        Some(fitted)
    }
}

/// The zones of this array that a search has seen on its members.
fn ours<'a>(
    store: &'a Store,
    seen: &'a [Option<SeenZones>],
) -> impl Iterator<Item = (Zone, &'a SeenZone)> {
    let zones = (0..).zip(seen).flat_map(|(slot, zones)| {
        let zones = zones.iter().flatten();
        zones.map(move |(&number, seen)| (Zone { slot, number }, seen))
    });
    zones.filter(|(zone, seen)| {
        seen.array == store.array && u64::from(zone.number) < store.limits.zones_of(zone.slot())
    })
}

pub struct Fitted {
    pub segments: Segments,
    /// Segments whose zones may be had early if room is short, in the order in which to take them.
    pub needless: Vec<(bool, SegmentId)>,
    /// Segments with blocks in use that the array cannot keep.
    pub unplaced: BTreeSet<SegmentId>,
}

impl Fitted {
    /// Keeps zones from being written, as a map segment in which nothing lives.
    fn keep_out(&mut self, store: &Store, id: SegmentId, zones: Vec<Zone>) -> Option<()> {
        let Some(parity) = zones.len().checked_sub(1) else {
            return Some(());
        };
        self.segments.restore(Listing {
            segment: Arc::new(Segment {
                version: store.limits.version,
                ..Segment::new(id, Kind::Map, parity, zones.into())
            }),
            rows: 0,
            live: 0,
            may_grow: false,
            condemned: false,
            unchanged_since: 0,
        })
    }
}

/// Hands out zones for the columns that no drive at hand holds, so that a rebuild can restore them.
struct Vacancies<'a> {
    store: &'a Store,
    taken: BTreeSet<Zone>,
    /// By slot: all zones before this one are taken.
    next: Vec<u32>,
}

impl Vacancies<'_> {
    fn take(&mut self, slot: Slot) -> Option<Zone> {
        let next = self.next.get_mut(slot.0)?;
        while u64::from(*next) < self.store.limits.zones_of(slot) {
            let (slot, number) = (slot.0 as u8, *next);
            *next += 1;
            if self.taken.insert(Zone { slot, number }) {
                return Some(Zone { slot, number });
            }
        }
        None
    }

    /// Gives a zone to each column that lies nowhere, and tells whether the segment can be kept.
    fn complete(&mut self, draft: &mut Draft) -> bool {
        let (members, segment) = (&*self.store.members, &draft.segment);
        let nowhere = segment.width() - draft.real_zones().count();
        // That is what remains of a segment that was freed, once its zones are being used again.
        if nowhere > segment.parity.into() && segment.kind == Kind::Data && !members.is_salvage {
            return false;
        }
        let mut used: Slots = draft.real_zones().map(Zone::slot).collect();
        for zone in (draft.segment.zones.iter_mut()).filter(|zone| zone.number == NOWHERE) {
            let mut slots: Vec<_> = members.data_slots().filter(|&it| !used.has(it)).collect();
            slots.sort_by_key(|&slot| (members.whole(slot).is_some(), slot != zone.slot()));
            let Some(vacancy) = slots.into_iter().find_map(|slot| self.take(slot)) else {
                return false;
            };
            (*zone, used) = (vacancy, used.with(vacancy.slot()));
            // No rebuild comes for a member that is whole.
            draft.condemned |= members.whole(vacancy.slot()).is_some();
        }
        true
    }
}

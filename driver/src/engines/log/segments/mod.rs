//! The table of segments, and the zones that belong to none.

mod counts;
mod invariants;
mod lanes;
mod room;
mod zones;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use fixedbitset::FixedBitSet;

use super::format::manifest::Listing;
use super::plan::Limits;
use super::segment::{Class, Columns, Kind, Segment, SegmentId, Zone};
use crate::base::units::{Row, Slot};
use crate::member::MAX_MEMBERS;
use crate::storage::sheet::Slots;
pub(super) use room::Standing;

/// Stands for a generation while no manifest lists a segment as it is now.
const UNLISTED: u64 = u64::MAX;

/// Who appends to an open segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    /// The clients' buffer with this number.
    Buffer(usize),
    /// The clients' buffer for blocks that they have lately written.
    Hot,
    Sync,
    Cleaning(Class),
    Map,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Set aside for clients by a checkpoint.
    Ready,
    Open(Lane),
    Closed,
    /// Nothing in it is needed once the next checkpoint is durable.
    Emptied,
}

pub(super) struct Entry {
    pub segment: Arc<Segment>,
    /// The members that it has a zone on.
    pub slots: Slots,
    pub stage: Stage,
    /// As in a [`Listing`].
    pub unchanged_since: u64,
    /// Rows that are written and that the map has seen.
    pub rows: u64,
    /// Never less than the blocks that the map points to.
    pub live: u64,
    /// Columns that may lack what was appended to them.
    pub short: Columns,
    /// The count of all appended rows when it was opened, or last appended to.
    last_used: u64,
    /// While rows are being appended, it cannot be closed.
    appending: bool,
}

/// The zones of one member that can be had.
struct FreeZones {
    numbers: FixedBitSet,
    count: u64,
}

pub(super) struct Segments {
    limits: Limits,
    table: BTreeMap<SegmentId, Entry>,
    pub next_id: SegmentId,
    /// By slot.
    free: Vec<FreeZones>,
    /// Those that the newest durable manifest lists as ready, of kind data and of kind sync.
    ready: [VecDeque<SegmentId>; 2],
    open: BTreeMap<Lane, SegmentId>,
    emptied: BTreeSet<SegmentId>,
    /// Out of every manifest, and waiting for the last reader to let go.
    released: Vec<Arc<Segment>>,
    /// Those to be emptied, however much lives in them.
    condemned: BTreeSet<SegmentId>,
    /// Those that are not of kind data, and not emptied. There are few.
    narrow: BTreeSet<SegmentId>,
    /// Zones that have failed once, and those that are never used again.
    suspect: BTreeSet<Zone>,
    pub retired: BTreeSet<Zone>,
    /// A slot that another drive is about to take. The manifest leaves out its retired zones.
    pub handed_over: Option<Slot>,
    /// Rows that have been appended since opening.
    appended: u64,
    /// Live blocks of the volume.
    live: u64,
    /// Counts whatever may have made some segment worth cleaning, or made room to clean it.
    pub changes: u64,
    /// The first invariant that was found broken. From then on nothing is freed.
    broken: Option<&'static str>,
}

impl Segments {
    pub fn new(limits: &Limits, next_id: SegmentId, retired: BTreeSet<Zone>) -> Self {
        let all_free = |slot| {
            let count = limits.zones_of(Slot(slot));
            let mut numbers = FixedBitSet::with_capacity(count as usize);
            numbers.insert_range(..);
            FreeZones { numbers, count }
        };
        let mut segments = Self {
            limits: *limits,
            table: BTreeMap::new(),
            next_id,
            free: (0..limits.slots).map(all_free).collect(),
            ready: Default::default(),
            open: BTreeMap::new(),
            emptied: BTreeSet::new(),
            released: Vec::new(),
            condemned: BTreeSet::new(),
            narrow: BTreeSet::new(),
            suspect: BTreeSet::new(),
            retired: BTreeSet::new(),
            handed_over: None,
            appended: 0,
            live: 0,
            changes: 0,
            broken: None,
        };
        for &zone in &retired {
            segments.claim(zone);
        }
        segments.retired = retired;
        segments
    }

    /// Enters a segment from the drives. Gives `None` if it cannot be right.
    pub fn restore(&mut self, listing: Listing) -> Option<()> {
        let Listing {
            segment,
            rows,
            live,
            condemned,
            unchanged_since,
            ..
        } = listing;
        let slots: BTreeSet<_> = segment.zones.iter().map(|zone| zone.slot).collect();
        let (width, parity) = (segment.width(), usize::from(segment.parity));
        let sound = slots.len() == width
            && width <= MAX_MEMBERS
            && parity < width
            && (parity + 1 == width || (1..=2).contains(&parity))
            && rows <= self.limits.rows
            && live <= rows * width as u64
            && segment
                .prefilled
                .is_none_or(|first| first.0 < self.limits.capacity)
            && !self.table.contains_key(&segment.id)
            && segment.zones.iter().all(|zone| {
                self.claim(*zone)
                    || (self.retired.contains(zone)
                        && u64::from(zone.number) < self.limits.zones_of(zone.slot()))
            });
        let id = sound.then_some(segment.id)?;
        self.next_id = self.next_id.max(SegmentId(id.0.checked_add(1)?));
        let live = if segment.kind == Kind::Map { 0 } else { live };
        self.insert(segment, Stage::Ready);
        self.live += live;
        let entry = self.table.get_mut(&id)?;
        (entry.rows, entry.live, entry.unchanged_since) = (rows, live, unchanged_since);
        self.condemned.extend(condemned.then_some(id));
        Some(())
    }

    fn insert(&mut self, segment: Arc<Segment>, stage: Stage) {
        self.narrow
            .extend((segment.kind != Kind::Data).then_some(segment.id));
        let entry = Entry {
            slots: segment.slots(),
            segment,
            stage,
            unchanged_since: UNLISTED,
            rows: 0,
            live: 0,
            short: Columns::NONE,
            last_used: self.appended,
            appending: false,
        };
        self.table.insert(entry.segment.id, entry);
    }

    pub fn get(&self, id: SegmentId) -> Option<&Entry> {
        self.table.get(&id)
    }

    /// Whether the map may rightly point into a segment.
    pub fn is_in_use(&self, id: SegmentId) -> bool {
        self.get(id).is_some_and(|it| it.stage != Stage::Emptied)
    }

    /// A segment whose zones stay as they are for as long as it is held.
    pub fn pin(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.get(id).map(|entry| entry.segment.clone())
    }

    /// The segments from `first` on, without the emptied ones.
    pub fn in_use(&self, first: SegmentId) -> impl Iterator<Item = &Entry> {
        let entries = self.table.range(first..).map(|(_, entry)| entry);
        entries.filter(|entry| entry.stage != Stage::Emptied)
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry> {
        self.in_use(SegmentId(0))
    }

    pub fn narrow(&self, kind: Kind) -> impl Iterator<Item = &Entry> {
        let entries = self.narrow.iter().filter_map(|&id| self.get(id));
        entries.filter(move |entry| entry.segment.kind == kind)
    }

    pub fn has_emptied(&self) -> bool {
        !self.emptied.is_empty()
    }

    pub fn ready_count(&self, kind: Kind) -> u64 {
        self.ready[usize::from(kind == Kind::Sync)].len() as u64
    }

    /// The room that is left in open and ready data segments, in rows of full width.
    pub fn unwritten_rows(&self) -> u64 {
        let ids = self.open.values().chain(&self.ready[0]);
        let left = |entry: &Entry| {
            let is_data = u64::from(entry.segment.kind == Kind::Data);
            is_data * (self.limits.rows - entry.rows) * entry.segment.data_columns() as u64
        };
        ids.filter_map(|&id| self.get(id)).map(left).sum::<u64>() / self.limits.data
    }

    pub fn open_in(&self, lane: Lane) -> Option<&Entry> {
        self.get(*self.open.get(&lane)?)
    }

    /// Whether clients' data has a segment to go to.
    pub fn takes_data(&self) -> bool {
        self.ready_count(Kind::Data) > 0 || self.any_open_beside(Lane::Buffer(0)).is_some()
    }

    /// Enters a new segment, as open in a lane or else as one for the next checkpoint to make ready.
    pub fn add(&mut self, segment: Segment, lane: Option<Lane>) -> SegmentId {
        let id = segment.id;
        segment.set_class(lane.map(Lane::class).unwrap_or_default());
        self.insert(Arc::new(segment), lane.map_or(Stage::Ready, Stage::Open));
        self.open.extend(lane.map(|lane| (lane, id)));
        id
    }

    /// Lets clients have a segment that a durable manifest lists.
    pub fn make_ready(&mut self, id: SegmentId) {
        if let Some(entry) = self
            .table
            .get(&id)
            .filter(|entry| entry.stage == Stage::Ready)
        {
            self.ready[usize::from(entry.segment.kind == Kind::Sync)].push_back(id);
        }
    }

    /// Opens the next ready segment in a lane, if there is one.
    pub fn open_ready(&mut self, lane: Lane) -> bool {
        let id = self.ready[usize::from(lane == Lane::Sync)].pop_front();
        let Some(entry) = id.and_then(|id| self.table.get_mut(&id)) else {
            return false;
        };
        (entry.stage, entry.last_used) = (Stage::Open(lane), self.appended);
        entry.segment.set_class(lane.class());
        self.open.insert(lane, entry.segment.id);
        true
    }

    /// The open segment of a lane, and the row from which the caller now appends to it.
    pub fn begin_append(&mut self, lane: Lane) -> Option<(Arc<Segment>, Row)> {
        let entry = self.table.get_mut(self.open.get(&lane)?)?;
        entry.appending = true;
        Some((entry.segment.clone(), Row(entry.rows)))
    }

    /// Call this once the map has seen the new rows.
    pub fn end_append(&mut self, id: SegmentId, end: Row) {
        let Some(entry) = self.table.get_mut(&id) else {
            return;
        };
        if entry.rows != end.0 {
            entry.unchanged_since = UNLISTED;
        }
        self.appended += end.0.saturating_sub(entry.rows);
        (entry.appending, entry.rows, entry.last_used) = (false, end.0, self.appended);
        let least = if entry.segment.kind == Kind::Map {
            1
        } else {
            2
        };
        if self.limits.rows - end.0 < least || self.condemned.contains(&id) {
            self.close(id);
        }
    }

    pub fn close(&mut self, id: SegmentId) {
        let Some(entry) = self.table.get_mut(&id).filter(|entry| !entry.appending) else {
            return;
        };
        match entry.stage {
            Stage::Open(lane) => _ = self.open.remove(&lane),
            Stage::Ready => self
                .ready
                .iter_mut()
                .for_each(|ready| ready.retain(|&other| other != id)),
            Stage::Closed | Stage::Emptied => return,
        }
        entry.stage = Stage::Closed;
        self.changes += 1;
        if entry.live == 0 {
            self.empty(id);
        }
    }

    /// Closes the segments that this picks.
    pub fn close_all(&mut self, pick: impl Fn(&Entry) -> bool) {
        let picked: Vec<_> = self
            .all()
            .filter(|entry| pick(entry))
            .map(|entry| entry.segment.id)
            .collect();
        picked.into_iter().for_each(|id| self.close(id));
    }

    /// Says that nothing lives in a closed segment, whatever its count.
    pub fn empty(&mut self, id: SegmentId) {
        let is_closed = |entry: &Entry| matches!(entry.stage, Stage::Closed | Stage::Emptied);
        self.require(
            self.get(id).is_none_or(is_closed),
            "an open segment was to be freed",
        );
        let Some(entry) = self.table.get_mut(&id).filter(|_| self.broken.is_none()) else {
            return;
        };
        let live = std::mem::take(&mut entry.live);
        self.live -= if entry.segment.kind == Kind::Map {
            0
        } else {
            live
        };
        entry.stage = Stage::Emptied;
        self.emptied.insert(id);
        self.condemned.remove(&id);
        self.narrow.remove(&id);
    }

    /// Has a segment closed and emptied.
    pub fn condemn(&mut self, id: SegmentId) {
        if self.is_in_use(id) {
            self.condemned.insert(id);
            self.close(id);
        }
    }

    pub fn is_condemned(&self, id: SegmentId) -> bool {
        self.condemned.contains(&id)
    }

    pub fn all_condemned(&self) -> impl Iterator<Item = SegmentId> {
        self.condemned.iter().copied()
    }

    /// The condemned segments that nobody appends to any more.
    pub fn condemned(&self) -> impl Iterator<Item = &Entry> {
        let entries = self.condemned.iter().filter_map(|&id| self.get(id));
        entries.filter(|entry| entry.stage == Stage::Closed)
    }

    /// Says that something has been written to a segment that the last manifest does not list.
    pub fn mark_changed(&mut self, id: SegmentId) {
        if let Some(entry) = self.table.get_mut(&id) {
            entry.unchanged_since = UNLISTED;
        }
    }

    /// The segments for the manifest of a generation, and those that it leaves out.
    pub fn list(&mut self, generation: u64) -> (Vec<Listing>, Vec<SegmentId>) {
        for entry in self.table.values_mut() {
            entry.unchanged_since = entry.unchanged_since.min(generation);
        }
        let listing = |entry: &Entry| Listing {
            segment: entry.segment.clone(),
            rows: entry.rows,
            live: entry.live,
            may_grow: matches!(
                entry.stage,
                Stage::Ready | Stage::Open(Lane::Buffer(_) | Lane::Hot | Lane::Sync)
            ),
            condemned: self.is_condemned(entry.segment.id),
            unchanged_since: entry.unchanged_since,
        };
        (
            self.all().map(listing).collect(),
            self.emptied.iter().copied().collect(),
        )
    }
}

//! The index of a write buffer, and its choices of what to move. It does no I/O.
//!
//! The first slots are the *upper* level, written in place: a conventional buffer, or the free
//! tracks of an FT-buffer. An FT-buffer also has *lower* bands, each written whole.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::base::policy::{BufferedBand, EvictionPolicy};
use crate::base::units::MemberBlock;
use crate::engines::striped::schemes::{StoreKind, StripedPlan};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct BufferSlot(pub u32);

/// Which home band a conventional buffer evicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Policy {
    /// A circular log: each write takes the next slot, and evicts the band of the block there.
    Fifo,
    /// Updates in place, and evicts the band of the block that came first.
    FifoInPlace,
    /// Updates in place, and evicts the band with most blocks.
    Most,
}

/// A buffered block.
pub(super) type Entry = (MemberBlock, BufferSlot);

/// The buffered blocks of one home band.
#[derive(Debug, Default)]
struct Group {
    slots: FxHashMap<MemberBlock, BufferSlot>,
    upper: usize,
    /// The latest arrival among them.
    written: u64,
}

#[derive(Clone, Copy, Debug)]
struct Cell {
    block: MemberBlock,
    arrival: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct LowerBand {
    live: usize,
    /// Whether the journal may still refer to a slot of it that has been vacated.
    retiring: bool,
}

#[derive(Debug)]
pub(super) struct Buffer {
    policy: Policy,
    band: u64,
    upper: usize,
    lower_band: usize,
    cells: Vec<Option<Cell>>,
    groups: FxHashMap<u64, Group>,
    lower: Vec<LowerBand>,
    /// Upper slots that nothing durable refers to.
    vacant: BTreeSet<BufferSlot>,
    /// Upper slots that will be vacant after the next commit.
    retired: Vec<BufferSlot>,
    head: BufferSlot,
    arrivals: u64,
    /// Kept only for [`Policy::FifoInPlace`].
    by_arrival: BTreeMap<u64, MemberBlock>,
}

impl Buffer {
    pub fn new(plan: &StripedPlan) -> Self {
        let (band, track) = (plan.band, plan.layout.track);
        match plan.store {
            StoreKind::Direct => Self::shaped(Policy::Most, band, 0, (0, 0)),
            StoreKind::Conventional { slots, policy } => Self::shaped(policy, band, slots, (0, 0)),
            StoreKind::Ft { bands } | StoreKind::Pack { bands } => {
                Self::shaped(Policy::Most, band, bands * track, (bands, band - track))
            }
        }
    }

    fn shaped(policy: Policy, band: u64, upper: u64, (bands, lower_band): (u64, u64)) -> Self {
        Self {
            policy,
            band,
            upper: upper as usize,
            lower_band: lower_band as usize,
            cells: vec![None; (upper + bands * lower_band) as usize],
            groups: FxHashMap::default(),
            lower: vec![LowerBand::default(); bands as usize],
            vacant: (0..upper as u32).map(BufferSlot).collect(),
            retired: Vec::new(),
            head: BufferSlot(0),
            arrivals: 0,
            by_arrival: BTreeMap::new(),
        }
    }

    /// A lower slot's band and its place there.
    pub fn lower_place(&self, slot: BufferSlot) -> Option<(usize, usize)> {
        let index = (slot.0 as usize).checked_sub(self.upper)?;
        Some((index / self.lower_band, index % self.lower_band))
    }

    pub fn lower_slot(&self, band: usize, place: usize) -> BufferSlot {
        BufferSlot((self.upper + band * self.lower_band + place) as u32)
    }

    pub fn slot_of(&self, block: MemberBlock) -> Option<BufferSlot> {
        self.groups
            .get(&(block.0 / self.band))?
            .slots
            .get(&block)
            .copied()
    }

    /// The buffered blocks among some of one band, in order.
    pub fn within(&self, blocks: Range<MemberBlock>) -> impl DoubleEndedIterator<Item = Entry> {
        let group = self.groups.get(&(blocks.start.0 / self.band));
        group.into_iter().flat_map(move |group| {
            let blocks = (blocks.start.0..blocks.end.0).map(MemberBlock);
            blocks.filter_map(|block| Some((block, *group.slots.get(&block)?)))
        })
    }

    pub fn slots_in(&self, bands: &Range<u64>) -> Vec<BufferSlot> {
        let groups = self.groups.iter().filter(|(band, _)| bands.contains(band));
        groups
            .flat_map(|(_, group)| group.slots.values().copied())
            .collect()
    }

    /// A home band's blocks in the upper or the lower level, in order.
    pub fn of_band(&self, band: u64, lower: bool) -> Vec<Entry> {
        let entries = self
            .groups
            .get(&band)
            .into_iter()
            .flat_map(|group| &group.slots);
        let entries = entries.map(|(block, slot)| (*block, *slot));
        let mut entries: Vec<_> = entries
            .filter(|(_, s)| (s.0 as usize >= self.upper) == lower)
            .collect();
        entries.sort_unstable();
        entries
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let cells = self.cells.iter().enumerate();
        cells.filter_map(|(slot, cell)| Some((cell.as_ref()?.block, BufferSlot(slot as u32))))
    }

    pub fn held(&self) -> u64 {
        self.groups
            .values()
            .map(|group| group.slots.len() as u64)
            .sum()
    }

    /// Moves a block to an empty slot. Gives `None` if there is no such slot.
    pub fn put(&mut self, block: MemberBlock, slot: BufferSlot) -> Option<()> {
        self.cells.get(slot.0 as usize)?.is_none().then_some(())?;
        if let Some(old) = self.slot_of(block) {
            self.vacate(old);
        }
        self.arrivals += 1;
        let arrival = self.arrivals;
        self.cells[slot.0 as usize] = Some(Cell { block, arrival });
        let lower = self.lower_place(slot);
        let group = self.groups.entry(block.0 / self.band).or_default();
        group.slots.insert(block, slot);
        group.written = arrival;
        if let Some((band, _)) = lower {
            self.lower[band].live += 1;
            return Some(());
        }
        group.upper += 1;
        self.vacant.remove(&slot);
        self.head = BufferSlot((slot.0 + 1) % self.upper as u32);
        if self.policy == Policy::FifoInPlace {
            self.by_arrival.insert(arrival, block);
        }
        Some(())
    }

    /// Gives `None` if the slot is empty already.
    pub fn vacate(&mut self, slot: BufferSlot) -> Option<()> {
        let cell = self.cells.get_mut(slot.0 as usize)?.take()?;
        let (home, lower) = (cell.block.0 / self.band, self.lower_place(slot));
        let group = self.groups.get_mut(&home)?;
        group.slots.remove(&cell.block);
        if let Some((band, _)) = lower {
            self.lower[band].live -= 1;
            self.lower[band].retiring = true;
        } else {
            group.upper -= 1;
            self.retired.push(slot);
            self.by_arrival.remove(&cell.arrival);
        }
        if group.slots.is_empty() {
            self.groups.remove(&home);
        }
        Some(())
    }

    /// Notes that the block in an upper slot has been written again.
    pub fn touch(&mut self, slot: BufferSlot) {
        self.arrivals += 1;
        if let Some(cell) = &mut self.cells[slot.0 as usize] {
            if let Some(block) = self.by_arrival.remove(&cell.arrival) {
                self.by_arrival.insert(self.arrivals, block);
            }
            cell.arrival = self.arrivals;
            if let Some(group) = self.groups.get_mut(&(cell.block.0 / self.band)) {
                group.written = self.arrivals;
            }
        }
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty() || self.lower.iter().any(|band| band.retiring)
    }

    /// Frees what the journal no longer refers to.
    pub fn committed(&mut self) {
        // A replayed journal may have filled a slot again.
        let empty = |slot: &BufferSlot| self.cells[slot.0 as usize].is_none();
        self.vacant.extend(self.retired.drain(..).filter(empty));
        self.lower.iter_mut().for_each(|band| band.retiring = false);
    }

    /// The upper slot that a write of this block may use now, and whether the block is there.
    pub fn slot_for(&self, block: MemberBlock) -> Option<(BufferSlot, bool)> {
        if self.policy == Policy::Fifo {
            return self
                .vacant
                .contains(&self.head)
                .then_some((self.head, false));
        }
        let present = self
            .slot_of(block)
            .filter(|slot| (slot.0 as usize) < self.upper);
        present.map(|slot| (slot, true)).or_else(|| {
            let vacant = self
                .vacant
                .range(self.head..)
                .next()
                .or(self.vacant.first());
            Some((*vacant?, false))
        })
    }

    /// Whether a commit alone would give [`Self::slot_for`] a slot.
    pub fn waits_for_commit(&self) -> bool {
        match self.policy {
            Policy::Fifo => self.cells[self.head.0 as usize].is_none(),
            _ => !self.retired.is_empty(),
        }
    }

    /// The home band that a full conventional buffer evicts.
    pub fn victim(&self) -> Option<u64> {
        let block = match self.policy {
            Policy::Fifo => self.cells[self.head.0 as usize]?.block,
            Policy::FifoInPlace => *self.by_arrival.values().next()?,
            Policy::Most => return self.fullest(|group| group.upper),
        };
        Some(block.0 / self.band)
    }

    /// The same by a researcher's policy, if there is one. A circular log has no choice.
    pub fn victim_of(&self, policy: Option<&dyn EvictionPolicy>) -> Option<u64> {
        let Some(policy) = policy.filter(|_| self.policy != Policy::Fifo) else {
            return self.victim();
        };
        let scored = self.groups.iter().map(|(&band, group)| {
            let (blocks, age) = (group.upper as u64, self.arrivals - group.written);
            (policy.score(&BufferedBand { band, blocks, age }), band)
        });
        let best = scored.max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)));
        best.map(|(_, band)| band)
    }

    fn fullest(&self, count: impl Fn(&Group) -> usize) -> Option<u64> {
        let counts = self
            .groups
            .iter()
            .map(|(band, group)| (count(group), Reverse(*band)));
        counts.max().map(|(_, Reverse(band))| band)
    }

    /// The slots of the upper level, and those of one lower band.
    pub fn shape(&self) -> (usize, usize) {
        (self.upper, self.lower_band)
    }

    /// The home band with most blocks in the upper level, and how many they are.
    pub fn fullest_upper(&self) -> Option<(u64, usize)> {
        let band = self.fullest(|group| group.upper)?;
        Some((band, self.groups[&band].upper))
    }

    /// The home band with most blocks in the lower level.
    pub fn fullest_lower(&self) -> Option<u64> {
        self.fullest(|group| group.slots.len() - group.upper)
    }

    /// The lower band with fewest blocks, and how many they are.
    pub fn emptiest_lower_band(&self) -> (usize, usize) {
        let bands = self.lower.iter().map(|band| band.live).enumerate();
        bands.min_by_key(|(_, live)| *live).unwrap_or_default()
    }

    /// A lower band's blocks, in the order of their slots.
    pub fn in_lower_band(&self, band: usize) -> impl Iterator<Item = Entry> {
        let slots = (0..self.lower_band).map(move |place| self.lower_slot(band, place));
        slots.filter_map(|slot| Some((self.cells[slot.0 as usize]?.block, slot)))
    }

    /// Up to so many of the upper blocks that were written longest ago, in order.
    pub fn coldest(&self, count: usize) -> Vec<Entry> {
        let cells = (0..).map(BufferSlot).zip(&self.cells[..self.upper]);
        let mut cells: Vec<_> = cells
            .filter_map(|(slot, cell)| Some(((*cell)?, slot)))
            .collect();
        if count < cells.len() {
            cells.select_nth_unstable_by_key(count, |(cell, _)| cell.arrival);
            cells.truncate(count);
        }
        let mut entries: Vec<_> = cells
            .iter()
            .map(|(cell, slot)| (cell.block, *slot))
            .collect();
        entries.sort_unstable();
        entries
    }

    /// An empty lower band, and whether it must wait for a commit.
    pub fn empty_lower_band(&self) -> Option<(usize, bool)> {
        let empty = self
            .lower
            .iter()
            .enumerate()
            .filter(|(_, band)| band.live == 0);
        empty
            .map(|(index, band)| (index, band.retiring))
            .min_by_key(|(_, retiring)| *retiring)
    }

    /// FT-GC: the upper blocks that go to one lower band, the largest groups that fit first.
    pub fn ft_gc(&self) -> Vec<Entry> {
        let groups = self.groups.iter().filter(|(_, group)| group.upper > 0);
        let mut groups: Vec<_> = groups
            .map(|(band, group)| (Reverse(group.upper), *band))
            .collect();
        groups.sort_unstable();
        let mut chosen = Vec::with_capacity(self.lower_band);
        for (Reverse(size), band) in groups {
            // A group larger than a lower band is split.
            if chosen.is_empty() || chosen.len() + size <= self.lower_band {
                chosen.extend(self.of_band(band, false).into_iter().take(self.lower_band));
            }
        }
        chosen
    }

    /// Shingled-GC: the home bands whose rewriting empties every lower band that holds a block of
    /// the home band with most blocks in the lower level.
    pub fn shingled_gc(&self) -> BTreeSet<u64> {
        let winner = self.fullest_lower();
        let entries = winner.into_iter().flat_map(|band| self.of_band(band, true));
        let lower: BTreeSet<_> = entries
            .filter_map(|(_, s)| Some(self.lower_place(s)?.0))
            .collect();
        let entries = lower.into_iter().flat_map(|band| self.in_lower_band(band));
        entries.map(|(block, _)| block.0 / self.band).collect()
    }
}

#[cfg(test)]
#[path = "buffer_tests.rs"]
mod tests;

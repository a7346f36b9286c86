//! The index of a write buffer, and its choices of what to move. It does no I/O.
//!
//! The first slots are the *upper* level, written in place: a conventional buffer, or the free
//! tracks of an FT-buffer. An FT-buffer also has *lower* bands, each written whole.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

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
            StoreKind::Ft { bands } => {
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

    fn fullest(&self, count: impl Fn(&Group) -> usize) -> Option<u64> {
        let counts = self
            .groups
            .iter()
            .map(|(band, group)| (count(group), Reverse(*band)));
        counts.max().map(|(_, Reverse(band))| band)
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
        let winner = self.fullest(|group| group.slots.len() - group.upper);
        let entries = winner.into_iter().flat_map(|band| self.of_band(band, true));
        let lower: BTreeSet<_> = entries
            .filter_map(|(_, s)| Some(self.lower_place(s)?.0))
            .collect();
        let cells = lower
            .into_iter()
            .flat_map(|band| &self.cells[self.lower_slot(band, 0).0 as usize..][..self.lower_band]);
        cells
            .flatten()
            .map(|cell| cell.block.0 / self.band)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BAND: u64 = 100;

    /// Fills slots from `first` on with new blocks of the given home bands.
    fn fill(buffer: &mut Buffer, first: BufferSlot, groups: &[(u64, u64)]) {
        let homes = groups
            .iter()
            .flat_map(|&(band, count)| (0..count).map(move |_| band));
        for (band, slot) in homes.zip(first.0..) {
            buffer
                .put(MemberBlock(band * BAND + u64::from(slot)), BufferSlot(slot))
                .unwrap();
        }
    }

    fn homes(entries: &[Entry]) -> Vec<u64> {
        entries.iter().map(|(block, _)| block.0 / BAND).collect()
    }

    #[test]
    fn ft_gc_is_figure_6_of_the_ft_raid_paper() {
        let mut buffer = Buffer::shaped(Policy::Most, BAND, 10, (5, 8));
        fill(&mut buffer, BufferSlot(0), &[(2, 3), (1, 6), (3, 1)]);
        assert_eq!(homes(&buffer.ft_gc()), [1, 1, 1, 1, 1, 1, 3]);
    }

    #[test]
    fn ft_gc_splits_a_group_larger_than_a_lower_band() {
        let mut buffer = Buffer::shaped(Policy::Most, BAND, 10, (5, 8));
        fill(&mut buffer, BufferSlot(0), &[(1, 9), (3, 1)]);
        assert_eq!(homes(&buffer.ft_gc()), [1; 8]);
    }

    #[test]
    fn shingled_gc_is_figure_7_of_the_ft_raid_paper() {
        // Bands 1, 2, 3, 4 and 6 have 8, 14, 7, 6 and 4 blocks, and band 2's lie in C, D and E.
        let lower: [&[(u64, u64)]; 5] = [
            &[(1, 8)],
            &[(3, 7)],
            &[(2, 6), (4, 2)],
            &[(2, 4), (4, 4)],
            &[(2, 4), (6, 4)],
        ];
        let mut buffer = Buffer::shaped(Policy::Most, BAND, 10, (5, 8));
        for (band, groups) in lower.into_iter().enumerate() {
            let first = buffer.lower_slot(band, 0);
            fill(&mut buffer, first, groups);
        }
        assert_eq!(buffer.empty_lower_band(), None);
        let rewritten = buffer.shingled_gc();
        assert_eq!(rewritten, BTreeSet::from([2, 4, 6]));
        for (_, slot) in rewritten
            .iter()
            .flat_map(|&b| buffer.of_band(b, true))
            .collect::<Vec<_>>()
        {
            buffer.vacate(slot);
        }
        assert_eq!(
            buffer
                .lower
                .iter()
                .map(|band| band.live)
                .collect::<Vec<_>>(),
            [8, 7, 0, 0, 0]
        );
    }

    #[test]
    fn each_policy_evicts_its_own_band() {
        for (policy, victim) in [
            (Policy::Fifo, 5),
            (Policy::FifoInPlace, 5),
            (Policy::Most, 7),
        ] {
            let mut buffer = Buffer::shaped(policy, BAND, 4, (0, 0));
            fill(&mut buffer, BufferSlot(0), &[(5, 1), (7, 3)]);
            assert_eq!(buffer.victim(), Some(victim));
            let in_place = (policy != Policy::Fifo).then_some((BufferSlot(0), true));
            assert_eq!(buffer.slot_for(MemberBlock(5 * BAND)), in_place);
        }
    }

    #[test]
    fn a_vacated_slot_is_not_reused_before_a_commit() {
        let mut buffer = Buffer::shaped(Policy::Most, BAND, 1, (0, 0));
        fill(&mut buffer, BufferSlot(0), &[(5, 1)]);
        buffer.vacate(BufferSlot(0));
        assert_eq!(buffer.slot_for(MemberBlock(1)), None);
        buffer.committed();
        assert_eq!(
            buffer.slot_for(MemberBlock(1)),
            Some((BufferSlot(0), false))
        );
    }
}

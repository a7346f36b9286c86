//! Which blocks the write cache holds, where, and which to destage. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::base::units::{Address, VolumeBlock};

/// Stripes that one destaging touches at most, which bounds the wait behind it.
const BATCH_STRIPES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Held {
    pub block: VolumeBlock,
    pub slot: u64,
    pub checksum: u32,
}

#[derive(Debug)]
pub(super) struct Index {
    /// With each block, the time of its last write.
    blocks: BTreeMap<VolumeBlock, (Held, u64)>,
    /// The blocks that can be destaged, the coldest first.
    by_time: BTreeMap<u64, VolumeBlock>,
    time: u64,
    /// The time of the last commit. Nothing durable refers to a slot that was taken since.
    committed: u64,
    free: BTreeSet<u64>,
    /// Slots that will be free after the next commit.
    retired: Vec<u64>,
    last_taken: u64,
    /// Stripes that were cached whole when they were last written to.
    whole: BTreeSet<u64>,
}

impl Index {
    /// Gives `None` if a block is there twice.
    pub fn new(slots: u64, held: Vec<Held>) -> Option<Self> {
        let (blocks, by_time, retired, whole) = Default::default();
        let free = (0..slots).collect();
        let mut index = Self {
            blocks,
            by_time,
            time: 0,
            committed: 0,
            free,
            retired,
            last_taken: 0,
            whole,
        };
        for held in held {
            index.get(held.block).is_none().then_some(())?;
            index.free.remove(&held.slot);
            index.insert(held);
        }
        index.committed();
        Some(index)
    }

    pub fn len(&self) -> u64 {
        self.blocks.len() as u64
    }

    pub fn free(&self) -> u64 {
        self.free.len() as u64
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    pub fn get(&self, block: VolumeBlock) -> Option<Held> {
        self.blocks.get(&block).map(|(held, _)| *held)
    }

    pub fn within(&self, blocks: Range<VolumeBlock>) -> impl Iterator<Item = Held> {
        self.blocks.range(blocks).map(|(_, (held, _))| *held)
    }

    fn insert(&mut self, held: Held) {
        self.time += 1;
        self.blocks.insert(held.block, (held, self.time));
        self.by_time.insert(self.time, held.block);
    }

    /// Gives a write a slot, and tells which slot that leaves. A committed block is never
    /// overwritten, so a power cut cannot leave its two copies different.
    pub fn place(&mut self, block: VolumeBlock, checksum: u32) -> Option<(Held, Option<u64>)> {
        let old = self.blocks.get(&block).copied();
        let slot = match old {
            Some((held, time)) if time > self.committed => held.slot,
            _ => *self
                .free
                .range(self.last_taken..)
                .next()
                .or(self.free.first())?,
        };
        if self.free.remove(&slot) {
            self.last_taken = slot;
        }
        let left = old.map(|(held, _)| held.slot).filter(|&left| left != slot);
        self.retired.extend(left);
        self.pin(block);
        let held = Held {
            block,
            slot,
            checksum,
        };
        self.insert(held);
        Some((held, left))
    }

    /// Keeps a block from being destaged until it is written again.
    pub fn pin(&mut self, block: VolumeBlock) {
        if let Some((_, time)) = self.blocks.get(&block) {
            self.by_time.remove(time);
        }
    }

    pub fn remove(&mut self, block: VolumeBlock) {
        self.pin(block);
        self.retired
            .extend(self.blocks.remove(&block).map(|(held, _)| held.slot));
    }

    pub fn committed(&mut self) {
        self.free.extend(self.retired.drain(..));
        self.committed = self.time;
    }

    /// Notes which stripes of `size` blocks a write has made whole.
    pub fn note_whole(&mut self, written: &Range<VolumeBlock>, size: u64) {
        for stripe in written.start.0 / size..written.end.0.div_ceil(size) {
            if self.is_whole(stripe, size) {
                self.whole.insert(stripe);
            }
        }
    }

    fn is_whole(&self, stripe: u64, size: u64) -> bool {
        let first = VolumeBlock(stripe * size);
        let in_order = |(held, offset): &(Held, u64)| held.block == first + *offset;
        let cached = self.within(first.span(size)).zip(0..).take_while(in_order);
        cached.count() as u64 == size
    }

    /// The blocks of a stripe that is cached whole, and so can be written without reading.
    pub fn take_whole(&mut self, size: u64) -> Option<Vec<Held>> {
        loop {
            let stripe = self.whole.pop_first()?;
            if self.is_whole(stripe, size) {
                return Some(self.within(VolumeBlock(stripe * size).span(size)).collect());
            }
        }
    }

    /// The colder half of the group that has the coldest block, in order, along with whatever
    /// else lies in the same stripes, which are rewritten anyway.
    pub fn coldest(&self, group: u64, stripe: u64, most: u64) -> Vec<Held> {
        let Some(coldest) = self.by_time.values().next() else {
            return Vec::new();
        };
        let around = |block: &VolumeBlock, size: u64| {
            VolumeBlock(block.0 - block.0 % size)..VolumeBlock((block.0 / size + 1) * size)
        };
        let movable = |blocks| {
            self.blocks
                .range(blocks)
                .map(|(_, entry)| *entry)
                .filter(|(_, time)| self.by_time.contains_key(time))
        };
        let mut candidates: Vec<_> = movable(around(coldest, group)).collect();
        candidates.sort_unstable_by_key(|(_, time)| *time);
        let (mut stripes, mut chosen) = (BTreeSet::new(), Vec::new());
        for (held, _) in &candidates[..candidates.len().div_ceil(2)] {
            if stripes.len() < BATCH_STRIPES && stripes.insert(held.block.0 / stripe) {
                let room = most as usize - chosen.len();
                chosen.extend(
                    movable(around(&held.block, stripe))
                        .take(room)
                        .map(|(held, _)| held),
                );
            }
        }
        chosen.sort_unstable_by_key(|held| held.block);
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_coldest_blocks_of_one_group_are_destaged_together() {
        let mut index = Index::new(16, Vec::new()).unwrap();
        for block in [130, 7, 110, 150, 170, 131] {
            index.place(VolumeBlock(block), 0).unwrap();
        }
        let blocks: Vec<_> = index
            .coldest(100, 10, 16)
            .iter()
            .map(|held| held.block.0)
            .collect();
        assert_eq!(blocks, [110, 130, 131, 150]);
    }

    #[test]
    fn a_whole_stripe_is_destaged_first_unless_it_has_lost_a_block_since() {
        let mut index = Index::new(16, Vec::new()).unwrap();
        for block in [1, 4, 5, 6, 7, 11, 9, 10, 8, 12].map(VolumeBlock) {
            index.place(block, 0).unwrap();
            index.note_whole(&block.span(1), 4);
        }
        index.remove(VolumeBlock(6));
        let whole = index.take_whole(4).unwrap();
        assert!(whole.iter().map(|held| held.block.0).eq(8..12));
        assert_eq!(index.take_whole(4), None);
    }

    #[test]
    fn a_committed_block_is_not_overwritten_in_place() {
        let mut index = Index::new(2, Vec::new()).unwrap();
        let slots = |index: &mut Index| {
            index
                .place(VolumeBlock(5), 0)
                .map(|(held, left)| (held.slot, left))
        };
        assert_eq!([slots(&mut index), slots(&mut index)], [Some((0, None)); 2]);
        index.committed();
        assert_eq!(slots(&mut index), Some((1, Some(0))));
        assert_eq!(index.place(VolumeBlock(6), 0), None);
    }
}

//! Counting the blocks that the map points to in each segment, to check the segments' own counts.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{Loaded, Map, Target, common, within};
use crate::base::units::{VolumeBlock, length};
use crate::engines::log::segment::SegmentId;
use crate::engines::log::segments::Segments;

/// A checkpoint checks the counts against so many leaves, unless more extents than this are pending.
const SAMPLED_LEAVES: usize = 16;
const SAMPLED_PENDING: usize = 4096;

/// What the leaves point to, up to a block. Absorbing keeps it true.
#[derive(Default)]
pub struct Recount {
    pub reached: VolumeBlock,
    blocks: FxHashMap<SegmentId, u64>,
    /// Whether a leaf could not be read, so that the counts are only lower bounds.
    is_partial: bool,
}

impl Recount {
    pub(super) fn spoil(&mut self) {
        self.is_partial = true;
    }

    /// Notes that a leaf has gained an extent, or has lost one.
    pub(super) fn mark(&mut self, blocks: &Range<VolumeBlock>, target: Target, is_there: bool) {
        let counted = common(blocks, &(VolumeBlock(0)..self.reached));
        if let (Target::At(placement), false) = (target, counted.is_empty()) {
            let count = self.blocks.entry(placement.segment).or_default();
            *count = if is_there {
                *count + length(&counted)
            } else {
                count.saturating_sub(length(&counted))
            };
        }
    }
}

impl Map {
    /// Counts the leaves from where a recount is up to a block.
    pub fn count_leaves(&self, recount: &mut Recount, end: VolumeBlock, loaded: &Loaded) {
        let blocks = std::mem::replace(&mut recount.reached, end)..end;
        for (_, leaf) in self.leaves_over(blocks.clone()) {
            match self.extents(leaf, loaded) {
                Some(extents) => within(extents, blocks.clone())
                    .for_each(|(part, target)| recount.mark(&part, target, true)),
                None => recount.spoil(),
            }
        }
    }

    /// Adds the pending extents, and compares. Tells how many counts were too high, and are mended.
    pub fn finish_recount(&self, mut recount: Recount, segments: &mut Segments) -> u64 {
        let is_exact = !recount.is_partial && recount.reached >= self.capacity;
        recount.reached = self.capacity;
        (self.pending.iter()).for_each(|(blocks, &target)| recount.mark(blocks, target, true));
        recount
            .blocks
            .iter()
            .for_each(|(&id, &blocks)| segments.require_live(id, blocks));
        if !is_exact {
            return 0;
        }
        segments.lower_counts(|id| recount.blocks.get(&id).copied().unwrap_or(0))
    }

    /// Checks that no count is too low for the first leaves, as far as that needs no drive.
    pub fn check_counts(&self, segments: &mut Segments) {
        let last = self.leaves_from(VolumeBlock(0)).take(SAMPLED_LEAVES).last();
        if let Some((covers, _)) = last.filter(|_| self.pending.len() <= SAMPLED_PENDING) {
            let mut recount = Recount::default();
            self.count_leaves(&mut recount, covers.end, &Loaded::default());
            recount.spoil();
            self.finish_recount(recount, segments);
        }
    }
}

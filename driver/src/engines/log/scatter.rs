//! Which ranges of the volume are worth writing anew in order.
//!
//! Those are what a sequential reader has found scattered, and then, if the map has outgrown its
//! cache, the ranges of its densest leaves.

use std::ops::Range;

use rangemap::RangeSet;

use super::extent::EXTENTS_IN_BLOCK;
use super::map::Map;
use super::plan::Limits;
use crate::base::units::{VolumeBlock, length};

/// A range is scattered if it changes its segment more often than once in so many blocks.
const SCATTERED_BLOCKS: u64 = 256;
const LEAST_CHANGES: u64 = 4;
/// A leaf is dense if its extents are on average shorter than this.
const DENSE_BLOCKS: u64 = 8;
/// Further ranges are noted when they are next read.
const MOST_RANGES: usize = 4096;

#[derive(Default)]
pub struct Scatter {
    waiting: RangeSet<VolumeBlock>,
    /// Where the search for dense leaves goes on, while there is one.
    sweep: Option<VolumeBlock>,
    /// The extents of the map when the last search ended. Holes can keep a leaf dense for good.
    swept_extents: u64,
}

impl Scatter {
    /// Notes a range that was read in order, and lay in so many stretches of one segment each.
    pub fn note_read(&mut self, limits: &Limits, blocks: Range<VolumeBlock>, stretches: u64) {
        let usual = SCATTERED_BLOCKS.min(limits.rows * limits.data / 4).max(1);
        if stretches > (length(&blocks) / usual).max(LEAST_CHANGES)
            && self.waiting.len() < MOST_RANGES
        {
            self.waiting.insert(blocks);
        }
    }

    pub fn waiting_blocks(&self) -> u64 {
        self.waiting.iter().map(length).sum()
    }

    /// Takes the next range, of up to a burst.
    pub fn take(&mut self, limits: &Limits, map: &Map) -> Option<Range<VolumeBlock>> {
        if self.waiting.is_empty() {
            let leaves = |from| {
                map.leaves_from(from).filter_map(|(covers, leaf)| {
                    // Its last block may be nearly empty.
                    Some((
                        covers,
                        u64::from(leaf.place()?.blocks - 1) * EXTENTS_IN_BLOCK,
                    ))
                })
            };
            let extents = || leaves(VolumeBlock(0)).map(|it| it.1).sum::<u64>();
            let most =
                (limits.cached_extents as u64).max(self.swept_extents + self.swept_extents / 4);
            let from = self
                .sweep
                .take()
                .or_else(|| (extents() > most).then_some(VolumeBlock(0)))?;
            let is_dense = |(covers, extents): &(Range<_>, u64)| {
                covers.start >= from && length(covers) < extents * DENSE_BLOCKS
            };
            let Some((covers, _)) = leaves(from).find(is_dense) else {
                self.swept_extents = extents();
                return None;
            };
            self.sweep = Some(covers.end);
            self.waiting.insert(covers);
        }
        let first = self.waiting.first()?;
        let blocks = first.start..first.end.min(first.start + limits.burst_blocks());
        self.waiting.remove(blocks.clone());
        Some(blocks)
    }
}

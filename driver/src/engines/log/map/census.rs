//! Which blocks of some segments the leaves point to.
//!
//! The blocks of a segment may come from all over the volume, so that cleaning it needs nearly every
//! leaf. Once a leaf has been read for one segment, this remembers what it says of hundreds more, in
//! a bit for each block. Absorbing keeps the bits true, and nothing of this is on the drives.

use std::ops::Range;

use fixedbitset::FixedBitSet;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::{Loaded, Map};
use crate::base::units::{VolumeBlock, length};
use crate::engines::log::extent::{Chunk, Extent, Placement, Target, common};
use crate::engines::log::segment::SegmentId;

#[derive(Default)]
pub struct Census {
    /// A bit is set only if a leaf points to its block.
    bitmaps: FxHashMap<SegmentId, FixedBitSet>,
    /// For blocks of the volume in here the reverse holds too.
    counted: RangeSet<VolumeBlock>,
    /// Segments from this one on are newer than the census, so it has seen all their extents come.
    first_new: Option<SegmentId>,
    /// The size of a bitmap, and how many there may be.
    bits: usize,
    most: usize,
}

impl Census {
    /// Follows these segments and those yet to be made, until that is more than `most`.
    pub fn new(
        old: impl Iterator<Item = SegmentId>,
        first_new: SegmentId,
        bits: usize,
        most: usize,
    ) -> Self {
        Self {
            bitmaps: old.map(|id| (id, FixedBitSet::new())).collect(),
            counted: RangeSet::new(),
            first_new: Some(first_new),
            bits,
            most,
        }
    }

    fn is_new(&self, segment: SegmentId) -> bool {
        self.first_new.is_some_and(|first| segment >= first)
    }

    pub fn follows(&self, segment: SegmentId) -> bool {
        self.is_new(segment) || self.bitmaps.contains_key(&segment)
    }

    /// Whether [`Self::find`] can answer for these blocks.
    pub fn knows(&self, segment: SegmentId, blocks: &Range<VolumeBlock>) -> bool {
        self.is_new(segment) || (self.follows(segment) && self.has_counted(blocks))
    }

    fn has_counted(&self, blocks: &Range<VolumeBlock>) -> bool {
        let counted = self.counted.get(&blocks.start);
        counted.is_some_and(|counted| blocks.end <= counted.end)
    }

    /// Takes note of a leaf, unless it has already.
    fn count(&mut self, covers: Range<VolumeBlock>, extents: &[Extent]) {
        if self.has_counted(&covers) {
            return;
        }
        self.counted.insert(covers);
        for extent in extents {
            self.mark(extent.blocks(), extent.target, true);
        }
    }

    /// Notes that a leaf has gained an extent, or has lost one.
    pub fn mark(&mut self, blocks: Range<VolumeBlock>, target: Target, is_there: bool) {
        let Target::At(placement) = target else {
            return;
        };
        if is_there && self.is_new(placement.segment) {
            self.bitmaps.entry(placement.segment).or_default();
        }
        let Some(bitmap) = self.bitmaps.get_mut(&placement.segment) else {
            return;
        };
        bitmap.grow(self.bits);
        let mut fits = true;
        for chunk in placement.chunks(blocks) {
            let first = first_bit(placement, &chunk);
            let end = first + length(&chunk.blocks) as usize;
            fits &= end <= self.bits;
            if !fits {
                break;
            }
            bitmap.set_range(first..end, is_there);
        }
        // A census that follows nothing is always right.
        if !fits || self.bitmaps.len() > self.most {
            *self = Self::default();
        }
    }

    /// Shows `found` those of the blocks for which their leaf has this placement.
    fn find(
        &self,
        blocks: Range<VolumeBlock>,
        placement: Placement,
        mut found: impl FnMut(Range<VolumeBlock>),
    ) {
        let Some(bitmap) = self.bitmaps.get(&placement.segment) else {
            return;
        };
        for chunk in placement.chunks(blocks) {
            let (first, count) = (first_bit(placement, &chunk), length(&chunk.blocks));
            let mut start = 0;
            for offset in 0..=count {
                if offset == count || !bitmap.contains(first + offset as usize) {
                    if start < offset {
                        found(chunk.blocks.start + start..chunk.blocks.start + offset);
                    }
                    start = offset + 1;
                }
            }
        }
    }
}

impl Map {
    /// Shows `found` those of the blocks that lie at `placement`, in no order. It needs no leaf for
    /// blocks that the census knows.
    pub fn find_at(
        &mut self,
        blocks: &Range<VolumeBlock>,
        placement: Placement,
        loaded: &Loaded,
        mut found: impl FnMut(Range<VolumeBlock>),
    ) {
        let (segment, wanted) = (placement.segment, Target::At(placement));
        if self.census.knows(segment, blocks) {
            let pending = self.pending.overlapping(blocks);
            for (covers, _) in pending.filter(|(_, target)| **target == wanted) {
                found(common(covers, blocks));
            }
            for gap in self.pending.gaps(blocks) {
                self.census.find(gap, placement, &mut found);
            }
            return;
        }
        self.look_up(blocks, loaded, |part, target| {
            if target == wanted {
                found(part);
            }
        });
        if self.census.follows(segment) {
            let mut census = std::mem::take(&mut self.census);
            for (covers, leaf) in self.leaves_over(blocks.clone()) {
                if let Some(extents) = self.extents(leaf, loaded) {
                    census.count(covers, extents);
                }
            }
            self.census = census;
        }
    }
}

fn first_bit(placement: Placement, chunk: &Chunk) -> usize {
    let in_stripe = chunk.column as u64 * placement.height() + chunk.offset;
    (chunk.stripe.0 * placement.columns() + in_stripe) as usize
}

//! Where a range of the volume lies.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::segment::{MOST_HEIGHT, SegmentId};
use crate::base::units::{Row, VolumeBlock, cut, length};
use crate::member::MAX_MEMBERS;

/// About how many extents a block of the map holds.
pub const EXTENTS_IN_BLOCK: u64 = 340;

/// No segment has this many rows, or blocks.
const MOST_ROWS: u64 = 1 << 22;
const MOST_BLOCKS: u64 = MOST_ROWS * MAX_MEMBERS as u64;

/// What a range of the volume reads as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Zero,
    /// Its reads fail until it is overwritten.
    Lost,
    At(Placement),
}

/// Lays volume blocks over stripes of one shape that follow each other in a segment.
///
/// It is the same for every block of an extent. So an extent can be cut anywhere, and two that
/// continue each other compare equal and merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub segment: SegmentId,
    /// Added to a block's address, modulo 2³², this gives how many blocks would lie before it if
    /// the segment had only such stripes.
    shift: u32,
    /// The row at which the first of those would begin.
    phase: u8,
    height: u8,
    columns: u8,
    padding: Padding,
}

/// A byte with values to spare, in which [`Target`] can keep its tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[repr(u8)]
enum Padding {
    Zero,
}

/// Blocks of the volume that follow each other in one column of one stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub blocks: Range<VolumeBlock>,
    /// The row of the stripe's headers.
    pub stripe: Row,
    pub column: usize,
    /// Rows of data above the first block.
    pub offset: u64,
}

impl Chunk {
    pub fn rows(&self) -> Range<Row> {
        let first = self.stripe + 1 + self.offset;
        first..first + length(&self.blocks)
    }
}

impl Placement {
    /// Puts `block` at an index of the stripe that begins at a row and has `columns` of data.
    pub fn new(
        block: VolumeBlock,
        segment: SegmentId,
        (stripe, index): (Row, u64),
        (height, columns): (u64, u64),
    ) -> Self {
        let before = stripe.0 / (height + 1) * height * columns + index;
        Self {
            segment,
            shift: (before as u32).wrapping_sub(block.0 as u32),
            phase: (stripe.0 % (height + 1)) as u8,
            height: height as u8,
            padding: Padding::Zero,
            columns: columns as u8,
        }
    }

    /// Like [`Self::new`], for numbers from a drive.
    pub fn checked(
        blocks: &Range<VolumeBlock>,
        segment: SegmentId,
        (stripe, index): (u64, u64),
        (height, columns): (u64, u64),
    ) -> Option<Self> {
        let sound = (1..=MOST_HEIGHT).contains(&height)
            && columns < MAX_MEMBERS as u64
            && index < height * columns
            && stripe < MOST_ROWS
            && length(blocks) < MOST_BLOCKS;
        sound.then(|| {
            Self::new(
                blocks.start,
                segment,
                (Row(stripe), index),
                (height, columns),
            )
        })
    }

    pub fn height(&self) -> u64 {
        self.height.into()
    }

    pub fn columns(&self) -> u64 {
        self.columns.into()
    }

    /// The row at which a block's stripe begins, and its index there.
    pub fn stripe_of(&self, block: VolumeBlock) -> (Row, u64) {
        let before = u64::from(self.shift.wrapping_add(block.0 as u32));
        let in_stripe = self.height() * self.columns();
        let row = before / in_stripe * (self.height() + 1) + u64::from(self.phase);
        (Row(row), before % in_stripe)
    }

    pub fn chunks(self, blocks: Range<VolumeBlock>) -> impl Iterator<Item = Chunk> {
        let mut next = blocks.start;
        std::iter::from_fn(move || {
            let (stripe, index) = (next < blocks.end).then(|| self.stripe_of(next))?;
            let (start, offset) = (next, index % self.height());
            next = blocks.end.min(start + (self.height() - offset));
            Some(Chunk {
                blocks: start..next,
                stripe,
                column: (index / self.height()) as usize,
                offset,
            })
        })
    }
}

/// A range of the volume and its target, in the 24 bytes that a cached leaf spends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    start: VolumeBlock,
    length: u32,
    pub target: Target,
}

impl Extent {
    /// One extent, unless the range is many terabytes long.
    pub fn covering(blocks: Range<VolumeBlock>, target: Target) -> impl Iterator<Item = Self> {
        cut(blocks.start.0..blocks.end.0, 1 << 31).map(move |part| Self {
            start: VolumeBlock(part.start),
            length: (part.end - part.start) as u32,
            target,
        })
    }

    pub fn blocks(&self) -> Range<VolumeBlock> {
        self.start..self.start + u64::from(self.length)
    }
}

/// What two ranges have in common, which may be empty.
pub fn common<A: Ord + Copy>(one: &Range<A>, other: &Range<A>) -> Range<A> {
    one.start.max(other.start)..one.end.min(other.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stripes_that_continue_each_other_share_one_placement() {
        let at = |block, row, index| {
            Placement::new(VolumeBlock(block), SegmentId(1), (Row(row), index), (7, 3))
        };
        let first = (5 << 32) - 10;
        assert_eq!(at(first, 3, 4), at(first + 17, 11, 0));
        assert_ne!(at(first, 3, 4), at(first + 17, 12, 0));
        let chunks = at(first, 3, 4).chunks(VolumeBlock(first + 9)..VolumeBlock(first + 19));
        let found: Vec<_> = chunks.map(|chunk| (chunk.column, chunk.rows())).collect();
        let expected = [
            (1, Row(10)..Row(11)),
            (2, Row(4)..Row(11)),
            (0, Row(12)..Row(14)),
        ];
        assert_eq!(found, expected);
        assert_eq!(size_of::<Extent>(), 24);
    }
}

//! Telling whether clients have lately written a block, without asking the map.

use std::ops::Range;

use fixedbitset::FixedBitSet;

use crate::base::units::{VolumeBlock, each, length};

/// Each of the two sets takes at most 4 MiB. On a larger volume, blocks share their bits.
const MOST_BITS: u64 = 1 << 25;
/// The newer set becomes the older once one bit in so many is set.
const SHARE: u64 = 16;

/// A bit for each block that was written in this period, and the same for the one before.
pub struct Recency {
    bits: u64,
    sets: [FixedBitSet; 2],
    count: u64,
}

impl Recency {
    pub fn new(capacity: u64) -> Self {
        // An odd size keeps blocks at round distances from sharing a bit.
        let bits = capacity.min(MOST_BITS - 1);
        Self {
            bits,
            sets: <_>::default(),
            count: 0,
        }
    }

    /// Notes a write, and tells whether both its ends had been written lately.
    pub fn note(&mut self, blocks: &Range<VolumeBlock>) -> bool {
        let bit = |block: VolumeBlock| (block.0 % self.bits) as usize;
        let is_recent = |block| self.sets.iter().any(|set| set.contains(bit(block)));
        let is_hot = is_recent(blocks.start) && is_recent(blocks.start + (length(blocks) - 1));
        self.sets[0].grow(self.bits as usize);
        for block in each(blocks.clone()) {
            self.count += u64::from(!self.sets[0].put(bit(block)));
        }
        if self.count > self.bits / SHARE {
            self.sets.swap(0, 1);
            self.sets[0].clear();
            self.count = 0;
        }
        is_hot
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::Address;

    #[test]
    fn a_block_is_hot_until_two_periods_have_passed_without_it() {
        let mut recency = Recency::new(100 * SHARE);
        let mut write = |first, count| recency.note(&VolumeBlock(first).span(count));
        assert_eq!(
            [
                write(7, 1),
                write(7, 1),
                write(7, 2),
                write(100, 101),
                write(7, 1)
            ],
            [false, true, false, false, true]
        );
        assert_eq!([write(300, 101), write(500, 101), write(7, 1)], [false; 3]);
    }
}

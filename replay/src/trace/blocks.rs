//! Which blocks a trace touches, and an address space without the rest.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::BLOCK;

/// The blocks in a stretch that is kept or left out as a whole.
const STRETCH: u64 = (1 << 30) / BLOCK;

/// A set of blocks, as a bitmap word for each 64 that hold a member.
#[derive(Default)]
pub struct BlockSet(FxHashMap<(u32, u64), u64>);

impl BlockSet {
    pub fn insert(&mut self, volume: u32, mut blocks: Range<u64>) {
        while !blocks.is_empty() {
            let bit = blocks.start % 64;
            let count = (64 - bit).min(blocks.end - blocks.start);
            *self.0.entry((volume, blocks.start / 64)).or_default() |=
                u64::MAX >> (64 - count) << bit;
            blocks.start += count;
        }
    }

    /// The volume and first block of each word.
    pub fn places(&self) -> impl Iterator<Item = (u32, u64)> {
        self.0.keys().map(|&(volume, word)| (volume, word * 64))
    }

    pub fn bytes(&self) -> u64 {
        let blocks = self.0.values().map(|word| u64::from(word.count_ones()));
        blocks.sum::<u64>() * BLOCK
    }
}

/// The touched stretches of an address space, moved together in order.
pub struct Packed(Vec<u64>);

impl Packed {
    pub fn new(touched: impl Iterator<Item = u64>) -> Self {
        let mut stretches: Vec<u64> = touched.map(|block| block / STRETCH).collect();
        stretches.sort_unstable();
        stretches.dedup();
        Self(stretches)
    }

    /// Where a block boundary ends up. All those in a gap end up where the gap closed.
    pub fn place(&self, block: u64) -> u64 {
        match self.0.binary_search(&(block / STRETCH)) {
            Ok(rank) => rank as u64 * STRETCH + block % STRETCH,
            Err(rank) => rank as u64 * STRETCH,
        }
    }
}

//! Which blocks a trace touches, and an address space without the rest.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::BLOCK;
use crate::memory::{self, Shortage};

/// The blocks in a stretch that is kept or left out as a whole.
const STRETCH: u64 = (1 << 30) / BLOCK;

/// A key is a volume's number above these bits, and a word's number within it in them.
const WORD_BITS: u32 = 40;

/// The blocks touched and those written, as two bitmap words for each 64 that hold any.
#[derive(Default)]
pub struct BlockSet(FxHashMap<u64, [u64; 2]>);

impl BlockSet {
    /// The blocks in a word.
    pub const WORD: u64 = 64;

    /// The size of a table with room for so many words.
    pub fn memory_for(words: u64) -> u64 {
        (words * 8 / 7).next_power_of_two() * (size_of::<(u64, [u64; 2])>() as u64 + 1)
    }

    pub fn insert(
        &mut self,
        volume: u32,
        mut blocks: Range<u64>,
        written: bool,
    ) -> Result<(), Shortage> {
        while !blocks.is_empty() {
            if self.0.len() == self.0.capacity() {
                memory::require(
                    Self::memory_for(self.0.len() as u64 + 1),
                    "noting the blocks touched",
                )?;
            }
            let bit = blocks.start % Self::WORD;
            let count = (Self::WORD - bit).min(blocks.end - blocks.start);
            let bits = u64::MAX >> (Self::WORD - count) << bit;
            let key = u64::from(volume) << WORD_BITS | (blocks.start / Self::WORD);
            let words = self.0.entry(key).or_default();
            words[0] |= bits;
            words[1] |= if written { bits } else { 0 };
            blocks.start += count;
        }
        Ok(())
    }

    /// The volume and first block of each word.
    pub fn places(&self) -> impl Iterator<Item = (u32, u64)> {
        let place = |key: &u64| {
            (
                (key >> WORD_BITS) as u32,
                key % (1 << WORD_BITS) * Self::WORD,
            )
        };
        self.0.keys().map(place)
    }

    /// The bytes touched, and the bytes written.
    pub fn bytes(&self) -> (u64, u64) {
        let bytes = |which: usize| {
            let blocks = self
                .0
                .values()
                .map(|words| u64::from(words[which].count_ones()));
            blocks.sum::<u64>() * BLOCK
        };
        (bytes(0), bytes(1))
    }
}

/// The touched stretches of an address space, moved together in order.
pub struct Packed(Vec<u64>);

impl Packed {
    pub fn new(touched: impl Iterator<Item = u64>) -> Self {
        let stretches: FxHashSet<u64> = touched.map(|block| block / STRETCH).collect();
        let mut stretches = Vec::from_iter(stretches);
        stretches.sort_unstable();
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
